package afxdp

import (
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/packet"
)

// Looking at the side costs a system call. While its sockets keep it busy, a lane does
// that in one round of sideEvery, and in every round for sideLinger rounds after a find.
const (
	sideEvery  = 16
	sideLinger = 256
)

// lane receives from all its sockets and sends through the first.
type lane struct {
	port        *Port
	sockets     []*socket
	side        port.Lane
	descriptors []int
	first       int  // the socket that Receive starts with, in turn
	sideIdle    uint // rounds since the side had a frame
}

func (l *lane) Receive(frames []port.Frame) (n int) {
	sending := l.sockets[0].flush() // a worker with other work to do never calls Busy
	l.sideIdle++
	looked := l.sideIdle < sideLinger || l.sideIdle%sideEvery == 0 || l.side.Busy()
	if looked { // with half of the room, so that neither source starves the other
		n = l.receiveSide(frames[:(len(frames)+1)/2])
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
	if n == 0 && !looked && !sending { // it may be the side that woke the worker
		n = l.receiveSide(frames)
	}
	return n
}

func (l *lane) receiveSide(frames []port.Frame) int {
	n := l.side.Receive(frames)
	if n > 0 {
		l.sideIdle = 0
	}
	return n
}

// longest is the longest frame that the sockets send. The kernel lets one with a tag
// be longer still, but only if that tag is beside its bytes, as the side can put it.
func (l *lane) longest() uint32 {
	limit := port.ChunkData
	if l.sockets[0].mode.chained {
		limit = maxChained
	}
	return uint32(min(limit, int(l.port.mtu.Load())+packet.EthernetLen+packet.TagLen))
}

func (l *lane) Send(frames []port.Frame) (n int) {
	for longest := l.longest(); n < len(frames); {
		long, end := frames[n].Len > longest, n+1
		for end < len(frames) && frames[end].Len > longest == long {
			end++
		}
		if long {
			n += l.side.Send(frames[n:end])
		} else {
			n += l.sockets[0].send(frames[n:end])
		}
		if n < end {
			break
		}
	}
	return n
}

func (l *lane) Busy() bool {
	for _, s := range l.sockets {
		s.resume()
	}
	return l.sockets[0].flush() || l.side.Busy()
}

func (l *lane) Descriptors() []int { return l.descriptors }

func (l *lane) Held() int { return l.side.Held() }

func (l *lane) Lost() (receiving, sending uint64) {
	receiving, sending = l.side.Lost()
	for _, s := range l.sockets {
		in, out := s.lost()
		receiving, sending = receiving+in, sending+out
	}
	return receiving, sending
}

// Close leaves the sockets to the port.
func (l *lane) Close() error { return l.side.Close() }
