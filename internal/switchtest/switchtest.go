// Package switchtest runs a datapath on in-memory ports, for tests of cores.
package switchtest

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port/memory"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
)

// Switch is a datapath whose ports are numbered from 1.
type Switch struct {
	*datapath.Datapath
	t     testing.TB
	ports []*memory.Port
}

// New starts a switch with one worker and its ports up. It has no core yet.
func New(t testing.TB, ports int) *Switch {
	t.Helper()
	d, err := datapath.New(datapath.Config{Workers: 1, Flows: 1 << 14})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if missing := d.Stats().MissingBuffers; missing != 0 {
			t.Errorf("%d buffers are missing", missing)
		}
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	})
	s := &Switch{Datapath: d, t: t}
	for n := flow.Port(1); int(n) <= ports; n++ {
		s.ports = append(s.ports, memory.New("p"+n.String()))
		if err := d.AddPort(n, s.Port(n)); err != nil {
			t.Fatal(err)
		}
		d.SetLink(n, datapath.Link{Up: true})
	}
	return s
}

// Port is the far end of a port.
func (s *Switch) Port(n flow.Port) *memory.Port { return s.ports[n-1] }

// Out is the frames that left a switch, by port.
type Out map[flow.Port][][]byte

// Ports lists the ports that sent anything, as text such as "[2 3]".
func (o Out) Ports() string { return fmt.Sprint(slices.Sorted(maps.Keys(o))) }

// Pass lets a frame arrive, waits until the switch is done with it, and returns
// what has left since the last call.
func (s *Switch) Pass(in flow.Port, frame []byte) Out {
	s.t.Helper()
	before := s.Stats().WorkerPackets
	if !s.Port(in).Inject(frame) {
		s.t.Fatalf("port %v is full", in)
	}
	nstest.Eventually(s.t, "the switch takes the frame", func() bool { return s.Stats().WorkerPackets > before })
	return s.Drain()
}

// Drain returns what has left, once the frames already queued are sent.
func (s *Switch) Drain() Out {
	s.Stats() // each call waits for the end of a round of the worker
	s.Stats()
	out := Out{}
	for i, p := range s.ports {
		for len(p.Sent()) > 0 {
			out[flow.Port(i+1)] = append(out[flow.Port(i+1)], <-p.Sent())
		}
	}
	return out
}
