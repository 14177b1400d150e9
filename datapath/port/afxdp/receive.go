package afxdp

import (
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

// Chunks go to the kernel through the fill ring, and come back with frames in
// them through the RX ring.

func (s *socket) receive(frames []port.Frame) (n int) {
	ready := s.rx.ready(len(frames))
	if ready == 0 {
		if s.busyPoll {
			wake(unix.SYS_RECVFROM, s.fd)
		}
		return 0
	}
	used := 0
	for used < ready && n < len(frames) {
		parts, length := s.measure(used, ready)
		if parts == 0 {
			s.rx.ready(s.layout.receive) // the rest of the chain may have come since
			break
		}
		f, ok := s.pool.Get(length)
		if !ok {
			break
		}
		rest := s.pool.Bytes(f)
		for range parts {
			d := s.rx.peek(used)
			rest = rest[copy(rest, s.umem[d.Addr:][:d.Len]):]
			s.fill.push(d.Addr &^ uint64(s.layout.chunkSize-1))
			used++
		}
		frames[n] = f
		n++
	}
	s.rx.release(used)
	s.fill.publish()
	s.resume()
	return n
}

// measure finds the frame that starts at entry first. It has no parts if its chain
// has yet to arrive in full.
func (s *socket) measure(first, ready int) (parts, length int) {
	for i := first; i < ready; i++ {
		d := s.rx.peek(i)
		if length += int(d.Len); d.Options&unix.XDP_PKT_CONTD == 0 {
			return i + 1 - first, length
		}
	}
	return 0, 0
}

// resume wakes a zero-copy driver that has stopped for want of chunks.
func (s *socket) resume() {
	if s.fill.needsWakeup() {
		wake(unix.SYS_RECVFROM, s.fd)
	}
}
