// Package middlebox describes the boxes that traffic is steered through, for a
// policy's waypoints and for chains alike.
package middlebox

import (
	"fmt"
	"strings"

	"github.com/weirswitch/weir/internal/flow"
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
}
