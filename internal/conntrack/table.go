package conntrack

import (
	"time"

	"github.com/weirswitch/weir/internal/flow"
)

// A full table spares a request that was in use within busyFor, if one of the next
// maxSpared was not. Both are chosen.
const busyFor, maxSpared = 30 * time.Second, 32

// Table remembers requests until they have been idle for their Tuple.Timeout, or must make room.
type Table[T any] struct {
	limit    int
	lastUsed func(*T) time.Duration
	byTuple  map[flow.Tuple]*entry[T]
	ring     []*entry[T]
	hand     int // the next in the ring to make room
}

type entry[T any] struct {
	request flow.Tuple
	value   T
}

// NewTable makes a table of so many requests. lastUsed reads from a request's value when it was last in use.
func NewTable[T any](limit int, lastUsed func(*T) time.Duration) *Table[T] {
	return &Table[T]{limit: limit, lastUsed: lastUsed, byTuple: map[flow.Tuple]*entry[T]{}}
}

// Len counts the requests, including those that have timed out.
func (t *Table[T]) Len() int { return len(t.ring) }

func (t *Table[T]) idle(e *entry[T], now time.Duration) time.Duration {
	return now - t.lastUsed(&e.value)
}

// Find returns the value of a request that still admits replies, or nil.
func (t *Table[T]) Find(request *flow.Tuple, now time.Duration) *T {
	if e := t.byTuple[*request]; e != nil && t.idle(e, now) < request.Timeout() {
		return &e.value
	}
	return nil
}

// Add returns a request's value, which the caller must mark as in use. If another request
// has to make room, evict gets its value, and whether it still admitted replies.
func (t *Table[T]) Add(request *flow.Tuple, now time.Duration, evict func(value *T, early bool)) *T {
	if e := t.byTuple[*request]; e != nil {
		return &e.value
	}
	e := &entry[T]{request: *request}
	t.byTuple[*request] = e
	if len(t.ring) < t.limit {
		t.ring = append(t.ring, e)
		return &e.value
	}
	for spared := 0; spared < maxSpared && t.idle(t.ring[t.hand], now) < busyFor; spared++ {
		t.hand = (t.hand + 1) % t.limit
	}
	old := t.ring[t.hand]
	delete(t.byTuple, old.request)
	evict(&old.value, t.idle(old, now) < old.request.Timeout())
	t.ring[t.hand], t.hand = e, (t.hand+1)%t.limit
	return &e.value
}
