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

// Reversed is the tuple of the replies.
func (t *Tuple) Reversed() Tuple {
	r := *t
	r.Src, r.Dst, r.SrcMAC, r.DstMAC = t.Dst, t.Src, t.DstMAC, t.SrcMAC
	switch {
	case !t.Proto.IsICMP():
		r.SrcPort, r.DstPort = t.DstPort, t.SrcPort
	case t.Proto == packet.ProtoICMP && t.SrcPort&^packet.ICMPEcho == 0:
		r.SrcPort ^= packet.ICMPEcho
	case t.Proto == packet.ProtoICMPv6 && t.SrcPort&^1 == packet.ICMPv6Echo:
		r.SrcPort ^= 1
	}
	return r
}

// HasReplies is false for ICMP other than an echo request, so that allowing a
// reply never admits requests.
func (t *Tuple) HasReplies() bool {
	return !t.Proto.IsICMP() || t.Proto == packet.ProtoICMP && t.SrcPort == packet.ICMPEcho || t.Proto == packet.ProtoICMPv6 && t.SrcPort == packet.ICMPv6Echo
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
	if t.Proto.IsICMP() {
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
