package api

import (
	"net/netip"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
)

// Calls about hosts and their flows.
const (
	ShowBindings    rpc.Route[rpc.None, []Binding]    = "bindings"
	ShowConnections rpc.Route[rpc.None, []Connection] = "connections"
)

// Connection is an allowed flow with its replies. For ICMP the ports are the
// type and the code.
type Connection struct {
	From   string           `json:"from"`
	To     string           `json:"to"`
	Type   packet.EtherType `json:"eth_type"`
	Proto  packet.Proto     `json:"proto"`
	Src    netip.AddrPort   `json:"src"`
	Dst    netip.AddrPort   `json:"dst"`
	Action string           `json:"action"`
	Rule   string           `json:"rule"`
	Path   []string         `json:"path"`
}
