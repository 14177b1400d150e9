package policycore

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
)

// The header's Info byte.
const (
	versionBits   = 0x1f
	redirectShift = 5
	maxRedirects  = 3
	formatBit     = 0x80 // clear in this format
)

var ethernetFields = flow.MaskOf(flow.EthDst, flow.EthSrc, flow.EthType, flow.VLANID)

// Decide runs the in stage, the inner core and the out stage.
func (c *Core) Decide(q *datapath.Query) {
	if c.steering == nil {
		if c.order.Active == nil && c.options.Await {
			q.Use(&c.settings)
			drop(q, flow.DropNoPlan, "this switch has not been given its chains yet")
			return
		}
		if c.order.Prepared == nil {
			c.inner.Decide(q)
			return
		}
	}
	q.Use(&c.settings)
	q.Reads.Or(&ethernetFields)
	steered, trusted := q.Has(packet.InSteered), c.ports[q.Key.In()].Switch
	if steered && trusted {
		q.Read(flow.SteeredDst, flow.SteeredSrc, flow.SteeredInfo)
		// Some switch has activated the prepared plan, so all have it.
		if next := c.order.Prepared; next != nil && !q.Tracing() && q.Key.Get(flow.SteeredInfo)&(formatBit|versionBits) == next.Version&versionBits {
			c.order.Active, c.order.Prepared = next, nil
			c.rebuild()
		}
	}
	switch t := q.Key.Type(); {
	case c.steering == nil:
		c.inner.Decide(q)
	// A header behind a tag would come to light where the tag is taken off.
	case !trusted && q.Has(packet.InSteered|packet.InFabric), t == packet.TypeSteered, t == packet.TypeWeir && q.Key.Any(flow.VLANID):
		drop(q, flow.DropForged, "only switches may send encapsulated frames")
	case steered:
		c.relay(q)
	case q.Has(packet.InFabric):
		t, steerable := tupleOf(q)
		c.pass(q, &passage{unsteered: steerable && c.steering.main.Classify(t).Selected()})
	default:
		c.admit(q, trusted)
	}
}

func drop(q *datapath.Query, reason flow.Drop, why string) {
	if q.Drop = reason; q.Tracing() {
		q.Note("%s", why)
	}
}

// tupleOf reads the 5-tuple, and reports whether chains apply to the frame. They
// do not to neighbor discovery, nor to what is for a group at both layers.
func tupleOf(q *datapath.Query) (t chain.Tuple, steerable bool) {
	switch q.Key.Type() {
	case packet.TypeIPv4:
		q.Read(flow.IPv4Src, flow.IPv4Dst)
	case packet.TypeIPv6:
		q.Read(flow.IPv6Src, flow.IPv6Dst)
	default:
		return t, false
	}
	q.Read(flow.IPProto, flow.SrcPort, flow.DstPort)
	t = fiveTuple(&q.Key)
	icmpType, _ := q.Key.Ports()
	discovery := t.Src.Is6() && t.Proto == packet.ProtoICMPv6 && (icmpType == packet.ICMPv6Solicit || icmpType == packet.ICMPv6Advert) && !q.Has(packet.Fragment)
	group := q.Key.MAC(flow.EthDst).IsGroup() && (t.Dst.IsMulticast() || t.Dst == netip.AddrFrom4([4]byte{255, 255, 255, 255}))
	return t, !discovery && !group
}

// opens reports a frame that can only start an exchange: a SYN without ACK, or an ICMP
// message that has replies.
func opens(q *datapath.Query) bool {
	t := q.Key.Tuple()
	return q.Has(packet.Opens) || isICMP(&q.Key) && t.HasReplies()
}

// isICMP reports the ICMP of the frame's own IP version.
func isICMP(k *flow.Key) bool {
	return k.Type() == packet.TypeIPv4 && k.Proto() == packet.ProtoICMP || k.Type() == packet.TypeIPv6 && k.Proto() == packet.ProtoICMPv6
}

// connectionOf is the tuple by which a frame's instance is chosen. An ICMP error counts as
// a reply to the packet that it quotes, since only that packet's instance will know it.
func connectionOf(q *datapath.Query, t chain.Tuple) chain.Tuple {
	if !isICMP(&q.Key) {
		return t
	}
	var l packet.Layout
	l.Parse(q.Frame, true)
	quoted := l.Quoted(q.Frame)
	if quoted == nil {
		return t
	}
	q.Once = true
	k := flow.KeyOf(quoted, 0)
	return fiveTuple(&k).Reverse()
}

func fiveTuple(k *flow.Key) chain.Tuple {
	t := chain.Tuple{Proto: k.Proto()}
	t.Src, t.Dst = k.IPs()
	if t.Proto.HasPorts() {
		t.SrcPort, t.DstPort = k.Ports()
	}
	return t
}

// start is the first step of a frame from a host. On an access port it has no tag to show
// its VLAN, which still makes it a request of a chain from there. What is a reply without
// that stays one, so that a chain's two ends may share a VLAN.
func (c *Core) start(q *datapath.Query, class chain.Class, origin chain.Origin) chain.Step {
	step := class.Start(&origin)
	if c.grouped() || origin.VLAN != 0 || step.Path != nil && step.Path.Reply {
		return step
	}
	origin.VLAN, _ = c.domain(q)
	if inVLAN := class.Start(&origin); inVLAN.Path != nil {
		return inVLAN
	}
	return step
}

// admit is the in stage for a frame without a header.
func (c *Core) admit(q *datapath.Query, relayed bool) {
	s, in, src, dst := c.steering, q.Key.In(), q.Key.MAC(flow.EthSrc), q.Key.MAC(flow.EthDst)
	from := s.previous(&q.Key)
	if from != nil && c.answers(q, from) {
		return
	}
	t, steerable := tupleOf(q)
	switch {
	case chain.Assigned(dst), chain.Assigned(src) && from == nil:
		drop(q, flow.DropForged, "addresses that start with 0e:57:65 are reserved for middleboxes")
		return
	case q.Key.Type().IsIP() && q.Has(packet.Malformed), q.Key.Type().IsVLAN():
		drop(q, flow.DropMalformed, "the headers are too damaged to find the chain")
		return
	case from == nil && s.closed(in), from != nil && from.box.Transparent() && !steerable:
		drop(q, flow.DropNoChain, "only the traffic of a chain may come from a transparent middlebox")
		return
	case !steerable:
		c.pass(q, &passage{})
		return
	}
	origin := chain.Origin{Switch: c.options.Switch, Port: in, PortName: c.ports[in].Name, MAC: src, VLAN: vlanOf(&q.Key), Relayed: relayed && from == nil}
	p := passage{steered: true, tuple: t, header: packet.Steered{Dst: dst, Src: src, Info: c.version()}}
	side := chain.Main
	if from != nil {
		side, p.header.Src = from.box.side, from.address
	}
	var step chain.Step
	class := s.rules(side).Classify(t)
	// A selector takes either number for ICMP, and would let this pass as that.
	if class.Selected() && chain.Proto(t.Proto).IsICMP() && !isICMP(&q.Key) {
		drop(q, flow.DropMalformed, "it carries the ICMP of the other IP version")
		return
	}
	if class.DependsOnOpening() && opens(q) {
		class = class.Opening()
	}
	if from == nil {
		step = c.start(q, class, origin)
	} else {
		step = class.Leave(chain.Hop{Type: from.box.kind, Reply: from.index == 0}, &origin)
	}
	if q.Tracing() {
		explain(q, from, step)
	}
	switch {
	case step.Drop != flow.NoDrop:
		q.Drop = step.Drop
		return
	// What merely starts elsewhere gets a header too, to show later switches
	// that it has been looked at.
	case !class.Selected():
		c.pass(q, &passage{})
		return
	case dst.IsGroup() && (step.Next != chain.Hop{} || from != nil && from.box.Transparent()):
		drop(q, flow.DropNoChain, "a chain does not carry a unicast packet to a group's MAC address")
		return
	case step.Next != chain.Hop{}:
		box := c.choose(q, step.Next, side, t)
		if box == nil {
			drop(q, flow.DropNoInstance, "no instance of "+step.Next.Type+" can take the frame")
			return
		}
		p.header.Dst = box.entry(step.Next.Reply).address
	}
	if step.Path != nil && from == nil {
		c.count(q, counter{chain: step.Path.Name, reply: step.Path.Reply})
	}
	if from != nil && from.box.hop == middlebox.ByVLAN {
		if q.Has(packet.Stacked) {
			drop(q, flow.DropVLAN, "a leg that is a VLAN carries no further tag")
			return
		}
		q.Do(flow.Action{Op: flow.OpPopVLAN})
		q.Key.Set(flow.VLANID, 0)
	}
	if from == nil || c.leaveBox(q, from) {
		c.pass(q, &p)
	}
}

func (c *Core) version() uint8 { return uint8(c.order.Active.Version & versionBits) }

func explain(q *datapath.Query, from *leg, step chain.Step) {
	if from != nil {
		q.Note("it comes from leg %d of middlebox %s, of type %s", from.index+1, from.box.name, from.box.kind)
	}
	if step.Path == nil {
		q.Note("no chain applies")
		return
	}
	var hops []string
	for _, h := range step.Path.Hops {
		hops = append(hops, h.Type)
	}
	q.Note("it belongs to %v: %s", step.Path, strings.Join(append(hops, "destination"), " > "))
	switch {
	case step.Rival != nil:
		q.Note("after a box it could not be told from %v", step.Rival)
	case step.Drop == flow.DropChainConflict:
		q.Note("it came from a switch without a header, so where it started is unknown")
	case step.Drop == flow.DropNoChain:
		q.Note("that chain names no IPv6 address, and IPv6 may not go round it")
	default:
		q.Note("the next hop is %s", cmp.Or(step.Next.Type, "its destination"))
	}
}

// relay is the in stage for a frame that another switch has steered.
func (c *Core) relay(q *datapath.Query) {
	h := packet.Steered{Dst: q.Key.MAC(flow.SteeredDst), Src: q.Key.MAC(flow.SteeredSrc), Info: uint8(q.Key.Get(flow.SteeredInfo))}
	// Only neighboring versions are safe together, and a newer one was adopted.
	p := passage{steered: true, wrapped: true, header: h, stale: h.Info&formatBit != 0 || (c.version()-h.Info)&versionBits > 1}
	to, from := c.steering.legs[h.Dst], c.steering.legs[h.Src]
	if from != nil && q.Key.Type() == typeNotice {
		c.hearLeg(q, from)
	}
	if from != nil && from.box.Stateful {
		p.tuple, _ = tupleOf(q)
	}
	if to == nil || !to.local || p.stale || c.alive(to.box) {
		c.pass(q, &p)
		return
	}
	if h.Info>>redirectShift == maxRedirects {
		drop(q, flow.DropRedirects, to.box.name+" is dead, and the frame was redirected too often")
		return
	}
	domain, admitted := c.domain(q)
	if !admitted {
		c.pass(q, &p) // for the inner core to drop
		return
	}
	p.tuple, _ = tupleOf(q)
	dead := to.box
	hop := chain.Hop{Type: dead.kind, Reply: to.index == 1 || len(dead.legs) == 1 && !c.steering.rules(dead.side).Classify(p.tuple).Requests(dead.kind)}
	box := c.choose(q, hop, dead.side, p.tuple)
	if box == nil {
		drop(q, flow.DropNoInstance, dead.name+" is dead, and no other instance can take the frame")
		return
	}
	if q.Tracing() {
		q.Note("%s is dead, so the frame is redirected", dead.name)
	}
	if q.Has(packet.InFabric) {
		q.Do(flow.Unwrap(packet.FabricLen))
		q.Key.SetTraits(q.Key.Traits() &^ packet.InFabric)
	}
	// The frame may go back the way it came, so it starts afresh from this
	// switch, with a source that others have learned to be here.
	q.Do(flow.Unwrap(packet.SteeredLen))
	c.restate(q, domain)
	q.Key.Set(flow.InPort, uint64(flow.PortController))
	p.wrapped, p.header = false, packet.Steered{Dst: box.entry(hop.Reply).address, Src: to.address, Info: h.Info + 1<<redirectShift}
	c.count(q, counter{box: dead.name, redirected: true})
	c.pass(q, &p)
}
