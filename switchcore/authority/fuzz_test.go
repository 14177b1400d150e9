package authority

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/letter"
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
	id, all := packet.MACFrom(0x06_00_00_00_00_01), letter.FlowSpace()
	frame := packettest.UDP(1, 2, 7000)
	from, to := packet.Ethernet(frame).Src(), packet.MAC(frame)
	var l packet.Layout
	l.Parse(frame, false)
	src, dst := l.Endpoints(frame)
	order, _ := json.Marshal(letter.AuthorityOrder{
		Prepare: &letter.Edition{ID: 1, Lines: []string{"p:1"}, Parts: []letter.Part{{
			Box: all, Authorities: []packet.MAC{id}, Rules: [letter.RuleSets][]wildcard.Rule{{{Box: all, Action: letter.Allow}}, {{Box: all}}},
		}}},
		Edge:    letter.Edge{Whole: true, Hosts: []letter.Host{{MAC: from, Switch: id, Port: 1, IPs: []netip.Addr{src.Addr()}}, {MAC: to, Switch: id, Port: 2, IPs: []netip.Addr{dst.Addr()}}}},
		Members: []letter.Member{{Edition: 1, MAC: from, Party: 1}, {Edition: 1, MAC: to, Party: 2}}, Use: 1,
	})
	rules, _ := binary.Append(nil, binary.BigEndian, rulesMessage{Version: messageVersion, Edition: 1})
	f.Add(order, rules)
	f.Fuzz(func(t *testing.T, order, rules []byte) {
		var o letter.AuthorityOrder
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
