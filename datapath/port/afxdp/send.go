package afxdp

import (
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/packet"
)

// Frames go to the kernel through the TX ring, and their chunks come back
// through the completion ring.

func (s *socket) send(frames []port.Frame) (n int) {
	s.complete()
	// A stalled device must leave the pool's chunks to the other ports.
	limit := min(ringSize, max(s.pool.Share()/2, minFill))
	for _, f := range frames {
		if s.sending >= limit {
			break
		}
		// The kernel would never complete a descriptor that it finds invalid.
		whole := s.pool.IsChunk(f) && f.At%port.ChunkSize+f.Len <= port.ChunkSize
		if f.Len < packet.EthernetLen || !whole && !s.mode.chained {
			s.lostOut.Add(1)
			s.pool.Put(f)
		} else if whole {
			s.queueChunk(f, 0)
		} else if !s.scatter(f) {
			break
		}
		n++
	}
	s.tx.publish()
	s.flush()
	return n
}

func (s *socket) queueChunk(f port.Frame, options uint32) {
	s.lend(f)
	s.tx.push(unix.XDPDesc{Addr: uint64(f.At), Len: f.Len, Options: options})
	s.sending++
}

// scatter queues a long frame as a chain of chunks, if there is room for all.
func (s *socket) scatter(f port.Frame) bool {
	var chain [port.MaxFrame/port.ChunkData + 2]port.Frame
	parts := chain[:0]
	for rest := s.pool.Bytes(f); len(rest) > 0; {
		part, ok := port.Frame{}, false
		if s.sending+len(parts) < ringSize {
			part, ok = s.pool.Get(min(len(rest), port.ChunkData))
		}
		if !ok {
			for _, part := range parts {
				s.pool.Put(part)
			}
			return false
		}
		rest = rest[copy(s.pool.Bytes(part), rest):]
		parts = append(parts, part)
	}
	for _, part := range parts[:len(parts)-1] {
		s.queueChunk(part, unix.XDP_PKT_CONTD)
	}
	s.queueChunk(parts[len(parts)-1], 0)
	s.pool.Put(f)
	return true
}

// flush moves sends along, and reports whether calling again soon will help.
func (s *socket) flush() bool {
	if s.sending == 0 {
		return false
	}
	alive := s.kick()
	s.complete()
	return alive && s.sending > 0
}

// kick asks the kernel to send what is queued, and reports whether the device
// is there and up. In copy mode one call sends a limited batch, so it repeats
// while the rings advance and leaves the rest for the next round.
func (s *socket) kick() bool {
	if s.mode.zeroCopy {
		// Some drivers also complete only when woken.
		return !s.busyPoll && !s.tx.needsWakeup() || !isDown(wake(unix.SYS_SENDTO, s.fd))
	}
	for tries := 0; tries < ringSize && !s.tx.drained(); tries++ {
		before := s.tx.theirs + s.completion.producer.Load()
		switch errno := wake(unix.SYS_SENDTO, s.fd); errno {
		case unix.EBUSY: // the device dropped one frame, which still completes
			s.lostOut.Add(1)
		case unix.EAGAIN:
			if s.tx.consumer.Load()+s.completion.producer.Load() == before {
				return true
			}
		default:
			return !isDown(errno)
		}
	}
	return true
}

func isDown(errno unix.Errno) bool { return errno == unix.ENETDOWN || errno == unix.ENXIO }

func (s *socket) complete() {
	if n := s.completion.ready(s.sending); n > 0 {
		for i := range n {
			s.pool.Put(s.reclaim(s.completion.peek(i), 0))
		}
		s.completion.release(n)
		s.sending -= n
	}
}
