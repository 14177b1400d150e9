package authority

import (
	"hash/maphash"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/conntrack"
	"github.com/weirswitch/weir/internal/flow"
)

// Limits on the requests that a switch remembers, both chosen.
const (
	maxRequests    = 1 << 18
	refusalBuckets = 1 << 12
)

// requests are the flows that a switch has delivered to its hosts, each with the
// account of both its directions.
type requests struct {
	*conntrack.Table[datapath.Account]
	// A refused frame's answer rests on the bucket of the request that would make
	// it a reply.
	refusals []datapath.Account
	seed     maphash.Seed
}

func newRequests(limit int) requests {
	table := conntrack.NewTable(limit, func(a *datapath.Account) time.Duration { return a.Used })
	return requests{table, make([]datapath.Account, refusalBuckets), maphash.MakeSeed()}
}

func (t *requests) bucket(request *flow.Tuple) *datapath.Account {
	return &t.refusals[maphash.Comparable(t.seed, *request)%refusalBuckets]
}

// remember notes a request that is being delivered.
func (c *Core) remember(q *datapath.Query, request *flow.Tuple) {
	if q.Tracing() {
		return
	}
	account := c.requests.Find(request, q.Now)
	if account == nil {
		c.cache.Revoke(c.requests.bucket(request))
		account = c.requests.Add(request, q.Now, c.forget)
	}
	q.Use(account)
}

func (c *Core) forget(account *datapath.Account, early bool) {
	if early {
		c.counts.Forgotten++
	}
	c.cache.Revoke(account)
}
