package flow

import (
	"net/netip"
	"time"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// Tuple is one direction of a flow. ICMP keeps its type and code in the ports.
type Tuple struct {
	Src, Dst         [16]byte
	SrcMAC, DstMAC   packet.MAC
	Type             packet.EtherType
	SrcPort, DstPort uint16
	Proto            packet.Proto
}

// Tuple is the flow of a frame.
func (k *Key) Tuple() Tuple {
	t := Tuple{SrcMAC: k.MAC(EthSrc), DstMAC: k.MAC(EthDst), Type: k.Type()}
	if t.Type.IsIP() {
		src, dst := k.IPs()
		t.Src, t.Dst, t.Proto = src.As16(), dst.As16(), k.Proto()
		t.SrcPort, t.DstPort = k.Ports()
	}
	return t
}

func (t *Tuple) addr(b [16]byte) netip.Addr {
	switch t.Type {
	case packet.TypeIPv4:
		return netip.AddrFrom16(b).Unmap()
	case packet.TypeIPv6:
		return netip.AddrFrom16(b)
	}
	return netip.Addr{}
}

// SrcAddr is the IP source, or invalid without IP.
func (t *Tuple) SrcAddr() netip.Addr { return t.addr(t.Src) }

// DstAddr is the IP destination, or invalid without IP.
func (t *Tuple) DstAddr() netip.Addr { return t.addr(t.Dst) }

// IsICMP reports a tuple whose ports are a type and a code.
func (t *Tuple) IsICMP() bool { return t.Proto.IsICMP(t.Type) }

// echo gives the types of an echo request and its reply.
func (t *Tuple) echo() (request, reply uint16) {
	if t.Type == packet.TypeIPv6 {
		return packet.ICMPv6Echo, packet.ICMPv6Echo + 1
	}
	return packet.ICMPEcho, 0
}

// Reversed is the tuple of the replies.
func (t *Tuple) Reversed() Tuple {
	r := *t
	r.Src, r.Dst, r.SrcMAC, r.DstMAC = t.Dst, t.Src, t.DstMAC, t.SrcMAC
	switch request, reply := t.echo(); {
	case !t.IsICMP():
		r.SrcPort, r.DstPort = t.DstPort, t.SrcPort
	case t.SrcPort == request:
		r.SrcPort = reply
	case t.SrcPort == reply:
		r.SrcPort = request
	}
	return r
}

// HasReplies is false for ICMP other than an echo request, so that allowing a
// reply never admits requests.
func (t *Tuple) HasReplies() bool {
	request, _ := t.echo()
	return !t.IsICMP() || t.SrcPort == request
}

// CanOpen reports a protocol whose first packet has the trait packet.Opens.
func (t *Tuple) CanOpen() bool { return t.Proto == packet.ProtoTCP || t.Proto == packet.ProtoSCTP }

// Match sets m to the untagged frames of the tuple, on any port.
func (t *Tuple) Match(m *Match) {
	*m = Match{}
	m.With(EthSrc, t.SrcMAC.Uint64()).With(EthDst, t.DstMAC.Uint64()).With(EthType, uint64(t.Type)).With(VLANID, 0)
	if !t.Type.IsIP() {
		return
	}
	src, dst := IPv4Src, IPv4Dst
	if t.Type == packet.TypeIPv6 {
		src, dst = IPv6Src, IPv6Dst
	}
	m.Key.SetAddr(src, t.SrcAddr())
	m.Key.SetAddr(dst, t.DstAddr())
	m.Mask.Fill(src)
	m.Mask.Fill(dst)
	m.With(IPProto, uint64(t.Proto))
	if t.Proto.HasPorts() {
		m.With(SrcPort, uint64(t.SrcPort)).With(DstPort, uint64(t.DstPort))
	} else if t.IsICMP() {
		m.With(ICMPType, uint64(t.SrcPort)).With(ICMPCode, uint64(t.DstPort))
	}
}

// Timeout is how long an idle flow still admits replies: RFC 5382 and RFC 4787.
func (t *Tuple) Timeout() time.Duration {
	if t.Proto == packet.ProtoTCP {
		return 124 * time.Minute
	}
	return 2 * time.Minute
}

// PolicyPorts is the ports as a policy sees them: ICMP's type is its destination.
func (t *Tuple) PolicyPorts() (src, dst uint16) {
	if t.IsICMP() {
		return 0, t.SrcPort
	}
	return t.SrcPort, t.DstPort
}

// IsHTTP reports a request that the portal can answer.
func (t *Tuple) IsHTTP() bool {
	const port = 80
	return t.Type == packet.TypeIPv4 && t.Proto == packet.ProtoTCP && t.DstPort == port
}

// Hash is the same in both directions, and in every process.
func (t *Tuple) Hash() uint64 {
	return rendezvous.Score(t.SrcMAC.Uint64()+t.DstMAC.Uint64()+le.Uint64(t.Src[8:])+le.Uint64(t.Dst[8:]), uint64(t.SrcPort)+uint64(t.DstPort))
}
