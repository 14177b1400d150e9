package engine

import (
	"time"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// tuple is one direction of a flow.
type tuple struct{ flow.Tuple }

func tupleOf(k *flow.Key) tuple { return tuple{k.Tuple()} }

func (t *tuple) isICMP() bool {
	return t.Type == packet.TypeIPv4 && t.Proto == packet.ProtoICMP || t.Type == packet.TypeIPv6 && t.Proto == packet.ProtoICMPv6
}

func (t tuple) reversed() tuple { return tuple{t.Reversed()} }

// ask is the tuple as the policy takes it.
func (t *tuple) ask(src, dst *policy.Class) policy.Flow {
	f := policy.Flow{Src: src, Dst: dst, Type: t.Type, Proto: t.Proto}
	f.SrcPort, f.DstPort = t.PolicyPorts()
	return f
}

// match sets m to the untagged frames of the tuple on any port.
func (t *tuple) match(m *flow.Match) {
	*m = flow.Match{}
	m.With(flow.EthSrc, t.SrcMAC.Uint64()).With(flow.EthDst, t.DstMAC.Uint64()).With(flow.EthType, uint64(t.Type)).With(flow.VLANID, 0)
	if !t.Type.IsIP() {
		return
	}
	src, dst := flow.IPv4Src, flow.IPv4Dst
	if t.Type == packet.TypeIPv6 {
		src, dst = flow.IPv6Src, flow.IPv6Dst
	}
	m.Key.SetAddr(src, t.SrcAddr())
	m.Key.SetAddr(dst, t.DstAddr())
	m.Mask.Fill(src)
	m.Mask.Fill(dst)
	if m.With(flow.IPProto, uint64(t.Proto)); t.Proto.HasPorts() {
		m.With(flow.SrcPort, uint64(t.SrcPort)).With(flow.DstPort, uint64(t.DstPort))
	} else if t.isICMP() {
		m.With(flow.ICMPType, uint64(t.SrcPort)).With(flow.ICMPCode, uint64(t.DstPort))
	}
}

const maxDormant = 1 << 18 // in each of two generations

// dormant remembers the requests of flows whose rules have gone. A reply to one
// has the policy asked about the request again.
type dormant struct{ young, old map[tuple]time.Duration }

func (d *dormant) add(t tuple, now time.Duration) {
	if d.young == nil || len(d.young) == maxDormant {
		d.young, d.old = map[tuple]time.Duration{}, d.young
	}
	d.young[t] = now + t.Timeout()
}

func (d *dormant) has(t tuple, now time.Duration) bool { return now < max(d.young[t], d.old[t]) }
