package fabric

import (
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/learning"
)

// Counts is what the directory has done and refused.
type Counts struct {
	Registered uint64 `json:"registered"` // registrations received
	Moved      uint64 `json:"moved"`      // hosts that went to another switch
	Evicted    uint64 `json:"evicted"`    // from the cache
	Searches   uint64 `json:"searches"`   // probes broadcast
	Throttled  uint64 `json:"throttled"`  // searches left out
	Resent     uint64 `json:"resent"`
	Malformed  uint64 `json:"malformed"`
	Overflowed uint64 `json:"overflowed"` // entries that found a table full
}

// Status is the fabric as one switch sees it.
type Status struct {
	mesh.Status
	Hosts     int `json:"hosts"`
	Addresses int `json:"addresses"`
	Records   int `json:"records"` // kept as a relay
	Cached    int `json:"cached"`
	// Unacknowledged is the reachable switches that have yet to confirm news of hosts.
	Unacknowledged int `json:"unacknowledged"`
	// Unsettled lists the ports that are too new to carry broadcasts, and Barred
	// those that hear a switch which is no neighbor.
	Unsettled   []flow.Port  `json:"unsettled_ports"`
	Barred      []flow.Port  `json:"barred_ports"`
	DHCPServers []DHCPServer `json:"dhcp_servers"`
	Directory   Counts       `json:"directory"`
}

// DHCPServer is a switch that has one.
type DHCPServer struct {
	Switch string `json:"switch"`
	Group  Group  `json:"group"`
	Named  bool   `json:"named"` // by a port's settings, and not by its answers
}

// Status describes the switch.
func (c *Core) Status() Status {
	s := Status{
		Status: c.mesh.Status(), Hosts: len(c.hosts), Addresses: len(c.addresses), Records: c.recorded, Cached: len(c.locations),
		Unsettled: []flow.Port{}, Barred: []flow.Port{}, DHCPServers: []DHCPServer{}, Directory: c.counts,
	}
	for _, n := range slices.Sorted(maps.Keys(c.ports)) {
		switch p := c.ports[n]; {
		case !p.up || c.mesh.Facing(nil, n):
		case p.barred > 0:
			s.Barred = append(s.Barred, n)
		case p.young > 0:
			s.Unsettled = append(s.Unsettled, n)
		}
	}
	for _, sw := range s.Switches {
		if c.outboxes[sw.ID] != nil {
			s.Unacknowledged++
		}
		for _, t := range sw.Tags {
			if kind := t &^ math.MaxUint16; kind == namedServer || kind == seenServer {
				s.DHCPServers = append(s.DHCPServers, DHCPServer{c.mesh.Name(sw.ID), Group(t), kind == namedServer})
			}
		}
	}
	return s
}

// Host is a host on this switch. Its VLAN is always zero.
type Host struct {
	learning.Host
	Group     Group        `json:"group,omitempty"`
	Addresses []netip.Addr `json:"addresses,omitempty"`
	Relays    []string     `json:"relays,omitempty"` // the switches that keep its location
}

// Hosts lists this switch's hosts in order.
func (c *Core) Hosts() []Host {
	list, now := make([]Host, 0, len(c.hosts)), c.cache.Now()
	for _, h := range c.hosts {
		row := Host{Host: learning.Host{MAC: h.mac, Port: h.port, IdleMS: (now - h.from.Used).Milliseconds()}, Group: h.group}
		for _, a := range h.addresses {
			row.Addresses = append(row.Addresses, a.ip)
		}
		slices.SortFunc(row.Addresses, netip.Addr.Compare)
		for _, relay := range h.relays {
			if relay.IsStation() {
				row.Relays = append(row.Relays, c.mesh.Name(relay))
			}
		}
		list = append(list, row)
	}
	slices.SortFunc(list, func(a, b Host) int { return a.MAC.Compare(b.MAC) })
	return list
}
