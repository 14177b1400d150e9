package api

import (
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/rpc"
)

// ShowAuthority is the call for enforcement: authority.
const ShowAuthority rpc.Route[rpc.None, Authority] = "authority"

// Authority is the partition in force, and what its rules have decided.
type Authority struct {
	Edition    uint16      `json:"edition"`
	Updating   bool        `json:"updating"`
	Problem    string      `json:"problem"` // why the rules are not those that the network needs
	Parties    int         `json:"parties"`
	Partitions []Partition `json:"partitions"`
	// Lines are summed over the switches that answered.
	Lines []control.LineCount `json:"lines"`
}

// Partition is a part of the flow space.
type Partition struct {
	Rules       int      `json:"rules"`
	Authorities []string `json:"authorities"`
}
