package wildcard

import (
	"fmt"
	"math"
	"slices"
)

// Partition is a part of the space, and the rules that decide it. No rule
// reaches outside the box.
type Partition struct {
	Box
	Rules []Rule `json:"rules,omitempty"`
}

// Split divides the space into at most limit partitions of at most capacity
// rules each, by the decision tree of the paper's appendix.
//
// The paper picks a dimension and tries every set of its rule boundaries, which
// takes exponential time. Split makes one cut at a time, and tries every rule
// boundary of every dimension for it.
func Split(space Box, rules []Rule, capacity, limit int) ([]Partition, error) {
	var done []Partition
	for pending := []Partition{restrict(space, rules)}; len(pending) > 0; {
		if capacity < 1 || len(done)+len(pending) > limit {
			return nil, fmt.Errorf("%d rules do not fit in %d partitions of %d rules each; raise the capacity or add authority switches", len(rules), limit, capacity)
		}
		node := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		if len(node.Rules) <= capacity {
			done = append(done, node)
			continue
		}
		d, at := node.bestCut(capacity)
		below, above := node.Box, node.Box
		below.Hi[d], above.Lo[d] = at-1, at
		pending = append(pending, restrict(above, node.Rules), restrict(below, node.Rules))
	}
	return done, nil
}

// Locator returns the partition rules: a table whose action for a point is the
// index of its partition. It needs only the boxes.
func Locator(parts []Partition) *Table {
	rules := make([]Rule, len(parts))
	for i := range parts {
		rules[i] = Rule{parts[i].Box, uint32(i)}
	}
	return NewTable(rules)
}

// restrict clips the rules to a box. It drops those that an earlier rule then
// hides, and those at the end that only repeat a last rule that fills the box.
func restrict(box Box, rules []Rule) Partition {
	var clipped, kept []Rule
	for _, r := range rules {
		if r.Clip(&box); !r.Empty() {
			clipped = append(clipped, r)
		}
	}
	table := NewTable(clipped)
	for i := range clipped {
		if r := &clipped[i]; table.first(&r.Lo, &r.Hi) == i {
			for r.Box == box && len(kept) > 0 && kept[len(kept)-1].Action == r.Action {
				kept = kept[:len(kept)-1]
			}
			kept = append(kept, *r)
		}
	}
	return Partition{box, kept}
}

// bestCut returns a dimension and the first value of the upper side. It
// minimises the entries that the cut costs for each rule that it takes off the
// fuller side. An entry is spent on a rule that is split, and on room that is
// left over because the cut makes one more partition necessary.
//
// Of two rules that hide nothing, one has a boundary inside the box, so there is
// always a cut.
func (p *Partition) bestCut(capacity int) (dimension int, at uint64) {
	n, least := len(p.Rules), math.Inf(1)
	needs := func(rules int) int { return (rules + capacity - 1) / capacity }
	los, his := make([]uint64, n), make([]uint64, n)
	for d := range Dimensions {
		for i := range p.Rules {
			los[i], his[i] = p.Rules[i].Lo[d], p.Rules[i].Hi[d]
		}
		slices.Sort(los)
		slices.Sort(his)
		try := func(cut uint64) {
			if cut <= p.Lo[d] || cut > p.Hi[d] {
				return
			}
			below, _ := slices.BinarySearch(los, cut)
			ended, _ := slices.BinarySearch(his, cut)
			above := n - ended
			spent := below + above - n + capacity*(needs(below)+needs(above)-needs(below+above))
			if cost := float64(spent+1) / (float64(n-max(below, above)) + float64(n-min(below, above))/float64(n+1)); cost < least {
				dimension, at, least = d, cut, cost
			}
		}
		for i := range n {
			try(los[i])
			try(his[i] + 1)
		}
	}
	return dimension, at
}
