package paths

import (
	"maps"
	"slices"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// Stops is where a way leaves the switches. The first is the sender's port, and the last the
// receiver's. Each middlebox between them has two: the port into it, and the port out of it.
type Stops []session.End

// Reversed is the stops of the other direction.
func (s Stops) Reversed() Stops {
	back := slices.Clone(s)
	slices.Reverse(back)
	return back
}

// After is where the leg that starts at a port ends.
func (s Stops) After(at session.End) (next session.End, ok bool) {
	for i := 0; i < len(s); i += 2 {
		if s[i] == at {
			return s[i+1], true
		}
	}
	return next, false
}

// Waypoints is the middleboxes of a registry, as the switches' ports show them.
type Waypoints struct {
	// Changed is called when a middlebox comes up, goes down or moves.
	Changed func()

	sessions *session.Set
	registry *registry.Registry
	up       map[string][]session.End // the legs of each instance that is up
	ports    map[session.End]bool
}

// NewWaypoints makes a list that follows the sessions.
func NewWaypoints(sessions *session.Set, r *registry.Registry) *Waypoints {
	w := &Waypoints{Changed: func() {}, sessions: sessions, registry: r}
	refresh := func(*session.Switch) { w.refresh() }
	sessions.Observe(session.Observer{Joined: refresh, Left: refresh, Port: func(*session.Switch, flow.Port, bool) { w.refresh() }})
	return w
}

// Apply takes a new registry.
func (w *Waypoints) Apply(r *registry.Registry) {
	w.registry = r
	w.refresh()
}

func (w *Waypoints) refresh() {
	old := w.up
	w.up, w.ports = map[string][]session.End{}, map[session.End]bool{}
	for name, box := range w.registry.Middleboxes {
		var up []session.End
		for _, leg := range box.Legs {
			s := w.sessions.Switch(leg.Switch)
			for n, port := range s.Ports {
				if !leg.Is(s.Name, n, port.Name) {
					continue
				}
				at := session.End{Switch: s, Port: n}
				w.ports[at] = true
				if s.Connected() && s.Up(n) {
					up = append(up, at)
				}
			}
		}
		if len(up) == len(box.Legs) {
			w.up[name] = up
		}
	}
	if !maps.EqualFunc(old, w.up, slices.Equal) {
		w.Changed()
	}
}

// HasPort reports a port of any middlebox, up or not.
func (w *Waypoints) HasPort(at session.End) bool { return w.ports[at] }

// Up reports whether all of an instance's ports have carrier.
func (w *Waypoints) Up(instance string) bool { return w.up[instance] != nil }

// serves reports whether an instance is what a rule means by a name.
func (w *Waypoints) serves(instance, name string) bool {
	return instance == name || w.registry.Middleboxes[instance].Type == name
}

// Choose names the instance that takes a flow, with its legs. They are nil if none is up.
func (w *Waypoints) Choose(name string, hash uint64) (instance string, legs []session.End) {
	var best uint64
	for each, ends := range w.up {
		if !w.serves(each, name) {
			continue
		}
		box, score := w.registry.Middleboxes[each], rendezvous.Score(hash, rendezvous.Name(each))>>2|1
		if !box.Drain {
			score |= 1 << 63
		}
		if !box.Standby {
			score |= 1 << 62
		}
		if score > best {
			best, instance, legs = score, each, ends
		}
	}
	return instance, legs
}

// Stops chooses the middleboxes of a flow between two ports. It returns nil if one is missing.
func (w *Waypoints) Stops(from, to session.End, names []string, hash uint64) Stops {
	stops := append(make(Stops, 0, 2+2*len(names)), from)
	for _, name := range names {
		_, legs := w.Choose(name, hash)
		if legs == nil || slices.Contains(stops, legs[0]) {
			return nil
		}
		stops = append(stops, legs[0], legs[len(legs)-1])
	}
	return append(stops, to)
}

// Serve reports whether stops that were chosen earlier still lead through such middleboxes.
func (w *Waypoints) Serve(stops Stops, names []string) bool {
	for i, name := range names {
		in, out, found := stops[1+2*i], stops[2+2*i], false
		for instance, legs := range w.up {
			found = found || w.serves(instance, name) && legs[0] == in && legs[len(legs)-1] == out
		}
		if !found {
			return false
		}
	}
	return true
}
