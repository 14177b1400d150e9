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
		"data":                   {plain, Unicast},
		"cut short":              {plain[:20], Malformed},
		"in a fabric header":     {append(packet.Fabric{Src: self.MAC}.Append(nil), plain...), Forged},
		"from a group address":   {edited(func(s *packet.Spec) { s.SrcMAC[0] = 1 }), BadSource},
		"from the controller":    {edited(func(s *packet.Spec) { s.SrcMAC = ControllerMAC }), BadSource},
		"to LLDP's address":      {edited(func(s *packet.Spec) { s.DstMAC = packet.MAC{1, 0x80, 0xc2, 0, 0, 0xe} }), Reserved},
		"with a priority tag":    {packet.InsertTag(plain, packet.TypeVLAN, 0), Tagged},
		"DHCP":                   {edited(func(s *packet.Spec) { s.DstPort, s.Src = 67, netip.IPv4Unspecified() }), DHCP},
		"from another's address": {edited(func(s *packet.Spec) { s.Src = packettest.IP(3) }), Unbound},
		"ARP":                    {packet.Solicit(self, packettest.IP(2)), Discovery},
		"ARP from another's":     {packet.Solicit(packet.Station{MAC: self.MAC, IP: packettest.IP(3)}, packettest.IP(2)), Unbound},
		"an ARP probe":           {packet.Solicit(packet.Station{MAC: self.MAC, IP: netip.IPv4Unspecified()}, self.IP), Probe},
		"IGMP":                   {edited(func(s *packet.Spec) { s.Proto = packet.ProtoIGMP }), Discovery},
		"for DNS":                {edited(func(s *packet.Spec) { s.DstMAC = ControllerMAC }), ForController},
		"a multicast":            {edited(func(s *packet.Spec) { s.DstMAC[0] = 1 }), Group},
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
