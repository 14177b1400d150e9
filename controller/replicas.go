package controller

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/textfile"
)

// The store, and this controller's place among those that share it.

// openStore opens the embedded store or etcd, as the network's file and the options say.
func openStore(options Options) (s *store.Store, storage registry.Storage, err error) {
	if storage, err = registry.ReadStorage(options.File); err != nil {
		return nil, storage, err
	}
	if storage.Store = cmp.Or(options.Store, storage.Store); storage.Store == "" {
		s, err = store.OpenFile(filepath.Join(options.StateDir, "store.db"))
		return s, storage, err
	}
	location, err := store.ParseLocation(storage.Store)
	if err != nil {
		return nil, storage, err
	}
	config, err := storeTLS(storage, location)
	if err == nil {
		s, err = store.OpenEtcd(location, config)
	}
	return s, storage, err
}

func storeTLS(storage registry.Storage, location store.Location) (*tls.Config, error) {
	if storage.StoreCA == "" && storage.StoreCert == "" && location.Local() {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if storage.StoreCA != "" {
		text, err := textfile.Read(storage.StoreCA)
		if config.RootCAs = x509.NewCertPool(); err != nil || !config.RootCAs.AppendCertsFromPEM([]byte(text)) {
			return nil, fmt.Errorf("store-ca: %w", cmp.Or(err, errors.New("the file holds no certificate")))
		}
	}
	if storage.StoreCert != "" {
		pair, err := tls.LoadX509KeyPair(storage.StoreCert, cmp.Or(storage.StoreKey, storage.StoreCert))
		if err != nil {
			return nil, fmt.Errorf("store-cert: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

func (c *Controller) startStore() (err error) {
	if c.options.Replica >= control.MaxReplicas {
		return fmt.Errorf("--replica goes from 0 to %d", control.MaxReplicas-1)
	}
	lock, err := statedir.Lock(c.options.StateDir)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, lock.Close)
	if c.store, c.storage, err = openStore(c.options); err != nil {
		return err
	}
	c.closers = append(c.closers, c.store.Close)
	if !c.store.Shared() {
		return nil
	}
	path := filepath.Join(c.options.StateDir, "instance")
	instance, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		instance = fmt.Appendf(nil, "%016x", rand.Uint64())
		err = statedir.WriteFile(path, instance)
	}
	if err != nil {
		return err
	}
	return c.store.Attend(c.storage.StaleAfter, func() store.Replica {
		self := c.self()
		return store.Replica{Number: self.Number, Instance: string(instance), Switches: self.Switches, Files: self.Files}
	})
}

func (c *Controller) self() api.Replica {
	self := api.Replica{Number: int(c.options.Replica), Acting: c.up.Load(), Switches: int(c.connected.Load())}
	if self.Acting {
		self.Files = c.network.Load().Version
	}
	return self
}

// alone reports whether one replica does all the work.
func (c *Controller) alone() bool { return !c.network.Load().kind.Shared }

var errStandby = errors.New("this replica is on standby")

// ready is why this controller must not send anything to switches, or nil. It takes
// no lock, since it is asked before every write to a switch.
func (c *Controller) ready() error {
	if err := context.Cause(c.ctx); err != nil || !c.store.Shared() {
		return err
	}
	standing := c.store.Standing()
	switch {
	case standing.Age > c.storage.StaleAfter:
		return fmt.Errorf("this replica's copy of the store may be out of date: %w", cmp.Or(standing.Err, os.ErrDeadlineExceeded))
	case c.alone() && (len(standing.Replicas) == 0 || standing.Replicas[0].Number != int(c.options.Replica)):
		return errStandby
	}
	return nil
}

const watchPeriod = 50 * time.Millisecond

// awaitTurn keeps a standby from starting further until the replicas that have
// served longer are gone. It then loads the files as they are by then.
func (c *Controller) awaitTurn() error {
	if c.ready() == nil {
		return nil
	}
	c.log.Info("on standby")
	var admin rpc.Server
	rpc.Handle(&admin, api.ShowReplicas, c.replicas)
	if err := admin.Listen(string(statedir.Socket(c.options.StateDir))); err != nil {
		return err
	}
	defer admin.Close()
	for c.ready() != nil {
		select {
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		case <-time.After(watchPeriod):
		}
	}
	c.options.Publish = false
	return c.startNetwork()
}

// startReplica has the controller let go of its switches whenever it is not ready,
// so that they turn to the other replicas at once.
func (c *Controller) startReplica() error {
	c.sessions.Gate = c.ready
	count := func(change int64) func(*session.Switch) { return func(*session.Switch) { c.connected.Add(change) } }
	c.sessions.Do(func() { c.sessions.Observe(session.Observer{Joined: count(1), Left: count(-1)}) })
	rpc.Handle(&c.admin, api.ShowReplicas, c.replicas)
	rpc.HandleStream(&c.admin, api.Backup, func(_ context.Context, _ rpc.None, w io.Writer) error { return c.store.Backup(w) })
	if !c.store.Shared() {
		return nil
	}
	var was error
	c.every(watchPeriod, func() {
		err := c.ready()
		switch {
		case errors.Is(err, errStandby):
			c.fail(errors.New("another replica took over while this one was cut off; start it again, as a standby"))
		case err != nil && was == nil:
			c.log.Error("letting go of the switches", zap.Error(err))
			c.sessions.Do(func() {
				for s := range c.sessions.Lines() {
					s.Drop(err.Error())
				}
			})
		case err == nil && was != nil:
			c.log.Info("the store is back")
		}
		was = err
	})
	return nil
}

// awaitReplicas returns nil once every replica has this version of the files in force,
// or has let go of its switches. A listing outlives its replica's readiness, so one that
// is no longer listed serves nobody.
func (c *Controller) awaitReplicas(version string) error {
	// Long enough for a dead replica's listing to run out, which an election in etcd restarts.
	timeout := 2 * (c.storage.StaleAfter + time.Second)
	for start := time.Now(); ; time.Sleep(watchPeriod) {
		waited := time.Since(start)
		standing := c.store.Standing()
		if c.network.Load().Version != version {
			return errors.New("other files have taken the place of these, by a reload on another replica or a restore of the store\n  to put these in force, run again: weir reload")
		}
		err := cmp.Or(context.Cause(c.ctx), unconfirmed(standing, version, waited))
		if err == nil {
			return nil
		} else if waited > timeout || c.ctx.Err() != nil {
			return fmt.Errorf("%w: %w\n  see: weir show replicas", errNotInForce, err)
		}
	}
}

// unconfirmed says why a standing does not show that every replica has a version of the
// files which was published this long ago, or is nil.
func unconfirmed(standing store.Standing, version string, ago time.Duration) error {
	if standing.Age > ago {
		return fmt.Errorf("the other replicas cannot be asked: %w", cmp.Or(standing.Err, os.ErrDeadlineExceeded))
	}
	for _, r := range standing.Replicas {
		if r.Files != "" && r.Files != version {
			return fmt.Errorf("replica %d has not taken them", r.Number)
		}
	}
	return nil
}

func (c *Controller) replicas(rpc.None) (api.Replicas, error) {
	standing := c.store.Standing()
	all := api.Replicas{Self: int(c.options.Replica), Ready: true, Store: "embedded", StoreAgeMS: standing.Age.Milliseconds(), Replicas: []api.Replica{c.self()}}
	if err := c.serving(); err != nil {
		all.Ready, all.Why = false, err.Error()
	}
	if c.store.Shared() {
		all.Store, all.Replicas = "etcd", []api.Replica{}
	}
	for _, r := range standing.Replicas {
		all.Replicas = append(all.Replicas, api.Replica{Number: r.Number, Acting: r.Files != "", Switches: r.Switches, Files: r.Files})
	}
	slices.SortFunc(all.Replicas, func(a, b api.Replica) int { return a.Number - b.Number })
	return all, nil
}

// serving is ready, for those who may ask while the controller starts.
func (c *Controller) serving() error {
	if err := c.ready(); err != nil || c.up.Load() {
		return err
	}
	return errors.New("the controller is starting")
}

func (c *Controller) collectReplicas(m metrics.Sink) {
	standing, err := c.store.Standing(), c.serving()
	m.Flag("controller_ready", "Whether this controller serves switches.", err == nil)
	m.Flag("controller_standby", "Whether this controller waits to take over from another.", errors.Is(err, errStandby))
	m.Gauge("controller_replicas", "Controllers that are running.", max(len(standing.Replicas), 1))
	m.Seconds("controller_store_age_seconds", "The most by which this controller's copy of the store may be out of date.", standing.Age)
	m.Counter("controller_store_failures_total", "Times that etcd did not answer.", standing.Failures)
}
