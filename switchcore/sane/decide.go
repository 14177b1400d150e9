package sane

import (
	"fmt"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/internal/edge"
)

var drops = [capability.Reasons]flow.Drop{
	capability.Malformed:    flow.DropMalformed,
	capability.UnknownKey:   flow.DropUnknownKey,
	capability.Forged:       flow.DropForgedCapability,
	capability.Expired:      flow.DropExpired,
	capability.WrongPort:    flow.DropWrongPort,
	capability.WrongService: flow.DropWrongService,
	capability.Tampered:     flow.DropTampered,
	capability.NoRoom:       flow.DropNoHeadroom,
}

// Decide is datapath.Core's. A port that faces a switch needs one entry in the
// flow table, whatever passes.
func (c *Core) Decide(q *datapath.Query) {
	q.Use(&c.sides)
	q.Read(flow.EthType)
	switch facing, claims := c.facing[q.Key.In()], q.Key.Type() == packet.TypeWeir; {
	case facing && claims:
		q.Call(transit{c})
	case facing:
		mesh.Refuse(q, flow.DropNoCapability, "a frame from a switch needs a capability")
	case claims:
		mesh.Refuse(q, flow.DropForged, "only switches may send capabilities")
	default:
		c.fromHost(q)
	}
}

// fromHost lets the controller's rules block, meter or hand up a frame. An output
// to LOCAL means its grant; without one, the rest of the rule asks for it.
func (c *Core) fromHost(q *datapath.Query) {
	c.pipeline.Decide(q)
	i := slices.Index(q.Actions, flow.Output(flow.PortLocal))
	if i < 0 {
		return
	}
	if g := c.grants[control.Entrance{Port: q.Key.In(), Flow: edge.ReadTuple(q)}]; g != nil {
		q.Actions = q.Actions[:i]
		c.enter(q, g)
	} else {
		q.Actions, q.Once = slices.Delete(q.Actions, i, i+1), true
	}
}

// enter takes the first of a grant's routes whose port is up.
func (c *Core) enter(q *datapath.Query, g *grant) {
	q.Use(&g.account)
	for i := range g.routes {
		if q.Up(g.routes[i].Out) {
			q.Call(attach{transit{c}, &g.routes[i]})
			return
		}
	}
	q.Actions = q.Actions[:0]
	mesh.Refuse(q, flow.DropPortDown, "no capability of its flow starts at a port that is up")
}

// attach puts a capability on a frame, which this switch then treats as any other would.
type attach struct {
	transit
	route *control.Route
}

func (a attach) Run(p *datapath.Packet) flow.Drop {
	if reason := capability.Attach(&p.Frame, a.route.Capability); reason != capability.OK {
		return drops[reason]
	}
	return a.pass(p, false)
}

func (a attach) String() string {
	return fmt.Sprintf("attach:%016x,output:%v", uint64(a.route.Capability.ID()), a.route.Out)
}

// transit checks one layer, and sends the frame where that says.
type transit struct{ core *Core }

func (t transit) Run(p *datapath.Packet) flow.Drop { return t.pass(p, true) }

func (transit) String() string { return "peel" }

func (t transit) pass(p *datapath.Packet, fromSwitch bool) flow.Drop {
	if !capability.Is(p.Bytes()) {
		return flow.DropNoCapability
	}
	v := t.core.view.Load()
	id, _ := capability.Named(p.Bytes())
	step, reason := capability.Peel(&p.Frame, v.ring, p.In, v.clock(id, p.Now))
	if reason != capability.OK {
		return drops[reason]
	}
	if r := v.revoked[id]; r != nil {
		if fromSwitch && r.pushes.Take(p.Now, 1) {
			t.core.pushBack(p.In, r.Revocation)
		}
		return flow.DropRevoked
	}
	p.Out, p.Queue = step.Out, uint8(step.Flags>>control.QueueShift)%datapath.Queues
	return flow.NoDrop
}
