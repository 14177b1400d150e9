package control

import "github.com/weirswitch/weir/internal/chain"

// Messages about chains of middleboxes.
const (
	// ChainConfigs go down, after an Accept that says Chains.
	ChainConfigs Kind[chain.Order] = 60
	// ChainReports go up after every order, and when a box's health changes.
	ChainReports Kind[ChainReport] = 61
)

// ChainReport is a switch's answer to orders, and its verdicts on its own boxes.
type ChainReport struct {
	Serial  uint64            `json:"serial"`            // of the order that it has applied and stored
	Refusal string            `json:"refusal,omitempty"` // why it has not taken a later one
	Faults  map[string]string `json:"faults,omitempty"`  // why each dead box is dead
}
