package manager

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/fabric"
)

// The admin socket's calls for a fabric switch. ShowFabricHosts is ShowHosts, with
// the fields that such a switch adds.
const (
	ShowFabric      rpc.Route[rpc.None, fabric.Status] = "fabric"
	ShowFabricHosts                                    = rpc.Route[rpc.None, []fabric.Host](showHosts)
)

// FabricConfig is the settings of `forwarding: fabric`.
type FabricConfig struct {
	RelayWeight   int              `yaml:"relay-weight"`
	LocationCache int              `yaml:"location-cache"`
	AllowGroups   [][]fabric.Group `yaml:"allow-groups"`
}

// FabricPort is a port's settings under `forwarding: fabric`.
type FabricPort struct {
	Group      fabric.Group `yaml:"group"`
	DHCPServer bool         `yaml:"dhcp-server"`
}

func (c *Config) checkFabric() error {
	groups, used, vlans := map[fabric.Group]bool{fabric.DefaultGroup: true}, len(c.AllowGroups) > 0, false
	for _, p := range c.Ports {
		groups[cmp.Or(p.Group, fabric.DefaultGroup)] = true
		used, vlans = used || p.FabricPort != FabricPort{}, vlans || p.VLAN != 0 || len(p.Trunk) > 0
	}
	switch on := c.forwarding() == "fabric"; {
	case !on && used:
		return errors.New("group, allow-groups and dhcp-server need --forwarding fabric")
	case on && vlans:
		return errors.New("a fabric separates hosts by groups, not VLANs\n  write group: N in place of vlan and trunk")
	case on && c.STP:
		return errors.New("a fabric uses every link and needs no spanning tree; leave out --stp")
	case on && len(c.Rewriter) > 0:
		return errors.New("a rewriter is no part of a fabric; leave out --forwarding fabric")
	case c.RelayWeight < 0 || c.RelayWeight > math.MaxUint8:
		return fmt.Errorf("relay-weight goes from 1 to %d", math.MaxUint8)
	case c.LocationCache < 0 || c.LocationCache > fabric.MaxRecords:
		return fmt.Errorf("location-cache goes from 1 to %d", fabric.MaxRecords)
	case len(groups) > fabric.MaxGroups:
		return fmt.Errorf("one switch takes at most %d groups, group 1 included", fabric.MaxGroups)
	case slices.ContainsFunc(c.AllowGroups, func(set []fabric.Group) bool { return len(set) < 2 || slices.Contains(set, 0) }):
		return errors.New("allow-groups lists sets of two or more groups, numbered from 1, as in [[1, 2], [1, 3]]")
	}
	return nil
}

// startFabric makes the core that chains wrap.
func (s *Switch) startFabric() datapath.Core {
	if s.config.forwarding() != "fabric" {
		rpc.Handle(&s.admin, ShowFabric, func(rpc.None) (fabric.Status, error) {
			return fabric.Status{}, errors.New("this switch keeps no directory of hosts; start it with --forwarding fabric")
		})
		return s.learning
	}
	if s.credentials == nil { // an ID that outlasts a restart keeps the switch's share of the hosts
		s.id, s.name = bridgeAddress(s.ports.List()), s.config.Name
	}
	s.mesh = s.startMesh(uint8(s.config.RelayWeight))
	s.datapath.Update(func() { s.fabric = fabric.New(s.datapath.Cache(), s.mesh, fabric.Config{}) })
	show(s, ShowFabric, s.fabric.Status)
	show(s, ShowFabricHosts, s.fabric.Hosts)
	s.collectors = append(s.collectors, s.collectFabric)
	return s.fabric
}

func (s *Switch) configureFabric(list []ports.Status) {
	if s.fabric == nil {
		return
	}
	c := &s.config
	config := fabric.Config{Ageing: c.Ageing, AddressLimit: c.AddressLimit, Cache: c.LocationCache, Allow: c.AllowGroups, Ports: map[flow.Port]fabric.Port{}}
	for _, status := range list {
		if i := slices.IndexFunc(c.Ports, func(p PortConfig) bool { return p.Name == status.Name }); i >= 0 {
			p := &c.Ports[i]
			config.Ports[status.Number] = fabric.Port{Group: p.Group, DHCPServer: p.DHCPServer, AddressLimit: p.AddressLimit}
		}
	}
	s.datapath.Update(func() { s.fabric.Configure(config) })
}

func (s *Switch) collectFabric(m metrics.Sink) {
	var status fabric.Status
	s.datapath.Update(func() { status = s.fabric.Status() })
	counts := status.Directory
	m.Gauge("fabric_hosts", "Hosts on this switch.", status.Hosts)
	m.Gauge("fabric_records", "Locations and addresses that this switch keeps as a relay.", status.Records)
	m.Gauge("fabric_cached_locations", "Locations in the cache.", status.Cached)
	m.Gauge("fabric_barred_ports", "Ports that hear a switch which is no neighbor.", len(status.Barred))
	m.Counter("fabric_moves_total", "Hosts that went to another switch.", counts.Moved)
	m.Counter("fabric_cache_evictions_total", "Locations that a full cache gave up.", counts.Evicted)
	m.Counter("fabric_searches_total", "Probes that were broadcast for unknown hosts.", counts.Searches)
	const help = "Work on the directory of hosts that was dropped, by reason."
	m.Counter("fabric_directory_dropped_total", help, counts.Throttled, "reason", "search_rate")
	m.Counter("fabric_directory_dropped_total", help, counts.Malformed, "reason", "malformed")
	m.Counter("fabric_directory_dropped_total", help, counts.Overflowed, "reason", "table_full")
}
