package controller

import (
	"fmt"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/rpc"
)

// startServices comes before the mode, which asks the directory about each flow.
func (c *Controller) startServices() (err error) {
	c.services, err = directory.Follow(c.store, func(change func()) {
		c.sessions.Do(func() {
			change()
			if c.mode == nil {
				return
			}
			if err := c.mode.Apply(&c.network.Load().Network); err != nil { // which rechecks running flows
				c.fail(fmt.Errorf("cannot follow the directory of services: %w", err))
			}
		})
	})
	if err != nil {
		return err
	}
	n := c.network.Load()
	refusal := n.Refuses(combine.Services)
	// Without a policy there is nothing for them to narrow.
	if list, _ := c.listServices(api.DirectoryName{Name: directory.Root}); refusal != nil && n.Rules != nil && len(list) > 0 {
		return fmt.Errorf("the store has %d published services, such as %s, and %w, or remove each there with: weir service unpublish NAME", len(list), list[0].Name, refusal)
	}
	rpc.Handle(&c.admin, api.ListServices, c.listServices)
	rpc.Handle(&c.admin, api.Publish, func(q api.Publication) (none rpc.None, _ error) {
		if refusal != nil {
			return none, refusal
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
	return c.settle()
}
