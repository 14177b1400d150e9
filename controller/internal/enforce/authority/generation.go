package authority

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
	"github.com/weirswitch/weir/internal/wildcard"
)

// generation is a rule book, partitioned and placed.
type generation struct {
	*ruleBook
	id    uint64
	parts []control.Part
}

// place gives each partition its replicas, by k-median. A switch holds one
// partition, which keeps it within its capacity.
func place(parts []control.Part, r *registry.Registry, switches []*session.Switch) {
	var (
		graph           route.Graph
		all, candidates []route.Node
		nodes           = map[*session.Switch]route.Node{}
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

func (e *generation) same(other *generation) bool {
	return other != nil && e.ruleBook == other.ruleBook && slices.EqualFunc(e.parts, other.parts, func(a, b control.Part) bool {
		return a.Box == b.Box && slices.Equal(a.Authorities, b.Authorities)
	})
}

// seenBy is the generation with only the rules that one switch holds.
func (e *generation) seenBy(id packet.MAC) *control.Generation {
	parts := slices.Clone(e.parts)
	for i := range parts {
		if !slices.Contains(parts[i].Authorities, id) {
			parts[i].Rules = [control.RuleSets][]wildcard.Rule{}
		}
	}
	return &control.Generation{ID: e.id, Parts: parts, Lines: e.lines}
}

// member numbers a host's classes, and reports whether the generation has them.
func (e *generation) member(h *presence) (m control.Member, known bool) {
	m = control.Member{Generation: e.id, MAC: h.mac}
	if e.policy == nil {
		return m, false
	}
	m.Class = e.numbers[e.policy.Class(h.identity)]
	if h.rights.Gateway {
		m.Outside = e.numbers[e.policy.Class(hosts.Beyond(h.identity))]
	}
	return m, m.Class != 0 && h.rights.Gateway == (m.Outside != 0)
}

// presence is a host as the switches must know it.
type presence struct {
	mac      packet.MAC
	at       session.End // zero once it has gone
	rights   guard.Host
	identity policy.Identity
}

// binding is what the switches are told. A host whose switch has not been heard from counts as gone.
func (p *presence) binding() control.Host {
	if p.at.Switch == nil || p.at.Switch.Peer.ID == (packet.MAC{}) {
		return control.Host{MAC: p.mac}
	}
	return control.Host{MAC: p.mac, Switch: p.at.Switch.Peer.ID, Port: p.at.Port, IPs: p.rights.IPs, Gateway: p.rights.Gateway}
}
