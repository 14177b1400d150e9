// Package capabilities is the mode of SANE (Casado et al., USENIX Security 2006). The
// controller decides on the first frame of each flow, and issues it an encrypted source route.
//
// Each leg of a way is one hop, at the switch where it enters. That hop's rule only
// meters the flow and watches for it to go idle. Its output to LOCAL stands for "under
// your grant", and its output to the controller is the request that the switch makes
// while it has none.
package capabilities

import (
	"crypto/ed25519"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/connections"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

// Kind is the mode.
var Kind = enforce.Kind{Load: enforce.LoadPolicy, Check: enforce.CheckPolicy, Start: start}

type mode struct {
	enforce.PerFlow
	grants    *grantor
	penalties *penalties
}

func start(env *enforce.Env, n *enforce.Network) (enforce.Mode, error) {
	m, seed := new(mode), sha256.Sum256(env.Secret("revocations"))
	env.Sessions.Do(func() {
		// The grantor hears of a switch before the connections do, and send it their rules.
		m.grants = newGrantor(env, &m.PerFlow, ed25519.NewKeyFromSeed(seed[:]))
		m.PerFlow = enforce.NewPerFlow(env, n, m)
		m.penalties = newPenalties(m.PerFlow, m.grants)
	})
	env.Tick(time.Second, func() {
		m.grants.sendTermsToAll()
		m.penalties.expire()
	})
	enforce.Show(env, api.ShowCapabilities, func() api.Capabilities {
		all := m.grants.list(enforce.MaxListed)
		all.Barred = m.penalties.barredList()
		return all
	})
	rpc.Handle(env.Admin, api.PardonSender, func(name string) (_ rpc.None, err error) {
		env.Sessions.Do(func() { err = m.penalties.pardon(name) })
		return rpc.None{}, err
	})
	rpc.Handle(env.Admin, api.RevokeCapabilities, func(r api.Revocation) (out api.Revoked, err error) {
		env.Sessions.Do(func() { out, err = m.penalties.revoke(r) })
		if err != nil {
			return out, err
		}
		return out, env.Confirm()
	})
	return m, m.Run()
}

func (m *mode) Apply(n *enforce.Network) error {
	old := m.Network
	err := m.PerFlow.Apply(n)
	m.grants.sendTermsToAll()
	if old.Capabilities.Lifetime != n.Capabilities.Lifetime ||
		slices.ContainsFunc(n.Switches, func(name string) bool { return old.ChecksPayloads(name) != n.ChecksPayloads(name) }) {
		m.grants.reissue(func(*paths.Hop) bool { return true })
	}
	return err
}

func (m *mode) Collect(sink metrics.Sink) {
	m.PerFlow.Collect(sink)
	sink.Counter("controller_capabilities_issued_total", "Capabilities issued.", m.grants.issued)
	sink.Counter("controller_capabilities_revoked_total", "Revocations signed.", m.grants.revoked)
}

// The methods of connections.Carrier.

func (m *mode) Leg(from, to *session.Switch, hash uint64) []paths.Hop {
	leg, err := m.Map.SourceRouted(from, to, hash)
	if err != nil {
		m.grants.cannotIssue(err)
	}
	return leg
}

func (m *mode) Install(list []flow.Action, c *connections.Connection, d connections.Direction, h *paths.Hop) []flow.Action {
	m.grants.grant(c, d, h)
	return append(list, flow.Output(flow.PortLocal), flow.Output(flow.PortController))
}

func (m *mode) Uninstall(c *connections.Connection, d connections.Direction, h *paths.Hop) {
	update(h.At.Switch, control.CapabilityUpdate{Grant: &control.Grant{Entrance: entranceOf(c, d, h)}})
}

func (m *mode) Release(c *connections.Connection, d connections.Direction, frame []byte) {
	h := &c.Hops[d][0]
	update(h.At.Switch, control.CapabilityUpdate{Release: &control.Release{Entrance: entranceOf(c, d, h), Frame: frame}})
}

func (m *mode) Closed(c *connections.Connection, revoked bool) {
	if revoked {
		m.grants.revoke(m.grants.tickets[c])
	}
	delete(m.grants.tickets, c)
}

func (m *mode) Withholds(t *flow.Tuple) bool { return m.penalties.withholds(t) }

// Multicast leaves every frame to the controller, since a tree would carry frames
// between switches without a capability.
func (*mode) Multicast(*hosts.Host, *flow.Tuple, []session.End) {}

func entranceOf(c *connections.Connection, d connections.Direction, h *paths.Hop) control.Entrance {
	return control.Entrance{Port: h.At.Port, Flow: c.Flow(d)}
}

func update(s *session.Switch, u control.CapabilityUpdate) { s.Send(control.CapabilityUpdates.Of(u)) }
