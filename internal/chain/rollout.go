package chain

import (
	"cmp"
	"slices"
	"time"
)

// Times, both chosen.
const (
	// DefaultSettle is the longest that a frame is taken to need for a chain.
	DefaultSettle = 500 * time.Millisecond
	resendAfter   = time.Second
)

// Rollout is the controller's side of dissemination; a single switch runs one
// for itself. Feed it events, and call Tick after them and several times a
// second. Store it as JSON before sending what Tick returns, whenever Serial or
// Switches has changed; a restarted controller goes on from that. The zero
// value is ready. It is not safe for concurrent use.
type Rollout struct {
	Format int     `json:"format"`
	Serial uint64  `json:"serial"`
	Active *Plan   `json:"active"`
	Steps  []*Plan `json:"steps,omitempty"` // still to be activated
	// Preparing says that the first step has been sent out.
	Preparing bool     `json:"preparing,omitempty"`
	Target    Config   `json:"target"`           // where the steps lead
	Queued    *Queued  `json:"queued,omitempty"` // the update after that
	Dead      []string `json:"dead,omitempty"`
	// Switches holds all that ever joined. An absent one may still forward, so
	// it holds updates up until it returns or is forgotten.
	Switches map[string]*Member `json:"switches,omitempty"`
	// Settle replaces DefaultSettle.
	Settle time.Duration `json:"-"`

	stage     uint64        // the serial that all must acknowledge; 0 after a restart
	settledAt time.Duration // 0 until all have
}

// Queued is an update that has not begun.
type Queued struct {
	Target Config  `json:"target"`
	Steps  []*Plan `json:"steps"`
}

// Member is a switch's progress, which a restart forgets.
type Member struct {
	present     bool
	sent, acked uint64
	sentAt      time.Duration
}

// Send is an order for a switch.
type Send struct {
	To    string
	Order Order
}

// Configure checks a configuration and plans the way to it, after any update
// that is under way. On an error nothing changes. It keeps c's maps.
func (r *Rollout) Configure(c Config) error {
	if err := c.Check(); err != nil {
		return err
	}
	if len(r.Switches) == 0 || r.Active == nil {
		r.Active, r.Target = &Plan{Version: r.Order().version() + 1, Chains: c.Chains, Boxes: c.Boxes}, c
		r.Format, r.Steps, r.Queued, r.Preparing = Format, nil, nil, false
		r.advance()
		return nil
	}
	steps, err := Steps(r.Target, c, r.Dead)
	if err != nil {
		return err
	}
	if r.Queued = nil; len(steps) > 0 {
		r.Queued = &Queued{c, steps}
	}
	r.Serial++
	return nil
}

func (o Order) version() uint64 { return cmp.Or(o.Prepared, o.Active, &Plan{}).Version }

// Join notes that a switch has connected, or connected again.
func (r *Rollout) Join(name string) {
	if r.Switches == nil {
		r.Switches = map[string]*Member{}
	}
	r.Switches[name] = &Member{present: true}
}

// Leave notes that a switch's connection is lost.
func (r *Rollout) Leave(name string) {
	if m := r.Switches[name]; m != nil {
		m.present = false
	}
}

// Forget stops waiting for a switch that is known to forward no more.
func (r *Rollout) Forget(name string) { delete(r.Switches, name) }

// Ack notes that a switch has applied the order with this serial.
func (r *Rollout) Ack(name string, serial uint64) {
	if m := r.Switches[name]; m != nil && serial <= m.sent {
		m.acked = max(m.acked, serial)
	}
}

// SetDead notes that an instance has died or recovered. The news goes out at
// once, even past a stalled update: it cannot make a frame skip a box.
func (r *Rollout) SetDead(box string, dead bool) {
	if slices.Contains(r.Dead, box) == dead || dead && (r.Active == nil || r.Active.Boxes[box] == nil) {
		return
	}
	if r.Dead = without(r.Dead, []string{box}); dead {
		r.Dead = append(r.Dead, box)
	}
	r.Serial++
}

// Order is what every switch should have now.
func (r *Rollout) Order() Order {
	o := Order{Format: Format, Serial: r.Serial, Active: r.Active, Dead: r.Dead}
	if r.Preparing && len(r.Steps) > 0 {
		o.Prepared = r.Steps[0]
	}
	return o
}

// Updating reports whether the latest configuration has yet to be activated.
func (r *Rollout) Updating() bool { return len(r.Steps) > 0 || r.Queued != nil }

// Waiting lists the switches that have not acknowledged the current stage.
func (r *Rollout) Waiting() []string {
	return slices.DeleteFunc(names(r.Switches), func(name string) bool {
		m := r.Switches[name]
		return m != nil && m.acked >= cmp.Or(r.stage, r.Serial)
	})
}

func (r *Rollout) advance() {
	r.Serial++
	r.stage, r.settledAt = r.Serial, 0
}

// Tick moves an update on, and returns the orders to send.
func (r *Rollout) Tick(now time.Duration) (sends []Send) {
	if r.Active == nil {
		return nil
	}
	switch r.stage = cmp.Or(r.stage, r.Serial); {
	case len(r.Waiting()) > 0:
		r.settledAt = 0
	case r.Preparing && len(r.Steps) > 0:
		r.Active, r.Steps, r.Preparing = r.Steps[0], r.Steps[1:], false
		r.Dead = slices.DeleteFunc(slices.Clone(r.Dead), func(name string) bool { return r.Active.Boxes[name] == nil })
		r.advance()
	case r.settledAt == 0:
		r.settledAt = now + cmp.Or(r.Settle, DefaultSettle)
	case now >= r.settledAt && r.Updating():
		if len(r.Steps) == 0 {
			r.Steps, r.Target, r.Queued = r.Queued.Steps, r.Queued.Target, nil
		}
		r.Steps[0].Version, r.Preparing = r.Active.Version+1, true
		r.advance()
	}
	for _, name := range names(r.Switches) {
		if m := r.Switches[name]; m != nil && m.present && m.acked < r.Serial && (m.sent < r.Serial || now-m.sentAt >= resendAfter) {
			m.sent, m.sentAt = r.Serial, now
			sends = append(sends, Send{name, r.Order()})
		}
	}
	return sends
}
