package controller

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/rpc"
)

// startServices comes before the engine, which asks the directory about each flow.
func (c *Controller) startServices() (err error) {
	c.services, err = directory.Follow(c.store, func(change func()) {
		c.sessions.Do(func() {
			change()
			if n := c.network.Load(); c.engine != nil {
				c.engine.Apply(n.Registry, n.policy) // which rechecks running flows
			}
		})
	})
	if err != nil {
		return err
	}
	mode := c.network.Load().Enforcement
	if list, _ := c.listServices(api.DirectoryName{Name: directory.Root}); mode == registry.Authority && len(list) > 0 {
		return fmt.Errorf("enforcement: authority cannot guard published services, and the store has %d, such as %s\n"+
			"  start with --enforcement flows, and remove each with: weir service unpublish NAME", len(list), list[0].Name)
	}
	rpc.Handle(&c.admin, api.ListServices, c.listServices)
	rpc.Handle(&c.admin, api.Publish, func(q api.Publication) (none rpc.None, _ error) {
		if mode == registry.Authority || mode == registry.None {
			return none, fmt.Errorf("enforcement: %s cannot guard a published service; restart the controller with flows or capabilities", mode)
		}
		return none, c.editServices(q.DirectoryName, func(e *directory.Edit) error { return e.Publish(q.Host, q.Port) })
	})
	rpc.Handle(&c.admin, api.Unpublish, func(q api.DirectoryName) (none rpc.None, _ error) {
		return none, c.editServices(q, (*directory.Edit).Unpublish)
	})
	rpc.Handle(&c.admin, api.ChangeRights, func(q api.RightsChange) (lines []api.RightsLine, err error) {
		err = c.editServices(q.DirectoryName, func(e *directory.Edit) (err error) {
			lines, err = e.Rights(q)
			return err
		})
		return lines, err
	})
	return nil
}

func (c *Controller) listServices(q api.DirectoryName) (list []api.Service, err error) {
	asker, err := directory.ParseAsker(c.network.Load().Registry, q.As)
	if err == nil {
		c.sessions.Do(func() { list, err = c.services.List(asker, q.Name) })
	}
	return list, err
}

// editServices returns once the switches have dropped what is no longer allowed.
func (c *Controller) editServices(q api.DirectoryName, change func(*directory.Edit) error) error {
	if err := directory.Change(c.store, c.network.Load().Registry, q, change); err != nil {
		return err
	}
	done := make(chan struct{})
	c.sessions.Do(func() { c.sessions.Barrier(func() { close(done) }) })
	select {
	case <-done:
	case <-time.After(reloadTimeout):
		c.log.Warn("the directory has changed, but some switch has not confirmed")
	}
	return nil
}

// lookUpService answers DNS for an asker that is bound and has the right.
func (c *Controller) lookUpService(ip netip.Addr, name string) (addrs []netip.Addr, port uint16, ok bool) {
	n, r := c.network.Load(), c.bound(ip)
	var e directory.Endpoint
	c.sessions.Do(func() { e, ok = c.services.Resolve(directory.NewAsker(n.Registry, r.Host, r.Users), name) })
	if !ok || r.Host == "" {
		return nil, 0, false
	}
	addrs, _ = c.lookUp(ip, strings.ToLower(e.Host))
	return addrs, e.Port, true
}
