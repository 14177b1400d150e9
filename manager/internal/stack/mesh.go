package manager

import (
	"context"
	"slices"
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
func (s *Switch) startMesh(weight uint8) *mesh.Mesh { return s.standbyMesh(weight)() }

// standbyMesh is startMesh for a switch that may never need the layer. Nothing is
// sent or changed before start, which may come at any time, but only once.
func (s *Switch) standbyMesh(weight uint8) (start func() *mesh.Mesh) {
	type message struct {
		to      mesh.Peer
		payload []byte
	}
	s.findNeighbors()
	var lost atomic.Uint64
	outbox, changed := make(chan message, maxUnsent), make(chan struct{}, 1)
	var ( // under the datapath's lock
		m     *mesh.Mesh
		peers = map[mesh.Peer]bool{}
		early []message // from neighbors that started first
	)
	begin := func() {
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
		for p := range peers {
			m.Link(p, true)
		}
		for _, each := range early {
			m.Receive(each.to, each.payload)
		}
		peers, early = nil, nil
	}
	s.neighbors.Handle(linkState, func(from neighbor.Key, payload []byte) {
		s.datapath.Update(func() {
			if m != nil {
				m.Receive(mesh.Peer(from), payload)
			} else if len(early) < maxUnsent {
				early = append(early, message{mesh.Peer(from), slices.Clone(payload)})
			}
		})
	})
	s.neighbors.Subscribe(func(c neighbor.Change) {
		s.datapath.Update(func() {
			if m != nil {
				m.Link(mesh.Peer(c.Key), c.Up)
			} else if peers[mesh.Peer(c.Key)] = true; !c.Up {
				delete(peers, mesh.Peer(c.Key))
			}
		})
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	ctx, stop := context.WithCancel(context.Background())
	started := make(chan struct{})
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
		select {
		case <-ctx.Done():
			return
		case <-started:
		}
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
		select {
		case <-started:
		default:
			return
		}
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
	return func() *mesh.Mesh {
		s.datapath.Update(begin)
		close(started)
		return m
	}
}
