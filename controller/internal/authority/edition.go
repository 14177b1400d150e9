package authority

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/engine"
	"github.com/weirswitch/weir/controller/internal/fleet"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/letter"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
	"github.com/weirswitch/weir/internal/wildcard"
)

// edition is a rule book, partitioned and placed.
type edition struct {
	*ruleBook
	id    uint64
	parts []letter.Part
}

// place gives each partition its replicas, by k-median. A switch holds one
// partition, which keeps it within its capacity.
func place(parts []letter.Part, r *registry.Registry, switches []*fleet.Switch) {
	var (
		graph           route.Graph
		all, candidates []route.Node
		nodes           = map[*fleet.Switch]route.Node{}
	)
	for i, s := range switches {
		if nodes[s], all = route.Node(i), append(all, route.Node(i)); r.MayBeAuthority(s.Name) {
			candidates = append(candidates, route.Node(i))
		}
	}
	for _, s := range switches {
		for _, l := range s.Links {
			graph.Add(route.Link{From: nodes[s], Out: l.A.Port, To: nodes[l.B.Switch], In: l.B.Port})
		}
	}
	for i := range parts {
		chosen := wildcard.Place(&graph, all, candidates, min(r.Authority.Replicas, len(candidates)/(len(parts)-i)))
		parts[i].Authorities = nil
		for _, n := range slices.Sorted(slices.Values(chosen)) {
			parts[i].Authorities = append(parts[i].Authorities, switches[n].Peer.ID)
		}
		candidates = slices.DeleteFunc(candidates, func(n route.Node) bool { return slices.Contains(chosen, n) })
	}
}

func (e *edition) same(other *edition) bool {
	return other != nil && e.ruleBook == other.ruleBook && slices.EqualFunc(e.parts, other.parts, func(a, b letter.Part) bool {
		return a.Box == b.Box && slices.Equal(a.Authorities, b.Authorities)
	})
}

// seenBy is the edition with only the rules that one switch holds.
func (e *edition) seenBy(id packet.MAC) *letter.Edition {
	parts := slices.Clone(e.parts)
	for i := range parts {
		if !slices.Contains(parts[i].Authorities, id) {
			parts[i].Rules = [letter.RuleSets][]wildcard.Rule{}
		}
	}
	return &letter.Edition{ID: e.id, Parts: parts, Lines: e.lines}
}

// member numbers a host's parties, and reports whether the edition has them.
func (e *edition) member(h *engine.Presence) (m letter.Member, known bool) {
	m = letter.Member{Edition: e.id, MAC: h.MAC}
	if e.policy == nil {
		return m, false
	}
	if m.Party = e.numbers[e.policy.Party(h.Identity)]; h.Gateway {
		m.Outside = e.numbers[e.policy.Party(h.Outside())]
	}
	return m, m.Party != 0 && h.Gateway == (m.Outside != 0)
}
