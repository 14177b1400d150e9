package ports

import (
	"slices"
	"sync"
)

// Kind says what happened to a port.
type Kind uint8

// The kinds of Event.
const (
	Added Kind = iota + 1
	Changed
	Removed
)

// Event is a change of a port, with its status afterwards.
type Event struct {
	Kind   Kind
	Status Status
}

// backlog is how many events may wait for slow subscribers. Beyond it a port's
// changes merge, so that a flapping link cannot grow the queue.
const backlog = 1024

// eventQueue delivers events from a goroutine of its own.
type eventQueue struct {
	bell chan struct{}
	done sync.WaitGroup

	mu          sync.Mutex
	subscribers []func(Event)
	queue       []Event
}

func newEventQueue() *eventQueue {
	h := &eventQueue{bell: make(chan struct{}, 1)}
	h.done.Go(func() {
		for range h.bell {
			h.mu.Lock()
			events, subscribers := h.queue, h.subscribers
			h.queue = nil
			h.mu.Unlock()
			for _, e := range events {
				for _, f := range subscribers {
					f(e)
				}
			}
		}
	})
	return h
}

func (h *eventQueue) subscribe(f func(Event)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.subscribers = append(h.subscribers, f)
}

func (h *eventQueue) post(e Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.subscribers) == 0 {
		return
	}
	if e.Kind == Changed && len(h.queue) >= backlog {
		h.queue = slices.DeleteFunc(h.queue, func(old Event) bool { return old.Kind == Changed && old.Status.Number == e.Status.Number })
	}
	h.queue = append(h.queue, e)
	select {
	case h.bell <- struct{}{}:
	default:
	}
}

// close delivers what is queued. Nothing may be posted afterwards.
func (h *eventQueue) close() {
	close(h.bell)
	h.done.Wait()
}
