package member

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/manager/internal/agent"
)

// A replica is suspect when a packet-in has gone this long, plus four round
// trips, without a later probe being echoed. The probes are counted too, so
// that a switch does not blame a controller for its own stall.
const (
	doubtTime   = 15 * time.Millisecond
	doubtProbes = int(doubtTime / quickProbe)
	// An echo proves that a packet-in arrived, not that it was dealt with. So it
	// stays in doubt until the replica has lived this much longer.
	workTime   = 10 * time.Millisecond
	maxDoubted = 256 // packet-ins kept for each link
)

// warmTime is how long a replica that comes late, or comes back, is passed over.
// The switches reach it one by one, and until all have it would drop flows for
// want of a path.
const warmTime = 2 * time.Second

// share divides packet-ins among the controllers that have accepted the switch.
type share struct {
	handedOver atomic.Uint64

	mu    sync.Mutex // the last of all locks but the agent's queues
	links []*Link
	began time.Time // when the first link joined
}

// doubt is the packet-ins that a link may not have delivered, or its replica dealt with. It is under
// share.mu, and its times are ages of the link.
type doubt struct {
	kept   []doubted
	since  time.Duration
	probes int
}

type doubted struct {
	*openflow.PacketIn
	at time.Duration
}

func (s *share) join(l *Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := time.Now(); s.began.IsZero() {
		s.began = now
	} else if now.Sub(s.began) > warmTime {
		l.warmAt = now.Add(warmTime)
	}
	s.links = append(s.links, l)
	slices.SortFunc(s.links, func(a, b *Link) int { return cmp.Compare(a.replica, b.replica) })
}

func (s *share) leave(l *Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.links = slices.DeleteFunc(s.links, func(other *Link) bool { return other == l })
	s.handOver(l)
}

// claim is a link's right to the packet-ins from one source.
type claim struct {
	sound, warm bool
	score       uint64
}

func (c claim) beats(other claim) bool {
	switch {
	case c.sound != other.sound:
		return c.sound
	case c.warm != other.warm:
		return c.warm
	}
	return c.score > other.score
}

func (l *Link) warming() bool { return time.Now().Before(l.warmAt) }

// best is the link with the highest score for a frame's source. A suspect wins
// only among suspects, and one that is warming only for want of a warm one, the
// oldest first.
func (s *share) best(p *openflow.PacketIn) (best *Link) {
	var source uint64
	if len(p.Frame) >= packet.EthernetLen {
		source = packet.Ethernet(p.Frame).Src().Uint64()
	}
	var top claim
	for _, l := range s.links {
		c := claim{!l.suspect.Load(), len(s.links) == 1 || !l.warming(), rendezvous.Score(source, uint64(l.replica))}
		if !c.warm {
			c.score = uint64(time.Since(l.started))
		}
		if best == nil || c.beats(top) {
			best, top = l, c
		}
	}
	return best
}

// isWarming is Link.warming for callers without the lock.
func (s *share) isWarming(l *Link) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return l.warming()
}

// choose runs on a worker.
func (s *share) choose(p *openflow.PacketIn) *agent.Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.best(p)
	if l == nil {
		return nil
	}
	if len(s.links) > 1 {
		l.keep(p)
	}
	return l.conn
}

func (l *Link) keep(p *openflow.PacketIn) {
	if l.suspect.Load() {
		return
	}
	d, now := &l.doubt, time.Since(l.started)
	switch len(d.kept) {
	case 0:
		d.since, d.probes = now, 0
		notify(l.probe)
	case maxDoubted:
		d.kept = d.kept[1:]
	}
	d.kept = append(d.kept, doubted{p, now})
}

// answered takes the echo of a probe that was made at this time.
func (s *share) answered(l *Link, made time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l.suspect.Store(false)
	if d := &l.doubt; made >= d.since {
		d.kept = slices.DeleteFunc(d.kept, func(p doubted) bool { return p.at+workTime <= made })
		d.since, d.probes = made, 0
	}
}

// watch is called with each probe, and reports whether packet-ins are in doubt.
func (s *share) watch(l *Link, now, rtt time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	d := &l.doubt
	if d.probes++; len(d.kept) > 0 && d.probes > doubtProbes && now-d.since > doubtTime+4*rtt {
		l.suspect.Store(true)
		s.handOver(l)
	}
	return len(d.kept) > 0
}

func (s *share) handOver(from *Link) {
	for _, p := range from.doubt.kept {
		if next := s.best(p.PacketIn); next != nil && !next.suspect.Load() && next.conn.PacketIn(p.PacketIn) {
			next.keep(p.PacketIn)
			s.handedOver.Add(1)
		}
	}
	from.doubt.kept = nil
}
