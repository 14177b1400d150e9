package datapath

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// fixedActions is a core that does the same to every frame.
type fixedActions []flow.Action

func (a fixedActions) Decide(q *Query)    { q.Do(a...) }
func (fixedActions) Port(flow.Port, bool) {}
func (fixedActions) Tick(time.Duration)   {}

func simulate(t *testing.T, actions ...flow.Action) *Simulator {
	s, err := NewSimulator(16)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	if err := errors.Join(s.SetPort(1, true), s.SetPort(2, true), s.SetPort(3, true)); err != nil {
		t.Fatal(err)
	}
	s.SetCore(fixedActions(actions))
	return s
}

func TestSimulatedFramesLeaveByPriority(t *testing.T) {
	s := simulate(t, flow.Output(2), flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)}, flow.Action{Op: flow.OpQueue, Arg: 5}, flow.Output(2))
	frame := packettest.UDP(1, 2, 9)
	sent := s.Pass(1, frame)
	if len(sent) != 2 || len(sent[0].Frame) != len(frame)+packet.TagLen || !bytes.Equal(sent[1].Frame, frame) {
		t.Fatalf("the tagged copy in queue 5 did not overtake the plain one: %x", sent)
	}
}

func TestSimulatedFramesOfEverySizePassAndMayBeKept(t *testing.T) {
	s := simulate(t, flow.Output(2), flow.Output(3))
	var want, got [][]byte
	for i, size := range []int{packet.EthernetLen, port.ChunkData, port.ChunkData + 1, 9018, 65535 + packet.EthernetLen, port.MaxFrame} {
		frame := bytes.Repeat([]byte{byte(2 * i)}, size)
		want = append(want, frame, frame)
		for _, sent := range s.Pass(1, frame) {
			got = append(got, sent.Frame)
		}
	}
	if !slices.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("%d frames left, of %d, or some have changed", len(got), len(want))
	}
	if len(s.Pass(1, make([]byte, port.MaxFrame+1))) != 0 || s.Drops(flow.DropTooBig) != 1 {
		t.Fatal("a frame that no port could take was not counted as too big")
	}
}

func TestSimulatorsShareOnePool(t *testing.T) {
	simulate(t)
	before := len(simulatorPools.idle)
	for range 300 {
		s := simulate(t, flow.Output(2), flow.Output(3))
		for range 3 * batchSize {
			s.Cache().Resubmit(1, packettest.UDP(1, 2, 9))
		}
		if sent := s.Drain(); len(sent) != 2*3*batchSize {
			t.Fatalf("%d frames left", len(sent))
		}
	}
	if len(simulatorPools.idle) != before {
		t.Fatalf("%d pools, after %d", len(simulatorPools.idle), before)
	}
	for _, pool := range simulatorPools.idle {
		if pool.Free() != pool.Size() {
			t.Fatalf("%d of %d buffers are free", pool.Free(), pool.Size())
		}
	}
}
