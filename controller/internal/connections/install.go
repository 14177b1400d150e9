package connections

import (
	"math/rand/v2"

	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// Below its kind, a cookie says who installed the rule: the replica, then a number for that
// replica's session with the switch. Its lowest bit is the Direction.
const (
	replicaShift, epochShift = 48, 16
	ownerBits                = 1<<56 - 1<<epochShift
)

func directionOf(cookie uint64) Direction { return Direction(cookie & 1) }

// requestOf is the request of the connection that a rule belongs to.
func requestOf(m *flow.Match, cookie uint64) flow.Tuple {
	t := m.Key.Tuple()
	if directionOf(cookie) == Reply {
		return t.Reversed()
	}
	return t
}

// installer sends the rules of connections.
type installer struct {
	table     *Table
	owners    map[*session.Switch]uint64 // the ownerBits of cookies
	lastMeter uint32
	mod       openflow.FlowMod // used again for each rule
}

func newInstaller(t *Table) *installer {
	return &installer{table: t, owners: map[*session.Switch]uint64{}, lastMeter: rand.Uint32()}
}

func (in *installer) joined(s *session.Switch) {
	in.owners[s] = uint64(in.table.Replica)<<replicaShift | uint64(rand.Uint32())<<epochShift
}

// Cookie marks a rule as this controller's, so that a later one sweeps it up.
func (t *Table) Cookie(s *session.Switch, kind rules.Kind) uint64 {
	return kind.Cookie() | t.rules.owners[s]
}

// prepare starts in.mod as a rule for one direction.
func (in *installer) prepare(c *Connection, d Direction, command openflow.FlowCommand) *openflow.FlowMod {
	m, t := &in.mod, c.Flow(d)
	m.Command, m.Priority, m.OutGroup = command, rules.PriorityFlow, openflow.AnyGroup
	m.Idle, m.Flags, m.Instructions = 0, 0, openflow.Instructions{Apply: m.Instructions.Apply[:0]}
	t.Match(&m.Match)
	return m
}

// place narrows a direction's match to one hop.
func place(m *flow.Match, c *Connection, d Direction, h *paths.Hop) {
	tag := uint64(h.TagIn)
	if tag != 0 {
		tag |= flow.VLANPresent
	}
	m.With(flow.InPort, uint64(h.At.Port)).With(flow.VLANID, tag)
	// A packet that opens a connection is no reply. It misses, and is judged as a request.
	m.Mask.Set(flow.Opens, 0)
	if d == Reply && h.At == c.entry(Reply) && c.CanOpen() && h.At.Switch.MatchesOpens {
		m.With(flow.Opens, 0)
	}
}

// install sends some of a way's rules, the last first.
func (in *installer) install(c *Connection, d Direction, hops []paths.Hop) {
	if len(hops) == 0 {
		return
	}
	t, m := in.table, in.prepare(c, d, openflow.FlowAdd)
	c.changed = t.Clock.Elapsed()
	for i := len(hops) - 1; i >= 0; i-- {
		h, s := &hops[i], hops[i].At.Switch
		if !s.Connected() {
			continue
		}
		place(&m.Match, c, d, h)
		m.Cookie, m.Instructions.Apply = t.Cookie(s, rules.Flow)|uint64(d), t.carrier.Install(m.Instructions.Apply[:0], c, d, h)
		m.Idle, m.Flags, m.Instructions.Meter = 0, 0, 0
		if h.At == c.entry(d) {
			m.Idle, m.Flags, m.Instructions.Meter = rules.Seconds(t.Judge.Registry.Limits.FlowIdle), openflow.SendRemoved, in.meter(c, d)
		}
		s.Send(m)
	}
}

func (in *installer) uninstall(c *Connection, d Direction, hops []paths.Hop) {
	m := in.prepare(c, d, openflow.FlowDeleteStrict)
	for i := range hops {
		h := &hops[i]
		place(&m.Match, c, d, h)
		h.At.Switch.Send(m)
		in.table.carrier.Uninstall(c, d, h)
	}
}

// meter makes sure of a direction's meter, if it has a rate.
func (in *installer) meter(c *Connection, d Direction) openflow.MeterID {
	kbps := c.Verdict.Kbps
	if kbps == 0 {
		return 0
	}
	if c.meters[d] == 0 {
		in.lastMeter++
		c.meters[d] = openflow.MeterID(in.table.Replica+1)<<28 | openflow.MeterID(in.lastMeter%(1<<28))
	}
	const leastBurst = 128 // kilobits, about ten full frames
	c.entry(d).Switch.Send(&openflow.MeterMod{Meter: openflow.Meter{ID: c.meters[d], Flags: openflow.MeterKbps | openflow.MeterBurst,
		Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: kbps, Burst: max(kbps/10, leastBurst)}}}})
	return c.meters[d]
}

func (in *installer) deleteMeter(c *Connection, d Direction) {
	if id := c.meters[d]; id != 0 {
		c.entry(d).Switch.Send(&openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: id}})
	}
}

// wentIdle hears of a first rule that timed out, whichever replica installed it.
func (t *Table) wentIdle(s *session.Switch, m *openflow.FlowRemoved) {
	if m.Reason != openflow.RemovedIdle || rules.KindOf(m.Cookie) != rules.Flow {
		return
	}
	request, d := requestOf(&m.Match, m.Cookie), directionOf(m.Cookie)
	switch c := t.byRequest[request]; {
	case c == nil:
		t.remember(&request)
	case c.entry(d).Switch == s:
		c.idle[d] = true
		if c.idle[d.Other()] || c.Hops[d.Other()] == nil {
			t.close(c, false)
		}
	}
}
