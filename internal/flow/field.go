package flow

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/packet"
)

// Field names a part of a Key. The first forty have OpenFlow 1.3's numbers.
type Field uint8

// The fields.
const (
	InPort Field = iota
	InPhyPort
	Metadata
	EthDst
	EthSrc
	EthType
	VLANID
	VLANClass
	DSCP
	ECN
	IPProto
	IPv4Src
	IPv4Dst
	TCPSrc
	TCPDst
	UDPSrc
	UDPDst
	SCTPSrc
	SCTPDst
	ICMPType
	ICMPCode
	ARPOp
	ARPSenderIP
	ARPTargetIP
	ARPSenderMAC
	ARPTargetMAC
	IPv6Src
	IPv6Dst
	FlowLabel
	ICMPv6Type
	ICMPv6Code
	NDTarget
	NDSourceMAC
	NDTargetMAC
	MPLSLabel
	MPLSClass
	MPLSBottom
	PBBService
	TunnelID
	IPv6Extensions

	SrcPort // of any transport
	DstPort
	FabricDst
	FabricSrc
	FabricHops
	FabricPurpose
	FabricGroup
	FabricEntropy
	SteeredDst
	SteeredSrc
	SteeredInfo
	Opens // 1 for a frame with the trait packet.Opens
	fieldCount

	// OpenFlowFields is the number of fields that OpenFlow defines.
	OpenFlowFields = SrcPort
)

type notation uint8

const (
	decimal notation = iota
	hexadecimal
	macAddress
	ipAddress
)

// A field is the bits [shift, shift+bits) of the big-endian number in the
// bytes [at, at+size) of a key.
type fieldInfo struct {
	name        string
	at, size    uint8
	shift, bits uint8
	notation    notation
	needs       Field    // a field that must have one of the values below
	values      []uint64 // nil if the field is always there
}

var (
	ip4  = []uint64{uint64(packet.TypeIPv4)}
	ip6  = []uint64{uint64(packet.TypeIPv6)}
	ip   = slices.Concat(ip4, ip6)
	arp  = []uint64{uint64(packet.TypeARP)}
	mpls = []uint64{uint64(packet.TypeMPLS), uint64(packet.TypeMPLSGroup)}
)

func proto(p packet.Proto) []uint64 { return []uint64{uint64(p)} }

// The names are those of ovs-ofctl.
var fields = [fieldCount]fieldInfo{
	InPort:         {"in_port", 136, 4, 0, 32, decimal, 0, nil},
	InPhyPort:      {"in_phy_port", 140, 4, 0, 32, decimal, 0, nil},
	Metadata:       {"metadata", 120, 8, 0, 64, hexadecimal, 0, nil},
	EthDst:         {"eth_dst", 0, 6, 0, 48, macAddress, 0, nil},
	EthSrc:         {"eth_src", 6, 6, 0, 48, macAddress, 0, nil},
	EthType:        {"eth_type", 12, 2, 0, 16, hexadecimal, 0, nil},
	VLANID:         {"vlan_vid", 14, 2, 0, 13, hexadecimal, 0, nil},
	VLANClass:      {"vlan_pcp", 14, 1, 5, 3, decimal, 0, nil},
	DSCP:           {"ip_dscp", 21, 1, 2, 6, decimal, EthType, ip},
	ECN:            {"ip_ecn", 21, 1, 0, 2, decimal, EthType, ip},
	IPProto:        {"ip_proto", 20, 1, 0, 8, decimal, EthType, ip},
	IPv4Src:        {"ip_src", 24, 4, 0, 32, ipAddress, EthType, ip4},
	IPv4Dst:        {"ip_dst", 28, 4, 0, 32, ipAddress, EthType, ip4},
	TCPSrc:         {"tcp_src", 16, 2, 0, 16, decimal, IPProto, proto(packet.ProtoTCP)},
	TCPDst:         {"tcp_dst", 18, 2, 0, 16, decimal, IPProto, proto(packet.ProtoTCP)},
	UDPSrc:         {"udp_src", 16, 2, 0, 16, decimal, IPProto, proto(packet.ProtoUDP)},
	UDPDst:         {"udp_dst", 18, 2, 0, 16, decimal, IPProto, proto(packet.ProtoUDP)},
	SCTPSrc:        {"sctp_src", 16, 2, 0, 16, decimal, IPProto, proto(packet.ProtoSCTP)},
	SCTPDst:        {"sctp_dst", 18, 2, 0, 16, decimal, IPProto, proto(packet.ProtoSCTP)},
	ICMPType:       {"icmp_type", 17, 1, 0, 8, decimal, IPProto, proto(packet.ProtoICMP)},
	ICMPCode:       {"icmp_code", 19, 1, 0, 8, decimal, IPProto, proto(packet.ProtoICMP)},
	ARPOp:          {"arp_op", 16, 2, 0, 16, decimal, EthType, arp},
	ARPSenderIP:    {"arp_spa", 24, 4, 0, 32, ipAddress, EthType, arp},
	ARPTargetIP:    {"arp_tpa", 28, 4, 0, 32, ipAddress, EthType, arp},
	ARPSenderMAC:   {"arp_sha", 32, 6, 0, 48, macAddress, EthType, arp},
	ARPTargetMAC:   {"arp_tha", 40, 6, 0, 48, macAddress, EthType, arp},
	IPv6Src:        {"ipv6_src", 32, 16, 0, 128, ipAddress, EthType, ip6},
	IPv6Dst:        {"ipv6_dst", 48, 16, 0, 128, ipAddress, EthType, ip6},
	FlowLabel:      {"ipv6_label", 24, 4, 0, 20, hexadecimal, EthType, ip6},
	ICMPv6Type:     {"icmpv6_type", 17, 1, 0, 8, decimal, IPProto, proto(packet.ProtoICMPv6)},
	ICMPv6Code:     {"icmpv6_code", 19, 1, 0, 8, decimal, IPProto, proto(packet.ProtoICMPv6)},
	NDTarget:       {"nd_target", 96, 16, 0, 128, ipAddress, ICMPv6Type, []uint64{packet.ICMPv6Solicit, packet.ICMPv6Advert}},
	NDSourceMAC:    {"nd_sll", 112, 6, 0, 48, macAddress, ICMPv6Type, []uint64{packet.ICMPv6Solicit}},
	NDTargetMAC:    {"nd_tll", 112, 6, 0, 48, macAddress, ICMPv6Type, []uint64{packet.ICMPv6Advert}},
	MPLSLabel:      {"mpls_label", 24, 3, 4, 20, decimal, EthType, mpls},
	MPLSClass:      {"mpls_tc", 26, 1, 1, 3, decimal, EthType, mpls},
	MPLSBottom:     {"mpls_bos", 26, 1, 0, 1, decimal, EthType, mpls},
	PBBService:     {"pbb_isid", 25, 3, 0, 24, decimal, EthType, []uint64{uint64(packet.TypePBB)}},
	TunnelID:       {"tun_id", 128, 8, 0, 64, hexadecimal, 0, nil},
	IPv6Extensions: {"ipv6_exthdr", 28, 2, 0, 9, hexadecimal, EthType, ip6},
	SrcPort:        {"tp_src", 16, 2, 0, 16, decimal, EthType, ip},
	DstPort:        {"tp_dst", 18, 2, 0, 16, decimal, EthType, ip},
	FabricDst:      {"fabric_dst", 64, 6, 0, 48, macAddress, 0, nil},
	FabricHops:     {"fabric_hops", 70, 1, 0, 8, decimal, 0, nil},
	FabricPurpose:  {"fabric_purpose", 71, 1, 0, 8, decimal, 0, nil},
	FabricSrc:      {"fabric_src", 72, 6, 0, 48, macAddress, 0, nil},
	FabricGroup:    {"fabric_group", 78, 2, 0, 16, decimal, 0, nil},
	SteeredDst:     {"steered_dst", 80, 6, 0, 48, macAddress, 0, nil},
	SteeredInfo:    {"steered_info", 86, 1, 0, 8, hexadecimal, 0, nil},
	FabricEntropy:  {"fabric_entropy", 87, 1, 0, 8, decimal, 0, nil},
	Opens:          {"opens", 23, 1, 1, 1, decimal, EthType, ip},
	SteeredSrc:     {"steered_src", 88, 6, 0, 48, macAddress, 0, nil},
}

func (f Field) String() string { return fields[f].name }

// Bits is the field's width.
func (f Field) Bits() int { return int(fields[f].bits) }

// Len is the number of bytes that hold a value of the field by itself.
func (f Field) Len() int {
	if f == FlowLabel || f == MPLSLabel {
		return 4 // as in OpenFlow
	}
	return (f.Bits() + 7) / 8
}

// Max is the highest value of a field of at most 64 bits.
func (f Field) Max() uint64 { return 1<<fields[f].bits - 1 }

// Slice is the bytes of the key that hold the field.
func (k *Key) Slice(f Field) []byte {
	info := &fields[f]
	return k.Bytes()[info.at : info.at+info.size]
}

// Number reads up to 8 bytes in network order.
func Number(b []byte) (n uint64) {
	for _, octet := range b {
		n = n<<8 | uint64(octet)
	}
	return n
}

func putNumber(b []byte, n uint64) {
	for i := len(b) - 1; i >= 0; i-- {
		b[i], n = byte(n), n>>8
	}
}

// Get reads a field of at most 64 bits.
func (k *Key) Get(f Field) uint64 { return Number(k.Slice(f)) >> fields[f].shift & f.Max() }

// Set writes a field of at most 64 bits.
func (k *Key) Set(f Field, value uint64) {
	b, shift := k.Slice(f), fields[f].shift
	putNumber(b, Number(b)&^(f.Max()<<shift)|(value&f.Max())<<shift)
}

// MAC reads an Ethernet address.
func (k *Key) MAC(f Field) packet.MAC { return packet.MAC(k.Slice(f)) }

// SetMAC writes an Ethernet address.
func (k *Key) SetMAC(f Field, mac packet.MAC) { copy(k.Slice(f), mac[:]) }

// Addr reads an IP address.
func (k *Key) Addr(f Field) netip.Addr {
	addr, _ := netip.AddrFromSlice(k.Slice(f))
	return addr
}

// SetAddr writes an IP address of the field's family.
func (k *Key) SetAddr(f Field, addr netip.Addr) {
	b, field := addr.As16(), k.Slice(f)
	copy(field, b[16-len(field):])
}

// Append appends the field's value to b, as Len bytes.
func (k *Key) Append(b []byte, f Field) []byte {
	if info := &fields[f]; info.bits == 8*info.size {
		return append(b, k.Slice(f)...)
	}
	var value [8]byte
	be.PutUint64(value[:], k.Get(f))
	return append(b, value[8-f.Len():]...)
}

// Put is the inverse of Append.
func (k *Key) Put(f Field, value []byte) {
	if f.Bits() > 64 {
		copy(k.Slice(f), value)
	} else {
		k.Set(f, Number(value))
	}
}

var fieldMasks = func() (masks [fieldCount]Key) {
	for f := range fieldCount {
		masks[f].Put(f, bytes.Repeat([]byte{0xff}, f.Len()))
	}
	return masks
}()

// Fill sets every bit of the field.
func (k *Key) Fill(f Field) {
	first, last := fields[f].at/8, (fields[f].at+fields[f].size-1)/8
	k[first] |= fieldMasks[f][first]
	k[last] |= fieldMasks[f][last]
}

// Any reports whether a bit of the field is set.
func (k *Key) Any(f Field) bool {
	first, last := fields[f].at/8, (fields[f].at+fields[f].size-1)/8
	return k[first]&fieldMasks[f][first]|k[last]&fieldMasks[f][last] != 0
}

// Full reports whether every bit of the field is set.
func (k *Key) Full(f Field) bool {
	first, last := fields[f].at/8, (fields[f].at+fields[f].size-1)/8
	return fieldMasks[f][first]&^k[first]|fieldMasks[f][last]&^k[last] == 0
}

// MaskOf is the mask of these fields.
func MaskOf(list ...Field) (mask Key) {
	for _, f := range list {
		mask.Fill(f)
	}
	return mask
}

// Connection is the mask of what tells one connection from another.
var Connection = MaskOf(EthDst, EthSrc, EthType, IPProto, SrcPort, DstPort, IPv4Src, IPv4Dst, IPv6Src, IPv6Dst)
