package openflow

import (
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

const experimenterType = 0xffff

// actionTypes gives each operation that OpenFlow has its number there.
var actionTypes = [...]struct {
	op   flow.Op
	code uint16
}{
	{flow.OpOutput, 0}, {flow.OpSetField, 25}, {flow.OpGroup, 22}, {flow.OpQueue, 21}, {flow.OpCopyTTLOut, 11}, {flow.OpCopyTTLIn, 12},
	{flow.OpSetMPLSTTL, 15}, {flow.OpDecMPLSTTL, 16}, {flow.OpPushVLAN, 17}, {flow.OpPopVLAN, 18}, {flow.OpPushMPLS, 19},
	{flow.OpPopMPLS, 20}, {flow.OpSetTTL, 23}, {flow.OpDecTTL, 24}, {flow.OpPushPBB, 26}, {flow.OpPopPBB, 27},
}

// actionCode makes an operation that OpenFlow lacks one that the receiver refuses.
func actionCode(op flow.Op) uint16 {
	for _, t := range &actionTypes {
		if t.op == op {
			return t.code
		}
	}
	return experimenterType
}

func actionOp(code uint16) (flow.Op, error) {
	for _, t := range &actionTypes {
		if t.code == code {
			return t.op, nil
		}
	}
	return 0, choose(code == experimenterType, ErrBadActionExperimenter, ErrBadActionType)
}

func (w writer) actions(list []flow.Action) writer {
	for i := range list {
		a, start := &list[i], len(w)
		switch w = w.u16(actionCode(a.Op)).u16(0); a.Op {
		case flow.OpOutput:
			w = w.u32(a.Arg).u16(a.Len)
		case flow.OpGroup, flow.OpQueue:
			w = w.u32(a.Arg)
		case flow.OpSetField:
			w = w.oxm(a.Field, false).bytes(a.Value())
		case flow.OpSetTTL, flow.OpSetMPLSTTL:
			w = w.u8(uint8(a.Arg))
		case flow.OpPushVLAN, flow.OpPushMPLS, flow.OpPopMPLS, flow.OpPushPBB:
			w = w.u16(uint16(a.Arg))
		}
		w = w.align(start).end(start)
	}
	return w
}

// decodeActions returns a list that is not nil, and has no spare room, because
// rules keep it.
func decodeActions(b []byte) ([]flow.Action, error) {
	n := 0
	for c := (cursor{rest: b}); len(c.rest) > 0; n++ {
		if _, ok := c.item(2, 8); !ok {
			return nil, ErrBadActionLength
		}
	}
	list, c := make([]flow.Action, n), cursor{rest: b}
	for i := range list {
		item, _ := c.item(2, 8)
		if err := item.action(&list[i]); err != nil {
			return nil, err
		}
	}
	return list, nil
}

func (c *cursor) action(a *flow.Action) (err error) {
	if a.Op, err = actionOp(uint16(c.u32() >> 16)); err != nil {
		return err
	}
	if a.Op == flow.OpSetField {
		return c.setField(a)
	}
	if len(c.rest) != choose(a.Op == flow.OpOutput, 12, 4) {
		return ErrBadActionLength
	}
	switch a.Op {
	case flow.OpOutput:
		a.Arg, a.Len = c.u32(), c.u16()
	case flow.OpGroup, flow.OpQueue:
		a.Arg = c.u32()
	case flow.OpSetTTL, flow.OpSetMPLSTTL:
		a.Arg = uint32(c.u8())
	case flow.OpPushVLAN, flow.OpPushMPLS, flow.OpPopMPLS, flow.OpPushPBB:
		a.Arg = uint32(c.u16())
	}
	switch t := packet.EtherType(a.Arg); a.Op {
	case flow.OpPushVLAN:
		return check(t == packet.TypeVLAN || t == packet.TypeSVLAN, ErrBadArgument)
	case flow.OpPushMPLS:
		return check(t == packet.TypeMPLS || t == packet.TypeMPLSGroup, ErrBadArgument)
	case flow.OpPushPBB:
		return check(t == packet.TypePBB, ErrBadArgument)
	}
	return nil
}

func (c *cursor) setField(a *flow.Action) error {
	f, masked, value, known := c.oxm()
	switch {
	case c.short:
		return ErrBadSetLength
	case !known:
		return ErrBadSetType
	case masked:
		return ErrBadSetArgument
	case len(value) != f.Len() || len(c.rest) >= 8:
		return ErrBadSetLength
	}
	*a = flow.SetField(f, value)
	return check(fits(f, value), ErrBadSetArgument)
}

const (
	instructionGoto = 1 + iota
	instructionMetadata
	instructionWrite
	instructionApply
	instructionClear
	instructionMeter
)

func (w writer) instructions(in *Instructions) writer {
	if in.Meter != 0 {
		w = w.u16(instructionMeter).u16(8).u32(uint32(in.Meter))
	}
	if in.Apply != nil {
		w = w.u16(instructionApply).pad(6).actions(in.Apply).end(len(w))
	}
	if in.Clear {
		w = w.u16(instructionClear).u16(8).pad(4)
	}
	if in.Write != nil {
		w = w.u16(instructionWrite).pad(6).actions(in.Write).end(len(w))
	}
	if in.MetadataMask != 0 {
		w = w.u16(instructionMetadata).u16(24).pad(4).u64(in.Metadata).u64(in.MetadataMask)
	}
	if in.Goto != 0 {
		w = w.u16(instructionGoto).u16(8).u8(uint8(in.Goto)).pad(3)
	}
	return w
}

// instructions reads the rest into a zero Instructions.
func (c *cursor) instructions(in *Instructions) (err error) {
	for seen := 0; len(c.rest) > 0 && err == nil; {
		item, ok := c.item(2, 8)
		if !ok {
			return ErrBadInstructionLength
		}
		kind, _, arg := item.u16(), item.u16(), item.u32()
		switch kind {
		case instructionGoto:
			in.Goto = TableID(arg >> 24)
			err = check(in.Goto != 0, ErrBadGotoTable)
		case instructionMetadata:
			if in.Metadata, in.MetadataMask = item.u64(), item.u64(); in.MetadataMask == 0 {
				in.Metadata = 0
			}
		case instructionWrite:
			in.Write, err = decodeActions(item.take(len(item.rest)))
		case instructionApply:
			in.Apply, err = decodeActions(item.take(len(item.rest)))
		case instructionClear:
			in.Clear = true
		case instructionMeter:
			in.Meter = MeterID(arg)
			err = check(in.Meter != 0, ErrInvalidMeter)
		case experimenterType:
			return ErrBadInstructionExperimenter
		default:
			return ErrUnknownInstruction
		}
		if item.done() != nil {
			return ErrBadInstructionLength
		}
		if seen&(1<<kind) != 0 {
			return ErrUnsupportedInstruction
		}
		seen |= 1 << kind
	}
	return err
}
