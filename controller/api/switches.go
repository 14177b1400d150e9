// Package api names the calls that a controller answers, and their JSON.
package api

import (
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
)

// Calls about the controller and its switches.
const (
	Reload       rpc.Route[rpc.None, rpc.None] = "reload"
	ShowTopology rpc.Route[rpc.None, Topology] = "topology"
	Enroll       rpc.Route[Enrolment, string]  = "enroll"
	Revoke       rpc.Route[string, rpc.None]   = "revoke"
)

// Enrolment asks for a switch's join file.
type Enrolment struct {
	Name     string        `json:"name"`
	Lifetime time.Duration `json:"lifetime_ns"` // of the first certificate; 0 for the network's
}

// Topology is the switches and the links between them.
type Topology struct {
	Switches []Switch `json:"switches"`
	Links    []Link   `json:"links"`
}

// Switch is a switch of the network's file.
type Switch struct {
	Name      string     `json:"name"`
	ID        packet.MAC `json:"id"`
	Enrolled  bool       `json:"enrolled"`
	Expires   time.Time  `json:"expires"`
	Connected bool       `json:"connected"`
	Parent    string     `json:"parent"` // empty for a root
	Depth     int        `json:"depth"`
	// Problem is why its last attempt to join failed, such as settings that do not suit the network.
	Problem string `json:"problem,omitempty"`
}

// End is a port of a switch.
type End struct {
	Switch string    `json:"switch"`
	Port   flow.Port `json:"port"`
	Name   string    `json:"name"` // the interface's
}

// Link is a link that both ends report.
type Link struct {
	A    End  `json:"a"`
	B    End  `json:"b"`
	Tree bool `json:"tree"` // it carries the control channel
}

// ShowWarnings lists the settings in force that have no effect.
const ShowWarnings rpc.Route[rpc.None, []string] = "warnings"
