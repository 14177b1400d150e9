package bench

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/afxdp"
	"github.com/weirswitch/weir/testbed/traffic"
)

// startBareAFXDP moves frames between two AF_XDP sockets and does nothing else.
func startBareAFXDP(r *rig) error {
	pool, err := port.NewPool(8192)
	if err != nil {
		return err
	}
	var lanes [2]port.Lane
	for i, name := range []string{port1, port2} {
		sockets, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
		if err != nil {
			return err
		}
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, License: "GPL", Instructions: asm.Instructions{
			asm.LoadMapPtr(asm.R1, sockets.FD()), asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R3, 1), asm.FnRedirectMap.Call(), asm.Return(),
		}})
		if err != nil {
			return err
		}
		device, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		p, err := afxdp.New(afxdp.Options{Name: name, Index: device.Index, MTU: device.MTU, Queues: 1}, program, sockets)
		if err == nil {
			lanes[i], err = p.Open(pool, 0, 1)
		}
		if err != nil {
			return err
		}
		r.onClose(func() { _ = errors.Join(lanes[i].Close(), p.Close(), program.Close(), sockets.Close()) })
	}
	var stop atomic.Bool
	var running sync.WaitGroup
	r.onClose(func() { stop.Store(true); running.Wait() })
	running.Go(func() {
		runtime.LockOSThread()
		var set unix.CPUSet
		set.Set(r.cpu)
		_ = unix.SchedSetaffinity(0, &set)
		frames, polled := make([]port.Frame, 128), []unix.PollFd{{Fd: int32(lanes[0].Descriptors()[0]), Events: unix.POLLIN}}
		for !stop.Load() {
			moved := 0
			for i, lane := range lanes {
				n := lane.Receive(frames)
				for _, unsent := range frames[lanes[1-i].Send(frames[:n]):n] {
					pool.Put(unsent)
				}
				moved += n
			}
			if moved == 0 && !lanes[1].Busy() {
				_, _ = unix.Poll(polled, 10)
			}
		}
	})
	return nil
}

func reportRate(b *testing.B, r *rig, flows int) {
	rate := r.rate(b, traffic.Load{Frame: traffic.UDP(traffic.MinSize), Flows: flows})
	b.ReportMetric(rate.FramesPerSecond/1e6, "Mframes/s")
	b.ReportMetric(float64(rate.Lost), "lost")
}

// BenchmarkBareAFXDP shows what parsing, the flow table and counting cost a worker.
func BenchmarkBareAFXDP(b *testing.B) {
	eachRuled(b, []contender{{name: "wire", start: startBareAFXDP}, ruled[2]}, func(b *testing.B, r *rig) { reportRate(b, r, 1) })
}

// BenchmarkFlows gives each flow an entry of its own: a rule that none of them
// matches makes both switches read the UDP ports.
func BenchmarkFlows(b *testing.B) {
	roomy := []contender{ruled[0], {name: "weir", start: startRuled("--flows", "1100000")}}
	eachRuled(b, roomy, func(b *testing.B, r *rig) {
		check(b, r.ofctl("add-flow", "priority=40000,udp,udp_src=1,udp_dst=1,actions=drop"))
		for _, flows := range []int{1, 1000, 100_000, 1_000_000} {
			load := traffic.Load{Frame: traffic.UDP(traffic.MinSize), Flows: flows}
			if flows == 1_000_000 {
				r.rate(b, load) // to fill the table
			}
			b.ReportMetric(r.rate(b, load).FramesPerSecond/1e6, fmt.Sprint("Mframes/s@", flows))
		}
	})
}

// BenchmarkIdlePorts forwards between two ports while 46 others stand by.
func BenchmarkIdlePorts(b *testing.B) {
	crowded := func(flags ...string) func(*rig) error {
		return func(r *rig) error {
			args := append([]string{r.weir, "switch", asCards, "--state-dir", filepath.Join(r.dir, "weir"), "--cpus", strconv.Itoa(r.cpu), port1, port2}, flags...)
			for i := range 46 {
				veth := netlink.NewVeth(netlink.NewLinkAttrs())
				veth.Name, veth.PeerName, veth.NumRxQueues, veth.NumTxQueues = fmt.Sprint("idle", i), fmt.Sprint("far", i), 1, 1
				if err := errors.Join(netlink.LinkAdd(veth), netlink.LinkSetUp(named(veth.PeerName))); err != nil {
					return err
				}
				args = append(args, veth.Name)
			}
			return r.daemon("weir switch", r.command(args...))
		}
	}
	eachRuled(b, []contender{{name: "weir", start: crowded()}, {name: "weir-afxdp", start: crowded("--kernel-path", "off")}},
		func(b *testing.B, r *rig) { reportRate(b, r, 1) })
}
