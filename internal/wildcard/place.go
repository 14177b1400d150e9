package wildcard

import (
	"math"
	"slices"

	"github.com/weirswitch/weir/internal/route"
)

// maxSwapRounds bounds the local search, which as a rule settles in three.
const maxSwapRounds = 8

// Place chooses k of the candidates, or all if there are fewer, so that the sum
// of the distances from each ingress switch to its nearest replica is small
// (k-median, section 5.2). It adds the best candidate k times, and then swaps
// replicas for other candidates while that helps. Reaching every ingress comes
// before any distance. Ties go to the earlier candidate, and no candidate may be
// listed twice.
func Place(g *route.Graph, ingresses, candidates []route.Node, k int) []route.Node {
	const unreachable = route.MaxNodes * route.MaxNodes
	distance := func(ingress route.Node, candidate int) int {
		if hops, ok := g.Distance(ingress, candidates[candidate]); ok {
			return hops
		}
		return unreachable
	}
	var chosen []int
	nearest := make([]int, len(ingresses))
	// best is the candidate that adds the most to the others. The incumbent wins a tie.
	best := func(others []int, incumbent int) (winner int) {
		for i, ingress := range ingresses {
			nearest[i] = unreachable
			for _, c := range others {
				nearest[i] = min(nearest[i], distance(ingress, c))
			}
		}
		least := math.MaxInt
		for c := range candidates {
			sum := 0
			for i, ingress := range ingresses {
				sum += min(nearest[i], distance(ingress, c))
			}
			if (sum < least || sum == least && c == incumbent) && !slices.Contains(others, c) {
				winner, least = c, sum
			}
		}
		return winner
	}
	for range min(k, len(candidates)) {
		chosen = append(chosen, best(chosen, -1))
	}
	for round, settled := 0, false; round < maxSwapRounds && !settled; round++ {
		settled = true
		for i, c := range chosen {
			chosen[i] = best(slices.Concat(chosen[:i], chosen[i+1:]), c)
			settled = settled && chosen[i] == c
		}
	}
	replicas := make([]route.Node, len(chosen))
	for i, c := range chosen {
		replicas[i] = candidates[c]
	}
	return replicas
}
