package afxdp

import (
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/packet"
)

// Frames go to the kernel through the TX ring, and their chunks come back
// through the completion ring.

func (s *socket) send(frames []port.Frame) (n int) {
	s.complete()
	for _, f := range frames {
		if f.Len < packet.EthernetLen { // the kernel would never complete it
			s.lostOut.Add(1)
		} else if f.Len <= port.ChunkSize && len(s.spare) > 0 {
			at := s.lend()
			copy(s.umem[at:], s.pool.Bytes(f))
			s.tx.push(unix.XDPDesc{Addr: at, Len: f.Len})
		} else if !s.queueChain(s.pool.Bytes(f)) {
			break
		}
		s.pool.Put(f)
		n++
	}
	s.tx.publish()
	s.flush()
	return n
}

// queueChain copies a frame into a chain of chunks, if there are enough.
func (s *socket) queueChain(frame []byte) bool {
	size := s.layout.chunkSize
	if len(frame) > len(s.spare)*size {
		return false
	}
	for len(frame) > 0 {
		d := unix.XDPDesc{Addr: s.lend()}
		d.Len = uint32(copy(s.umem[d.Addr:][:size], frame))
		if frame = frame[d.Len:]; len(frame) > 0 {
			d.Options = unix.XDP_PKT_CONTD
		}
		s.tx.push(d)
	}
	return true
}

// lend takes a spare chunk, for the kernel to send.
func (s *socket) lend() (at uint64) {
	last := len(s.spare) - 1
	at, s.spare = s.spare[last], s.spare[:last]
	s.lent[s.chunk(at)] = true
	return at
}

func (s *socket) chunk(at uint64) uint64 { return at >> bits.TrailingZeros(uint(s.layout.chunkSize)) }

// sending is the number of chunks that the kernel has yet to give back.
func (s *socket) sending() int { return s.layout.send - len(s.spare) }

// flush moves sends along, and reports whether calling again soon will help.
func (s *socket) flush() bool {
	if s.sending() == 0 {
		return false
	}
	alive := s.kick()
	s.complete()
	return alive && s.sending() > 0
}

// kick asks the kernel to send what is queued, and reports whether the device
// is there and up. In copy mode one call sends a limited batch, so it repeats
// while the rings advance and leaves the rest for the next round.
func (s *socket) kick() bool {
	if s.mode.zeroCopy {
		// Some drivers also complete only when woken.
		return !s.busyPoll && !s.tx.needsWakeup() || !isDown(wake(unix.SYS_SENDTO, s.fd))
	}
	for tries := 0; tries < sendChunks && !s.tx.drained(); tries++ {
		before := s.tx.theirs + s.completion.producer.Load()
		switch errno := wake(unix.SYS_SENDTO, s.fd); errno {
		case unix.EBUSY: // the device dropped one frame, which still completes
			if !s.deviceCounts {
				s.lostOut.Add(1)
			}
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

// complete takes back the chunks that were sent. It ignores any other: ice reports
// frames that XDP redirected to the same ring as the socket's.
func (s *socket) complete() {
	n := s.completion.ready(s.sending())
	for i := range n {
		at := s.completion.peek(i)
		if chunk := s.chunk(at); chunk < uint64(len(s.lent)) && s.lent[chunk] {
			s.lent[chunk], s.spare = false, append(s.spare, at&^uint64(s.layout.chunkSize-1))
		}
	}
	if n > 0 {
		s.completion.release(n)
	}
}
