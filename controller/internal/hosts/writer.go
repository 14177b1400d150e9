package hosts

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
)

// Limits on writing, both chosen.
const (
	maxWrites = 8192 // changes that wait for the store
	maxBatch  = 16   // in one transaction, each of several records
)

// Writer writes bindings to the store, outside the lock and in batches. The table
// learns of them as it does of any replica's, by following the store. Its exported
// methods are called without the lock.
type Writer struct {
	table   *Table
	queue   chan write
	stopped chan struct{}
}

type write struct {
	change func(binding.Book) // may run more than once
	then   func(error)        // under the lock
}

var errBusy = errors.New("the controller is too busy to store this now")

func newWriter(t *Table) *Writer {
	return &Writer{table: t, queue: make(chan write, maxWrites), stopped: make(chan struct{})}
}

// Run writes until the context ends.
func (w *Writer) Run(ctx context.Context) {
	defer close(w.stopped)
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-w.queue:
			w.commit(first)
		}
	}
}

// Flush writes what waits, and reports whether anything did. A simulation calls it in place of Run.
func (w *Writer) Flush() (wrote bool) {
	for ; len(w.queue) > 0; wrote = true {
		w.commit(<-w.queue)
	}
	return wrote
}

// commit stores a change, and some that wait behind it.
func (w *Writer) commit(first write) {
	t, batch := w.table, []write{first}
	for len(batch) < maxBatch && len(w.queue) > 0 {
		batch = append(batch, <-w.queue)
	}
	var r *registry.Registry
	t.Sessions.Do(func() { r = t.registry })
	err := t.Store.Update(func(tx *store.Tx) error {
		for _, each := range batch {
			each.change(binding.Book{Tx: tx, Registry: r, Now: t.Clock.Now(), Log: journal.Bind})
		}
		return nil
	})
	if err != nil {
		t.Log.Error("cannot store bindings", zap.Error(err))
	}
	t.Sessions.Do(func() {
		for _, each := range batch {
			each.then(err)
		}
	})
}

// propose queues a change. then runs once the change is stored and the table
// has seen it, or has failed.
func (w *Writer) propose(change func(binding.Book), then func(error)) {
	select {
	case w.queue <- write{change, then}:
	default:
		w.table.Outcomes.Drop(outcome.Busy)
		then(errBusy)
	}
}

// Await makes a change, and returns once the table has it.
func (w *Writer) Await(change func(binding.Book)) error {
	result := make(chan error, 1)
	w.table.Sessions.Do(func() { w.propose(change, func(err error) { result <- err }) })
	select {
	case err := <-result:
		return err
	case <-w.stopped:
		return net.ErrClosed
	}
}

// Login binds a user to the host at an address.
func (w *Writer) Login(ip netip.Addr, u binding.User) error {
	var done bool
	if err := w.Await(func(b binding.Book) { done = b.Login(ip, u) }); err != nil || done {
		return err
	}
	return errors.New("this machine has left the network, or has too many users")
}

// Logout unbinds the users of the host at an address.
func (w *Writer) Logout(ip netip.Addr) error { return w.Await(func(b binding.Book) { b.Logout(ip) }) }
