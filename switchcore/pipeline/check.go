package pipeline

import (
	"cmp"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// Settable reports whether the set-field action can change a field.
func Settable(f flow.Field) bool {
	return f < flow.OpenFlowFields && f > flow.Metadata && f != flow.IPv6Extensions
}

func (p *Pipeline) checkActions(actions []flow.Action, packetOut bool) error {
	if len(actions) > maxActions {
		return openflow.ErrTooManyActions
	}
	for i := range actions {
		switch a := &actions[i]; a.Op {
		case flow.OpOutput:
			if n := flow.Port(a.Arg); n == 0 || n > flow.MaxPort && n < flow.PortIn || n == flow.PortAny || n == flow.PortTable && !packetOut {
				return openflow.ErrBadOutPort
			}
		case flow.OpGroup:
			if p.groups[openflow.GroupID(a.Arg)] == nil {
				return openflow.ErrBadOutGroup
			}
		case flow.OpQueue:
			if a.Arg >= datapath.Queues {
				return openflow.ErrBadQueue
			}
		case flow.OpSetField:
			if !Settable(a.Field) {
				return openflow.ErrBadSetType
			}
		}
	}
	return nil
}

func (p *Pipeline) checkInstructions(m *openflow.FlowMod) error {
	in := &m.Instructions
	switch {
	case in.Goto != 0 && (in.Goto <= m.Table || in.Goto >= openflow.Tables):
		return openflow.ErrBadGotoTable
	case in.Meter != 0 && p.meters[in.Meter] == nil:
		return openflow.ErrUnknownMeter
	case m.Command != openflow.FlowModify && !consistent(&m.Match, in.Apply):
		return openflow.ErrMatchInconsistent
	}
	return cmp.Or(p.checkActions(in.Apply, false), p.checkActions(in.Write, false))
}

// consistent reports whether the match ensures each field that the actions set,
// as far as no action changes which headers there are.
func consistent(m *flow.Match, actions []flow.Action) bool {
	for i := range actions {
		a := &actions[i]
		if reshapes(a) || a.Op == flow.OpPushMPLS || a.Op == flow.OpPushPBB {
			break
		}
		if a.Op == flow.OpSetField && a.Field != flow.VLANClass && !m.Ensures(a.Field) {
			return false
		}
	}
	return true
}

// reshapes reports an action that brings to light headers which the frame's
// first key said nothing about.
func reshapes(a *flow.Action) bool {
	return a.Op == flow.OpPopMPLS || a.Op == flow.OpPopPBB ||
		a.Op == flow.OpSetField && (a.Field == flow.EthType || a.Field == flow.IPProto || a.Field == flow.ICMPv6Type)
}
