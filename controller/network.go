package controller

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
)

// network is the operator's files, with what they say. It does not change once loaded.
type network struct {
	enforce.Network
	kind  *enforce.Kind
	files files
}

// loadRegistry reads a network's file. enforcement, if not empty, takes the place of the file's.
func loadRegistry(file, enforcement string, read registry.Reader) (*registry.Registry, error) {
	var mode registry.Mode
	if enforcement != "" {
		if err := mode.UnmarshalText([]byte(enforcement)); err != nil {
			return nil, err
		}
	}
	return registry.Load(file, mode, read)
}

func loadNetwork(file, enforcement string, read registry.Reader) (*network, error) {
	r, err := loadRegistry(file, enforcement, read)
	if err != nil {
		return nil, err
	}
	n := &network{Network: enforce.Network{Registry: r}, kind: kinds[r.Enforcement]}
	return n, n.kind.Load(&n.Network, read)
}

// warnings lists the settings in force that have no effect.
func (c *Controller) warnings() []string {
	n, list := c.network.Load(), []string{}
	for _, w := range n.Warnings {
		list = append(list, w.Error())
	}
	if own, err := registry.ReadStorage(c.options.File); err == nil && own != c.fileStorage {
		list = append(list, "the keys of the store change only with a restart")
	}
	return list
}

// refusals lists the switches that have called, and forward nothing since they could not join.
func (c *Controller) refusals() (list []string) {
	c.sessions.Do(func() {
		for _, name := range c.network.Load().Switches {
			if problem := c.sessions.Switch(name).Problem; problem != "" {
				list = append(list, name+" did not join: "+problem)
			}
		}
	})
	return list
}

func (c *Controller) logWarnings() {
	for _, text := range c.warnings() {
		c.log.Warn("a setting has no effect", zap.String("warning", text))
	}
}

// refusal says why a network cannot take the place of the one in force.
func (c *Controller) refusal(n *network) (err error) {
	if old := c.network.Load(); n.kind != old.kind || n.Addresses.Controller != old.Addresses.Controller {
		return errors.New("enforcement and the controller's address change only with a restart; on etcd, with --publish")
	}
	c.sessions.Do(func() { err = c.mode.Try(&n.Network) })
	return err
}

// adopt puts a network in force on this controller, or changes nothing.
func (c *Controller) adopt(n *network) error {
	err := c.refusal(n)
	if err != nil {
		return err
	}
	c.sessions.Do(func() {
		if err = c.mode.Apply(&n.Network); err == nil {
			c.network.Store(n)
			c.review()
		}
	})
	if err == nil {
		c.logWarnings()
	}
	return err
}

// Times, all chosen.
const (
	updateTimeout  = 20 * time.Second // for all the steps of an update
	confirmTimeout = 5 * time.Second  // for a switch to answer
	pollPeriod     = 2 * time.Millisecond
)

// errNotInForce marks a change that was accepted, and that some switch does not follow yet.
var errNotInForce = errors.New("the change is accepted, but not in force everywhere")

// await returns once done reports true under the lock, or the time is up.
func (c *Controller) await(timeout time.Duration, done func() bool) (ok bool) {
	for deadline := time.Now().Add(timeout); ; time.Sleep(pollPeriod) {
		c.sessions.Do(func() { ok = done() })
		if ok || time.Now().After(deadline) || c.ctx.Err() != nil {
			return ok
		}
	}
}

// confirm waits until the connected switches have carried out all that they were told.
func (c *Controller) confirm() error {
	var unconfirmed map[*session.Switch]bool
	var late []*session.Switch
	c.sessions.Do(func() { unconfirmed = c.sessions.Confirm() })
	c.await(confirmTimeout, func() bool {
		late = slices.Collect(maps.Keys(unconfirmed))
		return !slices.ContainsFunc(late, (*session.Switch).Connected)
	})
	if len(late) > 0 {
		return fmt.Errorf("%w: no confirmation came from %s\n  see: weir show topology; if a switch is gone for good: weir revoke NAME", errNotInForce, enforce.Names(late))
	}
	return nil
}

// settle waits until the switches follow what the mode was last given.
func (c *Controller) settle() (problem error) {
	finished := c.await(updateTimeout, func() bool {
		var busy bool
		busy, problem = c.mode.Progress()
		return !busy
	})
	switch err := c.confirm(); {
	case problem != nil:
		return fmt.Errorf("%w: %w", errNotInForce, problem)
	case err == nil && !finished:
		return fmt.Errorf("%w: the switches are still being updated after %v", errNotInForce, updateTimeout)
	default:
		return err
	}
}
