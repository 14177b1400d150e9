package packet

import (
	"encoding/binary"
	"net/netip"
)

const (
	optionEnd = 0
	optionPad = 1
	optionMSS = 2
	mssLen    = 4
)

// Window is how many more bytes the sender will take, unscaled.
func (h TCP) Window() uint16 { return binary.BigEndian.Uint16(h[14:]) }

// MSS is the largest segment that the sender of a SYN will take, or 0.
func (h TCP) MSS() uint16 {
	for o := h[TCPLen:h.HeaderLen()]; len(o) >= 2 && o[0] != optionEnd; {
		switch n := int(o[1]); {
		case o[0] == optionPad:
			o = o[1:]
		case n < 2 || n > len(o):
			return 0
		case o[0] == optionMSS && n == mssLen:
			return binary.BigEndian.Uint16(o[2:])
		default:
			o = o[n:]
		}
	}
	return 0
}

// TCPFrame is Frame for a TCP segment with a window. A SYN announces mss in place
// of any payload.
func (s Spec) TCPFrame(window, mss uint16) []byte {
	if s.Proto = ProtoTCP; s.Flags&SYN != 0 {
		s.Payload = binary.BigEndian.AppendUint16([]byte{optionMSS, mssLen}, mss)
	}
	frame := s.Frame()
	var l Layout
	l.Parse(frame, false)
	h := l.Transport(frame)
	if s.Flags&SYN != 0 {
		h[12] = (TCPLen + mssLen) / 4 << 4
	}
	binary.BigEndian.PutUint16(h[14:], window)
	l.Seal(frame)
	return frame
}

// Endpoints is the source and destination of a frame with a TCP or UDP header.
func (l *Layout) Endpoints(frame []byte) (src, dst netip.AddrPort) {
	both, h := l.Addresses(frame), l.Transport(frame)
	from, _ := netip.AddrFromSlice(both[:len(both)/2])
	to, _ := netip.AddrFromSlice(both[len(both)/2:])
	return netip.AddrPortFrom(from, binary.BigEndian.Uint16(h)), netip.AddrPortFrom(to, binary.BigEndian.Uint16(h[2:]))
}

// IntactIPv4 reports whether an IPv4 frame with a TCP, UDP or ICMP header has the
// right checksums.
func (l *Layout) IntactIPv4(frame []byte) bool {
	h := l.Transport(frame)
	var pseudo uint64
	if l.Proto != ProtoICMP {
		pseudo = Sum(binary.BigEndian.AppendUint16([]byte{0, byte(l.Proto)}, uint16(len(h))), Sum(l.Addresses(frame), 0))
	}
	unsummed := l.Proto == ProtoUDP && binary.BigEndian.Uint16(h[6:]) == 0
	return Fold(Sum(frame[l.L3:l.L4], 0)) == 0xffff && (unsummed || Fold(Sum(h, pseudo)) == 0xffff)
}
