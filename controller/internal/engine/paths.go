package engine

import (
	"maps"
	"slices"
	"time"
	"unique"

	"github.com/weirswitch/weir/controller/internal/policy"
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

// hop is one rule of a way. Between switches, the frames of each leg after a
// waypoint carry that leg's number as a VLAN tag. A way may then cross a link
// twice, and no frame can be taken for one that has been through the waypoint.
type hop struct {
	at            session.End
	out, backup   flow.Port
	tagIn, tagOut uint8
	spare         bool                  // used only after a failure
	course        unique.Handle[course] // of a hop that stands for a whole leg; see grants.go
}

type legKey struct {
	from, to route.Node
	variant  uint8
}

func node(s *session.Switch) route.Node { return route.Node(s.Index) }

// plan finds both ways of a connection, through the same middleboxes.
func (e *Engine) plan(c *connection) (there, back []hop, ok bool) {
	hash := c.Hash()
	stops := append(make([]session.End, 0, 8), c.at[request]) // pairs of them are legs
	for _, name := range c.verdict.Waypoints {
		legs := e.chooseBox(name, hash)
		if legs == nil || slices.Contains(stops, legs[0]) {
			return nil, nil, false
		}
		stops = append(stops, legs[0], legs[len(legs)-1])
	}
	stops = append(stops, c.at[reply])
	if there = e.wayThrough(stops, hash); there == nil || c.verdict.OneWay {
		return there, nil, there != nil
	}
	slices.Reverse(stops)
	back = e.wayThrough(stops, hash)
	return there, back, back != nil
}

func (e *Engine) wayThrough(stops []session.End, hash uint64) (hops []hop) {
	for i := 0; i < len(stops); i += 2 {
		from, to, tag := stops[i], stops[i+1], uint8(i/2)
		leg := e.leg(legKey{node(from.Switch), node(to.Switch), uint8(hash % variants)})
		if leg == nil || !from.Switch.Connected() {
			return nil
		}
		hops = append(hops, leg...)
		for j := len(hops) - len(leg); j < len(hops); j++ {
			h := &hops[j]
			if h.tagIn, h.tagOut = tag, tag; h.at.Port == 0 {
				h.at.Port, h.tagIn = from.Port, 0
			}
			if h.out == 0 {
				h.out, h.tagOut = to.Port, 0
			}
		}
	}
	return hops
}

// leg is a shortest path with a way round each of its links. The port by which it
// starts and those by which it ends are 0.
func (e *Engine) leg(key legKey) []hop {
	if hops, ok := e.legs[key]; ok {
		return hops
	}
	if len(e.legs) == maxLegs {
		clear(e.legs)
	}
	hash := rendezvous.Score(uint64(key.variant), uint64(key.from))
	links, ok := e.graph.Path(key.from, key.to, hash, nil)
	var hops []hop
	if ok && e.grantor != nil {
		hops = e.entrance(key, links, hash)
	} else if ok || key.from == key.to {
		hops = e.follow([]hop{{at: session.End{Switch: e.Sessions.At(int(key.from))}}}, links, false)
		for i := len(links) - 1; i >= 0; i-- {
			hops = e.protect(hops, links, i, key.to, hash)
		}
	}
	e.legs[key] = hops
	return hops
}

// follow adds the hops of a path that starts at the last hop.
func (e *Engine) follow(hops []hop, links []route.Link, spare bool) []hop {
	for _, l := range links {
		hops[len(hops)-1].out = l.Out
		at := session.End{Switch: e.Sessions.At(int(l.To)), Port: l.In}
		if slices.ContainsFunc(hops, func(h hop) bool { return h.at == at }) {
			break // from here it goes the way that is there already
		}
		hops = append(hops, hop{at: at, spare: spare})
	}
	return hops
}

// protect gives hop i a backup. The detour avoids the links up to i, and can only
// join rules that lead further on, so no set of failures makes a loop.
func (e *Engine) protect(hops []hop, links []route.Link, i int, to route.Node, hash uint64) []hop {
	detour, ok := e.graph.Avoiding(links[i].From, to, hash, func(l route.Link) bool {
		return slices.ContainsFunc(links[:i+1], func(used route.Link) bool {
			return l.From == used.From && l.Out == used.Out || l.To == used.To && l.In == used.In
		})
	})
	if !ok || hops[i].out == hops[i].at.Port {
		return hops
	}
	n := len(hops)
	hops = e.follow(append(hops, hop{}), detour, true)
	hops[i].backup = hops[n].out
	return slices.Delete(hops, n, n+1)
}

// chooseBox returns the legs of the instance that takes a flow, or nil.
func (e *Engine) chooseBox(name string, hash uint64) (legs []session.End) {
	var best uint64
	for instance, ends := range e.boxes {
		box := e.registry.Middleboxes[instance]
		if box.Type != name && instance != name {
			continue
		}
		score := rendezvous.Score(hash, rendezvous.Name(instance))>>2 | 1
		if !box.Drain {
			score |= 1 << 63
		}
		if !box.Standby {
			score |= 1 << 62
		}
		if score > best {
			best, legs = score, ends
		}
	}
	return legs
}

// findBoxes works out the middleboxes' ports, and which boxes are up.
func (e *Engine) findBoxes() {
	old := e.boxes
	e.boxes, e.boxPorts = map[string][]session.End{}, map[session.End]bool{}
	for name, box := range e.registry.Middleboxes {
		var up []session.End
		for _, leg := range box.Legs {
			s := e.Sessions.Switch(leg.Switch)
			for n, port := range s.Ports {
				if at := (session.End{Switch: s, Port: n}); leg.Is(s.Name, n, port.Name) {
					if e.boxPorts[at] = true; s.Connected() && s.Up(n) {
						up = append(up, at)
					}
				}
			}
		}
		if len(up) == len(box.Legs) {
			e.boxes[name] = up
		}
	}
	if !maps.EqualFunc(old, e.boxes, slices.Equal) {
		e.rerouteSoon()
	}
}

func (e *Engine) linkChanged(l session.Link, up bool) {
	link := route.Link{From: node(l.A.Switch), Out: l.A.Port, To: node(l.B.Switch), In: l.B.Port}
	if up {
		e.graph.Add(link)
	} else {
		e.graph.Remove(link)
	}
	if !up && e.grantor != nil {
		e.announceCut(link)
	}
	clear(e.legs)
	e.rerouteSoon()
}

// rerouteSoon lets the changes of one failure arrive together. Meanwhile the
// switches use their backups.
func (e *Engine) rerouteSoon() {
	if !e.rerouting {
		e.rerouting = true
		time.AfterFunc(2*time.Millisecond, func() { e.Sessions.Do(e.reroute) })
	}
}

// reroute moves each connection to the ways that it would be given now. One that
// has none keeps its rules, since a switch may forward on without the controller,
// unless it depends on a middlebox.
func (e *Engine) reroute() {
	e.rerouting = false
	e.fell(func(*tree) bool { return true })
	for _, c := range e.connections {
		there, back, ok := e.plan(c)
		if !ok {
			if c.verdict.Action == policy.Waypoint {
				e.close(c)
			}
			continue
		}
		for i, hops := range [][]hop{there, back} {
			if w := &c.ways[i]; !slices.Equal(w.hops, hops) {
				old := w.hops
				w.hops = hops
				e.install(c, i, slices.DeleteFunc(slices.Clone(hops), func(h hop) bool {
					return slices.Contains(old, h) || h == hops[0] && (w.idle || c.pending > 0 && len(c.frames) > 0)
				}))
				e.uninstall(c, i, slices.DeleteFunc(old, func(gone hop) bool {
					return slices.ContainsFunc(hops, func(h hop) bool { return h.at == gone.at && h.tagIn == gone.tagIn })
				}))
			}
		}
	}
}
