package datapath

import (
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// A frame's way through a worker, in the order of this file:
//
//	run       a round: errands, a batch from each active lane, then sending
//	handle    parse, blocked hosts, flow table; on a miss, the core
//	execute   the plan's actions
//	enqueue   wait by priority for the lane (transmit.go)
//
// A frame that hits costs no allocation, lock, channel or log call. A lane is
// active from when its descriptor is readable until it has nothing left to do, so
// a silent port costs no time.

const (
	batchSize  = 128
	maxErrands = 4096
)

type worker struct {
	datapath *Datapath
	index    int
	pool     *port.Pool
	lanes    []*lane
	byNumber []*lane
	active   []*lane // those that may have frames to receive, or sends to finish
	hot      []*lane // see poller
	waiting  []*lane // those with frames to send

	round    atomic.Uint64 // odd while the worker may hold an entry
	sleeping atomic.Bool
	poller   *poller
	polledAt time.Duration
	errands  chan errand
	calls    chan func()
	handled  atomic.Uint64

	now    time.Duration
	flags  uint32
	tap    *Capture
	batch  [batchSize]port.Frame
	layout packet.Layout
	masked table.Key
	query  Query
	packet Packet
	saved  []flow.Frame
}

// An errand is a frame from outside the ports. Without a plan it is looked up.
type errand struct {
	in    flow.Port
	frame []byte
	plan  *plan
}

func startWorker(d *Datapath, index int) (*worker, error) {
	const perQueue = 1024 // half of it waits in the device
	pool, err := port.NewPool(min(max(poolChunks, d.config.Queues*perQueue/d.config.Workers), 8*poolChunks))
	if err != nil {
		return nil, err
	}
	poller, err := newPoller()
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	w := &worker{datapath: d, index: index, pool: pool, poller: poller, errands: make(chan errand, maxErrands), calls: make(chan func(), 1)}
	started := make(chan error)
	d.done.Go(func() {
		runtime.LockOSThread() // never unlocked: a pinned thread ends with its goroutine
		err := w.pin()
		if started <- err; err == nil {
			w.run()
		}
	})
	if err := <-started; err != nil {
		return nil, errors.Join(err, pool.Close(), poller.close())
	}
	return w, nil
}

func (w *worker) pin() error {
	cpus := w.datapath.config.CPUs
	if len(cpus) == 0 {
		return nil
	}
	var set unix.CPUSet
	cpu := cpus[w.index%len(cpus)]
	set.Set(cpu)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("cannot run a worker on CPU %d (%w); this machine has %d, counted from 0", cpu, err, runtime.NumCPU())
	}
	return nil
}

func (w *worker) run() {
	d := w.datapath
	for {
		w.round.Add(1)
		w.now, w.flags, w.tap = d.Now(), d.flags.Load(), d.tap.Load()
		work := w.runErrands() + w.receiveActive()
		w.transmit()
		w.round.Add(1)
		if len(w.calls) > 0 {
			(<-w.calls)()
		}
		if work == 0 && !w.rest() {
			return
		}
		if work > 0 && w.now-w.polledAt >= pollEvery && len(w.active) < len(w.lanes) {
			w.poll(0)
		}
	}
}

// call runs f on the worker between two rounds.
func (w *worker) call(f func()) {
	done := make(chan struct{})
	w.calls <- func() { f(); close(done) }
	w.wake()
	<-done
}

func (w *worker) post(e errand) {
	select {
	case w.errands <- e:
		w.wake()
	default:
		w.datapath.countDrop(flow.DropQueueFull)
	}
}

func (w *worker) runErrands() int {
	n := min(len(w.errands), batchSize)
	for range n {
		e := <-w.errands
		f, ok := w.pool.Get(len(e.frame))
		if !ok {
			w.datapath.countDrop(flow.DropNoBuffer)
			continue
		}
		copy(w.pool.Bytes(f), e.frame)
		switch in := w.lane(e.in); {
		case len(e.frame) < packet.EthernetLen:
			w.drop(f, flow.DropMalformed)
		case e.plan != nil:
			w.execute(e.plan, e.in, f)
		case in == nil:
			w.drop(f, flow.DropNoPort)
		default:
			w.handle(in.state, f)
		}
	}
	return n
}

func (w *worker) receiveActive() (frames int) {
	still := w.active[:0]
	for _, l := range w.active {
		n := w.receive(l)
		if l.active = n > 0 || l.polled || l.Busy(); l.active {
			still = append(still, l)
		}
		frames += n
	}
	w.active = still
	return frames
}

func (w *worker) receive(l *lane) int {
	n := l.Receive(w.batch[:])
	if n == 0 {
		return 0
	}
	w.moved(l, n)
	var packets, bytes uint64
	for _, f := range w.batch[:n] {
		if w.tap != nil {
			w.tap.record(l.state.number, false, w.pool.Bytes(f))
		}
		if w.handle(l.state, f) {
			packets++
			bytes += uint64(f.Len)
		}
	}
	l.state.rx.add(packets, bytes)
	w.handled.Add(uint64(n))
	return n
}

// handle disposes of a frame, and reports whether the port has yet to count it.
func (w *worker) handle(in *portState, f port.Frame) bool {
	c, q, frame := &w.datapath.cache, &w.query, w.pool.Bytes(f)
	if len(frame) < packet.EthernetLen {
		w.drop(f, flow.DropMalformed)
		return true
	}
	if w.flags&table.Divert != 0 && packet.IsControl(frame) {
		w.pool.Put(f) // the manager has its own copy
		return false
	}
	if in.blocked.Load() > 0 {
		if b := c.table.Blocked(in.number, packet.Ethernet(frame).Src()); b != nil {
			b.Count.Add(len(frame))
			w.pool.Put(f)
			return false
		}
	}
	w.layout.Parse(frame, w.flags&table.Unwrap != 0)
	w.layout.FinishChecksum(frame)
	q.Key.Extract(frame, &w.layout, in.number)
	if w.layout.Traits&packet.Fragment != 0 && w.datapath.track.Load() && !w.admitFragment(f) {
		return true
	}
	view := in.view.Load()
	view.Apply(&q.Key, &w.masked)
	if id := c.table.Lookup(view.Tag, &w.masked); id != 0 {
		c.table.At(id).Workers.Add(len(frame))
		w.execute(c.plans[id], in.number, f)
		return true
	}
	if in.maxLen() == 0 {
		w.drop(f, flow.DropPortDown)
		return true
	}
	w.datapath.mu.Lock()
	c.miss(q, in, frame)
	w.datapath.mu.Unlock()
	answer := q.borrow()
	w.execute(&answer, in.number, f)
	return true
}

func (w *worker) admitFragment(f port.Frame) bool {
	d := w.datapath
	d.mu.Lock()
	ready, released, drop := d.cache.fragments.Admit(&w.query.Key, w.pool.Bytes(f), &w.layout, w.now)
	d.mu.Unlock()
	for _, frame := range released {
		w.post(errand{in: w.query.Key.In(), frame: frame})
	}
	if !ready {
		w.drop(f, drop)
	}
	return ready
}

func (w *worker) drop(f port.Frame, reason flow.Drop) {
	w.datapath.countDrop(reason)
	w.pool.Put(f)
}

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
