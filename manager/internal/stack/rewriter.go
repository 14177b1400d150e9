package stack

import (
	"fmt"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/policycore"
	"github.com/weirswitch/weir/switchcore/learning"
)

// RewriterLeg joins a leg of a middlebox to a legacy switch.
type RewriterLeg struct {
	Box, Network string     // ports, by name or number
	Address      packet.MAC // the leg's chain.Address
}

// rewriter is the whole job of a switch that has the rewriter key.
type rewriter struct {
	policycore.Rewriter
	s *Stack
}

func newRewriter(s *Stack) (*rewriter, error) {
	for _, l := range s.settings.Rewriter {
		for _, port := range []string{l.Box, l.Network} {
			if s.settings.find(port) == 0 {
				return nil, fmt.Errorf("rewriter: this switch has no port %q", port)
			}
		}
	}
	return &rewriter{s: s}, nil
}

// configure finds the ports afresh, since another port may have taken a leg's number.
func (r *rewriter) configure(s *Settings) {
	r.Rewriter = nil
	for _, l := range s.Rewriter {
		if box, network := s.find(l.Box), s.find(l.Network); box != 0 && network != 0 {
			r.Rewriter = append(r.Rewriter, policycore.RewriterLeg{Network: network, Box: box, Address: l.Address})
		}
	}
	r.s.cache.Flush()
}

func (*rewriter) enter()               {}
func (*rewriter) leave()               {}
func (*rewriter) needs() needs         { return needs{unwrap: true} }
func (*rewriter) setLegs([]flow.Port)  {}
func (*rewriter) hosts() any           { return []learning.Host{} }
func (*rewriter) collect(metrics.Sink) {}
