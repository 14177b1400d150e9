package engine

import (
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// maxCopies is how many frames a second the engine sends for all broadcasts and
// searches together.
const maxCopies = 50_000

// tree carries one sender's frames to the listeners of a multicast group.
type tree struct {
	tuple
	from     *host
	branches []branch // the first is at the sender
}

type branch struct {
	at   session.End
	outs []flow.Action
}

// routed reports a group that gets trees. The others are local, and treated as
// broadcasts, since hosts need not announce them (RFC 4541).
func routed(group netip.Addr) bool {
	return group.IsMulticast() && !group.IsLinkLocalMulticast() && !group.IsInterfaceLocalMulticast()
}

// membership takes an IGMP or MLD message, and reports whether the frame was one.
func (e *Engine) membership(h *host, m *miss) bool {
	mac, changes := h.MAC, map[netip.Addr]bool{}
	is := m.layout.Membership(m.frame, func(group netip.Addr, joined bool) {
		if routed(group) && joined != slices.Contains(h.Listens, group) && len(changes) < binding.MaxListens {
			changes[group] = joined
		}
	})
	if len(changes) > 0 && h.broadcasts.Take(e.now(), 1) {
		e.propose(func(b binding.Book) {
			for group, joined := range changes {
				b.Listen(mac, group, joined)
			}
		}, func(error) {})
	}
	return is
}

// mayHear asks the policy as if a frame to a group were for one host. A verdict
// with a waypoint or a rate cannot be kept to, and so denies.
func (e *Engine) mayHear(t *tuple, from, to *host) bool {
	if !to.Present() || to.at == from.at {
		return false
	}
	v := e.narrow(e.policy.Decide(t.ask(e.classFor(from, t.SrcAddr()), to.class)), t, from, to.Host)
	return v.Action == policy.Allow && v.Kbps == 0 || e.registry.Audit
}

func (e *Engine) toGroup(from *host, m *miss, t tuple) {
	switch dst := t.DstAddr(); {
	case routed(dst):
		e.multicast(from, m, t)
	case dst.IsGlobalUnicast() && dst != e.registry.Broadcast(), dst.IsLinkLocalUnicast():
		e.refuse(m, dropForbidden)
	case !from.broadcasts.Take(e.now(), 1):
		e.drops[dropLimit]++
	default:
		e.tell(m.frame, func(to *host) bool { return e.mayHear(&t, from, to) })
	}
}

// tell sends a frame once to each port that has a chosen host.
func (e *Engine) tell(frame []byte, chosen func(*host) bool) {
	for at, port := range e.ports {
		for h := range port.hosts {
			if !chosen(h) {
				continue
			}
			if !e.copies.Take(e.now(), 1) {
				e.drops[dropLimit]++
				return
			}
			emit(at, frame)
			break
		}
	}
}

func (e *Engine) multicast(from *host, m *miss, t tuple) {
	var listeners []session.End
	for to := range e.listeners[t.DstAddr()] {
		if e.mayHear(&t, from, to) && !slices.Contains(listeners, to.at) {
			listeners = append(listeners, to.at)
			emit(to.at, m.frame)
		}
	}
	// A tree would carry frames between switches without a capability.
	if e.grantor != nil || e.trees[t] != nil || !e.roomFor(from) {
		return
	}
	planted := &tree{tuple: t, from: from, branches: []branch{{at: from.at}}}
	for _, at := range listeners {
		e.graft(planted, at)
	}
	e.trees[t] = planted
	from.opened++
	for _, b := range planted.branches[1:] {
		e.sendBranch(planted, b, openflow.FlowAdd)
	}
	// Until the other switches have confirmed, frames keep coming here.
	pending := len(planted.branches)
	for _, b := range planted.branches {
		b.at.Switch.Barrier(func(bool) {
			if pending--; pending == 0 && e.trees[t] == planted {
				e.sendBranch(planted, planted.branches[0], openflow.FlowAdd)
			}
		})
	}
}

// graft adds the path to a listener. Paths toward one switch never part once they
// have met, so their reverses form a tree.
func (e *Engine) graft(t *tree, listener session.End) {
	root := t.branches[0].at.Switch
	links, ok := e.graph.Path(node(listener.Switch), node(root), t.Hash(), nil)
	if !ok && listener.Switch != root {
		return
	}
	for out := listener; ; links = links[1:] {
		if i := slices.IndexFunc(t.branches, func(b branch) bool { return b.at.Switch == out.Switch }); i >= 0 {
			if b := &t.branches[i]; !slices.Contains(b.outs, flow.Output(out.Port)) {
				b.outs = append(b.outs, flow.Output(out.Port))
			}
			return
		}
		t.branches = append(t.branches, branch{session.End{Switch: out.Switch, Port: links[0].Out}, []flow.Action{flow.Output(out.Port)}})
		out = session.End{Switch: e.Sessions.At(int(links[0].To)), Port: links[0].In}
	}
}

func (e *Engine) sendBranch(t *tree, b branch, command openflow.FlowCommand) {
	if !b.at.Switch.Connected() {
		return
	}
	m := e.prepare(t.tuple, command, priorityFlow)
	m.Match.With(flow.InPort, uint64(b.at.Port))
	m.Cookie, m.Instructions.Apply = e.cookie(b.at.Switch, kindTree), append(m.Instructions.Apply, b.outs...)
	if b.at == t.branches[0].at {
		m.Idle, m.Flags = seconds(e.registry.Limits.FlowIdle), openflow.SendRemoved
	}
	b.at.Switch.Send(m)
}

// fell removes trees that may be out of date. Their next frame plants them again.
func (e *Engine) fell(stale func(*tree) bool) {
	for _, t := range e.trees {
		if stale(t) {
			e.cut(t)
		}
	}
}

func (e *Engine) cut(t *tree) {
	for _, b := range t.branches {
		e.sendBranch(t, b, openflow.FlowDeleteStrict)
	}
	delete(e.trees, t.tuple)
	t.from.opened--
}
