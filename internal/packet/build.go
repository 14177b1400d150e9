package packet

import (
	"cmp"
	"net/netip"
	"slices"
)

// Spec describes an IP frame to build. For ICMP, SrcPort is the type and
// DstPort the code, and Payload starts after the checksum.
type Spec struct {
	DstMAC, SrcMAC   MAC
	Src, Dst         netip.Addr
	Proto            Proto
	TOS, TTL         uint8 // a TTL of 0 stands for 64
	SrcPort, DstPort uint16
	Seq, Ack         uint32
	Flags            uint8
	Payload          []byte
}

// Frame builds the frame, with right checksums.
func (s Spec) Frame() []byte {
	body := append(s.transport(), s.Payload...)
	ttl := cmp.Or(s.TTL, 64)
	b := make([]byte, 0, EthernetLen+IPv6Len+len(body))
	if s.Src.Is4() {
		b = append(AppendEthernet(b, s.DstMAC, s.SrcMAC, TypeIPv4), 0x45, s.TOS)
		b = append(be.AppendUint16(b, uint16(IPv4Len+len(body))), 0, 0, 0, 0, ttl, byte(s.Proto), 0, 0)
	} else {
		b = be.AppendUint32(AppendEthernet(b, s.DstMAC, s.SrcMAC, TypeIPv6), 6<<28|uint32(s.TOS)<<20)
		b = append(be.AppendUint16(b, uint16(len(body))), byte(s.Proto), ttl)
	}
	b = append(append(append(b, s.Src.AsSlice()...), s.Dst.AsSlice()...), body...)
	var l Layout
	l.Parse(b, false)
	l.Seal(b)
	return b
}

func (s Spec) transport() []byte {
	h := be.AppendUint16(be.AppendUint16(nil, s.SrcPort), s.DstPort)
	switch s.Proto {
	case ProtoTCP:
		return append(be.AppendUint32(be.AppendUint32(h, s.Seq), s.Ack), TCPLen/4<<4, s.Flags, 0xff, 0xff, 0, 0, 0, 0)
	case ProtoUDP:
		return append(be.AppendUint16(h, uint16(UDPLen+len(s.Payload))), 0, 0)
	case ProtoSCTP:
		return append(h, 0, 0, 0, s.Flags&SYN^SYN, 0, 0, 0, 0) // SYN stands for an INIT, whose tag is 0
	case ProtoICMP, ProtoICMPv6:
		return []byte{byte(s.SrcPort), byte(s.DstPort), 0, 0}
	}
	return nil
}

// Station is a MAC address with one of its IP addresses.
type Station struct {
	MAC MAC
	IP  netip.Addr
}

func arp(op uint16, dst MAC, sender, target Station) []byte {
	b := be.AppendUint16(append(AppendEthernet(nil, dst, sender.MAC, TypeARP), arpPrefix[:]...), op)
	return slices.Concat(b, sender.MAC[:], sender.IP.AsSlice(), target.MAC[:], target.IP.AsSlice())
}

// Solicit builds the ARP request or neighbor solicitation by which from asks
// for target.
func Solicit(from Station, target netip.Addr) []byte {
	if target.Is4() {
		return arp(ARPRequest, Broadcast, from, Station{IP: target})
	}
	t := target.As16()
	group := netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, t[13], t[14], t[15]})
	payload := slices.Concat(make([]byte, 4), t[:])
	if !from.IP.IsUnspecified() {
		payload = slices.Concat(payload, []byte{1, 1}, from.MAC[:])
	}
	return Spec{DstMAC: GroupMAC(group), SrcMAC: from.MAC, Src: from.IP, Dst: group,
		Proto: ProtoICMPv6, TTL: 255, SrcPort: ICMPv6Solicit, Payload: payload}.Frame()
}

// Advertise builds the ARP reply or neighbor advertisement by which owner
// answers asker.
func Advertise(owner, asker Station, router bool) []byte {
	if owner.IP.Is4() {
		return arp(ARPReply, asker.MAC, owner, asker)
	}
	const isRouter, solicited, override = 0x80, 0x40, 0x20
	flags := byte(solicited | override)
	if asker.IP.IsUnspecified() { // the asker is testing whether the address is free
		asker.IP, flags = netip.IPv6LinkLocalAllNodes(), override
	}
	if router {
		flags |= isRouter
	}
	return Spec{DstMAC: asker.MAC, SrcMAC: owner.MAC, Src: owner.IP, Dst: asker.IP, Proto: ProtoICMPv6, TTL: 255,
		SrcPort: ICMPv6Advert, Payload: slices.Concat([]byte{flags, 0, 0, 0}, owner.IP.AsSlice(), []byte{2, 1}, owner.MAC[:])}.Frame()
}

// GroupMAC is the Ethernet address of an IP multicast group.
func GroupMAC(group netip.Addr) MAC {
	b := group.As16()
	if group.Is4() {
		return MAC{1, 0, 0x5e, b[13] & 0x7f, b[14], b[15]}
	}
	return MAC{0x33, 0x33, b[12], b[13], b[14], b[15]}
}
