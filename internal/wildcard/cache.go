package wildcard

import (
	"iter"
	"slices"
)

// Cache holds an ingress switch's cache rules, each with a value of the
// caller's. Safe rules agree wherever they overlap, so they need no priorities.
// A search goes from the most recently used on, and a miss reads every entry:
// the cache is meant for hundreds. It is for one goroutine at a time.
type Cache[V any] struct {
	limit   int
	entries []*Entry[V] // most recently used first
}

// Entry is a cached box. The caller may change the value.
type Entry[V any] struct {
	Box
	Value V
}

// NewCache returns a cache of at most limit entries, and at least one.
func NewCache[V any](limit int) *Cache[V] { return &Cache[V]{limit: max(limit, 1)} }

// Len is the number of entries.
func (c *Cache[V]) Len() int { return len(c.entries) }

// Lookup returns an entry that holds the point, or nil, and counts as its use.
func (c *Cache[V]) Lookup(p *Point) *Entry[V] {
	for i, e := range c.entries {
		if e.Holds(p) {
			c.promote(i)
			return e
		}
	}
	return nil
}

func (c *Cache[V]) promote(i int) {
	e := c.entries[i]
	copy(c.entries[1:], c.entries[:i])
	c.entries[0] = e
}

// Put adds an entry. It returns the one that made room, if any: that with the
// same box, or else the least recently used of a full cache.
func (c *Cache[V]) Put(box Box, value V) (evicted *Entry[V]) {
	i := slices.IndexFunc(c.entries, func(e *Entry[V]) bool { return e.Box == box })
	if i < 0 {
		if len(c.entries) < c.limit {
			c.entries = append(c.entries, nil)
		}
		i = len(c.entries) - 1
	}
	evicted, c.entries[i] = c.entries[i], &Entry[V]{box, value}
	c.promote(i)
	return evicted
}

// DeleteFunc removes the entries for which stale is true.
func (c *Cache[V]) DeleteFunc(stale func(*Entry[V]) bool) {
	c.entries = slices.DeleteFunc(c.entries, stale)
}

// All yields the entries, most recently used first.
func (c *Cache[V]) All() iter.Seq[*Entry[V]] { return slices.Values(c.entries) }
