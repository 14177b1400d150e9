package simulation

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var allowAll = files{policy: "allow() <= True"}

func (w *world) journalled(reason string) bool {
	return slices.ContainsFunc(w.verdicts, func(v journal.Verdict) bool { return v.Reason == reason })
}

func (w *world) portOf(host int) flow.Port {
	return w.controller.base.Hosts.ByMAC(packettest.MAC(host)).Port
}

// change edits the bindings, as the portal does.
func (w *world) change(edit func(binding.Book)) {
	c := w.controller
	w.must(c.env.Store.Update(func(tx *store.Tx) error {
		edit(binding.Book{Tx: tx, Registry: c.network.Registry, Now: c.env.Clock.Now(), Log: journal.Bind})
		return nil
	}))
	w.wait(time.Second / 5)
}

func (w *world) move(host, node int) {
	h := w.hosts[host]
	w.setDown(h.at(), true)
	h.node = node
	w.setDown(h.at(), false)
	w.announce(h)
	w.wait(1500 * time.Millisecond)
}

func TestAHostSpeaksOnlyFromItsOwnPort(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		for _, victim := range []int{1, 3} {
			w.want("from its own port", victim, udp(victim, 4, 53), 4)
			for _, impostor := range []int{5, stranger} {
				p := w.launch(impostor, udp(victim, 4, 53), nil)
				if w.wait(2 * time.Second); len(p.reached) > 0 || w.portOf(victim) != w.hosts[victim].port() {
					w.Errorf("h%d has taken the place of h%d", impostor, victim)
				}
			}
		}
		// A pinned host is refused elsewhere even when it does not answer at home.
		w.hosts[1].silent = true
		w.launch(5, udp(1, 4, 53), nil)
		w.wait(2 * time.Second)
		w.want("from another port, while it is silent", 5, udp(1, 4, 53))
		if !w.journalled("wrong_port") {
			w.Error("nothing was journalled")
		}
	})
}

func TestAHostSpeaksOnlyFromItsOwnAddresses(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		for _, c := range []struct {
			from     int
			src      string
			accepted bool
		}{
			{3, "10.0.0.3", true}, {3, "10.0.0.5", false}, {3, "10.0.0.99", false}, {3, "192.0.2.1", false}, {3, "0.0.0.0", false}, {3, "10.0.0.254", false},
			{3, "fd00::3", true}, {3, "fd00::5", false}, {3, "2001:db8::1", false}, {3, "fd00::99", true}, {5, "fd00::99", false}, {3, guard.ControllerLinkLocal.String(), false},
			{gateway, "192.0.2.1", true}, {gateway, "2001:db8::1", true}, {gateway, "10.0.0.3", false}, {gateway, "10.0.0.99", false},
			{gateway, "224.0.0.1", false}, {gateway, "::ffff:10.0.0.3", false},
		} {
			s := udp(c.from, 4, 53)
			if s.Src = netip.MustParseAddr(c.src); s.Src.Is6() {
				s.Dst = packettest.IP6(4)
			}
			w.want("from "+c.src, c.from, s, map[bool][]int{true: {4}}[c.accepted]...)
			if !c.accepted && s.Src.Is4() {
				w.want("a broadcast from "+c.src, c.from, toGroup(s, "255.255.255.255"))
			}
		}
		s := udp(3, 4, 53)
		s.Dst = packettest.IP(5)
		w.want("to one host's MAC address and another's IP address", 3, s)
		s.Dst = outside
		w.want("to the outside, by way of a host that is no gateway", 3, s)
	})
}

func TestAnUnlistedHostGetsInOnlyAsAGuest(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		s := over6(udp(stranger, 4, 53))
		w.want("unlisted", stranger, s)
		w.reload(files{policy: allowAll.policy, more: "guests: true"})
		w.want("as a guest", stranger, s, 4)
		w.reload(allowAll)
		w.want("once guests are no longer welcome", stranger, s)
	})
}

func TestHostsSendNoTagsAndNoHeadersOfSwitches(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		w.want("a plain frame", 3, udp(3, 4, 53), 4)
		retype := func(t packet.EtherType) func([]byte) []byte {
			return func(frame []byte) []byte { frame[12], frame[13] = byte(t>>8), byte(t); return frame }
		}
		for name, edit := range map[string]func([]byte) []byte{
			"a tag": func(frame []byte) []byte { return packet.InsertTag(frame, packet.TypeVLAN, 1) },
			"a fabric header": func(frame []byte) []byte {
				return append(packet.Fabric{Dst: w.nodes[0].id(), Hops: 9}.Append(nil), frame...)
			},
			"Weir's EtherType":         retype(packet.TypeWeir),
			"the EtherType of a chain": retype(packet.TypeSteered),
			"a length beyond its end":  func(frame []byte) []byte { frame[16] = 5; return frame },
		} {
			p := w.launch(3, udp(3, 4, 53), edit)
			if w.wait(tick); len(p.reached) > 0 {
				w.Errorf("a frame with %s arrived", name)
			}
		}
	})
}

func TestOnlyTheControllerAndTheGatewayConfigureHosts(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		w.want("DHCP from a server", 3, udp(3, 4, 68))
		w.want("DHCP to a server", 3, udp(3, 4, 67))
		w.want("a router advertisement from a host", 3, icmp6(3, 4, packet.ICMPv6RouterAdvert))
		w.want("a router advertisement from the gateway", gateway, icmp6(gateway, 4, packet.ICMPv6RouterAdvert), 4)
		w.want("a redirect", gateway, icmp6(gateway, 4, 137))
		w.want("a neighbor advertisement", 3, icmp6(3, 4, packet.ICMPv6Advert))
	})
}

func TestARPIsAnsweredAndNeverForwarded(t *testing.T) {
	eachMode(t, modes, files{policy: "deny() <= True"}, func(w *world) {
		ask := func(own, sought netip.Addr) (answers []packet.MAC) {
			w.hosts[3].others, w.hosts[4].others = nil, nil
			w.inject(w.hosts[3].at(), packet.Solicit(packet.Station{MAC: packettest.MAC(3), IP: own}, sought))
			w.wait(tick)
			for _, frame := range slices.Concat(w.hosts[3].others, w.hosts[4].others) {
				answers = append(answers, packet.Ethernet(frame).Src())
			}
			return answers
		}
		for _, c := range []struct {
			own, sought netip.Addr
			want        []packet.MAC
		}{
			{packettest.IP(3), packettest.IP(4), []packet.MAC{packettest.MAC(4)}},
			{packettest.IP6(3), packettest.IP6(4), []packet.MAC{packettest.MAC(4)}},
			{netip.IPv4Unspecified(), packettest.IP(4), []packet.MAC{packettest.MAC(4)}},
			{packettest.IP(3), packettest.IP(254), []packet.MAC{guard.ControllerMAC}},
			{packettest.IP(3), packettest.IP(3), nil},
			{packettest.IP(3), packettest.IP(99), nil},
			{packettest.IP(5), packettest.IP(4), nil},
		} {
			if got := ask(c.own, c.sought); !slices.Equal(got, c.want) {
				w.Errorf("%v asks for %v: frames from %v, want %v", c.own, c.sought, got, c.want)
			}
		}
	})
}

func TestALoginEndsWhenItsHostMovesOrItsTimeIsUp(t *testing.T) {
	eachMode(t, modes, files{policy: `allow() <= usrc("ann")`, more: "portal: {session: 20s}"}, func(w *world) {
		login := func() { w.change(func(b binding.Book) { b.Login(packettest.IP(3), binding.User{Name: "ann"}) }) }
		w.want("before the login", 3, udp(3, 4, 53))
		login()
		w.want("after it", 3, udp(3, 4, 53), 4)
		w.change(func(b binding.Book) { b.Logout(packettest.IP(3)) })
		w.want("after a logout", 3, udp(3, 4, 53))
		login()
		w.hosts[3].node = 1 // its old port stays up, as behind a hub
		w.announce(w.hosts[3])
		w.wait(2 * time.Second)
		w.want("after a move", 3, udp(3, 4, 53))
		login()
		w.want("after a login there", 3, udp(3, 4, 53), 4)
		w.wait(22 * time.Second)
		w.want("after the session", 3, udp(3, 4, 53))
	})
}

func TestAHostOverItsLimitsIsBlockedForAWhile(t *testing.T) {
	for _, limit := range []string{"host-requests", "host-flows", "port-requests", "port-flows"} {
		t.Run(limit, func(t *testing.T) {
			eachMode(t, steering, files{policy: allowAll.policy, more: "limits: {block: 3s, flow-idle: 1s, " + limit + ": 5}"}, func(w *world) {
				for port := range uint16(8) {
					w.launch(3, udp(3, 4, 100+port), nil)
					w.drain()
				}
				w.want("from the blocked host", 3, udp(3, 4, 100))
				w.want("from another", 5, udp(5, 4, 100), 4)
				w.wait(5 * time.Second)
				if w.want("after the block", 3, udp(3, 4, 100), 4); !w.journalled(limit) {
					w.Error("nothing was journalled")
				}
			})
		})
	}
}

func TestAPortTakesOnlySoManyHosts(t *testing.T) {
	eachMode(t, modes, files{policy: allowAll.policy, more: "guests: true\nlimits: {port-hosts: 2}"}, func(w *world) {
		for n := range 3 {
			w.want("a guest", stranger, over6(udp(50+n, 4, 53)), map[bool][]int{true: {4}}[n < 2]...)
		}
	})
}

func TestAMiddleboxPortHasNoHosts(t *testing.T) {
	eachMode(t, steering, allowAll, func(w *world) {
		w.want("the flow", 3, udp(3, 4, 53), 4)
		w.hosts[3].silent = true
		for range 2 {
			p := w.launch(3, udp(3, 4, 53), nil)
			w.frames = nil
			w.inject(boxes["box1"][0], p.Frame())
			if w.wait(2 * time.Second); len(p.reached) > 0 {
				w.Fatal("a middlebox has spoken for a host")
			}
		}
	})
}
