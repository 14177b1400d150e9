package bpf

import (
	_ "embed"
	"fmt"
	"maps"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/bpfload"
)

//go:embed xdp.o
var xdpObject []byte

// Side is what receives the frames that the XDP program passes to the network stack.
type Side int

// The values are those of xdp.c.
const (
	NoSide     Side = iota // only frames over MaxLen are passed
	SocketSide             // a packet socket, which hands them to the workers
	TCSide                 // the tc program, which can also forward them
)

// Options adapt the XDP program to a device.
type Options struct {
	Generic bool // attached in generic mode
	Frags   bool // takes frames in several buffers
	Queues  int
	MaxLen  int // longer frames go to the network stack; 0 for no limit
	Side    Side
	// Offloads says that frames may come with unfinished checksums, as from a veth.
	// Those of tunnels and SCTP then go to the Side.
	Offloads bool
	// HiddenTags is the index of a device that may hold a frame's tag beside its bytes,
	// or 0. Such frames go to the Side. Not every kernel can load this.
	HiddenTags int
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

// Load loads a copy of the XDP program.
func (m *Maps) Load(options Options) (*Program, error) {
	spec, replace := m.spec.Copy(), maps.Clone(m.shared)
	program := spec.Programs["weir"]
	spec.Maps["sockets"].MaxEntries = uint32(max(options.Queues, 1))
	spec.Maps[".data.port"].Flags |= unix.BPF_F_MMAPABLE
	constants := map[string]int{"max_len": options.MaxLen, "side": int(options.Side)}
	replace["egress"] = m.native
	if options.Generic {
		constants["generic"], replace["egress"] = 1, m.generic
	}
	if options.Frags {
		constants["frags"], replace["egress"] = 1, m.frags
		program.Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	if options.Offloads {
		constants["offloads"] = 1
	}
	if options.HiddenTags != 0 { // only a program that is bound to a device may ask its driver
		constants["hidden_tags"], program.Ifindex = 1, uint32(options.HiddenTags)
		program.Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
	} else {
		removeKernelCalls(program.Instructions)
	}
	if err := bpfload.SetConstants(spec, constants); err != nil {
		return nil, err
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: replace})
	if err != nil {
		return nil, fmt.Errorf("loading the XDP program: %w", err)
	}
	settings, err := bpfload.Mmap(collection.Maps[".data.port"])
	if err != nil {
		collection.Close()
		return nil, err
	}
	return &Program{XDP: collection.Programs["weir"], Sockets: collection.Maps["sockets"], Settings: settings, collection: collection}, nil
}

// removeKernelCalls makes the calls of kernel functions fail, so that the program
// loads on a kernel that lacks them.
func removeKernelCalls(code asm.Instructions) {
	for i := range code {
		if code[i].IsKfuncCall() {
			code[i] = asm.Mov.Imm(asm.R0, -int32(unix.EOPNOTSUPP))
		}
	}
}

// Close releases the program, which must be detached.
func (p *Program) Close() error {
	if p.Release != nil {
		p.Release()
	}
	p.collection.Close()
	return unix.Munmap(p.Settings)
}

// Probe reports why this process cannot load the XDP program, or nil.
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
