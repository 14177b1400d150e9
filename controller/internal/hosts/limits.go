package hosts

import (
	"cmp"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
)

// Limits that no file sets, all chosen.
const (
	// strikes is how many addresses are blocked on a port, within as many blocking times,
	// before the port itself is.
	strikes   = 3
	maxFlows  = 1 << 20
	maxProbes = 50     // searches for a host that are begun each second
	maxCopies = 50_000 // frames a second for all broadcasts and searches together
)

// Limiter keeps hosts and ports to the registry's limits. The gateway speaks for the whole
// world, so its excess is dropped and it is never blocked.
type Limiter struct {
	table          *Table
	flows          int
	probes, copies throttle.Bucket
}

type portLimits struct {
	flows        int
	requests     throttle.Bucket
	strikes      int
	firstStrike  time.Duration
	blockedUntil time.Duration
}

func newLimiter(t *Table) *Limiter {
	l := &Limiter{table: t}
	l.probes.Set(maxProbes, maxProbes)
	l.copies.Set(maxCopies, maxCopies)
	return l
}

func (p *portLimits) setLimits(l *registry.Limits) {
	p.requests.Set(float64(l.PortRequests), float64(l.PortRequests))
}

func (h *Host) setLimits(l *registry.Limits) {
	h.requests.Set(float64(l.HostRequests), float64(l.HostRequests))
	h.broadcasts.Set(float64(l.Broadcasts), float64(l.Broadcasts))
}

func (l *Limiter) takeProbe() bool { return l.probes.Take(l.table.Clock.Elapsed(), 1) }
func (l *Limiter) takeCopy() bool  { return l.copies.Take(l.table.Clock.Elapsed(), 1) }

// Charge counts a request against its port, and its host if that is bound, and
// reports whether to serve it.
func (l *Limiter) Charge(h *Host, m *Miss) bool {
	p, now := l.table.port(m.At), l.table.Clock.Elapsed()
	gateway := h != nil && h.Rights.Gateway
	switch {
	case now < p.blockedUntil || h != nil && now < h.blockedUntil: // sent before the block arrived
	case m.waited != 0:
		return true
	case h != nil && !gateway && !h.requests.Take(now, 1):
		l.blockHost(h, "host-requests")
	case p.requests.Take(now, 1):
		return true
	case !gateway:
		l.blockPort(m.At, "port-requests")
	}
	l.table.Outcomes.Drop(outcome.Limit)
	return false
}

// ChargeBroadcast counts a broadcast against its host, and reports whether to serve it.
func (l *Limiter) ChargeBroadcast(h *Host) bool {
	ok := h.broadcasts.Take(l.table.Clock.Elapsed(), 1)
	if !ok {
		l.table.Outcomes.Drop(outcome.Limit)
	}
	return ok
}

// RoomFor reports whether a host may open one more flow.
func (l *Limiter) RoomFor(h *Host) bool {
	limits := &l.table.registry.Limits
	portFull := l.table.port(h.At).flows >= limits.PortFlows
	switch {
	case l.Full() || h.Rights.Gateway && portFull:
	case !h.Rights.Gateway && h.flows >= limits.HostFlows:
		l.blockHost(h, "host-flows")
	case portFull:
		l.blockPort(h.At, "port-flows")
	default:
		return true
	}
	l.table.Outcomes.Drop(outcome.Limit)
	return false
}

// Full reports whether the controller has as many flows as it can take.
func (l *Limiter) Full() bool { return l.flows >= maxFlows }

// CountFlows notes that a host has opened flows from a port, or closed them if n is negative.
func (l *Limiter) CountFlows(h *Host, at session.End, n int) {
	l.flows += n
	h.flows += n
	l.table.port(at).flows += n
}

func (l *Limiter) blockHost(h *Host, limit string) {
	p, now, span := l.table.port(h.At), l.table.Clock.Elapsed(), l.table.registry.Limits.Block
	h.blockedUntil = now + span
	rules.DropFrom(h.At, h.MAC, span, rules.Block)
	l.noteBlock(h.At, h.Host, limit)
	if p.strikes == 0 || now-p.firstStrike > strikes*span {
		p.strikes, p.firstStrike = 0, now
	}
	p.strikes++
	if p.strikes == strikes {
		l.blockPort(h.At, limit)
	}
}

func (l *Limiter) blockPort(at session.End, limit string) {
	p, span := l.table.port(at), l.table.registry.Limits.Block
	p.blockedUntil, p.strikes = l.table.Clock.Elapsed()+span, 0
	rules.DropFrom(at, packet.MAC{}, span, rules.Block)
	l.noteBlock(at, "", limit)
}

// noteBlock takes the host's name, or none for a whole port.
func (l *Limiter) noteBlock(at session.End, name, limit string) {
	t := l.table
	t.Log.Warn("blocked for exceeding a limit", zap.String("host", cmp.Or(name, "the whole port")), zap.Stringer("port", at),
		zap.String("limit", limit), zap.Duration("for", t.registry.Limits.Block))
	t.Outcomes.Note(new(flow.Tuple), at, journal.Verdict{Action: "blocked", SrcHost: name, Reason: limit})
}
