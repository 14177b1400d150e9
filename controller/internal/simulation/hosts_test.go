package simulation

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// host answers ARP for its own address, and notes what it gets.
type host struct {
	number, node int
	silent       bool
	others       [][]byte // frames for it that are no probes
}

func (h *host) port() flow.Port { return flow.Port(10 + h.number) }
func (h *host) at() place       { return place{h.node, h.port()} }

// A probe is a frame that is followed on its way. Its number is in its last bytes.
type probe struct {
	packet.Spec
	sender  *host
	node    int      // where the sender was
	boxes   []string // that it has crossed
	reached []int    // hosts
	// about is what it quotes, if it is an ICMP error.
	about *packet.Spec
	// forged is set for a frame that no policy lets pass.
	forged bool
	// policies are those that may have judged it.
	policies []*version
}

var probeMark = []byte("probe")

func (w *world) inject(at place, frame []byte) {
	if n := w.nodes[at.node]; n.up[at.port] {
		n.emit(n.sim.Pass(at.port, frame))
	}
}

// launch starts a probe. edit, if not nil, changes the finished frame.
func (w *world) launch(from int, s packet.Spec, edit func([]byte) []byte) *probe {
	h := w.hosts[from]
	s.Payload = binary.BigEndian.AppendUint32(slices.Concat(s.Payload, probeMark), uint32(len(w.probes)))
	p, frame, at := &probe{Spec: s, sender: h, node: h.node}, s.Frame(), h.at()
	if edit != nil {
		frame = edit(frame)
	}
	w.probes = append(w.probes, p)
	w.frames.add(func() { w.inject(at, frame) })
	return p
}

func (w *world) probeIn(frame []byte) *probe {
	if i := bytes.LastIndex(frame, probeMark); i >= 0 {
		return w.probes[binary.BigEndian.Uint32(frame[i+len(probeMark):])]
	}
	return nil
}

// carry takes a frame that has left a port to whatever is there.
func (w *world) carry(from place, frame []byte) {
	if w.down[from] {
		return
	}
	if far, cabled := farEnd(from); cabled {
		if w.tap != nil {
			w.tap(far, frame)
		}
		w.inject(far, frame)
		return
	}
	p := w.probeIn(frame)
	for name, legs := range boxes {
		if i := slices.Index(legs[:], from); i >= 0 {
			if p != nil {
				p.boxes = append(p.boxes, name)
			}
			w.inject(legs[1-i], frame)
			return
		}
	}
	for _, h := range w.hosts[1:] {
		if h.at() == from {
			w.receive(h, p, frame)
		}
	}
}

func (w *world) receive(h *host, p *probe, frame []byte) {
	if p != nil {
		p.reached = append(p.reached, h.number)
		if w.arrived != nil {
			w.arrived(p, h)
		}
		return
	}
	h.others = append(h.others, frame)
	if key := flow.KeyOf(frame, 0); guard.Sought(&key) == packettest.IP(h.number) && !h.silent {
		w.inject(h.at(), guard.Answer(&key, packettest.MAC(h.number), false))
	}
}

// announce sends a gratuitous ARP request.
func (w *world) announce(h *host) {
	self := packet.Station{MAC: packettest.MAC(h.number), IP: packettest.IP(h.number)}
	w.inject(h.at(), packet.Solicit(self, self.IP))
}

// send sends a frame three times, as it may miss, be decided for another switch, and hit.
// It returns the last probe, and fails if only an earlier one arrived.
func (w *world) send(from int, s packet.Spec) (last *probe) {
	w.Helper()
	for range 3 {
		p := w.launch(from, s, nil)
		w.wait(tick)
		if last != nil && len(last.reached) > len(p.reached) {
			w.Fatalf("%v reached %v, and then %v", describe(s), last.reached, p.reached)
		}
		last = p
	}
	return last
}

// want checks which hosts a frame reaches.
func (w *world) want(what string, from int, s packet.Spec, to ...int) *probe {
	w.Helper()
	p := w.send(from, s)
	if slices.Sort(p.reached); !slices.Equal(p.reached, to) {
		w.Errorf("%s: reached %v, want %v", what, p.reached, to)
	}
	return p
}

var outside = netip.MustParseAddr("192.0.2.1")

func udp(from, to int, port uint16) packet.Spec {
	return packettest.Spec(from, to, packet.ProtoUDP, 40000, port)
}

func syn(from, to int, port uint16) packet.Spec {
	s := packettest.Spec(from, to, packet.ProtoTCP, 40000, port)
	s.Flags = packet.SYN
	return s
}

func over6(s packet.Spec) packet.Spec {
	s.Src, s.Dst = packettest.IP6(int(s.SrcMAC[5])), packettest.IP6(int(s.DstMAC[5]))
	return s
}

func toGroup(s packet.Spec, address string) packet.Spec {
	s.Dst, s.DstMAC = netip.MustParseAddr(address), packet.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	if s.Dst.IsMulticast() {
		s.DstMAC = packet.GroupMAC(s.Dst)
	}
	return s
}

func replyTo(s packet.Spec) packet.Spec {
	s.Src, s.Dst, s.SrcMAC, s.DstMAC, s.SrcPort, s.DstPort, s.Flags = s.Dst, s.Src, s.DstMAC, s.SrcMAC, s.DstPort, s.SrcPort, packet.ACK
	s.Payload = nil
	return s
}

// synBack opens a connection the other way, over the same ports.
func synBack(s packet.Spec) packet.Spec {
	s = replyTo(s)
	s.Flags = packet.SYN
	return s
}

// errorAbout is "port unreachable" from a packet's receiver.
func errorAbout(about packet.Spec) packet.Spec {
	about.Payload = make([]byte, 8)
	s := replyTo(about)
	s.Proto, s.SrcPort, s.DstPort, s.Payload = packet.ProtoICMP, 3, 3, append(make([]byte, 4), about.Frame()[packet.EthernetLen:]...)
	if s.Src.Is6() {
		s.Proto, s.SrcPort, s.DstPort = packet.ProtoICMPv6, 1, 4
	}
	return s
}

func describe(s packet.Spec) string {
	return netip.AddrPortFrom(s.Src, s.SrcPort).String() + " to " + netip.AddrPortFrom(s.Dst, s.DstPort).String() +
		map[packet.Proto]string{packet.ProtoUDP: " UDP", packet.ProtoTCP: " TCP"}[s.Proto] + map[uint8]string{packet.SYN: " SYN"}[s.Flags]
}
