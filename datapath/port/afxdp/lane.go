package afxdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/packetsock"
	"github.com/weirswitch/weir/internal/packet"
)

// Looking at the side socket costs a system call. A lane does it in one round
// of sideEvery, and in every round for sideLinger rounds after a find.
const (
	sideEvery  = 16
	sideLinger = 256
)

// lane receives from all its sockets and sends through the first.
type lane struct {
	port        *Port
	sockets     []*socket
	side        *packetsock.Socket // or nil
	descriptors []int
	first       int // the socket that Receive starts with, in turn
	sideIdle    uint
}

func (l *lane) open(pool *port.Pool, worker, workers int) (err error) {
	p, o := l.port, l.port.options
	for queue := worker; queue < o.Queues; queue += workers {
		s, err := p.bind(pool, queue, queue == worker)
		if err != nil {
			return fmt.Errorf("queue %d: %w", queue, err)
		}
		l.sockets, l.descriptors = append(l.sockets, s), append(l.descriptors, s.fd)
	}
	for _, s := range l.sockets { // only now are the pool's shares known
		s.refill()
		if err := p.sockets.Put(uint32(s.queue), uint32(s.fd)); err != nil {
			return fmt.Errorf("queue %d: entering its socket in the XDP program's map: %w", s.queue, err)
		}
	}
	if len(l.sockets) == 0 {
		l.side, err = packetsock.Open(pool, o.Index, nil, 0)
	} else if o.passes() {
		// The kernel takes a VLAN tag out between the program and the socket.
		if l.side, err = packetsock.Open(pool, o.Index, &p.group, o.MaxLen()+1-packet.TagLen); err == nil {
			l.descriptors = append(l.descriptors, l.side.Descriptors()...)
		}
	}
	return err
}

func (l *lane) Receive(frames []port.Frame) (n int) {
	l.sockets[0].flush() // a worker with other work to do never calls Busy
	if l.side != nil {
		if l.sideIdle++; l.sideIdle < sideLinger || l.sideIdle%sideEvery == 0 || l.side.Busy() {
			// Half of the room, so that neither source starves the other.
			if n = l.side.Receive(frames[:(len(frames)+1)/2]); n > 0 {
				l.sideIdle = 0
			}
		}
	}
	if l.first++; l.first == len(l.sockets) {
		l.first = 0
	}
	for _, s := range l.sockets[l.first:] {
		n += s.receive(frames[n:])
	}
	for _, s := range l.sockets[:l.first] {
		n += s.receive(frames[n:])
	}
	return n
}

func (l *lane) Send(frames []port.Frame) int {
	s := l.sockets[0]
	if l.side == nil || s.mode.chained {
		return s.send(frames)
	}
	// Without chains, frames too long for a chunk leave by the side socket.
	n := 0
	for n < len(frames) {
		run := frames[n:]
		var taken int
		if long := slices.IndexFunc(run, func(f port.Frame) bool { return !s.pool.IsChunk(f) }); long == 0 {
			run = run[:1]
			taken = l.side.Send(run)
		} else {
			if long > 0 {
				run = run[:long]
			}
			taken = s.send(run)
		}
		if n += taken; taken < len(run) {
			break
		}
	}
	return n
}

func (l *lane) Busy() bool {
	busy := l.sockets[0].flush() || l.side != nil && l.side.Busy()
	for _, s := range l.sockets {
		// A queue without chunks would never wake the worker.
		if s.filled < minFill {
			s.refill()
			busy = busy || s.filled < s.want
		}
	}
	return busy
}

func (l *lane) Descriptors() []int { return l.descriptors }

func (l *lane) Held() (n int) {
	for _, s := range l.sockets {
		n += s.filled + s.sending
	}
	return n
}

func (l *lane) Lost() (receiving, sending uint64) {
	if l.side != nil {
		receiving, sending = l.side.Lost()
	}
	for _, s := range l.sockets {
		in, out := s.lost()
		receiving, sending = receiving+in, sending+out
	}
	return receiving, sending
}

// Close detaches the program first, because drivers expect that order.
func (l *lane) Close() error {
	err := l.port.detach()
	for _, s := range l.sockets {
		err = errors.Join(err, s.close())
	}
	if l.side != nil {
		err = errors.Join(err, l.side.Close())
	}
	return err
}
