package learning

import (
	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// Domain is a frame's VLAN, and whether its port forwards it. The policy core asks,
// so that no chain takes a frame out of its VLAN.
func (c *Core) Domain(q *datapath.Query) (domain uint16, admitted bool) {
	q.Read(flow.VLANID)
	q.Use(&c.settings)
	vlan, member := c.classify(q)
	return uint16(vlan), member && c.state(q, q.Key.In()) == rstp.Forwarding
}

// PortDomain is the VLAN of a port's untagged frames.
func (c *Core) PortDomain(n flow.Port) uint16 { return uint16(c.config.Ports[n].VLAN) }
