package paths

import (
	"slices"
	"unique"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/route"
)

// sourceRoutes is a leg's path, and a second that shares no link with it.
type sourceRoutes [2]struct {
	links [capability.MaxHops - 1]route.Link
	n     int
}

// SourceRouted finds a leg as one hop, at the switch where it starts, that holds the whole route.
// It returns nil if there is no path, and an error too if the path is too long.
func (m *Map) SourceRouted(from, to *session.Switch, hash uint64) ([]Hop, error) {
	links, ok := m.Shortest(from, to, hash)
	if !ok {
		return nil, nil
	}
	var r sourceRoutes
	if len(links) > len(r[0].links) {
		return nil, capability.ErrTooLong
	}
	r[0].n = copy(r[0].links[:], links)
	if len(links) > 0 {
		second, _ := m.graph.Avoiding(node(from), node(to), hash, func(l route.Link) bool {
			return slices.ContainsFunc(links, func(used route.Link) bool { return LinkName(used) == LinkName(l) })
		})
		if len(second) <= len(r[1].links) {
			r[1].n = copy(r[1].links[:], second)
		}
	}
	return []Hop{{At: session.End{Switch: from}, routes: unique.Make(r)}}, nil
}

// LinkName is a number for a link, the same in both directions.
func LinkName(l route.Link) uint64 {
	a, b := uint64(l.From)<<16|uint64(l.Out), uint64(l.To)<<16|uint64(l.In)
	return min(a, b)<<32 | max(a, b)
}

// Route gives the links of a hop's source route, or of its second. Other hops have none.
func (h *Hop) Route(backup bool) []route.Link {
	if h.routes == (unique.Handle[sourceRoutes]{}) {
		return nil
	}
	r := h.routes.Value()
	if backup {
		return r[1].links[:r[1].n]
	}
	return r[0].links[:r[0].n]
}
