package afxdp

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

const (
	txBudgetOption = 9 // XDP_MAX_TX_SKB_BUDGET, from Linux 6.17
	sendBuffer     = 8 << 20
	busyPollMicros = 20
	busyPollBudget = 128
)

// socket is an AF_XDP socket on one queue of a device.
type socket struct {
	fill       outRing[uint64]
	rx         inRing[unix.XDPDesc]
	tx         outRing[unix.XDPDesc]
	completion inRing[uint64]

	pool            *port.Pool
	lent            []bool // by chunk: the kernel has it, and the rings do not say which
	filled, sending int    // lent chunks, by direction
	want            int    // what filled should be

	fd, index, queue int
	mode             mode
	busyPoll         bool
	mappings         [][]byte

	lostIn, lostOut atomic.Uint64
	mu              sync.Mutex // keeps lost away from a closed descriptor
	closed          bool
	stats           unix.XDPStatistics
}

func (s *socket) lend(f port.Frame) { s.lent[f.At/port.ChunkSize] = true }

func (s *socket) reclaim(at uint64, length uint32) port.Frame {
	s.lent[at/port.ChunkSize] = false
	return port.Frame{At: uint32(at), Len: length}
}

// open makes the socket and its rings, and binds it. It shares the UMEM of the
// socket donor, or registers memory as a new one if donor is nil.
func (s *socket) open(memory []byte, donor *socket, sends bool) (err error) {
	if s.fd, err = unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("opening an AF_XDP socket, which needs CAP_NET_RAW and CONFIG_XDP_SOCKETS: %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.release())
		}
	}()
	address := &unix.SockaddrXDP{Ifindex: uint32(s.index), QueueID: uint32(s.queue), Flags: s.mode.flags()}
	if donor != nil {
		address.Flags, address.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(donor.fd)
	} else if err := register(s.fd, memory); err != nil {
		return fmt.Errorf("locking %d MiB of frame buffers, which needs CAP_IPC_LOCK or a higher ulimit -l: %w", len(memory)>>20, err)
	}
	var at unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &at); err != nil {
		return fmt.Errorf("asking for the rings' layout: %w", err)
	}
	err = errors.Join(
		mapRing(s, &s.fill.ring, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr),
		mapRing(s, &s.completion.ring, unix.XDP_UMEM_COMPLETION_RING, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr),
		mapRing(s, &s.rx.ring, unix.XDP_RX_RING, unix.XDP_PGOFF_RX_RING, at.Rx))
	if err == nil && sends {
		err = mapRing(s, &s.tx.ring, unix.XDP_TX_RING, unix.XDP_PGOFF_TX_RING, at.Tx)
	}
	if err != nil {
		return fmt.Errorf("mapping the rings: %w", err)
	}
	if err := unix.Bind(s.fd, address); err != nil {
		return fmt.Errorf("binding an AF_XDP socket: %w", err)
	}
	return s.tune()
}

func (s *socket) tune() error {
	// These two only add speed, where the kernel allows them.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_XDP, txBudgetOption, ringSize)
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer)
	if !s.busyPoll {
		return nil
	}
	for _, o := range [][2]int{{unix.SO_PREFER_BUSY_POLL, 1}, {unix.SO_BUSY_POLL, busyPollMicros}, {unix.SO_BUSY_POLL_BUDGET, busyPollBudget}} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, o[0], o[1]); err != nil {
			return fmt.Errorf("turning on busy polling, which needs CAP_NET_ADMIN and CONFIG_NET_RX_BUSY_POLL: %w", err)
		}
	}
	return nil
}

func (s *socket) lost() (receiving, sending uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		_ = getOption(s.fd, unix.XDP_STATISTICS, &s.stats) // on failure the last counts stand
	}
	return s.lostIn.Load() + s.stats.Rx_dropped + s.stats.Rx_ring_full, s.lostOut.Load() + s.stats.Tx_invalid_descs
}

// release ends the kernel's socket, which each mapping would keep alive.
func (s *socket) release() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, m := range s.mappings {
		err = errors.Join(err, unix.Munmap(m))
	}
	return errors.Join(err, unix.Close(s.fd))
}

// close gives every lent chunk back to the pool.
func (s *socket) close() error {
	s.lost()
	umems.leave(s)
	err := s.release()
	if s.mode.zeroCopy {
		awaitQueue(s.index, s.queue)
	}
	for chunk, lent := range s.lent {
		if lent {
			s.pool.Put(port.Frame{At: uint32(chunk * port.ChunkSize)})
		}
	}
	s.lent, s.filled, s.sending = nil, 0, 0
	s.pool.Reserve(-1)
	return err
}
