package control

import (
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Messages about a switch's place in the network.
const (
	// Accepts go down first on every connection, and again when they change. A
	// switch counts as authenticated from the first.
	Accepts Kind[Accept] = 1
	// Reports go up after an Accept, on any change, and every 15 seconds.
	Reports Kind[Report] = 2
	// Renewals go down, with the DER of a new certificate for the switch's key.
	Renewals Kind[[]byte] = 3
)

// Expelled starts the reason with which a controller closes the channel of a switch
// that was revoked, or is no longer in the network's file.
const Expelled = "expelled: "

// MaxReplicas is the most controllers in one network.
const MaxReplicas = 5

// Replica numbers a controller of a network, from 0.
type Replica uint8

// Accept admits a switch.
type Accept struct {
	Replica Replica      `json:"replica"`
	Revoked []packet.MAC `json:"revoked"`
	// Chains says that ChainConfigs will follow, and that no policy is enforced.
	Chains bool `json:"chains,omitempty"`
	// Enforcement is the network's mode, as network.yaml spells it.
	Enforcement string `json:"enforcement,omitempty"`
}

// Report is a switch's view of its surroundings.
type Report struct {
	Neighbors []Neighbor `json:"neighbors"`
	// Parent is the next switch toward this controller, or nil for a root.
	Parent *Neighbor `json:"parent"`
	Depth  int       `json:"depth"`
	// Replicas lists the controllers that have accepted the switch and are
	// still connected, in order.
	Replicas []int `json:"replicas"`
}

// Neighbor is an enrolled switch that is heard on a port, and hears us.
type Neighbor struct {
	Port     flow.Port  `json:"port"`
	ID       packet.MAC `json:"id"`
	Name     string     `json:"name"`
	PeerPort flow.Port  `json:"peer_port"`
}
