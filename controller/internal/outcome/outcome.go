// Package outcome counts and journals what becomes of the frames that switches send up.
package outcome

import (
	"net/netip"

	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
)

// Reason is why a frame is dropped, apart from the policy.
type Reason uint8

// The reasons.
const (
	Malformed Reason = iota
	Tagged
	Unregistered
	WrongPort
	Spoofed
	Limit
	NoHost
	NoRoute
	Stray
	Forbidden
	Busy
	PoolEmpty
	Revoked
	reasons
)

func (r Reason) String() string {
	return [reasons]string{
		"malformed", "tagged", "unregistered", "wrong_port", "spoofed", "limit", "no_host", "no_route", "stray", "forbidden", "busy", "pool_empty", "revoked",
	}[r]
}

// Recorder belongs under the sessions' lock.
type Recorder struct {
	clock    *clock.Clock
	journal  func(journal.Verdict)
	verdicts map[string]uint64
	drops    [reasons]uint64
}

// NewRecorder makes a recorder that passes each verdict to note.
func NewRecorder(c *clock.Clock, note func(journal.Verdict)) *Recorder {
	return &Recorder{clock: c, journal: note, verdicts: map[string]uint64{}}
}

// Drop counts a frame.
func (r *Recorder) Drop(reason Reason) { r.drops[reason]++ }

// DropMany counts so many frames.
func (r *Recorder) DropMany(reason Reason, frames int) { r.drops[reason] += uint64(frames) }

// Note journals a verdict on a flow that came in at a port. It fills in those, and the time.
func (r *Recorder) Note(t *flow.Tuple, at session.End, v journal.Verdict) {
	v.Time, v.Switch, v.Port, v.Type, v.Proto = r.clock.Now(), at.Switch.Name, at.Port, t.Type, t.Proto
	v.Src, v.Dst = netip.AddrPortFrom(t.SrcAddr(), t.SrcPort), netip.AddrPortFrom(t.DstAddr(), t.DstPort)
	r.verdicts[v.Action]++
	r.journal(v)
}

// Collect reports the counts.
func (r *Recorder) Collect(m metrics.Sink) {
	for action, n := range r.verdicts {
		m.Counter("controller_verdicts_total", "Verdicts, by action.", n, "action", action)
	}
	for reason := range reasons {
		m.Counter("controller_drops_total", "Frames dropped before or apart from the policy, by reason.", r.drops[reason], "reason", reason.String())
	}
}
