// Package offloadtest checks an offload.Device against its contract, by sending
// frames through it.
package offloadtest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/packet"
)

// Rig is a device with the means to reach its wires.
type Rig struct {
	// Device is new and empty. Run closes it.
	Device offload.Device
	// Ports are two or more of the device's ports, all up.
	Ports []offload.Port
	// Inject makes a frame arrive on a port's wire.
	Inject func(in offload.PortNumber, frame []byte)
	// Seen delivers, without loss, the frames that come out of the device. Those
	// that the test did not send are ignored.
	Seen <-chan Sighting
}

// Sighting is a frame that came out of a device.
type Sighting struct {
	Port     offload.PortNumber
	ToSwitch bool // on the port's network interface, rather than on its wire
	Frame    []byte
}

const timeout = 30 * time.Second

// marker opens the payload of every test frame, and a serial number follows it.
const marker = "weir offloadtest"

type suite struct {
	Rig
	t       *testing.T
	info    offload.Info
	in, out offload.PortNumber
	lastID  offload.ID
	serial  uint32
}

// Run checks a device. It may refuse any flow except plain forwarding of UDP
// over IPv4, but must carry out exactly each one that it takes.
func Run(t *testing.T, rig Rig) {
	s := &suite{Rig: rig, t: t, info: rig.Device.Info(), in: rig.Ports[0].Number, out: rig.Ports[1].Number}
	defer func() { s.must(rig.Device.Close()) }()
	own, err := rig.Device.SetPorts(rig.Ports)
	if s.must(err); !slices.Contains(own, s.in) || !slices.Contains(own, s.out) || s.info.Name == "" || s.info.Capacity < 2 {
		t.Fatalf("the device %+v claims ports %v", s.info, own)
	}
	for _, check := range []struct {
		name string
		run  func()
	}{{"Matches", s.matches}, {"Edits", s.edits}, {"Drops", s.drops}, {"Refusals", s.refusals}, {"Flush", s.flush}} {
		if !t.Run(check.name, func(t *testing.T) { s.t = t; check.run() }) {
			break
		}
	}
	s.t = t
}

func (s *suite) must(err error) {
	if s.t.Helper(); err != nil {
		s.t.Fatal(err)
	}
}

// headers has a value in every field.
func (s *suite) headers(t offload.EtherType, tagged bool) offload.Match {
	m := offload.Match{
		In: s.in, EthDst: offload.MAC{2, 1, 2, 3, 4, 5}, EthSrc: offload.MAC{2, 6, 7, 8, 9, 10}, EthType: t, Tagged: tagged,
		DSCP: 10, Proto: offload.UDP, IPSrc: netip.MustParseAddr("192.0.2.1"), IPDst: netip.MustParseAddr("198.51.100.2"), SrcPort: 1234, DstPort: 5678,
	}
	if t == offload.IPv6 {
		m.IPSrc, m.IPDst = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8:1::2")
	}
	if tagged {
		m.VLAN, m.Priority = 300, 3
	}
	return m
}

// widest matches all that the device can of these headers.
func (s *suite) widest(m offload.Match) offload.Match {
	family := s.info.IPv4
	if m.EthType == offload.IPv6 {
		family = s.info.IPv6
	}
	m.Fields, m.Exclude = offload.Base|family.Can&m.Present(), family.Excludes
	if !m.Tagged {
		m.Exclude &^= offload.Stacked | offload.ServiceTag
	}
	for field, zero := range map[offload.Fields]func(){
		offload.Priority: func() { m.Priority = 0 }, offload.DSCP: func() { m.DSCP = 0 }, offload.Proto: func() { m.Proto = 0 },
		offload.IPSrc: func() { m.IPSrc = netip.Addr{} }, offload.IPDst: func() { m.IPDst = netip.Addr{} },
		offload.SrcPort: func() { m.SrcPort = 0 }, offload.DstPort: func() { m.DstPort = 0 },
	} {
		if m.Fields&field == 0 {
			zero()
		}
	}
	return m
}

// build makes a frame with these headers and the present serial number.
func (s *suite) build(m offload.Match) []byte {
	frame := packet.Spec{
		DstMAC: packet.MAC(m.EthDst), SrcMAC: packet.MAC(m.EthSrc), Src: m.IPSrc, Dst: m.IPDst, Proto: packet.Proto(m.Proto), TOS: m.DSCP << 2,
		SrcPort: m.SrcPort, DstPort: m.DstPort, Payload: binary.BigEndian.AppendUint32([]byte(marker), s.serial),
	}.Frame()
	if m.Tagged {
		return packet.InsertTag(frame, packet.TypeVLAN, uint16(m.Priority)<<13|m.VLAN)
	}
	return frame
}

// expect sends a frame, and requires the next test frame to come out as given.
func (s *suite) expect(what string, in offload.PortNumber, frame []byte, want Sighting) {
	s.t.Helper()
	s.serial++
	s.Inject(in, frame)
	for limit := time.After(timeout); ; {
		select {
		case got := <-s.Seen:
			if !bytes.Contains(got.Frame, []byte(marker)) {
				continue
			}
			if !reflect.DeepEqual(got, want) {
				s.t.Fatalf("%s:\n got port %d, to the switch %v, %x\nwant port %d, to the switch %v, %x", what, got.Port, got.ToSwitch, got.Frame, want.Port, want.ToSwitch, want.Frame)
			}
			return
		case <-limit:
			s.t.Fatalf("%s: the frame never came out", what)
		}
	}
}

func (s *suite) misses(what string, in offload.PortNumber, frame []byte) {
	s.t.Helper()
	s.expect(what, in, frame, Sighting{in, true, frame})
}

// install returns 0 if the device refuses a flow that it need not take.
func (s *suite) install(f offload.Flow, required bool) offload.ID {
	s.t.Helper()
	s.lastID++
	err := s.Device.Install(s.lastID, f)
	if errors.Is(err, offload.ErrUnsupported) && !required {
		s.t.Log("refused:", err)
		return 0
	}
	s.must(err)
	return s.lastID
}

// finish waits for a flow's counts, which must come only once, and removes it.
func (s *suite) finish(id offload.ID, want offload.Counts) {
	s.t.Helper()
	var got offload.Counts
	add := func(of offload.ID, n offload.Counts) {
		if of == id {
			got.Packets, got.Bytes = got.Packets+n.Packets, got.Bytes+n.Bytes
		}
	}
	for start := time.Now(); got.Packets < want.Packets && time.Since(start) < timeout; time.Sleep(5 * time.Millisecond) {
		s.must(s.Device.Counters(add))
	}
	s.must(s.Device.Counters(add))
	last, err := s.Device.Remove(id)
	s.must(err)
	if add(id, last); got != want {
		s.t.Fatalf("the flow counted %+v, want %+v", got, want)
	}
}

var changes = map[offload.Fields]func(*offload.Match){
	offload.EthDst: func(m *offload.Match) { m.EthDst[5]++ }, offload.EthSrc: func(m *offload.Match) { m.EthSrc[5]++ },
	offload.VLAN: func(m *offload.Match) { m.Tagged, m.VLAN = true, m.VLAN+1 }, offload.Priority: func(m *offload.Match) { m.Priority++ },
	offload.DSCP: func(m *offload.Match) { m.DSCP++ }, offload.Proto: func(m *offload.Match) { m.Proto = offload.TCP },
	offload.IPSrc: func(m *offload.Match) { m.IPSrc = m.IPSrc.Next() }, offload.IPDst: func(m *offload.Match) { m.IPDst = m.IPDst.Next() },
	offload.SrcPort: func(m *offload.Match) { m.SrcPort++ }, offload.DstPort: func(m *offload.Match) { m.DstPort++ },
}

func (s *suite) matches() {
	for i, h := range []offload.Match{s.headers(offload.IPv4, false), s.headers(offload.IPv4, true), s.headers(offload.IPv6, false), s.headers(offload.IPv6, true)} {
		m := s.widest(h)
		id := s.install(offload.Flow{Match: m, Out: s.out}, i == 0)
		if id == 0 {
			continue
		}
		for range 3 {
			s.expect("a frame of the flow", s.in, s.build(h), Sighting{Port: s.out, Frame: s.build(h)})
		}
		s.misses("a frame from another port", s.out, s.build(h))
		for field, change := range changes {
			if other := h; m.Fields&field != 0 {
				change(&other)
				s.misses("a frame with another "+field.String(), s.in, s.build(other))
			}
		}
		control := append(packet.AppendEthernet(nil, packet.MAC(h.EthDst), packet.MAC(h.EthSrc), packet.TypeWeir), s.build(h)...)
		s.misses("a control frame", s.in, control)
		for trait := offload.Fragment; trait <= offload.ServiceTag; trait <<= 1 {
			if m.Exclude&trait != 0 {
				s.misses("one of the excluded "+trait.String(), s.in, unusual(s.build(h), trait))
			}
		}
		s.finish(id, offload.Counts{Packets: 3, Bytes: 3 * uint64(len(s.build(h)))})
		s.misses("a frame of a removed flow", s.in, s.build(h))
	}
}

// unusual gives a frame a trait, and leaves its fields as they are.
func unusual(frame []byte, trait offload.Traits) []byte {
	var l packet.Layout
	l.Parse(frame, false)
	v4, be := l.Type == packet.TypeIPv4, binary.BigEndian
	length := l.L3 + 4
	if v4 {
		length = l.L3 + 2
	}
	grow := func(n uint16) { be.PutUint16(frame[length:], be.Uint16(frame[length:])+n) }
	extend := func(kind packet.Proto, rest ...byte) {
		grow(8)
		frame[l.L3+6] = byte(kind)
		frame = slices.Insert(frame, l.L4, append([]byte{byte(l.Proto)}, rest...)...)
	}
	switch {
	case trait == offload.Stacked:
		return packet.InsertTag(frame, packet.TypeVLAN, l.Tag(frame))
	case trait == offload.ServiceTag:
		be.PutUint16(frame[packet.AddressesLen:], uint16(packet.TypeSVLAN))
	case trait == offload.Malformed:
		grow(100)
	case trait == offload.Fragment && v4:
		frame[l.L3+6] |= 0x20
	case trait == offload.Fragment:
		extend(packet.ProtoFragment, 0, 0, 1, 0, 0, 0, 1)
	case v4:
		grow(4)
		frame[l.L3]++
		frame = slices.Insert(frame, l.L4, 1, 1, 1, 1)
	default:
		extend(packet.ProtoDestOpts, 0, 1, 4, 0, 0, 0, 0)
	}
	if v4 {
		be.PutUint16(frame[l.L3+10:], 0)
		header := frame[l.L3:][:packet.IPv4(frame[l.L3:]).HeaderLen()]
		packet.FinishAt(header, header[10:])
	}
	return frame
}

func (s *suite) edits() {
	mac := offload.MAC{2, 11, 12, 13, 14, 15}
	for _, c := range []struct {
		tagged bool
		edits  offload.Edits
		effect func(*offload.Match)
	}{
		{false, offload.Edits{Set: offload.EthDst, EthDst: mac}, func(m *offload.Match) { m.EthDst = mac }},
		{true, offload.Edits{Set: offload.EthSrc, EthSrc: mac}, func(m *offload.Match) { m.EthSrc = mac }},
		{true, offload.Edits{Set: offload.VLAN, VLAN: 700}, func(m *offload.Match) { m.VLAN = 700 }},
		{true, offload.Edits{Set: offload.Priority, Priority: 5}, func(m *offload.Match) { m.Priority = 5 }},
		{true, offload.Edits{PopTag: true}, func(m *offload.Match) { m.Tagged = false }},
		{false, offload.Edits{PushTag: true, Set: offload.VLAN, VLAN: 700}, func(m *offload.Match) { m.Tagged, m.VLAN = true, 700 }},
	} {
		before := s.headers(offload.IPv4, c.tagged)
		after := before
		c.effect(&after)
		if id := s.install(offload.Flow{Match: s.widest(before), Edits: c.edits, Out: s.out}, false); id != 0 {
			s.expect(fmt.Sprintf("%+v", c.edits), s.in, s.build(before), Sighting{Port: s.out, Frame: s.build(after)})
			s.finish(id, offload.Counts{Packets: 1, Bytes: uint64(len(s.build(before)))})
		}
	}
}

func (s *suite) drops() {
	h := s.headers(offload.IPv4, false)
	if id := s.install(offload.Flow{Match: s.widest(h)}, false); id != 0 {
		s.Inject(s.in, s.build(h))
		s.serial++
		s.finish(id, offload.Counts{Packets: 1, Bytes: uint64(len(s.build(h)))})
		s.misses("the frame after a dropped one", s.in, s.build(h))
	}
}

func (s *suite) refusals() {
	h := s.headers(offload.IPv4, false)
	flows := []offload.Flow{{Match: s.widest(h), Out: 0xfe00}}
	for trait := offload.Fragment; trait <= offload.ServiceTag; trait <<= 1 {
		if f := (offload.Flow{Match: s.widest(h), Out: s.out}); s.info.IPv4.Excludes&trait == 0 {
			f.Match.Exclude |= trait
			flows = append(flows, f)
		}
	}
	for _, f := range flows {
		if s.install(f, false) != 0 {
			s.t.Fatalf("the device took %+v, which is beyond it", f)
		}
		s.misses("a frame of a refused flow", s.in, s.build(h))
	}
}

func (s *suite) flush() {
	there, back := s.headers(offload.IPv4, false), s.headers(offload.IPv4, false)
	back.In = s.out
	for range 2 { // a flushed device is as good as new
		s.install(offload.Flow{Match: s.widest(there), Out: s.out}, true)
		s.install(offload.Flow{Match: s.widest(back), Out: s.in}, true)
		s.expect("a frame of the second flow", s.out, s.build(back), Sighting{Port: s.in, Frame: s.build(back)})
		s.must(s.Device.Flush())
		s.misses("a frame after a flush", s.in, s.build(there))
		s.misses("a frame after a flush", s.out, s.build(back))
		_, err := s.Device.SetPorts(s.Ports)
		s.must(err)
	}
}
