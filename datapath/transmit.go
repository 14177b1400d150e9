package datapath

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
)

const (
	maxBacklog = 512                    // frames in one queue of a lane
	maxStall   = 100 * time.Millisecond // after which a lane that takes nothing loses its backlog
)

// lane is a worker's access to a port, with the frames that wait for it.
type lane struct {
	port.Lane
	state    *portState
	backlog  [Queues][]port.Frame
	queued   int
	progress time.Duration
}

func (w *worker) lane(n flow.Port) *lane {
	if int(n) < len(w.byNumber) {
		return w.byNumber[n]
	}
	return nil
}

func (w *worker) attach(p *portState, device port.Port) (port.Lane, error) {
	opened, err := device.Open(w.pool, w.index, w.datapath.config.Workers)
	if err != nil {
		return nil, err
	}
	l := &lane{Lane: opened, state: p}
	w.byNumber = append(w.byNumber, make([]*lane, max(int(p.number)+1-len(w.byNumber), 0))...)
	w.byNumber[p.number], w.lanes = l, append(w.lanes, l)
	w.repoll()
	return opened, nil
}

func (w *worker) detach(n flow.Port) error {
	l := w.lane(n)
	if l == nil {
		return nil
	}
	w.discard(l, flow.DropPortDown)
	is := func(other *lane) bool { return other == l }
	w.byNumber[n], w.lanes, w.waiting = nil, slices.DeleteFunc(w.lanes, is), slices.DeleteFunc(w.waiting, is)
	w.repoll()
	return l.Close()
}

func (w *worker) repoll() {
	w.polled = append(w.polled[:0], unix.PollFd{Fd: int32(w.bell), Events: unix.POLLIN})
	for _, l := range w.lanes {
		for _, fd := range l.Descriptors() {
			w.polled = append(w.polled, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
		}
	}
}

func (w *worker) enqueue(n flow.Port, queue uint32, f port.Frame) {
	l := w.lane(n)
	if l == nil {
		w.drop(f, flow.DropNoPort)
		return
	}
	reason, waiting := flow.NoDrop, len(l.backlog[queue])
	switch limit := l.state.maxLen(); {
	case limit == 0:
		reason = flow.DropPortDown
	case int(f.Len) > limit:
		reason = flow.DropTooBig
	// Slow ports must leave buffers for the others.
	case waiting >= batchSize && (waiting >= maxBacklog || w.pool.Free() < poolChunks/4):
		reason = flow.DropQueueFull
	}
	if reason != flow.NoDrop {
		l.state.dropped.Add(1)
		w.drop(f, reason)
		return
	}
	if l.queued++; l.queued == 1 {
		l.progress, w.waiting = w.now, append(w.waiting, l)
	}
	l.backlog[queue] = append(l.backlog[queue], f)
	if w.tap != nil {
		w.tap.record(n, true, w.pool.Bytes(f))
	}
}

func (w *worker) transmit() {
	still := w.waiting[:0]
	for _, l := range w.waiting {
		if w.send(l); w.now-l.progress > maxStall {
			w.discard(l, flow.DropQueueFull)
		}
		if l.queued > 0 {
			still = append(still, l)
		}
	}
	w.waiting = still
}

// send serves a lane's queues by strict priority.
func (w *worker) send(l *lane) {
	for queue := Queues - 1; queue >= 0; queue-- {
		frames := l.backlog[queue]
		if len(frames) == 0 {
			continue
		}
		var bytes uint64
		n := l.Send(frames)
		for _, f := range frames[:n] {
			bytes += uint64(f.Len)
		}
		if n > 0 {
			l.state.tx.add(uint64(n), bytes)
			l.queued, l.progress = l.queued-n, w.now
		}
		if l.backlog[queue] = frames[:copy(frames, frames[n:])]; n < len(frames) {
			return
		}
	}
}

func (w *worker) discard(l *lane, reason flow.Drop) {
	for queue, frames := range l.backlog {
		for _, f := range frames {
			w.drop(f, reason)
		}
		l.backlog[queue] = frames[:0]
	}
	l.state.dropped.Add(uint64(l.queued))
	l.queued = 0
}
