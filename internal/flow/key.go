// Package flow describes what a switch decides on and what it decides: keys,
// matches over keys, and actions on frames.
package flow

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"unsafe"

	"github.com/weirswitch/weir/internal/packet"
)

// Port is a switch port's number, as in OpenFlow. Zero is no port.
type Port uint32

// MaxPort is the highest number of a physical port, as in Open vSwitch.
const MaxPort Port = 0xfeff

// Key holds the header fields of a frame, or a mask over them. Fields lie in
// network byte order, so that the kernel path fills a key by copying. Fields
// of protocols that exclude each other share their place, and the EtherType
// tells them apart.
//
//	word 0-1   Ethernet addresses, EtherType, VLAN tag
//	word 2     transport ports, IP protocol, type of service, traits
//	word 3     IPv4 addresses; or IPv6 label and extensions; or MPLS; or PBB
//	word 4-7   IPv6 addresses; or ARP's hardware addresses
//	word 8-11  Weir's encapsulations
//	word 12-14 neighbor discovery, which the flow table has no room for
//	word 15-17 metadata, tunnel and ingress port, which no frame carries
type Key [Words]uint64

// Words is the length of a Key, and CachedWords the part that the flow table
// holds.
const (
	Words       = 18
	CachedWords = 12
	contextWord = 15
)

// Bytes is the key's memory. Weir runs on little-endian machines only.
func (k *Key) Bytes() *[Words * 8]byte { return (*[Words * 8]byte)(unsafe.Pointer(k)) }

// VLANPresent is set in VLANID when the frame has a tag.
const VLANPresent = 0x1000

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// Extract fills the key from a frame that l has parsed.
func (k *Key) Extract(frame []byte, l *packet.Layout, in Port) {
	*k = Key{}
	k[Words-1] = uint64(bits.ReverseBytes32(uint32(in))) * (1<<32 + 1) // as InPort and InPhyPort
	k[2] = uint64(l.Traits) << 48
	if l.Body == 0 {
		return
	}
	eth := frame[l.L2:]
	k[0] = le.Uint64(eth)
	k[1] = uint64(le.Uint32(eth[8:])) | uint64(bits.ReverseBytes16(uint16(l.Type)))<<32
	if l.Tagged() {
		k[1] |= uint64(bits.ReverseBytes16(l.Tag(frame)|VLANPresent)) << 48
	}
	if l.L2 != 0 {
		k.wrappers(frame, l)
	}
	if l.L3 == 0 {
		return
	}
	switch body := frame[l.L3:]; l.Type {
	case packet.TypeIPv4:
		k[2] |= uint64(l.Proto)<<32 | uint64(packet.IPv4(body).TOS())<<40
		k[3] = le.Uint64(packet.IPv4(body).Addresses())
	case packet.TypeIPv6:
		k.ipv6(frame, l)
	case packet.TypeARP:
		arp := packet.ARP(body)
		k.Set(ARPOp, uint64(arp.Op()))
		k.SetAddr(ARPSenderIP, arp.SenderIP())
		k.SetAddr(ARPTargetIP, arp.TargetIP())
		k.SetMAC(ARPSenderMAC, arp.SenderMAC())
		k.SetMAC(ARPTargetMAC, arp.TargetMAC())
	default: // MPLS or PBB
		k[3] = uint64(le.Uint32(body))
	}
	switch h := frame[l.L4:]; {
	case l.L4 == 0:
	case l.Proto.HasPorts():
		k[2] |= uint64(le.Uint32(h))
	case l.Proto.IsICMP(l.Type):
		k[2] |= uint64(h[0])<<8 | uint64(h[1])<<24
	}
}

func (k *Key) ipv6(frame []byte, l *packet.Layout) {
	h := packet.IPv6(frame[l.L3:])
	k[2] |= uint64(l.Proto)<<32 | uint64(h.TOS())<<40
	k[3] = uint64(bits.ReverseBytes32(h.FlowLabel())) | uint64(bits.ReverseBytes16(l.Extensions))<<32
	copy(k.Bytes()[32:64], h.Addresses())
	if nd := l.Discovery(frame); nd != nil {
		copy(k.Slice(NDTarget), nd.Target())
		copy(k.Slice(NDSourceMAC), nd.LinkAddress())
	}
}

func (k *Key) wrappers(frame []byte, l *packet.Layout) {
	if l.Traits&packet.InFabric != 0 {
		k.SetFabric(packet.ReadFabric(frame))
	}
	if l.Traits&packet.InSteered != 0 {
		k.SetSteered(packet.ReadSteered(frame[l.L2-packet.SteeredLen:]))
	}
}

// SetFabric stores the fields of a fabric header.
func (k *Key) SetFabric(h packet.Fabric) {
	k.SetMAC(FabricDst, h.Dst)
	k.SetMAC(FabricSrc, h.Src)
	k.Set(FabricHops, uint64(h.Hops))
	k.Set(FabricPurpose, uint64(h.Purpose))
	k.Set(FabricGroup, uint64(h.Group))
	k.Set(FabricEntropy, uint64(h.Entropy))
}

// SetSteered stores the fields of the policy core's header.
func (k *Key) SetSteered(h packet.Steered) {
	k.SetMAC(SteeredDst, h.Dst)
	k.SetMAC(SteeredSrc, h.Src)
	k.Set(SteeredInfo, uint64(h.Info))
}

// KeyOf parses a frame without looking inside encapsulations.
func KeyOf(frame []byte, in Port) (k Key) {
	var l packet.Layout
	l.Parse(frame, false)
	k.Extract(frame, &l, in)
	return k
}

// Traits is what the parser noticed about the frame.
func (k *Key) Traits() packet.Traits { return packet.Traits(k[2] >> 48) }

// SetTraits replaces the traits.
func (k *Key) SetTraits(t packet.Traits) { k[2] = k[2]&(1<<48-1) | uint64(t)<<48 }

// In is the ingress port.
func (k *Key) In() Port { return Port(bits.ReverseBytes32(uint32(k[Words-1]))) }

// Type is the EtherType after any VLAN tags.
func (k *Key) Type() packet.EtherType {
	return packet.EtherType(bits.ReverseBytes16(uint16(k[1] >> 32)))
}

// Proto is the IP protocol.
func (k *Key) Proto() packet.Proto { return packet.Proto(k[2] >> 32) }

// IPs is the source and destination of an IP packet, or invalid addresses.
func (k *Key) IPs() (src, dst netip.Addr) {
	switch k.Type() {
	case packet.TypeIPv4:
		return k.Addr(IPv4Src), k.Addr(IPv4Dst)
	case packet.TypeIPv6:
		return k.Addr(IPv6Src), k.Addr(IPv6Dst)
	}
	return src, dst
}

// Ports is the transport source and destination, or the ICMP type and code.
func (k *Key) Ports() (src, dst uint16) {
	return bits.ReverseBytes16(uint16(k[2])), bits.ReverseBytes16(uint16(k[2] >> 16))
}

// Or adds the bits of other.
func (k *Key) Or(other *Key) {
	for i := range k {
		k[i] |= other[i]
	}
}

// And keeps the bits of mask.
func (k *Key) And(mask *Key) {
	for i := range k {
		k[i] &= mask[i]
	}
}

// Cacheable reports whether the flow table holds every bit of this mask that
// can differ between two frames on a port.
func (k *Key) Cacheable() bool { return k[CachedWords]|k[CachedWords+1]|k[contextWord-1] == 0 }

// Hash mixes the bits under mask. It is the same in every process, and so no
// defence against chosen keys.
func (k *Key) Hash(mask *Key) uint64 {
	var h uint64
	for i, m := range mask {
		if m != 0 {
			hi, lo := bits.Mul64(h^k[i]&m^0x9e3779b97f4a7c15, 0xd6e8feb86659fd93)
			h = hi ^ lo
		}
	}
	return h
}
