package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

const (
	maxMTU     = 9216
	sendBuffer = 4 << 20
	probeEvery = 100 * time.Millisecond // nothing announces that the guest's socket has come or gone
)

// dgramPort carries a frame in each datagram of a Unix socket, as QEMU's -netdev dgram does.
// It listens at TARGET.switch in the state directory, and has a carrier while somebody
// listens at TARGET.guest.
type dgramPort struct {
	board       *board
	name        string
	path, guest string
	fd          int
	mtu         int
	carrier     atomic.Bool
	stop        chan struct{}
	prober      sync.WaitGroup
}

func checkPort(string) error {
	fd, err := newSocket()
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func newSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return 0, fmt.Errorf("making a Unix socket: %w", err)
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer)
	}
	return fd, nil
}

func (b *board) openPort(r port.Request) (port.Device, error) {
	fd, err := newSocket()
	if err != nil {
		return nil, err
	}
	base := filepath.Join(r.StateDir, r.Target)
	p := &dgramPort{board: b, name: r.Name, path: base + ".switch", guest: base + ".guest", fd: fd, mtu: 1500, stop: make(chan struct{})}
	_ = os.Remove(p.path) // a killed switch leaves it behind
	if err := unix.Bind(fd, &unix.SockaddrUnix{Name: p.path}); err != nil {
		return nil, errors.Join(fmt.Errorf("listening at %s: %w", p.path, err), unix.Close(fd))
	}
	p.probe()
	p.prober.Go(func() {
		for tick := time.Tick(probeEvery); ; {
			select {
			case <-p.stop:
				return
			case <-tick:
				if p.probe() {
					r.Changed()
				}
			}
		}
	})
	b.plug(p)
	return p, nil
}

// probe connects to the guest, also if it has restarted, and reports whether the carrier changed.
func (p *dgramPort) probe() bool {
	carrier := unix.Connect(p.fd, &unix.SockaddrUnix{Name: p.guest}) == nil
	return p.carrier.Swap(carrier) != carrier
}

func (p *dgramPort) Info() port.Info { return port.Info{Name: p.name, Backend: "dgram", Queues: 1} }

func (p *dgramPort) Link() port.Link { return port.Link{Carrier: p.carrier.Load(), MTU: p.mtu} }

func (p *dgramPort) SetMTU(mtu int) error {
	if mtu > maxMTU {
		return fmt.Errorf("its limit is %d", maxMTU)
	}
	p.mtu = mtu
	return nil
}

// Open lets every worker send, and the first one receive, which keeps frames in order.
func (p *dgramPort) Open(pool *port.Pool, worker, _ int) (port.Lane, error) {
	l := &dgramLane{port: p, pool: pool}
	if worker == 0 {
		l.descriptors, l.buffer = []int{p.fd}, make([]byte, port.MaxFrame+1)
	}
	return l, nil
}

func (p *dgramPort) Close() error {
	p.board.unplug(p)
	close(p.stop)
	p.prober.Wait()
	return errors.Join(unix.Close(p.fd), os.Remove(p.path))
}

type dgramLane struct {
	port           *dgramPort
	pool           *port.Pool
	descriptors    []int  // nil if the lane only sends
	buffer         []byte // one byte longer than the pool takes, so that no frame passes cut short
	lostRx, lostTx atomic.Uint64
}

func (l *dgramLane) Receive(frames []port.Frame) (n int) {
	if l.descriptors == nil {
		return 0
	}
	for range frames {
		length, err := unix.Read(l.port.fd, l.buffer)
		if err != nil {
			break
		}
		if l.port.board.forward(l.port, l.buffer[:length]) {
			continue
		}
		f, ok := l.pool.Get(length)
		if !ok {
			l.lostRx.Add(1)
			continue
		}
		copy(l.pool.Bytes(f), l.buffer)
		frames[n] = f
		n++
	}
	return n
}

func (l *dgramLane) Send(frames []port.Frame) int {
	for i, f := range frames {
		if _, err := unix.Write(l.port.fd, l.pool.Bytes(f)); errors.Is(err, unix.EAGAIN) {
			return i
		} else if err != nil {
			l.lostTx.Add(1)
		}
		l.pool.Put(f)
	}
	return len(frames)
}

func (l *dgramLane) Busy() bool                        { return false }
func (l *dgramLane) Descriptors() []int                { return l.descriptors }
func (l *dgramLane) Held() int                         { return 0 }
func (l *dgramLane) Lost() (receiving, sending uint64) { return l.lostRx.Load(), l.lostTx.Load() }
func (l *dgramLane) Close() error                      { return nil }
