package policycore

import (
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Rewriter is the paper's SrcMacRewriter: the whole core of a small switch that
// sits between a legacy switch and a transparent box with hop: rewriter. It has
// an entry for each leg, and no state.
type Rewriter []RewriterLeg

// RewriterLeg joins a leg of the box to the legacy switch.
type RewriterLeg struct {
	Network, Box flow.Port
	Address      packet.MAC // the leg's chain.Address
}

// NewRewriter makes a rewriter, under the rule of datapath.Cache.
func NewRewriter(cache *datapath.Cache, legs ...RewriterLeg) Rewriter {
	cache.Enable(datapath.Features{Unwrap: true})
	return legs
}

// Decide unwraps what is steered to the box, and marks what comes out of it.
func (r Rewriter) Decide(q *datapath.Query) {
	q.Read(flow.SteeredDst)
	q.Drop = flow.DropNoChain
	steered, fabric := q.Has(packet.InSteered), q.Has(packet.InFabric)
	for _, l := range r {
		switch in := q.Key.In(); {
		case fabric:
		case in == l.Network && steered && q.Key.MAC(flow.SteeredDst) == l.Address:
			q.Do(flow.Unwrap(packet.SteeredLen), flow.Output(l.Box))
		case in == l.Box && !steered:
			q.Do(flow.SetField(flow.EthSrc, l.Address[:]), flow.Output(l.Network))
		}
	}
}

// Port does nothing.
func (Rewriter) Port(flow.Port, bool) {}

// Tick does nothing.
func (Rewriter) Tick(time.Duration) {}
