package packet

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

var be = binary.BigEndian

// EtherType says what follows an Ethernet header.
type EtherType uint16

// EtherTypes that Weir looks into.
const (
	TypeNone      EtherType = 0x05ff // OpenFlow's name for an IEEE 802.3 length
	TypeIPv4      EtherType = 0x0800
	TypeARP       EtherType = 0x0806
	TypeVLAN      EtherType = 0x8100
	TypeIPv6      EtherType = 0x86dd
	TypeMPLS      EtherType = 0x8847
	TypeMPLSGroup EtherType = 0x8848
	TypeSVLAN     EtherType = 0x88a8
	TypeWeir      EtherType = 0x88b5 // a Kind follows
	TypeSteered   EtherType = 0x88b6 // the policy core's encapsulation
	TypeLLDP      EtherType = 0x88cc
	TypePBB       EtherType = 0x88e7
)

// IsVLAN reports a customer or service tag.
func (t EtherType) IsVLAN() bool { return t == TypeVLAN || t == TypeSVLAN }

// IsMPLS reports either type of label stack.
func (t EtherType) IsMPLS() bool { return t == TypeMPLS || t == TypeMPLSGroup }

// IsIP reports either version of IP.
func (t EtherType) IsIP() bool { return t == TypeIPv4 || t == TypeIPv6 }

// Proto is an IP protocol number.
type Proto uint8

// IP protocols that Weir looks into.
const (
	ProtoHopByHop Proto = 0
	ProtoICMP     Proto = 1
	ProtoIGMP     Proto = 2
	ProtoTCP      Proto = 6
	ProtoUDP      Proto = 17
	ProtoRouting  Proto = 43
	ProtoFragment Proto = 44
	ProtoESP      Proto = 50
	ProtoAH       Proto = 51
	ProtoICMPv6   Proto = 58
	ProtoNone     Proto = 59
	ProtoDestOpts Proto = 60
	ProtoSCTP     Proto = 132
)

// HasPorts reports a protocol whose header starts with two port numbers.
func (p Proto) HasPorts() bool { return p == ProtoTCP || p == ProtoUDP || p == ProtoSCTP }

// IsICMP reports the ICMP of this version of IP. The other version's number is just
// an unknown protocol, as it is to hosts.
func (p Proto) IsICMP(t EtherType) bool {
	return t == TypeIPv4 && p == ProtoICMP || t == TypeIPv6 && p == ProtoICMPv6
}

// Header lengths, without options.
const (
	AddressesLen = 12
	EthernetLen  = 14
	TagLen       = 4
	MPLSLen      = 4
	PBBLen       = 18
	ARPLen       = 28
	IPv4Len      = 20
	IPv6Len      = 40
	TCPLen       = 20
	UDPLen       = 8
	ICMPLen      = 4
	SCTPLen      = 12
	MinFrame     = 60
)

// Ethernet is a frame from its first byte.
type Ethernet []byte

// Dst is the destination address.
func (e Ethernet) Dst() MAC { return MAC(e[0:6]) }

// Src is the source address.
func (e Ethernet) Src() MAC { return MAC(e[6:12]) }

// Type is the outermost EtherType.
func (e Ethernet) Type() EtherType { return EtherType(be.Uint16(e[12:])) }

// Payload is what follows the outermost EtherType.
func (e Ethernet) Payload() []byte { return e[EthernetLen:] }

// AppendEthernet appends an Ethernet header to b.
func AppendEthernet(b []byte, dst, src MAC, t EtherType) []byte {
	return be.AppendUint16(append(append(b, dst[:]...), src[:]...), uint16(t))
}

// InsertTag returns a copy of the frame with one more VLAN tag.
func InsertTag(frame []byte, t EtherType, control uint16) []byte {
	return slices.Concat(frame[:AddressesLen], be.AppendUint16(be.AppendUint16(nil, uint16(t)), control), frame[AddressesLen:])
}

// IPv4 is an IPv4 packet.
type IPv4 []byte

// HeaderLen includes the options.
func (h IPv4) HeaderLen() int { return int(h[0]&0xf) * 4 }

// TotalLen is the length that the header claims.
func (h IPv4) TotalLen() int { return int(be.Uint16(h[2:])) }

// TOS holds DSCP and ECN.
func (h IPv4) TOS() uint8 { return h[1] }

// ID ties fragments together.
func (h IPv4) ID() uint16 { return be.Uint16(h[4:]) }

// TTL is the remaining hops.
func (h IPv4) TTL() uint8 { return h[8] }

// Proto is the payload's protocol.
func (h IPv4) Proto() Proto { return Proto(h[9]) }

// Addresses is the source followed by the destination.
func (h IPv4) Addresses() []byte { return h[12:20] }

// Seal recomputes the header checksum.
func (h IPv4) Seal() {
	h[10], h[11] = 0, 0
	be.PutUint16(h[10:], ^Fold(Sum(h[:h.HeaderLen()], 0)))
}

// IPv6 is an IPv6 packet.
type IPv6 []byte

// TOS is the traffic class.
func (h IPv6) TOS() uint8 { return uint8(be.Uint16(h) >> 4) }

// FlowLabel is the 20-bit label.
func (h IPv6) FlowLabel() uint32 { return be.Uint32(h) & 0xfffff }

// TotalLen is the length that the header claims, itself included.
func (h IPv6) TotalLen() int { return IPv6Len + int(be.Uint16(h[4:])) }

// TTL is the hop limit.
func (h IPv6) TTL() uint8 { return h[7] }

// Addresses is the source followed by the destination.
func (h IPv6) Addresses() []byte { return h[8:40] }

// TCP is a TCP segment.
type TCP []byte

// TCP flags.
const (
	FIN = 0x01
	SYN = 0x02
	RST = 0x04
	PSH = 0x08
	ACK = 0x10
	CWR = 0x80
)

// Seq is the sequence number.
func (h TCP) Seq() uint32 { return be.Uint32(h[4:]) }

// Ack is the acknowledged sequence number.
func (h TCP) Ack() uint32 { return be.Uint32(h[8:]) }

// HeaderLen includes the options.
func (h TCP) HeaderLen() int { return int(h[12]>>4) * 4 }

// Flags holds FIN, SYN and the rest.
func (h TCP) Flags() uint8 { return h[13] }

// ARP is an ARP message for IPv4 over Ethernet.
type ARP []byte

// ARP operations.
const (
	ARPRequest = 1
	ARPReply   = 2
)

var arpPrefix = [6]byte{0, 1, 8, 0, 6, 4}

// Op is ARPRequest or ARPReply.
func (h ARP) Op() uint16 { return be.Uint16(h[6:]) }

// SenderMAC is the sender's hardware address.
func (h ARP) SenderMAC() MAC { return MAC(h[8:14]) }

// SenderIP is the sender's protocol address.
func (h ARP) SenderIP() netip.Addr { return netip.AddrFrom4([4]byte(h[14:18])) }

// TargetMAC is the target's hardware address.
func (h ARP) TargetMAC() MAC { return MAC(h[18:24]) }

// TargetIP is the target's protocol address.
func (h ARP) TargetIP() netip.Addr { return netip.AddrFrom4([4]byte(h[24:28])) }

// ICMP types that Weir reads or writes.
const (
	ICMPEchoReply       = 0
	ICMPEcho            = 8
	ICMPv6Echo          = 128
	ICMPv6EchoReply     = 129
	ICMPv6RouterSolicit = 133
	ICMPv6RouterAdvert  = 134
	ICMPv6Solicit       = 135
	ICMPv6Advert        = 136
)

// Discovery is an IPv6 neighbor solicitation or advertisement.
type Discovery []byte

// DiscoveryLen is a Discovery without options.
const DiscoveryLen = 24

// Target is the address asked about.
func (h Discovery) Target() []byte { return h[8:24] }

// LinkAddress is the source's link address in a solicitation and the
// target's in an advertisement, or nil.
func (h Discovery) LinkAddress() []byte {
	want := h[0] - ICMPv6Solicit + 1
	for rest := h[DiscoveryLen:]; len(rest) >= 8; {
		n := int(rest[1]) * 8
		if n == 0 || n > len(rest) {
			break
		}
		if rest[0] == want && n == 8 {
			return rest[2:8]
		}
		rest = rest[n:]
	}
	return nil
}
