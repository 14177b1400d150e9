package engine

import (
	"cmp"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

const (
	maxConnections = 1 << 20
	// denialTime is how long a switch drops a refused flow without asking again.
	denialTime = 2 * time.Second
	// settling is how long after a change of rules frames may still miss them.
	settling = time.Second
)

// The two directions of a connection.
const (
	request = iota
	reply
)

// connection is an allowed flow with its replies.
type connection struct {
	tuple
	ends    [2]*host       // the sender of each direction
	at      [2]session.End // where they were when it was allowed
	verdict policy.Verdict
	ways    [2]way
	changed time.Duration
	tickets []ticket // its capabilities that may not have expired

	pending int // barriers still out
	frames  []heldFrame
	closed  bool
}

// way is one direction's rules. Only the first has a timeout.
type way struct {
	hops  []hop // nil if this direction is not allowed
	meter openflow.MeterID
	idle  bool // the first rule is not on its switch
}

func (c *connection) tupleFor(way int) tuple {
	if way == reply {
		return c.reversed()
	}
	return c.tuple
}

// find returns the connection that a tuple is a direction of.
func (e *Engine) find(t tuple) (*connection, int) {
	if c := e.connections[t]; c != nil {
		return c, request
	}
	if c := e.connections[t.reversed()]; c != nil && c.ways[reply].hops != nil {
		return c, reply
	}
	return nil, 0
}

// resume takes a frame of a known connection. It reports false if the frame must
// be treated as a new request.
func (e *Engine) resume(c *connection, way int, m *miss) bool {
	switch {
	case c.pending > 0:
		c.frames = e.keep(c.frames, m)
		return true
	case way == reply && m.layout.Traits&packet.Opens != 0:
		return false
	case c.ways[way].idle || e.now()-c.changed > settling:
		if !e.charge(c.ends[way], m) {
			return true
		}
		c.ways[way].idle = false
		hops := c.ways[way].hops
		if e.grantor == nil { // else the grants after waypoints may have expired too
			hops = hops[:1]
		}
		e.install(c, way, hops)
	}
	e.release(c, way, m.frame)
	return true
}

// decide asks the policy about a request. It reports false if either host has
// no right to its address.
func (e *Engine) decide(t *tuple, from, to *host) (v policy.Verdict, audited, bound bool) {
	src, dst := e.classFor(from, t.SrcAddr()), e.classFor(to, t.DstAddr())
	if src == nil || dst == nil {
		return v, false, false
	}
	v = e.narrow(e.policy.Decide(t.ask(src, dst)), t, from, e.nameOf(to, t.DstAddr()))
	if audited = e.registry.Audit && v.Action <= policy.Redirect; audited {
		v = policy.Verdict{Action: policy.Allow, Rule: v.Rule}
	}
	v.OneWay = v.OneWay && !e.registry.Audit || !t.HasReplies()
	return v, audited, true
}

func permits(v *policy.Verdict) bool { return v.Action > policy.Redirect }

// request handles the first frame of a unicast flow from a bound address.
func (e *Engine) request(from *host, m *miss, t tuple) {
	to := e.hosts[t.DstMAC]
	if to == nil || !to.Present() {
		e.seek(t.DstMAC, m)
		return
	}
	if e.withheld(t) {
		e.refuse(m, dropRevoked)
		e.deny(m.at, t)
		return
	}
	if quoted := m.layout.Quoted(m.frame); quoted != nil {
		e.related(from, to, m, quoted)
		return
	}
	if back := t.reversed(); m.layout.Traits&packet.Opens == 0 && e.dormant.has(back, e.now()) && e.connections[back] == nil {
		if v, _, bound := e.decide(&back, to, from); bound && permits(&v) && !v.OneWay {
			e.open(back, to, from, v, reply, m)
			return
		}
	}
	v, audited, bound := e.decide(&t, from, to)
	if !bound {
		e.refuse(m, dropNoHost)
		return
	}
	action := v.Action.String()
	if audited {
		action = "would_deny"
	}
	e.noteVerdict(action, t, from.at, from, to, &v)
	switch {
	case permits(&v):
		if old := e.connections[t.reversed()]; old != nil && !v.OneWay {
			e.close(old) // the other end now asks for the same ports
		}
		if e.roomFor(from) {
			e.open(t, from, to, v, request, m)
		}
	case v.Action == policy.Redirect && t.IsHTTP():
		e.Station(m.frame[m.layout.L3:m.layout.End])
	case e.connections[t.reversed()] == nil && !e.dormant.has(t.reversed(), e.now()): // or the rule would hide replies
		e.deny(m.at, t)
	}
}

func (e *Engine) noteVerdict(action string, t tuple, at session.End, from, to *host, v *policy.Verdict) {
	note := describe(t, at)
	note.Action, note.SrcHost, note.DstHost = action, e.nameOf(from, t.SrcAddr()), e.nameOf(to, t.DstAddr())
	if len(from.Users) > 0 {
		note.User = from.Users[0].Name
	}
	if v.Rule != nil {
		note.Rule = v.Rule.At
	}
	e.note(note)
}

func (e *Engine) nameOf(h *host, ip netip.Addr) string {
	if h.outside != nil && ip.IsValid() && !h.Has(ip) {
		return registry.Outside
	}
	return h.Host
}

// open installs a connection. The rule by which its first frame enters goes last,
// once every other switch on its way has confirmed, and then the frame is released.
func (e *Engine) open(t tuple, from, to *host, v policy.Verdict, first int, m *miss) {
	c := &connection{tuple: t, ends: [2]*host{from, to}, at: [2]session.End{from.at, to.at}, verdict: v, pending: 1}
	if from.at == to.at && v.Action != policy.Waypoint {
		return // whatever joins them on that port has delivered it
	}
	var ok bool
	if c.ways[request].hops, c.ways[reply].hops, ok = e.plan(c); !ok {
		e.drops[dropNoRoute]++
		return
	}
	e.connections[t], from.connections[c], to.connections[c] = c, struct{}{}, struct{}{}
	from.opened++
	if e.port(from.at).opened++; m != nil {
		c.frames = e.keep(nil, m)
	}
	e.install(c, first, c.ways[first].hops[1:])
	e.install(c, 1-first, c.ways[1-first].hops)
	confirmed := func(ok bool) { e.confirm(c, first, ok) }
	asked := append(make([]*session.Switch, 0, 16), c.at[first].Switch)
	for i := range c.ways {
		for _, h := range c.ways[i].hops {
			if !h.spare && !slices.Contains(asked, h.at.Switch) {
				asked = append(asked, h.at.Switch)
				c.pending++
				h.at.Switch.Barrier(confirmed)
			}
		}
	}
	confirmed(true)
}

func (e *Engine) confirm(c *connection, first int, ok bool) {
	if !ok {
		e.close(c)
	}
	if c.pending--; c.pending > 0 || c.closed {
		return
	}
	e.install(c, first, c.ways[first].hops[:1])
	e.held -= len(c.frames)
	for _, f := range c.frames {
		if packet.Ethernet(f.frame).Src() == c.SrcMAC {
			e.release(c, request, f.frame)
		} else {
			e.release(c, reply, f.frame)
		}
	}
	c.frames = nil
}

// close removes a connection's rules. Its replies may wake it for a while.
func (e *Engine) close(c *connection) {
	if c.closed {
		return
	}
	c.closed = true
	for i := range c.ways {
		e.uninstall(c, i, c.ways[i].hops)
		if w := &c.ways[i]; w.meter != 0 {
			c.at[i].Switch.Send(&openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: w.meter}})
		}
		delete(c.ends[i].connections, c)
	}
	delete(e.connections, c.tuple)
	c.ends[request].opened--
	e.port(c.at[request]).opened--
	e.held -= len(c.frames)
	e.drops[dropNoRoute] += uint64(len(c.frames))
	e.dormant.add(c.tuple, e.now())
}

// recheck closes a connection whose verdict or hosts have changed. If it is still
// allowed in some other way, its next frame opens it again.
func (e *Engine) recheck(c *connection) {
	from, to, old := c.ends[request], c.ends[reply], &c.verdict
	v, _, bound := e.decide(&c.tuple, from, to)
	if bound && c.at == [2]session.End{from.at, to.at} && v.Action == old.Action && v.Kbps == old.Kbps && v.Queue == old.Queue &&
		v.OneWay == old.OneWay && slices.Equal(v.Waypoints, old.Waypoints) {
		c.verdict = v
		return
	}
	if e.revoke(c); !permits(&v) {
		e.noteVerdict("revoked", c.tuple, c.at[request], from, to, &v)
	}
}

// removed hears of a first rule that went idle, whichever replica installed it.
func (e *Engine) removed(s *session.Switch, m *openflow.FlowRemoved) {
	if m.Reason != openflow.RemovedIdle {
		return
	}
	t, way := tupleOf(&m.Match.Key), int(m.Cookie&cookieReply)
	if way == reply {
		t = t.reversed()
	}
	switch c := e.connections[t]; {
	case kindOf(m.Cookie) == kindTree:
		if old := e.trees[t]; old != nil {
			e.cut(old)
		}
	case c == nil:
		e.dormant.add(t, e.now())
	case c.at[way].Switch == s:
		c.ways[way].idle = true
		if other := &c.ways[1-way]; other.idle || other.hops == nil {
			e.close(c)
		}
	}
}

// related passes an ICMP error to the sender of the flow that it quotes.
func (e *Engine) related(from, to *host, m *miss, quoted []byte) {
	k := flow.KeyOf(quoted, 0)
	t, at, frame := tupleOf(&k), to.at, slices.Clone(m.frame)
	if _, dst := m.key.IPs(); dst != t.SrcAddr() || e.classFor(to, dst) == nil || e.classFor(from, t.DstAddr()) == nil {
		e.refuse(m, dropForbidden)
		return
	}
	if c, way := e.find(t); c != nil && (way == reply || !c.verdict.OneWay) {
		emit(at, frame)
		return
	} else if c != nil {
		e.refuse(m, dropForbidden)
		return
	}
	// Another replica may have installed the flow. The error's sender would then
	// have a rule for its own direction.
	ask := openflow.Request{Kind: openflow.KindFlows, Filter: kindFilter(kindFlow)}
	back := t.reversed()
	back.match(&ask.Filter.Match)
	ask.Filter.Match.With(flow.InPort, uint64(from.at.Port))
	from.at.Switch.Ask(&ask, func(part *openflow.Reply, ok bool) {
		if ok && len(part.Flows) > 0 {
			emit(at, frame)
		} else {
			e.drops[dropForbidden]++
		}
	})
}

// stray takes a frame that missed inside the network, as a few do while their
// flow changes its path. Without waypoints it can go straight to its host.
func (e *Engine) stray(m *miss) {
	c, way := e.find(tupleOf(&m.key))
	if c == nil || !m.at.Switch.FacesSwitch(m.at.Port) || c.verdict.Action == policy.Waypoint || m.layout.Tagged() || e.now()-c.changed > settling {
		e.drops[dropStray]++
		return
	}
	emit(c.at[1-way], m.frame)
}

// Connections lists up to limit of the flows that this controller has installed.
func (e *Engine) Connections(limit int) []api.Connection {
	list := []api.Connection{}
	for _, c := range e.connections {
		if len(list) == limit {
			break
		}
		row := api.Connection{
			From: e.nameOf(c.ends[request], c.SrcAddr()), To: e.nameOf(c.ends[reply], c.DstAddr()), Type: c.Type, Proto: c.Proto,
			Src: netip.AddrPortFrom(c.SrcAddr(), c.SrcPort), Dst: netip.AddrPortFrom(c.DstAddr(), c.DstPort), Action: c.verdict.Action.String(),
		}
		if c.verdict.Rule != nil {
			row.Rule = strings.TrimPrefix(c.verdict.Rule.At.String(), filepath.Dir(e.registry.Path(e.registry.Policy))+"/")
		}
		for _, h := range c.ways[request].hops {
			if e.grantor != nil {
				row.Path = append(row.Path, e.pathNames(&h, false)...)
			} else if !h.spare {
				row.Path = append(row.Path, h.at.Switch.Name)
			}
		}
		list = append(list, row)
	}
	slices.SortFunc(list, func(a, b api.Connection) int { return cmp.Or(a.Src.Compare(b.Src), a.Dst.Compare(b.Dst)) })
	return list
}
