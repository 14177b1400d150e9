package flower

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
)

// From linux/pkt_cls.h. The netlink package sends these in the wrong byte order.
const skipHardware, skipSoftware = 1, 2

func outerType(m offload.Match) uint16 {
	if m.Tagged {
		return unix.ETH_P_8021Q
	}
	return uint16(m.EthType)
}

// check keeps to what bnxt honours: it accepts other keys and actions too, and
// then ignores them.
func check(f offload.Flow) error {
	m, e := f.Match, f.Edits
	var what string
	switch {
	case m.Proto == offload.SCTP && m.Fields&(offload.SrcPort|offload.DstPort) != 0:
		what = "SCTP ports"
	case m.Proto == offload.ICMP && m.EthType != offload.IPv4, m.Proto == offload.ICMPv6 && m.EthType != offload.IPv6:
		what = "ICMP of the other version of IP"
	case m.Tagged && m.VLAN == 0:
		what = "a tag without a VLAN"
	case e.Set&(offload.EthDst|offload.EthSrc) != 0:
		what = "a change of address"
	case e.Set != 0 && !e.PushTag, e.Priority != 0:
		what = "a change within a tag"
	default:
		return info.Check(f)
	}
	return fmt.Errorf("%w: %s", offload.ErrUnsupported, what)
}

func be16(n uint16) []byte { return binary.BigEndian.AppendUint16(nil, n) }

// options encodes a flow that passed check. out is an interface index.
func options(f offload.Flow, out int, flags uint32) *nl.RtAttr {
	m, o := f.Match, nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	exact := func(field offload.Fields, key, mask int, value []byte) {
		if m.Fields&field != 0 {
			o.AddRtAttr(key, value)
			o.AddRtAttr(mask, bytes.Repeat([]byte{0xff}, len(value)))
		}
	}
	o.AddRtAttr(nl.TCA_FLOWER_FLAGS, nl.Uint32Attr(flags))
	exact(offload.EthDst, nl.TCA_FLOWER_KEY_ETH_DST, nl.TCA_FLOWER_KEY_ETH_DST_MASK, m.EthDst[:])
	exact(offload.EthSrc, nl.TCA_FLOWER_KEY_ETH_SRC, nl.TCA_FLOWER_KEY_ETH_SRC_MASK, m.EthSrc[:])
	o.AddRtAttr(nl.TCA_FLOWER_KEY_ETH_TYPE, be16(outerType(m)))
	if m.Tagged {
		o.AddRtAttr(nl.TCA_FLOWER_KEY_VLAN_ID, nl.Uint16Attr(m.VLAN))
		o.AddRtAttr(nl.TCA_FLOWER_KEY_VLAN_ETH_TYPE, be16(uint16(m.EthType)))
	}
	if m.Fields&offload.Proto != 0 {
		o.AddRtAttr(nl.TCA_FLOWER_KEY_IP_PROTO, []byte{byte(m.Proto)})
	}
	if m.EthType == offload.IPv4 {
		exact(offload.IPSrc, nl.TCA_FLOWER_KEY_IPV4_SRC, nl.TCA_FLOWER_KEY_IPV4_SRC_MASK, m.IPSrc.AsSlice())
		exact(offload.IPDst, nl.TCA_FLOWER_KEY_IPV4_DST, nl.TCA_FLOWER_KEY_IPV4_DST_MASK, m.IPDst.AsSlice())
	} else {
		exact(offload.IPSrc, nl.TCA_FLOWER_KEY_IPV6_SRC, nl.TCA_FLOWER_KEY_IPV6_SRC_MASK, m.IPSrc.AsSlice())
		exact(offload.IPDst, nl.TCA_FLOWER_KEY_IPV6_DST, nl.TCA_FLOWER_KEY_IPV6_DST_MASK, m.IPDst.AsSlice())
	}
	switch src, dst := be16(m.SrcPort), be16(m.DstPort); m.Proto {
	case offload.TCP:
		exact(offload.SrcPort, nl.TCA_FLOWER_KEY_TCP_SRC, nl.TCA_FLOWER_KEY_TCP_SRC_MASK, src)
		exact(offload.DstPort, nl.TCA_FLOWER_KEY_TCP_DST, nl.TCA_FLOWER_KEY_TCP_DST_MASK, dst)
	case offload.UDP:
		exact(offload.SrcPort, nl.TCA_FLOWER_KEY_UDP_SRC, nl.TCA_FLOWER_KEY_UDP_SRC_MASK, src)
		exact(offload.DstPort, nl.TCA_FLOWER_KEY_UDP_DST, nl.TCA_FLOWER_KEY_UDP_DST_MASK, dst)
	case offload.ICMP:
		exact(offload.SrcPort, nl.TCA_FLOWER_KEY_ICMPV4_TYPE, nl.TCA_FLOWER_KEY_ICMPV4_TYPE_MASK, src[1:])
		exact(offload.DstPort, nl.TCA_FLOWER_KEY_ICMPV4_CODE, nl.TCA_FLOWER_KEY_ICMPV4_CODE_MASK, dst[1:])
	case offload.ICMPv6:
		exact(offload.SrcPort, nl.TCA_FLOWER_KEY_ICMPV6_TYPE, nl.TCA_FLOWER_KEY_ICMPV6_TYPE_MASK, src[1:])
		exact(offload.DstPort, nl.TCA_FLOWER_KEY_ICMPV6_CODE, nl.TCA_FLOWER_KEY_ICMPV6_CODE_MASK, dst[1:])
	}
	addActions(o.AddRtAttr(nl.TCA_FLOWER_ACT, nil), f, out)
	return o
}

func addActions(list *nl.RtAttr, f offload.Flow, out int) {
	order := 0
	add := func(kind string) *nl.RtAttr {
		order++
		action := list.AddRtAttr(order, nil)
		action.AddRtAttr(nl.TCA_ACT_KIND, nl.ZeroTerminated(kind))
		if order == 1 {
			action.AddRtAttr(nl.TCA_ACT_COOKIE, []byte(cookie))
		}
		return action.AddRtAttr(nl.TCA_ACT_OPTIONS|unix.NLA_F_NESTED, nil)
	}
	if f.Out == 0 {
		add("gact").AddRtAttr(nl.TCA_GACT_PARMS, native(nl.TcGen{Action: int32(netlink.TC_ACT_SHOT)}))
		return
	}
	vlan := nl.TcVlan{TcGen: nl.TcGen{Action: int32(netlink.TC_ACT_PIPE)}, Action: int32(netlink.TCA_VLAN_ACT_POP)}
	if f.Edits.PopTag {
		add("vlan").AddRtAttr(nl.TCA_VLAN_PARMS, native(vlan))
	}
	if f.Edits.PushTag {
		vlan.Action = int32(netlink.TCA_VLAN_ACT_PUSH)
		push := add("vlan")
		push.AddRtAttr(nl.TCA_VLAN_PARMS, native(vlan))
		push.AddRtAttr(nl.TCA_VLAN_PUSH_VLAN_ID, nl.Uint16Attr(f.Edits.VLAN))
	}
	redirect := nl.TcMirred{TcGen: nl.TcGen{Action: int32(netlink.TC_ACT_STOLEN)}, Eaction: int32(netlink.TCA_EGRESS_REDIR), Ifindex: uint32(out)}
	add("mirred").AddRtAttr(nl.TCA_MIRRED_PARMS, native(redirect))
}

// nested follows a path of attribute types, and returns nil if it leads nowhere.
func nested(b []byte, path ...uint16) []byte {
	for _, kind := range path {
		list, _ := nl.ParseRouteAttr(b)
		at := slices.IndexFunc(list, func(a syscall.NetlinkRouteAttr) bool { return a.Attr.Type&nl.NLA_TYPE_MASK == kind })
		if at < 0 {
			return nil
		}
		b = list[at].Value
	}
	return b
}

// reading is the kernel's count for a filter's first action. packets wraps.
type reading struct {
	bytes   uint64
	packets uint32
}

// reading returns a filter's count, if it is one of Weir's.
func (d description) reading() (r reading, ok bool) {
	basic := nested(d.firstAction(nl.TCA_ACT_STATS), nl.TCA_STATS_BASIC)
	if !d.isOurs() || len(basic) < 12 {
		return r, false
	}
	return reading{binary.NativeEndian.Uint64(basic), binary.NativeEndian.Uint32(basic[8:])}, true
}

// native encodes an action's parameters. Their Serialize methods read two bytes past the end.
func native[T nl.TcGen | nl.TcVlan | nl.TcMirred](parameters T) []byte {
	b, _ := binary.Append(nil, binary.NativeEndian, parameters) // all have a fixed size
	return b
}
