package api

import (
	"net/netip"
	"time"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
)

// The calls for enforcement: capabilities.
const (
	ShowCapabilities rpc.Route[rpc.None, Capabilities] = "capabilities"
	// RevokeCapabilities answers once the switches have confirmed.
	RevokeCapabilities rpc.Route[Revocation, Revoked] = "capability/revoke"
	// PardonSender takes a host's name.
	PardonSender rpc.Route[string, rpc.None] = "capability/pardon"
)

// Capabilities is what a controller has issued.
type Capabilities struct {
	Issued  uint64       `json:"issued"`
	Revoked uint64       `json:"revoked"`
	List    []Capability `json:"list"` // the newest of each route
	Barred  []Barred     `json:"barred"`
}

// Capability carries one direction of a flow to its host, or to its next waypoint.
type Capability struct {
	ID      string         `json:"id"`
	From    string         `json:"from"`
	To      string         `json:"to"`
	Proto   packet.Proto   `json:"proto"`
	Src     netip.AddrPort `json:"src"`
	Dst     netip.AddrPort `json:"dst"`
	Path    []string       `json:"path"`
	Backup  bool           `json:"backup"`
	Expires time.Time      `json:"expires"`
}

// Barred is a sender that was revoked too often.
type Barred struct {
	Host  string    `json:"host"`
	Until time.Time `json:"until"`
}

// Revocation names flows: those that a host opened, or the one with a capability.
type Revocation struct {
	Subject string `json:"subject"` // a host's name or a capability's ID
	To      string `json:"to"`      // if set, only flows to this host
}

// Revoked is the outcome of a Revocation.
type Revoked struct {
	Flows  int      `json:"flows"`
	Barred []Barred `json:"barred"`
}
