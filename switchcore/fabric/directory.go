package fabric

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// Timers and limits, all chosen.
const (
	refreshPeriod  = 2 * time.Minute
	recordLifetime = 3*refreshPeriod + time.Minute
	locationIdle   = 2 * time.Minute
	sweepPeriod    = 15 * time.Second
	maxClaimants   = 8 // groups that use one IP address
)

// key is a MAC address or an IP address.
type key struct {
	mac packet.MAC
	ip  netip.Addr
}

func (k key) String() string {
	if k.ip.IsValid() {
		return k.ip.String()
	}
	return k.mac.String()
}

func (k key) hash() uint64 {
	if !k.ip.IsValid() {
		return k.mac.Uint64()
	}
	b := k.ip.As16()
	return rendezvous.Score(be.Uint64(b[:]), be.Uint64(b[8:]))
}

// replicas are a key's relays. A switch that is alone has no second.
type replicas [2]packet.MAC

func (r *replicas) has(id packet.MAC) bool { return r[0] == id || r[1] == id }

func (c *Core) relays(k key) (r replicas) {
	var first, second uint64
	hash := k.hash()
	for _, m := range c.mesh.Members() {
		var score uint64
		if c.uniform { // the same order, without a logarithm
			score = rendezvous.Score(hash, m.ID.Uint64())
		} else {
			score = math.Float64bits(rendezvous.Weighted(hash, m.ID.Uint64(), float64(m.Weight)))
		}
		if score >= first {
			r, first, second = replicas{m.ID, r[0]}, score, first
		} else if score >= second {
			r[1], second = m.ID, score
		}
	}
	return r
}

// record is what a relay knows. A MAC address has one, and an IP address one for
// each group. It outlives a loss of the path to its switch, which may not have
// noticed that loss and so would not register again.
type record struct {
	at, mac       packet.MAC
	group         Group
	seen, expires time.Duration
}

func (c *Core) reachable(id packet.MAC) bool {
	_, ok := c.mesh.Distance(nil, id)
	return ok
}

// lookup gives the record in the asker's group, or else all others.
func (c *Core) lookup(k key, asker Group) (found []record) {
	for _, r := range c.records[k] {
		if !c.reachable(r.at) {
			continue
		} else if r.group == asker {
			return append(found[:0], r)
		}
		found = append(found, r)
	}
	return found
}

func (c *Core) find(k key, group Group) *record {
	list := c.records[k]
	for i := range list {
		if list[i].group == group || !k.ip.IsValid() {
			return &list[i]
		}
	}
	return nil
}

// enrol takes a registration. Of two switches that claim a host, the one that
// heard it last wins, and the other is told.
func (c *Core) enrol(from packet.MAC, e entry) {
	now := c.cache.Now()
	fresh := record{from, e.mac, e.group, now - e.idle, now + recordLifetime}
	switch r := c.find(e.key, e.group); {
	case r == nil && (c.recorded == MaxRecords || len(c.records[e.key]) == maxClaimants):
		c.counts.Overflowed++
		return
	case r == nil:
		c.records[e.key] = append(c.records[e.key], fresh)
		c.recorded++
	case r.at != from && fresh.seen < r.seen && c.reachable(r.at):
		c.queue(from, topic{moved, e.key, e.group})
	default:
		old := *r
		if *r = fresh; old.at != from {
			c.queue(old.at, topic{moved, e.key, e.group})
			if old.mac != e.mac && c.relays(e.key)[0] == c.mesh.ID() {
				c.queue(from, topic{contested, e.key, e.group})
			}
		}
	}
	c.release(e.key)
}

func (c *Core) erase(k key, gone func(record) bool) {
	before := c.records[k]
	after := slices.DeleteFunc(before, gone)
	if c.recorded -= len(before) - len(after); len(after) == 0 {
		delete(c.records, k)
	} else if len(after) < len(before) {
		c.records[k] = after
	}
}

// location is a cached answer of a relay. The cache is apart from the records and
// the hosts, so that no amount of traffic can push those out.
type location struct {
	at      packet.MAC
	account datapath.Account
}

// locate caches where a host is, or forgets that if at is zero.
func (c *Core) locate(mac, at packet.MAC) {
	if l := c.locations[mac]; l != nil && l.at == at {
		return
	} else if l != nil {
		c.cache.Revoke(&l.account)
		delete(c.locations, mac)
	}
	if c.hosts[mac] == nil && at != c.mesh.ID() && c.reachable(at) {
		c.trimCache(c.config.Cache - 1)
		c.locations[mac] = &location{at, datapath.Account{Used: c.cache.Now()}}
	}
}

// trimCache evicts the least recently used of a few, until so many are left.
func (c *Core) trimCache(size int) {
	const sample = 8
	for len(c.locations) > max(size, 0) {
		var victim packet.MAC
		oldest, seen := time.Duration(math.MaxInt64), 0
		for mac, l := range c.locations {
			if l.account.Used < oldest {
				victim, oldest = mac, l.account.Used
			}
			if seen++; seen == sample {
				break
			}
		}
		c.counts.Evicted++
		c.locate(victim, packet.MAC{})
	}
}

func (c *Core) ageDirectory(now time.Duration) {
	for k := range c.records {
		c.erase(k, func(r record) bool { return now >= r.expires })
	}
	for mac, l := range c.locations {
		if now-l.account.Used > locationIdle {
			c.locate(mac, packet.MAC{})
		}
	}
}
