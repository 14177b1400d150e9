package manager

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

const (
	linkState = neighbor.FirstFree
	// maxUnsent bounds the link-state messages that wait for their socket.
	maxUnsent = 4096
)

// startMesh gives the switch a forwarding layer, fed by its neighbors. It must
// come between startNeighbors and startMember, at most once. The core that uses
// the result passes Port and Tick on to it.
func (s *Switch) startMesh(weight uint8) (m *mesh.Mesh) {
	type message struct {
		to      mesh.Peer
		payload []byte
	}
	s.findNeighbors()
	var lost atomic.Uint64
	outbox, changed := make(chan message, maxUnsent), make(chan struct{}, 1)
	s.datapath.Update(func() {
		m = mesh.New(s.datapath.Cache(), mesh.Config{
			ID: s.id, Name: s.name, Weight: weight, Sequence: uint64(max(time.Now().UnixMicro(), 0)),
			Send: func(to mesh.Peer, payload []byte) {
				select {
				case outbox <- message{to, payload}:
				default:
					lost.Add(1)
				}
			},
		})
	})
	s.neighbors.Handle(linkState, func(from neighbor.Key, payload []byte) {
		s.datapath.Update(func() { m.Receive(mesh.Peer(from), payload) })
	})
	s.neighbors.Subscribe(func(c neighbor.Change) {
		s.datapath.Update(func() { m.Link(mesh.Peer(c.Key), c.Up) })
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case next := <-outbox:
				s.neighbors.Send(neighbor.Key(next.to), linkState, next.payload)
			}
		}
	})
	running.Go(func() {
		for ticks := time.Tick(time.Second); ; { // a host's port may get a larger MTU at any time
			select {
			case <-ctx.Done():
				return
			case <-changed:
			case <-ticks:
			}
			// With room for chains from the start, since a new MTU may cost the carrier.
			s.headroom.ensure(packet.FabricLen+packet.SteeredLen, s.neighbors.Facing)
		}
	})
	s.closers = append(s.closers, func() error { stop(); running.Wait(); return nil })
	s.collectors = append(s.collectors, func(sink metrics.Sink) {
		var status mesh.Status
		s.datapath.Update(func() { status = m.Status() })
		sink.Gauge("fabric_switches", "Switches that can be reached, this one included.", len(status.Switches))
		sink.Counter("fabric_advertisements_total", "Advertisements of other switches that were news.", status.Counts.Accepted)
		sink.Counter("fabric_advertisements_resent_total", "Advertisements that a neighbor did not acknowledge in time.", status.Counts.Resent)
		const help = "Link-state messages that were dropped, by reason."
		sink.Counter("fabric_link_state_dropped_total", help, status.Counts.Malformed, "reason", "malformed")
		sink.Counter("fabric_link_state_dropped_total", help, status.Counts.Overflowed, "reason", "table_full")
		sink.Counter("fabric_link_state_dropped_total", help, lost.Load(), "reason", "queue_full")
	})
	return m
}
