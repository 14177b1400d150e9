package paths

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/route"
)

// Protected is a LegFunc: a shortest path with a hop for each switch, and a way round each of its links.
func (m *Map) Protected(from, to *session.Switch, hash uint64) []Hop {
	links, ok := m.Shortest(from, to, hash)
	if !ok {
		return nil
	}
	hops := m.follow([]Hop{{At: session.End{Switch: from}}}, links, false)
	for i := len(links) - 1; i >= 0; i-- {
		hops = m.protect(hops, links, i, node(to), hash)
	}
	return hops
}

// follow adds the hops of a path that starts at the last hop.
func (m *Map) follow(hops []Hop, links []route.Link, spare bool) []Hop {
	for _, l := range links {
		hops[len(hops)-1].Out = l.Out
		at := m.FarEnd(l)
		if slices.ContainsFunc(hops, func(h Hop) bool { return h.At == at }) {
			break // from here it goes the way that is there already
		}
		hops = append(hops, Hop{At: at, Spare: spare})
	}
	return hops
}

// protect gives hop i a backup. The detour avoids the links up to i, and can only
// join rules that lead further on, so no set of failures makes a loop.
func (m *Map) protect(hops []Hop, links []route.Link, i int, to route.Node, hash uint64) []Hop {
	detour, ok := m.graph.Avoiding(links[i].From, to, hash, func(l route.Link) bool {
		return slices.ContainsFunc(links[:i+1], func(used route.Link) bool {
			return l.From == used.From && l.Out == used.Out || l.To == used.To && l.In == used.In
		})
	})
	if !ok || hops[i].Out == hops[i].At.Port {
		return hops
	}
	n := len(hops)
	hops = m.follow(append(hops, Hop{}), detour, true)
	hops[i].Backup = hops[n].Out
	return slices.Delete(hops, n, n+1)
}
