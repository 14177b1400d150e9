// Package chain says which middleboxes a frame must cross: the configuration,
// its checks, the rules that switches derive from it, and the steps by which
// one configuration safely replaces another. It follows the PLayer paper.
package chain

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Limits, all chosen.
const (
	MaxChains = 256
	MaxBoxes  = 256
	MaxHops   = 16
)

// Config is the chains and middleboxes of a file, by name.
type Config struct {
	Chains map[string]*Chain         `yaml:"chains" json:"chains,omitempty"`
	Boxes  map[string]*middlebox.Box `yaml:"middleboxes" json:"middleboxes,omitempty"`
	// Pause lets a conflicting update that lacks spare instances stop the
	// traffic of those types for a moment. Otherwise it is refused.
	Pause bool `yaml:"pause-for-updates" json:"pause,omitempty"`
}

// Chain sends the selected traffic through a sequence of middlebox types, and
// its replies through the same in reverse. The narrowest chain wins.
type Chain struct {
	At   yamlfile.At `json:"-"`
	From []Location  `yaml:"from" json:"from,omitempty"` // by default anywhere
	// After is a middlebox type. It makes this the segment that starts where
	// traffic leaves that type, and whose replies end there.
	After string `yaml:"after" json:"after,omitempty"`
	// To is where replies start; by default anywhere outside From.
	To []Location `yaml:"to" json:"to,omitempty"`
	Selector
	Via []string `yaml:"via" json:"via"`
}

// Location is where frames enter the network: a port, a source MAC address, or
// a tag, written "vlan 10". One field is set.
type Location struct {
	Place middlebox.Place
	MAC   packet.MAC
	VLAN  uint16
}

// UnmarshalText reads any of the three forms.
func (l *Location) UnmarshalText(text []byte) error {
	*l = Location{}
	if number, ok := strings.CutPrefix(string(text), "vlan "); ok {
		n, err := strconv.ParseUint(number, 10, 16)
		if l.VLAN = uint16(n); err != nil || n < 1 || n > maxVLAN {
			return fmt.Errorf("%q is not a VLAN from 1 to %d", number, maxVLAN)
		}
		return nil
	}
	if bytes.Count(text, []byte(":")) > 1 {
		if l.MAC.UnmarshalText(text) != nil || !l.MAC.IsStation() {
			return fmt.Errorf("%q is neither a port such as s1:3 nor a host's MAC address", text)
		}
		return nil
	}
	return l.Place.UnmarshalText(text)
}

const maxVLAN = 4094

// MarshalText writes what UnmarshalText reads.
func (l Location) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

func (l Location) String() string {
	switch {
	case l.VLAN != 0:
		return fmt.Sprint("vlan ", l.VLAN)
	case l.MAC.IsStation():
		return l.MAC.String()
	}
	return l.Place.String()
}

// Origin is all that a switch knows of where a frame entered.
type Origin struct {
	Switch   string
	Port     flow.Port
	PortName string
	MAC      packet.MAC
	VLAN     uint16
	// Relayed marks a port that faces a switch: the frame entered elsewhere.
	Relayed bool
}

func (o *Origin) in(list []Location) bool {
	return slices.ContainsFunc(list, func(l Location) bool {
		if l.Place.Port != "" {
			return l.Place.Is(o.Switch, o.Port, o.PortName)
		}
		return l.VLAN != 0 && l.VLAN == o.VLAN || l.VLAN == 0 && l.MAC == o.MAC
	})
}

// TypeOf is the type of the box with this name.
func TypeOf(name string, b *middlebox.Box) string { return cmp.Or(b.Type, name) }

// HopOf is how frames from a box are recognized.
func HopOf(b *middlebox.Box) middlebox.Hop {
	if len(b.VLANs) > 0 {
		return cmp.Or(b.Hop, middlebox.ByVLAN)
	}
	return cmp.Or(b.Hop, middlebox.ByPort)
}

// Assigned addresses are this prefix, 22 bits from the box's name, a bit for
// probes and a bit for the leg.
const assignedPrefix = 0x0e5765

// Address is where steered frames for a leg (0 or 1) of a box are sent.
func Address(box string, leg int) packet.MAC {
	return packet.MACFrom(assignedPrefix<<24 | rendezvous.Name(box)&0xfffffc | uint64(leg))
}

// ProbeAddress is the health checker's own address at a leg of a box.
func ProbeAddress(box string, leg int) packet.MAC { return Address(box, leg|2) }

// Assigned reports an address of either kind. No host may use one.
func Assigned(m packet.MAC) bool { return m.Uint64()>>24 == assignedPrefix }

func names[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// same compares by content, without file positions.
func same[T any](a, b T) bool {
	x, errX := json.Marshal(a)
	y, errY := json.Marshal(b)
	return errX == nil && errY == nil && bytes.Equal(x, y)
}
