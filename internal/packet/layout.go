package packet

// Traits are facts about a frame that no header field states by itself.
type Traits uint16

// The values are shared with the kernel path.
const (
	Fragment      Traits = 1 << iota // any fragment
	LaterFragment                    // one without the transport header
	Malformed                        // a header is cut short or contradicts itself
	Options                          // IPv4 options or IPv6 extension headers
	Stacked                          // more than one VLAN tag
	ServiceTag                       // the outer tag is IEEE 802.1ad's
	InFabric                         // inside a Fabric header
	InSteered                        // inside a Steered header
	LastHop                          // TTL or hop limit of 0 or 1
	Opens                            // TCP with SYN and without ACK, or SCTP with no verification tag
)

// IPv6 extension headers, as OpenFlow's IPV6_EXTHDR field reports them.
const (
	extNoNext = 1 << iota
	extESP
	extAuth
	extDest
	extFragment
	extRouting
	extHop
	extRepeated
	extUnordered
)

// maxTags bounds the work on one frame; a deeper stack is Malformed.
const maxTags = 8

// Layout says where the headers of a frame are. L3 and L4 are 0 unless that
// header is there in full.
type Layout struct {
	L2         int // the innermost Ethernet header
	Body       int // what follows the last EtherType
	L3, L4     int
	End        int // of the IP packet, before any padding
	Type       EtherType
	Proto      Proto
	Traits     Traits
	Extensions uint16
	FragmentID uint32
	protoAt    int
}

// Parse finds the headers of a frame. If unwrap is set it looks inside
// Weir's encapsulations. It accepts any bytes.
func (l *Layout) Parse(frame []byte, unwrap bool) {
	*l = Layout{}
	if len(frame) < EthernetLen {
		l.Traits = Malformed
		return
	}
	if unwrap {
		l.unwrap(frame)
	}
	at := l.L2 + AddressesLen
	l.Type = EtherType(be.Uint16(frame[at:]))
	for tags := 0; l.Type.IsVLAN(); tags++ {
		if len(frame) < at+TagLen+2 || tags == maxTags {
			l.Traits |= Malformed
			break
		}
		if tags > 0 {
			l.Traits |= Stacked
		} else if l.Type == TypeSVLAN {
			l.Traits |= ServiceTag
		}
		at += TagLen
		l.Type = EtherType(be.Uint16(frame[at:]))
	}
	l.Body = at + 2
	body := frame[l.Body:]
	switch l.Type {
	case TypeIPv4:
		l.ipv4(frame)
	case TypeIPv6:
		l.ipv6(frame)
	case TypeARP:
		l.expect(len(body) >= ARPLen && [6]byte(body) == arpPrefix)
	case TypeMPLS, TypeMPLSGroup:
		l.expect(len(body) >= MPLSLen)
	case TypePBB:
		l.expect(len(body) >= PBBLen)
	default:
		l.Type = max(l.Type, TypeNone)
	}
}

// Tagged reports whether the frame has a VLAN tag.
func (l *Layout) Tagged() bool { return l.Body > l.L2+EthernetLen }

func (l *Layout) unwrap(frame []byte) {
	if len(frame) >= FabricLen+EthernetLen && Ethernet(frame).Type() == TypeWeir && Kind(frame[EthernetLen]) == KindFabric {
		l.L2, l.Traits = FabricLen, InFabric
	}
	if rest := frame[l.L2:]; len(rest) >= SteeredLen+EthernetLen && Ethernet(rest).Type() == TypeSteered {
		l.L2 += SteeredLen
		l.Traits |= InSteered
	}
}

func (l *Layout) expect(whole bool) bool {
	if whole {
		l.L3 = l.Body
	} else {
		l.Traits |= Malformed
	}
	return whole
}

func (l *Layout) ipv4(frame []byte) {
	h := IPv4(frame[l.Body:])
	if !l.expect(len(h) >= IPv4Len && h[0]>>4 == 4 && h.HeaderLen() >= IPv4Len && h.HeaderLen() <= h.TotalLen() && h.TotalLen() <= len(h)) {
		return
	}
	l.End, l.Proto, l.protoAt = l.L3+h.TotalLen(), h.Proto(), l.L3+9
	if h.HeaderLen() > IPv4Len {
		l.Traits |= Options
	}
	if h.TTL() <= 1 {
		l.Traits |= LastHop
	}
	if position := be.Uint16(h[6:]); position&0x3fff != 0 {
		l.Traits |= Fragment
		l.FragmentID = uint32(h.ID())
		if position&0x1fff != 0 {
			l.Traits |= LaterFragment
			return
		}
	}
	l.transport(frame, l.L3+h.HeaderLen())
}

func (l *Layout) ipv6(frame []byte) {
	h := IPv6(frame[l.Body:])
	if !l.expect(len(h) >= IPv6Len && h[0]>>4 == 6 && h.TotalLen() <= len(h)) {
		return
	}
	l.End, l.protoAt = l.L3+h.TotalLen(), l.L3+6
	if h.TTL() <= 1 {
		l.Traits |= LastHop
	}
	at, rank, destinations := l.L3+IPv6Len, 0, 0
	for {
		l.Proto = Proto(frame[l.protoAt])
		bit, place := extension(l.Proto)
		if bit == 0 {
			l.transport(frame, at)
			return
		}
		if bit == extDest { // may come before the routing header, and once more at the end
			if destinations++; rank >= place {
				place = 6
			}
		}
		if l.Extensions&bit != 0 && (bit != extDest || destinations > 2) {
			l.Extensions |= extRepeated
		}
		if place < rank && bit != extESP {
			l.Extensions |= extUnordered
		}
		rank = place
		l.Extensions |= bit
		if bit == extNoNext || bit == extESP {
			return
		}
		l.Traits |= Options
		n := l.extensionLen(frame[at:l.End])
		if n == 0 {
			l.Traits |= Malformed
			return
		}
		l.protoAt = at
		if bit == extFragment && l.fragment6(frame[at:]) {
			l.Proto = Proto(frame[at])
			return
		}
		at += n
	}
}

// extension gives a header's bit and its place in RFC 8200's order.
func extension(p Proto) (bit uint16, place int) {
	switch p {
	case ProtoHopByHop:
		return extHop, 1
	case ProtoDestOpts:
		return extDest, 2
	case ProtoRouting:
		return extRouting, 3
	case ProtoFragment:
		return extFragment, 4
	case ProtoAH:
		return extAuth, 5
	case ProtoESP:
		return extESP, 6
	case ProtoNone:
		return extNoNext, 7
	}
	return 0, 0
}

func (l *Layout) extensionLen(h []byte) int {
	if len(h) < 8 {
		return 0
	}
	n := (int(h[1]) + 1) * 8
	switch l.Proto {
	case ProtoFragment:
		n = 8
	case ProtoAH:
		n = (int(h[1]) + 2) * 4
	}
	if n > len(h) {
		return 0
	}
	return n
}

// fragment6 reads a fragment header and reports a later fragment.
func (l *Layout) fragment6(h []byte) bool {
	position := be.Uint16(h[2:])
	if position&0xfff9 != 0 {
		l.Traits |= Fragment
		l.FragmentID = be.Uint32(h[4:])
	}
	if position&0xfff8 != 0 {
		l.Traits |= LaterFragment
	}
	return l.Traits&LaterFragment != 0
}

func (l *Layout) transport(frame []byte, at int) {
	var need int
	switch l.Proto {
	case ProtoTCP:
		need = TCPLen
	case ProtoUDP:
		need = UDPLen
	case ProtoSCTP:
		need = SCTPLen
	}
	if l.Proto.IsICMP(l.Type) {
		need = ICMPLen
	}
	if l.End-at < need {
		l.Traits |= Malformed
		return
	}
	l.L4 = at
	// Only an INIT may lack the tag (RFC 9260, 8.5.1).
	if l.Proto == ProtoTCP && TCP(frame[at:]).Flags()&(SYN|ACK) == SYN || l.Proto == ProtoSCTP && be.Uint32(frame[at+4:]) == 0 {
		l.Traits |= Opens
	}
}

// Transport is the transport header and its payload, or nil.
func (l *Layout) Transport(frame []byte) []byte {
	if l.L4 == 0 {
		return nil
	}
	return frame[l.L4:l.End]
}

// Discovery is the frame's neighbor solicitation or advertisement, or nil.
func (l *Layout) Discovery(frame []byte) Discovery {
	h := l.Transport(frame)
	if l.Type != TypeIPv6 || l.Proto != ProtoICMPv6 || len(h) < DiscoveryLen || (h[0] != ICMPv6Solicit && h[0] != ICMPv6Advert) {
		return nil
	}
	return h
}

// Addresses is the IP source followed by the destination. L3 must be IP.
func (l *Layout) Addresses(frame []byte) []byte {
	if l.Type == TypeIPv4 {
		return IPv4(frame[l.L3:]).Addresses()
	}
	return IPv6(frame[l.L3:]).Addresses()
}
