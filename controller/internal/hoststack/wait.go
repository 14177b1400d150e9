package hoststack

import (
	"net"
	"os"
	"sync"
	"time"
)

// waiter blocks the callers of a listener, connection or socket, and keeps their deadlines.
type waiter struct {
	changed         sync.Cond // on the stack's lock
	closed          bool
	readBy, writeBy time.Time
}

// until waits, with the lock held, for a condition, a deadline or the close.
func (w *waiter) until(deadline *time.Time, ready func() bool) error {
	for ; !w.closed; w.changed.Wait() {
		if passed(*deadline, time.Now()) {
			return os.ErrDeadlineExceeded
		}
		if ready() {
			return nil
		}
	}
	return net.ErrClosed
}

func passed(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

func (w *waiter) overdue(now time.Time) bool { return passed(w.readBy, now) || passed(w.writeBy, now) }

func (w *waiter) shut() {
	w.closed = true
	w.changed.Broadcast()
}

func (w *waiter) set(t time.Time, deadlines ...*time.Time) error {
	w.changed.L.Lock()
	defer w.changed.L.Unlock()
	for _, deadline := range deadlines {
		*deadline = t
	}
	w.changed.Broadcast()
	return nil
}

func (w *waiter) SetDeadline(t time.Time) error      { return w.set(t, &w.readBy, &w.writeBy) }
func (w *waiter) SetReadDeadline(t time.Time) error  { return w.set(t, &w.readBy) }
func (w *waiter) SetWriteDeadline(t time.Time) error { return w.set(t, &w.writeBy) }
