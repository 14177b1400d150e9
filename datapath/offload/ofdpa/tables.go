package ofdpa

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// From OF-DPA 2.02's table type pattern.
const (
	vlanTable        openflow.TableID = 10
	terminationTable openflow.TableID = 20
	aclTable         openflow.TableID = 60

	nativePriority, taggedPriority = 3, 7
	ipv4Priority, ipv6Priority     = 2, 4 // a trap lies just below each

	rewriteGroups openflow.GroupID = 1 << 28
	maxPort                        = 0xffff // that a group's number can name
)

const (
	// nativeVLAN carries untagged frames: inside the ASIC every frame has a tag.
	nativeVLAN = 4094

	// The top byte of a cookie marks Weir's entries. The rest is a flow's ID.
	portCookie, flowCookie, cookieKind uint64 = 0x56 << 56, 0x57 << 56, 0xff << 56
)

// keepVLAN is the action that sets Broadcom's field ALLOW_VLAN_TRANSLATION to 0.
var keepVLAN = []byte{0, 25, 0, 16, 0xff, 0xff, 24 << 1, 5, 0, 0, 0x10, 0x18, 0, 0, 0, 0}

func entry(table openflow.TableID, priority uint16, cookie uint64, m *flow.Match, do openflow.Instructions) *openflow.FlowMod {
	filter := openflow.Filter{Table: table, Match: *m, Cookie: cookie, OutGroup: openflow.AnyGroup}
	return &openflow.FlowMod{Filter: filter, Priority: priority, Instructions: do}
}

func marked(table openflow.TableID, cookie uint64) openflow.Filter {
	return openflow.Filter{Table: table, Cookie: cookie, CookieMask: cookieKind, OutGroup: openflow.AnyGroup}
}

func deleteMarked(table openflow.TableID, cookie uint64) *openflow.FlowMod {
	return &openflow.FlowMod{Command: openflow.FlowDelete, Filter: marked(table, cookie)}
}

func setVLAN(vlan uint16) flow.Action {
	return flow.SetNumber(flow.VLANID, uint64(vlan|flow.VLANPresent))
}

func onPort(port flow.Port) *flow.Match { return new(flow.Match).With(flow.InPort, uint64(port)) }

// portEntries admit a port's tagged frames, and trap those that hit no flow.
func portEntries(port flow.Port) []openflow.Appender {
	tagged := onPort(port)
	tagged.Key.Set(flow.VLANID, flow.VLANPresent)
	tagged.Mask.Set(flow.VLANID, flow.VLANPresent)
	admit := openflow.Instructions{Goto: terminationTable}
	trap := openflow.Instructions{Clear: true, Apply: []flow.Action{{Op: flow.OpOutput, Arg: uint32(flow.PortController), Len: 0xffff}}}
	return []openflow.Appender{
		entry(aclTable, ipv4Priority-1, portCookie, onPort(port), trap),
		entry(aclTable, ipv6Priority-1, portCookie, onPort(port).With(flow.EthType, uint64(offload.IPv6)), trap),
		entry(vlanTable, taggedPriority, portCookie, tagged, admit),
		entry(vlanTable, nativePriority, portCookie, onPort(port).With(flow.VLANID, nativeVLAN|flow.VLANPresent), admit),
	}
}

// untaggedEntry puts a port's untagged frames in the native VLAN. The ASIC needs
// that VLAN's exact entry first, so portEntries must have taken effect. Despite
// the table pattern there is no push: the agent would take it for a second tag.
func untaggedEntry(port flow.Port) *openflow.FlowMod {
	assign := openflow.Instructions{Apply: []flow.Action{setVLAN(nativeVLAN)}, Goto: terminationTable}
	return entry(vlanTable, nativePriority, portCookie, onPort(port).With(flow.VLANID, 0), assign)
}

func deletePortEntries(port flow.Port) (requests []openflow.Appender) {
	for _, table := range []openflow.TableID{vlanTable, aclTable} {
		m := deleteMarked(table, portCookie)
		m.Match = *onPort(port)
		requests = append(requests, m)
	}
	return requests
}

// vlans is a flow's VLAN inside the ASIC, on arrival and on leaving.
func vlans(f offload.Flow) (in, out uint16) {
	if in = nativeVLAN; f.Match.Tagged {
		in = f.Match.VLAN
	}
	switch {
	case f.Edits.PopTag:
		return in, nativeVLAN
	case f.Edits.PushTag, f.Edits.Set&offload.VLAN != 0:
		return in, f.Edits.VLAN
	}
	return in, in
}

func check(f offload.Flow) error {
	m, e := f.Match, f.Edits
	in, out := vlans(f)
	reserved := func(vlan uint16) bool { return vlan == 0 || vlan >= nativeVLAN }
	icmp := m.Proto == offload.ICMP || m.Proto == offload.ICMPv6
	var what string
	switch leavesTagged := e.PushTag || m.Tagged && !e.PopTag; {
	case m.Tagged && reserved(in), leavesTagged && reserved(out):
		what = "a reserved VLAN"
	case !leavesTagged && e.Set&(offload.VLAN|offload.Priority) != 0:
		what = "a change to a tag that is not there"
	case icmp && (m.Proto == offload.ICMP) != (m.EthType == offload.IPv4):
		what = "ICMP of the other version of IP"
	case !icmp && (m.Fields&offload.SrcPort != 0 && m.SrcPort == 0 || m.Fields&offload.DstPort != 0 && m.DstPort == 0):
		what = "transport port 0"
	default:
		return info.Check(f)
	}
	return fmt.Errorf("%w: %s", offload.ErrUnsupported, what)
}

var transportFields = map[offload.Protocol][2]flow.Field{
	offload.TCP: {flow.TCPSrc, flow.TCPDst}, offload.UDP: {flow.UDPSrc, flow.UDPDst}, offload.SCTP: {flow.SCTPSrc, flow.SCTPDst},
	offload.ICMP: {flow.ICMPType, flow.ICMPCode}, offload.ICMPv6: {flow.ICMPv6Type, flow.ICMPv6Code},
}

// aclEntry expresses a flow that passed check. Group 0 drops.
func aclEntry(id offload.ID, f offload.Flow, in flow.Port, group openflow.GroupID) *openflow.FlowMod {
	m := f.Match
	vlan, _ := vlans(f)
	match := new(flow.Match).With(flow.InPort, uint64(in)).With(flow.EthType, uint64(m.EthType)).With(flow.VLANID, uint64(vlan|flow.VLANPresent)).
		With(flow.EthDst, flow.Number(m.EthDst[:])).With(flow.EthSrc, flow.Number(m.EthSrc[:]))
	number := func(wanted offload.Fields, field flow.Field, value uint64) {
		if m.Fields&m.Present()&wanted != 0 {
			match.With(field, value)
		}
	}
	number(offload.Priority, flow.VLANClass, uint64(m.Priority))
	number(offload.DSCP, flow.DSCP, uint64(m.DSCP))
	number(offload.Proto, flow.IPProto, uint64(m.Proto))
	number(offload.SrcPort, transportFields[m.Proto][0], uint64(m.SrcPort))
	number(offload.DstPort, transportFields[m.Proto][1], uint64(m.DstPort))
	if m.Fields&offload.IPSrc != 0 {
		match.WithPrefix(flow.IPv4Src, netip.PrefixFrom(m.IPSrc, flow.IPv4Src.Bits()))
	}
	if m.Fields&offload.IPDst != 0 {
		match.WithPrefix(flow.IPv4Dst, netip.PrefixFrom(m.IPDst, flow.IPv4Dst.Bits()))
	}
	priority := uint16(ipv4Priority)
	if m.EthType == offload.IPv6 {
		priority = ipv6Priority
	}
	do := openflow.Instructions{Clear: group == 0}
	if group != 0 {
		if f.Edits.Set&offload.Priority != 0 {
			do.Write = append(do.Write, flow.SetNumber(flow.VLANClass, uint64(f.Edits.Priority)))
		}
		do.Write = append(do.Write, toGroup(group))
	}
	return entry(aclTable, priority, flowCookie|uint64(id), match, do)
}

// rewrites is what a flow needs of an L2 Rewrite group, if anything.
func rewrites(f offload.Flow) (actions []flow.Action) {
	if f.Edits.Set&offload.EthSrc != 0 {
		actions = append(actions, flow.SetField(flow.EthSrc, f.Edits.EthSrc[:]))
	}
	if f.Edits.Set&offload.EthDst != 0 {
		actions = append(actions, flow.SetField(flow.EthDst, f.Edits.EthDst[:]))
	}
	if in, out := vlans(f); in != out {
		actions = append(actions, setVLAN(out))
	}
	return actions
}

func toGroup(id openflow.GroupID) flow.Action { return flow.Action{Op: flow.OpGroup, Arg: uint32(id)} }

func addGroup(id openflow.GroupID, actions []flow.Action) *openflow.GroupMod {
	bucket := openflow.Bucket{WatchPort: flow.PortAny, WatchGroup: openflow.AnyGroup, Actions: actions}
	return &openflow.GroupMod{Group: openflow.Group{ID: id, Type: openflow.GroupIndirect, Buckets: []openflow.Bucket{bucket}}}
}

func deleteGroup(id openflow.GroupID) *openflow.GroupMod {
	return &openflow.GroupMod{Command: openflow.Delete, Group: openflow.Group{ID: id, Type: openflow.GroupIndirect}}
}

// interfaceGroup adds the L2 Interface group that sends a VLAN's frames to a port.
type interfaceGroup struct {
	vlan uint16
	port flow.Port
}

func (g interfaceGroup) id() openflow.GroupID {
	return openflow.GroupID(g.vlan)<<16 | openflow.GroupID(g.port)
}

// Append ends the one bucket with keepVLAN, which the codec cannot express.
func (g interfaceGroup) Append(b []byte, xid uint32) []byte {
	const lengthAt, bucketAt = 2, 16
	actions := []flow.Action{flow.Output(g.port)}
	if g.vlan == nativeVLAN {
		actions = slices.Insert(actions, 0, flow.Action{Op: flow.OpPopVLAN})
	}
	m := append(addGroup(g.id(), actions).Append(nil, xid), keepVLAN...)
	binary.BigEndian.PutUint16(m[lengthAt:], uint16(len(m)))
	binary.BigEndian.PutUint16(m[bucketAt:], uint16(len(m)-bucketAt))
	return append(b, m...)
}
