// Package memory is a port backend without a device, for tests.
package memory

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

// queueLimit bounds the frames that wait in each direction.
const queueLimit = 4096

// Port has one receive queue, which the first worker reads.
type Port struct {
	name string
	sent chan []byte
	lost atomic.Uint64

	mu      sync.Mutex
	waiting [][]byte
	bell    int // an eventfd, readable while frames wait; -1 unless open
}

// New makes a port.
func New(name string) *Port {
	return &Port{name: name, sent: make(chan []byte, queueLimit), bell: -1}
}

// Inject makes a copy of the frame arrive at the switch. It reports false if
// the frame is empty or too long, or the queue is full.
func (p *Port) Inject(frame []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(frame) == 0 || len(frame) > port.MaxFrame || len(p.waiting) == queueLimit {
		p.lost.Add(1)
		return false
	}
	if p.waiting = append(p.waiting, slices.Clone(frame)); len(p.waiting) == 1 {
		p.ring()
	}
	return true
}

func (p *Port) ring() {
	if p.bell >= 0 && len(p.waiting) > 0 {
		_, _ = unix.Write(p.bell, binary.NativeEndian.AppendUint64(nil, 1)) // the count cannot overflow
	}
}

// Sent delivers the frames that the switch sends. While it is full, the port
// takes no more.
func (p *Port) Sent() <-chan []byte { return p.sent }

// Info implements port.Port.
func (p *Port) Info() port.Info { return port.Info{Name: p.name, Backend: "memory", Queues: 1} }

// Open implements port.Port.
func (p *Port) Open(pool *port.Pool, worker, _ int) (port.Lane, error) {
	l := &lane{port: p, pool: pool}
	if worker == 0 {
		bell, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
		if err != nil {
			return nil, fmt.Errorf("%s: making an eventfd: %w", p.name, err)
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		p.bell, l.descriptors = bell, []int{bell}
		p.ring()
	}
	return l, nil
}

// Close implements port.Port. The port can be opened again.
func (p *Port) Close() error { return nil }

type lane struct {
	port        *Port
	pool        *port.Pool
	descriptors []int // nil if the lane only sends
}

func (l *lane) Receive(frames []port.Frame) (n int) {
	if l.descriptors == nil {
		return 0
	}
	p := l.port
	p.mu.Lock()
	defer p.mu.Unlock()
	for ; n < len(frames) && n < len(p.waiting); n++ {
		f, ok := l.pool.Get(len(p.waiting[n]))
		if !ok {
			break
		}
		copy(l.pool.Bytes(f), p.waiting[n])
		frames[n], p.waiting[n] = f, nil
	}
	if p.waiting = p.waiting[n:]; n > 0 && len(p.waiting) == 0 {
		var count [8]byte
		_, _ = unix.Read(p.bell, count[:]) // resets the bell
	}
	return n
}

// Send allocates, unlike that of other backends: its copies outlive the buffers.
func (l *lane) Send(frames []port.Frame) int {
	for i, f := range frames {
		select {
		case l.port.sent <- slices.Clone(l.pool.Bytes(f)):
			l.pool.Put(f)
		default:
			return i
		}
	}
	return len(frames)
}

func (l *lane) Busy() bool         { return false }
func (l *lane) Descriptors() []int { return l.descriptors }
func (l *lane) Held() int          { return 0 }

func (l *lane) Lost() (receiving, sending uint64) {
	if l.descriptors == nil {
		return 0, 0
	}
	return l.port.lost.Load(), 0
}

func (l *lane) Close() error {
	if l.descriptors == nil {
		return nil
	}
	l.port.mu.Lock()
	defer l.port.mu.Unlock()
	l.port.bell = -1
	return unix.Close(l.descriptors[0])
}
