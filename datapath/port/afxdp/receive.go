package afxdp

import (
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

// Chunks go to the kernel through the fill ring, and come back with frames in
// them through the RX ring.

// minFill is enough chunks for a few of the longest frames.
const minFill = 32

func (s *socket) receive(frames []port.Frame) (n int) {
	ready := s.rx.ready(len(frames))
	if ready == 0 {
		if s.filled < s.want {
			s.refill()
		}
		if s.busyPoll {
			wake(unix.SYS_RECVFROM, s.fd)
		}
		return 0
	}
	used := 0
	for used < ready && n < len(frames) {
		if d := s.rx.peek(used); d.Options&unix.XDP_PKT_CONTD == 0 {
			frames[n] = s.reclaim(d.Addr, d.Len)
			n, used = n+1, used+1
			continue
		}
		f, parts := s.gather(used, ready)
		if parts == 0 {
			s.rx.ready(ringSize) // the rest of the chain may have come since
			break
		}
		if used += parts; f.Len > 0 {
			frames[n] = f
			n++
		}
	}
	s.rx.release(used)
	s.filled -= used
	s.refill()
	return n
}

// gather copies the chain that starts at entry first into a large buffer, and
// returns the number of its parts. That is 0 if the chain has to wait, and the
// frame is empty if it was dropped.
func (s *socket) gather(first, ready int) (whole port.Frame, parts int) {
	length := 0
	for more := true; more; parts++ {
		if first+parts == ready {
			return whole, 0
		}
		d := s.rx.peek(first + parts)
		length, more = length+int(d.Len), d.Options&unix.XDP_PKT_CONTD != 0
	}
	whole, ok := s.pool.Get(length)
	if length > port.MaxFrame {
		s.lostIn.Add(1)
	} else if !ok {
		return whole, 0
	}
	rest := s.pool.Bytes(whole)
	for i := range parts {
		d := s.rx.peek(first + i)
		part := s.reclaim(d.Addr, d.Len)
		rest = rest[copy(rest, s.pool.Bytes(part)):]
		s.pool.Put(part)
	}
	return whole, parts
}

// refill tops up the kernel's chunks. Those cannot be called back when later
// ports make the shares smaller, so a queue also keeps to an eighth of what
// is free.
func (s *socket) refill() {
	s.want = min(ringSize, s.pool.Share(), max(minFill, (s.pool.Free()+s.filled)/8))
	before := s.filled
	for ; s.filled < s.want; s.filled++ {
		f, ok := s.pool.Get(0)
		if !ok {
			break
		}
		s.lend(f)
		s.fill.push(uint64(f.At - port.Headroom))
	}
	if s.filled > before {
		s.fill.publish()
		if s.fill.needsWakeup() {
			wake(unix.SYS_RECVFROM, s.fd)
		}
	}
}
