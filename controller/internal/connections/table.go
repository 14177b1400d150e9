package connections

import (
	"iter"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/conntrack"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// maxDormant bounds the requests that are remembered after their rules have gone.
const maxDormant = 1 << 19

// Config connects a table to the rest of the controller.
type Config struct {
	Sessions  *session.Set
	Clock     *clock.Clock
	Outcomes  *outcome.Recorder
	Log       *zap.Logger
	Replica   control.Replica
	Edge      *hosts.Edge
	Judge     *Judge
	Map       *paths.Map
	Waypoints *paths.Waypoints
}

// Table is the connections that this controller has installed.
type Table struct {
	Config
	carrier Carrier
	rules   *installer
	sweeper sweeper

	byRequest map[flow.Tuple]*Connection
	byHost    map[*hosts.Host]map[*Connection]struct{} // at either end
	// dormant has the requests whose rules have gone, each with the time when. A reply
	// to one has the policy asked about the request again.
	dormant   *conntrack.Table[time.Duration]
	rerouting bool
	// outOfReach has the absent switches on which a revoked flow may still be running.
	outOfReach map[*session.Switch]bool
}

// NewTable makes a table that follows the sessions and the bindings.
func NewTable(config Config, carrier Carrier) *Table {
	t := &Table{
		Config: config, carrier: carrier, byRequest: map[flow.Tuple]*Connection{}, byHost: map[*hosts.Host]map[*Connection]struct{}{},
		dormant: conntrack.NewTable(maxDormant, func(since *time.Duration) time.Duration { return *since }), outOfReach: map[*session.Switch]bool{},
	}
	t.rules, t.sweeper = newInstaller(t), sweeper{table: t}
	t.Waypoints.Changed = t.rerouteSoon
	t.Judge.Hosts.Watch(func(h *hosts.Host, was *binding.Record) {
		if !was.Same(&h.Record) {
			for c := range t.byHost[h] {
				t.recheck(c)
			}
		}
	})
	t.Sessions.Observe(session.Observer{
		Joined: t.joined, Expelled: t.expelled, Link: func(session.Link, bool) { t.rerouteSoon() }, Report: t.sweeper.reported, Removed: t.wentIdle,
	})
	return t
}

// Tick must be called every hosts.TickPeriod.
func (t *Table) Tick() { t.sweeper.tick() }

// Len counts the connections.
func (t *Table) Len() int { return len(t.byRequest) }

// All yields the connections. They may be revoked meanwhile.
func (t *Table) All() iter.Seq[*Connection] { return maps.Values(t.byRequest) }

// Of yields those that have a host at either end.
func (t *Table) Of(h *hosts.Host) iter.Seq[*Connection] { return maps.Keys(t.byHost[h]) }

// OutOfReach yields the absent switches on which a revoked flow may still be running.
func (t *Table) OutOfReach() iter.Seq[*session.Switch] { return maps.Keys(t.outOfReach) }

// Find returns the connection that a packet belongs to, or nil.
func (t *Table) Find(tuple *flow.Tuple, opens bool) (*Connection, Direction) {
	if c := t.byRequest[*tuple]; c != nil {
		return c, Request
	}
	if request, ok := conntrack.RequestOf(tuple, opens); ok {
		if c := t.byRequest[request]; c != nil && c.Hops[Reply] != nil {
			return c, Reply
		}
	}
	return nil, Request
}

// Dormant reports a request whose rules have gone, and whose replies may still come.
func (t *Table) Dormant(request *flow.Tuple) bool {
	return t.dormant.Find(request, t.Clock.Elapsed()) != nil
}

// knows reports a request that is running or dormant.
func (t *Table) knows(request *flow.Tuple) bool {
	return t.byRequest[*request] != nil || t.Dormant(request)
}

func (t *Table) remember(request *flow.Tuple) {
	now := t.Clock.Elapsed()
	*t.dormant.Add(request, now, func(*time.Duration, bool) {}) = now
}

// open installs a connection. first is the direction of the frame that m holds, if there
// is one. The rule by which that frame enters goes last, once every other switch on the
// connection's ways has confirmed, and then the frame is released.
func (t *Table) open(request *flow.Tuple, from, to *hosts.Host, v policy.Verdict, first Direction, m *hosts.Miss) {
	if from.At == to.At && v.Action != policy.Waypoint {
		return // whatever joins them on that port has delivered it
	}
	c := &Connection{Tuple: *request, Senders: [2]*hosts.Host{from, to}, Verdict: v, pending: 1}
	c.stops, c.Hops = t.plan(c, from.At, to.At)
	if c.stops == nil {
		t.Outcomes.Drop(outcome.NoRoute)
		return
	}
	t.byRequest[c.Tuple] = c
	for _, h := range c.Senders {
		if t.byHost[h] == nil {
			t.byHost[h] = map[*Connection]struct{}{}
		}
		t.byHost[h][c] = struct{}{}
	}
	t.Edge.Limits.CountFlows(from, from.At, 1)
	if m != nil {
		c.frames = t.Edge.Waits.Keep(nil, m)
	}
	t.rules.install(c, first, c.Hops[first][1:])
	t.rules.install(c, first.Other(), c.Hops[first.Other()])
	confirmed := func(ok bool) { t.confirm(c, first, ok) }
	asked := append(make([]*session.Switch, 0, 16), c.entry(first).Switch)
	for _, hops := range c.Hops {
		for _, h := range hops {
			if !h.Spare && !slices.Contains(asked, h.At.Switch) {
				asked = append(asked, h.At.Switch)
				c.pending++
				h.At.Switch.Barrier(confirmed)
			}
		}
	}
	confirmed(true)
}

func (t *Table) confirm(c *Connection, first Direction, ok bool) {
	if !ok {
		t.close(c, false)
	}
	c.pending--
	if c.pending > 0 || c.closed {
		return
	}
	t.rules.install(c, first, c.Hops[first][:1])
	for _, f := range c.frames {
		if packet.Ethernet(f.Frame).Src() == c.SrcMAC {
			t.carrier.Release(c, Request, f.Frame)
		} else {
			t.carrier.Release(c, Reply, f.Frame)
		}
	}
	t.Edge.Waits.Release(c.frames)
	c.frames = nil
}

// close removes a connection's rules. Its replies may wake it for a while.
func (t *Table) close(c *Connection, revoked bool) {
	if c.closed {
		return
	}
	c.closed = true
	for _, d := range Directions {
		t.rules.uninstall(c, d, c.Hops[d])
		t.rules.deleteMeter(c, d)
		h := c.Senders[d]
		delete(t.byHost[h], c)
		if len(t.byHost[h]) == 0 {
			delete(t.byHost, h)
		}
	}
	delete(t.byRequest, c.Tuple)
	t.Edge.Limits.CountFlows(c.Senders[Request], c.entry(Request), -1)
	t.Edge.Waits.Release(c.frames)
	t.Outcomes.DropMany(outcome.NoRoute, len(c.frames))
	t.remember(&c.Tuple)
	// An absent switch keeps its rules, so the others must refuse what it sends by them.
	t.carrier.Closed(c, revoked || slices.ContainsFunc(c.stops, absent))
	if c.outOfReach() && c.Senders[Request].At == c.entry(Request) && c.Senders[Reply].At == c.entry(Reply) {
		t.outOfReach[c.entry(Request).Switch] = true
	}
}

// Revoke ends a connection that is no longer allowed, and journals why.
func (t *Table) Revoke(c *Connection, why *policy.Verdict) {
	t.close(c, true)
	t.note("revoked", &c.Tuple, c.entry(Request), c.Senders[Request], c.Senders[Reply], why)
}

// Recheck applies a new policy, registry or directory of services to every connection.
func (t *Table) Recheck() {
	t.sweeper.startOver()
	for _, c := range t.byRequest {
		t.recheck(c)
	}
}

// recheck closes a connection whose verdict, hosts or middleboxes have changed.
// If it is still allowed in some other way, its next frame opens it again.
func (t *Table) recheck(c *Connection) {
	from, to := c.Senders[Request], c.Senders[Reply]
	switch r := t.Judge.Decide(&c.Tuple, from, to); {
	case !r.Permits():
		t.Revoke(c, &r.Verdict)
	case !r.Same(c.Verdict) || from.At != c.entry(Request) || to.At != c.entry(Reply) || !t.Waypoints.Serve(c.stops, r.Waypoints):
		t.close(c, true)
	default:
		c.Verdict = r.Verdict
	}
}

func (t *Table) note(action string, request *flow.Tuple, at session.End, from, to *hosts.Host, v *policy.Verdict) {
	note := journal.Verdict{Action: action, SrcHost: from.NameOf(request.SrcAddr()), DstHost: to.NameOf(request.DstAddr())}
	if len(from.Users) > 0 {
		note.User = from.Users[0].Name
	}
	if v.Rule != nil {
		note.Rule = v.Rule.At
	}
	t.Outcomes.Note(request, at, note)
}
