package ofdpa

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// agentRules is where Broadcom's agent and ASICs differ from both Open vSwitch
// and the table pattern. It follows the messages on their way to Open vSwitch,
// and like the agent it outlives a connection.
type agentRules struct {
	mu        sync.Mutex
	entries   []heldEntry
	groups    []openflow.Group // oldest first
	tableFull bool             // the next new entry is refused
}

type heldEntry struct {
	*openflow.FlowMod
	settled bool // a barrier has followed, so later requests can rely on it
}

// verdict is what becomes of a message.
type verdict struct {
	forward []openflow.Message // does the same in Open vSwitch
	refusal *openflow.Failure  // the agent's answer
	fault   error              // a request that a controller must not make
}

func refuse(cause openflow.Error) verdict { return verdict{refusal: &openflow.Failure{Err: cause}} }

// refuseNextEntry makes the agent answer the next new entry as if it had no room.
func (r *agentRules) refuseNextEntry() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tableFull = true
}

func (r *agentRules) judge(m openflow.Message) verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	plain, _ := standard(m)
	request, _ := openflow.DecodeRequest(plain) // the pattern's check reports what does not decode
	switch request := request.(type) {
	case *openflow.FlowMod:
		if request.Command == openflow.FlowAdd {
			return r.addEntry(request, m)
		}
		r.deleteEntries(request.Filter)
	case *openflow.GroupMod:
		if request.Command == openflow.Delete {
			return r.deleteGroups(request.ID, m.XID())
		}
		r.groups = append(r.groups, request.Group)
	}
	if m.Type() == openflow.TypeBarrierRequest {
		for i := range r.entries {
			r.entries[i].settled = true
		}
	}
	return verdict{forward: []openflow.Message{m}}
}

func (r *agentRules) addEntry(e *openflow.FlowMod, m openflow.Message) verdict {
	if r.tableFull {
		r.tableFull = false
		return refuse(openflow.ErrFlowTableFull)
	}
	var fault error
	switch mask := &e.Match.Mask; {
	case e.Table == vlanTable && mask.Full(flow.VLANID) && e.Match.Key.Get(flow.VLANID) == 0:
		if fault = r.checkAssignment(e); fault == nil {
			// The agent implies the push, which OpenFlow and the pattern spell out.
			push := flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)}
			e.Instructions.Apply = slices.Insert(e.Instructions.Apply, 0, push)
			m = e.Append(nil, m.XID())
		}
	case e.Match.Key.Type() == packet.TypeIPv6 && (mask.Any(flow.IPv6Src) || mask.Any(flow.IPv6Dst)) && (mask.Any(flow.EthSrc) || mask.Any(flow.EthDst)):
		fault = errors.New("only the BCM56850 matches IPv6 addresses and MAC addresses in one rule")
	}
	r.entries = append(r.entries, heldEntry{FlowMod: e})
	return verdict{forward: []openflow.Message{m}, fault: fault}
}

// checkAssignment judges an entry that gives untagged frames a VLAN.
func (r *agentRules) checkAssignment(e *openflow.FlowMod) (fault error) {
	var vlan uint64
	pushed := false
	for _, a := range e.Instructions.Apply {
		pushed = pushed || a.Op == flow.OpPushVLAN
		if a.Op == flow.OpSetField && a.Field == flow.VLANID {
			vlan = flow.Number(a.Value())
		}
	}
	port := e.Match.Key.In()
	if pushed {
		fault = fmt.Errorf("port %d: the agent takes a push and a set as the second tag, so untagged frames get no VLAN", port)
	}
	filter := new(flow.Match).With(flow.InPort, uint64(port)).With(flow.VLANID, vlan)
	if !slices.ContainsFunc(r.entries, func(held heldEntry) bool { return held.settled && held.Table == vlanTable && held.Match == *filter }) {
		fault = errors.Join(fault, fmt.Errorf("port %d: VLAN %d is assigned before it has an exact filtering entry", port, vlan&^flow.VLANPresent))
	}
	return fault
}

// deleteEntries compares only what Weir picks entries by: table, cookie and port.
func (r *agentRules) deleteEntries(f openflow.Filter) {
	r.entries = slices.DeleteFunc(r.entries, func(e heldEntry) bool {
		return e.Table == f.Table && (e.Cookie^f.Cookie)&f.CookieMask == 0 && (e.Match.Key.In()^f.Match.Key.In())&f.Match.Mask.In() == 0
	})
}

// deleteGroups deletes one group or all, and stops at the first that is still
// referred to. Open vSwitch would delete the entries that refer to it instead.
func (r *agentRules) deleteGroups(id openflow.GroupID, xid uint32) (v verdict) {
	for _, g := range slices.Clone(r.groups) {
		if id != g.ID && id != openflow.AllGroups {
			continue
		}
		if r.referredTo(g.ID) {
			v.refusal = &openflow.Failure{Err: openflow.ErrInvalidGroup}
			break
		}
		r.groups = slices.DeleteFunc(r.groups, func(other openflow.Group) bool { return other.ID == g.ID })
		v.forward = append(v.forward, deleteGroup(g.ID).Append(nil, xid))
	}
	return v
}

func (r *agentRules) referredTo(id openflow.GroupID) bool {
	var actions []flow.Action
	for _, e := range r.entries {
		actions = append(actions, e.Instructions.Write...)
	}
	for _, g := range r.groups {
		for _, bucket := range g.Buckets {
			actions = append(actions, bucket.Actions...)
		}
	}
	return slices.Contains(actions, toGroup(id))
}
