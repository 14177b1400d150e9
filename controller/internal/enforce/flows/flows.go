// Package flows is the mode of Ethane (Casado et al., SIGCOMM 2007). The controller decides
// on the first frame of each flow, and gives every switch on its path a rule.
package flows

import (
	"github.com/weirswitch/weir/controller/internal/connections"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// Kind is shared among replicas: flows are decided one by one, so any can decide any.
var Kind = enforce.Kind{Shared: true, Load: enforce.LoadPolicy, Check: enforce.CheckPolicy, Start: start}

type mode struct {
	enforce.PerFlow
	trees   *trees
	groups  map[*session.Switch]map[openflow.GroupID]bool // that each has been sent in this session
	actions []flow.Action                                 // used again for each release
}

func start(env *enforce.Env, n *enforce.Network) (enforce.Mode, error) {
	m := &mode{groups: map[*session.Switch]map[openflow.GroupID]bool{}}
	env.Sessions.Do(func() {
		// This comes before the connections hear of the switch, and send it their rules.
		env.Sessions.Observe(session.Observer{Joined: func(s *session.Switch) { m.groups[s] = map[openflow.GroupID]bool{} }})
		m.PerFlow = enforce.NewPerFlow(env, n, m)
		m.trees = newTrees(m.PerFlow)
	})
	return m, m.Run()
}

func (m *mode) Apply(n *enforce.Network) error {
	m.trees.dropAll()
	return m.PerFlow.Apply(n)
}

// The methods of connections.Carrier.

func (m *mode) Leg(from, to *session.Switch, hash uint64) []paths.Hop {
	return m.Map.Protected(from, to, hash)
}

func (m *mode) Install(list []flow.Action, c *connections.Connection, _ connections.Direction, h *paths.Hop) []flow.Action {
	if c.Verdict.Queue != 0 {
		list = append(list, flow.Action{Op: flow.OpQueue, Arg: uint32(c.Verdict.Queue)})
	}
	if h.TagIn == 0 && h.TagOut != 0 {
		list = append(list, flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)}, flow.SetNumber(flow.VLANID, uint64(h.TagOut)|flow.VLANPresent))
	} else if h.TagIn != 0 && h.TagOut == 0 {
		list = append(list, flow.Action{Op: flow.OpPopVLAN})
	}
	if h.Backup == 0 {
		return append(list, outputFrom(h.At.Port, h.Out))
	}
	return append(list, flow.Action{Op: flow.OpGroup, Arg: uint32(m.failover(h))})
}

func (m *mode) Release(c *connections.Connection, d connections.Direction, frame []byte) {
	if h := &c.Hops[d][0]; h.At.Switch.Connected() {
		m.actions = m.Install(m.actions[:0], c, d, h)
		h.At.Switch.Send(&openflow.PacketOut{In: h.At.Port, Actions: m.actions, Frame: frame})
	}
}

func (m *mode) Multicast(from *hosts.Host, t *flow.Tuple, listeners []session.End) {
	m.trees.add(from, t, listeners)
}

// A flow's rules are all that there is of it.
func (*mode) Uninstall(*connections.Connection, connections.Direction, *paths.Hop) {}
func (*mode) Closed(*connections.Connection, bool)                                 {}
func (*mode) Withholds(*flow.Tuple) bool                                           { return false }

// outputFrom names a port as a rule for frames from another must.
func outputFrom(in, out flow.Port) flow.Action {
	if in == out {
		return flow.Output(flow.PortIn)
	}
	return flow.Output(out)
}

// failover returns the group that all hops with these two ports share. Its number
// is made of the ports, so every replica means the same by it.
func (m *mode) failover(h *paths.Hop) openflow.GroupID {
	second, watch := outputFrom(h.At.Port, h.Backup), h.Backup
	if h.Backup == h.At.Port {
		watch = flow.PortAny
	}
	id := openflow.GroupID(h.Out)<<16 | openflow.GroupID(uint16(watch))
	if sent := m.groups[h.At.Switch]; !sent[id] {
		sent[id] = true
		h.At.Switch.Send(&openflow.GroupMod{Group: openflow.Group{ID: id, Type: openflow.GroupFailover, Buckets: []openflow.Bucket{
			{WatchPort: h.Out, WatchGroup: openflow.AnyGroup, Actions: []flow.Action{flow.Output(h.Out)}},
			{WatchPort: watch, WatchGroup: openflow.AnyGroup, Actions: []flow.Action{second}},
		}}})
	}
	return id
}
