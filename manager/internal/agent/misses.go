package agent

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/throttle"
)

const (
	portQueueBytes = 512 << 10 // of packet-ins, for each port and connection
	leastBurst     = 256
	packetInBytes  = 96 // what one costs beyond its frame
)

// limiter holds each port to a rate, in bursts so short that what a flood has
// put on its way to the controller delays no other port for long.
type limiter struct {
	rate  float64
	ports sync.Map // of *throttle.Bucket, by flow.Port
}

func (l *limiter) allow(port flow.Port, now time.Duration) bool {
	bucket, ok := l.ports.Load(port)
	if !ok {
		fresh := new(throttle.Bucket)
		fresh.Set(l.rate, min(l.rate, max(l.rate/100, leastBurst)))
		bucket, _ = l.ports.LoadOrStore(port, fresh)
	}
	return bucket.(*throttle.Bucket).Take(now, 1)
}

// misses holds a connection's packet-ins, and serves their ports in turn.
type misses struct {
	wake    chan struct{}
	dropped atomic.Uint64

	mu      sync.Mutex
	ports   map[flow.Port]*portQueue // only those with frames
	waiting []*portQueue
}

type portQueue struct {
	frames []*openflow.PacketIn
	bytes  int
}

func (m *misses) put(p *openflow.PacketIn) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	q := m.ports[p.In]
	if q == nil && len(m.ports) <= datapath.MaxPorts {
		q = new(portQueue)
		m.ports[p.In], m.waiting = q, append(m.waiting, q)
	}
	if q == nil || q.bytes >= portQueueBytes {
		m.dropped.Add(1)
		return false
	}
	q.frames, q.bytes = append(q.frames, p), q.bytes+len(p.Frame)+packetInBytes
	notify(m.wake)
	return true
}

func (m *misses) next() *openflow.PacketIn {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.waiting) == 0 {
		return nil
	}
	q := m.waiting[0]
	p := q.frames[0]
	q.frames[0], m.waiting[0] = nil, nil
	q.frames, q.bytes, m.waiting = q.frames[1:], q.bytes-len(p.Frame)-packetInBytes, m.waiting[1:]
	if len(q.frames) > 0 {
		m.waiting = append(m.waiting, q)
	} else {
		delete(m.ports, p.In)
	}
	return p
}

// take appends about turnBytes of messages.
func (m *misses) take(b []byte) []byte {
	for limit := len(b) + turnBytes; len(b) < limit; {
		p := m.next()
		if p == nil {
			break
		}
		b = p.Append(b, 0)
	}
	return b
}

// PacketIn queues a packet-in if the controller wants it and there is room.
func (c *Conn) PacketIn(p *openflow.PacketIn) bool {
	return c.wants(c.async.Load().PacketIn, uint8(p.Reason)) && c.misses.put(p)
}

// packetIn runs on a worker, and reports whether any controller will get the frame.
func (a *Agent) packetIn(p *openflow.PacketIn) (queued bool) {
	allowed, shared := false, false
	for _, c := range a.conns() {
		if shared && c.options.Choose != nil || !c.wants(c.async.Load().PacketIn, uint8(p.Reason)) {
			continue
		}
		if allowed = allowed || a.limiter.allow(p.In, a.dp.Now()); !allowed {
			return false
		}
		if c.options.Choose != nil {
			c, shared = c.options.Choose(p), true
		}
		queued = c != nil && c.PacketIn(p) || queued
	}
	if queued {
		a.packetIns.Add(1)
	}
	return queued
}
