package pipeline

import (
	"math"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// walk is one decision on its way through the tables.
type walk struct {
	*Pipeline
	q     *datapath.Query
	state // saved around a group's bucket

	edits []flow.Action // those in effect
	key   flow.Key      // of the frame after the first keyed edits
	keyed int
	frame flow.Frame
	set   []flow.Action
	steps int
	depth int
}

type state struct {
	table            openflow.TableID
	rule             *Rule // whose own actions are running, or nil
	metadata, tunnel uint64
	queue            uint32
	stopped          bool
}

func (p *Pipeline) begin(q *datapath.Query) *walk {
	w := &p.walk
	w.Pipeline, w.q, w.state, w.key = p, q, state{}, q.Key
	w.edits, w.keyed, w.steps, w.depth = w.edits[:0], 0, 0, 0
	return w
}

// Decide runs a frame through the tables.
func (p *Pipeline) Decide(q *datapath.Query) {
	w := p.begin(q)
	switch {
	case p.ports[q.Key.In()]&(openflow.PortDown|openflow.PortNoReceive) != 0:
		q.Drop = flow.DropPortDown
	case p.standalone:
		w.normal()
	case p.dropFragments && q.Has(packet.Fragment):
		q.Drop = flow.DropFragment
	default:
		w.lookUp()
	}
	w.finish()
}

func (w *walk) lookUp() {
	q := w.q
	w.set, w.table = w.set[:0], 0
	for {
		t, key := &w.tables[w.table], w.current()
		if q.Use(&t.lookups); len(w.edits) > 0 {
			q.Use(&t.rewritten)
		}
		t.masks[0].addTo(&q.Reads)
		t.masks[key.In()].addTo(&q.Reads)
		found := t.rules.Lookup(key)
		if found == nil {
			if q.Use(&t.misses); q.Tracing() {
				q.Note("table %d: no rule matches", w.table)
			}
			q.Drop = flow.DropNoRule
			return
		}
		w.rule, q.Drop = found.Value, flow.DropRule
		in := &w.rule.instructions
		if q.Use(&w.rule.account); q.Tracing() {
			q.Note("table %d: priority=%d,%v actions=%v", w.table, found.Priority, found.Match, in)
		}
		if in.Meter != 0 {
			q.Call(w.meters[in.Meter])
		}
		if w.apply(in.Apply); w.stopped {
			return
		}
		if in.Clear {
			w.set = w.set[:0]
		}
		w.write(in.Write)
		w.metadata = w.metadata&^in.MetadataMask | in.Metadata&in.MetadataMask
		if in.Goto == 0 {
			w.runSet()
			return
		}
		w.table = in.Goto
	}
}

// current is the key of the frame as the actions so far have left it.
func (w *walk) current() *flow.Key {
	if q := w.q; w.keyed != len(w.edits) {
		// The new key follows from these bits and from those that are read of it.
		q.Read(flow.EthType, flow.IPProto, flow.VLANID)
		q.Has(packet.Malformed | packet.LaterFragment)
		w.frame.Load(q.Frame)
		for i := range w.edits {
			a := &w.edits[i]
			q.Once = q.Once || reshapes(a) || a.Op == flow.OpPopVLAN && q.Has(packet.Stacked)
			w.frame.Apply(a) // if it drops the frame, a worker will find the same
		}
		w.key, w.keyed = flow.KeyOf(w.frame.Bytes(), q.Key.In()), len(w.edits)
	}
	if w.table != 0 || w.tunnel != 0 {
		w.key.Set(flow.Metadata, w.metadata)
		w.key.Set(flow.TunnelID, w.tunnel)
	}
	return &w.key
}

// write merges actions into the action set, which holds one of each kind.
func (w *walk) write(actions []flow.Action) {
	for _, a := range actions {
		w.set = append(slices.DeleteFunc(w.set, func(old flow.Action) bool { return old.Op == a.Op && old.Field == a.Field }), a)
	}
}

// setOrder is that of OpenFlow 1.3, section 5.10.
var setOrder = []flow.Op{
	flow.OpCopyTTLIn, flow.OpPopVLAN, flow.OpPopPBB, flow.OpPopMPLS, flow.OpPushMPLS, flow.OpPushPBB, flow.OpPushVLAN, flow.OpCopyTTLOut,
	flow.OpDecMPLSTTL, flow.OpDecTTL, flow.OpSetMPLSTTL, flow.OpSetTTL, flow.OpSetField, flow.OpQueue, flow.OpGroup, flow.OpOutput,
}

func (w *walk) runSet() {
	slices.SortStableFunc(w.set, func(a, b flow.Action) int { return slices.Index(setOrder, a.Op) - slices.Index(setOrder, b.Op) })
	if n := len(w.set); n > 1 && w.set[n-2].Op == flow.OpGroup {
		w.set = w.set[:n-1] // a group takes the place of an output
	}
	w.apply(w.set)
}

// step reports whether the decision may go on. Groups within groups could
// otherwise multiply without bound.
func (w *walk) step() bool {
	w.steps++
	return w.steps <= maxSteps
}

func (w *walk) apply(actions []flow.Action) {
	for i := 0; i < len(actions) && !w.stopped && w.step(); i++ {
		switch a := actions[i]; {
		case a.Op == flow.OpOutput:
			w.output(flow.Port(a.Arg))
		case a.Op == flow.OpGroup:
			w.group(w.groups[openflow.GroupID(a.Arg)])
		case a.Op == flow.OpQueue:
			w.useQueue(a.Arg)
		case a.Op == flow.OpSetField && a.Field == flow.TunnelID:
			w.tunnel = flow.Number(a.Value())
		case a.Op == flow.OpDecTTL && len(w.edits) == 0 && w.q.Has(packet.LastHop):
			w.toController(openflow.InvalidTTL)
			w.stopped = true
		default:
			w.q.Do(a)
			w.edits = append(w.edits, a)
		}
	}
}

func (w *walk) useQueue(n uint32) {
	if w.queue != n {
		w.queue = n
		w.q.Do(flow.Action{Op: flow.OpQueue, Arg: n})
	}
}

// aside runs f on a copy of the frame.
func (w *walk) aside(f func()) {
	if w.depth == maxChain {
		w.steps = maxSteps + 1
		return
	}
	q, saved, edits, from := w.q, w.state, len(w.edits), len(w.q.Actions)
	w.depth++
	f()
	w.depth--
	if slices.ContainsFunc(q.Actions[from:], func(a flow.Action) bool { return a.Edits() }) {
		q.Actions = append(slices.Insert(q.Actions, from, flow.Action{Op: flow.OpSave}), flow.Action{Op: flow.OpRestore})
	}
	w.useQueue(saved.queue)
	if w.state, w.edits = saved, w.edits[:edits]; w.keyed > edits {
		w.key, w.keyed = q.Key, 0
	}
}

func (w *walk) output(n flow.Port) {
	q := w.q
	switch in := q.Key.In(); n {
	case flow.PortIn:
		if in == flow.PortController {
			w.toController(openflow.ByAction)
		} else {
			w.send(in)
		}
	case flow.PortTable:
		w.aside(w.lookUp)
	case flow.PortNormal:
		w.normal()
	case flow.PortFlood, flow.PortAll:
		for _, out := range q.Ports() {
			if out != in && w.step() {
				w.send(out)
			}
		}
	case flow.PortController:
		if r := w.rule; r != nil && r.entry.Priority == 0 && r.entry.Match.Mask == (flow.Key{}) {
			w.toController(openflow.NoMatch)
		} else {
			w.toController(openflow.ByAction)
		}
	case in:
		q.Drop = flow.DropSamePort
	default:
		w.send(n)
	}
}

func (w *walk) closed(n flow.Port) bool {
	return w.ports[n]&(openflow.PortDown|openflow.PortNoForward) != 0
}

func (w *walk) send(n flow.Port) {
	if w.closed(n) {
		w.q.Drop = flow.DropPortDown
	} else {
		w.q.Do(flow.Output(n))
	}
}

func (w *walk) normal() {
	if w.config.Normal == nil {
		return
	}
	q, original, changed := w.q, w.q.Key, *w.current()
	w.aside(func() {
		from := len(q.Actions)
		q.Key = changed
		w.config.Normal.Decide(q)
		q.Key = original
		kept := slices.DeleteFunc(q.Actions[from:], func(a flow.Action) bool { return a.Op == flow.OpOutput && w.closed(flow.Port(a.Arg)) })
		q.Actions = q.Actions[:from+len(kept)]
	})
}

// finish removes what follows the last use of the frame, which lets the kernel
// path take more decisions.
func (w *walk) finish() {
	q := w.q
	if w.steps > maxSteps {
		q.Actions, q.Drop = q.Actions[:0], flow.DropTooComplex
	}
	for n := len(q.Actions) - 1; n >= 0 && q.Actions[n].Op != flow.OpOutput && q.Actions[n].Op != flow.OpHook; n = len(q.Actions) - 1 {
		restores := q.Actions[n].Op == flow.OpRestore
		q.Actions = q.Actions[:n]
		for depth := 1; restores && depth > 0; {
			if n--; q.Actions[n].Op == flow.OpRestore {
				depth++
			} else if q.Actions[n].Op == flow.OpSave {
				if depth--; depth == 0 {
					q.Actions = slices.Delete(q.Actions, n, n+1)
				}
			}
		}
	}
}

// packetIn is the hook that copies a frame for the controller.
type packetIn struct {
	pipeline                 *Pipeline
	reason                   openflow.PacketInReason
	table                    openflow.TableID
	cookie, metadata, tunnel uint64
}

func (w *walk) toController(reason openflow.PacketInReason) {
	if w.config.PacketIn == nil || w.ports[w.q.Key.In()]&openflow.PortNoPacketIn != 0 {
		return
	}
	hook := packetIn{w.Pipeline, reason, w.table, math.MaxUint64, w.metadata, w.tunnel}
	if w.rule != nil {
		hook.cookie = w.rule.cookie
	}
	w.q.Call(hook)
}

func (h packetIn) Run(p *datapath.Packet) flow.Drop {
	taken := h.pipeline.config.PacketIn(&openflow.PacketIn{
		In: p.In, Reason: h.reason, Table: h.table, Cookie: h.cookie, Metadata: h.metadata, Tunnel: h.tunnel, Frame: slices.Clone(p.Bytes()),
	})
	if h.reason == openflow.InvalidTTL {
		p.Count(flow.DropTTL)
	} else if !taken {
		p.Count(flow.DropMissQueue)
	}
	return flow.NoDrop
}

func (packetIn) String() string { return "controller" }
