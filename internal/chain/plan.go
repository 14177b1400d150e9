package chain

import (
	"cmp"
	"fmt"

	"github.com/weirswitch/weir/internal/middlebox"
)

// Format is the version of Order and Rollout as JSON.
const Format = 1

// Side ties an instance to one set of chains while two are in force. The
// instances on each side are the paper's intermediate types.
type Side string

// The sides. An instance without one serves both, and follows Main.
const (
	Main  Side = "main"
	Other Side = "other"
)

// Plan is all that a switch needs to steer frames. It is never changed once
// made. Switches may safely differ by one version.
type Plan struct {
	Version uint64                    `json:"version"`
	Chains  map[string]*Chain         `json:"chains,omitempty"`
	Boxes   map[string]*middlebox.Box `json:"middleboxes,omitempty"`
	// Idle instances are sent nothing, but what leaves them is still steered.
	Idle []string `json:"idle,omitempty"`
	// Other is the chains for frames that leave an instance of that side.
	Other map[string]*Chain `json:"other,omitempty"`
	Sides map[string]Side   `json:"sides,omitempty"`
}

// Order is the whole state that a switch should be in, so repeating one does no
// harm. Orders must arrive in sequence. A switch acknowledges the Serial once
// it has applied and stored the order.
type Order struct {
	Format   int      `json:"format"`
	Serial   uint64   `json:"serial"`
	Active   *Plan    `json:"active"`
	Prepared *Plan    `json:"prepared,omitempty"`
	Dead     []string `json:"dead,omitempty"`
}

// Check reports an order that a switch cannot carry out.
func (o *Order) Check() error {
	if o.Format != Format || o.Active == nil {
		return fmt.Errorf("these chains are in format %d or lack a plan, and this switch reads format %d; run one version of weir everywhere", o.Format, Format)
	}
	for _, p := range []*Plan{o.Active, cmp.Or(o.Prepared, &Plan{})} {
		if err := cmp.Or(Config{Chains: p.Chains, Boxes: p.Boxes}.wellFormed(), Config{Chains: p.Other}.wellFormed()); err != nil {
			return err
		}
	}
	return nil
}
