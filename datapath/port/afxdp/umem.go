package afxdp

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

// mode is what a socket inherits from the UMEM that it shares.
type mode struct{ zeroCopy, chained bool }

func (m mode) flags() uint16 {
	flags := uint16(unix.XDP_USE_NEED_WAKEUP | unix.XDP_COPY)
	if m.zeroCopy {
		flags = unix.XDP_USE_NEED_WAKEUP | unix.XDP_ZEROCOPY
	}
	if m.chained {
		flags |= unix.XDP_USE_SG
	}
	return flags
}

// registry lists the open sockets. A UMEM lives as long as any socket on it,
// and can be joined through any whose device still exists.
type registry struct {
	mu      sync.Mutex
	sockets []*socket
}

var umems registry

// donors belong to the calling worker, as the pool does, so they stay open.
func (r *registry) donors(pool *port.Pool, m mode) []*socket {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.sockets), func(s *socket) bool { return s.pool != pool || s.mode != m })
}

func (r *registry) enter(s *socket) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sockets = append(r.sockets, s)
}

func (r *registry) leave(s *socket) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sockets = slices.DeleteFunc(r.sockets, func(other *socket) bool { return other == s })
}

// bind opens a socket on a queue, in zero-copy mode if the device has it.
func (p *Port) bind(pool *port.Pool, queue int, sends bool) (*socket, error) {
	o := p.options
	var s *socket
	try := func(zeroCopy bool) (err error) {
		m := mode{zeroCopy, o.chained()}
		for _, donor := range append(umems.donors(pool, m), nil) {
			err = whileBusy(func() error {
				s = &socket{pool: pool, index: o.Index, queue: queue, mode: m, busyPoll: o.BusyPoll}
				return s.open(pool.Chunks(), donor, sends)
			})
			if !errors.Is(err, unix.EBADF) { // which says that the donor's device is gone
				break
			}
		}
		return err
	}
	if p.copying.Load() || try(true) != nil {
		p.copying.Store(true)
		if err := try(false); err != nil {
			return nil, err
		}
	}
	s.lent = make([]bool, len(pool.Chunks())/port.ChunkSize)
	pool.Reserve(1)
	umems.enter(s)
	return s, nil
}

// whileBusy repeats a bind for some seconds. The kernel frees a queue a moment
// after its last socket has closed.
func whileBusy(bind func() error) error {
	for pause := time.Millisecond; ; pause += pause / 2 {
		if err := bind(); !errors.Is(err, unix.EBUSY) || pause > 3*time.Second {
			return err
		}
		time.Sleep(pause)
	}
}

// awaitQueue returns once a queue can be bound again. Until then a zero-copy
// driver may write to the chunks of its last socket.
func awaitQueue(index, queue int) {
	page, err := unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return
	}
	_ = whileBusy(func() error { // any other error says that the queue is gone
		s := &socket{index: index, queue: queue}
		if err := s.open(page, nil, false); err != nil {
			return err
		}
		return s.release()
	})
	_ = unix.Munmap(page)
}

// Probe reports why this process cannot use AF_XDP, or nil.
func Probe() error { return probeFlags(0) }

// ProbeJumbo reports why AF_XDP cannot carry frames longer than a chunk, or nil.
func ProbeJumbo() error { return probeJumbo() }

var probeJumbo = sync.OnceValue(func() error { return probeFlags(unix.XDP_USE_SG) })

// probeFlags binds to no device: the kernel checks the flags before it looks.
func probeFlags(flags uint16) error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("opening an AF_XDP socket: %w", err)
	}
	defer unix.Close(fd)
	if err := unix.Bind(fd, &unix.SockaddrXDP{Flags: flags}); !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("binding an AF_XDP socket with flags %#x: %w", flags, err)
	}
	return nil
}
