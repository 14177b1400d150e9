package datapath

import (
	"slices"
	"time"
)

// A worker between rounds: sleeping, and finding the lanes that have work.

const (
	// pollEvery is how long a busy worker goes without asking for lanes that have woken.
	pollEvery = 500 * time.Microsecond
	// retryAfter is how long it sleeps while a device has yet to take or finish frames.
	retryAfter = 50 * time.Microsecond

	// A lane is hot from when it moves hotBatch frames at once until it has not done so for
	// coolAfter. Each hot lane makes a sleep dearer, so a worker has at most maxHot.
	hotBatch  = 8
	coolAfter = 100 * time.Millisecond
	maxHot    = 16
)

// rest sleeps until there may be work, and reports false when it is time to stop.
func (w *worker) rest() bool {
	w.sleeping.Store(true)
	defer w.sleeping.Store(false)
	select {
	case <-w.datapath.stop:
		return false
	default:
	}
	switch {
	case w.datapath.config.BusyPoll || len(w.injected)+len(w.calls) > 0:
		w.poll(0)
	case len(w.active)+len(w.waiting) > 0:
		w.poll(retryAfter)
	default:
		w.poll(forever)
	}
	return true
}

func (w *worker) wake() {
	if w.sleeping.Swap(false) {
		w.poller.ring()
	}
}

func (w *worker) poll(timeout time.Duration) {
	w.polledAt, w.hot = w.now, slices.DeleteFunc(w.hot, w.cool)
	for _, n := range w.poller.wait(timeout) {
		w.activate(w.lane(n))
	}
}

func (w *worker) activate(l *lane) {
	if !l.active {
		l.active, w.active = true, append(w.active, l)
	}
}

// moved notes that a lane has received or sent so many frames at once.
func (w *worker) moved(l *lane, frames int) {
	if frames < hotBatch {
		return
	}
	if l.hotUntil == 0 {
		if len(w.hot) == maxHot {
			return
		}
		w.hot = append(w.hot, l)
		w.poller.heat(l.state.number, l.descriptors)
	}
	l.hotUntil = w.now + coolAfter
}

// cool returns a lane that has calmed down to the epoll set, and reports whether it did.
func (w *worker) cool(l *lane) bool {
	if w.now < l.hotUntil {
		return false
	}
	if err := w.poller.watch(l.state.number, l.descriptors); err != nil {
		l.hotUntil = w.now + coolAfter // the kernel is short of memory
		return false
	}
	w.poller.unheat(l.state.number)
	l.hotUntil = 0
	return true
}
