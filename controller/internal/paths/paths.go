// Package paths finds the ways of flows: through switches, through the middleboxes that
// are their waypoints, and along multicast trees. It sends nothing.
//
// A way is made of legs, each from a host or a middlebox to the next. Everything runs
// under the sessions' lock.
package paths

import (
	"iter"
	"slices"
	"unique"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/internal/route"
)

const (
	// variants is how many paths between two switches share their flows.
	variants = 64
	maxLegs  = 1 << 16 // remembered until the topology changes
)

// Hop is one rule of a way. Between switches, the frames of each leg after a
// waypoint carry that leg's number as a VLAN tag. A way may then cross a link
// twice, and no frame can be taken for one that has been through the waypoint.
type Hop struct {
	At            session.End
	Out, Backup   flow.Port
	TagIn, TagOut uint8
	Entrance      bool // its leg starts here
	Spare         bool // used only after a failure
	// routes is set for a hop that stands for a whole leg; see SourceRouted.
	routes unique.Handle[sourceRoutes]
}

// LegFunc finds a leg between two switches, or returns nil. The hash chooses among equal
// paths. The port by which the leg starts and those by which it ends are 0.
type LegFunc func(from, to *session.Switch, hash uint64) []Hop

// Map is the links between switches.
type Map struct {
	sessions *session.Set
	graph    route.Graph
	legs     map[legKey][]Hop
}

type legKey struct {
	from, to *session.Switch
	variant  uint8
}

// NewMap makes a map that follows the sessions.
func NewMap(sessions *session.Set) *Map {
	m := &Map{sessions: sessions, legs: map[legKey][]Hop{}}
	sessions.Observe(session.Observer{Link: func(l session.Link, up bool) {
		if up {
			m.graph.Add(LinkOf(l))
		} else {
			m.graph.Remove(LinkOf(l))
		}
		clear(m.legs)
	}})
	return m
}

func node(s *session.Switch) route.Node { return route.Node(s.Index) }

// LinkOf is a link as the graph has it.
func LinkOf(l session.Link) route.Link {
	return route.Link{From: node(l.A.Switch), Out: l.A.Port, To: node(l.B.Switch), In: l.B.Port}
}

// FarEnd is where a link arrives.
func (m *Map) FarEnd(l route.Link) session.End {
	return session.End{Switch: m.sessions.At(int(l.To)), Port: l.In}
}

// Shortest gives the links of a shortest path, which has none within one switch.
func (m *Map) Shortest(from, to *session.Switch, hash uint64) (links []route.Link, ok bool) {
	if from == to {
		return nil, true
	}
	return m.graph.Path(node(from), node(to), hash, nil)
}

// Way joins each pair of stops by a leg. It returns nil if some leg cannot be found.
// One map is always given the same find.
func (m *Map) Way(stops Stops, hash uint64, find LegFunc) (hops []Hop) {
	for i := 0; i < len(stops); i += 2 {
		from, to, tag := stops[i], stops[i+1], uint8(i/2)
		leg := m.leg(legKey{from.Switch, to.Switch, uint8(hash % variants)}, find)
		if leg == nil || !from.Switch.Connected() {
			return nil
		}
		hops = append(hops, leg...)
		for j := len(hops) - len(leg); j < len(hops); j++ {
			h := &hops[j]
			h.TagIn, h.TagOut = tag, tag
			if h.At.Port == 0 {
				h.At.Port, h.TagIn, h.Entrance = from.Port, 0, true
			}
			if h.Out == 0 {
				h.Out, h.TagOut = to.Port, 0
			}
		}
	}
	return hops
}

func (m *Map) leg(key legKey, find LegFunc) []Hop {
	hops, known := m.legs[key]
	if !known {
		if len(m.legs) == maxLegs {
			clear(m.legs)
		}
		hops = find(key.from, key.to, rendezvous.Score(uint64(key.variant), uint64(node(key.from))))
		m.legs[key] = hops
	}
	return hops
}

// Switches yields the switches that a hop takes frames through: its own, and those of
// its source routes if it has any. backup says whether to include the second route.
func (m *Map) Switches(h *Hop, backup bool) iter.Seq[*session.Switch] {
	links := h.Route(false)
	if backup {
		links = slices.Concat(links, h.Route(true))
	}
	return func(yield func(*session.Switch) bool) {
		for ok, i := yield(h.At.Switch), 0; ok && i < len(links); i++ {
			ok = yield(m.FarEnd(links[i]).Switch)
		}
	}
}

// Crosses reports whether a hop may take frames through a switch.
func (m *Map) Crosses(h *Hop, s *session.Switch) bool {
	for each := range m.Switches(h, true) {
		if each == s {
			return true
		}
	}
	return false
}
