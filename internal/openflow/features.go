package openflow

import (
	"math"

	"github.com/weirswitch/weir/internal/flow"
)

// Desc describes a switch to people.
type Desc struct{ Maker, Hardware, Software, Serial, Datapath string }

func (d *Desc) entry(w writer) writer {
	return w.text(d.Maker, 256).text(d.Hardware, 256).text(d.Software, 256).text(d.Serial, 32).text(d.Datapath, 256)
}

// GroupFeatures offers every type of group, with weights, liveness, checked
// chains and every action.
type GroupFeatures struct{ MaxGroups uint32 }

func (g *GroupFeatures) entry(w writer) writer {
	const types, capabilities = 0xf, 0xf
	var all uint32
	for _, t := range &actionTypes {
		all |= 1 << t.code
	}
	n := g.MaxGroups
	return w.u32(types).u32(capabilities).u32(n).u32(n).u32(n).u32(n).u32(all).u32(all).u32(all).u32(all)
}

// MeterFeatures offers both types of band, and every flag.
type MeterFeatures struct {
	MaxMeters uint32
	MaxBands  uint8
}

func (m *MeterFeatures) entry(w writer) writer {
	return w.u32(m.MaxMeters).u32(1<<BandDrop | 1<<BandRemark).u32(uint32(MeterStatistics<<1 - 1)).u8(m.MaxBands).pad(3)
}

// TableFeatures offers every instruction, action and match field. It leaves out
// the properties for a table miss, which says that they are the same.
type TableFeatures struct {
	Table    TableID
	MaxRules uint32
	Settable func(flow.Field) bool
}

func (t *TableFeatures) entry(w writer) writer {
	const instructions, nextTables, writeActions, applyActions, match, wildcards, writeFields, applyFields = 0, 2, 4, 6, 8, 10, 12, 14
	table := len(w)
	w = w.u16(0).u8(uint8(t.Table)).pad(5).text("", 32).u64(math.MaxUint64).u64(math.MaxUint64).u32(0).u32(t.MaxRules)
	for property := uint16(instructions); property <= applyFields; property += 2 {
		start := len(w)
		switch w = w.u16(property).u16(0); property {
		case instructions:
			for kind := choose[uint16](t.Table < Tables-1, instructionGoto, instructionMetadata); kind <= instructionMeter; kind++ {
				w = w.u16(kind).u16(4)
			}
		case nextTables:
			for next := t.Table + 1; next < Tables; next++ {
				w = w.u8(uint8(next))
			}
		case writeActions, applyActions:
			for _, a := range &actionTypes {
				w = w.u16(a.code).u16(4)
			}
		case match, wildcards, writeFields, applyFields:
			for f := range flow.OpenFlowFields {
				if property < writeFields || t.Settable(f) {
					w = w.oxm(f, property == match && maskable&(1<<f) != 0)
				}
			}
		}
		w = w.end(start).align(start)
	}
	return w.length(table, 0)
}
