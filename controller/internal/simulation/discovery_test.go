package simulation

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func icmp6(from, to int, kind uint16) packet.Spec {
	s := over6(udp(from, to, 0))
	s.Proto, s.SrcPort, s.TTL, s.Payload = packet.ProtoICMPv6, kind, 255, make([]byte, 12)
	return s
}

// join sends an IGMP report.
func (w *world) join(host int, group string) {
	s := toGroup(udp(host, host, 0), group)
	s.Proto, s.Payload = packet.ProtoIGMP, append([]byte{0x16, 0, 0, 0}, s.Dst.AsSlice()...)
	w.inject(w.hosts[host].at(), s.Frame())
	w.wait(tick)
}

func TestARouterSolicitationReachesOnlyTheGateway(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		w.want("a solicitation", 3, toGroup(icmp6(3, 3, packet.ICMPv6RouterSolicit), "ff02::2"), gateway)
		w.want("an advertisement", gateway, toGroup(icmp6(gateway, gateway, packet.ICMPv6RouterAdvert), "ff02::1"), 1, 2, 3, 4, 5)
	})
}

func TestADuplicateCheckBindsOnlyAFreeAddress(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		for _, c := range []struct {
			host  int
			ip    netip.Addr
			owner int // afterwards
		}{
			{3, packettest.IP6(99), 3}, {4, packettest.IP6(99), 3}, {4, packettest.IP6(5), 5},
			{4, netip.MustParseAddr("2001:db8::1"), 0}, {4, guard.ControllerLinkLocal, 0},
		} {
			w.inject(w.hosts[c.host].at(), packet.Solicit(packet.Station{MAC: packettest.MAC(c.host), IP: netip.IPv6Unspecified()}, c.ip))
			w.wait(tick)
			if table := w.controller.base.Hosts; table.ByIP(c.ip) != table.ByMAC(packettest.MAC(c.owner)) {
				w.Errorf("after h%d's check, %v belongs to %v", c.host, c.ip, table.ByIP(c.ip))
			}
		}
	})
}

func TestGroupReportsAreLimited(t *testing.T) {
	eachMode(t, modes, files{policy: allowAll.policy, more: "limits: {broadcasts: 2}"}, func(w *world) {
		w.wait(2 * time.Second)
		for _, group := range []string{"224.0.0.251", "239.0.0.1", "239.0.0.1", "239.0.0.2", "239.0.0.3"} {
			w.join(3, group)
		}
		if got := w.controller.base.Hosts.ByMAC(packettest.MAC(3)).Listens; len(got) != 2 || got[1].String() != "239.0.0.2" {
			w.Errorf("it has joined %v", got)
		}
	})
}

func TestAHostThatHasNotSpokenIsSoughtOnlyWhereItMayBe(t *testing.T) {
	eachMode(t, steering, allowAll, func(w *world) {
		for _, sought := range []int{1, 3} {
			h := w.hosts[sought]
			w.setDown(h.at(), true)
			w.wait(tick)
			w.setDown(h.at(), false)
			w.wait(tick)
			w.hosts[5].others = nil
			w.want("a frame for it", 4, udp(4, sought, 53), sought)
			asked := slices.ContainsFunc(w.hosts[5].others, func(frame []byte) bool { return guard.Sought(new(flow.KeyOf(frame, 0))).IsValid() })
			if pinned := sought <= lastPinned; asked == pinned {
				w.Errorf("h%d is pinned: %t; it was sought on another port: %t", sought, pinned, asked)
			}
		}
	})
}

func TestOnlyTheControllersAddressReachesItsServices(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		s := udp(3, 4, 53)
		s.DstMAC = guard.ControllerMAC
		if w.want("to another IP address", 3, s); w.served > 0 {
			w.Error("the services got it")
		}
		s.Dst = packettest.IP(254)
		if w.want("to its own", 3, s); w.served == 0 {
			w.Error("the services did not get it")
		}
	})
}

func TestFragmentsGoByTheirDatagramsPorts(t *testing.T) {
	eachMode(t, modes, files{policy: "allow() <= True\ndeny() <= tpdst(\"udp/53\")"}, func(w *world) {
		for id, port := range []uint16{53, 54, 54} {
			s := udp(3, 4, port)
			s.Payload, w.hosts[4].others = make([]byte, 100), nil
			for _, piece := range packettest.Fragments(s.Frame(), uint16(id), 48) {
				w.inject(w.hosts[3].at(), piece)
			}
			if w.wait(tick); len(w.hosts[4].others) != map[uint16]int{54: 3}[port] {
				w.Errorf("%d fragments arrived for port %d", len(w.hosts[4].others), port)
			}
		}
	})
}
