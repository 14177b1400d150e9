// Package rendezvous is Weir's one consistent hash: each key goes to the node
// with the highest score for it. When a node comes or goes, only the keys that
// it wins move, and the runner-up is the natural second replica.
//
// Switches must agree on scores, so the function is part of the protocols.
package rendezvous

import "math"

// Score is a node's claim on a key.
func Score(key, node uint64) uint64 { return scramble(scramble(key) ^ scramble(^node)) }

// scramble is the finalizer of SplitMix64.
func scramble(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Weighted is a score that wins keys in proportion to the weight.
func Weighted(key, node uint64, weight float64) float64 {
	return weight / -math.Log((float64(Score(key, node)>>12)+0.5)/(1<<52))
}

// Name makes a node or key of a name.
func Name(name string) (n uint64) {
	for i := range len(name) {
		n = scramble(n + uint64(name[i]) + 1)
	}
	return n
}
