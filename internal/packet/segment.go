package packet

// Segments cuts a TCP or UDP frame that its sender left for a network card to
// cut, into frames of at most size bytes of payload.
type Segments struct {
	frame   []byte
	layout  Layout
	headers int
	size    int
	next    int
	count   uint16
}

// Reset starts on a frame, and reports whether it can be cut.
func (s *Segments) Reset(frame []byte, size int) bool {
	*s = Segments{}
	l := &s.layout
	if l.Parse(frame, true); l.L4 == 0 || size <= 0 || l.Traits&Fragment != 0 {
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
	l := s.layout
	l.End = len(out)
	if ip := out[l.L3:]; l.Type == TypeIPv4 {
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], IPv4(ip).ID()+s.count)
	} else {
		be.PutUint16(ip[4:], uint16(len(ip)-IPv6Len))
	}
	s.count++
	if h := out[l.L4:]; l.Proto == ProtoUDP {
		be.PutUint16(h[4:], uint16(len(h)))
	} else {
		be.PutUint32(h[4:], TCP(h).Seq()+uint32(sent))
		if sent > 0 {
			h[13] &^= CWR
		}
		if s.next < len(s.frame) {
			h[13] &^= FIN | PSH
		}
	}
	l.Seal(out)
}
