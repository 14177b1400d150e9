package wildcard

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/classifier/classbench"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/route"
)

var fiveTuple = Space(32, 32, 16, 16, 8)

// list is a ClassBench set. Those have no actions, so its rules accept and deny
// in turn, and a last one denies the rest.
type list struct {
	name    string
	filters []classbench.Filter
	rules   []Rule
}

func lists(t testing.TB) (all []list) {
	sets, err := classbench.Sets()
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range slices.Sorted(maps.Keys(sets)) {
		l := list{name: name, filters: sets[name]}
		for i, f := range l.filters {
			src, dst := flow.Number(f.Src.Masked().Addr().AsSlice()), flow.Number(f.Dst.Masked().Addr().AsSlice())
			l.rules = append(l.rules, rule(uint32(i+1)%2, src, src|math.MaxUint32>>f.Src.Bits(), dst, dst|math.MaxUint32>>f.Dst.Bits(),
				uint64(f.SrcPorts[0]), uint64(f.SrcPorts[1]), uint64(f.DstPorts[0]), uint64(f.DstPorts[1]), uint64(f.Proto&f.ProtoMask), uint64(f.Proto|^f.ProtoMask)))
		}
		l.rules = append(l.rules, Rule{fiveTuple, deny})
		all = append(all, l)
	}
	return all
}

// tenParts finds about the least capacity with which ten partitions do.
func (l list) tenParts() []Partition {
	for capacity := len(l.rules) / 10; ; capacity += capacity/12 + 1 {
		if parts, err := Split(fiveTuple, l.rules, capacity, 10); err == nil {
			return parts
		}
	}
}

func pointOf(k flow.Key) Point {
	return Point{k.Get(flow.IPv4Src), k.Get(flow.IPv4Dst), k.Get(flow.SrcPort), k.Get(flow.DstPort), k.Get(flow.IPProto)}
}

// network is an ingress switch with 100 cache entries, and its authorities.
type network struct {
	locator     *Table
	authorities []*Table
	cache       *Cache[uint32]
	misses      int
}

func newNetwork(parts []Partition) *network {
	n := &network{locator: Locator(parts), cache: NewCache[uint32](100)}
	for _, part := range parts {
		n.authorities = append(n.authorities, NewTable(part.Rules))
	}
	return n
}

func (n *network) decide(p *Point) Rule {
	if e := n.cache.Lookup(p); e != nil {
		return Rule{e.Box, e.Value}
	}
	n.misses++
	i, _ := n.locator.Lookup(p)
	safe, _ := n.authorities[i].Safe(p)
	n.cache.Put(safe.Box, safe.Action)
	return safe
}

func TestPartitionAndCacheAgreeWithALinearScan(t *testing.T) {
	for _, l := range lists(t) {
		parts, err := Split(fiveTuple, l.rules, len(l.rules)/5, 100)
		if err != nil {
			t.Fatal(l.name, err)
		}
		n, r := newNetwork(parts), rand.New(rand.NewPCG(1, 2))
		for range 1500 {
			k := l.filters[r.IntN(len(l.filters))].Probe(r)
			p := pointOf(k)
			got := n.decide(&p)
			if want := uint32(classbench.Scan(l.filters, &k)+1) % 2; got.Action != want {
				t.Fatalf("%s: %v got %v", l.name, p, got)
			}
			for _, beyond := range []uint64{0, 0, 1} { // corners of the cached box, and just past them
				for d := range 5 {
					p[d] = []uint64{got.Lo[d] - beyond, got.Hi[d] + beyond}[r.IntN(2)] & fiveTuple.Hi[d]
				}
				if want, _ := scan(l.rules, &p); n.decide(&p).Action != want {
					t.Fatalf("%s: wrong at %v, after caching %v", l.name, p, got)
				}
			}
		}
	}
}

// BenchmarkPaper reports the figures of section 7.2. The paper's trace is not
// public. This one has 200,000 flows of 35 packets, the paper's usual length, 50
// of them under way at a time. A flow is a random point of a rule, and rules are
// drawn in a shuffled order by Zipf's law with the exponent in the metric's name.
func BenchmarkPaper(b *testing.B) {
	for _, l := range lists(b) {
		b.Run(l.name, func(b *testing.B) {
			parts := l.tenParts()
			for b.Loop() {
				total := 0
				for _, part := range parts {
					total += len(part.Rules)
				}
				b.ReportMetric(float64(len(parts)), "partitions")
				b.ReportMetric(100*(float64(total)/float64(len(restrict(fiveTuple, l.rules).Rules))-1), "%growth")
				for _, exponent := range []float64{1.1, 2} {
					b.ReportMetric(100*l.missRate(parts, exponent), fmt.Sprintf("%%miss/zipf%v", exponent))
				}
			}
		})
	}
}

func (l list) missRate(parts []Partition, exponent float64) float64 {
	const flows, packets, together = 200_000, 35, 50
	n, r := newNetwork(parts), rand.New(rand.NewPCG(3, 4))
	order, zipf := r.Perm(len(l.filters)), rand.NewZipf(r, exponent, 1, uint64(len(l.filters)-1))
	var active [together]Point
	for range flows / together {
		for i := range active {
			active[i] = pointOf(l.filters[order[zipf.Uint64()]].Probe(r))
		}
		for i := range packets * together {
			n.decide(&active[i%together])
		}
	}
	return float64(n.misses) / (flows * packets)
}

// BenchmarkAuthority finds the partition, rule and safe box of new flows, spread
// evenly over the rules.
func BenchmarkAuthority(b *testing.B) {
	for _, l := range lists(b) {
		b.Run(l.name, func(b *testing.B) {
			n, r := newNetwork(l.tenParts()), rand.New(rand.NewPCG(5, 6))
			var points [1 << 14]Point
			for i := range points {
				points[i] = pointOf(l.filters[r.IntN(len(l.filters))].Probe(r))
			}
			for i := 0; b.Loop(); i++ {
				p := &points[i%len(points)]
				part, _ := n.locator.Lookup(p)
				n.authorities[part].Safe(p)
			}
		})
	}
}

// BenchmarkStretch reports the mean, over all pairs of access switches, of the
// hops by way of the nearest replica over those of the shortest path. The campus
// has 2 core switches, 20 pairs of distribution switches, and 20 access switches
// on each pair.
func BenchmarkStretch(b *testing.B) {
	var g route.Graph
	var all, access []route.Node
	for n := range 442 {
		all = append(all, route.Node(n))
		if n >= 42 {
			access = append(access, route.Node(n))
			join(&g, n, 2+n%20*2)
			join(&g, n, 3+n%20*2)
		} else if n >= 2 {
			join(&g, n, 0)
			join(&g, n, 1)
		}
	}
	hops := func(from, to route.Node) float64 {
		n, _ := g.Distance(from, to)
		return float64(n)
	}
	for b.Loop() {
		for _, k := range []int{1, 3, 10} {
			replicas, sum := Place(&g, access, all, k), 0.0
			for _, from := range access {
				via := slices.MinFunc(replicas, func(x, y route.Node) int { return cmp.Compare(hops(from, x), hops(from, y)) })
				for _, to := range access {
					if to != from {
						sum += (hops(from, via) + hops(via, to)) / hops(from, to)
					}
				}
			}
			b.ReportMetric(sum/float64(len(access)*(len(access)-1)), fmt.Sprintf("stretch/%d", k))
		}
	}
}
