package portal

import (
	"hash/maphash"
	"net/netip"
	"strings"
	"sync"
	"time"
)

// Limits on wrong guesses, all chosen. A user's allowance is larger and returns
// faster than an address's, so that one address cannot lock a user out.
const (
	addressBurst, addressEvery = 5, 30 * time.Second
	userBurst, userEvery       = 15, 15 * time.Second
	slots                      = 1 << 14
)

// allowance is a fixed table of token buckets, each the time at which it is full
// again. Keys that collide share one, so no flood of names can push a count out.
type allowance [slots]time.Duration

// guesses limits attempts. Each is charged before the password is checked, so that
// attempts in parallel gain nothing.
type guesses struct {
	seed             maphash.Seed
	mu               sync.Mutex
	addresses, users allowance
}

func (g *guesses) buckets(ip netip.Addr, name string) (address, user *time.Duration) {
	return &g.addresses[maphash.Comparable(g.seed, ip)%slots], &g.users[maphash.String(g.seed, strings.ToLower(name))%slots]
}

// take charges an attempt, or says how long to wait.
func (g *guesses) take(ip netip.Addr, name string, now time.Duration) (wait time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	address, user := g.buckets(ip, name)
	a, u := max(*address, now)+addressEvery, max(*user, now)+userEvery
	if wait = max(0, a-now-addressBurst*addressEvery, u-now-userBurst*userEvery); wait == 0 {
		*address, *user = a, u
	}
	return wait
}

// refund undoes the charge for an attempt that was right.
func (g *guesses) refund(ip netip.Addr, name string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	address, user := g.buckets(ip, name)
	*address -= addressEvery
	*user -= userEvery
}
