package engine

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
)

const (
	maxInjected = 8192 // changes that wait for the store
	maxBatch    = 16   // in one transaction, each of several records
)

// The clerk writes bindings to the store, outside the lock and in batches. The
// engine learns of them as it does of any replica's, by following the store.
type clerk struct {
	errands chan errand
	stop    chan struct{}
	done    sync.WaitGroup
}

type errand struct {
	change func(binding.Book) // may run more than once
	then   func(error)        // under the lock
}

var errBusy = errors.New("the controller is too busy to store this now")

func (c *clerk) start(e *Engine) {
	c.errands, c.stop = make(chan errand, maxInjected), make(chan struct{})
	c.done.Go(func() {
		for {
			select {
			case <-c.stop:
				return
			case first := <-c.errands:
				batch := []errand{first}
				for len(batch) < maxBatch && len(c.errands) > 0 {
					batch = append(batch, <-c.errands)
				}
				e.commit(batch)
			}
		}
	})
}

func (c *clerk) close() {
	close(c.stop)
	c.done.Wait()
}

func (e *Engine) commit(batch []errand) {
	var r *registry.Registry
	e.Sessions.Do(func() { r = e.registry })
	err := e.Store.Update(func(tx *store.Tx) error {
		for _, each := range batch {
			each.change(binding.Book{Tx: tx, Registry: r, Now: time.Now(), Log: journal.Bind})
		}
		return nil
	})
	if err != nil {
		e.Log.Error("cannot store bindings", zap.Error(err))
	}
	e.Sessions.Do(func() {
		for _, each := range batch {
			each.then(err)
		}
	})
}

// propose queues a change. then runs once the change is stored and the engine
// has seen it, or has failed.
func (e *Engine) propose(change func(binding.Book), then func(error)) {
	select {
	case e.clerk.errands <- errand{change, then}:
	default:
		e.drops[dropBusy]++
		then(errBusy)
	}
}

// await is propose for callers without the lock.
func (e *Engine) await(change func(binding.Book)) error {
	result := make(chan error, 1)
	e.Sessions.Do(func() { e.propose(change, func(err error) { result <- err }) })
	select {
	case err := <-result:
		return err
	case <-e.clerk.stop:
		return net.ErrClosed
	}
}

// Login binds a user to the host at an address. Call it without the lock.
func (e *Engine) Login(ip netip.Addr, u binding.User) error {
	var done bool
	if err := e.await(func(b binding.Book) { done = b.Login(ip, u) }); err != nil || done {
		return err
	}
	return errors.New("this machine has left the network, or has too many users")
}

// Logout unbinds the users of the host at an address. Call it without the lock.
func (e *Engine) Logout(ip netip.Addr) error { return e.await(func(b binding.Book) { b.Logout(ip) }) }
