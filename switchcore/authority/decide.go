package authority

import (
	"math"
	"net/netip"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/conntrack"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/wildcard"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/internal/edge"
)

// A role says which request a frame is judged as.
type role uint8

const (
	asRequest      role = iota // its own flow
	asReply                    // the reverse of that
	asRequestError             // the flow that it quotes
	asReplyError               // the reverse of that
	roles
)

// The purposes in fabric headers. Their Group holds the generation.
const (
	purposeCache   = 0x40 + iota // a rulesMessage
	purposeDeliver               // to the egress
	purposeOpen                  // the same, and replies may follow
	purposeRelated               // an error about a reply, if the egress knows the request
	purposePortal                // back to the ingress, for the controller
	purposeAsk                   // to an authority; the role is added
)

// Decide is datapath.Core's.
func (c *Core) Decide(q *datapath.Query) {
	if !c.On() {
		c.pipeline.Decide(q)
		return
	}
	switch h, arrival := c.mesh.Admit(q); {
	case arrival == mesh.Done:
	case arrival == mesh.Plain:
		c.ingress(q)
	case arrival != mesh.ForUs || q.Has(packet.Malformed|packet.InSteered) || h.Purpose <= purposeCache || h.Purpose >= purposeAsk+uint8(roles):
		mesh.Refuse(q, flow.DropMalformed, "this mode has no use for such a fabric frame")
	case h.Purpose >= purposeAsk:
		c.adjudicate(q, h, role(h.Purpose-purposeAsk))
	default:
		c.egress(q, h)
	}
}

// egress takes a frame that another switch has judged. If its host has moved on, the
// verdict was for the wrong place, and is void.
func (c *Core) egress(q *datapath.Query, h packet.Fabric) {
	t := edge.ReadTuple(q)
	if to := c.edge.Host(q, t.DstMAC); h.Purpose != purposePortal && to != nil && to.Switch != c.mesh.ID() {
		mesh.Refuse(q, flow.DropUnknownHost, "its host has moved to another switch")
		return
	}
	c.forward(q, h, &t)
}

// ingress takes a frame from a host.
func (c *Core) ingress(q *datapath.Query) {
	from, t := c.edge.Admit(q)
	if from == nil {
		return
	} else if c.active == nil {
		mesh.Refuse(q, flow.DropNoRule, "the controller has not sent the rules yet")
		return
	}
	if conntrack.IsError(&t) {
		c.icmpError(q, &t)
		return
	}
	request, mayReply := conntrack.RequestOf(&t, q.Has(packet.Opens))
	if mayReply {
		if account := c.requests.Find(&request, q.Now); account != nil && c.try(q, &t, &request, asReply) {
			q.Use(account)
			return
		}
	}
	if !c.try(q, &t, &t, asRequest) {
		q.Use(c.requests.bucket(&request))
	}
}

// icmpError takes an ICMP error. Either this switch delivered the request, or the
// one that the error goes to must have.
func (c *Core) icmpError(q *datapath.Query, t *flow.Tuple) {
	q.Once = true // what it quotes is not in the key
	switch about, ok := conntrack.Quoted(q.Frame); {
	case !ok:
		mesh.Refuse(q, flow.DropRule, "the error is not for the sender of what it quotes")
	case c.requests.Find(&about, q.Now) != nil:
		c.try(q, t, &about, asRequestError)
	default:
		c.try(q, t, new(about.Reversed()), asReplyError)
	}
}

// locate places a request in the flow space.
func (c *Core) locate(q *datapath.Query, e *generation, t *flow.Tuple) (p wildcard.Point, ok bool) {
	src, dst := t.PolicyPorts()
	p[control.SrcClass], p[control.DstClass] = c.class(q, e, t.SrcMAC, t.SrcAddr()), c.class(q, e, t.DstMAC, t.DstAddr())
	p[control.Traffic], p[control.SrcPort], p[control.DstPort] = control.TrafficOf(t.Type, t.Proto), uint64(src), uint64(dst)
	if ok = p[control.SrcClass] != 0 && p[control.DstClass] != 0; !ok {
		mesh.Refuse(q, flow.DropUnknownHost, "one of its ends is not bound")
	}
	return p, ok
}

func (c *Core) class(q *datapath.Query, e *generation, mac packet.MAC, ip netip.Addr) uint64 {
	h := c.edge.Host(q, mac)
	if h == nil {
		return 0
	}
	switch c.edge.Right(h, ip) {
	case guard.Routes:
		return uint64(e.members[mac.Uint64()].outside)
	case guard.Own:
		return uint64(e.members[mac.Uint64()].own)
	}
	return 0
}

// purposeOf is what a verdict on its request means for a frame, or 0 for a drop.
func purposeOf(verdict uint32, as role, t *flow.Tuple) uint8 {
	switch {
	case as == asRequest && verdict == control.Redirect && t.IsHTTP():
		return purposePortal
	case as == asRequest && verdict == control.Allow && t.HasReplies():
		return purposeOpen
	case as == asReplyError && verdict == control.Allow:
		return purposeRelated
	case as == asRequest && verdict == control.OneWay, verdict == control.Allow:
		return purposeDeliver
	}
	return 0
}

// try judges a frame of t as a request, by the rules that are here or else at an
// authority. It reports false, and has added no action, if the frame is denied.
func (c *Core) try(q *datapath.Query, t, request *flow.Tuple, as role) bool {
	e := c.active
	point, ok := c.locate(q, e, request)
	if !ok {
		return false
	}
	p := e.partOf(&point)
	r, known := p.rule(&point)
	if !known {
		r, known = e.recall(&point)
	}
	h := packet.Fabric{Purpose: purposeOf(r.verdict(), as, t), Group: uint16(e.id), Entropy: uint8(t.Hash())}
	switch {
	case known && h.Purpose == 0 && as == asReply:
		return false // it is counted as a request
	// Each switch on their way needs a datagram's first fragment, so they must not
	// change their way when a cache rule arrives.
	case !known || h.Purpose != 0 && !p.held() && q.Has(packet.Fragment):
		h.Purpose = purposeAsk + uint8(as)
		c.redirect(q, p, h)
		return true
	}
	if e.count(q, r); h.Purpose == 0 {
		return false
	}
	c.forward(q, h, t)
	return true
}

// count applies the measurement rules' action.
func (e *generation) count(q *datapath.Query, r ruling) {
	q.Use(e.lines[r[control.Measurement]])
	if q.Drop = flow.DropRule; q.Tracing() {
		q.Note("%s: %s", e.names[r[control.Measurement]], [...]string{"deny", "http_redirect", "allow, one way", "allow"}[r.verdict()])
	}
}

// redirect sends a frame to the nearest authority that link state knows to be alive.
func (c *Core) redirect(q *datapath.Query, p *part, h packet.Fabric) {
	q.Once = true
	best := math.MaxInt
	for i := 0; p != nil && i < len(p.authorities); i++ {
		if hops, ok := c.mesh.Distance(nil, p.authorities[i]); ok && hops < best {
			best, h.Dst = hops, p.authorities[i]
		}
	}
	if best == math.MaxInt {
		mesh.Refuse(q, flow.DropNoRoute, "no authority for it can be reached")
		return
	}
	if q.Tracing() {
		q.Note("it goes to the authority %s", c.mesh.Name(h.Dst))
	} else {
		c.counts.Redirected++
	}
	c.mesh.Toward(q, h)
}

// adjudicate takes a frame that an ingress has redirected here. The answer is not
// kept: by the flow's next frames the ingress has a rule of its own.
func (c *Core) adjudicate(q *datapath.Query, h packet.Fabric, as role) {
	q.Once = true
	t := q.Key.Tuple()
	request, ok := t, true
	if as >= asRequestError {
		request, ok = conntrack.Quoted(q.Frame)
	}
	if as == asReply || as == asReplyError {
		request = request.Reversed()
	}
	var e *generation
	for _, each := range c.generations {
		if uint16(each.id) == h.Group {
			e = each
		}
	}
	if e == nil || !ok {
		mesh.Refuse(q, flow.DropNoRule, "this switch lacks the rules that it asks for")
		return
	}
	point, ok := c.locate(q, e, &request)
	if !ok {
		return
	}
	p := e.partOf(&point)
	r, ok := p.rule(&point)
	if !ok {
		mesh.Refuse(q, flow.DropNoRule, "this switch is not its authority")
		return
	}
	if e.count(q, r); !q.Tracing() {
		c.counts.Decided++
		c.offer(e, p, &point, h.Src, q.Now)
	}
	if h.Purpose = purposeOf(r.verdict(), as, &t); h.Purpose != 0 {
		c.forward(q, h, &t)
	}
}

// forward applies the routing rules to a frame that has been judged.
func (c *Core) forward(q *datapath.Query, h packet.Fabric, t *flow.Tuple) {
	mac, wrapped := t.DstMAC, h.Src != packet.MAC{}
	if h.Purpose == purposePortal {
		mac = t.SrcMAC
	}
	to := c.edge.Host(q, mac)
	switch {
	case to == nil:
		mesh.Refuse(q, flow.DropUnknownHost, "its host has gone")
	case to.Switch != c.mesh.ID():
		h.Dst = to.Switch
		c.mesh.Toward(q, h)
	case h.Purpose == purposePortal && !wrapped:
		c.edge.HandUp(q)
	case h.Purpose == purposePortal:
		if mesh.Consume(q); !q.Tracing() {
			c.cache.Execute(to.Port, q.Frame[packet.FabricLen:], c.edge.HandUp)
		}
	case h.Purpose == purposeRelated && !c.isRelated(q):
		mesh.Refuse(q, flow.DropRule, "the error is about no flow that is known")
	case c.sharesPort(q, t.SrcMAC, to):
		mesh.Refuse(q, flow.DropSamePort, "whatever joins the two hosts on that port has delivered it")
	default:
		if h.Purpose == purposeOpen {
			c.remember(q, t)
		}
		q.Do(flow.Output(to.Port))
	}
}

func (c *Core) isRelated(q *datapath.Query) bool {
	q.Once = true
	about, ok := conntrack.Quoted(q.Frame)
	return ok && c.requests.Find(new(about.Reversed()), q.Now) != nil
}

func (c *Core) sharesPort(q *datapath.Query, sender packet.MAC, to *edge.Host) bool {
	from := c.edge.Host(q, sender)
	return from != nil && from.Switch == to.Switch && from.Port == to.Port
}
