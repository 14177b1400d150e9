package datapath

import (
	"errors"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

const (
	maxBacklog = 512                    // frames in one queue of a lane
	maxStall   = 100 * time.Millisecond // after which a lane that takes nothing loses its backlog
	// A queue may hold no more than this part of the buffers that are free. However many
	// ports are slow, some buffers are then left for the rest (Choudhury and Hahne, 1998).
	freeShare = 4
)

// lane is a worker's access to a port, with the frames that wait for it.
type lane struct {
	port.Lane
	state    *portState
	backlog  [Queues][]port.Frame
	queued   int
	progress time.Duration

	descriptors    []int
	hotUntil       time.Duration // 0 unless it is hot
	polled         bool          // see port.Info
	active, listed bool          // it is in the worker's active and waiting lists
	full           bool          // the device did not take all that it was last offered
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
	l := &lane{Lane: opened, state: p, descriptors: opened.Descriptors(), polled: device.Info().Polled}
	if err := w.poller.watch(p.number, l.descriptors); err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	w.byNumber = append(w.byNumber, make([]*lane, max(int(p.number)+1-len(w.byNumber), 0))...)
	w.byNumber[p.number], w.lanes = l, append(w.lanes, l)
	w.activate(l)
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
	w.active, w.hot = slices.DeleteFunc(w.active, is), slices.DeleteFunc(w.hot, is)
	w.poller.unwatch(l.descriptors)
	w.poller.unheat(n)
	return l.Close()
}

func (w *worker) enqueue(n flow.Port, queue uint32, f port.Frame) {
	l := w.lane(n)
	if l == nil {
		w.drop(f, flow.DropNoPort)
		return
	}
	reason := flow.NoDrop
	switch limit := l.state.maxLen(); {
	case limit == 0:
		reason = flow.DropPortDown
	case l.state.path.Load() != nil && w.refuseForTunnel(l.state, w.pool.Bytes(f)):
		reason = flow.DropTooBig
	case int(f.Len) > limit && !fitsWithoutTag(w.pool.Bytes(f), limit):
		reason = flow.DropTooBig
	case !w.hasRoom(l, queue, f) && !w.makeRoom(l, queue, f):
		reason = flow.DropQueueFull
	}
	if reason != flow.NoDrop {
		l.state.dropped.Add(1)
		w.drop(f, reason)
		return
	}
	if l.queued++; l.queued == 1 {
		l.progress = w.now
	}
	if !l.listed {
		l.listed, w.waiting = true, append(w.waiting, l)
	}
	l.backlog[queue] = append(l.backlog[queue], f)
	if w.tap != nil {
		w.tap.record(n, true, w.pool.Bytes(f))
	}
}

// fitsWithoutTag applies the Linux bridge's rule, by which the outer tag does not count.
func fitsWithoutTag(frame []byte, limit int) bool {
	return len(frame)-packet.TagLen <= limit && packet.Ethernet(frame).Type().IsVLAN()
}

func (w *worker) hasRoom(l *lane, queue uint32, f port.Frame) bool {
	waiting := len(l.backlog[queue])
	return waiting == 0 || waiting < min(maxBacklog, w.pool.FreeLike(f)/freeShare)
}

// makeRoom sends a queue that is at its limit, since a batch that floods to many ports makes
// more copies than there are buffers. It reports whether the queue may now take the frame.
func (w *worker) makeRoom(l *lane, queue uint32, f port.Frame) bool {
	if !l.full {
		w.send(l)
	}
	return w.hasRoom(l, queue, f)
}

func (w *worker) transmit() {
	still := w.waiting[:0]
	for _, l := range w.waiting {
		if w.send(l); w.now-l.progress > maxStall {
			w.discard(l, flow.DropQueueFull)
		}
		if l.listed = l.queued > 0; l.listed {
			still = append(still, l)
		}
		if !l.active && l.Busy() {
			w.activate(l)
		}
	}
	w.waiting = still
}

// send serves a lane's queues by strict priority.
func (w *worker) send(l *lane) {
	l.full = false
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
			w.moved(l, n)
			l.state.tx.add(uint64(n), bytes)
			l.queued, l.progress = l.queued-n, w.now
		}
		if l.backlog[queue] = frames[:copy(frames, frames[n:])]; n < len(frames) {
			l.full = true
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
	l.queued, l.full = 0, false
}
