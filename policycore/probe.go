package policycore

import (
	"maps"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
)

const (
	announcePeriod = 2 * time.Second // chosen, as the hello time of a spanning tree
	maxTags        = 64              // VLANs in which one leg is announced
	// typeNotice is the Ethernet loopback protocol's, which no host acts on.
	typeNotice packet.EtherType = 0x9000
	// sentTagged is the last byte of an announcement in a VLAN that the leg's port
	// carries with a tag. Any other is in the port's own VLAN or group.
	sentTagged = 1
)

// announce lets the inner cores of all switches learn where this one's boxes
// are. A box that only receives would otherwise be flooded to for ever.
func (c *Core) announce() {
	everyone := packet.MACFrom(1<<48 - 1)
	for _, n := range slices.Sorted(maps.Keys(c.steering.at)) {
		for _, l := range c.steering.at[n] {
			if !c.up[n] {
				break
			}
			sources := []packet.MAC{l.address}
			if !l.box.Transparent() && l.box.hop != middlebox.ByVLAN {
				sources = append(sources, l.box.MACs[l.index])
			}
			for _, src := range sources {
				bare := append(packet.AppendEthernet(nil, everyone, src, typeNotice), make([]byte, packet.MinFrame-packet.EthernetLen)...)
				send := func(frame []byte) {
					c.cache.Execute(n, frame, func(q *datapath.Query) {
						c.pass(q, &passage{steered: true, header: packet.Steered{Dst: everyone, Src: src, Info: c.version()}})
					})
				}
				send(bare)
				for _, tag := range l.tags {
					tagged := packet.InsertTag(slices.Clone(bare), packet.TypeVLAN, tag)
					tagged[len(tagged)-1] = sentTagged
					send(tagged)
				}
			}
		}
	}
}

// noteTag has a leg announced in the VLAN of a frame that was sent to it.
func (c *Core) noteTag(q *datapath.Query, l *leg) {
	if tag := vlanOf(&q.Key); tag != 0 && !q.Tracing() && len(l.tags) < maxTags && !slices.Contains(l.tags, tag) {
		l.tags, c.nextAnnouncement = append(l.tags, tag), 0
	}
}

// Leg is a leg of a box on this switch.
type Leg struct {
	Name  string
	Box   *middlebox.Box
	Index int       // 0 or 1
	Port  flow.Port // 0 if the switch has no such port
	Up    bool
}

// Legs lists what a health checker on this switch should watch, in order.
func (c *Core) Legs() (legs []Leg) {
	if c.steering == nil {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(c.steering.boxes)) {
		for _, l := range c.steering.boxes[name].legs {
			if l.local {
				legs = append(legs, Leg{name, l.box.Box, l.index, l.port, c.up[l.port]})
			}
		}
	}
	return legs
}

// Probe sends a frame into a leg of a box, dead or alive, and reports whether
// that leg is on this switch and up. The frame's source should be the leg's
// chain.ProbeAddress. To pass through the box, its destination should be that of
// the other leg, whose switch then gets it by Options.Answer.
func (c *Core) Probe(box string, index int, frame []byte) bool {
	if c.steering == nil {
		return false
	}
	l := c.steering.legs[chain.Address(box, index)]
	if l == nil || !c.up[l.port] {
		return false
	}
	c.cache.Execute(flow.PortController, frame, func(q *datapath.Query) {
		if q.Do(l.edits(true)...); l.box.hop == middlebox.ByRewriter {
			q.Do(flow.Wrap(packet.Steered{Dst: l.address, Src: chain.ProbeAddress(box, index), Info: c.version()}.Append(nil)))
		}
		q.Do(flow.Output(l.port))
	})
	return true
}

// answers takes the frames from a box that are for the health checker.
func (c *Core) answers(q *datapath.Query, l *leg) bool {
	b, dst := l.box, q.Key.MAC(flow.EthDst)
	ours := dst == chain.ProbeAddress(b.name, 0) || dst == chain.ProbeAddress(b.name, 1)
	if source := b.Health.Source; !ours && source.IsValid() && q.Key.Type() == packet.TypeARP {
		q.Read(flow.ARPTargetIP)
		ours = q.Key.Addr(flow.ARPTargetIP) == source
	}
	if !ours || c.options.Answer == nil {
		return false
	}
	if b.hop == middlebox.ByVLAN {
		q.Do(flow.Action{Op: flow.OpPopVLAN})
	}
	if q.Call(answer{c, b.name, l.index}); q.Tracing() {
		q.Note("it answers the health check of %s", b.name)
	}
	return true
}

type answer struct {
	core *Core
	box  string
	leg  int
}

func (a answer) Run(p *datapath.Packet) flow.Drop {
	a.core.options.Answer(a.box, a.leg, p.Bytes())
	return flow.NoDrop
}
