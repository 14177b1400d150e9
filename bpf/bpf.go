// Package bpf loads the XDP program, and makes the maps that it shares with the
// datapath. The object is committed; `make bpf` builds it again.
package bpf

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

//go:embed xdp.o
var object []byte

// Sizes are the numbers of elements of the shared arrays.
type Sizes struct{ Buckets, Entries, Blocked int }

// Maps are the arrays that every port's program reads, mapped into memory.
type Maps struct {
	Buckets, Entries, Blocked []byte

	spec            *ebpf.CollectionSpec
	shared          map[string]*ebpf.Map
	native, generic *ebpf.Map // the ports that each mode can redirect to
	frags           *ebpf.Map // native's twin: programs with and without Frags cannot share one
	fence, post     *ebpf.Map
}

const portNumbers = 1 << 16

// NewMaps makes the maps.
func NewMaps(sizes Sizes) (*Maps, error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return nil, err
	}
	m := &Maps{spec: spec, shared: map[string]*ebpf.Map{}}
	if err := m.create(sizes); err != nil {
		m.Close()
		if errors.Is(err, unix.EPERM) {
			return nil, errors.New("making BPF maps needs root, or CAP_BPF and CAP_NET_ADMIN")
		}
		return nil, err
	}
	return m, nil
}

func (m *Maps) create(sizes Sizes) (err error) {
	for _, array := range []struct {
		name   string
		size   int
		memory *[]byte
	}{{"buckets", sizes.Buckets, &m.Buckets}, {"entries", sizes.Entries, &m.Entries}, {"blocked", sizes.Blocked, &m.Blocked}} {
		spec := m.spec.Maps[array.name]
		spec.MaxEntries = uint32(array.size)
		if m.shared[array.name], err = ebpf.NewMap(spec); err != nil {
			return err
		}
		if *array.memory, err = mmap(m.shared[array.name]); err != nil {
			return err
		}
	}
	m.spec.Maps["egress"].MaxEntries = portNumbers
	inner := &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	for target, spec := range map[**ebpf.Map]*ebpf.MapSpec{
		&m.native: m.spec.Maps["egress"], &m.generic: m.spec.Maps["egress"], &m.frags: m.spec.Maps["egress"], &m.post: inner,
		&m.fence: {Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: inner},
	} {
		if *target, err = ebpf.NewMap(spec); err != nil {
			return err
		}
	}
	return nil
}

func mmap(m *ebpf.Map) ([]byte, error) {
	return unix.Mmap(m.FD(), 0, int(m.ValueSize())*int(m.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// Close unmaps and releases the maps.
func (m *Maps) Close() {
	for _, memory := range [][]byte{m.Buckets, m.Entries, m.Blocked} {
		_ = unix.Munmap(memory) // fails only for one that was never mapped
	}
	for _, each := range append(slices.Collect(maps.Values(m.shared)), m.native, m.generic, m.frags, m.fence, m.post) {
		each.Close()
	}
}

// SetEgress lets the programs send to a port, or stops them if ifindex is 0.
// A program in native mode needs the device to take redirected frames.
func (m *Maps) SetEgress(port uint32, ifindex int, takesRedirects bool) error {
	set := func(devices *ebpf.Map, on bool) error {
		if on {
			return devices.Put(port, uint32(ifindex))
		}
		if err := devices.Delete(port); !errors.Is(err, ebpf.ErrKeyNotExist) {
			return err
		}
		return nil
	}
	return errors.Join(set(m.native, ifindex != 0 && takesRedirects), set(m.frags, ifindex != 0 && takesRedirects), set(m.generic, ifindex != 0))
}

// Quiesce returns once every program that was running has ended. The kernel
// promises that for each update of a map of maps.
func (m *Maps) Quiesce() error { return m.fence.Put(uint32(0), m.post) }

// Options adapt the program to a device.
type Options struct {
	Generic bool // attached in generic mode
	Frags   bool // takes frames in several buffers
	Queues  int
	MaxLen  int // longer frames go to the network stack; 0 for no limit
}

// Program is one port's copy of the XDP program.
type Program struct {
	XDP     *ebpf.Program
	Sockets *ebpf.Map // AF_XDP sockets by queue
	// Settings is the memory of the program's struct port.
	Settings []byte
	// Release, if set, is called before Settings is unmapped.
	Release func()

	collection *ebpf.Collection
}

// Load loads a copy of the program.
func (m *Maps) Load(options Options) (*Program, error) {
	spec, replace := m.spec.Copy(), maps.Clone(m.shared)
	spec.Maps["sockets"].MaxEntries = uint32(max(options.Queues, 1))
	spec.Maps[".data.port"].Flags |= unix.BPF_F_MMAPABLE
	constants := map[string]uint32{"max_len": uint32(options.MaxLen)}
	replace["egress"] = m.native
	if options.Generic {
		constants["generic"], replace["egress"] = 1, m.generic
	}
	if options.Frags {
		constants["frags"], replace["egress"] = 1, m.frags
		spec.Programs["weir"].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	for name, value := range constants {
		if err := spec.Variables[name].Set(value); err != nil {
			return nil, err
		}
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: replace})
	if err != nil {
		return nil, fmt.Errorf("loading the XDP program: %w", err)
	}
	settings, err := mmap(collection.Maps[".data.port"])
	if err != nil {
		collection.Close()
		return nil, err
	}
	return &Program{XDP: collection.Programs["weir"], Sockets: collection.Maps["sockets"], Settings: settings, collection: collection}, nil
}

// Close releases the program, which must be detached.
func (p *Program) Close() error {
	if p.Release != nil {
		p.Release()
	}
	p.collection.Close()
	return unix.Munmap(p.Settings)
}

// Probe reports why this process cannot use the kernel path, or nil.
func Probe() error {
	m, err := NewMaps(Sizes{1, 1, 1})
	if err != nil {
		return err
	}
	defer m.Close()
	p, err := m.Load(Options{})
	if err != nil {
		return err
	}
	return p.Close()
}
