package bpfload

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// TapQueues is the most queues that the kernel gives a tap device.
const TapQueues = 256

// TCOptions size the tc program's tables.
type TCOptions struct {
	Ports, Workers int
	QueueDepth     int // the Weight that may wait in one Queue
	MaxFrame       int // longer frames are not let into a Queue
}

// PortsPerTap is how many ports have all their queues on one tap.
func (o TCOptions) PortsPerTap() int { return TapQueues / o.Workers }

// Slot is a port's place in the tc program: struct slot of tc.c.
type Slot struct {
	Settings        [304]byte // struct port
	Tap, FirstQueue uint32
	Dropped         atomic.Uint64
}

// Queue accounts for the frames that wait for a worker: struct queue of lib/tap.h.
type Queue struct {
	Queued, Taken atomic.Uint32
	Port          atomic.Uint32 // its ifindex
	Dropped       atomic.Uint64
	_             [5]uint64
}

// Weight is what a frame counts for in a Queue: one, and one more for each 2 KiB.
func Weight(length int) uint32 { return uint32(1 + length/2048) }

// TC is the tc program, of which one copy serves every port, and those that run on its taps.
type TC struct {
	TCOptions
	Gate               *ebpf.Program // for a port's ingress
	Steer, Admit, Send *ebpf.Program // for a tap; see lib/tap.h
	Ports              *ebpf.Map     // slot numbers by ifindex
	Taps               *ebpf.Map     // the number of a tap's first queue, by ifindex
	Slots              []Slot
	Queues             []Queue
	// Quiesce is bpf.Maps.Quiesce.
	Quiesce func() error
	// Blind, unless nil, is why the program cannot see where an unfinished checksum lies. It then
	// leaves such frames to the workers if their decision read more than the Ethernet header.
	Blind error

	collection    *ebpf.Collection
	slots, queues []byte
}

// LoadTC loads the object of bpf/tc.c onto the flow table's maps.
func LoadTC(object []byte, table map[string]*ebpf.Map, quiesce func() error, o TCOptions) (*TC, error) {
	spec, err := Parse(object)
	if err != nil {
		return nil, err
	}
	taps := (o.Ports + o.PortsPerTap() - 1) / o.PortsPerTap()
	for name, size := range map[string]int{"slots": o.Ports, "ports": o.Ports, "taps": taps, "queues": taps * TapQueues} {
		spec.Maps[name].MaxEntries = uint32(size)
	}
	for name, shared := range table {
		spec.Maps[name].MaxEntries = shared.MaxEntries()
	}
	if err := SetConstants(spec, map[string]int{"workers": o.Workers, "queue_depth": o.QueueDepth, "max_frame": o.MaxFrame}); err != nil {
		return nil, err
	}
	load := func(offsets map[string]int) (*ebpf.Collection, error) {
		if err := SetConstants(spec, offsets); err != nil {
			return nil, err
		}
		return ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: table})
	}
	var c *ebpf.Collection
	offsets, blind := checksumOffsets()
	if blind == nil {
		c, blind = load(offsets) // a kernel under lockdown refuses to be read
	}
	if blind != nil {
		c, err = load(map[string]int{"csum_start_at": 0})
	}
	if err != nil {
		return nil, fmt.Errorf("loading the tc program: %w", err)
	}
	t := &TC{
		TCOptions: o, Gate: c.Programs["weir_gate"], Steer: c.Programs["weir_steer"], Admit: c.Programs["weir_admit"], Send: c.Programs["weir_send"],
		Ports: c.Maps["ports"], Taps: c.Maps["taps"], Quiesce: quiesce, Blind: blind, collection: c,
	}
	var slotsErr, queuesErr error
	t.slots, slotsErr = Mmap(c.Maps["slots"])
	t.queues, queuesErr = Mmap(c.Maps["queues"])
	if err := errors.Join(slotsErr, queuesErr, c.Maps["alive"].Put(uint32(0), c.Programs["weir"])); err != nil {
		t.Close()
		return nil, fmt.Errorf("loading the tc program: %w", err)
	}
	t.Slots, t.Queues = elements[Slot](t.slots), elements[Queue](t.queues)
	return t, nil
}

// Close releases the programs. A Gate that is still attached forwards nothing more.
func (t *TC) Close() {
	_, _ = unix.Munmap(t.slots), unix.Munmap(t.queues) // fails only for one that was never mapped
	t.collection.Close()
}
