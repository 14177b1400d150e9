package controller

import (
	"context"

	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/enforce/authority"
	"github.com/weirswitch/weir/controller/internal/enforce/capabilities"
	"github.com/weirswitch/weir/controller/internal/enforce/chains"
	"github.com/weirswitch/weir/controller/internal/enforce/flows"
	"github.com/weirswitch/weir/controller/internal/registry"
)

// kinds has the mode for each value of enforcement.
var kinds = map[registry.Mode]*enforce.Kind{
	registry.Flows:        &flows.Kind,
	registry.Authority:    &authority.Kind,
	registry.Capabilities: &capabilities.Kind,
	registry.None:         &chains.Kind,
}

func (c *Controller) startMode() error {
	n := c.network.Load()
	env := &enforce.Env{
		Sessions: c.sessions, Store: c.store, Clock: clock.System(c.sessions.Do), Log: c.log, Replica: c.options.Replica, Admin: &c.admin,
		Services: c.services, Note: c.journal.Note, Secret: c.office.Secret, Every: c.every, Confirm: c.confirm, ServeHosts: c.serveHosts,
		Go: func(work func(context.Context)) { c.running.Go(func() { work(c.ctx) }) },
	}
	for _, other := range kinds {
		if other != n.kind && other.Retire != nil {
			if err := other.Retire(env); err != nil {
				return err
			}
		}
	}
	mode, err := n.kind.Start(env, &n.Network)
	if err != nil {
		return err
	}
	c.sessions.Do(func() {
		c.mode, c.collectors = mode, append(c.collectors, mode.Collect)
		c.expelStrangers()
	})
	return err
}
