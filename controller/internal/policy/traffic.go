package policy

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/packet"
)

// A key puts all kinds of traffic on one line: first the EtherTypes, then
// protocol and port for IPv4, then the same for IPv6.
type key uint32

const (
	firstIPv4 key = 1 << 16
	firstIPv6     = firstIPv4 + 1<<24
	endOfKeys     = firstIPv6 + 1<<24
)

func keyOf(t packet.EtherType, proto packet.Proto, port uint16) key {
	switch t {
	case packet.TypeIPv4:
		return firstIPv4 + key(proto)<<16 + key(port)
	case packet.TypeIPv6:
		return firstIPv6 + key(proto)<<16 + key(port)
	}
	return key(t)
}

func (k key) split() (packet.EtherType, packet.Proto, uint16) {
	switch {
	case k < firstIPv4:
		return packet.EtherType(k), 0, 0
	case k < firstIPv6:
		return packet.TypeIPv4, packet.Proto((k - firstIPv4) >> 16), uint16(k)
	}
	return packet.TypeIPv6, packet.Proto((k - firstIPv6) >> 16), uint16(k)
}

// span is the keys from low up to, but without, end.
type span struct{ low, end key }

func (s span) String() string {
	t, proto, low := s.low.split()
	_, lastProto, high := (s.end - 1).split()
	between := func(format string, a, b int) string {
		if a == b {
			return fmt.Sprintf(format, a)
		}
		return fmt.Sprintf(format+"-"+format, a, b)
	}
	if !t.IsIP() {
		return "ether/" + between("%#04x", int(s.low), int(s.end-1))
	}
	text := map[packet.Proto]string{packet.ProtoTCP: "tcp", packet.ProtoUDP: "udp", packet.ProtoSCTP: "sctp", packet.ProtoICMP: "icmp", packet.ProtoICMPv6: "icmp6"}[proto]
	if text == "" || proto != lastProto {
		text = "ip/" + between("%d", int(proto), int(lastProto))
	}
	if low != 0 || high != math.MaxUint16 {
		text += "/" + between("%d", int(low), int(high))
	}
	if t == packet.TypeIPv6 {
		text += " over IPv6"
	}
	return text
}

// spans are sorted and apart.
type spans []span

var allTraffic = spans{{0, endOfKeys}}

func spansOf(services []registry.Service) (list spans) {
	for _, s := range services {
		switch first := keyOf(s.Type, 0, 0); {
		case s.Type.IsIP():
			list = append(list, span{first, first + 1<<24})
		case s.Type != 0:
			list = append(list, span{first, first + 1})
		default:
			for _, t := range []packet.EtherType{packet.TypeIPv4, packet.TypeIPv6} {
				list = append(list, span{keyOf(t, s.Proto, s.Low), keyOf(t, s.Proto, s.High) + 1})
			}
		}
	}
	slices.SortFunc(list, func(a, b span) int { return cmp.Compare(a.low, b.low) })
	merged := list[:0]
	for _, s := range list {
		if n := len(merged) - 1; n >= 0 && s.low <= merged[n].end {
			merged[n].end = max(merged[n].end, s.end)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}

func (l spans) has(k key) bool {
	for len(l) > 4 {
		if half := len(l) / 2; k < l[half].low {
			l = l[:half]
		} else {
			l = l[half:]
		}
	}
	for _, s := range l {
		if k < s.end {
			return k >= s.low
		}
	}
	return false
}

func (l spans) not() (rest spans) {
	var low key
	for _, s := range append(slices.Clip(l), span{low: endOfKeys}) {
		if s.low > low {
			rest = append(rest, span{low, s.low})
		}
		low = s.end
	}
	return rest
}

func (l spans) and(m spans) (both spans) {
	if slices.Equal(l, allTraffic) {
		return m
	} else if slices.Equal(m, allTraffic) {
		return l
	}
	for len(l) > 0 && len(m) > 0 {
		if s := (span{max(l[0].low, m[0].low), min(l[0].end, m[0].end)}); s.low < s.end {
			both = append(both, s)
		}
		if l[0].end < m[0].end {
			l = l[1:]
		} else {
			m = m[1:]
		}
	}
	return both
}

// split cuts the spans at sorted keys.
func (l spans) split(cuts []key) (pieces spans) {
	for _, s := range l {
		for i, _ := slices.BinarySearch(cuts, s.low+1); i < len(cuts) && cuts[i] < s.end; i++ {
			pieces, s.low = append(pieces, span{s.low, cuts[i]}), cuts[i]
		}
		pieces = append(pieces, s)
	}
	return pieces
}

// services resolves a service's name, tcp/80, or a bare port or range of ports.
func services(r *registry.Registry, name string) ([]registry.Service, error) {
	if list, ok := r.Services[name]; ok {
		return list, nil
	}
	texts := []string{name}
	if name != "" && name[0] >= '0' && name[0] <= '9' {
		texts = []string{"tcp/" + name, "udp/" + name, "sctp/" + name}
	}
	list := make([]registry.Service, len(texts))
	for i, text := range texts {
		switch err := list[i].UnmarshalText([]byte(text)); {
		case err == nil:
		case len(texts) > 1:
			return nil, fmt.Errorf("%q is not a port from 0 to 65535, or a range such as 5000-5010", name)
		case strings.Contains(name, "/"):
			return nil, err
		default:
			return nil, unknown("service", name, maps.Keys(r.Services))
		}
	}
	return list, nil
}

// maxRows bounds a portIndex. With more cuts than this, neighbors share a row.
const maxRows = 1024

// portIndex gives the terms that may match a key.
type portIndex struct {
	cuts   []key // wherever a term's answer changes
	starts []key // of each row
	rows   []termSet
}

func indexPorts(terms []term, side int) (x portIndex) {
	cuts := map[key]bool{0: true, firstIPv4: true, firstIPv6: true}
	for _, t := range terms {
		for _, s := range t.ports[side] {
			cuts[s.low], cuts[s.end] = true, true
		}
	}
	delete(cuts, endOfKeys)
	x.cuts = slices.Sorted(maps.Keys(cuts))
	for chunk := range slices.Chunk(x.cuts, len(x.cuts)/maxRows+1) {
		x.starts, x.rows = append(x.starts, chunk[0]), append(x.rows, newTermSet(len(terms)))
	}
	for i, t := range terms {
		for _, s := range t.ports[side] {
			for row := x.find(s.low); row < len(x.rows) && x.starts[row] < s.end; row++ {
				x.rows[row].add(i, len(terms))
			}
		}
	}
	return x
}

func (x *portIndex) find(k key) (row int) {
	for n := len(x.starts); n > 1; n -= n / 2 {
		// Without a branch, which the processor could not predict.
		row += n / 2 & int((int64(x.starts[row+n/2])-int64(k)-1)>>63)
	}
	return row
}

func (x *portIndex) row(k key) termSet { return x.rows[x.find(k)] }

// Region is traffic that has one verdict for any pair of classes. Each range is
// inclusive. Either Types is one version of IP, or the region is all in Types that
// is not IP, whatever its protocol and ports.
type Region struct {
	Types              [2]packet.EtherType
	IP                 bool // tells the two apart where Types starts at an EtherType of IP
	Protos             [2]packet.Proto
	SrcPorts, DstPorts [2]uint16
}

// Regions splits all traffic into regions that do not overlap. There may be as
// many as the source's port ranges times the destination's.
func (p *Policy) Regions() iter.Seq[Region] {
	return func(yield func(Region) bool) {
		for _, block := range p.blocks {
			t, proto, _ := block.low.split()
			lastType, lastProto, _ := (block.end - 1).split()
			r := Region{Types: [2]packet.EtherType{t, lastType}, IP: block.low >= firstIPv4, Protos: [2]packet.Proto{proto, lastProto}}
			for _, from := range (spans{block}).split(p.ports[src].cuts) {
				for _, to := range (spans{block}).split(p.ports[dst].cuts) {
					r.SrcPorts, r.DstPorts = [2]uint16{uint16(from.low), uint16(from.end - 1)}, [2]uint16{uint16(to.low), uint16(to.end - 1)}
					if !r.IP {
						r.Protos[1], r.SrcPorts, r.DstPorts = math.MaxUint8, [2]uint16{0, math.MaxUint16}, [2]uint16{0, math.MaxUint16}
					}
					if !yield(r) {
						return
					}
				}
			}
		}
	}
}

// blocks splits all traffic into runs of EtherTypes, runs of whole protocols, and
// single protocols. Only the last have any of the cuts inside them.
func blocks(cuts ...[]key) spans {
	var edges []key
	for _, k := range slices.Concat(cuts...) {
		if k > firstIPv4 && uint16(k) != 0 {
			edges = append(edges, k&^0xffff, k|0xffff+1)
		} else {
			edges = append(edges, k)
		}
	}
	slices.Sort(edges)
	return allTraffic.split(slices.Compact(edges))
}
