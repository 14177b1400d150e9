package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/switchcore/fabric"
)

func init() {
	topic("switch", "fabric", "The fabric's switches, the ways to them, and the directory of hosts", manager.ShowFabric, printFabric)
	topic("switch", "hosts", "Learned addresses", manager.ShowFabricHosts, printHosts)
}

func fabricFlags(f *pflag.FlagSet, c *manager.FabricConfig) {
	f.IntVar(&c.RelayWeight, "relay-weight", 1, "this switch's share of a fabric's directory of hosts, from 1 to 255")
	f.IntVar(&c.LocationCache, "location-cache", fabric.DefaultCache, "how many hosts of other fabric switches to remember")
}

func spaced[T any](list []T) string { return strings.Trim(fmt.Sprint(list), "[]") }

func printFabric(s *sheet, f fabric.Status) {
	s.row(fmt.Sprintf("switch %s: %d hosts with %d addresses, %d records as a relay, %d cached locations, %d searches",
		f.Name, f.Hosts, f.Addresses, f.Records, f.Cached, f.Directory.Searches))
	for _, d := range f.DHCPServers {
		s.row(fmt.Sprintf("DHCP server for group %d on switch %s", d.Group, d.Switch))
	}
	for _, n := range f.Barred {
		s.row(fmt.Sprintf("port %v is unused: it hears a switch that is no neighbor; see weir show neighbors", n))
	}
	for _, n := range f.Shared {
		s.row(fmt.Sprintf("port %v is unused: it leads to several switches; give each a link of its own", n))
	}
	s.row("SWITCH", "ID", "WEIGHT", "LINKS", "HOPS", "BY PORTS")
	for _, sw := range f.Switches {
		s.row(sw.Name, sw.ID, sw.Weight, sw.Links, sw.Distance, spaced(sw.Ports))
	}
}

func printHosts(s *sheet, list []fabric.Host) {
	if len(list) > 0 && list[0].Group != 0 {
		s.row("MAC", "GROUP", "PORT", "IDLE", "ADDRESSES", "RELAYS")
		for _, h := range list {
			s.row(h.MAC, h.Group, h.Port, millis(h.IdleMS), spaced(h.Addresses), spaced(h.Relays))
		}
		return
	}
	s.row("MAC", "VLAN", "PORT", "IDLE")
	for _, h := range list {
		s.row(h.MAC, h.VLAN, h.Port, millis(h.IdleMS))
	}
}
