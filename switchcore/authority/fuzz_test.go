package authority

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/wildcard"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

type noRules struct{}

func (noRules) Decide(*datapath.Query) {}
func (noRules) Port(flow.Port, bool)   {}
func (noRules) Tick(time.Duration)     {}

// FuzzOrder gives a switch an order from the controller and cache rules from
// another switch, and then has it decide a frame by them.
func FuzzOrder(f *testing.F) {
	id, all := packet.MACFrom(0x06_00_00_00_00_01), control.FlowSpace()
	frame := packettest.UDP(1, 2, 7000)
	from, to := packet.Ethernet(frame).Src(), packet.MAC(frame)
	var l packet.Layout
	l.Parse(frame, false)
	src, dst := l.Endpoints(frame)
	order, _ := json.Marshal(control.AuthorityConfig{
		Prepare: &control.Generation{ID: 1, Lines: []string{"p:1"}, Parts: []control.Part{{
			Box: all, Authorities: []packet.MAC{id}, Rules: [control.RuleSets][]wildcard.Rule{{{Box: all, Action: control.Allow}}, {{Box: all}}},
		}}},
		Edge:    control.Edge{Whole: true, Hosts: []control.Host{{MAC: from, Switch: id, Port: 1, IPs: []netip.Addr{src.Addr()}}, {MAC: to, Switch: id, Port: 2, IPs: []netip.Addr{dst.Addr()}}}},
		Members: []control.Member{{Generation: 1, MAC: from, Class: 1}, {Generation: 1, MAC: to, Class: 2}}, Use: 1,
	})
	rules, _ := binary.Append(nil, binary.BigEndian, rulesMessage{Version: messageVersion, Generation: 1})
	f.Add(order, rules)
	f.Fuzz(func(t *testing.T, order, rules []byte) {
		var o control.AuthorityConfig
		if json.Unmarshal(order, &o) != nil {
			return
		}
		sim, err := datapath.NewSimulator(64)
		if err != nil {
			t.Fatal(err)
		}
		defer sim.Close()
		c := New(sim.Cache(), mesh.New(sim.Cache(), mesh.Config{ID: id, Weight: 1, Send: func(mesh.Peer, []byte) {}}), noRules{})
		sim.SetCore(c)
		c.Turn(true)
		if err := errors.Join(sim.SetPort(1, true), sim.SetPort(2, true)); err != nil {
			t.Fatal(err)
		}
		if c.Obey(&o) != nil && c.Status().PartitionRules > 0 {
			t.Error("a refused order took effect")
		}
		c.takeRules(id, rules)
		if _, err := sim.Trace(1, frame); err != nil {
			t.Error(err)
		}
	})
}
