package learning

import (
	"fmt"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// Limits and defaults. The ageing time is IEEE 802.1D's; the rest are chosen.
const (
	DefaultAgeing       = 300 * time.Second
	DefaultAddressLimit = 16384
	maxAddresses        = 1 << 18
	maxVLAN             = 4094
)

// VLAN is a VLAN's number. Zero holds the untagged frames of ports that have no
// VLAN of their own.
type VLAN uint16

// Config is the learning switch's settings. Zero values take the defaults.
type Config struct {
	Ageing       time.Duration
	AddressLimit int
	Ports        map[flow.Port]Port
}

// Port is one port's settings. With VLAN alone it is an access port, with Trunk
// a trunk, and with both a trunk with a native VLAN. With neither it carries
// every frame as it is.
type Port struct {
	VLAN         VLAN   `yaml:"vlan"`
	Trunk        []VLAN `yaml:"trunk"`
	AddressLimit int    `yaml:"address-limit"`
	rstp.PortConfig
}

// Check reports a setting that cannot work.
func (p *Port) Check() error {
	if p.VLAN > maxVLAN || slices.ContainsFunc(p.Trunk, func(v VLAN) bool { return v == 0 || v > maxVLAN }) {
		return fmt.Errorf("VLANs are numbered from 1 to %d", maxVLAN)
	}
	if p.Cost > rstp.MaxCost {
		return fmt.Errorf("cost goes from 1 to %d", rstp.MaxCost)
	}
	return nil
}

func (p *Port) plain() bool { return p.VLAN == 0 && len(p.Trunk) == 0 }

// tags reports whether the port carries a VLAN with its tag.
func (p *Port) tags(v VLAN) bool {
	return v != p.VLAN && v != 0 && (p.plain() || slices.Contains(p.Trunk, v))
}

// bare reports whether the port carries a VLAN without a tag.
func (p *Port) bare(v VLAN) bool { return v == p.VLAN && (v != 0 || p.plain()) }
