package connections

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/internal/conntrack"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// No rule can tell what an ICMP error quotes, so the controller carries each one itself. It
// takes the error one leg at a time, back through the middleboxes that the quoted packet crossed.

// errorFromHost takes an error at its sender's port.
func (t *Table) errorFromHost(m *hosts.Miss) {
	about, ok := conntrack.Quoted(m.Frame)
	switch {
	case !ok:
		t.Edge.Refuse(m, outcome.Forbidden)
	case !t.knows(&about) && !t.knows(new(about.Reversed())):
		t.askAboutError(m, &about)
	case !t.passError(m, &about):
		t.Edge.Refuse(m, outcome.Forbidden)
	}
}

// errorFromBox takes an error that a middlebox has passed on, or has made itself.
func (t *Table) errorFromBox(m *hosts.Miss) {
	if about, ok := conntrack.Quoted(m.Frame); !ok || !t.passError(m, &about) {
		t.Outcomes.Drop(outcome.Stray)
	}
}

// passError sends an error to its next stop, and reports whether it has one.
func (t *Table) passError(m *hosts.Miss, about *flow.Tuple) bool {
	next, ok := t.errorStops(about).After(m.At)
	if ok {
		rules.Emit(next, m.Frame)
	}
	return ok
}

// errorStops is the way of errors about a packet. It is nil if they may not pass.
func (t *Table) errorStops(about *flow.Tuple) paths.Stops {
	if c, d := t.Find(about, false); c != nil && c.Hops[Reply] != nil {
		if d == Reply {
			return c.stops
		}
		return c.stops.Reversed()
	}
	if stops := t.dormantStops(about); stops != nil {
		return stops.Reversed()
	}
	return t.dormantStops(new(about.Reversed()))
}

// dormantStops is the way that a dormant request would be given now, if it may have replies.
func (t *Table) dormantStops(request *flow.Tuple) paths.Stops {
	from, to := t.Judge.Hosts.ByMAC(request.SrcMAC), t.Judge.Hosts.ByMAC(request.DstMAC)
	r := t.Judge.Decide(request, from, to)
	if !t.Dormant(request) || !r.AdmitsReplies() || t.carrier.Withholds(request) {
		return nil
	}
	return t.Waypoints.Stops(from.At, to.At, r.Waypoints, request.Hash())
}

// askAboutError looks for a connection that another replica has installed. The error's
// sender would then have a rule for its own direction, whose cookie says which that is.
func (t *Table) askAboutError(m *hosts.Miss, about *flow.Tuple) {
	kept, quoted, own := hosts.Miss{At: m.At, Frame: slices.Clone(m.Frame)}, *about, about.Reversed()
	ask := openflow.Request{Kind: openflow.KindFlows, Filter: rules.Flow.Filter()}
	own.Match(&ask.Filter.Match)
	ask.Filter.Match.With(flow.InPort, uint64(m.At.Port))
	m.At.Switch.Ask(&ask, func(part *openflow.Reply, ok bool) {
		if ok && len(part.Flows) > 0 {
			t.remember(new(requestOf(&part.Flows[0].Match, part.Flows[0].Cookie)))
		}
		if !t.passError(&kept, &quoted) {
			t.Outcomes.Drop(outcome.Forbidden)
		}
	})
}
