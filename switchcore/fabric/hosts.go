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

// Timers and limits, all chosen.
const (
	maxProbes     = 3   // unanswered, before an address is given up
	probesPerScan = 512 // which fit a worker's queue
	maxTentative  = 4096
	// testTime outlasts a host's test of a new address (RFC 4862).
	testTime = 2 * time.Second
)

// host is attached to this switch.
type host struct {
	mac       packet.MAC
	port      flow.Port
	group     Group
	relays    replicas
	addresses []*address
	// Only frames from a host keep it from ageing.
	from, to datapath.Account
}

// scoped keeps a host from taking an address away from one in another group.
type scoped struct {
	ip    netip.Addr
	group Group
}

// address is an IP address that a host here has spoken for.
type address struct {
	scoped
	host   *host
	relays replicas
	seen   time.Duration
	asked  time.Duration // since when a request for it has gone unanswered, or 0
	probes int
	// contested says that it was another host's, so its announcement is broadcast.
	contested bool
}

// tentative is an address that a host is testing, and will be asked for when due.
type tentative struct {
	mac  packet.MAC
	port flow.Port
	due  time.Duration
}

// learn returns the host that sent a frame, or nil if there is no room for it.
func (c *Core) learn(q *datapath.Query, mac packet.MAC) *host {
	in, h := q.Key.In(), c.hosts[mac]
	if h != nil && h.port == in {
		q.Use(&h.from)
		return h
	}
	if c.ports[in].hosts >= cmp.Or(c.config.Ports[in].AddressLimit, c.config.AddressLimit) || h == nil && len(c.hosts) == maxHosts {
		return nil
	}
	if q.Tracing() {
		q.Note("%v would be learned on port %v, in group %d", mac, in, c.group(in))
		return &host{mac: mac, port: in, group: c.group(in)}
	}
	if h != nil && h.group == c.group(in) {
		c.detach(h)
		h.port = in
	} else {
		if h != nil {
			c.forget(h)
		}
		h = &host{mac: mac, port: in, group: c.group(in), relays: c.relays(key{mac: mac})}
		c.hosts[mac] = h
	}
	c.ports[in].hosts++
	h.from.Used = q.Now
	q.Use(&h.from)
	c.locate(mac, packet.MAC{})
	c.register(h.relays, key{mac: mac}, h.group)
	return h
}

func (c *Core) detach(h *host) {
	c.cache.Revoke(&h.from)
	c.cache.Revoke(&h.to)
	c.ports[h.port].hosts--
}

func (c *Core) forget(h *host) {
	c.detach(h)
	delete(c.hosts, h.mac)
	for len(h.addresses) > 0 {
		c.unbind(h.addresses[0])
	}
	c.register(h.relays, key{mac: h.mac}, h.group)
}

// bind notes that a host has spoken for an address.
func (c *Core) bind(h *host, ip netip.Addr, now time.Duration) {
	if !usable(ip) {
		return
	}
	id := scoped{ip, h.group}
	a := c.addresses[id]
	if a != nil && a.host == h {
		a.seen, a.asked, a.probes = now, 0, 0
		return
	}
	contested := a != nil
	if contested {
		c.unbind(a)
	}
	if len(h.addresses) == maxHostAddresses {
		c.unbind(slices.MinFunc(h.addresses, func(a, b *address) int { return cmp.Compare(a.seen, b.seen) }))
	} else if len(c.addresses) == maxAddresses {
		c.counts.Overflowed++
		return
	}
	a = &address{scoped: id, host: h, relays: c.relays(key{ip: ip}), seen: now}
	c.addresses[id], h.addresses = a, append(h.addresses, a)
	if c.register(a.relays, key{ip: ip}, h.group); contested {
		c.announce(a)
	}
}

func usable(ip netip.Addr) bool {
	return (ip.IsGlobalUnicast() || ip.IsLinkLocalUnicast()) && !ip.Is4In6()
}

func (c *Core) unbind(a *address) {
	delete(c.addresses, a.scoped)
	a.host.addresses = slices.DeleteFunc(a.host.addresses, func(other *address) bool { return other == a })
	c.register(a.relays, key{ip: a.ip}, a.group)
}

// ageHosts probes the addresses that have been quiet. A host that answers stays
// known however long it is idle, so that nobody need search for it.
func (c *Core) ageHosts(now time.Duration) {
	budget := probesPerScan
	for ip, t := range c.tentative {
		if now >= t.due && budget > 0 {
			budget--
			delete(c.tentative, ip)
			c.probe(t.port, t.mac, ip)
		}
	}
	for _, a := range c.addresses {
		switch {
		case now-a.seen <= c.config.Ageing:
		case a.probes == maxProbes:
			c.unbind(a)
		case budget > 0:
			budget--
			a.probes++
			c.probe(a.host.port, a.host.mac, a.ip)
		}
	}
	for _, h := range c.hosts {
		if len(h.addresses) == 0 && now-h.from.Used > c.config.Ageing && c.ports[h.port].up {
			c.forget(h)
		}
	}
}

// regroup follows a change among the switches.
func (c *Core) regroup(joined, _ []packet.MAC) {
	members := c.mesh.Members()
	c.uniform = !slices.ContainsFunc(members, func(m mesh.Member) bool { return m.Weight != members[0].Weight })
	c.reregister(func(relay packet.MAC) bool { return slices.Contains(joined, relay) })
}

// reregister moves registrations to the relays that they hash to now, and repeats
// those at the relays that want it.
func (c *Core) reregister(wants func(relay packet.MAC) bool) {
	renew := func(relays *replicas, k key, group Group) {
		old, t := *relays, topic{claim, k, group}
		*relays = c.relays(k)
		for i, relay := range relays {
			if !old.has(relay) || wants(relay) {
				c.queue(relay, t)
			}
			if !relays.has(old[i]) {
				c.queue(old[i], t)
			}
		}
	}
	for _, h := range c.hosts {
		renew(&h.relays, key{mac: h.mac}, h.group)
	}
	for _, a := range c.addresses {
		renew(&a.relays, key{ip: a.ip}, a.group)
	}
}

func (c *Core) register(relays replicas, k key, group Group) {
	for _, relay := range relays {
		c.queue(relay, topic{claim, k, group})
	}
}
