// Package fabric is the switch core of the SEIZE paper: Ethernet without flooding.
// Switches share link state (package mesh), and each host's location is kept by
// two relays that its address hashes to.
//
//	fabric.go     a frame's way: from a host, by a relay, to a host
//	ports.go      which ports may serve hosts
//	hosts.go      this switch's own hosts and their addresses
//	directory.go  what it keeps as a relay, and its cache of locations
//	messages.go   how switches keep those up to date
//	resolve.go    ARP, neighbor discovery, and the search for silent hosts
//	dhcp.go       the way to the nearest server
//	domains.go    what chains need to know of groups
package fabric

import (
	"cmp"
	"maps"
	"net/netip"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/internal/throttle"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// The purposes in fabric headers. Group is that of the sending host.
const (
	direct    = iota + 1 // to where the sender's cache says the host is
	toRelay              // to the first relay of the destination, or of the address asked for
	toBackup             // to the second, since the first knew nothing
	relayed              // to where a relay says it is
	toServer             // a DHCP request
	broadcast            // on the tree of Group
	search               // a probe on the tree of all switches
	message
	forwarded // to where the host's old switch says it is
)

// Core is a fabric switch. Its methods follow the rule of datapath.Cache.
type Core struct {
	cache  *datapath.Cache
	mesh   *mesh.Mesh
	config Config
	// Answers rest on settings, and those that broadcast on edges too.
	settings, edges datapath.Account
	ports           map[flow.Port]*port

	hosts     map[packet.MAC]*host
	addresses map[scoped]*address
	tentative map[netip.Addr]tentative

	records   map[key][]record
	recorded  int
	locations map[packet.MAC]*location
	uniform   bool // all switches have one weight

	outboxes map[packet.MAC]*outbox
	queued   int
	serial   uint32
	searches map[key]*pursuit
	servers  map[flow.Port]*server
	leasing  map[packet.MAC]time.Duration // DHCP clients, and until when frames to them are read

	hints, floods                    throttle.Bucket
	nextScan, nextSweep, nextRefresh time.Duration
	counts                           Counts
}

// New makes a fabric switch on a forwarding layer, to which it passes Port and Tick.
func New(cache *datapath.Cache, m *mesh.Mesh, config Config) *Core {
	c := &Core{
		cache: cache, mesh: m, ports: map[flow.Port]*port{}, hosts: map[packet.MAC]*host{}, addresses: map[scoped]*address{},
		tentative: map[netip.Addr]tentative{}, records: map[key][]record{}, locations: map[packet.MAC]*location{},
		outboxes: map[packet.MAC]*outbox{}, searches: map[key]*pursuit{}, servers: map[flow.Port]*server{}, leasing: map[packet.MAC]time.Duration{},
		// Switches that start together should not refresh together.
		nextRefresh: cache.Now() + refreshPeriod/2 + time.Duration(rendezvous.Score(0, m.ID().Uint64())%uint64(refreshPeriod/2)),
	}
	c.hints.Set(hintRate, hintRate/10)
	c.floods.Set(searchRate, searchRate)
	m.Handle(message, c.receive)
	m.Subscribe(c.regroup)
	c.regroup(nil, nil)
	c.Configure(config)
	return c
}

// journey is a frame, and what this switch has made of it.
type journey struct {
	*datapath.Query
	header packet.Fabric // with a zero Src until it has left its first switch
	// to is its destination: a host, or the address that it asks for.
	to key
}

// Decide finds a frame's next step.
func (c *Core) Decide(q *datapath.Query) {
	if !q.Has(packet.InFabric) {
		if q.Read(flow.EthDst); q.Key.MAC(flow.EthDst) == beaconGroup {
			c.hearBeacon(q)
			return
		}
	}
	header, arrival := c.mesh.Admit(q)
	if arrival == mesh.Done {
		return
	}
	q.Use(&c.settings)
	q.Read(flow.EthDst)
	j := &journey{q, header, key{mac: q.Key.MAC(flow.EthDst)}}
	switch arrival {
	case mesh.Plain:
		c.enter(j)
	case mesh.OnTheTree:
		c.spread(j)
	default:
		if j.to.mac.IsGroup() && header.Purpose != toServer {
			q.Once = true
			if target := discoveryOf(q).asks; target.IsValid() {
				j.to = key{ip: target}
			} else if d := dhcpOf(q); d.reply {
				j.to.mac = d.client
			}
		}
		c.arrive(j)
	}
}

// enter takes a frame from a host.
func (c *Core) enter(j *journey) {
	j.Read(flow.EthSrc)
	in, src, dst := j.Key.In(), j.Key.MAC(flow.EthSrc), j.to.mac
	j.header = packet.Fabric{Group: uint16(c.senderGroup(j.Query)), Entropy: uint8(rendezvous.Score(src.Uint64(), dst.Uint64()))}
	if in > flow.MaxPort { // redirected by the policy core, from a dead middlebox here
		j.Once = true
		c.unicast(j)
		return
	}
	p, d := c.port(in), discoveryOf(j.Query)
	j.Use(&p.account)
	switch {
	case !src.IsStation() || isProber(src):
		j.Drop = flow.DropBadSource
		return
	case dst.IsLinkLocal():
		j.Drop = flow.DropReserved
		return
	// Another switch, which takes this link for a host's, could have sent only a broadcast.
	case p.barred > 0, p.young > 0 && dst.IsGroup() && !d.asks.IsValid() && !j.Has(packet.InSteered):
		mesh.Refuse(j.Query, flow.DropUnsettled, "this port may lead to a switch that is not yet a neighbor")
		return
	}
	h := c.learn(j.Query, src)
	if h == nil {
		j.Once = true
		mesh.Refuse(j.Query, flow.DropAddressLimit, "no more hosts fit on this port")
		return
	}
	c.observe(j.Query, h, d)
	switch {
	case isProber(dst) || d.asks == proberIP:
		mesh.Consume(j.Query)
	case !dst.IsGroup():
		c.watchServer(j)
		c.unicast(j)
	case d.asks.IsValid():
		c.ask(j, h, d)
	case !c.relayDHCP(j):
		j.header.Purpose = broadcast
		c.spread(j)
	}
}

// unicast starts a frame on its way to a host.
func (c *Core) unicast(j *journey) {
	if h := c.hosts[j.to.mac]; h != nil {
		c.deliver(j, h)
	} else if !c.cutThrough(j, direct) {
		c.consult(j, toRelay)
	}
}

// cutThrough sends a frame to the switch that the cache names, if it names one.
func (c *Core) cutThrough(j *journey, purpose uint8) bool {
	l := c.locations[j.to.mac]
	if l == nil {
		return false
	} else if _, reachable := c.mesh.Distance(j.Query, l.at); !reachable {
		return false
	}
	if j.Use(&l.account); j.Tracing() {
		j.Note("the cache says that %v is on switch %s", j.to, c.mesh.Name(l.at))
	}
	c.send(j, l.at, purpose)
	return true
}

// consult sends a frame to a relay. Such answers are not kept, since the relay
// will say where the host is.
func (c *Core) consult(j *journey, purpose uint8) {
	relays := c.relays(j.to)
	relay := relays[0]
	if purpose == toBackup {
		relay = cmp.Or(relays[1], relay)
	}
	if j.Once = true; j.Tracing() {
		j.Note("switch %s is a relay for %v", c.mesh.Name(relay), j.to)
	}
	c.send(j, relay, purpose)
}

// send takes a frame to a switch, which may be this one.
func (c *Core) send(j *journey, to packet.MAC, purpose uint8) {
	if j.header.Dst, j.header.Purpose = to, purpose; to == c.mesh.ID() {
		c.arrive(j)
	} else {
		c.mesh.Toward(j.Query, j.header)
	}
}

// arrive takes a frame that is addressed to this switch.
func (c *Core) arrive(j *journey) {
	switch purpose := j.header.Purpose; {
	case purpose == toServer:
		c.serve(j)
	case purpose < direct || purpose > relayed && purpose != forwarded || j.to.mac.IsGroup():
		mesh.Refuse(j.Query, flow.DropMalformed, "its fabric header has a purpose that does not fit it")
	case purpose == toRelay || purpose == toBackup:
		c.relay(j)
	case j.to.ip.IsValid():
		if !c.askOwner(j) {
			c.disown(j)
		}
	case c.hosts[j.to.mac] != nil:
		c.deliver(j, c.hosts[j.to.mac])
	case purpose == relayed:
		c.disown(j)
	case purpose == forwarded: // it has moved again, and caches may point at each other
		if !j.Tracing() {
			c.locate(j.to.mac, packet.MAC{})
		}
		c.consult(j, toRelay)
	default:
		if j.Once = true; j.Tracing() {
			j.Note("%v is no longer here, so the sender's switch is corrected", j.to)
		}
		var at packet.MAC
		if l := c.locations[j.to.mac]; l != nil {
			at = l.at
		}
		if c.hint(j, at); !c.cutThrough(j, forwarded) {
			c.consult(j, toRelay)
		}
	}
}

// relay passes a frame on by the directory.
func (c *Core) relay(j *journey) {
	j.Once = true
	switch found := c.lookup(j.to, Group(j.header.Group)); {
	case len(found) == 0 && j.header.Purpose == toRelay:
		c.consult(j, toBackup)
	case len(found) == 0:
		c.search(j)
	default:
		for _, r := range found {
			if j.Tracing() {
				j.Note("%v is registered here, as being on switch %s", j.to, c.mesh.Name(r.at))
			}
			if len(found) == 1 {
				c.hint(j, r.at)
				c.send(j, r.at, relayed)
				return
			}
			j.Do(flow.Action{Op: flow.OpSave})
			c.send(j, r.at, relayed)
			j.Do(flow.Action{Op: flow.OpRestore})
		}
	}
}

// disown drops a frame that was relayed here in error, and corrects those who erred.
func (c *Core) disown(j *journey) {
	j.Once = true
	if mesh.Refuse(j.Query, flow.DropUnknownHost, "its destination is no longer on this switch"); j.Tracing() {
		return
	}
	c.hint(j, packet.MAC{})
	for _, relay := range c.relays(j.to) {
		c.queue(relay, topic{claim, j.to, Group(j.header.Group)})
	}
}

// deliver hands a frame to a host here. Every unicast frame passes this check of
// groups, however its sender came by the address.
func (c *Core) deliver(j *journey, h *host) bool {
	if j.Use(&h.to); j.Tracing() {
		j.Note("%v is on port %v, in group %d", h.mac, h.port, h.group)
	}
	switch {
	case !c.allows(Group(j.header.Group), h.group):
		mesh.Refuse(j.Query, flow.DropGroup, "the sender's group may not reach that group")
		return false
	case h.port == j.Key.In():
		j.Drop = flow.DropSamePort
		return false
	}
	if c.watchClient(j, h); j.to.ip.IsValid() {
		j.Do(flow.SetField(flow.EthDst, h.mac[:]))
	}
	j.Do(flow.Output(h.port))
	return true
}

// spread gives a broadcast or a search to the ports that it is for, and to the tree.
func (c *Core) spread(j *journey) {
	j.Use(&c.edges)
	j.Drop = flow.DropSamePort
	group, searching, spared := Group(j.header.Group), j.header.Purpose == search, flow.Port(0)
	if searching {
		// A host that is testing an address would take a probe for a rival's test.
		j.Once, group = true, Group(j.Key.MAC(flow.EthSrc).Uint64())
		spared = c.tentative[discoveryOf(j.Query).asks].port
	} else if d := dhcpOf(j.Query); d.request {
		c.awaitLease(j.Query, d.client)
	}
	if j.Tracing() {
		j.Note("it is broadcast in group %d", group)
	}
	for _, n := range j.Ports() {
		p := c.port(n)
		if n == j.Key.In() || n == spared || c.mesh.Facing(j.Query, n) || p.barred > 0 {
			continue
		}
		if searching && c.allows(group, c.group(n)) || group == c.group(n) && p.young == 0 {
			j.Do(flow.Output(n))
		}
	}
	c.mesh.Spread(j.Query, j.header)
}

// Tick runs the timers.
func (c *Core) Tick(now time.Duration) {
	c.mesh.Tick(now)
	c.tickPorts()
	c.resend(now)
	if now >= c.nextScan {
		c.nextScan = now + time.Second
		c.ageHosts(now)
		c.ageDHCP(now)
		maps.DeleteFunc(c.searches, func(_ key, p *pursuit) bool { return now >= p.until })
	}
	if now >= c.nextSweep {
		c.nextSweep = now + sweepPeriod
		c.ageDirectory(now)
	}
	if now >= c.nextRefresh {
		c.nextRefresh = now + refreshPeriod
		c.reregister(func(packet.MAC) bool { return true })
	}
	c.advertise()
}
