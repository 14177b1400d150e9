// Package classifier finds the rule of highest priority that a key matches.
//
// Tuple-space search needs a hash probe for each distinct mask, and access
// lists have hundreds. This is a decision tree instead. A node looks at a few
// adjacent bits of the key. Rules that fix all of those bits go to the child
// for their value, and the others to one more child, the rest. So no rule is
// stored twice, and inserting or removing one walks a single path. A lookup
// follows the key's child and the rest, and skips any subtree that cannot beat
// what it has found.
//
// A subtree is built again when it has taken as many rules as it was built
// with, which keeps the choice of bits fit for the rules at a constant cost for
// each change. Lookups may run together; a change needs the tree to itself.
package classifier

import (
	"iter"
	"slices"
	"sort"

	"github.com/weirswitch/weir/internal/flow"
)

// Rule is an entry. It must not change while it is in a Classifier.
type Rule[V any] struct {
	Priority int32 // 0 or more
	Value    V
	Match    flow.Match
}

// Classifier is a set of rules. The zero value is empty.
type Classifier[V any] struct{ root *node[V] }

const (
	leafSize = 8
	// Larger subtrees are built again only as they grow, since that takes long
	// enough to delay frames.
	smallTree = 4096
)

type node[V any] struct {
	top int32 // no rule below has a higher priority
	window
	children []*node[V] // nil in a leaf
	rest     *node[V]
	items    []item[V] // by falling priority

	size, built, added int
}

// item repeats the words of a rule that usually decide, to save a cache miss.
type item[V any] struct {
	key, mask [2]uint64
	priority  int32
	more      bool // the mask has bits in other words
	rule      *Rule[V]
}

func itemOf[V any](r *Rule[V]) item[V] {
	others := r.Match.Mask
	others[2], others[3] = 0, 0
	return item[V]{[2]uint64(r.Match.Key[2:]), [2]uint64(r.Match.Mask[2:]), r.Priority, others != flow.Key{}, r}
}

// Len is the number of rules.
func (c *Classifier[V]) Len() int {
	if c.root == nil {
		return 0
	}
	return c.root.size
}

// Lookup returns a matching rule of the highest priority, or nil.
func (c *Classifier[V]) Lookup(k *flow.Key) *Rule[V] {
	found, _ := c.root.lookup(k, nil, -1)
	return found
}

func (n *node[V]) lookup(k *flow.Key, best *Rule[V], priority int32) (*Rule[V], int32) {
	for n != nil && n.top > priority {
		if n.children == nil {
			for i := range n.items {
				it := &n.items[i]
				if it.priority <= priority {
					break
				}
				if (k[2]&it.mask[0]^it.key[0])|(k[3]&it.mask[1]^it.key[1]) == 0 && (!it.more || it.rule.Match.Holds(k)) {
					return it.rule, it.priority
				}
			}
			break
		}
		child := n.children[n.of(k)]
		switch {
		case child == nil:
			n = n.rest
		case n.rest == nil:
			n = child
		default:
			best, priority = child.lookup(k, best, priority)
			n = n.rest
		}
	}
	return best, priority
}

// branch is where a match belongs below an inner node.
func (n *node[V]) branch(m *flow.Match) **node[V] {
	if n.fixedBy(m) {
		return &n.children[n.of(&m.Key)]
	}
	return &n.rest
}

// Find returns the rule with exactly this match and priority, or nil.
func (c *Classifier[V]) Find(m *flow.Match, priority int32) *Rule[V] {
	n := c.root
	for n != nil && n.children != nil {
		n = *n.branch(m)
	}
	if n == nil {
		return nil
	}
	for i := range n.items {
		if it := &n.items[i]; it.priority == priority && it.key == [2]uint64(m.Key[2:]) && it.rule.Match == *m {
			return it.rule
		}
	}
	return nil
}

// Insert adds a rule.
func (c *Classifier[V]) Insert(r *Rule[V]) {
	for at := &c.root; ; at = (*at).branch(&r.Match) {
		if *at == nil {
			*at = new(node[V])
		}
		n := *at
		n.top, n.size, n.added = max(n.top, r.Priority), n.size+1, n.added+1
		if n.size > leafSize && n.added > n.built && (n.size <= smallTree || n.size > 2*n.built) {
			*at = build(slices.AppendSeq(append(make([]*Rule[V], 0, n.size), r), n.overlapping(new(flow.Match), 0)))
			return
		}
		if n.children == nil {
			i := sort.Search(len(n.items), func(i int) bool { return n.items[i].priority < r.Priority })
			n.items = slices.Insert(n.items, i, itemOf(r))
			return
		}
	}
}

// Remove takes out a rule that is in the set.
func (c *Classifier[V]) Remove(r *Rule[V]) {
	for at := &c.root; ; at = (*at).branch(&r.Match) {
		n := *at
		if n.size--; n.size == 0 {
			*at = nil
			return
		}
		if n.children == nil {
			n.items = slices.DeleteFunc(n.items, func(it item[V]) bool { return it.rule == r })
			return
		}
	}
}

// Overlapping yields the rules of at least some priority that share a key with
// the match, in no order. The set must not change meanwhile.
func (c *Classifier[V]) Overlapping(m *flow.Match, least int32) iter.Seq[*Rule[V]] {
	return c.root.overlapping(m, least)
}

func (n *node[V]) overlapping(m *flow.Match, least int32) iter.Seq[*Rule[V]] {
	all := m.Mask == flow.Key{}
	var walk func(*node[V], func(*Rule[V]) bool) bool
	walk = func(n *node[V], yield func(*Rule[V]) bool) bool {
		if n == nil || n.top < least {
			return true
		}
		for i := range n.items {
			if it := &n.items[i]; it.priority >= least && (all || it.rule.Match.Overlaps(m)) && !yield(it.rule) {
				return false
			}
		}
		key, mask := n.of(&m.Key), n.of(&m.Mask)
		for value, child := range n.children {
			if uint8(value)&mask == key && !walk(child, yield) {
				return false
			}
		}
		return walk(n.rest, yield)
	}
	return func(yield func(*Rule[V]) bool) { walk(n, yield) }
}
