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

	pool   *port.Pool
	umem   []byte
	layout layout
	spare  []uint64 // chunks to send from
	lent   []bool   // by chunk: it was given to the kernel to send

	fd                     int
	mode                   mode
	busyPoll, deviceCounts bool
	mappings               [][]byte

	lostOut atomic.Uint64
	mu      sync.Mutex // keeps lost away from a closed descriptor
	closed  bool
	stats   unix.XDPStatistics
}

// open makes the socket with its memory and rings, and binds it to a device's queue.
func (s *socket) open(index, queue int, l layout) (err error) {
	if s.fd, err = unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("opening an AF_XDP socket, which needs CAP_NET_RAW and CONFIG_XDP_SOCKETS: %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	if s.umem, err = unix.Mmap(-1, 0, l.bytes(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
		return fmt.Errorf("mapping frame buffers: %w", err)
	}
	s.mappings = append(s.mappings, s.umem)
	if err := register(s.fd, s.umem, l.chunkSize); err != nil {
		return fmt.Errorf("locking %d KiB of frame buffers, which needs CAP_IPC_LOCK or a higher ulimit -l: %w", len(s.umem)>>10, err)
	}
	var at unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &at); err != nil {
		return fmt.Errorf("asking for the rings' layout: %w", err)
	}
	err = errors.Join(
		mapRing(s, &s.fill.ring, l.receive, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr),
		mapRing(s, &s.completion.ring, max(l.send, 1), unix.XDP_UMEM_COMPLETION_RING, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr),
		mapRing(s, &s.rx.ring, l.receive, unix.XDP_RX_RING, unix.XDP_PGOFF_RX_RING, at.Rx))
	if err == nil && l.send > 0 {
		err = mapRing(s, &s.tx.ring, l.send, unix.XDP_TX_RING, unix.XDP_PGOFF_TX_RING, at.Tx)
	}
	if err != nil {
		return fmt.Errorf("mapping the rings: %w", err)
	}
	s.divide(l)
	if err := unix.Bind(s.fd, &unix.SockaddrXDP{Ifindex: uint32(index), QueueID: uint32(queue), Flags: s.mode.flags()}); err != nil {
		return fmt.Errorf("binding an AF_XDP socket: %w", err)
	}
	return s.tune()
}

// divide gives the kernel its chunks to receive into, and keeps the rest.
func (s *socket) divide(l layout) {
	s.layout, s.lent = l, make([]bool, l.receive+l.send)
	for chunk := range s.lent {
		if at := uint64(chunk * l.chunkSize); chunk < l.receive {
			s.fill.push(at)
		} else {
			s.spare = append(s.spare, at)
		}
	}
	s.fill.publish()
}

func (s *socket) tune() error {
	// These two only add speed, where the kernel allows them.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_XDP, txBudgetOption, sendChunks)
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
	return s.stats.Rx_dropped + s.stats.Rx_ring_full, s.lostOut.Load() + s.stats.Tx_invalid_descs
}

// close ends the kernel's socket, which each mapping would keep alive.
func (s *socket) close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, m := range s.mappings {
		err = errors.Join(err, unix.Munmap(m))
	}
	return errors.Join(err, unix.Close(s.fd))
}
