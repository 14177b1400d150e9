package policycore

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/learning"
)

type vlans = map[spot]learning.Port

var trunk = learning.Port{Trunk: []learning.VLAN{10, 20}}

func access(v learning.VLAN) learning.Port { return learning.Port{VLAN: v} }

// setVLANs configures the ports. The others are in no VLAN, and carry tags as they are.
func (n *network) setVLANs(ports vlans) {
	for i, s := range n.switches {
		config := learning.Config{Ports: map[flow.Port]learning.Port{}}
		for at, p := range ports {
			if at.sw == i {
				config.Ports[at.port] = p
			}
		}
		s.inner.(*learning.Core).Configure(config)
	}
}

// tick lets the switches announce their boxes to each other.
func (n *network) tick(now time.Duration) {
	for i, s := range n.switches {
		n.follow(trip{at: spot{sw: i}}, slices.Clone(s.Simulator.Tick(now)), func(u trip, _ bool) { n.send(u.at, u.frame) }, func(trip) {})
	}
}

func TestABoxJoinsNoVLANs(t *testing.T) {
	native20 := learning.Port{VLAN: 20, Trunk: []learning.VLAN{10}}
	for _, box := range []string{"at: [s1:4, s1:5]", "at: [s1:4, s1:5], rewrites: dst", "at: [s1:4, s2:5]"} {
		for _, test := range []struct {
			first, last    learning.Port
			client, server learning.VLAN
			passes         bool
		}{
			{access(10), access(10), 10, 10, true},
			{trunk, trunk, 10, 10, true},
			{learning.Port{}, learning.Port{}, 10, 10, true},
			{learning.Port{}, native20, 10, 10, true},
			{trunk, trunk, 10, 20, false},
			{learning.Port{}, learning.Port{}, 10, 20, false},
			{access(10), access(20), 10, 20, false},
			{access(10), native20, 10, 20, false},
			{access(10), learning.Port{}, 10, 0, false},
			{learning.Port{}, access(20), 0, 20, false},
		} {
			t.Run(fmt.Sprint(box, test), func(t *testing.T) {
				n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {"+box+"}}")
				n.setVLANs(vlans{client: access(test.client), server: access(test.server), {1, 4}: test.first, {1, 5}: test.last, {2, 5}: test.last})
				want := map[bool]string{true: "fw host"}[test.passes]
				for round := range 3 {
					n.tick(time.Duration(round+1) * announcePeriod)
					n.expect(client, request(2000, 80), want)
					n.expect(server, reply(2000, 80), want)
				}
			})
		}
	}
}

func TestAnAnnouncementInATaggedVLANSaysNothingOfTheNativeOne(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s2:5]}}")
	n.setVLANs(vlans{client: access(10), server: access(10), {1, 4}: access(10), {2, 5}: {Trunk: []learning.VLAN{10}}})
	n.send(server, reply(2000, 80))
	n.tick(announcePeriod)
	n.setVLANs(vlans{client: access(10), {1, 4}: access(10)})
	n.expect(client, request(2000, 80), "")
}

func TestALegThatIsNoLongerAnnouncedClosesTheOther(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s2:5]}}")
	n.setVLANs(vlans{client: access(10), server: access(10), {1, 4}: access(10), {2, 5}: access(10)})
	n.tick(announcePeriod)
	n.expect(client, request(2000, 80), "fw host")
	n.setVLANs(vlans{client: access(10), {1, 4}: access(10)})
	n.switches[1].Simulator.Tick(5 * announcePeriod)
	n.expect(client, request(2000, 80), "")
}

func TestABoxThatChangesTagsJoinsNoVLANs(t *testing.T) {
	for to, change := range map[learning.VLAN]func(*trip){
		20: func(u *trip) { u.frame[15] = 20 },
		0:  func(u *trip) { u.frame = slices.Delete(u.frame, 12, 16) },
	} {
		n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s1:5]}}")
		n.setVLANs(vlans{client: access(10), server: access(to)})
		for range 2 {
			if got := n.run(trip{at: client, frame: request(2000, 80)}, change); got != "" {
				t.Errorf("VLAN 10 reached VLAN %d by %q", to, got)
			}
		}
	}
}

func TestOnePairOfAddressesCrossesABoxInTwoVLANs(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s1:5]}}")
	in := func(tag uint16) []byte { return packet.InsertTag(request(2000, 80), packet.TypeVLAN, tag) }
	n.expect(client, in(10), "fw host")
	n.expect(spot{1, 5}, in(20), "")
	n.expect(client, in(20), "fw host")
	n.expect(client, in(10), "fw host")
}

func TestAFailoverKeepsTheVLAN(t *testing.T) {
	for to, want := range map[learning.VLAN]string{10: "b host", 20: ""} {
		n := newNetwork(t, strings.Replace(firewalls, " b: {", " b: {standby: true, ", 1))
		n.setVLANs(vlans{client: access(10), server: access(to), {0, 1}: access(10), {1, 2}: access(10)})
		n.carrier(spot{1, 5}, false)
		n.expect(client, request(2000, 80), want)
	}
	n := newNetwork(t, strings.Replace(firewalls, " b: {", " b: {standby: true, ", 1))
	n.setVLANs(vlans{client: access(30), server: access(30), {1, 2}: trunk})
	n.carrier(spot{1, 5}, false)
	n.expect(client, request(2000, 80), "") // the trunk lacks that VLAN
}

func TestAFrameThatTurnsRoundOnAPortKeepsItsTag(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: lb}}\nmiddleboxes: {lb: {at: s1:4, hop: mac, mac: '02:00:00:00:09:01'}}")
	n.setVLANs(vlans{{1, 3}: access(10)})
	out := n.switches[1].Pass(4, packet.InsertTag(request(2000, 80), packet.TypeVLAN, 10))
	if len(out) != 1 || packet.Ethernet(out[0].Frame).Type() != packet.TypeVLAN {
		t.Errorf("sent %x", out)
	}
}

func TestAChainFromAVLANTakesItsAccessPorts(t *testing.T) {
	n := newNetwork(t, "chains: {web: {from: vlan 10, port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s1:5]}}")
	n.setVLANs(vlans{client: access(10), server: access(10)})
	n.expect(client, request(2000, 80), "fw host")
	n.expect(server, reply(2000, 80), "fw host")
	n.setVLANs(vlans{client: access(20), server: access(20)})
	n.expect(client, request(2000, 80), "host")
}
