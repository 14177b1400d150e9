package stack

import (
	"slices"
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
	// meshHeadroom has room for chains from the start, since a new MTU may cost the carrier.
	meshHeadroom = packet.FabricLen + packet.SteeredLen
)

// meshLayer connects the link-state protocol of the fabric and of authority switches to the
// neighbors. While it is stopped the mesh has no links, so it sends nothing. It acknowledges
// nothing either, so the neighbors repeat whatever it misses.
type meshLayer struct {
	s      *Stack
	outbox chan meshMessage
	lost   atomic.Uint64

	// Under the datapath's lock.
	mesh    *mesh.Mesh
	started bool
	early   []meshMessage // from neighbors that started first, to spare waiting for the repeat
}

type meshMessage struct {
	peer    mesh.Peer
	payload []byte
}

func newMeshLayer(s *Stack, weight uint8) *meshLayer {
	l := &meshLayer{s: s, outbox: make(chan meshMessage, maxUnsent)}
	id, name := s.config.Neighbors.Self()
	s.update(func() {
		l.mesh = mesh.New(s.cache, mesh.Config{ID: id, Name: name, Weight: weight, Sequence: uint64(max(time.Now().UnixMicro(), 0)), Send: l.queue})
	})
	s.config.Neighbors.Handle(linkState, l.receive)
	s.neighborWatchers = append(s.neighborWatchers, func(c neighbor.Change) { l.mesh.Link(mesh.Peer(c.Key), c.Up && l.started) })
	s.tasks = append(s.tasks, l.keepSending)
	return l
}

func (l *meshLayer) start() {
	l.mesh.Tick(l.s.cache.Now()) // its clock has stood still
	l.setStarted(true)
	for _, m := range l.early {
		l.mesh.Receive(m.peer, m.payload)
	}
	l.early = nil
}

func (l *meshLayer) stop() { l.setStarted(false) }

func (l *meshLayer) setStarted(started bool) {
	l.started = started
	for _, list := range l.s.neighbors {
		for _, key := range list {
			l.mesh.Link(mesh.Peer(key), started)
		}
	}
}

func (l *meshLayer) receive(from neighbor.Key, payload []byte) {
	l.s.dp.Update(func() {
		if l.started {
			l.mesh.Receive(mesh.Peer(from), payload)
		} else if len(l.early) < maxUnsent {
			l.early = append(l.early, meshMessage{mesh.Peer(from), slices.Clone(payload)})
		}
	})
}

func (l *meshLayer) queue(to mesh.Peer, payload []byte) {
	select {
	case l.outbox <- meshMessage{to, payload}:
	default:
		l.lost.Add(1)
	}
}

func (l *meshLayer) keepSending() {
	for {
		select {
		case <-l.s.ctx.Done():
			return
		case m := <-l.outbox:
			l.s.config.Neighbors.Send(neighbor.Key(m.peer), linkState, m.payload)
		}
	}
}

func (l *meshLayer) collect(m metrics.Sink) {
	var status mesh.Status
	l.s.dp.Update(func() { status = l.mesh.Status() })
	m.Gauge("fabric_switches", "Switches that can be reached, this one included.", len(status.Switches))
	m.Counter("fabric_advertisements_total", "Advertisements of other switches that were news.", status.Counts.Accepted)
	m.Counter("fabric_advertisements_resent_total", "Advertisements that a neighbor did not acknowledge in time.", status.Counts.Resent)
	const help = "Link-state messages that were dropped, by reason."
	m.Counter("fabric_link_state_dropped_total", help, status.Counts.Malformed, "reason", "malformed")
	m.Counter("fabric_link_state_dropped_total", help, status.Counts.Overflowed, "reason", "table_full")
	m.Counter("fabric_link_state_dropped_total", help, l.lost.Load(), "reason", "queue_full")
}
