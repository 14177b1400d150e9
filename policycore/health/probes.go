package health

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/weirswitch/weir/internal/packet"
)

const (
	firstPort = 49152 // RFC 6335's dynamic range
	portCount = 16384
	window    = 4096
	mss       = 1220 // fits any IPv6 link
)

func (c *Checker) spec() packet.Spec {
	return packet.Spec{DstMAC: c.peer, SrcMAC: c.self, Src: c.check.From, Dst: c.check.To.Addr()}
}

// echo has the round as its sequence number, and the salt as its data.
func (c *Checker) echo() packet.Spec {
	s := c.spec()
	if s.Proto, s.SrcPort = packet.ProtoICMP, packet.ICMPEcho; s.Dst.Is6() {
		s.Proto, s.SrcPort = packet.ProtoICMPv6, packet.ICMPv6Echo
	}
	s.Payload = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, c.salt<<16|uint32(c.round)), c.salt)
	return s
}

func (c *Checker) hearEcho(l *packet.Layout, frame []byte) {
	const round, salt, end = packet.ICMPLen + 2, packet.ICMPLen + 4, packet.ICMPLen + 8
	m := l.Transport(frame)
	if len(m) >= end && (l.Proto == packet.ProtoICMP && m[0] == packet.ICMPEchoReply || l.Proto == packet.ProtoICMPv6 && m[0] == packet.ICMPv6EchoReply) &&
		c.recent(binary.BigEndian.Uint16(m[round:])) && binary.BigEndian.Uint32(m[salt:]) == c.salt {
		c.answered()
	}
}

// segment belongs to a round's connection. Its sequence numbers hold the round in
// their high half, so acknowledgements carry all the state that there is.
func (c *Checker) segment(round, sent uint16, ack uint32, flags uint8, payload []byte) []byte {
	s := c.spec()
	s.Proto, s.SrcPort, s.DstPort = packet.ProtoTCP, firstPort+(round+uint16(c.salt))%portCount, c.check.To.Port()
	s.Seq, s.Ack, s.Flags, s.Payload = c.salt+uint32(round)<<16+uint32(sent), ack, flags, payload
	return s.TCPFrame(window, mss)
}

func (c *Checker) hearSegment(l *packet.Layout, frame []byte) []byte {
	tcp := packet.TCP(l.Transport(frame))
	if source, _ := l.Endpoints(frame); source != c.check.To || len(tcp) < packet.TCPLen || tcp.HeaderLen() > len(tcp) || tcp.Flags()&(packet.ACK|packet.RST) != packet.ACK {
		return nil
	}
	round, sent, body := uint16((tcp.Ack()-c.salt)>>16), uint16(tcp.Ack()-c.salt), tcp[tcp.HeaderLen():]
	switch opens := tcp.Flags()&packet.SYN != 0; {
	case !c.recent(round):
	case opens && c.check.Method == HTTP:
		request := fmt.Appendf(nil, "GET %s HTTP/1.0\r\nHost: %v\r\nUser-Agent: weir-health\r\n\r\n", cmp.Or(c.check.Path, "/"), c.check.To)
		return c.segment(round, sent, tcp.Seq()+1, packet.ACK|packet.PSH, request)
	case opens || goodStatus(body):
		c.answered()
	case len(body) == 0 && tcp.Flags()&packet.FIN == 0:
		return nil // the answer is still to come
	}
	return c.segment(round, sent, 0, packet.RST, nil)
}

func goodStatus(response []byte) bool {
	version, status, _ := bytes.Cut(response, []byte(" "))
	return bytes.HasPrefix(version, []byte("HTTP/1.")) && len(status) >= 3 && (status[0] == '2' || status[0] == '3')
}
