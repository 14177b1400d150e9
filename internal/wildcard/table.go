package wildcard

import (
	"math/bits"
	"slices"
)

// Table finds the rule for a point. It never changes, so any number of
// goroutines may use it.
//
// It does not use package classifier, whose rules are values and masks. A range
// of w bits takes up to 2w-2 of those, and the dimensions multiply: two port
// ranges can take 900, and splitting a rule makes ranges of prefixes too. A safe
// box also needs a search that narrows while it runs.
//
// Instead each dimension is cut into at most maxSpans spans, and a span has rows
// of one bit for each rule. The AND of a row from each dimension leaves a few
// candidates, in order of priority, which are then compared exactly. Time and
// memory are linear in the rules however they overlap: at most 96 bytes a rule
// for each dimension that tells rules apart.
type Table struct {
	rules []Rule
	words int // in a row
	axes  []axis
}

const maxSpans = 256

type axis struct {
	dimension int
	starts    []uint64 // of the spans; the first is 0
	// Rows of the rules that touch a span, that begin in or before it, and that
	// end in or after it.
	touch, begun, unended []uint64
}

func (a *axis) span(value uint64) int {
	at := 0
	for n := len(a.starts); n > 1; n -= n / 2 {
		_, below := bits.Sub64(value, a.starts[at+n/2], 0) // a branch here cannot be predicted
		at += n / 2 & (int(below) - 1)
	}
	return at
}

// NewTable indexes the rules, and ignores those that are empty.
func NewTable(rules []Rule) *Table {
	t := &Table{rules: slices.DeleteFunc(slices.Clone(rules), func(r Rule) bool { return r.Empty() })}
	t.words = (len(t.rules) + 63) / 64
	for d := range Dimensions {
		if slices.ContainsFunc(t.rules, func(r Rule) bool { return r.Lo[d] != t.rules[0].Lo[d] || r.Hi[d] != t.rules[0].Hi[d] }) {
			t.axes = append(t.axes, t.index(d))
		}
	}
	return t
}

func (t *Table) index(d int) axis {
	edges := []uint64{0}
	for i := range t.rules {
		edges = append(edges, t.rules[i].Lo[d], t.rules[i].Hi[d]+1)
	}
	slices.Sort(edges)
	edges = slices.Compact(edges)
	a := axis{dimension: d, starts: make([]uint64, min(len(edges), maxSpans))}
	for i := range a.starts {
		a.starts[i] = edges[i*len(edges)/len(a.starts)]
	}
	size := len(a.starts) * t.words
	a.touch, a.begun, a.unended = make([]uint64, size), make([]uint64, size), make([]uint64, size)
	for i := range t.rules {
		a.begun[a.span(t.rules[i].Lo[d])*t.words+i/64] |= 1 << (i % 64)
		a.unended[a.span(t.rules[i].Hi[d])*t.words+i/64] |= 1 << (i % 64)
	}
	for i := t.words; i < size; i++ {
		a.begun[i] |= a.begun[i-t.words]
		a.unended[size-1-i] |= a.unended[size-1-i+t.words]
	}
	for i := range a.touch {
		a.touch[i] = a.begun[i] & a.unended[i]
	}
	return a
}

// Len is the number of rules.
func (t *Table) Len() int { return len(t.rules) }

// Lookup returns the action of the first rule that holds the point.
func (t *Table) Lookup(p *Point) (action uint32, ok bool) {
	i := t.first(p, p)
	if i < 0 {
		return 0, false
	}
	return t.rules[i].Action, true
}

// first is the index of the first rule that holds both points, or -1.
func (t *Table) first(p, q *Point) int {
	var store [Dimensions][]uint64
	rows := store[:len(t.axes)]
	for i := range rows {
		a := &t.axes[i]
		rows[i] = a.touch[a.span(p[a.dimension])*t.words:]
	}
	for w := range t.words {
		for set := common(rows, w, len(t.rules)); set != 0; set &= set - 1 {
			if i := w*64 + bits.TrailingZeros64(set); t.rules[i].Holds(p) && (p == q || t.rules[i].Holds(q)) {
				return i
			}
		}
	}
	return -1
}

// common is word w of the AND of the rows, for the rules before end.
func common(rows [][]uint64, w, end int) uint64 {
	set := uint64(1)<<uint(end-w*64) - 1
	for _, row := range rows {
		set &= row[w]
	}
	return set
}

// Safe returns a rule that may be cached for the point: its box holds the
// point, and Lookup gives its action for every point of the box (section 5.1).
// The box is that of the point's rule, cut back from each earlier rule with
// another action. It so stays inside the rule's partition.
func (t *Table) Safe(p *Point) (safe Rule, ok bool) {
	found := t.first(p, p)
	if found < 0 {
		return safe, false
	}
	safe = t.rules[found]
	var store [2 * Dimensions][]uint64
	rows := store[:2*len(t.axes)]
	for i := range t.axes {
		a := &t.axes[i]
		rows[2*i] = a.unended[a.span(safe.Lo[a.dimension])*t.words:]
		rows[2*i+1] = a.begun[a.span(safe.Hi[a.dimension])*t.words:]
	}
	for w := 0; w*64 < found; w++ {
		for set := common(rows, w, found); set != 0; set &= set - 1 {
			other := &t.rules[w*64+bits.TrailingZeros64(set)]
			if other.Action == safe.Action || !other.Overlaps(&safe.Box) {
				continue
			}
			i := t.cheapestRetreat(&safe.Box, &other.Box, p)
			if a, d := &t.axes[i], t.axes[i].dimension; p[d] > other.Hi[d] {
				safe.Lo[d] = other.Hi[d] + 1
				rows[2*i] = a.unended[a.span(safe.Lo[d])*t.words:]
				set &= rows[2*i][w] | set&-set
			} else {
				safe.Hi[d] = other.Lo[d] - 1
				rows[2*i+1] = a.begun[a.span(safe.Hi[d])*t.words:]
				set &= rows[2*i+1][w] | set&-set
			}
		}
	}
	return safe, true
}

// cheapestRetreat is the axis along which b keeps the most of its volume when it
// gives way to other, which does not hold p.
func (t *Table) cheapestRetreat(b, other *Box, p *Point) (best int) {
	most := 0.0
	for i := range t.axes {
		var kept uint64
		d := t.axes[i].dimension
		switch {
		case p[d] > other.Hi[d]:
			kept = b.Hi[d] - other.Hi[d]
		case p[d] < other.Lo[d]:
			kept = other.Lo[d] - b.Lo[d]
		default:
			continue
		}
		if share := float64(kept) / (float64(b.Hi[d]-b.Lo[d]) + 1); share > most {
			best, most = i, share
		}
	}
	return best
}
