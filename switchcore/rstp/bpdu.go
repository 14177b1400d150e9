package rstp

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/weirswitch/weir/internal/packet"
)

// Group is the address that BPDUs go to.
var Group = packet.MAC{0x01, 0x80, 0xc2}

// BridgeID is a bridge's priority above its address. The lowest is the root.
type BridgeID uint64

const addressBits = 1<<48 - 1

// NewBridgeID joins a priority and an address.
func NewBridgeID(priority uint16, address packet.MAC) BridgeID {
	return BridgeID(uint64(priority)<<48 | address.Uint64())
}

// String writes the id as Linux does.
func (id BridgeID) String() string {
	return fmt.Sprintf("%04x.%012x", uint64(id>>48), uint64(id&addressBits))
}

// vector is a priority vector (17.6). Lower is better.
type vector struct {
	root   BridgeID
	cost   uint32
	bridge BridgeID
	port   uint16
}

func (v vector) compare(w vector) int {
	return cmp.Or(cmp.Compare(v.root, w.root), cmp.Compare(v.cost, w.cost), cmp.Compare(v.bridge, w.bridge), cmp.Compare(v.port, w.port))
}

func (v vector) sameSender(w vector) bool {
	return (v.bridge^w.bridge)&addressBits == 0 && (v.port^w.port)&portBits == 0
}

// times are in whole seconds.
type times struct{ age, maxAge, hello, forwardDelay int }

type kind uint8

const (
	kindConfig kind = 0
	kindRapid  kind = 2
	kindChange kind = 0x80
)

// The flags (9.3.3).
const (
	flagChange     = 0x01
	flagProposal   = 0x02
	flagAlternate  = 0x04 // or backup
	flagRoot       = 0x08
	flagDesignated = 0x0c
	flagRole       = 0x0c
	flagLearning   = 0x10
	flagForwarding = 0x20
	flagAgreement  = 0x40
	flagChangeAck  = 0x80
)

const (
	header       = "\x42\x42\x03\x00\x00" // LLC, then the protocol identifier
	rapidVersion = 2
	changeLen    = len(header) + 2
	configLen    = changeLen + 31
	rapidLen     = configLen + 1
	minFrame     = 60
	maxLength    = 1500 // a larger number is an EtherType
)

var be = binary.BigEndian

// BPDU is a message between bridges (clause 9).
type BPDU struct {
	kind   kind
	flags  uint8
	vector vector
	times  times
}

func (m *BPDU) has(flag uint8) bool { return m.flags&flag != 0 }

// Parse reads an untagged frame, and reports whether it is a valid BPDU (9.3.4).
// It reads those of later versions, such as MSTP's, as RSTP's.
func Parse(frame []byte) (m BPDU, ok bool) {
	e := packet.Ethernet(frame)
	if len(e) < packet.EthernetLen || e.Dst() != Group {
		return m, false
	}
	b, n := e.Payload(), int(e.Type())
	if n < changeLen || n > min(len(b), maxLength) || string(b[:len(header)]) != header {
		return m, false
	}
	version := b[len(header)]
	m.kind, b = kind(b[len(header)+1]), b[changeLen:]
	switch {
	case m.kind == kindChange:
		return m, true
	case m.kind == kindConfig && n >= configLen:
		m.flags = b[0] & (flagChange | flagChangeAck)
	case m.kind == kindRapid && n >= rapidLen && version >= rapidVersion:
		m.flags = b[0]
	default:
		return m, false
	}
	seconds := func(at int) int { return min((int(be.Uint16(b[at:]))+128)>>8, 255) }
	m.vector = vector{BridgeID(be.Uint64(b[1:])), be.Uint32(b[9:]), BridgeID(be.Uint64(b[13:])), be.Uint16(b[21:])}
	m.times = times{seconds(23), seconds(25), seconds(27), seconds(29)}
	return m, m.kind == kindRapid || m.times.age < m.times.maxAge
}

// Frame writes the BPDU as a frame from an address.
func (m *BPDU) Frame(from packet.MAC) []byte {
	n, version := configLen, byte(0)
	switch m.kind {
	case kindChange:
		n = changeLen
	case kindRapid:
		n, version = rapidLen, rapidVersion
	}
	b := packet.AppendEthernet(make([]byte, 0, minFrame), Group, from, packet.EtherType(n))
	b = append(append(b, header...), version, byte(m.kind))
	if m.kind != kindChange {
		b = be.AppendUint32(be.AppendUint64(append(b, m.flags), uint64(m.vector.root)), m.vector.cost)
		b = be.AppendUint16(be.AppendUint64(b, uint64(m.vector.bridge)), m.vector.port)
		for _, t := range []int{m.times.age, m.times.maxAge, m.times.hello, m.times.forwardDelay} {
			b = append(b, byte(t), 0)
		}
	}
	return b[:minFrame]
}
