package sane

import (
	"errors"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Limits of an edge, all chosen.
const (
	maxGrants    = 1 << 18
	maxRoutes    = 2    // in a grant
	maxRefreshes = 1024 // in a message
)

// grant is the capabilities of one entrance. Its routes do not change, since workers read them.
type grant struct {
	routes  []control.Route
	account datapath.Account
}

// Obey carries out a controller's order.
func (c *Core) Obey(from control.Replica, o *control.CapabilityUpdate) error {
	for _, r := range o.Revocations {
		c.Revoke(r)
	}
	if o.Cut != 0 {
		c.avoid(from, o.Cut)
	}
	if g := o.Grant; g != nil {
		if len(g.Routes) > maxRoutes || slices.ContainsFunc(g.Routes, func(r control.Route) bool {
			return !r.Capability.Valid() || r.Capability.ID().Replica() != int(from)
		}) {
			return errors.New("a grant holds too many capabilities, or a malformed one")
		}
		switch c.forget(g.Entrance); {
		case len(g.Routes) == 0:
		case len(c.grants) == maxGrants:
			c.counts.GrantsRefused++
		default:
			c.grants[g.Entrance] = &grant{routes: g.Routes}
		}
	}
	if r := o.Release; r != nil {
		if len(r.Frame) < packet.EthernetLen || len(r.Frame) > port.MaxFrame {
			return errors.New("a released frame is too short or too long")
		}
		c.cache.Execute(r.Port, r.Frame, func(q *datapath.Query) {
			if q.Drop = flow.DropNoCapability; c.grants[r.Entrance] != nil {
				c.enter(q, c.grants[r.Entrance])
			}
		})
	}
	return nil
}

func (c *Core) forget(at control.Entrance) {
	if g := c.grants[at]; g != nil {
		c.cache.Revoke(&g.account)
		delete(c.grants, at)
	}
}

// avoid prefers the second route of each grant whose first crosses a link.
func (c *Core) avoid(from control.Replica, link uint64) {
	for _, g := range c.grants {
		if first := g.routes[0]; len(g.routes) > 1 && first.Capability.ID().Replica() == int(from) && slices.Contains(first.Links, link) {
			g.routes = []control.Route{g.routes[1], first}
			c.cache.Revoke(&g.account)
		}
	}
}

// sweepGrants drops what has expired, and asks again for what is past half its life.
func (c *Core) sweepGrants(now time.Duration) {
	var due [capability.Replicas][]control.Entrance
	v := c.view.Load()
	for at, g := range c.grants {
		held := g.routes[0].Capability
		replica := held.ID().Replica()
		switch left := (time.Duration(held.Expiry()) - time.Duration(v.clock(held.ID(), now))) * time.Second; {
		case left <= 0:
			c.forget(at)
		case left <= c.issuers[replica].terms.Lifetime/2 && c.issuers[replica].channel != nil:
			due[replica] = append(due[replica], at)
			c.counts.Refreshes++
		}
	}
	for replica, list := range due {
		for some := range slices.Chunk(list, maxRefreshes) {
			c.issuers[replica].channel.Send(control.CapabilityRefreshes.Of(some))
		}
	}
}
