package engine

import (
	"cmp"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
)

// strikes is how many addresses are blocked on a port, within one blocking time,
// before the port itself is.
const strikes = 3

// edgePort is a port that hosts have used.
type edgePort struct {
	hosts        map[*host]bool
	opened       int
	requests     throttle.Bucket
	strikes      int
	firstStrike  time.Duration
	blockedUntil time.Duration
}

func (e *Engine) port(at session.End) *edgePort {
	p := e.ports[at]
	if p == nil {
		p = &edgePort{hosts: map[*host]bool{}}
		p.requests.Set(float64(e.registry.Limits.PortRequests), float64(e.registry.Limits.PortRequests))
		e.ports[at] = p
	}
	return p
}

// charge counts a request against its port, and its host if that is bound, and
// reports whether to serve it. The gateway speaks for the whole world, so its
// excess is dropped and it is never blocked.
func (e *Engine) charge(h *host, m *miss) bool {
	p, now := e.port(m.at), e.now()
	gateway := h != nil && h.outside != nil
	switch {
	case now < p.blockedUntil || h != nil && now < h.blockedUntil: // sent before the block arrived
	case m.again != 0:
		return true
	case h != nil && !gateway && !h.requests.Take(now, 1):
		e.blockHost(h, "host-requests")
	case p.requests.Take(now, 1):
		return true
	case !gateway:
		e.blockPort(m.at, "port-requests")
	}
	e.drops[dropLimit]++
	return false
}

// roomFor reports whether a host may open one more flow.
func (e *Engine) roomFor(h *host) bool {
	limits := &e.registry.Limits
	portFull := e.port(h.at).opened >= limits.PortFlows
	switch {
	case len(e.connections)+len(e.trees) >= maxConnections || h.outside != nil && portFull:
	case h.outside == nil && h.opened >= limits.HostFlows:
		e.blockHost(h, "host-flows")
	case portFull:
		e.blockPort(h.at, "port-flows")
	default:
		return true
	}
	e.drops[dropLimit]++
	return false
}

func (e *Engine) blockHost(h *host, limit string) {
	p, now, span := e.port(h.at), e.now(), e.registry.Limits.Block
	h.blockedUntil = now + span
	e.block(h.at, h.MAC, span, kindBlock)
	e.noteBlock(h.at, h.Host, limit)
	if p.strikes == 0 || now-p.firstStrike > strikes*span {
		p.strikes, p.firstStrike = 0, now
	}
	if p.strikes++; p.strikes == strikes {
		e.blockPort(h.at, limit)
	}
}

func (e *Engine) blockPort(at session.End, limit string) {
	p := e.port(at)
	p.blockedUntil, p.strikes = e.now()+e.registry.Limits.Block, 0
	e.block(at, packet.MAC{}, e.registry.Limits.Block, kindBlock)
	e.noteBlock(at, "", limit)
}

// noteBlock takes the host's name, or none for a whole port.
func (e *Engine) noteBlock(at session.End, name, limit string) {
	e.Log.Warn("blocked for exceeding a limit", zap.String("host", cmp.Or(name, "the whole port")), zap.Stringer("port", at),
		zap.String("limit", limit), zap.Duration("for", e.registry.Limits.Block))
	v := describe(tuple{}, at)
	v.Action, v.SrcHost, v.Reason = "blocked", name, limit
	e.note(v)
}
