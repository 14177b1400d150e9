// Package route finds shortest paths, by hops, between switches.
//
// Paths are not stored. For each destination in use there is one row of
// distances, two bytes a node, and a path is a walk downhill in that row. A row
// is computed on first use. After that a change of a link repairs only the nodes
// whose distance it changes, which in most rows is none.
package route

import (
	"slices"

	"github.com/weirswitch/weir/internal/flow"
)

// MaxNodes bounds a graph, and so its rows to 32 MiB.
const MaxNodes = 4096

// Node is a switch. Numbers are dense, from 0.
type Node int32

func (n Node) valid() bool { return n >= 0 && n < MaxNodes }

// Link is one direction of a link.
type Link struct {
	From Node
	Out  flow.Port
	To   Node
	In   flow.Port
}

// Reverse is the other direction.
func (l Link) Reverse() Link { return Link{l.To, l.In, l.From, l.Out} }

// Graph is a multigraph. The zero value is empty. Queries fill its caches, so
// not even they may run at the same time.
type Graph struct {
	links [][]Link // by From
	rows  []row    // by destination; nil until used

	seeds, queue []mark // scratch for repairs
	search       search
}

func (g *Graph) has(n Node) bool { return n >= 0 && int(n) < len(g.links) }

// Links returns the links that leave a node. The slice is the graph's own, and
// holds until the next change.
func (g *Graph) Links(n Node) []Link {
	if !g.has(n) {
		return nil
	}
	return slices.Clip(g.links[n])
}

// Add adds a link in both directions. It ignores one that is there already, leads
// from a node to itself, or names a node beyond MaxNodes.
func (g *Graph) Add(l Link) {
	if !l.From.valid() || !l.To.valid() || l.From == l.To || slices.Contains(g.Links(l.From), l) {
		return
	}
	for !g.has(max(l.From, l.To)) {
		g.grow()
	}
	g.links[l.From] = append(g.links[l.From], l)
	g.links[l.To] = append(g.links[l.To], l.Reverse())
	for _, r := range g.rows {
		if r == nil {
			continue
		}
		if near, far := r.order(l); r[near]+1 < r[far] {
			g.lower(r, mark{far, r[near] + 1})
		}
	}
}

// grow makes room for more nodes, in steps so that rows are seldom copied.
func (g *Graph) grow() {
	const step = 64
	g.links = append(g.links, make([][]Link, step)...)
	g.rows = append(g.rows, make([]row, step)...)
	for to, r := range g.rows {
		if r != nil {
			g.rows[to] = newRow(len(g.links))
			copy(g.rows[to], r)
		}
	}
}

// Remove removes a link in both directions, if it is there.
func (g *Graph) Remove(l Link) {
	if !slices.Contains(g.Links(l.From), l) {
		return
	}
	for _, each := range []Link{l, l.Reverse()} {
		g.links[each.From] = slices.DeleteFunc(g.links[each.From], func(other Link) bool { return other == each })
	}
	for _, r := range g.rows {
		if r == nil {
			continue
		}
		if near, far := r.order(l); r[near] != r[far] && !g.supported(r, far) {
			g.raise(r, far)
		}
	}
}
