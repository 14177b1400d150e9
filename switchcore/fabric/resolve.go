package fabric

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// A request for an address goes to its relay, and from there to its owner alone.
// The owner answers for itself, so no answer is ever stale or lacks a flag.

// Timers and limits, all chosen.
const (
	searchRate   = 100 // a second, from one relay
	searchPause  = 900 * time.Millisecond
	maxSearches  = 1024
	maxHeld      = 4 // frames that wait for one search
	answerWithin = 1500 * time.Millisecond
)

// Probes come from an address that ends in the group on whose behalf they ask.
const proberPrefix = 0x02_57_65_69

var proberIP = netip.MustParseAddr("fe80::57:65ff:fe69:0")

func isProber(m packet.MAC) bool { return m.Uint64()>>16 == proberPrefix }

func probeFor(ip netip.Addr, group Group) []byte {
	from := packet.Station{MAC: packet.MACFrom(proberPrefix<<16 | uint64(group)), IP: proberIP}
	if ip.Is4() {
		from.IP = netip.IPv4Unspecified()
	}
	return packet.Solicit(from, ip)
}

// probe asks one host whether it has an address.
func (c *Core) probe(n flow.Port, mac packet.MAC, ip netip.Addr) {
	frame := probeFor(ip, c.group(n))
	copy(frame, mac[:])
	c.cache.Send(n, frame)
}

// discovery is what a message of ARP or neighbor discovery says.
type discovery struct {
	owns netip.Addr // unspecified in a test of whether asks is free
	asks netip.Addr
}

// discoveryOf reads a frame, and keeps the answer to any such message from being
// cached. Tagged frames belong to networks that the fabric only carries.
func discoveryOf(q *datapath.Query) (d discovery) {
	k := &q.Key
	if q.Read(flow.EthType, flow.VLANID); k.Any(flow.VLANID) {
		return d
	}
	switch k.Type() {
	case packet.TypeARP:
		if q.Once = true; q.Has(packet.Malformed) {
			return d
		}
		d.owns = k.Addr(flow.ARPSenderIP)
		if target := k.Addr(flow.ARPTargetIP); k.Get(flow.ARPOp) == packet.ARPRequest || target == d.owns {
			d.asks = target
		}
	case packet.TypeIPv6:
		if q.Read(flow.IPProto); k.Proto() != packet.ProtoICMPv6 {
			return d
		}
		q.Read(flow.ICMPv6Type)
		switch k.Get(flow.ICMPv6Type) {
		case packet.ICMPv6Solicit:
			q.Once, d.owns, d.asks = true, k.Addr(flow.IPv6Src), k.Addr(flow.NDTarget)
		case packet.ICMPv6Advert:
			q.Once, d.owns = true, k.Addr(flow.NDTarget)
		}
	}
	return d
}

// observe learns addresses from what a host says of itself.
func (c *Core) observe(q *datapath.Query, h *host, d discovery) {
	switch {
	case q.Tracing():
	case !d.owns.IsUnspecified():
		c.bind(h, d.owns, q.Now)
	case usable(d.asks) && len(c.tentative) < maxTentative:
		c.tentative[d.asks] = tentative{h.mac, h.port, q.Now + testTime}
	}
}

// ask takes a request that a host has broadcast.
func (c *Core) ask(j *journey, h *host, d discovery) {
	j.to = key{ip: d.asks}
	switch own := c.addresses[scoped{d.asks, h.group}]; {
	case !usable(d.asks):
		mesh.Refuse(j.Query, flow.DropMalformed, "no host can have the address that it asks for")
	case d.owns == d.asks && own != nil && own.contested && c.ports[h.port].young == 0:
		own.contested, j.header.Purpose = j.Tracing(), broadcast
		c.spread(j)
	case d.owns == d.asks:
		if mesh.Consume(j.Query); j.Tracing() {
			j.Note("it announces %v, which only the relays need to know", d.asks)
		}
	case own == nil || !c.askOwner(j):
		c.consult(j, toRelay)
	}
}

// announce repeats a host's gratuitous ARP for its group, whose caches hold the
// address's former owner. IPv6's counterpart is broadcast in any case.
func (c *Core) announce(a *address) {
	if a.ip.Is4() && c.floods.Take(c.cache.Now(), 1) {
		a.contested = true
		c.cache.Resubmit(a.host.port, packet.Solicit(packet.Station{MAC: a.host.mac, IP: a.ip}, a.ip))
	}
}

// askOwner hands a request to the host here that has the address, if there is one.
func (c *Core) askOwner(j *journey) bool {
	asker := Group(j.header.Group)
	a := c.addresses[scoped{j.to.ip, asker}]
	for n := range c.ports {
		if other := c.addresses[scoped{j.to.ip, c.group(n)}]; a == nil || other != nil && !c.allows(asker, a.group) {
			a = other
		}
	}
	if a == nil {
		return false
	} else if j.Tracing() {
		j.Note("%v belongs to %v", a.ip, a.host.mac)
	} else if a.asked != 0 && j.Now-a.asked > answerWithin {
		c.unbind(a) // so that the next request finds whoever has it now
	}
	if c.deliver(j, a.host) && !j.Tracing() {
		a.asked = cmp.Or(a.asked, j.Now)
	}
	return true
}

// pursuit is a search, and the frames that wait for it.
type pursuit struct {
	until  time.Duration
	groups []Group // that have been searched for
	held   []heldFrame
}

type heldFrame struct {
	in    flow.Port
	frame []byte
}

// search is the last resort, for a host that has never spoken. What is broadcast
// is a probe for its IP address, and never the frame itself.
func (c *Core) search(j *journey) {
	mesh.Refuse(j.Query, flow.DropUnknownHost, "no switch has registered that destination, so a probe for it is broadcast")
	ip, group := j.to.ip, Group(j.header.Group)
	if !ip.IsValid() {
		if _, ip = j.Key.IPs(); j.Key.Type() == packet.TypeARP {
			ip = j.Key.Addr(flow.ARPTargetIP)
		}
	}
	if j.Tracing() || !usable(ip) {
		return
	}
	p := c.searches[j.to]
	if p == nil || j.Now >= p.until {
		if p == nil && len(c.searches) == maxSearches {
			c.counts.Throttled++
			return
		}
		p = &pursuit{until: j.Now + searchPause}
	}
	if !slices.Contains(p.groups, group) {
		if !c.floods.Take(j.Now, 1) {
			c.counts.Throttled++
			return
		}
		c.counts.Searches++
		c.searches[j.to], p.groups = p, append(p.groups, group)
		c.cache.Execute(flow.PortController, probeFor(ip, group), func(q *datapath.Query) {
			c.spread(&journey{Query: q, header: packet.Fabric{Purpose: search}})
		})
	}
	if len(p.held) < maxHeld && j.Key.In() <= flow.MaxPort {
		p.held = append(p.held, heldFrame{j.Key.In(), slices.Clone(j.Frame)})
	}
}

// release lets the frames go on that waited for a registration.
func (c *Core) release(k key) {
	if p := c.searches[k]; p != nil && c.cache.Now() < p.until {
		for _, h := range p.held {
			c.cache.Resubmit(h.in, h.frame)
		}
		p.held = nil
	}
}
