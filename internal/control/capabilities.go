package control

import (
	"crypto/ed25519"
	"crypto/tls"
	"encoding/binary"
	"time"

	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/flow"
)

// Messages of enforcement: capabilities.
const (
	// CapabilityTerms go down when a switch joins, on a reload and every second.
	CapabilityTerms Kind[Terms] = 80
	// CapabilityKeys go up in answer to each Terms, and when a key changes.
	CapabilityKeys Kind[Keying] = 81
	// CapabilityUpdates go down.
	CapabilityUpdates Kind[CapabilityUpdate] = 82
	// CapabilityRefreshes go up, for grants that are past half their life.
	CapabilityRefreshes Kind[[]Entrance] = 83
)

// CapabilitiesMode is the mode's name in an Accept.
const CapabilitiesMode = "capabilities"

// Terms is what a switch needs to judge one replica's capabilities.
type Terms struct {
	Now      time.Duration     `json:"now_ns"` // since 1970
	Lifetime time.Duration     `json:"lifetime_ns"`
	Rekey    time.Duration     `json:"rekey_ns"`
	Signer   ed25519.PublicKey `json:"signer"` // of revocations
}

// Keying names a switch's newest key. No key is ever sent: see ExportKey.
type Keying struct {
	Epoch uint32 `json:"epoch"`
	// Voids counts the times that the switch has thrown all its keys away.
	Voids uint64 `json:"voids"`
}

// ExportKey gives both ends of a channel the same key for an epoch (RFC 8446, 7.5).
func ExportKey(channel *tls.ConnectionState, replica Replica, epoch uint32) (*capability.Key, error) {
	secret, err := channel.ExportKeyingMaterial("EXPORTER-weir-capability", binary.BigEndian.AppendUint32(nil, epoch), len(capability.Secret{}))
	if err != nil {
		return nil, err
	}
	return capability.NewKey(int(replica), uint8(epoch), capability.Secret(secret))
}

// Entrance is where a flow enters the network: from its host, or from a waypoint.
type Entrance struct {
	Port flow.Port  `json:"port"`
	Flow flow.Tuple `json:"flow"`
}

// Grant gives an entrance its capabilities, the best first. With none it has none.
type Grant struct {
	Entrance
	Routes []Route `json:"routes,omitempty"`
}

// Route is a capability, and what the edge needs to choose it.
type Route struct {
	Capability capability.Capability `json:"capability"`
	Out        flow.Port             `json:"out"`
	Links      []uint64              `json:"links,omitempty"` // opaque
}

// Release is a frame that was sent up as a request, to be sent on under a grant.
type Release struct {
	Entrance
	Frame []byte `json:"frame"`
}

// CapabilityUpdate is carried out in one step, in the order of its fields.
type CapabilityUpdate struct {
	Revocations [][]byte `json:"revocations,omitempty"`
	Cut         uint64   `json:"cut,omitempty"` // a link that has failed
	Grant       *Grant   `json:"grant,omitempty"`
	Release     *Release `json:"release,omitempty"`
}

// QueueShift is where a layer's flags hold the queue.
const QueueShift = 1
