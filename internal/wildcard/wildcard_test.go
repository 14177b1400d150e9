package wildcard

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/route"
)

const (
	deny = iota
	accept
)

// rule takes the low and high end of each dimension in turn.
func rule(action uint32, ends ...uint64) Rule {
	r := Rule{Action: action}
	for d := range len(ends) / 2 {
		r.Lo[d], r.Hi[d] = ends[2*d], ends[2*d+1]
	}
	return r
}

func scan(rules []Rule, p *Point) (uint32, bool) {
	for i := range rules {
		if rules[i].Holds(p) {
			return rules[i].Action, true
		}
	}
	return 0, false
}

func each(b Box, visit func(*Point)) {
	for p, d := b.Lo, 0; d < Dimensions; {
		visit(&p)
		for d = 0; d < Dimensions && p[d] == b.Hi[d]; d++ {
			p[d] = b.Lo[d]
		}
		if d < Dimensions {
			p[d]++
		}
	}
}

// splitExactly splits the rules, and checks every point and every safe box.
func splitExactly(t *testing.T, space Box, rules []Rule, capacity int) []Partition {
	t.Helper()
	parts, err := Split(space, rules, capacity, 1000)
	if err != nil {
		t.Fatal(err)
	}
	locator, checked := Locator(parts), map[Rule]bool{}
	each(space, func(p *Point) {
		if i, ok := locator.Lookup(p); !ok || !parts[i].Holds(p) {
			t.Fatalf("%v has no partition", *p)
		}
	})
	for i, part := range parts {
		if len(part.Rules) > capacity || slices.ContainsFunc(parts[:i], func(o Partition) bool { return o.Overlaps(&part.Box) }) {
			t.Fatalf("%v is too full, or overlaps another partition", part)
		}
		table := NewTable(part.Rules)
		each(part.Box, func(p *Point) {
			safe, ok := table.Safe(p)
			if _, want := scan(rules, p); ok != want || ok && (!safe.Holds(p) || !part.Covers(&safe.Box)) {
				t.Fatalf("%v in %v: got %v, %v", *p, part.Box, safe, ok)
			}
			if ok && !checked[safe] {
				checked[safe] = true
				each(safe.Box, func(q *Point) {
					if want, _ := scan(rules, q); want != safe.Action {
						t.Fatalf("%v is wrong at %v", safe, *q)
					}
				})
			}
		})
	}
	return parts
}

func TestFigure4(t *testing.T) {
	rules := []Rule{rule(accept, 4, 4, 0, 15), rule(deny, 0, 7, 5, 6), rule(accept, 6, 7, 0, 15), rule(accept, 14, 15, 0, 15)}
	for p, want := range map[Point]Rule{
		{7, 0}: rule(accept, 6, 7, 0, 4), // the paper stops at 3, as a TCAM needs a prefix
		{7, 5}: rule(deny, 5, 7, 5, 6),
		{4, 5}: rules[0],
	} {
		if got, _ := NewTable(rules).Safe(&p); got != want {
			t.Errorf("%v: cached %v, want %v", p, got, want)
		}
	}
	parts := splitExactly(t, Space(4, 4), rules, 3)
	if len(parts) != 2 || !slices.Equal(parts[0].Rules, rules[:3]) || !slices.Equal(parts[1].Rules, rules[3:]) {
		t.Errorf("got %v, want cut A, which splits no rule", parts)
	}
}

func TestFigure16(t *testing.T) {
	space := Space(4, 4, 2, 2, 1)
	rules := []Rule{
		rule(accept, 0, 1, 14, 15, 2, 2, 0, 3, 0, 0),
		rule(accept, 0, 1, 14, 15, 1, 1, 2, 2, 0, 0),
		rule(deny, 0, 1, 8, 11, 0, 3, 2, 2, 1, 1),
		rule(deny, 0, 1, 8, 11, 2, 2, 3, 3, 1, 1),
		rule(accept, 0, 15, 0, 7, 0, 3, 1, 1, 0, 0),
		rule(accept, 0, 15, 14, 15, 2, 2, 1, 1, 0, 0),
		rule(accept, 0, 15, 14, 15, 2, 2, 2, 2, 0, 0),
		{space, deny},
	}
	var got []Rule
	for _, part := range splitExactly(t, space, rules, 4) {
		got = append(got, rule(uint32(len(part.Rules)), part.Lo[1], part.Hi[1], part.Lo[2], part.Hi[2]))
	}
	// The paper's cuts on F2 and then F3, but for that at F2 = 8: what lies below 12 fits one switch.
	if want := []Rule{rule(4, 0, 11, 0, 3), rule(2, 12, 15, 0, 1), rule(4, 12, 15, 2, 3)}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	space.Lo[1], space.Hi[1] = 8, 11
	if got := restrict(space, rules).Rules; !slices.Equal(got, []Rule{{space, deny}}) {
		t.Errorf("R3, R4 and R8 all deny, but became %v", got)
	}
	if _, err := Split(Space(4, 4, 2, 2, 1), rules, 4, 2); err == nil {
		t.Error("ten rules fitted in two switches of four")
	}
}

func TestRandomRulesAtBothEndsOf64Bits(t *testing.T) {
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 0))
		space := rule(0, 0, 7, math.MaxUint64-7, math.MaxUint64, 0, 7).Box
		rules := make([]Rule, r.IntN(150))
		for i := range rules {
			rules[i].Action = r.Uint32N(3)
			for d := range 3 { // some are empty, and some reach outside the space
				rules[i].Lo[d] = space.Lo[d] + r.Uint64N(8)
				rules[i].Hi[d] = rules[i].Lo[d] + r.Uint64N(5)
			}
		}
		splitExactly(t, space, rules, 1+r.IntN(100))
	}
}

func TestCacheEvictsTheLeastRecentlyUsed(t *testing.T) {
	c := NewCache[uint64](3)
	put := func(n uint64) *Entry[uint64] { return c.Put(rule(0, n, n+9).Box, n) }
	put(10)
	put(20)
	put(30)
	c.Lookup(&Point{15})
	if e := put(40); e == nil || e.Value != 20 || c.Lookup(&Point{25}) != nil {
		t.Errorf("evicted %v, want 20", e)
	}
	if e := put(10); e == nil || e.Value != 10 {
		t.Errorf("replaced %v, want 10", e)
	}
	c.DeleteFunc(func(e *Entry[uint64]) bool { return e.Value == 40 })
	if left := slices.Collect(c.All()); c.Len() != 2 || left[0].Value != 10 || left[1].Value != 30 {
		t.Errorf("left %v, want 10 and 30", left)
	}
}

func join(g *route.Graph, a, b int) {
	g.Add(route.Link{From: route.Node(a), Out: flow.Port(b + 1), To: route.Node(b), In: flow.Port(a + 1)})
}

func TestPlaceFindsTheMedians(t *testing.T) {
	var g route.Graph
	for i := range 9 {
		join(&g, i, i+1)
	}
	join(&g, 10, 11)
	// Greed alone starts in the middle of the line. The island needs a replica of its own.
	nodes := []route.Node{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}
	if got := slices.Sorted(slices.Values(Place(&g, nodes, nodes, 3))); !slices.Equal(got, []route.Node{2, 7, 10}) {
		t.Errorf("placed at %v", got)
	}
	if got := Place(&g, nodes[:1], nodes[:2], 5); !slices.Equal(got, nodes[:2]) {
		t.Errorf("placed at %v, want each candidate once", got)
	}
}
