package connections

import (
	"slices"
	"time"

	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/conntrack"
)

// settling is how long after a change of rules frames may still miss them.
const settling = time.Second

// Traffic is a table as the hosts.Traffic of its edge.
type Traffic struct{ *Table }

// FindsHosts is hosts.Traffic's.
func (Traffic) FindsHosts() bool { return true }

// Resume takes a frame of a running connection, which came before its rules or after they went idle.
func (t Traffic) Resume(from *hosts.Host, m *hosts.Miss) bool {
	c, d := t.Find(&m.Tuple, m.Opens())
	switch {
	case c == nil:
		return false
	case c.pending > 0:
		c.frames = t.Edge.Waits.Keep(c.frames, m)
		return true
	case c.idle[d] || t.Clock.Elapsed()-c.changed > settling:
		if !t.Edge.Limits.Charge(from, m) {
			return true
		}
		// Whatever a carrier keeps for the later legs may have expired too.
		c.idle[d] = false
		t.rules.install(c, d, hopsWhere(c.Hops[d], func(h paths.Hop) bool { return h.Entrance }))
	}
	t.carrier.Release(c, d, m.Frame)
	return true
}

func hopsWhere(hops []paths.Hop, chosen func(paths.Hop) bool) []paths.Hop {
	return slices.DeleteFunc(slices.Clone(hops), func(h paths.Hop) bool { return !chosen(h) })
}

// Unicast takes a frame that belongs to no running connection.
func (t Traffic) Unicast(from *hosts.Host, m *hosts.Miss) {
	switch to := t.Judge.Hosts.ByMAC(m.Tuple.DstMAC); {
	case to == nil || !to.Present():
		t.Edge.Waits.Seek(m.Tuple.DstMAC, m)
	case t.carrier.Withholds(&m.Tuple):
		t.Edge.Refuse(m, outcome.Revoked)
		rules.Deny(m.At, &m.Tuple)
	case conntrack.IsError(&m.Tuple):
		t.errorFromHost(m)
	case !t.wake(from, to, m):
		t.request(from, to, m)
	}
}

// wake opens a dormant connection again for a reply, and reports whether it did.
func (t Traffic) wake(from, to *hosts.Host, m *hosts.Miss) bool {
	request, mayReply := conntrack.RequestOf(&m.Tuple, m.Opens())
	if !mayReply || !t.Dormant(&request) || t.byRequest[request] != nil {
		return false
	}
	r := t.Judge.Decide(&request, to, from)
	if r.AdmitsReplies() {
		t.open(&request, to, from, r.Verdict, Reply, m)
	}
	return r.AdmitsReplies()
}

// request takes the first frame of a flow.
func (t Traffic) request(from, to *hosts.Host, m *hosts.Miss) {
	r := t.Judge.Decide(&m.Tuple, from, to)
	if !r.Bound {
		t.Edge.Refuse(m, outcome.NoHost)
		return
	}
	action := r.Action.String()
	if r.Audited {
		action = "would_deny"
	}
	t.note(action, &m.Tuple, m.At, from, to, &r.Verdict)
	switch back := m.Tuple.Reversed(); {
	case r.Permits():
		// The other end now asks for the same ports. Its rules and the old replies' would overlap.
		if old := t.byRequest[back]; old != nil && (!r.OneWay || old.Hops[Reply] != nil) {
			t.close(old, false)
		}
		if t.Edge.Limits.RoomFor(from) {
			t.open(&m.Tuple, from, to, r.Verdict, Request, m)
		}
	case r.Redirects(&m.Tuple):
		t.Edge.ToServices(m)
	case !t.knows(&back): // or the rule would hide replies
		rules.Deny(m.At, &m.Tuple)
	}
}

// Group takes a broadcast or multicast, and sends it to each host that may hear it.
func (t Traffic) Group(from *hosts.Host, m *hosts.Miss) {
	mayHear := func(to *hosts.Host) bool { return t.Judge.MayHear(&m.Tuple, from, to) }
	switch dst := m.Tuple.DstAddr(); {
	case hosts.IsRouted(dst):
		var listeners []session.End
		for to := range t.Judge.Hosts.Listeners(dst) {
			if mayHear(to) && !slices.Contains(listeners, to.At) {
				listeners = append(listeners, to.At)
				rules.Emit(to.At, m.Frame)
			}
		}
		t.carrier.Multicast(from, &m.Tuple, listeners)
	case dst.IsGlobalUnicast() && dst != t.Judge.Registry.Broadcast(), dst.IsLinkLocalUnicast():
		t.Edge.Refuse(m, outcome.Forbidden) // the gateway would route it, unjudged
	case t.Edge.Limits.ChargeBroadcast(from):
		t.Edge.Flood(m.Frame, mayHear)
	}
}

// Transit takes a frame that missed inside the network, as a few do while their
// flow changes its path. Without waypoints it can go straight to its host.
func (t Traffic) Transit(m *hosts.Miss) {
	if conntrack.IsError(&m.Tuple) && t.Waypoints.HasPort(m.At) {
		t.errorFromBox(m)
		return
	}
	c, d := t.Find(&m.Tuple, m.Opens())
	if c == nil || !m.At.Switch.FacesSwitch(m.At.Port) || c.Verdict.Action == policy.Waypoint || t.Clock.Elapsed()-c.changed > settling {
		t.Outcomes.Drop(outcome.Stray)
		return
	}
	rules.Emit(c.entry(d.Other()), m.Frame)
}
