package datapath

import (
	"slices"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// This file turns entries into hardware flows. On a device's ports every
// decision is taken to have read whole fields, among them all that the device
// must match. An entry there is then as narrow as a hardware flow, and can move
// without anyone looking at its frames.

// familyReads holds, for IPv4 and for IPv6, the bits that the decisions on a
// port really depend on. Only a device that can see them all gets the flows.
type familyReads [2]flow.Key

var offloadTypes = [2]packet.EtherType{packet.TypeIPv4, packet.TypeIPv6}

// offloadFields gives each public field's place in the keys of the two families.
var offloadFields = map[offload.Fields][2]flow.Field{
	offload.EthDst: {flow.EthDst, flow.EthDst}, offload.EthSrc: {flow.EthSrc, flow.EthSrc},
	offload.EthType: {flow.EthType, flow.EthType}, offload.VLAN: {flow.VLANID, flow.VLANID},
	offload.Priority: {flow.VLANClass, flow.VLANClass}, offload.DSCP: {flow.DSCP, flow.DSCP},
	offload.Proto: {flow.IPProto, flow.IPProto},
	offload.IPSrc: {flow.IPv4Src, flow.IPv6Src}, offload.IPDst: {flow.IPv4Dst, flow.IPv6Dst},
	offload.SrcPort: {flow.SrcPort, flow.SrcPort}, offload.DstPort: {flow.DstPort, flow.DstPort},
}

var offloadTraits = map[packet.Traits]offload.Traits{
	packet.Fragment | packet.LaterFragment: offload.Fragment, packet.Options: offload.Options,
	packet.Malformed: offload.Malformed, packet.Stacked: offload.Stacked, packet.ServiceTag: offload.ServiceTag,
}

// unmatchable is what can differ between packets of a family, and has no public name.
var unmatchable = func() familyReads {
	masks := familyReads{flow.MaskOf(flow.ECN), flow.MaskOf(flow.ECN, flow.FlowLabel, flow.IPv6Extensions)}
	for i := range masks {
		masks[i].SetTraits(packet.LastHop | packet.Opens)
	}
	return masks
}()

const transportFields = offload.SrcPort | offload.DstPort

func (o *tier) family(i int) offload.Family { return [2]offload.Family{o.info.IPv4, o.info.IPv6}[i] }

// fieldsOf names the fields that a mask touches, with those that they rest on.
func fieldsOf(mask *flow.Key, family int) offload.Fields {
	set := offload.Base
	for name, place := range offloadFields {
		if mask.Any(place[family]) {
			set |= name
		}
	}
	if set&transportFields != 0 {
		set |= offload.Proto
	}
	return set
}

func maskOfFields(set offload.Fields, family int) (mask flow.Key) {
	for name, place := range offloadFields {
		if set&name != 0 {
			mask.Fill(place[family])
		}
	}
	return mask
}

// complete widens what a decision has read to the fields of its hardware flow.
func (o *tier) complete(q *Query) {
	set, family := offload.Base, slices.Index(offloadTypes[:], q.Key.Type())
	if family >= 0 && o.family(family).Can != 0 {
		set = fieldsOf(&q.Reads, family) | o.family(family).Always
	}
	mask := maskOfFields(set, max(family, 0))
	q.Reads.Or(&mask)
}

// depend notes that decisions on a port for one EtherType rest on these bits.
// Flows that were installed without regard to them are withdrawn.
func (o *tier) depend(p *portState, t packet.EtherType, bits flow.Key) {
	family := slices.Index(offloadTypes[:], t)
	if family < 0 {
		return
	}
	if bits.Or(&p.reads[family]); bits != p.reads[family] {
		p.reads[family] = bits
		o.withdrawIf(func(r *resident) bool { return r.in == p && packet.EtherType(r.flow.Match.EthType) == t })
	}
}

// expect prepares for an invalidation, which spares entries that differ from the
// match in any bit of the view. The device must tell those apart as well.
func (o *tier) expect(m *flow.Match) {
	for _, p := range o.cache.ports {
		if !p.offloaded || (m.Key.In()^p.number)&m.Mask.In() != 0 {
			continue
		}
		var bits flow.Key
		p.view.Load().Apply(&m.Mask, (*table.Key)(bits[:]))
		for _, t := range offloadTypes {
			if (m.Key.Type()^t)&m.Mask.Type() == 0 {
				o.depend(p, t, bits)
			}
		}
	}
}

// translate makes an entry's flow, or reports that no flow does just what it does.
func (o *tier) translate(e *table.Entry, p *plan) (f offload.Flow, ok bool) {
	in := o.cache.ports[flow.Port(e.In)]
	if f.Match, ok = o.match(e, in); !ok {
		return f, false
	}
	m := &f.Match
	if p.drop == flow.NoDrop {
		last := p.actions[len(p.actions)-1]
		out := o.cache.ports[flow.Port(last.Arg)]
		// A device would send on the frames that are too long for the output.
		if last.Op != flow.OpOutput || out == nil || out == in || !out.offloaded || out.maxLen() < in.maxLen() {
			return f, false
		}
		if f.Edits, ok = editsOf(p.actions[:len(p.actions)-1], m.Tagged); !ok {
			return f, false
		}
		if f.Out = offload.PortNumber(out.number); m.Tagged && f.Edits != (offload.Edits{}) {
			m.Exclude |= offload.Stacked | offload.ServiceTag
		}
	}
	if o.config.Loose {
		m.Exclude &= o.family(slices.Index(offloadTypes[:], packet.EtherType(m.EthType))).Excludes
	}
	return f, o.info.Check(f) == nil
}

func (o *tier) match(e *table.Entry, in *portState) (m offload.Match, ok bool) {
	var key, view flow.Key
	copy(key[:], e.Key[:])
	copy(view[:], in.view.Load().Mask[:])
	family := slices.Index(offloadTypes[:], key.Type())
	if family < 0 || key.Traits() != 0 || key[8]|key[9]|key[10]|key[11] != 0 { // the words of Weir's encapsulations
		return m, false
	}
	reads, beyond := &in.reads[family], unmatchable[family]
	if beyond.And(reads); beyond != (flow.Key{}) {
		return m, false
	}
	m = offload.Match{In: offload.PortNumber(in.number), Tagged: key.Any(flow.VLANID), Proto: offload.Protocol(key.Proto())}
	needed := fieldsOf(reads, family) & m.Present()
	m.Fields = needed | o.family(family).Always&m.Present()
	mask := maskOfFields(m.Fields, family)
	if view.And(&mask); view != mask {
		return m, false
	}
	key.And(&mask)
	m.EthDst, m.EthSrc, m.EthType = offload.MAC(key.MAC(flow.EthDst)), offload.MAC(key.MAC(flow.EthSrc)), offload.EtherType(key.Type())
	m.VLAN, m.Priority = uint16(key.Get(flow.VLANID)&^flow.VLANPresent), uint8(key.Get(flow.VLANClass))
	m.DSCP, m.Proto = uint8(key.Get(flow.DSCP)), offload.Protocol(key.Proto())
	m.SrcPort, m.DstPort = key.Ports()
	src, dst := key.IPs()
	if m.Fields&offload.IPSrc != 0 {
		m.IPSrc = src
	}
	if m.Fields&offload.IPDst != 0 {
		m.IPDst = dst
	}
	m.Exclude = o.exclusions(m, needed, reads.Traits())
	return m, true
}

// exclusions names the unusual frames that look like the match to a simple
// parser, and that might get another answer from the core.
func (o *tier) exclusions(m offload.Match, needed offload.Fields, asked packet.Traits) (exclude offload.Traits) {
	for trait, name := range offloadTraits {
		if asked&trait != 0 {
			exclude |= name
		}
	}
	if needed&^(offload.Base|offload.Priority) != 0 {
		exclude |= offload.Malformed
	}
	if needed&offload.Proto != 0 && m.EthType == offload.IPv6 {
		exclude |= offload.Options
	}
	if needed&transportFields != 0 {
		exclude |= offload.Options | offload.Fragment
	}
	if o.cache.datapath.track.Load() { // later fragments wait for the workers to see the first
		exclude |= offload.Fragment
	}
	if !m.Tagged {
		exclude &^= offload.Stacked | offload.ServiceTag
	}
	return exclude
}

func editsOf(actions []flow.Action, tagged bool) (e offload.Edits, ok bool) {
	for i := range actions {
		a := &actions[i]
		sets := func(f flow.Field) bool { return a.Op == flow.OpSetField && a.Field == f }
		switch {
		case a.Op == flow.OpPushVLAN && a.Arg == uint32(packet.TypeVLAN) && !tagged && !e.PopTag:
			e.PushTag, tagged = true, true
		case a.Op == flow.OpPopVLAN && tagged && !e.PushTag && e.Set&(offload.VLAN|offload.Priority) == 0:
			e.PopTag, tagged = true, false
		case sets(flow.EthDst):
			e.Set, e.EthDst = e.Set|offload.EthDst, offload.MAC(a.Value())
		case sets(flow.EthSrc):
			e.Set, e.EthSrc = e.Set|offload.EthSrc, offload.MAC(a.Value())
		case sets(flow.VLANID) && tagged:
			e.Set, e.VLAN = e.Set|offload.VLAN, uint16(flow.Number(a.Value())&^flow.VLANPresent)
		case sets(flow.VLANClass) && tagged:
			e.Set, e.Priority = e.Set|offload.Priority, uint8(flow.Number(a.Value()))
		default:
			return e, false
		}
	}
	return e, true
}
