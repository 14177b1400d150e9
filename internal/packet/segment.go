package packet

// Segments cuts a TCP or UDP frame that its sender left for a network card to
// cut, into frames of at most size bytes of payload.
type Segments struct {
	frame   []byte
	layout  Layout // of the packet that is cut
	tunnel  Layout // of the one around it, if L4 is not 0
	seeded  bool   // the checksum is continued from the sender's
	headers int
	size    int
	next    int
	count   uint16
}

// Reset starts on a frame, and reports whether it can be cut.
func (s *Segments) Reset(frame []byte, size int) bool {
	*s = Segments{}
	s.layout.Parse(frame, true)
	return s.start(frame, size)
}

// ResetAt is Reset for an unfinished checksum whose transport header is at an offset,
// which may lie inside a tunnel over UDP, GRE or IP.
func (s *Segments) ResetAt(frame []byte, transport, size int) bool {
	*s = Segments{}
	if s.layout.Parse(frame, true); s.layout.L4 != transport {
		s.tunnel = s.layout
		if !s.layout.enter(frame, transport) {
			return false
		}
	}
	s.seeded = s.layout.Traits&Options != 0
	return s.start(frame, size)
}

// enter moves from a tunnel's packet to the one inside, whose transport header is at an
// offset. It works back from there, so it need not know the tunnel's own header.
func (l *Layout) enter(frame []byte, transport int) bool {
	outer := *l
	if outer.L4 == 0 || outer.Traits&Fragment != 0 || outer.Proto == ProtoTCP {
		return false
	}
	for at := transport - IPv4Len; at >= outer.L4 && transport < outer.End; at -= 4 {
		*l = Layout{Body: at}
		switch frame[at] >> 4 {
		case 4:
			l.Type = TypeIPv4
			l.ipv4(frame)
		case 6:
			l.Type = TypeIPv6
			l.ipv6(frame)
		}
		if l.L4 == transport && l.End == outer.End {
			return true
		}
	}
	return false
}

func (s *Segments) start(frame []byte, size int) bool {
	l := &s.layout
	if l.L4 == 0 || size <= 0 || l.Traits&Fragment != 0 {
		return false
	}
	headers := l.L4 + UDPLen
	if l.Proto == ProtoTCP {
		headers = l.L4 + max(TCPLen, TCP(frame[l.L4:]).HeaderLen())
	} else if l.Proto != ProtoUDP {
		return false
	}
	if headers >= l.End {
		return false
	}
	s.frame, s.headers, s.size, s.next = frame[:l.End], headers, size, headers
	return true
}

// NextLen is the length of the next frame, or 0 after the last.
func (s *Segments) NextLen() int {
	if s.next == len(s.frame) {
		return 0
	}
	return s.headers + min(s.size, len(s.frame)-s.next)
}

// Next writes the next frame to out, which is NextLen bytes long.
func (s *Segments) Next(out []byte) {
	copy(out, s.frame[:s.headers])
	sent := s.next - s.headers
	s.next += copy(out[s.headers:], s.frame[s.next:])
	l := s.resize(out, s.layout)
	if h := out[l.L4:]; l.Proto == ProtoTCP {
		be.PutUint32(h[4:], TCP(h).Seq()+uint32(sent))
		if sent > 0 {
			h[13] &^= CWR
		}
		if s.next < len(s.frame) {
			h[13] &^= FIN | PSH
		}
	}
	l.Seal(out)
	if s.seeded {
		// The pseudo-header names the end of a source route, which the sender's sum has in it.
		field := l.checksumField(out)
		seed := uint64(be.Uint16(s.layout.checksumField(s.frame))) + uint64(^Fold(uint64(s.layout.End-l.L4))) + uint64(l.End-l.L4)
		be.PutUint16(field, Fold(seed))
		FinishAt(out[l.L4:], field)
	}
	if s.tunnel.L4 != 0 {
		sealTunnel(out, s.resize(out, s.tunnel))
	}
	s.count++
}

// resize makes a packet end where the frame does.
func (s *Segments) resize(frame []byte, l Layout) Layout {
	l.End = len(frame)
	if ip := frame[l.L3:]; l.Type == TypeIPv4 {
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], IPv4(ip).ID()+s.count)
	} else {
		be.PutUint16(ip[4:], uint16(len(ip)-IPv6Len))
	}
	if l.Proto == ProtoUDP {
		be.PutUint16(frame[l.L4+4:], uint16(l.End-l.L4))
	}
	return l
}

// sealTunnel computes those checksums of a tunnel that its sender asked for.
func sealTunnel(frame []byte, l Layout) {
	const protoGRE, greHasChecksum = 47, 0x80
	switch h := l.Transport(frame); {
	case l.Proto == protoGRE && h[0]&greHasChecksum != 0:
		clear(h[4:6])
		FinishAt(h, h[4:6])
	case l.Proto == ProtoUDP && be.Uint16(l.checksumField(frame)) == 0:
		l.L4 = 0
	}
	l.Seal(frame)
}
