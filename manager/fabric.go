package manager

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/weirswitch/weir/internal/rpc"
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
	groups := map[fabric.Group]bool{fabric.DefaultGroup: true}
	for _, p := range c.Ports {
		groups[cmp.Or(p.Group, fabric.DefaultGroup)] = true
	}
	switch {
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
