package route

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
)

func none(Link) bool { return false }

// breadthFirst is the trivial version, over a list of directed links.
func breadthFirst(links []Link, from Node, banned func(Link) bool) map[Node]int {
	distance := map[Node]int{from: 0}
	for queue := []Node{from}; len(queue) > 0; queue = queue[1:] {
		for _, l := range links {
			if l.From != queue[0] || banned(l) {
				continue
			}
			if _, seen := distance[l.To]; !seen {
				distance[l.To], queue = distance[l.From]+1, append(queue, l.To)
			}
		}
	}
	return distance
}

func checkPath(t *testing.T, links []Link, from, to Node, banned func(Link) bool, path []Link, ok bool) {
	t.Helper()
	want, reachable := breadthFirst(links, from, banned)[to]
	at := from
	for _, l := range path {
		if l.From != at || banned(l) || !slices.Contains(links, l) {
			t.Fatalf("%v cannot take %v", path, l)
		}
		at = l.To
	}
	if ok != reachable || len(path) != want || ok && at != to {
		t.Fatalf("%d to %d: %v, %v; want %d hops, %v", from, to, path, ok, want, reachable)
	}
}

func TestAgreesWithBreadthFirstSearch(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		var g Graph
		var links []Link
		nodes := 3 + int(seed)
		node := func() Node { return Node(5 * random.IntN(nodes)) } // spaced, so that rows grow
		for range 300 {
			from, to, hash := node(), node(), random.Uint64()
			before, _ := g.Path(from, to, hash, nil)
			if random.IntN(5*nodes) < len(links) {
				l := links[random.IntN(len(links))]
				g.Remove(l)
				g.Remove(l)
				links = slices.DeleteFunc(links, func(o Link) bool { return o == l || o == l.Reverse() })
				if after, _ := g.Path(from, to, hash, nil); !slices.Contains(before, l) && !slices.Contains(before, l.Reverse()) && !slices.Equal(before, after) {
					t.Fatalf("seed %d: losing %v moved %v to %v", seed, l, before, after)
				}
			} else {
				l := Link{node(), flow.Port(random.IntN(2)), node(), flow.Port(random.IntN(2))}
				if g.Add(l); l.From != l.To && !slices.Contains(links, l) {
					links = append(links, l, l.Reverse())
				}
			}
			want := breadthFirst(links, to, none)
			for n := range Node(5 * nodes) {
				got, ok := g.Distance(n, to)
				if d, reachable := want[n]; got != d || ok != reachable {
					t.Fatalf("seed %d: %d to %d is %d, %v; want %d, %v", seed, n, to, got, ok, d, reachable)
				}
			}
			next := slices.DeleteFunc(slices.Clone(links), func(l Link) bool { return l.From != from || want[l.To]+1 != want[from] })
			if got := slices.Collect(g.Next(from, to)); !slices.Equal(got, next) {
				t.Fatalf("seed %d: next hops %v, want %v", seed, got, next)
			}
			path, ok := g.Path(from, to, hash, nil)
			checkPath(t, links, from, to, none, path, ok)
			if len(path) > 0 {
				if rest, _ := g.Path(path[0].To, to, hash, nil); !slices.Equal(rest, path[1:]) {
					t.Fatalf("seed %d: %v and %v are not of one tree", seed, path, rest)
				}
			}
			if same, _ := g.Avoiding(from, to, hash, none); !slices.Equal(same, path) {
				t.Fatalf("seed %d: %v with no ban, want %v", seed, same, path)
			}
			banned := func(l Link) bool { return score(l, 0, hash+1)%4 == 0 }
			path, ok = g.Avoiding(from, to, hash, banned)
			checkPath(t, links, from, to, banned, path, ok)
		}
	}
}

func TestPathSpreadsWithoutAllocating(t *testing.T) {
	var g Graph
	for port := range flow.Port(4) {
		g.Add(Link{0, port, 1, port})
	}
	var used [4]int
	buf := make([]Link, 0, 1)
	for hash := range uint64(4000) {
		path, _ := g.Path(0, 1, hash, buf)
		used[path[0].Out]++
	}
	if n := testing.AllocsPerRun(100, func() { g.Path(0, 1, 7, buf) }); n != 0 || slices.Min(used[:]) < 900 {
		t.Errorf("%v allocations, spread %v", n, used)
	}
}

func TestNodesOutOfRange(t *testing.T) {
	var g Graph
	for _, n := range []Node{-1, MaxNodes} {
		g.Add(Link{From: 0, To: n})
		g.Remove(Link{From: n, To: 0})
		if _, ok := g.Path(0, n, 0, nil); ok || len(g.Links(0)) > 0 {
			t.Errorf("node %d was added", n)
		}
	}
}

// BenchmarkChange fails and restores links with every destination in use.
func BenchmarkChange(b *testing.B) {
	const nodes, cores, distribution = 3000, 4, 120
	random := rand.New(rand.NewPCG(1, 0))
	for name, uplinks := range map[string]func(int) []int{
		"random": func(n int) []int { return []int{random.IntN(n), random.IntN(nodes)} },
		"campus": func(n int) []int {
			switch pair := cores + n%(distribution/2)*2; {
			case n < cores:
				return []int{0, 1, 2}[:n]
			case n < cores+distribution:
				return []int{n % cores, (n + 1) % cores}
			case n%7 == 0: // a desk switch behind another
				return []int{n - 1}
			default:
				return []int{pair, pair + 1}
			}
		},
	} {
		b.Run(name, func(b *testing.B) {
			var g Graph
			var links []Link
			for n := 1; n < nodes; n++ {
				for _, up := range uplinks(n) {
					links = append(links, Link{Node(n), flow.Port(len(links)), Node(up), flow.Port(len(links))})
					g.Add(links[len(links)-1])
				}
			}
			for n := range Node(nodes) {
				g.Distance(0, n)
			}
			var worst time.Duration
			for b.Loop() {
				l := links[random.IntN(len(links))]
				for _, change := range []func(Link){g.Remove, g.Add} {
					start := time.Now()
					change(l)
					worst = max(worst, time.Since(start))
				}
			}
			b.ReportMetric(b.Elapsed().Seconds()*1000/float64(2*b.N), "mean-ms")
			b.ReportMetric(worst.Seconds()*1000, "worst-ms")
		})
	}
}
