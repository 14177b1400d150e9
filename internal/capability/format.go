// Package capability is the format of SANE's capabilities: source routes of
// which each switch can read and check its own step, and no other.
//
// A controller makes one with an Issuer. The edge switch calls Attach, and then
// every switch on the route, the edge included, calls Peel. The package has no
// clock and no sockets. docs/protocols.md draws the bytes.
package capability

import (
	"encoding/binary"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

var be = binary.BigEndian

// Kind marks a frame that carries a capability, in version 1.
const Kind packet.Kind = 0xa1

// prefix starts every such frame. The destination is a group outside IEEE's
// reserved range, so a bridge forwards it whatever it has learned.
var prefix = [...]byte{3, 'W', 'e', 'i', 'r', 4, 2, 'W', 'e', 'i', 'r', 4, byte(packet.TypeWeir >> 8), byte(packet.TypeWeir & 0xff), byte(Kind)}

// Places in the header. The nonce lies in the frame, so Peel needs no buffer.
const (
	atAddresses = len(prefix) // the length of the flow's two IP addresses
	atID        = atAddresses + 1
	atNonce     = atID + 1 // the ID's serial, the expiry and the counts
	atExpiry    = atID + 8
	atCounts    = atExpiry + 4 // tags in the high four bits, layers in the low
	headerLen   = atCounts + 1
)

const (
	stepLen    = 5  // previous port, next port, flags
	sealLen    = 12 // the shortest tag that NIST SP 800-38D allows for general use
	layerLen   = 1 + stepLen + sealLen
	serviceLen = packet.AddressesLen + 7 // EtherType, protocol, ports; IP addresses follow
	tagLen     = 8
	fixedCost  = headerLen + serviceLen - packet.AddressesLen
)

const (
	// Replicas is the number of controllers that may issue.
	Replicas = 5
	// MaxHops is the longest route, in switches, when none checks payloads.
	MaxHops = (flow.Headroom - fixedCost) / layerLen
)

// Overhead is how much a frame grows on a route of so many switches, of which
// checks have the flag Check. It may not exceed flow.Headroom.
func Overhead(hops, checks int) int { return fixedCost + hops*layerLen + checks*tagLen }

// ID names a capability. Its top byte is the replica that issued it.
type ID uint64

// Replica is the issuer.
func (id ID) Replica() int { return int(id >> 56) }

// Time is seconds since 1970 on the controller's clock.
type Time uint32

// At rounds t down.
func At(t time.Time) Time { return Time(t.Unix()) }

// Flags tell one switch what to do. Bits not named here reach it unchanged.
type Flags uint8

// Check makes a switch verify the payload's integrity tag.
const Check Flags = 1

// Reason says why a frame was refused.
type Reason uint8

// The reasons, and their number.
const (
	OK           Reason = iota
	Malformed           // not this format, or cut short
	UnknownKey          // the switch holds no key of that replica and epoch
	Forged              // the layer, or something that it binds, has changed
	Expired             // genuine, but too old
	WrongPort           // genuine, but for frames from another port
	WrongService        // the frame is not of the flow that the capability names
	Tampered            // the payload does not fit its integrity tag
	NoRoom              // the frame's buffer has too little headroom
	Reasons
)

func (r Reason) String() string {
	return [Reasons]string{"ok", "malformed", "unknown_key", "forged", "expired", "wrong_port", "wrong_service", "tampered", "no_room"}[r]
}

// Is reports whether a frame claims to carry a capability.
func Is(frame []byte) bool { return len(frame) >= headerLen && [len(prefix)]byte(frame) == prefix }

// Named is the ID and expiry that a frame claims, for which Is must hold.
// Only Peel proves them.
func Named(frame []byte) (ID, Time) {
	return ID(be.Uint64(frame[atID:])), Time(be.Uint32(frame[atExpiry:]))
}

// extent reads a header: where the layers end, and how many tags follow them.
func extent(b []byte) (end, tags int, ok bool) {
	if !Is(b) {
		return 0, 0, false
	}
	layers, addresses := int(b[atCounts]&15), int(b[atAddresses])
	end = headerLen + layers*layerLen + serviceLen + addresses
	return end, int(b[atCounts] >> 4), layers > 0 && end <= len(b) && (addresses == 0 || addresses == 8 || addresses == 32)
}

// addressesIn says where the two addresses lie in an IP header, and their length.
func addressesIn(t packet.EtherType) (at, n int) {
	switch t {
	case packet.TypeIPv4:
		return 12, 8
	case packet.TypeIPv6:
		return 8, 32
	}
	return 0, 0
}
