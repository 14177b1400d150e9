package flows

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// trees is the multicast trees that have rules. One that may be out of date is
// dropped, and its next frame builds it again.
type trees struct {
	enforce.PerFlow
	byTuple map[flow.Tuple]*tree
}

// tree carries one sender's frames to the listeners of a group.
type tree struct {
	flow.Tuple
	from     *hosts.Host
	branches []paths.Branch
}

func newTrees(p enforce.PerFlow) *trees {
	all := &trees{p, map[flow.Tuple]*tree{}}
	p.Hosts.Watch(all.rebound)
	p.Sessions.Observe(session.Observer{
		Link: func(session.Link, bool) { all.dropAll() }, Expelled: func(*session.Switch) { all.dropAll() },
		Removed: func(_ *session.Switch, m *openflow.FlowRemoved) {
			if t := all.byTuple[m.Match.Key.Tuple()]; t != nil && m.Reason == openflow.RemovedIdle && rules.KindOf(m.Cookie) == rules.Tree {
				all.drop(t)
			}
		},
	})
	return all
}

func (all *trees) add(from *hosts.Host, tuple *flow.Tuple, listeners []session.End) {
	if all.byTuple[*tuple] != nil || !all.Edge.Limits.RoomFor(from) {
		return
	}
	t := &tree{*tuple, from, all.Map.Tree(from.At, listeners, tuple.Hash())}
	all.byTuple[t.Tuple] = t
	all.Edge.Limits.CountFlows(from, from.At, 1)
	for _, b := range t.branches[1:] {
		all.send(t, b, openflow.FlowAdd)
	}
	// Until the other switches have confirmed, frames keep coming to the controller.
	pending := len(t.branches)
	for _, b := range t.branches {
		b.At.Switch.Barrier(func(bool) {
			pending--
			if pending == 0 && all.byTuple[t.Tuple] == t {
				all.send(t, t.branches[0], openflow.FlowAdd)
			}
		})
	}
}

func (all *trees) send(t *tree, b paths.Branch, command openflow.FlowCommand) {
	s := b.At.Switch
	if !s.Connected() {
		return
	}
	m := openflow.FlowMod{
		Filter:  openflow.Filter{Cookie: all.Connections.Cookie(s, rules.Tree), OutGroup: openflow.AnyGroup},
		Command: command, Priority: rules.PriorityFlow, Instructions: openflow.Instructions{Apply: b.Outputs},
	}
	t.Match(&m.Match)
	m.Match.With(flow.InPort, uint64(b.At.Port))
	if b.At == t.branches[0].At {
		m.Idle, m.Flags = rules.Seconds(all.Network.Limits.FlowIdle), openflow.SendRemoved
	}
	s.Send(&m)
}

// rebound drops the trees that a host has joined or left, and if its binding has changed all that it is on.
func (all *trees) rebound(h *hosts.Host, was *binding.Record) {
	changed := !was.Same(&h.Record)
	for _, t := range all.byTuple {
		listens, listened := slices.Contains(h.Listens, t.DstAddr()), slices.Contains(was.Listens, t.DstAddr())
		if listens != listened || changed && (listens || t.from == h) {
			all.drop(t)
		}
	}
}

func (all *trees) dropAll() {
	for _, t := range all.byTuple {
		all.drop(t)
	}
}

func (all *trees) drop(t *tree) {
	for _, b := range t.branches {
		all.send(t, b, openflow.FlowDeleteStrict)
	}
	delete(all.byTuple, t.Tuple)
	all.Edge.Limits.CountFlows(t.from, t.branches[0].At, -1)
}
