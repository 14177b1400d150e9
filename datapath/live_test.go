package datapath_test

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/switchtest"
)

// failover sends to port 2 while that is up, and otherwise to port 3.
type failover struct{}

func (failover) Port(flow.Port, bool) {}
func (failover) Tick(time.Duration)   {}
func (failover) Decide(q *datapath.Query) {
	out := uint32(3)
	if q.Up(2) {
		out = 2
	}
	q.Do(flow.Action{Op: flow.OpOutput, Arg: out})
}

func TestADeadPortIsDownUntilItLivesOrItsCarrierCycles(t *testing.T) {
	s := switchtest.New(t, 3)
	s.SetCore(failover{})
	frame := append(packet.AppendEthernet(nil, packet.MACFrom(2), packet.MACFrom(1), 0x9000), make([]byte, 46)...)
	want := func(ports string) {
		t.Helper()
		if got := s.Pass(1, frame).Ports(); got != ports {
			t.Fatalf("the frame left by %s, want %s", got, ports)
		}
	}
	setLive := func(live bool) { s.Update(func() { s.Cache().SetLive(2, live) }) }
	want("[2]")
	setLive(false)
	want("[3]")
	setLive(true)
	want("[2]")
	setLive(false)
	s.SetLink(2, datapath.Link{})
	s.SetLink(2, datapath.Link{Up: true})
	want("[2]")
}
