// Package throttle is a token bucket that takes no lock and reads no clock, so
// that workers and state machines can both use it.
package throttle

import (
	"sync/atomic"
	"time"
)

// Time is kept in sixteenths of a nanosecond, so that a small frame at a high
// rate still costs something. That lasts for 18 years of running.
const ticksPerNano = 16

// Bucket keeps the one instant at which it will be full again.
type Bucket struct {
	full      atomic.Int64
	perToken  float64
	tolerance int64
}

// Set gives the tokens a second, and how many may be taken at once. It must come
// before any Take.
func (b *Bucket) Set(rate, burst float64) {
	b.perToken = ticksPerNano * 1e9 / rate
	b.tolerance = int64(min(burst*b.perToken, 1<<60))
}

// Take takes n tokens if they are there. A full bucket never refuses, however
// small it is.
func (b *Bucket) Take(now time.Duration, n int) bool {
	at, cost := int64(now)*ticksPerNano, max(int64(float64(n)*b.perToken), 1)
	for {
		full := b.full.Load()
		if full > at && full+cost-at > b.tolerance {
			return false
		}
		if b.full.CompareAndSwap(full, max(full, at)+cost) {
			return true
		}
	}
}
