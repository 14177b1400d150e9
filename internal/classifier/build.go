package classifier

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
)

// window is some adjacent bits in one byte of a key.
type window struct{ at, shift, mask uint8 }

func (w window) of(k *flow.Key) uint8 { return k.Bytes()[w.at] >> (w.shift & 7) & w.mask }

func (w window) fixedBy(m *flow.Match) bool { return w.of(&m.Mask) == w.mask }

func build[V any](rules []*Rule[V]) *node[V] {
	if len(rules) == 0 {
		return nil
	}
	n := &node[V]{size: len(rules), built: len(rules)}
	for _, r := range rules {
		n.top = max(n.top, r.Priority)
	}
	if len(rules) > leafSize {
		n.window = choose(rules)
	}
	if n.mask == 0 {
		n.items = make([]item[V], len(rules))
		for i, r := range rules {
			n.items[i] = itemOf(r)
		}
		slices.SortStableFunc(n.items, func(a, b item[V]) int { return cmp.Compare(b.priority, a.priority) })
		return n
	}
	groups := make([][]*Rule[V], int(n.mask)+1)
	var rest []*Rule[V]
	for _, r := range rules {
		if value := n.of(&r.Match.Key); n.fixedBy(&r.Match) {
			groups[value] = append(groups[value], r)
		} else {
			rest = append(rest, r)
		}
	}
	n.children, n.rest = make([]*node[V], len(groups)), build(rest)
	for value, group := range groups {
		n.children[value] = build(group)
	}
	return n
}

// choose finds the window that leaves a lookup the fewest rules to consider,
// judged on a sample. It returns no window if none separates any two rules.
func choose[V any](rules []*Rule[V]) (best window) {
	const sampleSize = 128
	sample := make([]*flow.Match, min(len(rules), sampleSize))
	var ones, zeros flow.Key
	for i := range sample {
		// Not an even stride, which would see only one phase of consecutive keys.
		from, to := i*len(rules)/len(sample), (i+1)*len(rules)/len(sample)
		m := &rules[from+int(uint32(i)*2654435761>>8)%(to-from)].Match
		sample[i] = m
		for w := range ones {
			ones[w] |= m.Key[w]
			zeros[w] |= m.Mask[w] &^ m.Key[w]
		}
	}
	ones.And(&zeros)
	widest, least := min(bits.Len(uint(len(rules)))-1, 8), math.Inf(1)
	for at, differs := range ones.Bytes() {
		high := bits.Len8(differs)
		for width := 1; width <= min(widest, high-bits.TrailingZeros8(differs)); width++ {
			w := window{uint8(at), uint8(high - width), uint8(1<<width - 1)}
			if cost := w.cost(sample); cost < least {
				best, least = w, cost
			}
		}
	}
	return best
}

// cost is the rules in the rest, plus the other rules in a typical rule's child.
func (w window) cost(sample []*flow.Match) float64 {
	var counts [256]uint8
	fixed, pairs := 0, 0
	for _, m := range sample {
		if w.fixedBy(m) {
			value := w.of(&m.Key)
			fixed, pairs = fixed+1, pairs+2*int(counts[value])
			counts[value]++
		}
	}
	if pairs == fixed*(fixed-1) {
		return math.Inf(1)
	}
	return float64(len(sample)-fixed) + float64(pairs)/float64(fixed)
}
