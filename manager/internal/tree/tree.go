// Package tree chooses a switch's way to one controller.
//
// Each switch offers its neighbors the list of switches between the controller
// and itself, and tries the shortest offer that does not list it. An offer is
// only a claim: the switch passes it on, and relays along it, once the
// controller has answered over that very path. So the tree grows outward from
// the controller, and a path that has ceased to exist cannot spread.
//
// A Machine has no sockets and no clock; it counts neighbor.Tick.
package tree

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// MaxDepth is the most relays between a switch and a controller.
const MaxDepth = channel.MaxRecords

// Timers in ticks, all chosen.
const (
	timeout      = 20 // without an answer, before a parent is given up
	trialTicks   = 10 // the same, for a shorter path while the old one still works
	firstShun    = 40 // for which a failed parent is the last resort; doubles
	maxDoublings = 5
	repeatTicks  = 10
	eagerRepeats = 2 // after a change, on the next ticks
)

// Advert is what a switch tells its neighbors.
type Advert struct {
	// Serial grows with every change, also of a link further up.
	Serial uint32
	// Path runs from a root to the sender. It is empty if the sender has none.
	Path []packet.MAC
}

// Route is a way to the controller.
type Route struct {
	// Parent is a neighbor or, with port 0, one of the switch's uplinks.
	Parent neighbor.Key
	// Above runs from a root to the parent. It is empty for an uplink.
	Above  []packet.MAC
	serial uint32
}

func (r *Route) same(o *Route) bool {
	return r == o || r != nil && o != nil && r.Parent == o.Parent && r.serial == o.serial
}

type offer struct {
	route     *Route // nil if it cannot be used
	serial    uint32
	failures  int
	shunnedTo int
}

// Machine is one switch's place in one tree. It is not safe for concurrent use.
type Machine struct {
	self   packet.MAC
	offers map[neighbor.Key]*offer
	ticks  int

	trying, proven *Route
	attempt        uint64
	answered       bool // in this attempt
	quietSince     int

	serial    uint32
	changedAt int
	due       bool
}

// New makes a machine that knows no way.
func New(self packet.MAC) *Machine { return &Machine{self: self, offers: map[neighbor.Key]*offer{}} }

// Trying is the way for the switch's own packets, or nil. The attempt changes
// whenever that does.
func (m *Machine) Trying() (r *Route, attempt uint64) { return m.trying, m.attempt }

// Proven is the way that is advertised and used for others' packets, or nil.
func (m *Machine) Proven() *Route { return m.proven }

// Settled reports that the controller has answered in this attempt.
func (m *Machine) Settled() bool { return m.answered }

// Advert is the present advert.
func (m *Machine) Advert() Advert {
	if m.proven == nil {
		return Advert{Serial: m.serial}
	}
	return Advert{m.serial, append(slices.Clip(m.proven.Above), m.self)}
}

// Due reports, once, that the advert is to be sent to every neighbor.
func (m *Machine) Due() (due bool) {
	due, m.due = m.due, false
	return due
}

// Hear takes a neighbor's advert. One that is not newer changes nothing.
func (m *Machine) Hear(from neighbor.Key, a Advert) {
	if old := m.offers[from]; old != nil && int32(a.Serial-old.serial) <= 0 {
		return
	}
	o := &offer{serial: a.Serial}
	if n := len(a.Path); n > 0 && n <= MaxDepth && a.Path[n-1] == from.ID && !slices.Contains(a.Path, m.self) {
		o.route = &Route{from, a.Path, a.Serial}
	}
	m.offers[from] = o
	m.choose()
}

// Uplink says that the controller answers on an uplink, whose key has port 0.
func (m *Machine) Uplink(key neighbor.Key) {
	if m.offers[key] == nil {
		m.offers[key] = &offer{route: &Route{Parent: key}}
		m.choose()
	}
}

// Forget says that a neighbor or an uplink is gone.
func (m *Machine) Forget(key neighbor.Key) {
	delete(m.offers, key)
	m.choose()
}

// Answered says that a controller which has accepted the switch has answered a
// packet that was sent in this attempt.
func (m *Machine) Answered(attempt uint64) {
	if attempt != m.attempt || m.trying == nil {
		return
	}
	o := m.offers[m.trying.Parent]
	shunned := o.shunnedTo > m.ticks
	m.answered, m.quietSince, o.failures, o.shunnedTo = true, m.ticks, 0, 0
	if m.prove(m.trying); shunned {
		m.choose()
	}
}

// Disconnected says that the switch is no longer welcome. The parent is not to blame.
func (m *Machine) Disconnected() {
	m.prove(nil)
	m.try(m.trying)
}

// Tick gives up a parent that carries no answers, and repeats the advert.
func (m *Machine) Tick() {
	m.ticks++
	if since := m.ticks - m.changedAt; m.serial != 0 && (since <= eagerRepeats || since%repeatTicks == 0) {
		m.due = true
	}
	if m.trying == nil {
		return
	}
	trial, quiet := m.proven != nil && m.proven.Parent != m.trying.Parent, m.ticks-m.quietSince
	if quiet >= timeout || trial && quiet >= trialTicks {
		o := m.offers[m.trying.Parent]
		o.shunnedTo = m.ticks + firstShun<<min(o.failures, maxDoublings)
		o.failures++
		if m.quietSince, m.answered = m.ticks, false; !trial {
			m.prove(nil)
		}
	}
	m.choose()
}

func (m *Machine) prove(r *Route) {
	if !r.same(m.proven) {
		m.proven, m.changedAt, m.due = r, m.ticks, true
		m.serial++
	}
}

func (m *Machine) try(r *Route) {
	m.trying, m.answered, m.quietSince = r, false, m.ticks
	m.attempt++
}

func (m *Machine) choose() {
	if m.proven != nil {
		if o := m.offers[m.proven.Parent]; o == nil || o.route == nil {
			m.prove(nil)
			m.answered = false
		}
	}
	var best *offer
	for _, o := range m.offers {
		if o.route != nil && (best == nil || m.compare(o, best) < 0) {
			best = o
		}
	}
	var r *Route
	if best != nil {
		r = best.route
	}
	if !r.same(m.trying) {
		m.try(r)
	}
}

// compare puts failed parents last, to be tried in turn; then it prefers the
// shorter path, and then the parent that the switch has.
func (m *Machine) compare(a, b *offer) int {
	rank := func(o *offer) (failed, foreign int) {
		is := func(r *Route) bool { return r != nil && r.Parent == o.route.Parent }
		if o.shunnedTo > m.ticks {
			failed = o.shunnedTo
		}
		switch {
		case is(m.proven):
			return failed, 0
		case is(m.trying):
			return failed, 1
		}
		return failed, 2
	}
	failedA, foreignA := rank(a)
	failedB, foreignB := rank(b)
	return cmp.Or(cmp.Compare(failedA, failedB), cmp.Compare(len(a.route.Above), len(b.route.Above)),
		cmp.Compare(foreignA, foreignB), a.route.Parent.Compare(b.route.Parent))
}

const (
	advertVersion = 1
	advertLen     = 6
)

// Append appends the advert for a replica's tree.
func (a Advert) Append(b []byte, replica control.Replica) []byte {
	b = binary.BigEndian.AppendUint32(append(b, advertVersion, byte(replica)), a.Serial)
	for _, id := range a.Path {
		b = append(b, id[:]...)
	}
	return b
}

// ReadAdvert reads what Append wrote.
func ReadAdvert(b []byte) (a Advert, replica control.Replica, ok bool) {
	const idLen = len(packet.MAC{})
	if len(b) < advertLen || b[0] != advertVersion || b[1] >= control.MaxReplicas || (len(b)-advertLen)%idLen != 0 {
		return a, 0, false
	}
	a.Serial = binary.BigEndian.Uint32(b[2:])
	for id := range slices.Chunk(b[advertLen:], idLen) {
		a.Path = append(a.Path, packet.MAC(id))
	}
	return a, control.Replica(b[1]), true
}
