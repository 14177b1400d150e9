// Package outside adapts a port of an added backend to a switch that finds its neighbors.
//
// On a Linux interface, control frames pass the datapath by a packet socket. A port that
// is no interface gets a pair of datagram sockets in its place: the lanes copy the control
// frames that they receive into it, and the first lane sends what comes out of it, ahead
// of any data.
package outside

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

const (
	socketBuffer = 1 << 20                // as that of a packet socket for control frames
	maxControl   = 2048                   // the longest control frame that neighbor discovery reads or writes
	maxWaiting   = 128                    // control frames that wait for a device
	maxStall     = 100 * time.Millisecond // after which they are dropped, as the worker does data
)

type portKey struct {
	datapath *datapath.Datapath
	number   flow.Port
}

// open lets neighbor discovery find a port, of which it knows only the number.
var open = struct {
	sync.Mutex
	ports map[portKey]*adapter
}{ports: map[portKey]*adapter{}}

type adapter struct {
	port.Port
	key       portKey
	info      port.Info
	near, far int         // the lanes' socket, and that of neighbor discovery
	listening atomic.Bool // until then the sockets cost the lanes nothing
}

// Add gives the datapath a device as port n, under the names that the switch has for the
// port and its backend. It closes the device if it fails.
func Add(dp *datapath.Datapath, n flow.Port, name, backend string, device port.Port) error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return errors.Join(fmt.Errorf("making sockets for control frames: %w", err), device.Close())
	}
	for _, fd := range pair {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer)
		}
	}
	a := &adapter{Port: device, key: portKey{dp, n}, info: device.Info(), near: pair[0], far: pair[1]}
	a.info.Name, a.info.Backend = name, backend
	if err := dp.AddPort(n, a); err != nil {
		return errors.Join(err, a.Close())
	}
	open.Lock()
	defer open.Unlock()
	open.ports[a.key] = a
	return nil
}

// ControlSocket returns a new descriptor that reads and writes the control frames of
// port n. It never blocks, and the caller closes it.
func ControlSocket(dp *datapath.Datapath, n flow.Port) (int, error) {
	open.Lock()
	defer open.Unlock()
	a := open.ports[portKey{dp, n}]
	if a == nil {
		return 0, errors.New("the port is closed")
	}
	for discard := make([]byte, 1); ; { // what came for an earlier reader is stale
		if _, err := unix.Read(a.far, discard); err != nil {
			break
		}
	}
	a.listening.Store(true)
	return unix.FcntlInt(uintptr(a.far), unix.F_DUPFD_CLOEXEC, 0)
}

func (a *adapter) Info() port.Info { return a.info }

func (a *adapter) Open(pool *port.Pool, worker, workers int) (port.Lane, error) {
	opened, err := a.Port.Open(pool, worker, workers)
	if err != nil {
		return nil, err
	}
	return &lane{Lane: opened, adapter: a, pool: pool, sendsControl: worker == 0}, nil
}

func (a *adapter) Close() error {
	open.Lock()
	if open.ports[a.key] == a {
		delete(open.ports, a.key)
	}
	open.Unlock()
	return errors.Join(a.Port.Close(), unix.Close(a.near), unix.Close(a.far))
}

type lane struct {
	port.Lane
	adapter      *adapter
	pool         *port.Pool
	sendsControl bool
	scratch      [maxControl]byte
	waiting      []port.Frame // control frames that the device has yet to take
	progress     time.Time    // when it last took one, or the first began to wait
}

func (l *lane) Descriptors() []int {
	if !l.sendsControl {
		return l.Lane.Descriptors()
	}
	return append(slices.Clone(l.Lane.Descriptors()), l.adapter.near)
}

// Receive leaves control frames in the batch. The worker frees them, as it does an interface's.
func (l *lane) Receive(frames []port.Frame) int {
	n := l.Lane.Receive(frames)
	if !l.adapter.listening.Load() {
		return n
	}
	for _, f := range frames[:n] {
		if frame := l.pool.Bytes(f); packet.IsControl(frame) {
			_, _ = unix.Write(l.adapter.near, frame[:min(len(frame), maxControl)]) // a full socket drops it
		}
	}
	if l.sendsControl {
		l.readControl()
		l.sendControl()
	}
	return n
}

// readControl takes frames from neighbor discovery. It empties the socket even while the
// device is full, or the worker would never sleep.
func (l *lane) readControl() {
	for range maxWaiting {
		length, err := unix.Read(l.adapter.near, l.scratch[:])
		if err != nil {
			return
		}
		if len(l.waiting) == maxWaiting {
			continue
		}
		if f, ok := l.pool.Get(length); ok {
			copy(l.pool.Bytes(f), l.scratch[:length])
			if len(l.waiting) == 0 {
				l.progress = time.Now()
			}
			l.waiting = append(l.waiting, f)
		}
	}
}

// sendControl reports whether no control frame is left waiting.
func (l *lane) sendControl() bool {
	if len(l.waiting) == 0 {
		return true
	}
	if n := l.Lane.Send(l.waiting); n > 0 {
		l.waiting, l.progress = slices.Delete(l.waiting, 0, n), time.Now()
	} else if time.Since(l.progress) > maxStall {
		l.discard()
	}
	return len(l.waiting) == 0
}

func (l *lane) discard() {
	for _, f := range l.waiting {
		l.pool.Put(f)
	}
	l.waiting = l.waiting[:0]
}

// Send lets control frames go first, so that a saturated link keeps its neighbor.
func (l *lane) Send(frames []port.Frame) int {
	if !l.sendControl() {
		return 0
	}
	return l.Lane.Send(frames)
}

func (l *lane) Busy() bool { return l.Lane.Busy() || len(l.waiting) > 0 }

func (l *lane) Held() int { return l.Lane.Held() + len(l.waiting) }

func (l *lane) Close() error {
	l.discard()
	return l.Lane.Close()
}
