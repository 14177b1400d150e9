// Package afxdp is the port backend on AF_XDP sockets.
//
// Each of a device's queues gets a socket on one worker. A worker's pool is
// the UMEM of all its sockets, so a frame goes from one port to another as a
// descriptor. Frames that AF_XDP cannot carry, such as the 64 KiB segments that
// generic XDP sees, are passed by the XDP program to a packet socket beside it.
package afxdp

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/packetsock"
	"github.com/weirswitch/weir/internal/packet"
)

// Options describe the device and how to use it.
type Options struct {
	Name               string
	Index, MTU, Queues int
	Generic            bool // run XDP in the kernel's stack, not in the driver
	BusyPoll           bool // drive the device from Receive, not from interrupts
}

// jumbo reports whether a frame of the device may overflow a chunk.
func (o Options) jumbo() bool { return o.MTU+packet.EthernetLen+2*packet.TagLen > port.ChunkData }

// chained reports whether sockets carry a frame in several chunks.
func (o Options) chained() bool { return o.jumbo() && ProbeJumbo() == nil }

// passes reports whether frames longer than MaxLen are to be expected.
func (o Options) passes() bool { return o.Generic || o.jumbo() && !o.chained() }

// Frags reports whether the XDP program must be loaded for multi-buffer frames.
func (o Options) Frags() bool { return o.chained() && !o.Generic }

// MaxLen is the longest frame that the XDP program may redirect. It must answer
// XDP_PASS for longer ones.
func (o Options) MaxLen() int {
	limit := port.ChunkData
	if o.chained() {
		limit = port.MaxFrame
	}
	if o.Generic { // anything longer may be a segment that is still to be cut
		return min(limit, o.MTU+packet.EthernetLen)
	}
	return limit
}

// Suits reports whether a port opened with o can serve a device that next
// describes, or must be opened again.
func (o Options) Suits(next Options) bool {
	return o.Queues == next.Queues && o.MaxLen() == next.MaxLen() && o.passes() == next.passes()
}

// Port is a device with an XDP program attached.
type Port struct {
	options Options
	sockets *ebpf.Map
	detach  func() error
	group   packetsock.Group
	copying atomic.Bool // the device has refused zero-copy mode
}

// New attaches the program, which redirects frames to the XSKMAP sockets by
// their queue. The caller closes both after the port. The attachment ends with
// the process, however that ends.
func New(o Options, program *ebpf.Program, sockets *ebpf.Map) (*Port, error) {
	o.Queues = max(o.Queues, 1)
	flags, kind := link.XDPDriverMode, "native"
	if o.Generic {
		flags, kind = link.XDPGenericMode, "generic"
	}
	attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: o.Index, Flags: flags})
	if err != nil {
		return nil, fmt.Errorf("%s: attaching %s XDP: %w", o.Name, kind, err)
	}
	p := &Port{options: o, sockets: sockets, detach: sync.OnceValue(attached.Close)}
	p.copying.Store(o.Generic)
	return p, nil
}

// Info implements port.Port.
func (p *Port) Info() port.Info {
	info := port.Info{Name: p.options.Name, Backend: "afxdp", Queues: p.options.Queues}
	if p.options.Generic {
		info.Backend = "afxdp-generic"
	}
	return info
}

// ZeroCopy reports, once the port is open, whether the device reads and writes
// the pools' memory itself on every queue.
func (p *Port) ZeroCopy() bool { return !p.copying.Load() }

// Open implements port.Port. Queue q goes to worker q modulo workers.
func (p *Port) Open(pool *port.Pool, worker, workers int) (port.Lane, error) {
	l := &lane{port: p}
	if err := l.open(pool, worker, workers); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", p.options.Name, err), l.Close())
	}
	if len(l.sockets) == 0 {
		return l.side, nil
	}
	return l, nil
}

// Close detaches the program, unless closing a lane has done so.
func (p *Port) Close() error { return p.detach() }
