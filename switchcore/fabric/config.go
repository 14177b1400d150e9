package fabric

import (
	"cmp"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/learning"
)

// Limits and defaults, all chosen.
const (
	DefaultCache = 16384
	// maxHosts and maxAddresses bound what is attached to one switch, and
	// MaxRecords what it keeps as a relay for others.
	maxHosts     = 1 << 16
	maxAddresses = 1 << 17
	MaxRecords   = 1 << 19
	// MaxGroups leaves each group of a switch a tag for its tree and one for DHCP.
	MaxGroups = mesh.MaxTags / 2

	maxHostAddresses = 256
)

// Group is a set of ports that hear each other's broadcasts.
type Group uint16

// DefaultGroup holds the ports that name no group.
const DefaultGroup Group = 1

// Config is a fabric switch's settings. Zero values take the defaults.
type Config struct {
	Ageing       time.Duration
	AddressLimit int // hosts on one port
	Cache        int // locations of hosts on other switches
	// Allow lists sets of groups whose hosts may reach each other. The switch of
	// the receiving host decides.
	Allow [][]Group
	Ports map[flow.Port]Port
}

// Port is one port's settings.
type Port struct {
	Group        Group
	DHCPServer   bool
	AddressLimit int
}

func (c *Core) group(n flow.Port) Group { return cmp.Or(c.config.Ports[n].Group, DefaultGroup) }

func (c *Core) allows(a, b Group) bool {
	return a == b || slices.ContainsFunc(c.config.Allow, func(set []Group) bool { return slices.Contains(set, a) && slices.Contains(set, b) })
}

// Configure changes the settings, and forgets the hosts whose group changed.
func (c *Core) Configure(config Config) {
	config.Ageing, config.Cache = cmp.Or(config.Ageing, learning.DefaultAgeing), cmp.Or(config.Cache, DefaultCache)
	config.AddressLimit = cmp.Or(config.AddressLimit, learning.DefaultAddressLimit)
	c.config = config
	for _, h := range c.hosts {
		if h.group != c.group(h.port) {
			c.forget(h)
		}
	}
	c.trimCache(config.Cache)
	c.cache.Revoke(&c.settings)
	c.advertise()
}
