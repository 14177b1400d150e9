package classifier_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/classifier"
	"github.com/weirswitch/weir/internal/classifier/classbench"
	"github.com/weirswitch/weir/internal/flow"
)

type rule = classifier.Rule[int]

func TestAgreesWithAListUnderRandomChanges(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	random := func() (k flow.Key) {
		for _, w := range []int{0, 2, 3, 7, 17} {
			k[w] = r.Uint64() & 0x0300_0000_0000_8107
		}
		return k
	}
	match := func() flow.Match {
		key, mask, more := random(), random(), random()
		mask.Or(&more)
		return flow.Exact(&key, &mask)
	}
	var c classifier.Classifier[int]
	var list []*rule
	for step := range 4000 {
		if i := r.IntN(len(list) + 1); i < len(list) && r.IntN(8) < 2+step/2500*5 {
			if got := c.Find(&list[i].Match, list[i].Priority); got != list[i] {
				t.Fatalf("step %d: Find gave %v", step, got)
			}
			c.Remove(list[i])
			list = slices.Delete(list, i, i+1)
		} else {
			list = append(list, &rule{Priority: int32(r.IntN(1 << 20)), Match: match()})
			c.Insert(list[len(list)-1])
		}
		k, m := random(), match()
		if len(list) > 0 {
			inside := &list[r.IntN(len(list))].Match
			for w := range k {
				k[w] = k[w]&^inside.Mask[w] | inside.Key[w]
			}
		}
		var best *rule
		overlaps := 0
		for _, each := range list {
			if each.Match.Holds(&k) && (best == nil || each.Priority > best.Priority) {
				best = each
			}
			if each.Priority >= 1000 && each.Match.Overlaps(&m) {
				overlaps++
			}
		}
		if c.Lookup(&k) != best || c.Len() != len(list) || len(slices.Collect(c.Overlapping(&m, 1000))) != overlaps {
			t.Fatalf("step %d: the classifier and the list disagree", step)
		}
	}
}

func sets(t testing.TB) map[string][]classbench.Filter {
	sets, err := classbench.Sets()
	if err != nil {
		t.Fatal(err)
	}
	return sets
}

func load(list []classbench.Filter, probes int) (*classifier.Classifier[int], []flow.Key) {
	c, r := new(classifier.Classifier[int]), rand.New(rand.NewPCG(2, 2))
	for i, f := range list {
		for _, m := range f.Matches() {
			c.Insert(&rule{Priority: int32(len(list) - i), Value: i, Match: m})
		}
	}
	keys := make([]flow.Key, probes)
	for i := range keys {
		keys[i] = list[r.IntN(len(list))].Probe(r)
	}
	return c, keys
}

func TestClassBenchAgreesWithALinearScan(t *testing.T) {
	for name, list := range sets(t) {
		c, keys := load(list, 2000)
		for _, k := range keys {
			if got, want := c.Lookup(&k), classbench.Scan(list, &k); got == nil || got.Value != want {
				t.Fatalf("%s: %s: got %v, want filter %d", name, k.Describe(), got, want)
			}
		}
	}
}

func BenchmarkLookup(b *testing.B) {
	for name, list := range sets(b) {
		b.Run(name, func(b *testing.B) {
			c, keys := load(list, 1<<14)
			for i := 0; b.Loop(); i++ {
				c.Lookup(&keys[i%len(keys)])
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds()/1e6, "Mlookups/s")
			b.ReportMetric(float64(c.Len()), "rules")
		})
	}
}
