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
	used, pool, chunkMask := 0, s.pool, ^uint64(s.layout.chunkSize-1)
	for ; used < ready && n < len(frames); n++ {
		d := s.rx.peek(used)
		if d.Options&unix.XDP_PKT_CONTD != 0 {
			f, parts := s.gather(used, ready)
			if parts == 0 {
				break
			}
			frames[n], used = f, used+parts
			continue
		}
		f, ok := pool.Get(int(d.Len))
		if !ok {
			break
		}
		copy(pool.Bytes(f), s.umem[d.Addr:])
		s.fill.push(d.Addr & chunkMask)
		frames[n], used = f, used+1
	}
	s.rx.release(used)
	s.fill.publish()
	s.resume()
	return n
}

// gather copies the chain that starts at entry first. It uses no parts if it cannot do so yet.
func (s *socket) gather(first, ready int) (f port.Frame, parts int) {
	parts, length := s.measure(first, ready)
	if parts == 0 {
		s.rx.ready(s.layout.receive) // the rest of the chain may have come since
		return f, 0
	}
	f, ok := s.pool.Get(length)
	if !ok {
		return f, 0
	}
	rest := s.pool.Bytes(f)
	for i := range parts {
		d := s.rx.peek(first + i)
		rest = rest[copy(rest, s.umem[d.Addr:][:d.Len]):]
		s.fill.push(d.Addr &^ uint64(s.layout.chunkSize-1))
	}
	return f, parts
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
