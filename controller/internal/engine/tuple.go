package engine

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// tuple is one direction of a flow. ICMP keeps its type and code in the ports.
type tuple struct {
	src, dst         [16]byte
	srcMAC, dstMAC   packet.MAC
	kind             packet.EtherType
	srcPort, dstPort uint16
	proto            packet.Proto
}

func tupleOf(k *flow.Key) tuple {
	t := tuple{srcMAC: k.MAC(flow.EthSrc), dstMAC: k.MAC(flow.EthDst), kind: k.Type()}
	if t.kind.IsIP() {
		src, dst := k.IPs()
		t.src, t.dst, t.proto = src.As16(), dst.As16(), k.Proto()
		t.srcPort, t.dstPort = k.Ports()
	}
	return t
}

func (t *tuple) addr(b [16]byte) netip.Addr {
	switch t.kind {
	case packet.TypeIPv4:
		return netip.AddrFrom16(b).Unmap()
	case packet.TypeIPv6:
		return netip.AddrFrom16(b)
	}
	return netip.Addr{}
}

func (t *tuple) srcAddr() netip.Addr { return t.addr(t.src) }
func (t *tuple) dstAddr() netip.Addr { return t.addr(t.dst) }

func (t *tuple) isICMP() bool {
	return t.kind == packet.TypeIPv4 && t.proto == packet.ProtoICMP || t.kind == packet.TypeIPv6 && t.proto == packet.ProtoICMPv6
}

// reversed is the tuple of the replies.
func (t tuple) reversed() tuple {
	t.src, t.dst, t.srcMAC, t.dstMAC = t.dst, t.src, t.dstMAC, t.srcMAC
	switch {
	case !t.proto.IsICMP():
		t.srcPort, t.dstPort = t.dstPort, t.srcPort
	case t.proto == packet.ProtoICMP && t.srcPort&^packet.ICMPEcho == 0:
		t.srcPort ^= packet.ICMPEcho
	case t.proto == packet.ProtoICMPv6 && t.srcPort&^1 == packet.ICMPv6Echo:
		t.srcPort ^= 1
	}
	return t
}

// hasReplies is false for ICMP other than an echo request, so that allowing a
// reply never admits requests.
func (t *tuple) hasReplies() bool {
	return !t.proto.IsICMP() || t.proto == packet.ProtoICMP && t.srcPort == packet.ICMPEcho || t.proto == packet.ProtoICMPv6 && t.srcPort == packet.ICMPv6Echo
}

// ask is the tuple as the policy takes it.
func (t *tuple) ask(src, dst *policy.Party) policy.Flow {
	f := policy.Flow{Src: src, Dst: dst, Type: t.kind, Proto: t.proto, SrcPort: t.srcPort, DstPort: t.dstPort}
	if t.proto.IsICMP() {
		f.SrcPort, f.DstPort = 0, t.srcPort
	}
	return f
}

// hash is the same in both directions.
func (t *tuple) hash() uint64 {
	le := binary.LittleEndian
	return rendezvous.Score(t.srcMAC.Uint64()+t.dstMAC.Uint64()+le.Uint64(t.src[8:])+le.Uint64(t.dst[8:]), uint64(t.srcPort)+uint64(t.dstPort))
}

// match sets m to the untagged frames of the tuple on any port.
func (t *tuple) match(m *flow.Match) {
	*m = flow.Match{}
	m.With(flow.EthSrc, t.srcMAC.Uint64()).With(flow.EthDst, t.dstMAC.Uint64()).With(flow.EthType, uint64(t.kind)).With(flow.VLANID, 0)
	if !t.kind.IsIP() {
		return
	}
	src, dst := flow.IPv4Src, flow.IPv4Dst
	if t.kind == packet.TypeIPv6 {
		src, dst = flow.IPv6Src, flow.IPv6Dst
	}
	m.Key.SetAddr(src, t.srcAddr())
	m.Key.SetAddr(dst, t.dstAddr())
	m.Mask.Fill(src)
	m.Mask.Fill(dst)
	if m.With(flow.IPProto, uint64(t.proto)); t.proto.HasPorts() {
		m.With(flow.SrcPort, uint64(t.srcPort)).With(flow.DstPort, uint64(t.dstPort))
	} else if t.isICMP() {
		m.With(flow.ICMPType, uint64(t.srcPort)).With(flow.ICMPCode, uint64(t.dstPort))
	}
}

// How long a flow that has gone idle still admits replies: RFC 5382 and RFC 4787.
const (
	dormantTCP   = 124 * time.Minute
	dormantOther = 2 * time.Minute
	maxDormant   = 1 << 18 // in each of two generations
)

// dormant remembers the requests of flows whose rules have gone. A reply to one
// has the policy asked about the request again.
type dormant struct{ young, old map[tuple]time.Duration }

func (d *dormant) add(t tuple, now time.Duration) {
	if d.young == nil || len(d.young) == maxDormant {
		d.young, d.old = map[tuple]time.Duration{}, d.young
	}
	if d.young[t] = now + dormantOther; t.proto == packet.ProtoTCP {
		d.young[t] = now + dormantTCP
	}
}

func (d *dormant) has(t tuple, now time.Duration) bool { return now < max(d.young[t], d.old[t]) }
