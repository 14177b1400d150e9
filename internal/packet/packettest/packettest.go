// Package packettest makes frames for tests.
package packettest

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/packet"
)

// MAC is the address of test host n.
func MAC(n int) packet.MAC { return packet.MACFrom(0x020000000000 + uint64(n)) }

// IP is the IPv4 address of test host n.
func IP(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}) }

// IP6 is the IPv6 address of test host n.
func IP6(n int) netip.Addr { return netip.AddrFrom16([16]byte{0xfd, 14: byte(n >> 8), byte(n)}) }

// Spec describes a frame between two test hosts.
func Spec(from, to int, proto packet.Proto, srcPort, dstPort uint16) packet.Spec {
	return packet.Spec{SrcMAC: MAC(from), DstMAC: MAC(to), Src: IP(from), Dst: IP(to),
		Proto: proto, SrcPort: srcPort, DstPort: dstPort, Payload: make([]byte, 18)}
}

// UDP is a datagram between two test hosts.
func UDP(from, to int, dstPort uint16) []byte {
	return Spec(from, to, packet.ProtoUDP, 40000, dstPort).Frame()
}

// Valid is a well-formed IP frame among a few hosts and ports, so that flows
// recur.
func Valid(r *rand.Rand) []byte {
	protos := []packet.Proto{packet.ProtoTCP, packet.ProtoUDP, packet.ProtoSCTP, packet.ProtoICMP}
	from, to := 1+r.IntN(2), 3+r.IntN(2)
	s := Spec(from, to, protos[r.IntN(len(protos))], uint16(8*r.IntN(2)), uint16(80+r.IntN(3)))
	if r.IntN(3) == 0 {
		s.Src, s.Dst = IP6(from), IP6(to)
		if s.Proto == packet.ProtoICMP {
			s.Proto = packet.ProtoICMPv6
		}
	}
	s.TOS, s.TTL, s.Flags = uint8(r.IntN(2)*0xb9), uint8(1+r.IntN(2)*63), uint8(r.IntN(2)*packet.ACK|packet.SYN)
	s.Payload = make([]byte, 4+r.IntN(1+r.IntN(1300)))
	for i := range s.Payload {
		s.Payload[i] = byte(r.Uint32())
	}
	frame := s.Frame()
	if r.IntN(4) == 0 {
		frame = packet.InsertTag(frame, []packet.EtherType{packet.TypeVLAN, packet.TypeSVLAN}[r.IntN(2)], uint16(10+r.IntN(2)<<13))
	}
	return frame
}

// Random is a frame of at least an Ethernet header: valid, with its checksum
// left unfinished, encapsulated, cut short or damaged.
func Random(r *rand.Rand) []byte {
	frame := Valid(r)
	switch r.IntN(12) {
	case 0:
		frame = packet.Solicit(packet.Station{MAC: MAC(1), IP: IP(1)}, IP(2))
	case 1:
		frame = packet.Solicit(packet.Station{MAC: MAC(1), IP: IP6(1)}, IP6(2))
	case 2:
		frame = packet.InsertTag(frame, packet.TypeVLAN, 7)
	case 3, 4, 5:
		Unfinish(frame)
	}
	if r.IntN(8) == 0 {
		frame = append(packet.Steered{Dst: MAC(9), Src: MAC(8), Info: uint8(r.IntN(2))}.Append(nil), frame...)
	}
	if r.IntN(8) == 0 {
		frame = append(packet.Fabric{Dst: MAC(7), Src: MAC(6), Hops: 5, Purpose: 1, Group: 3, Entropy: uint8(r.IntN(2))}.Append(nil), frame...)
	}
	switch r.IntN(8) {
	case 0:
		frame = frame[:min(len(frame), packet.EthernetLen+r.IntN(80))]
	case 1:
		frame[packet.AddressesLen+r.IntN(min(len(frame)-packet.AddressesLen, 60))] ^= 1 << r.IntN(8)
	}
	return frame
}

// Unfinish leaves a TCP or UDP checksum as a sender with offload does.
func Unfinish(frame []byte) {
	var l packet.Layout
	l.Parse(frame, false)
	if at, ok := map[packet.Proto]int{packet.ProtoTCP: 16, packet.ProtoUDP: 6}[l.Proto]; ok && l.L4 != 0 {
		sum := packet.Sum(l.Addresses(frame), uint64(l.Proto)+uint64(l.End-l.L4))
		binary.BigEndian.PutUint16(frame[l.L4+at:], packet.Fold(sum))
	}
}

// Fragments cuts an untagged IP frame without options into pieces of size
// bytes, a multiple of 8.
func Fragments(frame []byte, id uint16, size int) [][]byte {
	be := binary.BigEndian
	var l packet.Layout
	l.Parse(frame, false)
	var pieces [][]byte
	for at := l.L4; at < l.End; at += size {
		data, more := frame[at:min(at+size, l.End)], uint16(0)
		if at+size < l.End {
			more = 1
		}
		piece := slices.Clone(frame[:l.L4])
		if ip := piece[l.L3:]; l.Type == packet.TypeIPv4 {
			be.PutUint16(ip[2:], uint16(len(ip)+len(data)))
			be.PutUint16(ip[4:], id)
			be.PutUint16(ip[6:], more<<13|uint16(at-l.L4)/8)
			packet.IPv4(ip).Seal()
		} else {
			be.PutUint16(ip[4:], uint16(8+len(data)))
			ip[6] = byte(packet.ProtoFragment)
			piece = be.AppendUint32(be.AppendUint16(append(piece, byte(l.Proto), 0), uint16(at-l.L4)|more), uint32(id))
		}
		pieces = append(pieces, append(piece, data...))
	}
	return pieces
}
