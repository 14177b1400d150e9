package fabric

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/policycore"
)

// chained is four switches with chains. Groups 2 and 3 may each reach group 1, but not
// each other. Every box is a wire between its legs.
type chained struct {
	*network
	wires map[*station]*station
	inBox func(frame []byte) // what the boxes change
}

// newChained plugs in the boxes' legs first, each in its group or else in group 1.
func newChained(t *testing.T, text string, groups map[string]Group) *chained {
	var config chain.Config
	must(t, yamlfile.Decode("test.yaml", text, &config))
	must(t, config.Check())
	n := &chained{network: newNetwork(t, 11), wires: map[*station]*station{}, inBox: func([]byte) {}}
	n.wrap = func(s *node) datapath.Core {
		c := policycore.New(s.Cache(), s.core, policycore.Options{Switch: fmt.Sprint("s", s.index)})
		for p := range flow.Port(3) {
			c.SetPort(firstLink+p, policycore.Port{Switch: true})
		}
		must(t, c.Apply(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 1, Chains: config.Chains, Boxes: config.Boxes}}))
		return c
	}
	n.ring(4, 0)
	n.configure(func(c *Config) { c.Allow = [][]Group{{1, 2}, {1, 3}} })
	for _, name := range []string{"a", "b"} {
		if b := config.Boxes[name]; b != nil {
			var legs []*station
			for _, at := range b.Legs {
				legs = append(legs, n.host(int(at.Switch[1]-'0'), Port{Group: groups[at.String()]}))
			}
			n.wires[legs[0]], n.wires[legs[len(legs)-1]] = legs[len(legs)-1], legs[0]
		}
	}
	return n
}

// hostsOn gives each switch in turn a host of group 1, 2, 2 and 3.
func (n *chained) hostsOn(switches [4]int) (hub, two, peer, three *station) {
	hub, two, peer, three = n.host(switches[0], Port{}), n.host(switches[1], Port{Group: 2}), n.host(switches[2], Port{Group: 2}), n.host(switches[3], Port{Group: 3})
	n.wait(5 * time.Second)
	n.introduce(hub, two, peer, three)
	return hub, two, peer, three
}

// carry follows a frame through the boxes, and returns the hosts that get it.
func (n *chained) carry(from *station, frame []byte, crossed int) (hosts []*station, boxes int) {
	heard := map[*station][]byte{}
	for h := range n.send(from, frame) {
		if i := slices.IndexFunc(h.heard, func(f []byte) bool { return packet.Ethernet(f).Type() == packet.TypeIPv4 }); i >= 0 {
			heard[h] = bytes.Clone(h.heard[i])
		}
	}
	for h, frame := range heard {
		if out := n.wires[h]; out != nil {
			n.inBox(frame)
			return n.carry(out, frame, crossed+1)
		}
		hosts = append(hosts, h)
	}
	return hosts, crossed
}

// The second frame of each check meets the flow table and the cache of locations.
func (n *chained) passes(from, to *station, boxes int) {
	n.t.Helper()
	for range 3 {
		if got, crossed := n.carry(from, from.to(to), 0); !slices.Equal(got, []*station{to}) || crossed != boxes {
			n.t.Fatalf("%v to %v reached %d hosts by %d boxes", from.ip, to.ip, len(got), crossed)
		}
	}
}

func (n *chained) stops(from *station, frame []byte) {
	n.t.Helper()
	for range 3 {
		if got, _ := n.carry(from, frame, 0); len(got) > 0 {
			n.t.Fatalf("a frame from %v reached %v", from.ip, got[0].ip)
		}
	}
}

const oneFirewall = "chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: [s1:1, s1:2]}}"

func TestAChainKeepsGroupsApart(t *testing.T) {
	for name, test := range map[string]struct {
		file  string
		boxes int
	}{
		"one box":                  {oneFirewall, 1},
		"two boxes":                {"chains: {all: {proto: udp, via: [a, b]}}\nmiddleboxes: {a: {at: [s1:1, s1:2]}, b: {at: [s2:1, s2:2]}}", 2},
		"one leg":                  {"chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: s1:1}}", 1},
		"replies":                  {"chains: {all: {src-port: 80, via: a}}\nmiddleboxes: {a: {at: [s1:1, s1:2]}}", 1},
		"a bridge with an address": {"chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: [s1:1, s1:2], mac: ['02:00:00:00:09:01', '02:00:00:00:09:02']}}", 1},
	} {
		for _, switches := range [][4]int{{1, 1, 1, 1}, {0, 0, 2, 3}, {1, 3, 3, 1}} {
			t.Run(fmt.Sprint(name, switches), func(t *testing.T) {
				n := newChained(t, test.file, nil)
				hub, two, peer, three := n.hostsOn(switches)
				for range 2 {
					n.passes(two, peer, test.boxes)
					n.passes(two, hub, test.boxes)
					n.passes(hub, three, test.boxes)
					n.stops(two, two.to(three))
					n.stops(three, three.to(two))
					n.wait(30 * time.Second)
				}
			})
		}
	}
}

func TestAForgedSourceOpensNoGroup(t *testing.T) {
	n := newChained(t, oneFirewall, nil)
	hub, two, _, three := n.hostsOn([4]int{0, 2, 2, 3})
	n.passes(hub, three, 1)
	n.stops(two, hub.to(three))
	n.wait(5 * time.Second)
	n.stops(two, hub.to(three))
	n.wait(5 * time.Second)
	n.passes(hub, three, 1)
}

func TestASearchAfterABoxStaysInTheSendersGroups(t *testing.T) {
	n := newChained(t, oneFirewall, nil)
	silent, friend := n.host(3, Port{Group: 3}), n.host(3, Port{Group: 2})
	_, two, _, _ := n.hostsOn([4]int{0, 0, 0, 0})
	if got, _ := n.carry(two, two.to(silent), 0); len(got) > 0 || len(silent.heard) > 0 {
		t.Errorf("group 3 heard %d frames", len(silent.heard))
	}
	n.passes(two, friend, 1)
}

func TestAFailoverKeepsTheSendersGroup(t *testing.T) {
	n := newChained(t, "chains: {all: {proto: udp, via: fw}}\nmiddleboxes: {a: {type: fw, at: [s1:1, s1:2]}, b: {type: fw, at: [s2:1, s2:2], standby: true}}", nil)
	_, two, peer, three := n.hostsOn([4]int{0, 0, 3, 3})
	n.passes(two, peer, 1)
	n.carrier(spot{1, 2}, false)
	n.passes(two, peer, 1)
	n.stops(two, two.to(three))
}

func TestABoxThatChangesAddressesOpensNoGroup(t *testing.T) {
	const nat = "chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: [s1:1, s1:2], rewrites: dst}}"
	for _, file := range []string{nat, oneFirewall} {
		n := newChained(t, file, nil)
		hub, two, peer, three := n.hostsOn([4]int{0, 0, 3, 3})
		n.passes(hub, three, 1)
		for _, to := range []packet.MAC{three.mac, packet.Broadcast} {
			n.inBox = func(frame []byte) { copy(frame, to[:]) }
			n.stops(two, two.to(peer))
		}
	}
	n := newChained(t, nat, map[string]Group{"s1:1": 2, "s1:2": 2})
	hub, two, peer, _ := n.hostsOn([4]int{0, 0, 3, 3})
	n.inBox = func(frame []byte) { copy(frame, peer.mac[:]) }
	if got, _ := n.carry(two, two.to(hub), 0); !slices.Equal(got, []*station{peer}) {
		t.Error("a box in the hosts' own group may change the destination")
	}
}

func TestAFirewallMayAnswerForTheDestination(t *testing.T) {
	n := newChained(t, oneFirewall, nil)
	_, two, peer, _ := n.hostsOn([4]int{0, 0, 3, 3})
	n.passes(two, peer, 1)
	n.expect("a refusal", n.hosts[spot{1, 1}], peer.to(two), two)
}

func TestARouterIsAHostOfItsOwnGroup(t *testing.T) {
	n := newChained(t, "chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: s1:1, mac: '02:00:00:00:09:01', rewrite-mac: true}}", nil)
	_, two, _, three := n.hostsOn([4]int{0, 0, 3, 3})
	n.inBox = func(frame []byte) { copy(frame[6:], frame[:6]); copy(frame, three.mac[:]) }
	n.passes(two, three, 1)
}

func TestLegsOnTwoSwitches(t *testing.T) {
	const file = "chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: [s1:1, s2:1]}}"
	for _, legs := range [][2]Group{{1, 1}, {2, 2}, {2, 3}, {2, 1}, {1, 3}} {
		t.Run(fmt.Sprint(legs), func(t *testing.T) {
			n := newChained(t, file, map[string]Group{"s1:1": legs[0], "s2:1": legs[1]})
			hub, two, peer, three := n.hostsOn([4]int{0, 0, 3, 3})
			n.stops(two, two.to(three))
			switch legs {
			case [2]Group{1, 1}:
				n.passes(hub, three, 1)
			case [2]Group{2, 2}:
				n.passes(two, peer, 1)
			}
		})
	}
}

func TestAForgedFrameInsideABoxDoesNotTakeItsVictimsGroup(t *testing.T) {
	n := newChained(t, oneFirewall, nil)
	hub, two, _, three := n.hostsOn([4]int{0, 2, 2, 3})
	first, last := n.hosts[spot{1, 1}], n.hosts[spot{1, 2}]
	n.expect("the forgery", two, hub.to(three), first)
	n.send(hub, hub.to(three))
	n.stops(last, hub.to(three))
}

func TestAnAnswerForAnUnknownPairGoesOnceThePairIsKnown(t *testing.T) {
	n := newChained(t, oneFirewall, nil)
	_, two, _, three := n.hostsOn([4]int{0, 0, 0, 1})
	n.expect("the box's own frame", n.hosts[spot{1, 2}], two.to(three), three)
	n.stops(two, two.to(three))
}

func TestABoxThatHidesItsFramesTakesNoNarrowerGroup(t *testing.T) {
	for _, keys := range []string{"rewrites: src", "rewrites: dst", "hop: rewriter"} {
		n := newChained(t, "chains: {all: {proto: udp, via: a}}\nmiddleboxes: {a: {at: [s1:1, s1:2], "+keys+"}}", nil)
		hub, two, peer, _ := n.hostsOn([4]int{0, 0, 3, 3})
		n.expect(keys, two, two.to(peer))
		n.expect(keys, hub, hub.to(peer), n.hosts[spot{1, 1}])
	}
}

func TestCovers(t *testing.T) {
	c := &Core{config: Config{Allow: [][]Group{{1, 2}, {1, 3}}}}
	for pair, want := range map[[2]uint16]bool{{1, 2}: true, {2, 2}: true, {4, 4}: true, {2, 1}: false, {2, 3}: false, {1, 4}: false} {
		if c.Covers(pair[0], pair[1]) != want {
			t.Errorf("%v: want %v", pair, want)
		}
	}
}
