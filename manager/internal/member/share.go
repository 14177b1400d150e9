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
	"github.com/weirswitch/weir/manager/agent"
)

// A replica is suspect when a packet-in has gone this long, plus four round
// trips, without a later probe being echoed. The probes are counted too, so
// that a switch does not blame a controller for its own stall.
const (
	doubtTime   = 30 * time.Millisecond
	doubtProbes = int(doubtTime / quickProbe)
	maxDoubted  = 256 // packet-ins kept for each link
)

// share divides packet-ins among the controllers that have welcomed the switch.
type share struct {
	handedOver atomic.Uint64

	mu    sync.Mutex // the last of all locks but the agent's queues
	links []*Link
}

// doubt is the packet-ins that a link may not have delivered. It is under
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

func (s *share) list() []*Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.links)
}

func (s *share) join(l *Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.links = append(s.links, l)
	slices.SortFunc(s.links, func(a, b *Link) int { return cmp.Compare(a.replica, b.replica) })
}

func (s *share) leave(l *Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.links = slices.DeleteFunc(s.links, func(other *Link) bool { return other == l })
	s.handOver(l)
}

// best is the link with the highest score for a frame's source. A suspect wins
// only among suspects.
func (s *share) best(p *openflow.PacketIn) (best *Link) {
	var source, top uint64
	if len(p.Frame) >= packet.EthernetLen {
		source = packet.Ethernet(p.Frame).Src().Uint64()
	}
	for _, l := range s.links {
		score, suspect := rendezvous.Score(source, uint64(l.replica)), l.suspect.Load()
		if best == nil || best.suspect.Load() && !suspect || best.suspect.Load() == suspect && score > top {
			best, top = l, score
		}
	}
	return best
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
		d.kept = slices.DeleteFunc(d.kept, func(p doubted) bool { return p.at <= made })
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
