package learning_test

import (
	"reflect"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/switchcore/learning"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// better is another bridge, which keeps its latest BPDU for each port.
type better map[flow.Port]rstp.BPDU

func (better) SetState(flow.Port, rstp.State)  {}
func (better) Flush(flow.Port)                 {}
func (b better) Send(n flow.Port, m rstp.BPDU) { b[n] = m }

// timeless keeps the timers still, so that only frames change the tree.
type timeless struct{ *learning.Core }

func (timeless) Tick(time.Duration) {}

func TestSpanningTreeGatesPorts(t *testing.T) {
	s, edge := switchtest.New(t, 4), learning.Port{PortConfig: rstp.PortConfig{Edge: rstp.EdgeOn}}
	var core *learning.Core
	s.Update(func() {
		core = learning.New(s.Cache(), learning.Config{Ports: map[flow.Port]learning.Port{1: edge, 2: edge, 3: edge}})
		core.StartSTP(rstp.DefaultPriority, packet.MAC{2, 1})
	})
	s.SetCore(timeless{core})
	pass := func(in flow.Port, from, to int, want string) {
		t.Helper()
		s.Drain()
		expect(t, s, in, from, to, want)
	}
	pass(4, 4, 1, "[]") // blocked from the start
	pass(1, 1, 3, "[2 3]")
	pass(3, 3, 1, "[1]")
	pass(1, 1, 3, "[3]")

	sent := better{}
	root := rstp.New(1, sent)
	for _, n := range []flow.Port{2, 3} {
		root.Enable(n, rstp.PortConfig{Cost: 1})
		m := sent[n]
		frame := m.Frame(packet.MAC{2, 2})
		var before, after rstp.Status
		s.Update(func() { before = core.STP() })
		if _, err := s.Trace(n, frame); err != nil {
			t.Fatal(err)
		}
		if s.Update(func() { after = core.STP() }); !reflect.DeepEqual(before, after) {
			t.Fatal("a trace changed the tree")
		}
		s.Pass(n, frame)
	}
	pass(3, 3, 1, "[]") // both had entries in the flow table
	pass(1, 1, 3, "[2]")
	if n := s.Stats().Drops["stp"]; n != 2 {
		t.Fatalf("%d drops for stp, want 2", n)
	}
	s.SetLink(2, datapath.Link{})
	pass(3, 3, 1, "[1]")
}
