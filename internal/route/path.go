package route

import (
	"iter"
	"slices"

	"github.com/weirswitch/weir/internal/rendezvous"
)

// Distance returns the number of hops between two nodes, if there is a path.
func (g *Graph) Distance(from, to Node) (int, bool) {
	if r := g.toward(from, to); r != nil {
		return int(r[from]), true
	}
	return 0, from == to && from.valid()
}

// Next yields the first link of every shortest path.
func (g *Graph) Next(from, to Node) iter.Seq[Link] {
	return func(yield func(Link) bool) {
		r := g.toward(from, to)
		for _, l := range g.Links(from) {
			if r != nil && r.downhill(l) && !yield(l) {
				return
			}
		}
	}
}

// score is a link's claim on the flows with this destination and hash.
func score(l Link, to Node, hash uint64) uint64 {
	nodes, ports := uint64(to)<<32|uint64(l.From)<<16|uint64(l.To), uint64(l.Out)<<32|uint64(l.In)
	return rendezvous.Score(hash, rendezvous.Score(nodes, ports))
}

// Path appends a shortest path to buf. The hash chooses among equal next hops.
// Paths with one destination and hash form a tree, and the loss of a link changes
// only those that used it.
func (g *Graph) Path(from, to Node, hash uint64, buf []Link) ([]Link, bool) {
	r := g.toward(from, to)
	if r == nil {
		return buf, from == to && from.valid()
	}
	for from != to {
		var best Link
		var highest uint64
		for _, l := range g.links[from] {
			if !r.downhill(l) {
				continue
			}
			if s := score(l, to, hash); s >= highest {
				best, highest = l, s
			}
		}
		buf, from = append(buf, best), best.To
	}
	return buf, true
}

// search is the state of an A* search, with the row as its estimate. A link adds
// 0, 1 or 2 hops to the estimated length, so three stacks serve for a heap.
type search struct {
	round  uint64
	visits []visit
	open   [3][]Link // by the hops that they add
}

type visit struct {
	round uint64
	by    Link
}

// Avoiding returns a shortest path among those with no banned link. A ban is for
// one direction. With nothing banned it agrees with Path. banned must not search.
func (g *Graph) Avoiding(from, to Node, hash uint64, banned func(Link) bool) ([]Link, bool) {
	r := g.toward(from, to)
	if r == nil {
		return nil, from == to && from.valid()
	}
	s := &g.search
	if len(s.visits) < len(r) {
		s.visits = make([]visit, len(r))
	}
	s.round++
	s.open = [3][]Link{append(s.open[0][:0], Link{To: from}), s.open[1][:0], s.open[2][:0]}
	for by, ok := s.pop(); ok; by, ok = s.pop() {
		s.visits[by.To] = visit{s.round, by}
		if by.To == to {
			return s.trace(from, to), true
		}
		var highest [3]uint64
		for _, l := range g.links[by.To] {
			if s.visits[l.To].round == s.round || banned(l) {
				continue
			}
			extra := r[l.To] + 1 - r[l.From]
			stack := append(s.open[extra], l)
			if claim, top := score(l, to, hash), len(stack)-1; claim >= highest[extra] {
				highest[extra] = claim
			} else { // the best stays on top
				stack[top], stack[top-1] = stack[top-1], l
			}
			s.open[extra] = stack
		}
	}
	return nil, false
}

// pop takes the most promising link to a node that was not yet visited.
func (s *search) pop() (Link, bool) {
	for len(s.open[0])+len(s.open[1])+len(s.open[2]) > 0 {
		top := len(s.open[0]) - 1
		if top < 0 {
			s.open = [3][]Link{s.open[1], s.open[2], s.open[0]}
			continue
		}
		l := s.open[0][top]
		if s.open[0] = s.open[0][:top]; s.visits[l.To].round != s.round {
			return l, true
		}
	}
	return Link{}, false
}

func (s *search) trace(from, to Node) (path []Link) {
	for ; to != from; to = s.visits[to].by.From {
		path = append(path, s.visits[to].by)
	}
	slices.Reverse(path)
	return path
}
