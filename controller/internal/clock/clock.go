// Package clock is the controller's only source of time, so that a simulation can pass in its own.
package clock

import "time"

// Clock tells the time, and runs work later.
type Clock struct {
	Now func() time.Time
	// After runs work once, under the sessions' lock.
	After func(wait time.Duration, work func())
	// Start is when the controller started.
	Start time.Time
}

// System is the machine's clock. locked runs work under the sessions' lock.
func System(locked func(work func())) *Clock {
	return &Clock{Now: time.Now, Start: time.Now(), After: func(wait time.Duration, work func()) {
		time.AfterFunc(wait, func() { locked(work) })
	}}
}

// Elapsed is the time since Start. It never goes back.
func (c *Clock) Elapsed() time.Duration { return c.Now().Sub(c.Start) }
