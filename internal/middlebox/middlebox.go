// Package middlebox describes the boxes that traffic is steered through, for a
// policy's waypoints and for chains alike.
package middlebox

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Place is a port of a switch, written SWITCH:PORT. The port is a number or an
// interface's name. A single switch's own file leaves out the switch.
type Place struct{ Switch, Port string }

// UnmarshalText reads SWITCH:PORT or PORT.
func (p *Place) UnmarshalText(text []byte) error {
	name, port, both := strings.Cut(string(text), ":")
	if *p = (Place{name, port}); !both {
		*p = Place{Port: name}
	}
	if p.Port == "" {
		return fmt.Errorf("%q is not a port such as s1:3 or s1:eth2", text)
	}
	return nil
}

// MarshalText writes what UnmarshalText reads.
func (p Place) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

func (p Place) String() string { return strings.TrimPrefix(p.Switch+":"+p.Port, ":") }

// Is reports whether the place is this port, which has a number and a name.
func (p Place) Is(switchName string, number flow.Port, portName string) bool {
	return (p.Switch == "" || p.Switch == switchName) && (p.Port == portName || p.Port == number.String())
}

// Box is one instance of a type of middlebox.
type Box struct {
	At   yamlfile.At `json:"-"`
	Type string      `yaml:"type" json:"type"` // by default its own name
	// Legs are its one or two ports. A request enters a two-legged box by the
	// first, and a reply by the second.
	Legs    []Place `yaml:"at" json:"at"`
	Standby bool    `yaml:"standby" json:"standby"` // used only when no other is alive
	Drain   bool    `yaml:"drain" json:"drain"`     // takes no new flows

	// The rest matters to chains only.

	Stateful bool `yaml:"stateful" json:"stateful,omitempty"` // flows stay on their instance
	Hop      Hop  `yaml:"hop" json:"hop,omitempty"`
	// MACs are its own addresses, one for each leg. A box without is transparent.
	MACs  []packet.MAC `yaml:"mac" json:"mac,omitempty"`
	VLANs []uint16     `yaml:"vlan" json:"vlan,omitempty"` // one for each leg
	// RewriteMAC addresses steered frames to its own MAC. ByMAC implies it.
	RewriteMAC bool `yaml:"rewrite-mac" json:"rewrite_mac,omitempty"`
	// Rewrites lists what it changes in a request. Instances are chosen by the rest.
	Rewrites []Field `yaml:"rewrites" json:"rewrites,omitempty"`
	Health   Health  `yaml:"health" json:"health,omitzero"`
}

// Transparent reports a box that has no address of its own.
func (b *Box) Transparent() bool { return len(b.MACs) == 0 }

// State is a word for an instance, which an update may have made idle.
func (b *Box) State(dead, idle bool) string {
	switch {
	case dead:
		return "dead"
	case idle:
		return "idle"
	case b.Drain:
		return "draining"
	case b.Standby:
		return "standby"
	}
	return "alive"
}

// Hop is how a switch knows that a frame comes from a box.
type Hop string

// The ways. The default is ByVLAN for a box with VLANs, and otherwise ByPort.
const (
	ByPort     Hop = "port"     // it has the port to itself
	ByMAC      Hop = "mac"      // it sends from its own address, on a shared port
	ByVLAN     Hop = "vlan"     // each leg is a VLAN of the port
	ByRewriter Hop = "rewriter" // it is behind a legacy switch and a source-MAC rewriter
)

// UnmarshalText accepts the ways above.
func (h *Hop) UnmarshalText(text []byte) error {
	return oneOf(h, text, ByPort, ByMAC, ByVLAN, ByRewriter)
}

// Field is a part of a request's 5-tuple.
type Field string

// The fields that a box may rewrite.
const (
	Src     Field = "src"
	Dst     Field = "dst"
	SrcPort Field = "src-port"
	DstPort Field = "port"
)

// UnmarshalText accepts the fields above.
func (f *Field) UnmarshalText(text []byte) error { return oneOf(f, text, Src, Dst, SrcPort, DstPort) }

// Check is a way to tell that a box is alive.
type Check string

// The checks. The default is Carrier.
const (
	Carrier Check = "carrier"
	ICMP    Check = "icmp"
	TCP     Check = "tcp"
	HTTP    Check = "http"
	Through Check = "through" // a frame sent into the box comes out again
)

// UnmarshalText accepts the checks above.
func (c *Check) UnmarshalText(text []byte) error {
	return oneOf(c, text, Carrier, ICMP, TCP, HTTP, Through)
}

// Health says how a box is watched. A check's name alone may stand for it.
type Health struct {
	Check    Check         `yaml:"check" json:"check,omitempty"`
	Address  netip.Addr    `yaml:"address" json:"address,omitzero"` // that probes go to
	Source   netip.Addr    `yaml:"source" json:"source,omitzero"`   // that they come from
	Port     uint16        `yaml:"port" json:"port,omitempty"`
	Path     string        `yaml:"path" json:"path,omitempty"`
	Interval time.Duration `yaml:"interval" json:"interval_ns,omitempty"`
}

// UnmarshalText reads a check's name.
func (h *Health) UnmarshalText(text []byte) error { return h.Check.UnmarshalText(text) }

// UnmarshalJSON reads the fields, which UnmarshalText would otherwise hide.
func (h *Health) UnmarshalJSON(data []byte) error {
	type fields Health
	return json.Unmarshal(data, (*fields)(h))
}

func oneOf[T ~string](target *T, text []byte, choices ...T) error {
	if *target = T(text); !slices.Contains(choices, *target) {
		return fmt.Errorf("%q is not one of %v", text, choices)
	}
	return nil
}
