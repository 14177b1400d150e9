package tc

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/port"
)

// lane is one queue of a tap. Frames are copied in both directions, one to a system call.
type lane struct {
	pool    *port.Pool
	fd      int
	queue   *bpf.Queue
	slot    *bpf.Slot // set on the one lane that reports the port's own drops
	landing []byte    // the worker's, where a frame lies until its length is known

	lostIn, lostOut atomic.Uint64
}

// transfer is read or write. Neither blocks, so the scheduler need not know.
func transfer(call uintptr, fd int, frame []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(frame))), uintptr(len(frame)))
	return int(n), errno
}

// drain discards what a queue holds.
func drain(fd int) {
	var start [1]byte
	for errno := unix.Errno(0); errno == 0; {
		_, errno = transfer(unix.SYS_READ, fd, start[:])
	}
}

func (l *lane) Receive(frames []port.Frame) (n int) {
	for range min(len(frames), l.pool.FreeLike(port.Frame{})) {
		queued := l.queue.Queued.Load()
		length, errno := transfer(unix.SYS_READ, l.fd, l.landing)
		if errno != 0 {
			if errno == unix.EAGAIN { // empty, whatever the kernel may have lost on the way in
				l.queue.Taken.Store(queued)
			}
			break
		}
		l.queue.Taken.Add(1)
		f, ok := l.pool.Get(length)
		if !ok {
			l.lostIn.Add(1)
			continue
		}
		copy(l.pool.Bytes(f), l.landing)
		frames[n] = f
		n++
	}
	return n
}

// Send takes every frame. One that the port has no room for is dropped by its qdisc.
func (l *lane) Send(frames []port.Frame) int {
	for _, f := range frames {
		if _, errno := transfer(unix.SYS_WRITE, l.fd, l.pool.Bytes(f)); errno != 0 {
			l.lostOut.Add(1)
		}
		l.pool.Put(f)
	}
	return len(frames)
}

func (l *lane) Busy() bool         { return false }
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
