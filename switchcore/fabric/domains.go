package fabric

import (
	"cmp"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// What the policy core asks, so that no chain takes a frame out of its group.

// senderGroup is the group of a frame's sender. That is its port's, unless the key names
// one: from a fabric header, or from the policy core for a frame that left a middlebox.
func (c *Core) senderGroup(q *datapath.Query) Group {
	return cmp.Or(Group(q.Key.Get(flow.FabricGroup)), c.group(q.Key.In()))
}

// Domain is the group of a frame's sender, and whether its port may carry it.
func (c *Core) Domain(q *datapath.Query) (domain uint16, admitted bool) {
	q.Use(&c.settings)
	wrapped := q.Has(packet.InFabric)
	if wrapped {
		q.Read(flow.FabricGroup)
	}
	return uint16(c.senderGroup(q)), wrapped == c.mesh.Facing(q, q.Key.In())
}

// PortDomain is a port's group.
func (c *Core) PortDomain(n flow.Port) uint16 { return uint16(c.group(n)) }

// Covers reports whether group a may reach every group that b may.
func (c *Core) Covers(a, b uint16) bool {
	beyond := func(g Group) bool { return c.allows(Group(b), g) && !c.allows(Group(a), g) }
	return !beyond(Group(b)) && !slices.ContainsFunc(c.config.Allow, func(set []Group) bool { return slices.ContainsFunc(set, beyond) })
}
