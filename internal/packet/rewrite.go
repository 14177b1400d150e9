package packet

import (
	"encoding/binary"
	"math/bits"
)

// The methods here change one field of a parsed frame and keep its checksums
// right. Each does nothing if the frame lacks that field.

func (l *Layout) isIP() bool { return l.L3 != 0 && l.Type.IsIP() }

// write replaces part of the IP header, at an even offset in it.
func (l *Layout) write(frame, field, value []byte, inPseudoHeader bool) {
	before := Sum(field, 0)
	copy(field, value)
	after := Sum(field, 0)
	if l.Type == TypeIPv4 {
		adjust(frame[l.L3+10:], before, after)
	}
	if inPseudoHeader && l.Proto != ProtoICMP {
		l.adjustTransport(frame, before, after)
	}
}

func (l *Layout) adjustTransport(frame []byte, before, after uint64) {
	field := l.checksumField(frame)
	if field == nil || (l.Proto == ProtoUDP && be.Uint16(field) == 0) {
		return
	}
	if adjust(field, before, after); l.Proto == ProtoUDP && be.Uint16(field) == 0 {
		be.PutUint16(field, 0xffff)
	}
}

// SetAddress replaces the IP source or destination by one of the same family.
func (l *Layout) SetAddress(frame, address []byte, destination bool) {
	if !l.isIP() || len(l.Addresses(frame)) != 2*len(address) {
		return
	}
	field := l.Addresses(frame)
	if destination {
		field = field[len(address):]
	}
	l.write(frame, field[:len(address)], address, true)
}

// SetTOS replaces the bits of the type of service or traffic class in mask.
func (l *Layout) SetTOS(frame []byte, value, mask uint8) {
	if !l.isIP() {
		return
	}
	field, shift := frame[l.L3:][:2], 0
	if l.Type == TypeIPv6 {
		shift = 4
	}
	var word [2]byte
	be.PutUint16(word[:], be.Uint16(field)&^(uint16(mask)<<shift)|uint16(value&mask)<<shift)
	l.write(frame, field, word[:], false)
}

// TOS is the type of service or traffic class, or 0.
func (l *Layout) TOS(frame []byte) uint8 {
	switch {
	case !l.isIP():
		return 0
	case l.Type == TypeIPv4:
		return IPv4(frame[l.L3:]).TOS()
	}
	return IPv6(frame[l.L3:]).TOS()
}

// SetFlowLabel replaces the IPv6 flow label.
func (l *Layout) SetFlowLabel(frame []byte, label uint32) {
	if l.isIP() && l.Type == TypeIPv6 {
		setBits(frame[l.L3:], label, 0xfffff)
	}
}

func setBits(word []byte, value, mask uint32) { be.PutUint32(word, be.Uint32(word)&^mask|value&mask) }

// SetProto replaces the IP protocol. The payload keeps its layout, and its
// checksum follows the new pseudo-header.
func (l *Layout) SetProto(frame []byte, p Proto) {
	switch {
	case !l.isIP():
	case l.Type == TypeIPv4:
		l.write(frame, frame[l.L3+8:][:2], []byte{frame[l.L3+8], byte(p)}, true)
	default:
		l.adjustTransport(frame, uint64(frame[l.protoAt]), uint64(p))
		frame[l.protoAt] = byte(p)
	}
}

// SetPort replaces the TCP, UDP or SCTP source or destination port.
func (l *Layout) SetPort(frame []byte, port uint16, destination bool) {
	if l.L4 == 0 || !l.Proto.HasPorts() {
		return
	}
	h := l.Transport(frame)
	field, value := h[0:2], []byte{byte(port >> 8), byte(port)}
	if destination {
		field = h[2:4]
	}
	if l.Proto != ProtoSCTP {
		l.SetInTransport(frame, field, value)
		return
	}
	damage := binary.LittleEndian.Uint32(h[8:]) ^ sctpSum(h)
	copy(field, value)
	binary.LittleEndian.PutUint32(h[8:], sctpSum(h)^damage)
}

// SetICMP replaces the ICMP type or code.
func (l *Layout) SetICMP(frame []byte, value uint8, code bool) {
	if l.L4 == 0 || !l.Proto.IsICMP(l.Type) {
		return
	}
	field := frame[l.L4:][:2]
	if code {
		l.SetInTransport(frame, field, []byte{field[0], value})
	} else {
		l.SetInTransport(frame, field, []byte{value, field[1]})
	}
}

// SetInTransport replaces field, which lies at an even offset in the
// transport header or its payload.
func (l *Layout) SetInTransport(frame, field, value []byte) {
	before := Sum(field, 0)
	copy(field, value)
	l.adjustTransport(frame, before, Sum(field, 0))
}

// ARPPart names a field of an ARP message by its offset.
type ARPPart int

// The fields of an ARP message.
const (
	ARPOp        ARPPart = 6
	ARPSenderMAC ARPPart = 8
	ARPSenderIP  ARPPart = 14
	ARPTargetMAC ARPPart = 18
	ARPTargetIP  ARPPart = 24
)

// SetARP replaces a field of an ARP message.
func (l *Layout) SetARP(frame []byte, part ARPPart, value []byte) {
	if l.Type == TypeARP && l.L3 != 0 {
		copy(frame[l.L3+int(part):], value)
	}
}

// Parts of an MPLS label stack entry, a PBB service tag and a VLAN tag.
const (
	MPLSLabel  = 0xfffff000
	MPLSClass  = 0x00000e00
	MPLSBottom = 0x00000100
	MPLSTTL    = 0x000000ff
	PBBService = 0x00ffffff
	TagID      = 0x0fff
	TagClass   = 0xe000
)

// SetShim replaces the bits in mask of the outer MPLS entry or PBB tag.
func (l *Layout) SetShim(frame []byte, value, mask uint32) {
	if l.L3 != 0 {
		setBits(frame[l.L3:], value<<bits.TrailingZeros32(mask), mask)
	}
}

// Tag is the control field of the outer VLAN tag, or 0.
func (l *Layout) Tag(frame []byte) uint16 {
	if !l.Tagged() {
		return 0
	}
	return be.Uint16(frame[l.L2+EthernetLen:])
}

// SetTag replaces the bits in mask of the outer VLAN tag.
func (l *Layout) SetTag(frame []byte, value, mask uint16) {
	if l.Tagged() {
		setBits(frame[l.L2+AddressesLen:], uint32(value)<<bits.TrailingZeros16(mask), uint32(mask))
	}
}

// SetType replaces the EtherType that follows the VLAN tags.
func (l *Layout) SetType(frame []byte, t EtherType) { be.PutUint16(frame[l.Body-2:], uint16(t)) }

// Hops is a header with a time to live: an MPLS entry, IPv4 or IPv6.
type Hops struct {
	header []byte
	kind   EtherType
}

// Outer is the frame's outermost header with a time to live.
func (l *Layout) Outer(frame []byte) (Hops, bool) {
	return Hops{frame[l.L3:], l.Type}, l.L3 != 0 && (l.Type.IsIP() || l.Type.IsMPLS())
}

// Inner is the header under an MPLS entry. A label stack does not say what it
// carries, so IP is told by its version number.
func (h Hops) Inner() (Hops, bool) {
	if !h.kind.IsMPLS() {
		return Hops{}, false
	}
	rest := h.header[MPLSLen:]
	switch {
	case be.Uint32(h.header)&MPLSBottom == 0:
		return Hops{rest, TypeMPLS}, len(rest) >= MPLSLen
	case len(rest) >= IPv4Len && rest[0]>>4 == 4:
		return Hops{rest, TypeIPv4}, true
	}
	return Hops{rest, TypeIPv6}, len(rest) >= IPv6Len && rest[0]>>4 == 6
}

func (h Hops) at() int {
	switch h.kind {
	case TypeIPv4:
		return 8
	case TypeIPv6:
		return 7
	}
	return 3
}

// TTL is the remaining hops.
func (h Hops) TTL() uint8 { return h.header[h.at()] }

// SetTTL replaces the remaining hops.
func (h Hops) SetTTL(ttl uint8) {
	if h.kind == TypeIPv4 {
		adjust(h.header[10:], uint64(h.TTL())<<8, uint64(ttl)<<8)
	}
	h.header[h.at()] = ttl
}
