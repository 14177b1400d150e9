package fabric

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/policycore"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

func TestAllPairsReachEachOtherWithoutFlooding(t *testing.T) {
	n := newNetwork(t, 1).ring(8, 4)
	hosts := n.populate()
	n.expectAllPairs(hosts)
	trace, err := n.nodes[0].Trace(hosts[0].at.port, hosts[0].to(hosts[4]))
	if must(t, err); !strings.Contains(fmt.Sprint(trace), "is on switch s4") {
		t.Errorf("the trace is %v", trace)
	}
}

func TestEqualPathsAreAllUsed(t *testing.T) {
	n := newNetwork(t, 1).ring(4, 0)
	n.connect(0, 1)
	hosts, used := n.populate(), map[spot]int{}
	n.send(hosts[0], hosts[0].to(hosts[2]))
	for range 60 {
		n.expect("a frame", hosts[0], n.newStation().to(hosts[2]), hosts[2])
		maps.Copy(used, n.crossed)
	}
	if len(used) != 5 {
		t.Errorf("the links used were %v, want 5", used)
	}
}

func TestFailuresAndMovesNeedNoTimer(t *testing.T) {
	n := newNetwork(t, 2).ring(8, 3)
	hosts := n.populate()
	n.expectAllPairs(hosts)
	n.cut(n.links(0)[0])
	n.run()
	n.expectAllPairs(hosts)

	for _, at := range n.links(1) {
		n.cut(at)
	}
	n.run()
	hosts = except(hosts, hosts[1])
	n.expectAllPairs(hosts)

	sender, mover := hosts[0], hosts[3]
	n.plug(mover, 6, Port{})
	n.expect("an announcement", mover, mover.ask(mover.ip))
	n.expect("a frame by the old switch", sender, sender.to(mover), mover)
	if l := n.nodes[0].core.locations[mover.mac]; l == nil || l.at != switchID(6) {
		t.Errorf("the sender's switch was not corrected: %v", l)
	}
	for _, sw := range []int{4, 5, 7} {
		n.plug(mover, sw, Port{})
		n.introduce(mover)
	}
	n.expect("a frame after several moves", sender, sender.to(mover), mover)
}

func TestChurnWithLoss(t *testing.T) {
	for seed := range uint64(12) {
		n := newNetwork(t, seed).ring(9, 5)
		hosts := n.populate()
		for range 4 {
			n.loss = 0.2
			var cut [][2]spot
			for range 15 {
				sw, h := n.random.IntN(len(n.nodes)), hosts[n.random.IntN(len(hosts))]
				switch links := n.links(sw); n.random.IntN(5) {
				case 0:
					if len(links) > 0 {
						cut = append(cut, [2]spot{links[0], n.cut(links[0])})
					}
				case 1:
					n.restart(sw)
				case 2:
					n.plug(h, sw, Port{})
					n.introduce(h)
				case 3:
					if len(n.nodes) < 12 {
						n.connect(n.add(uint8(1+n.random.IntN(3))), sw)
					}
				}
				n.wait(tick)
				for _, other := range hosts {
					for hearer := range n.send(other, other.to(h)) {
						if i := slices.IndexFunc(hearer.heard, func(f []byte) bool { return bytes.Equal(f, other.to(h)) }); i >= 0 && hearer != h {
							t.Fatalf("seed %d: unicast was flooded", seed)
						}
					}
				}
			}
			for _, ends := range cut {
				n.cable(ends[0], ends[1])
				n.greet(ends[0], true)
			}
			n.wait(2 * time.Second)
			n.loss = 0
			n.wait(4 * time.Second)
			n.introduce(hosts...)
			n.wait(time.Second)
			n.expectAllPairs(hosts)
		}
	}
}

func TestSilentHostsAreFoundAndStayKnown(t *testing.T) {
	n := newNetwork(t, 3).ring(4, 0)
	n.configure(func(c *Config) { c.Ageing = 10 * time.Second })
	a, b, c, d := n.host(0, Port{}), n.host(1, Port{}), n.host(2, Port{}), n.host(3, Port{})
	n.wait(time.Second)
	n.expect("ARP for a silent host", a, a.ask(b.ip), a, b, c, d, b, a) // a probe for all, then the request and its answer
	n.expect("a solicitation for one", a, a.ask(c.ip6), a, b, c, d, c, a)
	n.expect("a frame for one", a, a.to(d), a, b, c, d, d)
	n.expect("ARP for nobody", a, a.ask(netip.MustParseAddr("10.9.9.9")), a, b, c, d)
	n.expect("the same again", a, a.ask(netip.MustParseAddr("10.9.9.9")))

	delete(n.hosts, d.at)
	n.wait(time.Minute)
	n.expect("ARP for an idle host", a, a.ask(b.ip), a, b)
	if left := n.nodes[3].core.Hosts(); len(left) > 0 {
		t.Errorf("a host that left is still known: %v", left)
	}
	probes := 0
	for range 1000 {
		probes += n.send(a, a.ask(n.newStation().ip))[b]
	}
	if probes == 0 || probes > len(n.nodes)*searchRate {
		t.Errorf("a scan caused %d probes", probes)
	}
}

func TestAnAddressChangesHands(t *testing.T) {
	n := newNetwork(t, 3).ring(4, 0)
	h := n.populate()
	h[1].ip, h[2].ip = h[2].ip, n.newStation().ip
	if heard := n.send(h[1], h[1].ask(h[1].ip)); heard[h[0]] != 1 {
		t.Error("the new owner's announcement was not broadcast")
	}
	n.expect("ARP", h[0], h[0].ask(h[1].ip), h[0], h[1])

	fresh := netip.MustParseAddr("fd00::99")
	n.send(h[3], packet.Solicit(packet.Station{MAC: h[3].mac, IP: netip.IPv6Unspecified()}, fresh))
	h[3].ip6 = fresh
	n.wait(4 * time.Second)
	n.expect("a solicitation for a tested address", h[0], h[0].ask(fresh), h[0], h[3])
}

func TestGroups(t *testing.T) {
	n := newNetwork(t, 4).ring(6, 2)
	n.configure(func(c *Config) { c.Allow = [][]Group{{2, 4}} })
	a, a2, near, far, friend := n.host(0, Port{Group: 2}), n.host(3, Port{Group: 2}), n.host(0, Port{Group: 3}), n.host(3, Port{Group: 3}), n.host(4, Port{Group: 4})
	n.wait(time.Second)
	n.introduce(a, a2, near, far, friend)
	n.expect("a broadcast", a, a.shout(), a2)
	n.expect("a broadcast in a group of one", friend, friend.shout())
	if n.hops() != 0 {
		t.Errorf("it crossed %d links", n.hops())
	}
	n.expect("ARP for an allowed group", a, a.ask(friend.ip), a, friend)
	n.expect("a search", a, a.ask(netip.MustParseAddr("10.9.9.9")), a, a2, friend)
	for _, other := range []*station{near, far} {
		n.expect("ARP for another group", a, a.ask(other.ip))
		n.expect("a solicitation for it", a, a.ask(other.ip6))
		for range 2 {
			n.expect("a frame to a guessed address", a, a.to(other))
		}
	}
	n.expect("a header from a host", a, append(packet.Fabric{Dst: switchID(3), Src: switchID(0), Hops: 9, Purpose: direct, Group: 3}.Append(nil), a.to(far)...))
	if n.drops(flow.DropGroup) != 8 || n.drops(flow.DropForged) != 1 {
		t.Errorf("%d drops for groups and %d for headers", n.drops(flow.DropGroup), n.drops(flow.DropForged))
	}
	far.ip = a2.ip
	n.introduce(far)
	n.expect("ARP for an address that two groups use", a, a.ask(a2.ip), a, a2)
	n.expect("an allowed frame", a, a.to(friend), friend)
	n.configure(func(c *Config) { c.Allow = nil })
	n.expect("a frame that is no longer allowed", a, a.to(friend))
}

func TestLinksThatAreNotYetNeighborsDoNotLoop(t *testing.T) {
	n := newNetwork(t, 5).ring(4, 0)
	hosts := n.populate()
	a, b := n.ends(0, 2)
	n.cable(a, b)
	n.cable(n.ends(1, 1))
	n.mute[a], n.mute[b] = true, true
	n.frames = nil // the first beacons are lost
	for range 40 {
		n.expect("a broadcast", hosts[0], hosts[0].shout(), hosts[1:]...)
		n.expect("a search", hosts[0], hosts[0].ask(n.newStation().ip), hosts...)
		n.wait(tick)
	}
	n.expectAllPairs(hosts)
	clear(n.mute)
	n.greet(a, true)
	n.run()
	n.expectAllPairs(hosts)
}

func TestFramesBetweenSwitchesAreChecked(t *testing.T) {
	n := newNetwork(t, 6).ring(4, 0)
	hosts := n.populate()
	link := &station{at: n.links(1)[0]}
	wrapped := func(h packet.Fabric, frame []byte) []byte { return append(h.Append(nil), frame...) }
	n.expect("a plain frame", link, hosts[0].to(hosts[1]))
	h := packet.Fabric{Dst: switchID(2), Src: switchID(0), Hops: 2, Purpose: direct, Group: 1}
	n.expect("a frame with hops enough", link, wrapped(h, hosts[0].to(hosts[2])), hosts[2])
	h.Hops = 1
	n.expect("a frame with too few", link, wrapped(h, hosts[0].to(hosts[2])))
	for _, link.at = range n.links(1) {
		n.send(link, wrapped(packet.Fabric{Dst: mesh.Everyone, Src: switchID(3), Hops: 1, Purpose: broadcast, Group: 1}, hosts[3].shout()))
	}
	for _, reason := range []flow.Drop{flow.DropNotWrapped, flow.DropReversePath} {
		if n.drops(reason) != 1 {
			t.Errorf("%d drops for %v, want 1", n.drops(reason), reason)
		}
	}
	s := n.nodes[1].core
	for range 5000 {
		junk := make([]byte, n.random.IntN(90))
		for i := range junk {
			junk[i] = []byte{0, 1, 2, 0x11, 0x21, byte(n.random.Uint32())}[n.random.IntN(6)]
		}
		s.mesh.Receive(n.peer(link.at), junk)
		s.receive(switchID(0), junk)
		h.Dst, h.Hops, h.Purpose = switchID(1), 9, uint8(n.random.IntN(10))
		n.send(link, wrapped(h, junk))
	}
	n.wait(time.Second)
	n.expectAllPairs(hosts)
}

func (h *station) dhcp(t *testing.T, kind dhcpv4.MessageType, client *station, to packet.MAC) []byte {
	m, err := dhcpv4.New(dhcpv4.WithHwAddr(client.mac[:]), dhcpv4.WithMessageType(kind), dhcpv4.WithYourIP(client.ip.AsSlice()))
	must(t, err)
	s := packet.Spec{DstMAC: to, SrcMAC: h.mac, Src: h.ip, Dst: netip.MustParseAddr("255.255.255.255"), Proto: packet.ProtoUDP, SrcPort: 67, DstPort: 68, Payload: m.ToBytes()}
	if h == client {
		s.Src, s.SrcPort, s.DstPort = netip.IPv4Unspecified(), 68, 67
	}
	return s.Frame()
}

func TestDHCPGoesToTheNearestServer(t *testing.T) {
	n := newNetwork(t, 7).ring(8, 0)
	client, other, server := n.host(0, Port{}), n.host(2, Port{}), n.host(4, Port{})
	n.wait(time.Second)
	discover := client.dhcp(t, dhcpv4.MessageTypeDiscover, client, packet.Broadcast)
	n.expect("the first request", client, discover, other, server)
	n.expect("an offer", server, server.dhcp(t, dhcpv4.MessageTypeOffer, client, client.mac), client)
	n.expect("the next request", client, discover, server)
	n.expect("a broadcast answer", server, server.dhcp(t, dhcpv4.MessageTypeAck, client, packet.Broadcast), client)
	n.expect("ARP for the leased address", other, other.ask(client.ip), other, client)
	n.wait(time.Second)
	n.expect("a request that goes unanswered", client, discover, server)
	n.wait(leaseWithin + 2*time.Second)
	n.expect("the request after that", client, discover, other, server)

	near, far := n.host(7, Port{DHCPServer: true}), n.host(3, Port{DHCPServer: true})
	n.wait(time.Second)
	n.expect("a request for named servers", client, discover, near)
	n.carrier(near.at, false)
	n.expect("a request after the nearest failed", client, discover, far)
}

func TestTablesHaveLimits(t *testing.T) {
	n := newNetwork(t, 8).ring(6, 0)
	n.configure(func(c *Config) { c.Cache, c.AddressLimit = 2, 3 })
	hosts := n.populate()
	for _, h := range slices.Concat(hosts[1:], hosts[1:]) {
		n.expect("a frame", hosts[0], hosts[0].to(h), h)
	}
	for range 5 {
		n.send(hosts[0], n.newStation().to(hosts[1]))
	}
	if s := n.nodes[0].core.Status(); s.Cached != 2 || s.Hosts != 3 || n.drops(flow.DropAddressLimit) != 3 {
		t.Errorf("%d cached, %d hosts, %d drops", s.Cached, s.Hosts, n.drops(flow.DropAddressLimit))
	}
}

func TestStateOutlivesItsLifetimeOnlyIfRefreshed(t *testing.T) {
	n := newNetwork(t, 9).ring(4, 0)
	hosts := n.populate()
	for _, at := range n.links(3) {
		n.cut(at)
	}
	n.wait(25 * time.Minute)
	n.expectAllPairs(hosts[:3])
	records := 0
	for _, s := range n.nodes[:3] {
		records += s.core.recorded
	}
	if name := n.nodes[0].core.mesh.Name(switchID(3)); records != 3*3*2 || name == "s3" {
		t.Errorf("%d records are left, and the lost switch is known as %s", records, name)
	}
}

func TestChainsOnTop(t *testing.T) {
	var config chain.Config
	must(t, yamlfile.Decode("test.yaml", "chains: {web: {from: s0:1, dst: 10.0.0.2, port: 80, via: fw}}\nmiddleboxes: {a: {type: fw, at: [s1:1, s1:2]}, b: {type: fw, at: [s2:1, s2:2]}}", &config))
	must(t, config.Check())
	n := newNetwork(t, 10)
	n.wrap = func(s *node) datapath.Core {
		c := policycore.New(s.Cache(), s.core, policycore.Options{Switch: fmt.Sprint("s", s.index)})
		for p := range flow.Port(3) {
			c.SetPort(1+p, policycore.Port{Name: fmt.Sprint("eth", p)})
			c.SetPort(firstLink+p, policycore.Port{Switch: true})
		}
		must(t, c.Apply(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 1, Chains: config.Chains, Boxes: config.Boxes}}))
		return c
	}
	n.ring(6, 0)
	client, server := n.host(0, Port{}), n.host(4, Port{})
	boxes := [2][2]*station{{n.host(1, Port{}), n.host(1, Port{})}, {n.host(2, Port{}), n.host(2, Port{})}}
	n.wait(time.Second)
	n.introduce(client, server)
	n.expect("ARP", client, client.ask(server.ip), client, server)
	use := func(port uint16) int {
		t.Helper()
		s := packet.Spec{DstMAC: server.mac, SrcMAC: client.mac, Src: client.ip, Dst: server.ip, Proto: packet.ProtoUDP, SrcPort: port, DstPort: 80}
		request := s.Frame()
		s.DstMAC, s.SrcMAC, s.Src, s.Dst, s.SrcPort, s.DstPort = s.SrcMAC, s.DstMAC, s.Dst, s.Src, s.DstPort, s.SrcPort
		i := n.send(client, request)[boxes[1][0]]
		n.expect("a request", client, request, boxes[i][0])
		n.expect("the request after the box", boxes[i][1], boxes[i][0].heard[0], server)
		if !bytes.Equal(server.heard[0], request) {
			t.Fatalf("the request arrived as %x", server.heard[0])
		}
		n.expect("its reply", server, s.Frame(), boxes[i][1])
		n.expect("the reply after the box", boxes[i][0], boxes[i][1].heard[0], client)
		return i
	}
	second := 0
	for port := range uint16(30) {
		second += use(2000 + port)
	}
	if second == 0 || second == 30 {
		t.Errorf("%d of 30 flows took the second box", second)
	}
	n.carrier(boxes[0][0].at, false)
	for port := range uint16(30) {
		if use(2000+port) != 1 {
			t.Fatal("a flow was not redirected from the dead box")
		}
	}
}

// held maps each record to the switches that keep it.
func (n *network) held() map[key][]int {
	all := map[key][]int{}
	for _, s := range n.nodes {
		for k := range s.core.records {
			all[k] = append(all[k], s.index)
		}
	}
	return all
}

func (n *network) crowd(ports []*station, each int) (hosts []*station) {
	for _, p := range ports {
		for range each {
			h := n.newStation()
			h.at, hosts = p.at, append(hosts, h)
			n.frames = append(n.frames, flight{p.at, h.ask(h.ip)})
		}
		n.run()
	}
	return hosts
}

func TestWeights(t *testing.T) {
	n := newNetwork(t, 11).ring(20, 0)
	heavy := n.add(4)
	n.connect(heavy, 0)
	n.crowd(n.populate(), 100)
	if ratio := float64(n.nodes[heavy].core.recorded) / float64(n.nodes[0].core.recorded); ratio < 3 || ratio > 4.5 {
		t.Errorf("four times the weight drew %.1f times the records", ratio)
	}
}

func TestStateGrowsWithHostsAndAJoinMovesItsShare(t *testing.T) {
	const switches, each = 500, 100
	n := newNetwork(t, 12).ring(switches, switches/2)
	var ports []*station
	for sw := range switches {
		ports = append(ports, n.host(sw, Port{}))
	}
	n.express = true
	hosts := n.crowd(ports, each)
	for range 500 {
		a, b := hosts[n.random.IntN(len(hosts))], hosts[n.random.IntN(len(hosts))]
		if a.at != b.at {
			n.expect("a frame", a, a.to(b), n.hosts[b.at])
		}
	}
	total, most := 0, 0
	for _, s := range n.nodes {
		state := len(s.core.hosts) + len(s.core.addresses) + s.core.recorded + len(s.core.locations)
		total, most = total+state, max(most, state)
	}
	// Each host has two addresses, each kept by its own switch and two relays.
	if total > 6*len(hosts)+500 || most > 8*each {
		t.Errorf("%d entries for %d hosts, %d on one switch", total, len(hosts), most)
	}
	before, joiner := n.held(), n.add(1)
	n.connect(joiner, 0)
	n.run()
	after, moved := n.held(), 0
	for k, was := range before {
		if is := after[k]; len(is) != 2 || !slices.Equal(is, was) && (is[1] != joiner || !slices.Contains(was, is[0])) {
			t.Fatalf("%v went from switches %v to %v", k, was, is)
		} else if is[1] == joiner {
			moved++
		}
	}
	t.Logf("%d entries for %d hosts, at most %d on one switch; a join moved %d of %d records", total, len(hosts), most, moved, 2*len(before))
	if fair := 2 * len(before) / (switches + 1); len(before) != 2*len(hosts) || moved < fair*8/10 || moved > fair*12/10 {
		t.Errorf("the join moved %d records of %d keys, want about %d", moved, len(before), fair)
	}
}
