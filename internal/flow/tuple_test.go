package flow_test

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func spec(v6 bool, from, to int, proto packet.Proto, srcPort, dstPort uint16) packet.Spec {
	s := packettest.Spec(from, to, proto, srcPort, dstPort)
	if v6 {
		s.Src, s.Dst = packettest.IP6(from), packettest.IP6(to)
	}
	return s
}

func tupleOf(s packet.Spec) *flow.Tuple {
	k := flow.KeyOf(s.Frame(), 1)
	return new(k.Tuple())
}

func TestATuplesRuleMatchesNoOtherFlow(t *testing.T) {
	var frames [][]byte
	for v6, icmp := range map[bool]packet.Proto{false: packet.ProtoICMP, true: packet.ProtoICMPv6} {
		for _, proto := range []packet.Proto{packet.ProtoUDP, packet.ProtoTCP, icmp} {
			other := spec(v6, 3, 4, proto, 9, 1)
			for _, edit := range []func(*packet.Spec){
				func(*packet.Spec) {},
				func(s *packet.Spec) { s.SrcMAC = other.SrcMAC },
				func(s *packet.Spec) { s.DstMAC = other.DstMAC },
				func(s *packet.Spec) { s.Src = other.Src },
				func(s *packet.Spec) { s.Dst = other.Dst },
				func(s *packet.Spec) { s.SrcPort = other.SrcPort },
				func(s *packet.Spec) { s.DstPort = other.DstPort },
			} {
				s := spec(v6, 1, 2, proto, 8, 0)
				edit(&s)
				frames = append(frames, s.Frame())
			}
		}
	}
	for _, kind := range []packet.EtherType{0x88f7, 0x88f8} {
		frames = append(frames, append(packet.AppendEthernet(nil, packettest.MAC(2), packettest.MAC(1), kind), make([]byte, 46)...))
	}
	var rule flow.Match
	for i, frame := range frames {
		key := flow.KeyOf(frame, 1)
		new(key.Tuple()).Match(&rule)
		for j, other := range frames {
			plain, tagged := flow.KeyOf(other, 2), flow.KeyOf(packet.InsertTag(other, packet.TypeVLAN, 5), 2)
			if rule.Holds(&plain) != (i == j) || rule.Holds(&tagged) {
				t.Fatalf("%v is wrong about %s, or its tagged twin", rule, plain.Describe())
			}
		}
	}
}

func TestWhatATupleSaysOfItsFlow(t *testing.T) {
	const short, long = 2 * time.Minute, 124 * time.Minute
	type facts struct {
		hasReplies, canOpen, http bool
		timeout                   time.Duration
		policySrc, policyDst      uint16
	}
	for name, c := range map[string]struct {
		v6           bool
		proto        packet.Proto
		ports, reply [2]uint16
		want         facts
	}{
		"HTTP":             {false, packet.ProtoTCP, [2]uint16{9, 80}, [2]uint16{80, 9}, facts{true, true, true, long, 9, 80}},
		"HTTP over IPv6":   {true, packet.ProtoTCP, [2]uint16{9, 80}, [2]uint16{80, 9}, facts{true, true, false, long, 9, 80}},
		"other TCP":        {false, packet.ProtoTCP, [2]uint16{80, 81}, [2]uint16{81, 80}, facts{true, true, false, long, 80, 81}},
		"UDP":              {false, packet.ProtoUDP, [2]uint16{8, 80}, [2]uint16{80, 8}, facts{true, false, false, short, 8, 80}},
		"SCTP":             {false, packet.ProtoSCTP, [2]uint16{9, 80}, [2]uint16{80, 9}, facts{true, true, false, short, 9, 80}},
		"an echo":          {false, packet.ProtoICMP, [2]uint16{8, 0}, [2]uint16{0, 0}, facts{true, false, false, short, 0, 8}},
		"its reply":        {false, packet.ProtoICMP, [2]uint16{0, 0}, [2]uint16{8, 0}, facts{false, false, false, short, 0, 0}},
		"other ICMP":       {false, packet.ProtoICMP, [2]uint16{13, 1}, [2]uint16{13, 1}, facts{false, false, false, short, 0, 13}},
		"an ICMPv6 echo":   {true, packet.ProtoICMPv6, [2]uint16{128, 0}, [2]uint16{129, 0}, facts{true, false, false, short, 0, 128}},
		"the ICMPv6 reply": {true, packet.ProtoICMPv6, [2]uint16{129, 0}, [2]uint16{128, 0}, facts{false, false, false, short, 0, 129}},
	} {
		s := spec(c.v6, 1, 2, c.proto, c.ports[0], c.ports[1])
		tuple, reply := tupleOf(s), tupleOf(spec(c.v6, 2, 1, c.proto, c.reply[0], c.reply[1]))
		src, dst := tuple.PolicyPorts()
		if got := (facts{tuple.HasReplies(), tuple.CanOpen(), tuple.IsHTTP(), tuple.Timeout(), src, dst}); got != c.want {
			t.Errorf("%s: %+v, want %+v", name, got, c.want)
		}
		if tuple.Reversed() != *reply || tuple.SrcAddr() != s.Src || tuple.DstAddr() != s.Dst {
			t.Errorf("%s: from %v to %v, with the replies %+v", name, tuple.SrcAddr(), tuple.DstAddr(), tuple.Reversed())
		}
	}
}

// Otherwise an IPv6 packet could pass for one from an IPv4 address that is bound.
func TestAMappedAddressStaysIPv6(t *testing.T) {
	tuple := flow.Tuple{Type: packet.TypeIPv6, Src: packettest.IP(1).As16()}
	if !tuple.SrcAddr().Is4In6() || new(flow.Tuple).SrcAddr().IsValid() {
		t.Errorf("the source is %v, and without IP %v", tuple.SrcAddr(), new(flow.Tuple).SrcAddr())
	}
}
