package datapath

import (
	"maps"
	"math"
	"slices"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// This file is the half of the hardware tier that runs under the datapath's
// lock: the books of which entries are in the device. It never calls the device.

// A resident is an entry's flow, from the choice to install it until the device
// has let it go.
type resident struct {
	id     offload.ID
	flow   offload.Flow
	entry  table.ID // 0 once withdrawn
	plan   *plan
	in     *portState
	recent uint64 // frames in this round
	young  bool   // installed in the last round, so recent says little
}

type offloadBook struct {
	byEntry    map[table.ID]*resident
	byMatch    map[offload.Match]*resident
	withdrawn  []*resident
	refused    map[table.ID]bool // the device said ErrUnsupported
	heat       []uint32          // by entry: frames in software in this round
	candidates []table.ID
	stats      OffloadStats
}

// saw notes an entry's frames in software.
func (o *tier) saw(id table.ID, packets uint64) {
	before := o.heat[id]
	o.heat[id] = uint32(min(uint64(before)+packets, math.MaxUint32))
	if before < o.config.Busy && o.heat[id] >= o.config.Busy && len(o.candidates) < len(o.heat) {
		o.candidates = append(o.candidates, id)
	}
}

// retire follows an entry out of the flow table.
func (o *tier) retire(id table.ID) {
	o.heat[id] = 0
	delete(o.refused, id)
	if r := o.byEntry[id]; r != nil {
		o.withdraw(r)
	}
}

func (o *tier) withdraw(r *resident) {
	delete(o.byEntry, r.entry)
	delete(o.byMatch, r.flow.Match)
	r.entry, o.withdrawn = 0, append(o.withdrawn, r)
	o.ring()
}

func (o *tier) withdrawIf(doomed func(*resident) bool) {
	for _, r := range o.byEntry {
		if doomed(r) {
			o.withdraw(r)
		}
	}
}

func (o *tier) withdrawAll() { o.withdrawIf(func(*resident) bool { return true }) }

// propose returns an entry's flow if it may go to the device now.
func (o *tier) propose(id table.ID) (f offload.Flow, ok bool) {
	c := o.cache
	e := c.table.At(id)
	if !e.Live() || !c.ports[flow.Port(e.In)].offloaded || o.byEntry[id] != nil || o.refused[id] || c.datapath.tap.Load() != nil {
		return f, false
	}
	if f, ok = o.translate(e, c.plans[id]); !ok {
		o.stats.Refused++
		return f, false
	}
	// Entries that differ only in bits that no decision read share a flow.
	return f, o.byMatch[f.Match] == nil && c.table.Blocked(flow.Port(e.In), packet.MAC(f.Match.EthSrc)) == nil
}

// enrol books a flow before the device gets it, so that an invalidation in the
// meantime withdraws it.
func (o *tier) enrol(id table.ID, f offload.Flow) *resident {
	o.lastID++
	r := &resident{id: o.lastID, flow: f, entry: id, plan: o.cache.plans[id], in: o.cache.ports[flow.Port(f.Match.In)], young: true}
	o.byEntry[id], o.byMatch[f.Match] = r, r
	return r
}

// credit gives a flow's frames to whatever would have counted them in software.
func (o *tier) credit(r *resident, n offload.Counts) {
	if n.Packets == 0 {
		return
	}
	c, now := o.cache, o.cache.Now()
	r.recent += n.Packets
	o.stats.Packets += n.Packets
	o.stats.Bytes += n.Bytes
	r.in.rx.add(n.Packets, n.Bytes)
	r.plan.credit(n.Packets, n.Bytes, now)
	if r.entry != 0 {
		c.table.At(r.entry).Used = millis(now)
		c.totals[r.entry].packets += n.Packets
		c.totals[r.entry].bytes += n.Bytes
	}
	if r.flow.Edits.PushTag {
		n.Bytes += n.Packets * packet.TagLen
	} else if r.flow.Edits.PopTag {
		n.Bytes -= n.Packets * packet.TagLen
	}
	if r.flow.Out == 0 {
		c.datapath.drops[r.plan.drop].Add(n.Packets)
	} else if out := c.ports[flow.Port(r.flow.Out)]; out != nil {
		out.tx.add(n.Packets, n.Bytes)
	}
}

// listPorts describes the ports that have devices.
func (o *tier) listPorts() []offload.Port {
	list := []offload.Port{}
	for _, n := range slices.Sorted(maps.Keys(o.cache.ports)) {
		if p := o.cache.ports[n]; p.device != nil {
			list = append(list, offload.Port{Number: offload.PortNumber(n), Name: p.device.Info().Name, Index: p.link.Index, MTU: p.link.MTU, Up: p.link.Up})
		}
	}
	return list
}

// adopt marks the device's ports. Their old entries are too wide to offload.
func (o *tier) adopt(own []offload.PortNumber) {
	o.stats.Ports = []string{}
	for _, p := range o.cache.ports {
		if is := slices.Contains(own, offload.PortNumber(p.number)); is != p.offloaded {
			p.offloaded = is
			o.cache.flushPort(p)
		}
	}
	for _, p := range o.ports {
		if slices.Contains(own, p.Number) {
			o.stats.Ports = append(o.stats.Ports, p.Name)
		}
	}
}
