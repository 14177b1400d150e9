package policycore

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

const twoBoxes = "\nmiddleboxes: {fw: {at: [s1:4, s1:5]}, ids: {at: [s1:6, s1:7]}}"

func segment(from, to int, srcPort, dstPort uint16, flags uint8) packet.Spec {
	s := packettest.Spec(from, to, packet.ProtoTCP, srcPort, dstPort)
	s.Flags = flags
	return s
}

func TestAFrameThatOpensAConnectionIsNoReply(t *testing.T) {
	for chains, want := range map[string][2]string{ // the ways of a reply, and of a bare SYN like it
		"{all: {via: fw}, web: {dst: 10.0.0.2, port: 80, via: []}}":  {"host", "fw host"},
		"{all: {via: fw}, web: {dst: 10.0.0.2, port: 80, via: ids}}": {"ids host", "fw host"},
		"{all: {via: fw}, admin: {src: 10.0.0.1, via: []}}":          {"host", "fw host"},
		"{all: {via: ids}, inside: {src: 10.0.0.1, via: fw}}":        {"fw host", "fw host"},
		"{all: {via: []}, web: {dst: 10.0.0.2, port: 80, via: fw}}":  {"fw host", "fw host"},
	} {
		t.Run(chains, func(t *testing.T) {
			n := newNetwork(t, "chains: "+chains+twoBoxes)
			n.send(client, request(22, 80))
			for range 2 {
				n.expect(server, segment(2, 1, 80, 22, packet.SYN|packet.ACK).Frame(), want[0])
				n.expect(server, segment(2, 1, 80, 22, packet.SYN).Frame(), want[1])
			}
			syn := segment(2, 1, 80, 22, packet.SYN)
			syn.Payload = make([]byte, 100)
			pieces := packettest.Fragments(syn.Frame(), 7, 64)
			n.expect(server, pieces[1], "")
			n.expect(server, pieces[0], want[1]+", "+want[1])
		})
	}
	n := newNetwork(t, "chains: {all: {via: fw}, admin: {src: 10.0.0.1, via: []}}"+twoBoxes)
	n.expect(server, packettest.Spec(2, 1, packet.ProtoICMP, packet.ICMPEchoReply, 0).Frame(), "host")
	n.expect(server, packettest.Spec(2, 1, packet.ProtoICMP, packet.ICMPEcho, 0).Frame(), "fw host")
}

func TestTheOtherVersionsICMPIsNoICMP(t *testing.T) {
	for _, chains := range []string{"{all: {via: fw}, ping: {proto: icmp, via: []}}", "{ping: {proto: icmp, via: fw}}"} {
		n := newNetwork(t, "chains: "+chains+twoBoxes)
		four, six := packettest.Spec(1, 2, packet.ProtoICMPv6, packet.ICMPv6Solicit, 0), packettest.Spec(1, 2, packet.ProtoICMP, packet.ICMPEcho, 0)
		six.Src, six.Dst = packettest.IP6(1), packettest.IP6(2)
		for _, s := range []packet.Spec{four, six} {
			s.Payload = make([]byte, 32)
			n.expect(client, s.Frame(), "")
		}
	}
}

func TestAnICMPErrorTakesItsFlowsInstance(t *testing.T) {
	n := newNetwork(t, strings.Replace(firewalls, ", port: 80", "", 1))
	for port := range uint16(20) {
		frame := request(2000+port, 80)
		unreachable := packettest.Spec(2, 1, packet.ProtoICMP, 3, 4)
		unreachable.Payload = slices.Concat(make([]byte, 4), frame[packet.EthernetLen:])
		n.expect(server, unreachable.Frame(), n.send(client, frame))
	}
}

func TestPinsLastAsLongAsConnections(t *testing.T) {
	n := newNetwork(t, strings.ReplaceAll(firewalls, "type: fw", "type: fw, stateful: true"))
	n.send(client, request(2000, 80))
	n.send(client, packettest.Spec(1, 2, packet.ProtoUDP, 2000, 80).Frame())
	tcp, udp := flow.Tuple{Proto: packet.ProtoTCP}, flow.Tuple{Proto: packet.ProtoUDP}
	s := n.switches[0]
	s.Simulator.Tick(time.Second)
	for i, idle := range []time.Duration{udp.Timeout() - time.Minute, udp.Timeout() + time.Minute, tcp.Timeout() - time.Minute, tcp.Timeout() + time.Minute} {
		if s.Simulator.Tick(idle); len(s.forward.flows) != []int{2, 1, 1, 0}[i] {
			t.Errorf("%d pins after %v", len(s.forward.flows), idle)
		}
	}
}

func TestIdlePinsMakeRoom(t *testing.T) {
	n := newNetwork(t, strings.ReplaceAll(firewalls, "type: fw", "type: fw, stateful: true"))
	s := n.switches[0]
	s.forward.flows = map[pinKey]*pin{}
	for port := range maxPins {
		s.forward.flows[pinKey{"fw", chain.Tuple{SrcPort: uint16(port), Proto: packet.ProtoTCP}}] = new(pin)
	}
	n.send(client, request(2000, 80))
	if len(s.forward.flows) != maxPins {
		t.Errorf("a full table of busy flows has grown to %d", len(s.forward.flows))
	}
	s.Simulator.Tick(5 * time.Minute)
	n.send(client, request(2001, 80))
	if got := s.Status(); got.Unpinned != 1 || len(s.forward.flows) != maxPins {
		t.Errorf("%d flows are pinned, and %d were not", len(s.forward.flows), got.Unpinned)
	}
}

func TestACachedWayEndsWithItsPin(t *testing.T) {
	for name, end := range map[string]func(*pins){
		"it expires":    func(p *pins) { p.expire(1000 * time.Hour) },
		"it makes room": func(p *pins) { p.evict(time.Hour) },
		"it is revoked": func(p *pins) { p.revoke(slices.Collect(maps.Keys(p.flows))[0]) },
	} {
		s, _ := withGroups(t, localBox+", stateful: true")
		s.leaves(t, hostPort, someRequest, intoBox)
		end(&s.forward)
		clear(s.forward.flows)
		if s.leaves(t, hostPort, someRequest, intoBox); len(s.forward.flows) != 1 {
			t.Errorf("%s: the next frame was not decided afresh", name)
		}
	}
}
