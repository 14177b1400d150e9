package packet

import (
	"net/netip"
	"slices"
)

// What RFC 1191 and RFC 8201 fix.
const (
	icmpUnreachable, icmpFragmentationNeeded = 3, 4
	icmpv6TooBig                             = 2
	dontFragment                             = 0x4000
	// Every link carries packets of these lengths, so an error is no longer.
	leastIPv4, leastIPv6 = 576, 1280
	icmpErrorLen         = 8
)

// TooBig builds the ICMP error by which a frame's destination would ask for frames of at most
// so many bytes. It returns nil for a frame that may be fragmented, or that gets no errors.
func TooBig(frame []byte, longest int) []byte {
	var l Layout
	l.Parse(frame, false)
	if l.L3 == 0 || l.Type != TypeIPv4 && l.Type != TypeIPv6 || l.Traits&LaterFragment != 0 || !Ethernet(frame).Dst().IsStation() {
		return nil
	}
	answer := Spec{DstMAC: Ethernet(frame).Src(), SrcMAC: Ethernet(frame).Dst(), Proto: ProtoICMPv6, SrcPort: icmpv6TooBig}
	addresses := l.Addresses(frame)
	answer.Dst, _ = netip.AddrFromSlice(addresses[:len(addresses)/2])
	answer.Src, _ = netip.AddrFromSlice(addresses[len(addresses)/2:])
	least, quoted, isError := leastIPv6, leastIPv6-IPv6Len-icmpErrorLen, func(kind byte) bool { return kind < ICMPv6Echo }
	if l.Type == TypeIPv4 {
		if be.Uint16(frame[l.L3+6:])&dontFragment == 0 {
			return nil
		}
		answer.Proto, answer.SrcPort, answer.DstPort = ProtoICMP, icmpUnreachable, icmpFragmentationNeeded
		least, quoted, isError = leastIPv4, leastIPv4-IPv4Len-icmpErrorLen, func(kind byte) bool { return kind != ICMPEcho && kind != ICMPEchoReply }
	}
	mtu := longest - l.L3
	if mtu < least || answer.Dst.IsUnspecified() || answer.Dst.IsMulticast() || answer.Src.IsMulticast() || l.L4 != 0 && l.Proto.IsICMP(l.Type) && isError(frame[l.L4]) {
		return nil
	}
	answer.Payload = append(be.AppendUint32(nil, uint32(mtu)), frame[l.L3:min(l.End, l.L3+quoted)]...)
	return slices.Insert(answer.Frame(), AddressesLen, frame[AddressesLen:l.L3-2]...) // the frame's tags
}
