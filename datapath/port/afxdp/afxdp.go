// Package afxdp is the port backend on AF_XDP sockets.
//
// Each of a device's queues gets a socket on one worker. A socket has memory of
// its own, its UMEM, and frames are copied between that and the worker's pool. So no
// port can hold buffers that another needs, and memory grows in line with queues:
// sockets that shared a UMEM would each keep a record of every chunk in it.
//
// What AF_XDP cannot carry, such as the 64 KiB segments that generic XDP sees, the
// XDP program passes to the port's side, which is another backend on the same device.
package afxdp

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/afpacket"
	"github.com/weirswitch/weir/internal/packet"
)

// Options describe the device and how to use it.
type Options struct {
	Name               string
	Index, MTU, Queues int
	Generic            bool // run XDP in the kernel's stack, not in the driver
	BusyPoll           bool // drive the device from Receive, not from interrupts
	Copying            Copying
	// DeviceCounts leaves out of Lost the frames that the device refuses, for a caller that
	// reads the device's own count.
	DeviceCounts bool
	// Side receives the frames that the program passes, and sends those that AF_XDP
	// cannot. The Port closes it. The default is the afpacket backend.
	Side port.Port
}

// Copying says who moves frames into and out of a socket's memory.
type Copying int

// The choices.
const (
	PreferZeroCopy Copying = iota // the device if its driver can, and otherwise the kernel
	AlwaysCopy                    // the kernel
	NeverCopy                     // the device; opening fails if its driver cannot
)

// maxChained is the longest frame in several chunks. The kernel takes 17 at most.
const maxChained = 9 * port.ChunkData

// jumbo reports whether a frame of the device may overflow a chunk.
func (o Options) jumbo() bool { return o.MTU+packet.EthernetLen+2*packet.TagLen > port.ChunkData }

// chained reports whether sockets carry a frame in several chunks.
func (o Options) chained() bool { return o.jumbo() && ProbeJumbo() == nil }

// Frags reports whether the XDP program must be loaded for multi-buffer frames.
func (o Options) Frags() bool { return o.chained() && !o.Generic }

// MaxLen is the longest frame that the XDP program may redirect. It must answer
// XDP_PASS for longer ones.
func (o Options) MaxLen() int {
	limit := port.ChunkData
	if o.chained() {
		limit = maxChained
	}
	if o.Generic { // anything longer may be a segment that is still to be cut
		return min(limit, o.MTU+packet.EthernetLen)
	}
	return limit
}

// Suits reports whether a port opened with o can serve a device that next
// describes, or must be opened again.
func (o Options) Suits(next Options) bool {
	return o.Queues == next.Queues && o.MaxLen() == next.MaxLen()
}

// Port is a device with an XDP program attached.
type Port struct {
	options Options
	entries *ebpf.Map // the program's, of sockets by queue
	link    link.Link
	copying atomic.Bool  // chosen, or the device has refused zero-copy mode
	mtu     atomic.Int32 // which may change while the port is open
	close   func() error

	mu      sync.Mutex
	sockets []*socket
}

// New attaches the program, which redirects frames to the XSKMAP sockets by
// their queue. The caller closes both after the port. The attachment ends with
// the process, however that ends.
func New(o Options, program *ebpf.Program, sockets *ebpf.Map) (*Port, error) {
	o.Queues = max(o.Queues, 1)
	if o.Side == nil {
		o.Side = afpacket.New(o.Name, o.Index)
	}
	flags, kind := link.XDPDriverMode, "native"
	if o.Generic {
		flags, kind = link.XDPGenericMode, "generic"
	}
	attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: o.Index, Flags: flags})
	if err != nil {
		return nil, fmt.Errorf("%s: attaching %s XDP: %w", o.Name, kind, err)
	}
	p := &Port{options: o, entries: sockets, link: attached}
	p.close = sync.OnceValue(p.release)
	p.copying.Store(o.Copying == AlwaysCopy || o.Generic && o.Copying != NeverCopy)
	p.SetMTU(o.MTU)
	return p, nil
}

// SetMTU tells the port of a new MTU that it Suits.
func (p *Port) SetMTU(mtu int) { p.mtu.Store(int32(mtu)) }

// Info implements port.Port.
func (p *Port) Info() port.Info {
	info := port.Info{Name: p.options.Name, Backend: "afxdp", Queues: p.options.Queues, Polled: p.options.BusyPoll}
	if p.options.Generic {
		info.Backend = "afxdp-generic"
	}
	return info
}

// ZeroCopy reports, once the port is open, whether the device reads and writes
// the sockets' memory itself on every queue.
func (p *Port) ZeroCopy() bool { return !p.copying.Load() }

// Open implements port.Port. Queue q goes to worker q modulo workers.
func (p *Port) Open(pool *port.Pool, worker, workers int) (port.Lane, error) {
	side, err := p.options.Side.Open(pool, worker, workers)
	if err != nil || worker >= p.options.Queues {
		return side, err
	}
	l := &lane{port: p, side: side, descriptors: slices.Clone(side.Descriptors())}
	for queue := worker; queue < p.options.Queues; queue += workers {
		s, err := p.bind(pool, queue, queue == worker)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: queue %d: %w", p.options.Name, queue, err), side.Close())
		}
		l.sockets, l.descriptors = append(l.sockets, s), append(l.descriptors, s.fd)
	}
	return l, nil
}

// bind opens a socket on a queue, and hands it to the program.
func (p *Port) bind(pool *port.Pool, queue int, sends bool) (s *socket, err error) {
	o := p.options
	try := func(zeroCopy bool) error {
		return whileBusy(func() error {
			s = &socket{pool: pool, mode: mode{zeroCopy, o.chained()}, busyPoll: o.BusyPoll, deviceCounts: o.DeviceCounts}
			return s.open(o.Index, queue, s.mode.layout(o.Queues, sends))
		})
	}
	if !p.copying.Load() {
		if err = try(true); err != nil && o.Copying == NeverCopy {
			return nil, fmt.Errorf("no zero-copy mode: %w", err)
		}
	}
	if p.copying.Load() || err != nil {
		p.copying.Store(true)
		if err := try(false); err != nil {
			return nil, err
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets = append(p.sockets, s)
	if err := p.entries.Put(uint32(queue), uint32(s.fd)); err != nil {
		return nil, fmt.Errorf("entering its socket in the XDP program's map: %w", err)
	}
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

// Close detaches the program and closes the sockets. It may be called again.
func (p *Port) Close() error { return p.close() }

// release detaches first, because drivers expect that order. Closing a socket waits for
// every CPU, so they all close at once, and not on a worker.
func (p *Port) release() error {
	err := p.link.Close()
	failures := make([]error, len(p.sockets))
	var closing sync.WaitGroup
	for i, s := range p.sockets {
		closing.Go(func() { failures[i] = s.close() })
	}
	closing.Wait()
	return errors.Join(err, errors.Join(failures...), p.options.Side.Close())
}
