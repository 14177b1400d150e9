package packet

import (
	"encoding/binary"
	"hash/crc32"
	"math/bits"
)

// Sum adds b to a running Internet checksum (RFC 1071). Only the last piece
// of a message may have an odd length.
func Sum(b []byte, sum uint64) uint64 {
	// The sum does not depend on byte order, so words are added as they lie in
	// memory and the result is swapped once.
	le := binary.LittleEndian
	var acc, carry uint64
	for ; len(b) >= 32; b = b[32:] {
		acc, carry = bits.Add64(acc, le.Uint64(b), carry)
		acc, carry = bits.Add64(acc, le.Uint64(b[8:]), carry)
		acc, carry = bits.Add64(acc, le.Uint64(b[16:]), carry)
		acc, carry = bits.Add64(acc, le.Uint64(b[24:]), carry)
	}
	acc = acc>>32 + acc&0xffffffff + carry
	for ; len(b) >= 2; b = b[2:] {
		acc += uint64(le.Uint16(b))
	}
	if len(b) == 1 {
		acc += uint64(b[0])
	}
	return sum + uint64(bits.ReverseBytes16(Fold(acc)))
}

// Fold reduces a running sum to 16 bits.
func Fold(sum uint64) uint16 {
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

// adjust corrects a checksum field after the sum of what it covers went from
// before to after (RFC 1624). A sum that was wrong stays wrong.
func adjust(field []byte, before, after uint64) {
	be.PutUint16(field, ^Fold(uint64(^be.Uint16(field))+uint64(^Fold(before))+after))
}

// checksumField is the transport header's Internet checksum, or nil.
func (l *Layout) checksumField(frame []byte) []byte {
	switch {
	case l.L4 == 0:
		return nil
	case l.Proto == ProtoTCP:
		return frame[l.L4+16:][:2]
	case l.Proto == ProtoUDP:
		return frame[l.L4+6:][:2]
	case l.Proto.IsICMP(l.Type):
		return frame[l.L4+2:][:2]
	}
	return nil
}

func (l *Layout) pseudoSum(frame []byte) uint64 {
	if l.Proto == ProtoICMP {
		return 0
	}
	return Sum(l.Addresses(frame), uint64(l.Proto)+uint64(l.End-l.L4))
}

// FinishChecksum completes a TCP or UDP checksum that the sender left to its
// network card, as the peer of a veth or tap does. Such a field holds the sum
// of the pseudo-header. If that happens to be the right checksum, completing
// it gives the same value again. A frame in an encapsulation is already complete.
func (l *Layout) FinishChecksum(frame []byte) {
	if l.L4 == 0 || l.Traits&(Fragment|InFabric|InSteered) != 0 || (l.Proto != ProtoTCP && l.Proto != ProtoUDP) {
		return
	}
	field := l.checksumField(frame)
	if sum := be.Uint16(field); sum != 0 && sum == Fold(l.pseudoSum(frame)) {
		FinishAt(frame[l.L4:l.End], field)
	}
}

// FinishAt stores the checksum of covered in field, which lies inside it.
func FinishAt(covered, field []byte) {
	sum := ^Fold(Sum(covered, 0))
	if sum == 0 {
		sum = 0xffff // to UDP, zero means that there is no checksum
	}
	be.PutUint16(field, sum)
}

// Seal computes the IP and transport checksums afresh.
func (l *Layout) Seal(frame []byte) {
	if l.Type == TypeIPv4 && l.L3 != 0 {
		IPv4(frame[l.L3:]).Seal()
	}
	if field := l.checksumField(frame); field != nil {
		be.PutUint16(field, Fold(l.pseudoSum(frame)))
		FinishAt(frame[l.L4:l.End], field)
	} else if l.Proto == ProtoSCTP && l.L4 != 0 {
		h := l.Transport(frame)
		binary.LittleEndian.PutUint32(h[8:], sctpSum(h))
	}
}

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	zeroCRC    [4]byte
)

// sctpSum is RFC 9260's CRC32c, taken with the checksum field as zero.
func sctpSum(h []byte) uint32 {
	sum := crc32.Update(0, castagnoli, h[:8])
	return crc32.Update(crc32.Update(sum, castagnoli, zeroCRC[:]), castagnoli, h[SCTPLen:])
}
