package policycore

import (
	"cmp"
	"maps"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// steering is the active plan, as this switch uses it.
type steering struct {
	main, other *chain.Rules
	boxes       map[string]*instance
	types       map[string][]*instance
	legs        map[packet.MAC]*leg // by assigned address
	at          map[flow.Port][]*leg
}

type instance struct {
	*middlebox.Box
	name, kind string
	id         uint64
	hop        middlebox.Hop
	side       chain.Side
	idle, dead bool // by the order
	legs       []*leg
}

type leg struct {
	box     *instance
	index   int
	address packet.MAC
	local   bool
	port    flow.Port // 0 unless it is local and that port exists
	tags    []uint16  // the VLANs, besides none, in which frames were sent to it
}

// rebuild follows a change to the order or the ports.
func (c *Core) rebuild() {
	was, plan := c.steering, c.order.Active
	c.steering, c.nextAnnouncement = nil, 0
	if plan != nil && len(plan.Chains)+len(plan.Boxes) > 0 {
		c.steering = c.compile(plan)
	}
	if c.steering != nil || c.order.Prepared != nil {
		c.cache.Enable(datapath.Features{Unwrap: true, Fragments: true})
	}
	if c.cache.Revoke(&c.settings); was == nil && (c.steering != nil || c.order.Prepared != nil) {
		c.cache.Flush() // answers that were passed through rest on no account of ours
	}
	maps.DeleteFunc(c.failed, func(name string, _ bool) bool { return plan == nil || plan.Boxes[name] == nil })
	maps.DeleteFunc(c.counts, func(k counter, _ *datapath.Account) bool {
		return plan.Boxes[k.box] == nil && plan.Chains[k.chain] == nil
	})
}

func (c *Core) compile(plan *chain.Plan) *steering {
	s := &steering{
		main: chain.Compile(plan.Chains, plan.Boxes), other: chain.Compile(plan.Other, plan.Boxes),
		boxes: map[string]*instance{}, types: map[string][]*instance{}, legs: map[packet.MAC]*leg{}, at: map[flow.Port][]*leg{},
	}
	for _, name := range slices.Sorted(maps.Keys(plan.Boxes)) {
		b := plan.Boxes[name]
		box := &instance{
			Box: b, name: name, kind: chain.TypeOf(name, b), id: rendezvous.Name(name), hop: chain.HopOf(b),
			side: plan.Sides[name], idle: slices.Contains(plan.Idle, name), dead: slices.Contains(c.order.Dead, name),
		}
		for i, place := range b.Legs {
			l := &leg{box: box, index: i, address: chain.Address(name, i), local: place.Switch == "" || place.Switch == c.options.Switch}
			for n := range c.up {
				if place.Is(c.options.Switch, n, c.ports[n].Name) {
					l.port, s.at[n] = n, append(s.at[n], l)
				}
			}
			box.legs, s.legs[l.address] = append(box.legs, l), l
		}
		s.boxes[name], s.types[box.kind] = box, append(s.types[box.kind], box)
	}
	return s
}

func (s *steering) rules(side chain.Side) *chain.Rules {
	if side == chain.Other {
		return s.other
	}
	return s.main
}

// closed reports a port that is for transparent boxes alone.
func (s *steering) closed(n flow.Port) bool {
	return slices.ContainsFunc(s.at[n], func(l *leg) bool { return l.box.Transparent() && l.box.hop != middlebox.ByRewriter })
}

// previous finds the leg that a plain frame comes from, if any.
func (s *steering) previous(k *flow.Key) *leg {
	for _, l := range s.at[k.In()] {
		switch b := l.box; {
		case b.hop == middlebox.ByPort,
			b.hop == middlebox.ByMAC && k.MAC(flow.EthSrc) == b.MACs[l.index],
			b.hop == middlebox.ByVLAN && vlanOf(k) == b.VLANs[l.index],
			b.hop == middlebox.ByRewriter && k.MAC(flow.EthSrc) == l.address:
			return l
		}
	}
	return nil
}

func vlanOf(k *flow.Key) uint16 { return uint16(k.Get(flow.VLANID) &^ flow.VLANPresent) }

// entry is the leg by which a request or a reply goes in.
func (b *instance) entry(reply bool) *leg {
	if reply {
		return b.legs[len(b.legs)-1]
	}
	return b.legs[0]
}

// edits prepares a bare frame for the leg's port.
func (l *leg) edits(tagOnly bool) (actions []flow.Action) {
	b := l.box
	if !tagOnly && (b.RewriteMAC || b.hop == middlebox.ByMAC) {
		actions = append(actions, flow.SetField(flow.EthDst, b.MACs[l.index][:]))
	}
	if b.hop == middlebox.ByVLAN {
		actions = append(actions, flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)}, flow.SetNumber(flow.VLANID, uint64(b.VLANs[l.index])|flow.VLANPresent))
	}
	return actions
}

func (c *Core) alive(b *instance) bool {
	return !b.dead && !c.failed[b.name] && !slices.ContainsFunc(b.legs, func(l *leg) bool { return l.local && !c.up[l.port] })
}

// choose picks the instance for a flow's next hop, or nil if none can serve.
func (c *Core) choose(q *datapath.Query, hop chain.Hop, side chain.Side, t chain.Tuple) *instance {
	boxes := c.steering.types[hop.Type]
	if len(boxes) == 0 {
		return nil
	}
	if len(boxes) > 1 {
		t = connectionOf(q, t)
	}
	serves := func(b *instance) bool {
		return b != nil && b.kind == hop.Type && !b.idle && (b.side == "" || b.side == cmp.Or(side, chain.Main)) && c.alive(b)
	}
	key, stateful := pinKey{hop.Type, t}, boxes[0].Stateful
	if stateful {
		// Replies follow their requests, so that the two ends cannot chase each other.
		tables := [2]*pins{&c.forward, &c.reverse}
		if hop.Reply {
			tables[0], tables[1] = tables[1], tables[0]
		}
		for _, table := range tables {
			if b := c.steering.boxes[table.get(q, key)]; serves(b) {
				c.forward.put(q, key, b.name)
				return b
			}
		}
	}
	var best *instance
	hash := t.Hash(hop.Reply, boxes[0].Rewrites)
	for _, b := range boxes {
		if serves(b) && !b.Drain && (best == nil || best.Standby && !b.Standby ||
			best.Standby == b.Standby && rendezvous.Score(hash, b.id) > rendezvous.Score(hash, best.id)) {
			best = b
		}
	}
	if best != nil && stateful {
		c.forward.put(q, key, best.name)
	}
	return best
}
