// Package bpf loads the kernel path, and makes the maps that it shares with the
// datapath. The path is two programs, for the XDP and tc hooks, which share the
// parser and the flow table in lib. The objects are committed; `make bpf` builds
// them again.
package bpf

import (
	"errors"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/bpfload"
)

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
	spec, err := bpfload.Parse(xdpObject)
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
		if *array.memory, err = bpfload.Mmap(m.shared[array.name]); err != nil {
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
