package traffic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/packet"
)

// tally is what the reflector writes.
type tally struct {
	Laps    uint64 // frames sent round again
	Retired uint64 // frames that arrived after the deadline
	Probes  uint64
	Last    uint64 // when the last timed frame arrived
}

// sampleCount is how many of the latest lap times are kept; a power of two.
const sampleCount = 1 << 16

// reflector is the XDP program that closes the loop, with its memory.
type reflector struct {
	tally    *ebpf.Map
	deadline *ebpf.Map // on CLOCK_MONOTONIC; the loop ends even if this process is stopped
	samples  *ebpf.Map // lap times in nanoseconds, a ring indexed by Laps
	link     link.Link
}

func attachReflector(t template, back, out int, timed bool) (r *reflector, err error) {
	r = new(reflector)
	for m, size := range map[**ebpf.Map]int{&r.tally: binary.Size(tally{}), &r.deadline: 8, &r.samples: 8 * sampleCount} {
		*m, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: uint32(size), MaxEntries: 1})
		if err != nil {
			break
		}
	}
	if err == nil {
		r.link, err = attach(r.program(t, out, timed), back)
	}
	if err != nil {
		r.close()
		return nil, fmt.Errorf("starting the reflector: %w", err)
	}
	return r, nil
}

func (r *reflector) close() {
	if r.link != nil {
		_ = r.link.Close()
	}
	_ = errors.Join(r.tally.Close(), r.deadline.Close(), r.samples.Close())
}

func (r *reflector) read() (t tally, err error) {
	err = r.tally.Lookup(uint32(0), &t)
	return t, err
}

// runFor lets frames circle for d from now.
func (r *reflector) runFor(d time.Duration) error {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return err
	}
	return r.deadline.Put(uint32(0), uint64(now.Nano()+d.Nanoseconds()))
}

func (r *reflector) stop() error { return r.deadline.Put(uint32(0), uint64(0)) }

// program assembles the reflector for one load. One receive queue runs it on
// one core at a time, so the counters need no atomic instructions.
func (r *reflector) program(t template, out int, timed bool) asm.Instructions {
	const (
		frame, counts, lap = asm.R6, asm.R7, asm.R8
		xdpData, xdpEnd    = 0, 4 // struct xdp_md
		xdpDrop            = 1
		laps               = int16(unsafe.Offsetof(tally{}.Laps))
		retired            = int16(unsafe.Offsetof(tally{}.Retired))
		probes             = int16(unsafe.Offsetof(tally{}.Probes))
		last               = int16(unsafe.Offsetof(tally{}.Last))
	)
	udp := int16(t.udp)
	unchanged := func(offset int16) asm.Instructions {
		return asm.Instructions{
			asm.LoadMem(asm.R1, frame, offset, asm.Word),
			asm.JNE.Imm32(asm.R1, int32(binary.NativeEndian.Uint32(t.frame[offset:])), "drop"),
		}
	}
	increment := func(label string, field int16) asm.Instructions {
		return asm.Instructions{
			asm.LoadMem(lap, counts, field, asm.DWord).WithSymbol(label),
			asm.Add.Imm(lap, 1),
			asm.StoreMem(counts, field, lap, asm.DWord),
		}
	}
	clock, sample := asm.FnKtimeGetCoarseNs, asm.Instructions(nil)
	if timed {
		clock, sample = asm.FnKtimeGetNs, asm.Instructions{
			asm.LoadMem(asm.R1, counts, last, asm.DWord),
			asm.StoreMem(counts, last, asm.R0, asm.DWord),
			asm.Sub.Reg(asm.R0, asm.R1),
			asm.Mov.Reg(asm.R1, lap),
			asm.And.Imm(asm.R1, sampleCount-1),
			asm.Mul.Imm(asm.R1, 8),
			asm.LoadMapValue(asm.R2, r.samples.FD(), 0),
			asm.Add.Reg(asm.R2, asm.R1),
			asm.StoreMem(asm.R2, 0, asm.R0, asm.DWord),
		}
	}
	return slices.Concat(
		asm.Instructions{
			asm.LoadMem(frame, asm.R1, xdpData, asm.Word),
			asm.LoadMem(asm.R2, asm.R1, xdpEnd, asm.Word),
			asm.Mov.Reg(asm.R1, frame),
			asm.Add.Imm(asm.R1, int32(udp)+packet.UDPLen),
			asm.JGT.Reg(asm.R1, asm.R2, "drop"),
		},
		// The EtherType and the end of the IP header tell our frames from a switch's own.
		unchanged(packet.AddressesLen),
		unchanged(udp-4),
		asm.Instructions{
			asm.LoadMapValue(counts, r.tally.FD(), 0),
			asm.LoadMem(asm.R1, frame, udp+udpChecksum, asm.Half),
			asm.JNE.Imm(asm.R1, 0, "probe"),
			clock.Call(),
			asm.LoadMapValue(asm.R1, r.deadline.FD(), 0),
			asm.LoadMem(asm.R1, asm.R1, 0, asm.DWord),
			asm.JGE.Reg(asm.R0, asm.R1, "retire"),
		},
		increment("lap", laps),
		sample,
		asm.Instructions{
			asm.Mod.Imm(lap, int32(t.flows)),
			asm.Add.Imm32(lap, int32(t.ports())),
			asm.HostTo(asm.BE, lap, asm.Word),
			asm.StoreMem(frame, udp+udpPorts, lap, asm.Word),
		},
		redirectTo(out),
		increment("probe", probes),
		asm.Instructions{asm.Ja.Label("drop")},
		increment("retire", retired),
		asm.Instructions{asm.Mov.Imm(asm.R0, xdpDrop).WithSymbol("drop"), asm.Return()},
	)
}

func redirectTo(ifindex int) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R1, int32(ifindex)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return()}
}

func attach(code asm.Instructions, ifindex int) (link.Link, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "weir_meter", Type: ebpf.XDP, License: "Dual MIT/GPL", Instructions: code})
	if err != nil {
		return nil, err
	}
	defer program.Close()
	return link.AttachXDP(link.XDPOptions{Program: program, Interface: ifindex, Flags: link.XDPDriverMode})
}

// Wire redirects every frame from one interface out of another, unread, until
// the result is closed. No switch can do less work.
func Wire(from, to string) (io.Closer, error) {
	var index [2]int
	for i, name := range []string{from, to} {
		device, err := netlink.LinkByName(name)
		if err != nil {
			return nil, fmt.Errorf("interface %s: %w", name, err)
		}
		index[i] = device.Attrs().Index
	}
	return attach(redirectTo(index[1]), index[0])
}
