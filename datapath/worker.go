package datapath

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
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
//	runRound     injected frames, a batch from each active lane, then sending
//	handleGroup  parse and hash some frames of a batch
//	handle       the flow table; on a miss, the core
//	execute      the plan's actions (execute.go)
//	enqueue      wait by priority for the lane (transmit.go)
//
// A frame that hits costs no allocation, lock, channel or log call. A lane is
// active from when its descriptor is readable until it has nothing left to do, so
// a silent port costs no time.

const (
	batchSize   = 128
	groupSize   = 16 // frames of a batch that are looked up together
	maxInjected = 4096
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
	injected chan injection
	calls    chan func()
	handled  atomic.Uint64

	now    time.Duration
	flags  uint32
	tap    *Capture
	batch  [batchSize]port.Frame
	group  [groupSize]arrival
	places [groupSize]table.Place
	tally  table.Tally
	query  Query
	packet Packet
	saved  []flow.Frame
}

// An arrival is a frame with its key.
type arrival struct {
	frame  port.Frame
	layout packet.Layout
	key    flow.Key
	view   *table.View
	masked table.Key
	place  table.Place
	repeat bool // it has the masked key of the frame before it
}

// An injection is a frame from outside the ports. Without a plan it is looked up.
type injection struct {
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
	w := &worker{datapath: d, index: index, pool: pool, poller: poller, injected: make(chan injection, maxInjected), calls: make(chan func(), 1)}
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
	for {
		work := w.runRound()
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

// runRound returns the number of frames that it took in. A Simulator calls it too.
func (w *worker) runRound() int {
	d := w.datapath
	w.round.Add(1)
	w.now, w.flags, w.tap = d.Now(), d.flags.Load(), d.tap.Load()
	work := w.runInjected() + w.receiveActive()
	w.transmit()
	w.round.Add(1)
	return work
}

// call runs f on the worker between two rounds.
func (w *worker) call(f func()) {
	done := make(chan struct{})
	w.calls <- func() { f(); close(done) }
	w.wake()
	<-done
}

func (w *worker) post(e injection) {
	select {
	case w.injected <- e:
		w.wake()
	default:
		w.datapath.countDrop(flow.DropQueueFull)
	}
}

func (w *worker) runInjected() int {
	n := min(len(w.injected), batchSize)
	for range n {
		e := <-w.injected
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
			w.handleGroup(in.state, []port.Frame{f})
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
	for group := range slices.Chunk(w.batch[:n], groupSize) {
		if w.tap != nil {
			for _, f := range group {
				w.tap.record(l.state.number, false, w.pool.Bytes(f))
			}
		}
		p, b := w.handleGroup(l.state, group)
		packets, bytes = packets+p, bytes+b
	}
	l.state.rx.add(packets, bytes)
	w.handled.Add(uint64(n))
	return n
}

// handleGroup disposes of frames, and returns what the port has yet to count. It parses
// them all first, so that their lookups wait for memory together.
func (w *worker) handleGroup(in *portState, frames []port.Frame) (packets, bytes uint64) {
	t, view, places := w.datapath.cache.table, in.view.Load(), w.places[:0]
	for i, f := range frames {
		a, frame := &w.group[i], w.pool.Bytes(f)
		a.frame, a.view = f, view
		a.layout.Parse(frame, w.flags&table.Unwrap != 0)
		a.layout.FinishChecksum(frame)
		a.key.Extract(frame, &a.layout, in.number)
		view.Apply(&a.key, &a.masked)
		if a.repeat = i > 0 && table.Equal(&a.masked, &w.group[i-1].masked); a.repeat {
			a.place = w.group[i-1].place
		} else {
			a.place = t.Place(view.Tag, &a.masked)
			places = append(places, a.place)
		}
	}
	if len(places) > 1 {
		t.Prefetch(places)
	}
	var hit table.ID
	for i, f := range frames {
		a := &w.group[i]
		if !a.repeat {
			hit = 0
		}
		if w.isControlOrBlocked(in, f) {
			continue
		}
		packets, bytes = packets+1, bytes+uint64(f.Len)
		hit = w.handle(in, a, hit)
	}
	w.tally.Flush()
	return packets, bytes
}

// isControlOrBlocked frees a frame that has been counted elsewhere, and reports whether it did.
func (w *worker) isControlOrBlocked(in *portState, f port.Frame) bool {
	frame := w.pool.Bytes(f)
	if len(frame) < packet.EthernetLen {
		return false
	}
	if w.flags&table.Divert != 0 && packet.IsControl(frame) {
		w.pool.Put(f) // the manager has its own copy
		return true
	}
	if in.blocked.Load() > 0 {
		if b := w.datapath.cache.table.Blocked(in.number, packet.Ethernet(frame).Src()); b != nil {
			b.Count.Add(len(frame))
			w.pool.Put(f)
			return true
		}
	}
	return false
}

// handle disposes of a frame. known is the entry that the frame before it hit, if the two have
// one masked key. The result is what the next frame may take as known.
func (w *worker) handle(in *portState, a *arrival, known table.ID) table.ID {
	c, f := &w.datapath.cache, a.frame
	if f.Len < packet.EthernetLen {
		w.drop(f, flow.DropMalformed)
		return 0
	}
	tracked := a.layout.Traits&packet.Fragment != 0 && w.datapath.track.Load()
	if tracked && !w.admitFragment(a) {
		return 0
	}
	id := known
	if view := in.view.Load(); tracked || view != a.view {
		// A fragment's key has gained its ports, or a miss has widened the port's mask.
		var masked table.Key
		view.Apply(&a.key, &masked)
		id, known = c.table.Lookup(view.Tag, &masked), 0
	} else if id == 0 {
		id = c.table.Find(a.place, &a.masked)
		known = id
	}
	if id == 0 {
		w.miss(in, a)
		return 0
	}
	w.tally.Add(&c.table.At(id).Workers, int(f.Len))
	w.execute(c.plans[id], in.number, f)
	return known
}

func (w *worker) miss(in *portState, a *arrival) {
	if in.maxLen() == 0 {
		w.drop(a.frame, flow.DropPortDown)
		return
	}
	w.query.Key = a.key
	w.datapath.mu.Lock()
	w.datapath.cache.miss(&w.query, in, w.pool.Bytes(a.frame))
	w.datapath.mu.Unlock()
	answer := w.query.borrow()
	w.execute(&answer, in.number, a.frame)
}

func (w *worker) admitFragment(a *arrival) bool {
	d := w.datapath
	d.mu.Lock()
	ready, released, drop := d.cache.fragments.Admit(&a.key, w.pool.Bytes(a.frame), &a.layout, w.now)
	d.mu.Unlock()
	for _, frame := range released {
		w.post(injection{in: a.key.In(), frame: frame})
	}
	if !ready {
		w.drop(a.frame, drop)
	}
	return ready
}

func (w *worker) drop(f port.Frame, reason flow.Drop) {
	w.datapath.countDrop(reason)
	w.pool.Put(f)
}
