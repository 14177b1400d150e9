package connections

import (
	"slices"
	"time"

	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
)

// rerouteAfter lets the changes of one failure arrive together. Meanwhile the switches use their backups.
const rerouteAfter = 2 * time.Millisecond

// plan finds both ways of a connection, through the same middleboxes. The stops are nil if it has none.
func (t *Table) plan(c *Connection, from, to session.End) (stops paths.Stops, hops [2][]paths.Hop) {
	hash := c.Hash()
	stops = t.Waypoints.Stops(from, to, c.Verdict.Waypoints, hash)
	hops[Request] = t.Map.Way(stops, hash, t.carrier.Leg)
	if !c.Verdict.OneWay {
		hops[Reply] = t.Map.Way(stops.Reversed(), hash, t.carrier.Leg)
	}
	if hops[Request] == nil || hops[Reply] == nil && !c.Verdict.OneWay {
		return nil, hops
	}
	return stops, hops
}

func (t *Table) rerouteSoon() {
	if !t.rerouting {
		t.rerouting = true
		t.Clock.After(rerouteAfter, t.reroute)
	}
}

// reroute moves each connection to the ways that it would be given now. One that
// has none keeps its rules, since a switch may forward on without the controller,
// unless it depends on a middlebox.
func (t *Table) reroute() {
	t.rerouting = false
	for _, c := range t.byRequest {
		stops, hops := t.plan(c, c.entry(Request), c.entry(Reply))
		if stops != nil {
			c.stops = stops
			t.move(c, Request, hops[Request])
			t.move(c, Reply, hops[Reply])
		} else if c.Verdict.Action == policy.Waypoint && !c.outOfReach() {
			t.close(c, false)
		}
	}
}

// move gives a direction new hops. It installs those before it removes the old.
func (t *Table) move(c *Connection, d Direction, hops []paths.Hop) {
	old := c.Hops[d]
	if slices.Equal(old, hops) {
		return
	}
	c.Hops[d] = hops
	firstWaits := c.idle[d] || c.pending > 0 && len(c.frames) > 0
	t.rules.install(c, d, hopsWhere(hops, func(h paths.Hop) bool { return !slices.Contains(old, h) && (h != hops[0] || !firstWaits) }))
	t.rules.uninstall(c, d, hopsWhere(old, func(gone paths.Hop) bool {
		return !slices.ContainsFunc(hops, func(h paths.Hop) bool { return h.At == gone.At && h.TagIn == gone.TagIn })
	}))
}

// joined gives a switch the rules that it should have, which it may have lost.
func (t *Table) joined(s *session.Switch) {
	t.rules.joined(s)
	for _, c := range t.byRequest {
		for _, d := range Directions {
			t.rules.install(c, d, hopsWhere(c.Hops[d], func(h paths.Hop) bool { return h.At.Switch == s }))
			c.idle[d] = c.idle[d] && c.entry(d).Switch != s
		}
	}
	t.sweeper.soon(s)
}

// expelled closes what passes through a switch. Where there is another way, the next frame finds it.
func (t *Table) expelled(s *session.Switch) {
	defer delete(t.outOfReach, s)
	crosses := func(h paths.Hop) bool { return t.Map.Crosses(&h, s) }
	for _, c := range t.byRequest {
		if slices.ContainsFunc(c.Hops[Request], crosses) || slices.ContainsFunc(c.Hops[Reply], crosses) {
			t.close(c, true)
		}
	}
}
