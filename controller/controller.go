// Package controller runs a network of Weir switches from network.yaml and a
// policy. It puts the parts under internal together and answers the admin socket.
package controller

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/authority"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/engine"
	"github.com/weirswitch/weir/controller/internal/enrol"
	"github.com/weirswitch/weir/controller/internal/fleet"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

// Options are what the command line sets.
type Options struct {
	File        string // network.yaml
	StateDir    string
	Listen      string // UDP, for uplinks
	Metrics     string
	Enforcement string // in place of the file's, if set
}

// Controller is a running controller.
type Controller struct {
	options Options
	log     *zap.Logger
	store   *store.Store
	office  *enrol.Office
	fleet   *fleet.Fleet
	journal *journal.Journal
	engine  *engine.Engine        // nil without enforcement
	planner *authority.Planner    // nil unless enforcement is authority
	rebound func(engine.Presence) // set by a mode that leaves flows to the switches
	chains  chains
	started time.Time
	admin   rpc.Server
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	// Parts add to these while the controller starts.
	closers    []func() error
	collectors []func(metrics.Sink) // run under the fleet's lock
	appliers   []func(*network)     // likewise, on a reload

	services  *directory.Directory // under the fleet's lock
	reloading sync.Mutex
	network   atomic.Pointer[network] // replaced under the fleet's lock
	refused   map[string]uint64       // connections by reason, under the fleet's lock
	revoked   []packet.MAC            // as the switches were told, under the fleet's lock
}

// Start starts a controller.
func Start(options Options, log *zap.Logger) (*Controller, error) {
	c := &Controller{options: options, log: log, fleet: fleet.New(log), started: time.Now()}
	c.ctx, c.stop = context.WithCancel(context.Background())
	for _, step := range []func() error{c.startNetwork, c.startStore, c.startOffice, c.startJournal, c.startServices, c.startAuthority, c.startEngine, c.startCapabilities, c.startChains, c.startChannel, c.startMetrics, c.startAdmin} {
		if err := step(); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	log.Info("the controller is running", zap.String("listen", options.Listen))
	return c, nil
}

// Close stops the controller. The switches keep their rules.
func (c *Controller) Close() (err error) {
	c.stop()
	c.running.Wait()
	for _, stop := range slices.Backward(c.closers) {
		err = errors.Join(err, stop())
	}
	return err
}

// every runs work at intervals until the controller stops.
func (c *Controller) every(period time.Duration, work func()) {
	c.running.Go(func() {
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for {
			select {
			case <-c.ctx.Done():
				return
			case <-ticker.C:
				work()
			}
		}
	})
}

func (c *Controller) startStore() error {
	lock, err := statedir.Lock(c.options.StateDir)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, lock.Close)
	if c.store, err = store.OpenFile(filepath.Join(c.options.StateDir, "store.db")); err == nil {
		c.closers = append(c.closers, c.store.Close)
	}
	return err
}

func (c *Controller) startMetrics() error {
	if c.options.Metrics == "" {
		return nil
	}
	listener, err := metrics.Listen(c.options.Metrics)
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	server := metrics.Serve(listener, func(m metrics.Sink) {
		c.fleet.Do(func() {
			for _, collect := range c.collectors {
				collect(m)
			}
		})
	}, func() error { return nil })
	c.closers = append(c.closers, server.Close)
	return nil
}

// show answers a route with what f reads under the fleet's lock.
func show[Out any](c *Controller, route rpc.Route[rpc.None, Out], f func() Out) {
	rpc.Handle(&c.admin, route, func(rpc.None) (out Out, _ error) {
		c.fleet.Do(func() { out = f() })
		return out, nil
	})
}

func (c *Controller) startAdmin() error {
	rpc.Handle(&c.admin, api.Reload, func(rpc.None) (rpc.None, error) { return rpc.None{}, c.Reload() })
	c.closers = append(c.closers, c.admin.Close)
	return c.admin.Listen(string(statedir.Socket(c.options.StateDir)))
}
