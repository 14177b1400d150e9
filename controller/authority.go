package controller

import (
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/authority"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

// countTimeout bounds the wait for the switches' counters.
const countTimeout = time.Second

// startAuthority comes before the engine, which tells it of the stored bindings.
func (c *Controller) startAuthority() error {
	n := c.network.Load()
	if n.Enforcement != registry.Authority {
		return nil
	}
	p := authority.New(c.sessions, n.Registry, n.policy, c.log)
	c.planner, c.rebound = p, p.Rebound
	c.appliers = append(c.appliers, func(n *network) { p.Apply(n.Registry, n.policy) })
	c.collectors = append(c.collectors, func(m metrics.Sink) {
		all := p.Status()
		m.Gauge("controller_authority_partitions", "Partitions of the rules in force.", len(all.Partitions))
		m.Flag("controller_authority_placed", "Whether the rules that the network needs fit its authority switches.", all.Problem == "")
	})
	c.every(authority.TickPeriod, func() { c.sessions.Do(p.Tick) })
	rpc.Handle(&c.admin, api.ShowAuthority, func(rpc.None) (all api.Authority, _ error) {
		done := make(chan struct{})
		c.sessions.Do(func() { p.Count(func() { close(done) }) })
		select {
		case <-done:
		case <-time.After(countTimeout):
		}
		c.sessions.Do(func() { all = p.Status() })
		return all, nil
	})
	return nil
}

// tryAuthority refuses files whose rules would not fit.
func (c *Controller) tryAuthority(n *network) error {
	if c.planner == nil {
		return nil
	}
	return c.planner.Try(n.Registry, n.policy)
}

// awaitAuthority returns once the switches use the latest rules, or are too slow.
func (c *Controller) awaitAuthority() {
	for range updateTimeout / authority.TickPeriod {
		settled := true
		c.sessions.Do(func() { settled = c.planner == nil || c.planner.Settled() })
		if settled || c.ctx.Err() != nil {
			return
		}
		time.Sleep(authority.TickPeriod)
	}
	c.log.Warn("the rules are still being updated; see: weir show authority")
}
