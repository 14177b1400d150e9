package control

import (
	"net/netip"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Edge gives a switch bindings, in the modes in which it decides on flows itself.
// It travels inside that mode's orders, so that both change in one step.
type Edge struct {
	// Whole says that there are no other hosts, and that Inside is set.
	Whole bool `json:"whole,omitempty"`
	// Inside is the addresses that are not beyond the gateway.
	Inside []netip.Prefix `json:"inside,omitempty"`
	Hosts  []Host         `json:"hosts,omitempty"`
}

// Host is a binding. Without a Port, the host has gone.
type Host struct {
	MAC     packet.MAC   `json:"mac"`
	Switch  packet.MAC   `json:"switch,omitzero"`
	Port    flow.Port    `json:"port,omitempty"`
	IPs     []netip.Addr `json:"ips,omitempty"`
	Gateway bool         `json:"gateway,omitempty"`
}
