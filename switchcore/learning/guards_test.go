package learning

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// bridge is a simulated switch with three ports.
type bridge struct {
	*datapath.Simulator
	t    *testing.T
	core *Core
}

type ports = map[flow.Port]Port

func newBridge(t *testing.T, config Config, stp bool) *bridge {
	sim, err := datapath.NewSimulator(64)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sim.Close)
	b := &bridge{sim, t, New(sim.Cache(), config)}
	if stp {
		b.core.StartSTP(rstp.DefaultPriority, packet.MAC{2, 1})
	}
	sim.SetCore(b.core)
	for n := range flow.Port(3) {
		b.carrier(n+1, true)
	}
	return b
}

func (b *bridge) carrier(n flow.Port, up bool) {
	if err := b.SetPort(n, up); err != nil {
		b.t.Fatal(err)
	}
}

// expect checks the ports by which a frame leaves, or the reason for its drop.
func (b *bridge) expect(what string, in flow.Port, frame []byte, want any) {
	b.t.Helper()
	b.Drain()
	var before [flow.Drops]uint64
	for reason := range flow.Drops {
		before[reason] = b.Drops(reason)
	}
	var got []string
	for _, s := range b.Pass(in, frame) {
		got = append(got, s.Port.String())
	}
	slices.Sort(got)
	for reason := range flow.Drops {
		if b.Drops(reason) != before[reason] {
			got = append(got, reason.String())
		}
	}
	if strings.Join(got, " ") != fmt.Sprint(want) {
		b.t.Errorf("%s: %v, want %v", what, got, want)
	}
}

func between(src, dst packet.MAC) []byte {
	s := packettest.Spec(1, 2, packet.ProtoUDP, 9, 9)
	s.SrcMAC, s.DstMAC = src, dst
	return s.Frame()
}

func shout(from int) []byte { return between(packettest.MAC(from), packet.Broadcast) }

func tag(frame []byte, vlan uint16) []byte { return packet.InsertTag(frame, packet.TypeVLAN, vlan) }

func TestWhatABridgeKeepsOut(t *testing.T) {
	trunk := Port{VLAN: 10, Trunk: []VLAN{20}}
	for name, c := range map[string]struct {
		in    Port
		frame []byte
		want  any
	}{
		"a group as the source":     {Port{}, between(packet.Broadcast, packet.Broadcast), flow.DropBadSource},
		"LLDP":                      {Port{}, between(packettest.MAC(1), packet.MAC{1, 0x80, 0xc2, 0, 0, 0xe}), flow.DropReserved},
		"a BPDU, without a tree":    {Port{}, between(packettest.MAC(1), rstp.Group), 2},
		"no VLAN, for a trunk":      {Port{}, shout(1), 2},
		"a frame to its own port":   {Port{}, between(packettest.MAC(1), packettest.MAC(1)), flow.DropSamePort},
		"a trunk's VLAN":            {trunk, tag(shout(1), 20), "2 3"},
		"the native VLAN, tagged":   {trunk, tag(shout(1), 10), 2},
		"another VLAN":              {trunk, tag(shout(1), 30), flow.DropVLAN},
		"a service tag":             {trunk, packet.InsertTag(shout(1), packet.TypeSVLAN, 20), flow.DropVLAN},
		"an access port's own tag":  {Port{VLAN: 10}, tag(shout(1), 10), flow.DropVLAN},
		"no tag and no native VLAN": {Port{Trunk: []VLAN{20}}, shout(1), flow.DropVLAN},
	} {
		b := newBridge(t, Config{Ports: ports{1: c.in, 3: {Trunk: []VLAN{20}}}}, false)
		b.Pass(1, tag(shout(1), 20)) // whose cached answers must not serve
		b.Pass(1, shout(1))
		b.expect(name, 1, c.frame, c.want)
	}
}

func TestNewVLANsEndOldAnswersAndAddresses(t *testing.T) {
	for name, c := range map[string]struct{ before, after Port }{
		"access": {Port{VLAN: 10}, Port{VLAN: 20}},
		"trunk":  {Port{Trunk: []VLAN{10}}, Port{Trunk: []VLAN{20}}},
	} {
		b, hello := newBridge(t, Config{Ports: ports{1: {VLAN: 10}, 2: c.before, 3: {VLAN: 10}}}, false), shout(2)
		if name == "trunk" {
			hello = tag(hello, 10)
		}
		b.expect(name, 2, hello, "1 3")
		b.expect(name, 1, shout(1), "2 3")
		b.expect(name, 1, packettest.UDP(1, 2, 9), 2)
		b.core.Configure(Config{Ports: ports{1: {VLAN: 10}, 2: c.after, 3: {VLAN: 10}}})
		b.expect(name+", a broadcast afterwards", 1, shout(1), 3)
		b.expect(name+", a frame afterwards", 1, packettest.UDP(1, 2, 9), 3)
	}
}

func TestThePortsLimitFollowsItsAddresses(t *testing.T) {
	b := newBridge(t, Config{AddressLimit: 1, Ageing: time.Minute}, false)
	b.expect("the first", 1, shout(1), "2 3")
	b.expect("a second", 1, shout(2), flow.DropAddressLimit)
	b.expect("the first, elsewhere", 2, shout(1), "1 3")
	b.expect("the second, in its place", 1, shout(2), "2 3")
	b.expect("the first, back again", 1, shout(1), flow.DropAddressLimit)
	if _, err := b.Trace(3, shout(3)); err != nil {
		t.Fatal(err)
	}
	b.Cache().Execute(flow.PortController, shout(4), b.core.Decide)
	if b.Tick(time.Minute); len(b.core.Hosts()) != 2 {
		t.Errorf("an address aged early, or came from a trace or a controller: %v", b.core.Hosts())
	}
	b.Tick(time.Minute + time.Minute/8)
	b.expect("the first, after the second has aged", 1, shout(1), "2 3")
}

func TestAFullTableTakesMovesButNoNewAddress(t *testing.T) {
	b := newBridge(t, Config{}, false)
	b.core.stations = make(map[address]*station, maxAddresses)
	for n := range uint64(maxAddresses - 1) {
		b.core.stations[address{1, packet.MACFrom(n)}] = nil
	}
	b.expect("the last", 1, shout(1), "2 3")
	b.expect("one more", 1, shout(2), flow.DropAddressLimit)
	b.expect("a move", 2, shout(1), "1 3")
}

func TestSettingsAreChecked(t *testing.T) {
	for i, c := range []struct {
		port Port
		ok   bool
	}{
		{Port{VLAN: maxVLAN, Trunk: []VLAN{1, maxVLAN}, PortConfig: rstp.PortConfig{Cost: rstp.MaxCost}}, true},
		{Port{VLAN: maxVLAN + 1}, false},
		{Port{Trunk: []VLAN{0}}, false},
		{Port{Trunk: []VLAN{maxVLAN + 1}}, false},
		{Port{PortConfig: rstp.PortConfig{Cost: rstp.MaxCost + 1}}, false},
	} {
		if err := c.port.Check(); (err == nil) != c.ok {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func edges() Config {
	edge := Port{PortConfig: rstp.PortConfig{Edge: rstp.EdgeOn}}
	return Config{Ports: ports{1: edge, 2: edge, 3: edge}}
}

func TestOnlyAForwardingPortCarriesFrames(t *testing.T) {
	for state, learned := range map[rstp.State]int{rstp.Discarding: 2, rstp.Learning: 3} {
		b := newBridge(t, edges(), true)
		b.expect("from the port", 2, shout(2), "1 3")
		b.expect("a broadcast", 1, shout(1), "2 3")
		b.expect("to the port", 1, packettest.UDP(1, 2, 9), 2)
		b.core.tree.SetState(2, state)
		b.expect("from it afterwards", 2, shout(2), flow.DropSTP)
		b.expect("a broadcast afterwards", 1, shout(1), 3)
		b.expect("to it afterwards", 1, packettest.UDP(1, 2, 9), flow.DropSTP)
		if b.expect("from a new host", 2, shout(3), flow.DropSTP); len(b.core.Hosts()) != learned {
			t.Errorf("%v: the hosts are %v", state, b.core.Hosts())
		}
		if b.core.tree.Flush(2); len(b.core.Hosts()) != 1 {
			t.Errorf("after a flush the hosts are %v", b.core.Hosts())
		}
	}
}

func TestAPortThatComesBackStartsBlocked(t *testing.T) {
	b := newBridge(t, edges(), true)
	b.expect("at first", 1, shout(1), "2 3")
	b.core.Port(2, false)
	b.expect("from a port that the tree lacks", 2, shout(2), flow.DropSTP)
	config := edges()
	delete(config.Ports, 2)
	b.core.Configure(config)
	b.core.Port(2, true)
	b.expect("from it when it is back", 2, shout(2), flow.DropSTP)
	b.expect("a broadcast", 1, shout(1), 3)
	b.expect("a frame that is no BPDU", 1, between(packettest.MAC(1), rstp.Group), flow.DropReserved)
}

func TestAStallOpensNoPort(t *testing.T) {
	b := newBridge(t, Config{}, true)
	for range 100 {
		b.Tick(time.Hour)
	}
	b.expect("after a stall", 1, shout(1), flow.DropSTP)
	for seconds := range time.Duration(60) {
		b.Tick(time.Hour + seconds*time.Second)
	}
	b.expect("after a minute of silence", 1, shout(1), "2 3")
}

// admitting forwards to port 3 whatever Domain admits to VLAN 10, as a chain might.
type admitting struct{ *Core }

func (c admitting) Decide(q *datapath.Query) {
	if vlan, admitted := c.Domain(q); admitted && vlan == c.PortDomain(3) {
		q.Do(flow.Output(3))
	}
}

func TestChainsGetOnlyWhatThePortWouldForward(t *testing.T) {
	config := func(first VLAN) Config {
		return Config{Ports: ports{1: {VLAN: first, PortConfig: rstp.PortConfig{Edge: rstp.EdgeOn}}, 2: {VLAN: 10}, 3: {VLAN: 10}}}
	}
	b := newBridge(t, config(10), true)
	b.SetCore(admitting{b.core})
	b.expect("in the VLAN", 1, shout(1), 3)
	b.expect("tagged on an access port", 1, tag(shout(1), 10), flow.DropNoRule)
	b.expect("from a blocked port", 2, shout(2), flow.DropNoRule)
	b.core.Configure(config(20))
	b.expect("from a port that has left the VLAN", 1, shout(1), flow.DropNoRule)
}

func TestAPortOpensWhenItIsKnownAsAnEdge(t *testing.T) {
	b := newBridge(t, Config{}, true)
	if len(b.Drain()) == 0 {
		t.Error("the bridge sent no BPDU")
	}
	b.expect("at first", 1, shout(1), flow.DropSTP)
	b.core.Configure(edges())
	b.expect("as an edge", 1, shout(1), "2 3")
	b.core.Port(1, false)
	b.expect("while the tree lacks it", 1, shout(1), flow.DropSTP)
	b.core.Port(1, true)
	b.expect("when it is back", 1, shout(1), "2 3")
}
