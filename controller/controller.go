// Package controller runs a network of Weir switches from network.yaml and a
// policy. It puts the parts under internal together and answers the admin socket.
package controller

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/enrol"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/control"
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
	Store       string // likewise
	Replica     control.Replica
	Publish     bool // put this controller's files in place of a shared store's
	Console     ConsoleOptions
}

// Controller is a running controller.
type Controller struct {
	options     Options
	log         *zap.Logger
	store       *store.Store
	office      *enrol.Office
	sessions    *session.Set
	journal     *journal.Journal
	mode        enforce.Mode // under the sessions' lock; nil until it has started
	started     time.Time
	admin       rpc.Server
	ctx         context.Context
	fail        context.CancelCauseFunc // stops the controller
	storage     registry.Storage
	fileStorage registry.Storage // as its own file had it at the start
	up          atomic.Bool      // it has started, and is not on standby
	connected   atomic.Int64     // switches
	running     sync.WaitGroup

	// Parts add to these while the controller starts.
	closers    []func() error
	collectors []func(metrics.Sink) // run under the sessions' lock

	services  *directory.Directory // under the sessions' lock
	reloading sync.Mutex
	network   atomic.Pointer[network] // replaced under the sessions' lock
	refused   map[string]uint64       // connections by reason, under the sessions' lock
	members   map[string]packet.MAC   // the switches that belong, likewise
	revoked   []packet.MAC            // as the switches were told, under the sessions' lock
}

// Start starts a controller, which stops when the context ends. A standby returns
// only once it has taken over.
func Start(ctx context.Context, options Options, log *zap.Logger) (*Controller, error) {
	c := &Controller{options: options, log: log, sessions: session.New(log), started: time.Now()}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	c.fileStorage, _ = registry.ReadStorage(options.File) // opening the store reports the error
	for _, step := range []func() error{
		c.startStore, c.startNetwork, c.startMetrics, c.awaitTurn, c.startReplica,
		c.startOffice, c.startJournal, c.startServices, c.startMode, c.followFiles, c.startChannel, c.startConsole, c.startAdmin,
	} {
		if err := step(); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	c.logWarnings()
	c.up.Store(true)
	log.Info("the controller is running", zap.String("listen", options.Listen))
	return c, nil
}

// Context ends when the controller cannot go on, with that as its cause.
func (c *Controller) Context() context.Context { return c.ctx }

// Close stops the controller. The switches keep their rules.
func (c *Controller) Close() (err error) {
	c.fail(nil)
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

func (c *Controller) startMetrics() error {
	if c.options.Metrics == "" {
		return nil
	}
	listener, err := metrics.Listen(c.options.Metrics)
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	server := metrics.Serve(listener, func(m metrics.Sink) {
		if c.collectReplicas(m); !c.up.Load() {
			return
		}
		c.sessions.Do(func() {
			for _, collect := range c.collectors {
				collect(m)
			}
		})
	}, c.serving)
	c.closers = append(c.closers, server.Close)
	return nil
}

// show answers a route with what f reads under the sessions' lock.
func show[Out any](c *Controller, route rpc.Route[rpc.None, Out], f func() Out) {
	rpc.Handle(&c.admin, route, func(rpc.None) (out Out, _ error) {
		c.sessions.Do(func() { out = f() })
		return out, nil
	})
}

func (c *Controller) startAdmin() error {
	rpc.Handle(&c.admin, api.Reload, func(rpc.None) (rpc.None, error) { return rpc.None{}, c.Reload() })
	rpc.Handle(&c.admin, api.ShowWarnings, func(rpc.None) ([]string, error) { return append(c.warnings(), c.refusals()...), nil })
	c.closers = append(c.closers, c.admin.Close)
	return c.admin.Listen(string(statedir.Socket(c.options.StateDir)))
}
