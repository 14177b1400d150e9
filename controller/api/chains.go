package api

import (
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/rpc"
)

// ShowChains asks for the chains, and the health of their middleboxes.
const ShowChains rpc.Route[rpc.None, Chains] = "chains"

// Chains is what the controller hands out under enforcement: none.
type Chains struct {
	Version  uint64            `json:"version"`
	Updating bool              `json:"updating"`
	Waiting  []string          `json:"waiting"`  // switches that have not confirmed the latest step
	Refusals map[string]string `json:"refusals"` // by switch
	Chains   []Chain           `json:"chains"`
	Boxes    []Middlebox       `json:"middleboxes"`
	Faults   map[string]string `json:"faults"` // why each dead box is dead
}

// Chain is a chain in force.
type Chain struct {
	Name     string `json:"name"`
	From     string `json:"from"`
	Selector string `json:"selector"`
	Hops     []Hop  `json:"hops"`
}

// Hop is a type of middlebox and its instances.
type Hop struct {
	Type      string   `json:"type"`
	Instances []string `json:"instances"`
}

// Middlebox is an instance.
type Middlebox struct {
	Name  string            `json:"name"`
	Type  string            `json:"type"`
	At    []middlebox.Place `json:"at"`
	State string            `json:"state"` // dead, idle, draining, standby or alive
}
