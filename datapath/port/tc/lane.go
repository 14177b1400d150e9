package tc

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/packetsock"
	"github.com/weirswitch/weir/datapath/port/internal/virtio"
	"github.com/weirswitch/weir/internal/bpfload"
)

const messageSize = virtio.HeaderLen + port.MaxFrame

// common is what one worker's lanes share, so that a port costs neither a socket nor a buffer.
type common struct {
	sender *packetsock.Sender
	spare  [][]byte // buffers for a message
}

func (c *common) takeBuffer() []byte {
	if len(c.spare) == 0 {
		return make([]byte, messageSize)
	}
	last := len(c.spare) - 1
	buffer := c.spare[last]
	c.spare = c.spare[:last]
	return buffer
}

// lane receives from one queue of a tap. A read yields one frame or one TCP segment.
type lane struct {
	*common
	pool      *port.Pool
	fd, index int
	queue     *bpfload.Queue
	slot      *bpfload.Slot // set on the one lane that reports the port's own drops
	message   []byte        // kept between calls only while card has frames from it
	card      virtio.Card

	lostIn, lostOut atomic.Uint64
}

// transfer is read or write. Neither blocks, so the scheduler need not know.
func transfer(call uintptr, fd int, message []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(message))), uintptr(len(message)))
	return int(n), errno
}

// drain discards what a queue holds.
func drain(fd int) {
	var start [virtio.HeaderLen + 1]byte
	for errno := unix.Errno(0); errno == 0; {
		_, errno = transfer(unix.SYS_READ, fd, start[:])
	}
}

func (l *lane) Receive(frames []port.Frame) (n int) {
	if l.message == nil {
		l.message = l.takeBuffer()
	}
	// Reads are limited, so that a flood of bad messages cannot hold the worker.
	for range len(frames) + 1 {
		if n += l.card.Unload(l.pool, frames[n:]); l.card.Pending() {
			return n
		}
		if n == len(frames) || !l.read() {
			break
		}
	}
	if !l.card.Pending() {
		l.spare, l.message = append(l.spare, l.message), nil
	}
	return n
}

// read loads the card with the queue's next message, and reports whether there was one.
func (l *lane) read() bool {
	queued := l.queue.Queued.Load()
	length, errno := transfer(unix.SYS_READ, l.fd, l.message)
	if errno != 0 {
		if errno == unix.EAGAIN { // empty, whatever the kernel may have lost on the way in
			l.queue.Taken.Store(queued)
		}
		return false
	}
	frame := l.message[virtio.HeaderLen:length]
	l.queue.Taken.Add(bpfload.Weight(len(frame)))
	if !l.card.Load(virtio.ReadWork(l.message), frame) {
		l.lostIn.Add(1)
	}
	return true
}

// Send takes every frame. One that the port has no room for is dropped by its qdisc or
// driver, which count it.
func (l *lane) Send(frames []port.Frame) int {
	for rest := frames; len(rest) > 0; {
		sent, refusal := l.sender.Transmit(l.index, l.pool, rest)
		if rest = rest[sent:]; refusal == 0 {
			continue
		}
		if refusal != unix.ENOBUFS && !l.write(rest[0]) {
			l.lostOut.Add(1)
		}
		l.pool.Put(rest[0])
		rest = rest[1:]
	}
	return len(frames)
}

// write sends a frame by way of the tap. That takes a system call of its own, but allows the
// few bytes more than the MTU that a bridge does and a packet socket does not.
func (l *lane) write(f port.Frame) bool {
	message := l.takeBuffer()
	clear(message[:virtio.HeaderLen])
	length := virtio.HeaderLen + copy(message[virtio.HeaderLen:], l.pool.Bytes(f))
	_, errno := transfer(unix.SYS_WRITE, l.fd, message[:length])
	l.spare = append(l.spare, message)
	return errno == 0
}

func (l *lane) Busy() bool         { return l.card.Pending() }
func (l *lane) Descriptors() []int { return []int{l.fd} }
func (l *lane) Held() int          { return 0 }
func (l *lane) Close() error       { return nil }

func (l *lane) Lost() (receiving, sending uint64) {
	receiving = l.lostIn.Load() + l.queue.Dropped.Load()
	if l.slot != nil {
		receiving += l.slot.Dropped.Load()
	}
	return receiving, l.lostOut.Load()
}
