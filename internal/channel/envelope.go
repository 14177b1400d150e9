package channel

import "github.com/weirswitch/weir/internal/control"

// Limits of a route. A full one, with a QUIC packet, fits an MTU of 1,500 both
// in a message between neighbors and in UDP over IPv6.
const (
	RecordLen   = 8
	MaxRecords  = 30
	MaxEnvelope = headerLen + MaxRecords*RecordLen + packetSize
)

const (
	version   = 1
	headerLen = 4
)

// Purpose says what an envelope holds.
type Purpose uint8

// The purposes.
const (
	Packet   Purpose = iota // of QUIC
	Question                // from a root: which replica listens here?
	Answer
)

// Envelope is a datagram between a switch and a controller.
type Envelope struct {
	Purpose Purpose
	Replica control.Replica
	// Route has a record from each relay, the nearest to the switch first.
	Route   []byte
	Payload []byte
}

// Append appends the envelope to b.
func (e Envelope) Append(b []byte) []byte {
	b = append(b, version, byte(e.Purpose), byte(e.Replica), byte(len(e.Route)/RecordLen))
	return append(append(b, e.Route...), e.Payload...)
}

// Open reads an envelope, whose parts point into b.
func Open(b []byte) (e Envelope, ok bool) {
	if len(b) < headerLen || b[0] != version || Purpose(b[1]) > Answer || b[2] >= control.MaxReplicas || b[3] > MaxRecords {
		return e, false
	}
	end := headerLen + int(b[3])*RecordLen
	if len(b) < end || len(b)-end > packetSize {
		return e, false
	}
	return Envelope{Purpose(b[1]), control.Replica(b[2]), b[headerLen:end:end], b[end:]}, true
}
