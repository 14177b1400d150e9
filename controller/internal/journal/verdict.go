package journal

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

// Verdict is a decision about a flow.
type Verdict struct {
	Time                   time.Time
	Action                 string // one of api.JournalActions
	SrcHost, DstHost, User string
	Src, Dst               netip.AddrPort
	Type                   packet.EtherType
	Proto                  packet.Proto
	Switch                 string
	Port                   flow.Port
	Rule                   textfile.Position
	Reason                 string
}

// Bounds on a batch, all chosen.
const (
	batchBytes = 64 << 10
	batchSpan  = int64(time.Second) // so that a search knows where to start
	maxText    = 512
)

func (v *Verdict) texts() [7]*string {
	return [...]*string{&v.Action, &v.SrcHost, &v.DstHost, &v.User, &v.Switch, &v.Rule.File, &v.Reason}
}

// pack encodes the first n verdicts, which are in order of time. Numbers are
// varints, and a time is the step from the one before. A text is its number in
// the batch, followed on first use by its length and bytes.
func pack(verdicts []Verdict) (data []byte, n int) {
	data = []byte{version}
	known := map[string]uint64{}
	first, previous := nanos(verdicts[0].Time), int64(0)
	for ; n < len(verdicts) && len(data) < batchBytes && nanos(verdicts[n].Time)-first <= batchSpan; n++ {
		v := &verdicts[n]
		at := nanos(v.Time)
		for _, number := range [...]uint64{uint64(at - previous), uint64(v.Type), uint64(v.Proto), uint64(v.Port), uint64(v.Rule.Line), uint64(v.Rule.Column)} {
			data = binary.AppendUvarint(data, number)
		}
		previous = at
		for _, field := range v.texts() {
			text := (*field)[:min(len(*field), maxText)]
			if number, ok := known[text]; ok {
				data = binary.AppendUvarint(data, number)
				continue
			}
			number := uint64(len(known))
			known[text] = number
			data = append(binary.AppendUvarint(binary.AppendUvarint(data, number), uint64(len(text))), text...)
		}
		for _, a := range [...]netip.AddrPort{v.Src, v.Dst} {
			ip, size := a.Addr().As16(), a.Addr().BitLen()/8
			data = binary.AppendUvarint(append(append(data, byte(size)), ip[len(ip)-size:]...), uint64(a.Port()))
		}
	}
	return data, n
}

// reader takes a batch apart. Past a fault it returns zeros.
type reader struct {
	data  []byte
	texts []string
	bad   bool
}

func (r *reader) number() uint64 {
	value, n := binary.Uvarint(r.data)
	r.data, r.bad = r.data[max(n, 0):], r.bad || n <= 0
	return value
}

func (r *reader) bytes() (b []byte) {
	if n := r.number(); n <= uint64(len(r.data)) {
		b, r.data = r.data[:n], r.data[n:]
	} else {
		r.bad = true
	}
	return b
}

func (r *reader) text() string {
	n := r.number()
	if n == uint64(len(r.texts)) {
		r.texts = append(r.texts, string(r.bytes()))
	}
	if n >= uint64(len(r.texts)) {
		r.bad = true
		return ""
	}
	return r.texts[n]
}

func (r *reader) address() netip.AddrPort {
	ip, _ := netip.AddrFromSlice(r.bytes()) // no bytes are no address
	return netip.AddrPortFrom(ip, uint16(r.number()))
}

// unpack appends the verdicts of a batch to list.
func unpack(data []byte, list []Verdict) ([]Verdict, error) {
	r := reader{data: data}
	r.bad = r.number() != version
	for at := int64(0); len(r.data) > 0 && !r.bad; {
		at += int64(r.number())
		v := Verdict{Time: time.Unix(0, at), Type: packet.EtherType(r.number()), Proto: packet.Proto(r.number()), Port: flow.Port(r.number())}
		v.Rule.Line, v.Rule.Column = int(r.number()), int(r.number())
		for _, field := range v.texts() {
			*field = r.text()
		}
		v.Src, v.Dst = r.address(), r.address()
		list = append(list, v)
	}
	if r.bad {
		return nil, errUnreadable
	}
	return list, nil
}

func (v *Verdict) entry() api.JournalEntry {
	out := &api.Verdict{
		SrcHost: v.SrcHost, DstHost: v.DstHost, User: v.User, Src: v.Src, Dst: v.Dst,
		Type: v.Type, Proto: v.Proto, Switch: v.Switch, Port: v.Port, Reason: v.Reason,
	}
	if v.Rule.File != "" {
		out.Rule = v.Rule.String()
	}
	return api.JournalEntry{Time: v.Time, Action: v.Action, Verdict: out}
}
