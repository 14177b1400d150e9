package fabric

import (
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// lone is one switch with three hosts that have spoken.
func lone(t *testing.T) (n *network, core *Core, a, b, c *station) {
	n = newNetwork(t, 1)
	n.add(1)
	a, b, c = n.host(0, Port{}), n.host(0, Port{}), n.host(0, Port{})
	n.wait(time.Second)
	n.introduce(a, b, c)
	return n, n.nodes[0].core, a, b, c
}

// expectDrop checks that nobody hears a frame, and why.
func (n *network) expectDrop(what string, from *station, frame []byte, reason flow.Drop) {
	n.t.Helper()
	before := n.drops(reason)
	if n.expect(what, from, frame); n.drops(reason) != before+1 {
		n.t.Errorf("%s was not dropped as %v", what, reason)
	}
}

func beaconFrom(sw int, port flow.Port, wantAnswer byte) []byte {
	return append(packet.AppendEthernet(nil, beaconGroup, switchID(sw), packet.TypeWeir), kindBeacon, 0, byte(port), wantAnswer)
}

func TestANewPortCarriesNoBroadcastUntilItSettles(t *testing.T) {
	n, _, a, b, c := lone(t)
	n.expect("a broadcast", c, c.shout(), a, b)
	n.carrier(c.at, false)
	n.wait(time.Second)
	n.carrier(c.at, true)
	for range youngTicks {
		n.expectDrop("a broadcast from it", c, c.shout(), flow.DropUnsettled)
		n.expect("a broadcast for it", a, a.shout(), b)
		n.expect("a frame from it", c, c.to(a), a)
		n.expect("ARP from it", c, c.ask(a.ip), a, c)
		n.wait(tick)
	}
	n.expect("a later broadcast from it", c, c.shout(), a, b)
	n.expect("a later broadcast for it", a, a.shout(), b, c)
}

func TestAPortThatHearsABeaconServesNoHosts(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.expect("a frame from it", c, c.to(a), a)
	n.expect("a frame for it", a, a.to(c), c)
	n.expect("a broadcast", a, a.shout(), b, c)
	n.expect("the beacon", c, beaconFrom(9, 200, 0))
	n.expect("a frame for it, which starts a search", a, a.to(c), a, b)
	for range barredTicks {
		n.expectDrop("a frame from it", c, c.to(a), flow.DropUnsettled)
		n.expect("a broadcast", a, a.shout(), b)
		n.wait(tick)
	}
	if len(core.Hosts()) != 2 {
		t.Errorf("the hosts are %v", core.Hosts())
	}
	n.expect("a later broadcast", a, a.shout(), b, c)
	n.expect("a later frame from it", c, c.to(a), a)
}

func TestWhichBeaconsBarAPort(t *testing.T) {
	edited := func(at int) []byte {
		frame := beaconFrom(9, 1, 0)
		frame[at]++
		return frame
	}
	for name, test := range map[string]struct {
		frame  []byte
		barred bool
	}{
		"another switch's":           {beaconFrom(9, 3, 0), true},
		"its own, from a lower port": {beaconFrom(0, 1, 0), true},
		"its own, from the same":     {beaconFrom(0, 2, 0), true},
		"its own, from a higher":     {beaconFrom(0, 3, 0), false},
		"cut short":                  {beaconFrom(9, 1, 0)[:beaconLen-1], false},
		"of another EtherType":       {edited(packet.AddressesLen), false},
		"of another kind":            {edited(packet.EthernetLen), false},
	} {
		n, core, _, b, _ := lone(t)
		_, err := n.nodes[0].Trace(b.at.port, beaconFrom(9, 1, 0))
		must(t, err)
		n.nodes[0].Cache().Execute(flow.PortController, beaconFrom(9, 1, 0), core.Decide)
		n.expect("no beacon", b, edited(packet.EthernetLen))
		if n.expect(name, b, test.frame); (len(core.Status().Barred) > 0) != test.barred || len(core.ports) != 3 {
			t.Errorf("%s: of %d ports, %v are barred", name, len(core.ports), core.Status().Barred)
		}
	}
}

func TestBeaconsAreSentAndAnsweredAtALimitedRate(t *testing.T) {
	n := newNetwork(t, 1)
	s := n.nodes[n.add(1)]
	must(t, s.SetPort(1, true))
	if sent := s.Drain(); len(sent) != 1 || sent[0].Frame[beaconLen-1] != 1 {
		t.Fatalf("a new port sent %x", sent)
	}
	beacons := 0
	for i := range 2*beaconTicks + youngTicks - 1 {
		beacons += len(s.Tick(time.Duration(i) * tick))
		unasked, first, second := len(s.Pass(1, beaconFrom(9, 1, 0))), len(s.Pass(1, beaconFrom(9, 1, 1))), len(s.Pass(1, beaconFrom(9, 1, 1)))
		if unasked != 0 || first != 1 || second != 0 {
			t.Errorf("tick %d: %d answers unasked, then %d and %d", i, unasked, first, second)
		}
	}
	if beacons != 2+youngTicks-1 {
		t.Errorf("%d beacons", beacons)
	}
}

func TestAPortThatGoesDownLosesItsHostsButNotAMiddlebox(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.configure(func(c *Config) { c.Ageing = time.Second })
	box := &station{mac: packet.MAC{0x0e, 'W', 'e', 0, 0, 1}, ip: n.newStation().ip, at: c.at}
	n.send(box, box.to(a))
	n.carrier(c.at, false)
	if len(core.Hosts()) != 3 || core.hosts[c.mac] != nil || core.Status().Addresses != 4 {
		t.Errorf("the hosts are %v", core.Hosts())
	}
	if n.wait(3 * time.Second); core.hosts[box.mac] == nil {
		t.Error("a dead middlebox has aged")
	}
	n.carrier(c.at, true)
	if n.send(c, beaconFrom(9, 1, 0)); core.hosts[box.mac] != nil || core.hosts[b.mac] == nil {
		t.Errorf("after a beacon the hosts are %v", core.Hosts())
	}
}

func TestOnlyAPortThatServesHostsPutsItsSwitchInAGroup(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	h := n.host(1, Port{Group: 2})
	check := func(when string, want int) {
		t.Helper()
		n.run()
		if m := n.nodes[0].core.mesh; len(m.Tagged(nil, 2)) != want || len(m.Tagged(nil, 1)) != 0 {
			t.Errorf("%s: group 2 has %v, and group 1 %v", when, m.Tagged(nil, 2), m.Tagged(nil, 1))
		}
	}
	check("new", 0)
	n.wait(time.Second)
	check("settled", 1)
	n.send(h, beaconFrom(9, 1, 0))
	n.wait(tick)
	check("barred", 0)
	n.wait(barredTicks * tick)
	check("free again", 1)
	n.carrier(h.at, false)
	check("down", 0)
}

func TestANeighborsPortGetsNoPlainFrameThoughNoBeaconBarsIt(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.configure(func(config *Config) {
		config.Ports[b.at.port], config.Ports[c.at.port] = Port{DHCPServer: true}, Port{DHCPServer: true}
	})
	n.expect("a broadcast", a, a.shout(), b, c)
	core.mesh.Link(mesh.Peer{Port: c.at.port, ID: switchID(9), PeerPort: 1}, true)
	n.expect("a broadcast afterwards", a, a.shout(), b)
	n.expect("a DHCP request", a, a.dhcp(t, dhcpv4.MessageTypeDiscover, a, packet.Broadcast), b)
	n.expectDrop("a beacon in a header", c, append(packet.Fabric{Dst: switchID(0), Src: switchID(9), Hops: 9, Purpose: direct}.Append(nil), beaconFrom(9, 1, 0)...), flow.DropMalformed)
}
