package route

import (
	"math"
	"slices"
)

// A row holds each node's distance to one destination.
type row []uint16

// unreachable leaves room to add a hop without overflow.
const unreachable = math.MaxUint16 - 1

func newRow(nodes int) row { return slices.Repeat(row{unreachable}, nodes) }

// order returns a link's ends, the one nearer to the destination first.
func (r row) order(l Link) (near, far Node) {
	if r[l.From] < r[l.To] {
		return l.From, l.To
	}
	return l.To, l.From
}

// downhill reports whether a link is on a shortest path.
func (r row) downhill(l Link) bool { return r[l.To]+1 == r[l.From] }

type mark struct {
	node     Node
	distance uint16
}

// toward returns the row of a destination, or nil if from cannot reach it.
func (g *Graph) toward(from, to Node) row {
	if !g.has(from) || !g.has(to) {
		return nil
	}
	if g.rows[to] == nil {
		g.rows[to] = newRow(len(g.links))
		g.lower(g.rows[to], mark{to, 0})
	}
	if g.rows[to][from] == unreachable {
		return nil
	}
	return g.rows[to]
}

// lower spreads shorter distances breadth first from seeds, which come nearest first.
func (g *Graph) lower(r row, seeds ...mark) {
	queue := g.queue[:0]
	for head := 0; head < len(queue) || len(seeds) > 0; {
		var m mark
		if len(seeds) > 0 && (head == len(queue) || seeds[0].distance <= queue[head].distance) {
			if m, seeds = seeds[0], seeds[1:]; m.distance >= r[m.node] {
				continue
			}
			r[m.node] = m.distance
		} else {
			m = queue[head]
			head++
		}
		for _, l := range g.links[m.node] {
			if m.distance+1 < r[l.To] {
				r[l.To] = m.distance + 1
				queue = append(queue, mark{l.To, m.distance + 1})
			}
		}
	}
	g.queue = queue
}

// supported reports whether a node still has a neighbor one hop nearer.
func (g *Graph) supported(r row, n Node) bool {
	nearer := r[n] - 1
	for _, l := range g.links[n] {
		if r[l.To] == nearer {
			return true
		}
	}
	return false
}

// raise repairs a row in which a node lost its last way downhill. It forgets the
// distances that depended on that node, and fills them in from their edge.
func (g *Graph) raise(r row, orphan Node) {
	lost := append(g.queue[:0], mark{orphan, r[orphan]})
	r[orphan] = unreachable
	for i := 0; i < len(lost); i++ {
		below := lost[i].distance + 1
		for _, l := range g.links[lost[i].node] {
			if r[l.To] == below && !g.supported(r, l.To) {
				r[l.To] = unreachable
				lost = append(lost, mark{l.To, below})
			}
		}
	}
	g.queue, g.seeds = lost, g.seeds[:0]
	for _, m := range lost {
		best := uint16(unreachable)
		for _, l := range g.links[m.node] {
			best = min(best, r[l.To]+1)
		}
		if best < unreachable {
			g.seeds = append(g.seeds, mark{m.node, best})
		}
	}
	slices.SortFunc(g.seeds, func(a, b mark) int { return int(a.distance) - int(b.distance) })
	g.lower(r, g.seeds...)
}
