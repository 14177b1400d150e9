package datapath

import (
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
)

// execute runs a plan's actions on a frame, which it then sends or frees.
func (w *worker) execute(p *plan, in flow.Port, f port.Frame) {
	if p.only != 0 {
		w.enqueue(p.only, 0, f)
		return
	}
	if p.drop != flow.NoDrop {
		w.drop(f, p.drop)
		return
	}
	base, pk := w.pool.Base(f), &w.packet
	*pk = Packet{Frame: flow.Frame{Buffer: w.pool.Bytes(port.Frame{At: base, Len: f.At + f.Len - base}), Start: int(f.At - base)}, In: in, Now: w.now, datapath: w.datapath}
	queue, depth := uint32(0), 0
	for i := 0; i < len(p.actions); i++ {
		drop := flow.NoDrop
		switch a := &p.actions[i]; a.Op {
		case flow.OpOutput:
			if i == len(p.actions)-1 {
				pk.Out = flow.Port(a.Arg)
			} else if twin, ok := w.pool.Get(len(pk.Bytes())); ok {
				copy(w.pool.Bytes(twin), pk.Bytes())
				w.enqueue(flow.Port(a.Arg), queue, twin)
			} else {
				w.datapath.countDrop(flow.DropNoBuffer)
			}
		case flow.OpQueue:
			queue = min(a.Arg, Queues-1)
		case flow.OpHook:
			drop = p.hooks[a.Arg].Run(pk)
		case flow.OpSave:
			if depth == len(w.saved) {
				w.saved = append(w.saved, flow.Frame{})
			}
			w.saved[depth].Load(pk.Bytes())
			depth++
		case flow.OpRestore: // edits move only the start of a frame
			depth--
			old := w.saved[depth].Bytes()
			pk.Start = len(pk.Buffer) - len(old)
			copy(pk.Bytes(), old)
		default:
			drop = pk.Apply(a)
		}
		if drop != flow.NoDrop {
			w.datapath.countDrop(drop)
			i = nextRestore(p.actions, i) - 1
		}
	}
	if pk.Out == 0 {
		w.pool.Put(f)
		return
	}
	w.enqueue(pk.Out, max(queue, uint32(pk.Queue)), port.Frame{At: base + uint32(pk.Start), Len: uint32(len(pk.Bytes()))})
}

// nextRestore finds where work goes on after a drop: at the end of the saved
// stretch that action i is in, or of the list.
func nextRestore(actions []flow.Action, i int) int {
	for depth := 0; i < len(actions); i++ {
		if actions[i].Op == flow.OpSave {
			depth++
		} else if actions[i].Op == flow.OpRestore {
			if depth--; depth < 0 {
				break
			}
		}
	}
	return i
}
