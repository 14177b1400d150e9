package guard

import (
	"net/netip"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestVerdicts(t *testing.T) {
	inside, host := Inside{netip.MustParsePrefix("10.0.0.0/24")}, Host{IPs: []netip.Addr{packettest.IP(1)}}
	edited := func(edit func(*packet.Spec)) []byte {
		s := packettest.Spec(1, 2, packet.ProtoUDP, 999, 53)
		edit(&s)
		return s.Frame()
	}
	plain, self := edited(func(*packet.Spec) {}), packet.Station{MAC: packettest.MAC(1), IP: packettest.IP(1)}
	for name, c := range map[string]struct {
		frame []byte
		want  Verdict
	}{
		"data":                         {plain, Unicast},
		"cut short":                    {plain[:20], Malformed},
		"in a fabric header":           {append(packet.Fabric{Src: self.MAC}.Append(nil), plain...), Forged},
		"from a group address":         {edited(func(s *packet.Spec) { s.SrcMAC[0] = 1 }), BadSource},
		"from the controller":          {edited(func(s *packet.Spec) { s.SrcMAC = ControllerMAC }), BadSource},
		"to LLDP's address":            {edited(func(s *packet.Spec) { s.DstMAC = packet.MAC{1, 0x80, 0xc2, 0, 0, 0xe} }), Reserved},
		"with a priority tag":          {packet.InsertTag(plain, packet.TypeVLAN, 0), Tagged},
		"DHCP":                         {edited(func(s *packet.Spec) { s.DstPort, s.Src = 67, netip.IPv4Unspecified() }), DHCP},
		"from another's address":       {edited(func(s *packet.Spec) { s.Src = packettest.IP(3) }), Unbound},
		"ARP":                          {packet.Solicit(self, packettest.IP(2)), Discovery},
		"ARP from another's":           {packet.Solicit(packet.Station{MAC: self.MAC, IP: packettest.IP(3)}, packettest.IP(2)), Unbound},
		"an ARP probe":                 {packet.Solicit(packet.Station{MAC: self.MAC, IP: netip.IPv4Unspecified()}, self.IP), Probe},
		"IGMP":                         {edited(func(s *packet.Spec) { s.Proto = packet.ProtoIGMP }), Discovery},
		"in a steering header":         {append(packet.Steered{Src: self.MAC}.Append(nil), plain...), Forged},
		"a fabric header behind a tag": {packet.InsertTag(append(packet.Fabric{Src: self.MAC}.Append(nil), plain...), packet.TypeVLAN, 5), Forged},
		"from the zero address":        {edited(func(s *packet.Spec) { s.SrcMAC = packet.MAC{} }), BadSource},
		"with a VLAN tag":              {packet.InsertTag(plain, packet.TypeVLAN, 5), Tagged},
		"from a DHCP server":           {edited(func(s *packet.Spec) { s.DstPort = 68 }), DHCP},
		"TCP to DHCP's port":           {edited(func(s *packet.Spec) { s.Proto, s.DstPort, s.Src = packet.ProtoTCP, 67, packettest.IP(3) }), Unbound},
		"IPv6 to DHCP's port":          {edited(func(s *packet.Spec) { s.DstPort, s.Src, s.Dst = 67, packettest.IP6(3), packettest.IP6(2) }), Unbound},
		"data without a source":        {edited(func(s *packet.Spec) { s.Src = netip.IPv4Unspecified() }), Unbound},
		"for DNS, from another's":      {edited(func(s *packet.Spec) { s.DstMAC, s.Src = ControllerMAC, packettest.IP(3) }), Unbound},
		"for DNS":                      {edited(func(s *packet.Spec) { s.DstMAC = ControllerMAC }), ForController},
		"a multicast":                  {edited(func(s *packet.Spec) { s.DstMAC[0] = 1 }), Group},
	} {
		for _, unwrap := range []bool{false, true} {
			var l packet.Layout
			var k flow.Key
			l.Parse(c.frame, unwrap)
			k.Extract(c.frame, &l, 1)
			got := CheckFrame(&k)
			if got == Passed {
				got = inside.CheckSender(&k, host)
			}
			if got != c.want {
				t.Errorf("%s, unwrapping %t: verdict %d, want %d", name, unwrap, got, c.want)
			}
		}
	}
}

func TestOnlyTheGatewayMayUseOutsideAddressesAndOnlyRealOnes(t *testing.T) {
	inside := Inside{netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("fd00::/64")}
	for text, want := range map[string]struct{ host, gateway Right }{
		"10.0.0.1": {Own, Own}, "10.0.1.0": {NoRight, Routes}, "2001:db8::1": {NoRight, Routes},
		"10.0.0.255": {}, "fd00::2": {}, "::ffff:10.0.0.2": {}, "::ffff:192.0.2.1": {}, "169.254.0.1": {}, "fe80::1": {},
		"0.0.0.0": {}, "::": {}, "127.0.0.1": {}, "224.0.0.1": {}, "ff02::1": {}, "255.255.255.255": {},
	} {
		ip, own := netip.MustParseAddr(text), []netip.Addr{packettest.IP(1)}
		host, gateway := inside.Right(Host{IPs: own}, ip), inside.Right(Host{IPs: own, Gateway: true}, ip)
		if host != want.host || gateway != want.gateway {
			t.Errorf("%s: a host has right %d and the gateway %d, want %+v", text, host, gateway, want)
		}
	}
	if inside.Right(Host{}, netip.Addr{}) != Own || !inside.Contains(netip.MustParseAddr("fe80::1")) {
		t.Error("a frame without IP needs a right, or a link-local address lies outside")
	}
}

func TestDiscoveryIsToldFromOtherICMPv6(t *testing.T) {
	host := Host{IPs: []netip.Addr{packettest.IP6(1)}}
	for kind := range uint16(256) {
		for _, proto := range []packet.Proto{packet.ProtoICMPv6, packet.ProtoUDP} {
			s := packettest.Spec(1, 2, proto, kind, 0)
			s.Src, s.Dst, s.Payload = packettest.IP6(1), packettest.IP6(2), make([]byte, 20)
			k, want := flow.KeyOf(s.Frame(), 1), Unicast
			if proto == packet.ProtoICMPv6 && (kind >= 130 && kind <= 137 || kind == 143) {
				want = Discovery
			}
			if got := Inside(nil).CheckSender(&k, host); got != want {
				t.Errorf("protocol %d, type %d: verdict %d, want %d", proto, kind, got, want)
			}
		}
	}
}

func TestOnlyQuestionsFromOthersAreAnswered(t *testing.T) {
	for _, ip := range []func(int) netip.Addr{packettest.IP, packettest.IP6} {
		asker, owner := packet.Station{MAC: packettest.MAC(1), IP: ip(1)}, packet.Station{MAC: packettest.MAC(2), IP: ip(2)}
		question := flow.KeyOf(packet.Solicit(asker, owner.IP), 1)
		if Sought(&question) != owner.IP || Answer(&question, owner.MAC, false) == nil || Answer(&question, asker.MAC, false) != nil {
			t.Errorf("a question for %v is not answered, or its own sender is", owner.IP)
		}
		udp, icmp := packettest.Spec(1, 2, packet.ProtoUDP, packet.ICMPv6Solicit, 0), packettest.Spec(1, 2, packet.ProtoICMPv6, packet.ICMPv6Solicit, 0)
		ones := packettest.Spec(1, 2, packet.ProtoICMP, packet.ARPRequest, packet.ARPRequest)
		udp.Src, udp.Dst = asker.IP, owner.IP
		for name, frame := range map[string][]byte{"an answer": packet.Advertise(owner, asker, false), "UDP": udp.Frame(), "ICMPv6 in IPv4": icmp.Frame(), "ICMP": ones.Frame()} {
			if k := flow.KeyOf(frame, 1); Sought(&k).IsValid() {
				t.Errorf("%s is taken for a question", name)
			}
		}
	}
}
