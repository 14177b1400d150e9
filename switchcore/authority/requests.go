package authority

import (
	"hash/maphash"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
)

// Limits on the requests that a switch remembers, all chosen.
const (
	maxRequests = 1 << 18
	// A full table spares a request that was in use this lately, if one of the next
	// few was not.
	busyFor, maxSpared = 30 * time.Second, 32
	refusalBuckets     = 1 << 12
)

// requests are the flows that a switch has delivered to its hosts. An entry admits
// nothing by itself: it makes a reply count as its request, on which the rules in
// force then decide. So a change of policy need not visit the entries.
type requests struct {
	byTuple map[flow.Tuple]*request
	ring    []*request
	hand    int
	limit   int
	// A refused frame's answer rests on the bucket of the request that would make
	// it a reply.
	refusals []datapath.Account
	seed     maphash.Seed
}

type request struct {
	flow.Tuple
	account datapath.Account // of both directions
}

func newRequests(limit int) requests {
	return requests{byTuple: map[flow.Tuple]*request{}, limit: limit, refusals: make([]datapath.Account, refusalBuckets), seed: maphash.MakeSeed()}
}

func (t *requests) bucket(request *flow.Tuple) *datapath.Account {
	return &t.refusals[maphash.Comparable(t.seed, *request)%refusalBuckets]
}

// find returns a request that still admits replies, or nil.
func (t *requests) find(tuple *flow.Tuple, now time.Duration) *request {
	if r := t.byTuple[*tuple]; r != nil && now-r.account.Used < r.Timeout() {
		return r
	}
	return nil
}

// remember notes a request that is being delivered.
func (c *Core) remember(q *datapath.Query, tuple *flow.Tuple) {
	if q.Tracing() {
		return
	}
	t := &c.requests
	r := t.find(tuple, q.Now)
	if r == nil {
		c.cache.Revoke(t.bucket(tuple))
		if r = t.byTuple[*tuple]; r == nil {
			r = &request{Tuple: *tuple}
			c.insert(r, q.Now)
		}
	}
	q.Use(&r.account)
}

func (c *Core) insert(r *request, now time.Duration) {
	t := &c.requests
	if t.byTuple[r.Tuple] = r; len(t.ring) < t.limit {
		t.ring = append(t.ring, r)
		return
	}
	for spared := 0; spared < maxSpared && now-t.ring[t.hand].account.Used < busyFor; spared++ {
		t.hand = (t.hand + 1) % t.limit
	}
	old := t.ring[t.hand]
	if now-old.account.Used < old.Timeout() {
		c.counts.Forgotten++
	}
	c.cache.Revoke(&old.account)
	delete(t.byTuple, old.Tuple)
	t.ring[t.hand], t.hand = r, (t.hand+1)%t.limit
}
