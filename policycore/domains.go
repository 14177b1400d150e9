package policycore

import (
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
)

// The inner core keeps hosts apart in domains: the learning switch's VLANs, or the
// fabric's groups. A frame that comes out of a box would belong to the domain of the
// box's port, and so reach hosts that its sender may not. Nothing but a VLAN tag crosses
// an unmodified box, so the box's switch keeps a frame in its own domain:
//
//   - It remembers the domain of each pair of MAC addresses that it sends into a box.
//     When the pair comes out, a group is put back, and a VLAN must be the same.
//   - If it could not recognize the frame again, it sends it in only if the domain
//     in which it will come out reaches nobody that its own does not.
//   - If the other leg is on another switch, it learns that leg's domain from its
//     announcements, and the two must be the same.
//
// A box that takes frames at its own MAC address and sends them on from it is a router,
// and a host of its ports' domains like any other.

// domains is an inner core that keeps hosts apart. One without these methods has a
// single domain.
type domains interface {
	// Domain is a frame's, and whether its port admits it there.
	Domain(q *datapath.Query) (domain uint16, admitted bool)
	// PortDomain is that of a port's untagged frames. Port 0 gives the default.
	PortDomain(n flow.Port) uint16
}

// groups is domains that no frame shows, and that may be allowed to reach each other.
// The inner core takes a frame's group from the key's FabricGroup, if that is set.
type groups interface {
	// Covers reports whether a may reach every group that b may.
	Covers(a, b uint16) bool
}

// Limits and timers, all chosen. A box is taken to hold a frame for less than half a
// second, and an account's time of use may lag by as much.
const (
	maxCrossings       = 1 << 18
	maxDomainCrossings = 1 << 15 // so that one domain cannot fill the table
	crossingIdle       = 10 * time.Second
	crossingDrained    = 2 * time.Second // after which a pair may go to another group
	peerLegTimeout     = 3 * announcePeriod
)

// macPair is the addresses of frames that go through a box.
type macPair struct {
	box      string
	src, dst packet.MAC
}

// crossing says that frames of a pair went into a box from a domain.
type crossing struct {
	domain   uint16
	confined bool // the domain of the box's port would let them reach more
	account  datapath.Account
}

// peerLeg is what a leg on another switch last announced.
type peerLeg struct {
	domain uint16
	heard  time.Duration
}

// crossings is what a switch knows of the frames inside its boxes.
type crossings struct {
	pairs     map[macPair][]*crossing // one for each VLAN, or a single group
	total     int
	perDomain map[uint16]int
	confined  map[string]int   // by box
	unknown   datapath.Account // answers that rest on a pair's absence
	peers     map[packet.MAC]peerLeg
	nextScan  time.Duration
}

func (c *Core) domain(q *datapath.Query) (domain uint16, admitted bool) {
	if d, ok := c.inner.(domains); ok {
		return d.Domain(q)
	}
	return 0, true
}

func (c *Core) portDomain(n flow.Port) uint16 {
	if d, ok := c.inner.(domains); ok {
		return d.PortDomain(n)
	}
	return 0
}

// grouped tells groups from VLANs.
func (c *Core) grouped() bool {
	_, ok := c.inner.(groups)
	return ok
}

func (c *Core) covers(a, b uint16) bool {
	g, ok := c.inner.(groups)
	return a == b || ok && g.Covers(a, b)
}

// keepApart drops a frame that would leave its domain.
func (c *Core) keepApart(q *datapath.Query, why string) {
	if c.grouped() {
		drop(q, flow.DropGroup, why)
	} else {
		drop(q, flow.DropVLAN, why)
	}
}

// opposite is the leg by which a frame that went into this one comes out.
func (l *leg) opposite() *leg { return l.box.legs[len(l.box.legs)-1-l.index] }

// routes reports whether a frame that goes to this address, or comes from it, is the
// box's own business as a host.
func (b *instance) routes(mac packet.MAC) bool {
	return b.RewriteMAC || b.hop == middlebox.ByMAC || slices.Contains(b.MACs, mac)
}

// traceable reports whether this switch sees the box's frames come out as they went in.
func (b *instance) traceable() bool {
	return b.legs[0].local && b.legs[0].opposite().local && b.hop != middlebox.ByRewriter &&
		!slices.Contains(b.Rewrites, middlebox.Src) && !slices.Contains(b.Rewrites, middlebox.Dst)
}

// agrees reports whether a leg may carry frames in its port's domain, as far as its
// opposite on another switch is concerned. A leg in the default domain always may, since
// an opposite in any other refuses.
func (c *Core) agrees(q *datapath.Query, l *leg) bool {
	own := c.portDomain(l.port)
	if l.opposite().local || own == c.portDomain(0) {
		return true
	}
	if peer, heard := c.crossings.peers[l.opposite().address]; heard && peer.domain == own {
		return true
	}
	c.keepApart(q, "the box's leg on the other switch has not been heard in this leg's VLAN or group")
	return false
}

// enterBox reports whether a frame of a domain may go into a leg, and remembers it.
func (c *Core) enterBox(q *datapath.Query, l *leg, pair macPair, domain uint16) bool {
	if l.box.routes(pair.dst) {
		return true
	}
	exit := c.portDomain(l.port)
	tagged := !c.grouped() && domain != exit
	if !tagged && !c.agrees(q, l) {
		return false
	}
	if l.opposite().local {
		exit = c.portDomain(l.opposite().port)
	}
	confined := !tagged && !c.covers(domain, exit)
	if confined && (!c.grouped() || !l.box.traceable()) {
		c.keepApart(q, "it would come out of the box in a VLAN or group that reaches more than its own")
		return false
	}
	return !l.box.traceable() || q.Tracing() || c.remember(q, pair, &crossing{domain: domain, confined: confined})
}

func (c *Core) remember(q *datapath.Query, pair macPair, entry *crossing) bool {
	t := &c.crossings
	for _, old := range t.pairs[pair] {
		switch {
		case old.domain == entry.domain && old.confined == entry.confined:
			q.Use(&old.account)
			return true
		case old.domain != entry.domain && c.grouped() && q.Now-old.account.Used < crossingDrained:
			q.Once = true
			c.keepApart(q, "frames of another group with the same addresses may be inside the box")
			return false
		}
	}
	c.forget(pair, func(old *crossing) bool { return c.grouped() || old.domain == entry.domain })
	if t.total == maxCrossings || t.perDomain[entry.domain] == maxDomainCrossings {
		// A network without VLANs or groups loses nothing by a frame that is not remembered.
		if entry.domain == c.portDomain(0) && !entry.confined {
			return true
		}
		q.Once = true
		drop(q, flow.DropAddressLimit, "too many pairs of addresses are crossing this switch's boxes")
		return false
	}
	for _, other := range t.pairs[pair] {
		c.cache.Revoke(&other.account)
	}
	c.cache.Revoke(&t.unknown)
	t.pairs[pair] = append(t.pairs[pair], entry)
	t.tally(pair, entry, 1)
	q.Use(&entry.account)
	return true
}

func (t *crossings) tally(pair macPair, entry *crossing, change int) {
	t.total += change
	t.perDomain[entry.domain] += change
	if entry.confined {
		t.confined[pair.box] += change
	}
}

func (c *Core) forget(pair macPair, gone func(*crossing) bool) {
	t := &c.crossings
	t.pairs[pair] = slices.DeleteFunc(t.pairs[pair], func(entry *crossing) bool {
		if !gone(entry) {
			return false
		}
		c.cache.Revoke(&entry.account)
		t.tally(pair, entry, -1)
		return true
	})
	if len(t.pairs[pair]) == 0 {
		delete(t.pairs, pair)
	}
}

// leaveBox reports whether a frame that comes out of a leg may go on, and gives it back
// its group.
func (c *Core) leaveBox(q *datapath.Query, l *leg) bool {
	b, t := l.box, &c.crossings
	src, dst := q.Key.MAC(flow.EthSrc), q.Key.MAC(flow.EthDst)
	if b.routes(src) {
		return true
	}
	domain, _ := c.domain(q)
	if tagged := !c.grouped() && vlanOf(&q.Key) != 0; !tagged && !c.agrees(q, l) {
		return false
	}
	if !b.traceable() {
		return true
	}
	entries := t.pairs[macPair{b.name, src, dst}]
	if len(entries) == 0 { // a firewall may answer in the destination's name, as with a reset
		q.Use(&t.unknown)
		entries = t.pairs[macPair{b.name, dst, src}]
	}
	for _, entry := range entries {
		q.Use(&entry.account)
	}
	switch {
	case len(entries) == 0 && b.Transparent() && t.confined[b.name] > 0:
		q.Once = true
		c.keepApart(q, "no frame with these addresses went into the box, so its sender's group is unknown")
		return false
	case len(entries) == 0:
	case c.grouped():
		q.Key.Set(flow.FabricGroup, uint64(entries[0].domain))
	case !slices.ContainsFunc(entries, func(entry *crossing) bool { return entry.domain == domain }):
		c.keepApart(q, "it went into the box in another VLAN")
		return false
	}
	return true
}

// restate marks a frame with its domain, before it starts afresh from no port.
func (c *Core) restate(q *datapath.Query, domain uint16) {
	if c.grouped() {
		q.Key.Set(flow.FabricGroup, uint64(domain))
		return
	}
	if vlanOf(&q.Key) == domain {
		return
	}
	if !q.Key.Any(flow.VLANID) {
		q.Do(flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)})
	}
	q.Do(flow.SetNumber(flow.VLANID, uint64(domain)|flow.VLANPresent))
	q.Key.Set(flow.VLANID, uint64(domain)|flow.VLANPresent)
}

// hearLeg takes the announcement of a leg on another switch.
func (c *Core) hearLeg(q *datapath.Query, l *leg) {
	if l.local || !l.opposite().local || q.Tracing() {
		return
	}
	q.Once = true
	domain, admitted := c.domain(q)
	if !admitted || q.Frame[len(q.Frame)-1] == sentTagged {
		return
	}
	if old, heard := c.crossings.peers[l.address]; !heard || old.domain != domain {
		c.cache.Revoke(&c.settings)
	}
	c.crossings.peers[l.address] = peerLeg{domain, q.Now}
}

func (c *Core) expireCrossings(now time.Duration) {
	t := &c.crossings
	for address, peer := range t.peers {
		if now-peer.heard > peerLegTimeout {
			delete(t.peers, address)
			c.cache.Revoke(&c.settings)
		}
	}
	if now < t.nextScan {
		return
	}
	t.nextScan = now + crossingIdle/4
	for pair := range t.pairs {
		c.forget(pair, func(entry *crossing) bool { return now-entry.account.Used > crossingIdle })
	}
}
