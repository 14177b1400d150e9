package chain

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
)

// update is a change of configuration being planned. A box forgets a frame's
// version, so each step must be safe for frames that meet it and its
// predecessor in any order.
type update struct {
	from, to       Config
	boxes          map[string]*middlebox.Box // of both
	added, removed []string
	redefined      []string // must be empty before their names or ports are reused
}

// Steps plans the way between two checked configurations, or says why there is
// no safe one. Every switch must have activated a step, and the frames then in
// flight must have arrived, before the next begins. The plans have no versions
// yet. Dead instances do not count as spares.
func Steps(from, to Config, dead []string) ([]*Plan, error) {
	u := newUpdate(from, to)
	if err := (Config{Boxes: u.boxes}).wellFormed(); err != nil {
		return nil, fmt.Errorf("the old and new middleboxes cannot exist together (%w); remove the old ones first", err)
	}
	split, example, err := u.conflicting()
	if err != nil {
		return nil, err
	}
	var spares, rest []string // of the split types, the instances that change first and last
	for _, t := range names(split) {
		first, last := u.divide(t, dead)
		if len(first) == 0 && uses(to, t) || len(last) == 0 && uses(from, t) {
			if !to.Pause {
				return nil, example.chain.At.Errorf("this update is unsafe: frames of %v that are inside a box could skip or reorder boxes, and type %q has no spare instance to keep old and new frames apart; "+
					"add one, or set pause-for-updates: true to drop its traffic for a moment", example, t)
			}
		}
		spares, rest = append(spares, first...), append(rest, last...)
	}
	steps := []*Plan{{Chains: from.Chains, Boxes: from.Boxes}}
	add := func(p *Plan, idle ...[]string) {
		p.Idle = slices.Compact(slices.Sorted(slices.Values(slices.Concat(idle...))))
		if !same(p, steps[len(steps)-1]) {
			steps = append(steps, p)
		}
	}
	sides := func(main, other []string) map[string]Side {
		m := map[string]Side{}
		for _, name := range main {
			m[name] = Main
		}
		for _, name := range other {
			m[name] = Other
		}
		return m
	}
	add(&Plan{Chains: from.Chains, Boxes: from.Boxes}, u.redefined)
	if len(u.added)+len(spares)+len(u.redefined) > 0 {
		add(&Plan{Chains: from.Chains, Boxes: u.boxes}, u.added, spares)
	}
	if len(split) > 0 {
		add(&Plan{Chains: from.Chains, Boxes: u.boxes, Other: to.Chains, Sides: sides(rest, spares)}, without(u.added, spares))
		add(&Plan{Chains: to.Chains, Boxes: u.boxes, Other: from.Chains, Sides: sides(spares, rest)}, without(u.removed, rest))
	}
	add(&Plan{Chains: to.Chains, Boxes: u.boxes}, u.removed, rest)
	add(&Plan{Chains: to.Chains, Boxes: to.Boxes})
	return steps[1:], nil
}

func without(list, others []string) []string {
	return slices.DeleteFunc(slices.Clone(list), func(name string) bool { return slices.Contains(others, name) })
}

func uses(c Config, t string) bool {
	return c.anyChain(func(ch *Chain) bool { return slices.Contains(ch.types(), t) })
}

func newUpdate(from, to Config) *update {
	u := &update{from: from, to: to, boxes: map[string]*middlebox.Box{}}
	maps.Copy(u.boxes, to.Boxes)
	wiring := func(name string, b *middlebox.Box) any {
		return []any{TypeOf(name, b), b.Legs, HopOf(b), b.MACs, b.VLANs, b.Rewrites}
	}
	for _, name := range names(from.Boxes) {
		old := from.Boxes[name]
		if b := to.Boxes[name]; b != nil && same(wiring(name, b), wiring(name, old)) {
			continue
		}
		if slices.ContainsFunc(names(to.Boxes), func(other string) bool {
			b := to.Boxes[other]
			return other == name || collide(old, b) || TypeOf(other, b) == TypeOf(name, old) && !sameKind(old, b)
		}) {
			u.redefined = append(u.redefined, name)
		} else {
			u.removed, u.boxes[name] = append(u.removed, name), old
		}
	}
	for _, name := range names(to.Boxes) {
		if from.Boxes[name] == nil || slices.Contains(u.redefined, name) {
			u.added = append(u.added, name)
		}
	}
	return u
}

// divide shares a type's instances between the new chains and the old.
func (u *update) divide(t string, dead []string) (first, last []string) {
	var free []string
	for _, name := range names(u.boxes) {
		switch b := u.boxes[name]; {
		case TypeOf(name, b) != t:
		case slices.Contains(u.removed, name):
			last = append(last, name)
		case slices.Contains(u.added, name), !uses(u.from, t):
			first = append(first, name)
		case !uses(u.to, t), b.Drain, slices.Contains(dead, name):
			last = append(last, name)
		case b.Standby:
			free = append([]string{name}, free...)
		default:
			free = append(free, name)
		}
	}
	if len(first) == 0 && (len(free) > 1 || len(free) == 1 && len(without(last, dead)) > 0) {
		first, free = free[:1], free[1:]
	}
	return first, append(last, free...)
}

// conflicting finds the types that must be split in two, and a path that shows
// why. It follows every kind of frame under every mixture of old and new rules.
func (u *update) conflicting() (split map[string]bool, example *Path, err error) {
	if same(u.from.Chains, u.to.Chains) {
		return nil, nil, nil
	}
	before, after := Compile(u.from.Chains, u.boxes), Compile(u.to.Chains, u.boxes)
	tuples, err := samples(slices.Concat(before.paths, after.paths))
	split = map[string]bool{}
	var kinds [][]Class
	for _, t := range tuples {
		old, next := before.Classify(t), after.Classify(t)
		kinds = append(kinds, []Class{old, next})
		if old.DependsOnOpening() || next.DependsOnOpening() {
			kinds = append(kinds, []Class{old.Opening(), next.Opening()})
		}
	}
	for _, both := range kinds {
		try := func(begin func(Class) Step) {
			pure := slices.Concat(journeys(both[:1], begin), journeys(both[1:], begin))
			for _, mixed := range journeys(both, begin) {
				if !slices.ContainsFunc(pure, func(j []Hop) bool { return slices.Equal(j, mixed) }) {
					example = cmp.Or(example, begin(both[1]).Path, begin(both[0]).Path)
					for _, h := range mixed {
						split[h.Type] = true
					}
				}
			}
		}
		paths := slices.Concat(both[0].paths, both[1].paths)
		for _, o := range origins(paths) {
			try(func(c Class) Step { return c.Start(&o) })
		}
		for _, p := range paths { // frames of this kind may also be made by a box
			for _, name := range p.chain.types() {
				if b := after.types[name]; b != nil && (len(b.Rewrites) > 0 || !b.Transparent()) {
					try(func(c Class) Step { return c.Leave(Hop{name, p.Reply}, &Origin{}) })
				}
			}
		}
	}
	// A box that served both sides would mix their frames up again.
	chains := slices.Concat(slices.Collect(maps.Values(u.from.Chains)), slices.Collect(maps.Values(u.to.Chains)))
	for n := 0; n != len(split); {
		n = len(split)
		for _, ch := range chains {
			if slices.ContainsFunc(ch.types(), func(t string) bool { return split[t] }) {
				for _, t := range ch.types() {
					split[t] = true
				}
			}
		}
	}
	return split, example, err
}

// journeys lists the ways by which a frame can arrive if each step may follow
// any of the classes. One that meets a hop twice ends there, with that hop.
func journeys(classes []Class, begin func(Class) Step) (found [][]Hop) {
	var walk func(past []Hop, step func(Class) Step)
	walk = func(past []Hop, step func(Class) Step) {
		var tried []Hop
		for _, c := range classes {
			s := step(c)
			if s.Drop != flow.NoDrop || slices.Contains(tried, s.Next) || len(found) > 2 { // a third is always a mixture
				continue
			}
			switch tried = append(tried, s.Next); {
			case s.Next == Hop{}:
				found = append(found, past)
			case slices.Contains(past, s.Next):
				found = append(found, append(slices.Clip(past), s.Next))
			default:
				walk(append(slices.Clip(past), s.Next), func(c Class) Step { return c.Leave(s.Next, &Origin{}) })
			}
		}
	}
	walk(nil, begin)
	return found
}
