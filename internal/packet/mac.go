// Package packet names the parts of frames: addresses, headers and checksums.
// A header is a byte slice with accessors; callers check its length first.
package packet

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net"
	"strings"
)

// MAC is an Ethernet address.
type MAC [6]byte

// Broadcast reaches every station.
var Broadcast = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// ParseMAC reads the usual spellings: colons, hyphens, Cisco's dots, HP's
// halves, bare digits, and octets without their leading zero.
func ParseMAC(text string) (MAC, error) {
	groups := strings.Split(strings.NewReplacer("-", ":", ".", ":", " ", ":").Replace(strings.TrimSpace(text)), ":")
	var digits strings.Builder
	for _, group := range groups {
		if len(groups) == 6 && len(group) == 1 {
			group = "0" + group
		}
		if len(group)*len(groups) == 12 {
			digits.WriteString(group)
		}
	}
	raw, err := hex.DecodeString(digits.String())
	if err != nil || len(raw) != 6 {
		return MAC{}, fmt.Errorf("%q is not a MAC address such as 02:00:00:00:00:01", text)
	}
	return MAC(raw), nil
}

// MACFrom makes an address of the low 48 bits of n.
func MACFrom(n uint64) MAC {
	var b [8]byte
	be.PutUint64(b[:], n)
	return MAC(b[2:])
}

// Uint64 is the inverse of MACFrom.
func (m MAC) Uint64() uint64 { return uint64(be.Uint16(m[:]))<<32 | uint64(be.Uint32(m[2:])) }

// IsGroup reports a multicast or broadcast address.
func (m MAC) IsGroup() bool { return m[0]&1 != 0 }

// IsStation reports an address that a host may send from.
func (m MAC) IsStation() bool { return !m.IsGroup() && m != MAC{} }

// IsLinkLocal reports the range that IEEE 802.1D forbids a bridge to forward.
func (m MAC) IsLinkLocal() bool { return m.Uint64()&^0xf == 0x0180c2000000 }

// Compare orders addresses numerically.
func (m MAC) Compare(other MAC) int { return bytes.Compare(m[:], other[:]) }

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// MarshalText writes the form with colons.
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText reads what ParseMAC does.
func (m *MAC) UnmarshalText(text []byte) (err error) {
	*m, err = ParseMAC(string(text))
	return err
}
