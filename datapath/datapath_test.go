package datapath

import (
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/memory"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

type decider func(*Query)

func (d decider) Decide(q *Query)    { d(q) }
func (decider) Port(flow.Port, bool) {}
func (decider) Tick(time.Duration)   {}

// start runs a datapath with memory ports 1 and 2.
func start(t testing.TB, config Config, decide decider) (*Datapath, [3]*memory.Port) {
	config.Workers = 1
	d, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	var ports [3]*memory.Port
	for n := flow.Port(1); n <= 2; n++ {
		ports[n] = memory.New(n.String())
		if err := d.AddPort(n, ports[n]); err != nil {
			t.Fatal(err)
		}
		d.SetLink(n, Link{Up: true, MTU: 1500, Index: 1, Redirect: true})
	}
	d.SetCore(decide)
	return d, ports
}

// pass runs a frame from port 1 through the worker, and returns what left port 2.
func pass(d *Datapath, out *memory.Port, frame []byte) (sent [][]byte) {
	w := d.workers[0]
	w.call(func() {
		f, _ := w.pool.Get(len(frame))
		copy(w.pool.Bytes(f), frame)
		w.flags = d.flags.Load()
		w.handleGroup(w.lane(1).state, []port.Frame{f})
		w.transmit()
	})
	for len(out.Sent()) > 0 {
		sent = append(sent, <-out.Sent())
	}
	return sent
}

// variety gives each kind of frame some answer that the kernel path can or
// cannot carry out, and reads every bit that it depends on.
func variety(reads flow.Key) decider {
	pop, push := flow.Action{Op: flow.OpPopVLAN}, flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)}
	wrap := flow.Wrap(packet.Fabric{Dst: packettest.MAC(5), Hops: 9}.Append(nil))
	answers := [][]flow.Action{
		{}, {pop}, {push, flow.SetNumber(flow.VLANID, 0x1021)}, {flow.SetNumber(flow.VLANClass, 6)}, {pop, pop, push},
		{flow.SetNumber(flow.EthDst, 0x0200000000aa)}, {flow.SetNumber(flow.EthSrc, 0x0200000000bb), pop},
		{wrap}, {flow.SetNumber(flow.EthDst, 0x0200000000cc), flow.Wrap(packet.Steered{Info: 3}.Append(nil)), wrap},
		{{Op: flow.OpDecTTL}}, nil,
	}
	return func(q *Query) {
		q.Reads = reads
		answer := answers[q.Key.Hash(&reads)%uint64(len(answers))]
		if answer == nil {
			return
		}
		if q.Has(packet.InFabric) {
			q.Do(flow.Unwrap(packet.FabricLen))
		}
		if q.Has(packet.InSteered) {
			q.Do(flow.Unwrap(packet.SteeredLen))
		}
		q.Do(answer...)
		q.Do(flow.Output(2))
	}
}

// The XDP program runs on test frames here, one at a time, so the outcome does
// not depend on timing.
func TestBothPathsGiveTheSameBytesAndCounts(t *testing.T) {
	nstest.Require(t)
	var everything flow.Key
	for i := range flow.CachedWords {
		everything[i] = math.MaxUint64
	}
	for name, reads := range map[string]flow.Key{
		"everything": everything, "ports": flow.MaskOf(flow.IPProto, flow.SrcPort, flow.DstPort), "addresses": flow.MaskOf(flow.EthSrc, flow.IPv6Dst, flow.VLANID),
	} {
		t.Run(name, func(t *testing.T) {
			var accounts [2]Account
			var paths [2]*Datapath
			var outs [2]*memory.Port
			for i := range paths {
				decide := variety(reads)
				d, ports := start(t, Config{KernelPath: i == 0, Idle: time.Hour}, func(q *Query) { q.Use(&accounts[i]); decide(q) })
				d.Update(func() { d.cache.Enable(Features{Unwrap: true}) })
				paths[i], outs[i] = d, ports[2]
			}
			program, err := paths[0].Program(1, bpf.Options{})
			if err != nil {
				t.Fatalf("%+v", errors.Unwrap(err))
			}
			defer program.Close()
			r, byKernel := rand.New(rand.NewPCG(1, 1)), uint64(0)
			const frames = 4000
			for range frames / 2 {
				frame := packettest.Random(r)
				for range 2 {
					got, handled := runXDP(t, paths[0], program, frame)
					if handled {
						byKernel++
					} else {
						got = pass(paths[0], outs[0], frame)
					}
					if want := pass(paths[1], outs[1], frame); !reflect.DeepEqual(got, want) {
						t.Fatalf("frame %x\nbecame %x (kernel: %v)\n  want %x", frame, got, handled, want)
					}
				}
			}
			on, off := paths[0].Stats(), paths[1].Stats()
			if byKernel < frames/4 || on.KernelPackets != byKernel || !maps.Equal(on.Drops, off.Drops) {
				t.Errorf("the kernel path took %d frames:\n%+v\n%+v", byKernel, on, off)
			}
			if a, b := paths[0].Ports()[1], paths[1].Ports()[1]; a != b {
				t.Errorf("port 2: %+v, and without the kernel path %+v", a, b)
			}
			paths[0].Update(func() {
				paths[1].Update(func() {
					if accounts[0].Packets != frames || accounts[0].Bytes != accounts[1].Bytes {
						t.Errorf("accounted %d frames, %d and %d bytes", accounts[0].Packets, accounts[0].Bytes, accounts[1].Bytes)
					}
				})
			})
		})
	}
}

// runXDP reports what the program sends, and whether it dealt with the frame.
// With no AF_XDP socket a frame for the workers is dropped, but not counted.
func runXDP(t *testing.T, d *Datapath, program *bpf.Program, frame []byte) (sent [][]byte, handled bool) {
	const drop, redirect = 1, 4
	counted := func() (n uint64) {
		d.Harvest()
		d.Update(func() { n = d.cache.kernelPackets + d.drops[flow.DropBlocked].Load() })
		return n
	}
	before := counted()
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	verdict, err := program.XDP.Run(&run)
	switch {
	case err == nil && verdict == redirect:
		return [][]byte{run.DataOut}, true
	case err != nil || verdict != drop:
		t.Fatalf("verdict %d, %v", verdict, err)
	}
	return nil, counted() > before
}

func forward(q *Query) { q.Read(flow.DstPort); q.Do(flow.Output(2)) }

func TestBlockedHostIsDroppedOnBothPaths(t *testing.T) {
	nstest.Require(t)
	d, ports := start(t, Config{KernelPath: true}, forward)
	program, err := d.Program(1, bpf.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	var account Account
	d.Update(func() { d.cache.Block(1, packettest.MAC(7), &account) })
	for host, want := range map[int]int{6: 1, 7: 0} {
		frame := packettest.UDP(host, 2, 9)
		byWorker := pass(d, ports[2], frame)
		if byKernel, handled := runXDP(t, d, program, frame); len(byWorker) != want || len(byKernel) != want || !handled {
			t.Errorf("host %d: %d and %d frames passed", host, len(byWorker), len(byKernel))
		}
	}
	d.Update(func() { d.cache.Unblock(1, packettest.MAC(7)) })
	if len(pass(d, ports[2], packettest.UDP(7, 2, 9))) != 1 || account.Packets != 2 {
		t.Errorf("still blocked, or %d frames counted", account.Packets)
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	d, _ := start(t, Config{}, func(q *Query) {
		q.Do(flow.SetNumber(flow.IPv4Dst, 7), flow.Action{Op: flow.OpPushVLAN, Arg: 0x8100}, flow.Output(2), flow.Output(1))
	})
	w, frame := d.workers[0], packettest.UDP(1, 2, 9)
	w.call(func() {
		if n := testing.AllocsPerRun(2000, func() {
			f, _ := w.pool.Get(len(frame))
			copy(w.pool.Bytes(f), frame)
			w.handleGroup(w.lane(1).state, []port.Frame{f})
			w.discard(w.lane(1), flow.NoDrop)
			w.discard(w.lane(2), flow.NoDrop)
			w.transmit()
		}); n != 0 {
			t.Errorf("%v allocations for each frame", n)
		}
	})
}

func TestInvalidationTakesOnlyWhatItOverlaps(t *testing.T) {
	d, ports := start(t, Config{Idle: time.Hour}, forward)
	for text, left := range map[string]int{
		"udp,udp_dst=5": 63, "in_port=1,udp,udp_dst=8/0xfff8": 56, "udp,udp_dst=1/1": 32, "in_port=2": 64, "ip,nw_src=10.9.9.9": 0,
	} {
		for port := range uint16(64) {
			pass(d, ports[2], packettest.UDP(1, 2, port))
		}
		m, _ := flow.ParseMatch(text)
		if d.Update(func() { d.cache.Invalidate(&m, nil) }); d.Stats().Flows != left {
			t.Errorf("%s left %d entries, want %d", text, d.Stats().Flows, left)
		}
	}
}

func TestAFullTableChangesNoVerdictAndIdleEntriesLeave(t *testing.T) {
	var account Account
	d, ports := start(t, Config{Flows: 16, Idle: time.Millisecond}, func(q *Query) {
		if q.Use(&account); q.Key.Get(flow.DstPort)%3 == 0 {
			q.Do(flow.Output(2))
		}
		q.Read(flow.DstPort)
	})
	r := rand.New(rand.NewPCG(2, 2))
	for range 3000 {
		port := uint16(r.IntN(40))
		if sent := pass(d, ports[2], packettest.UDP(1, 2, port)); (len(sent) == 1) != (port%3 == 0) {
			t.Fatalf("port %d: %d frames", port, len(sent))
		}
	}
	nstest.Eventually(t, "the table is empty and every frame is counted", func() (done bool) {
		d.Update(func() { done = d.cache.table.Len() == 0 && len(d.cache.interned) == 0 && account.Packets == 3000 })
		return done
	})
}

func TestOverloadLosesNoBufferAndHighQueuesGoFirst(t *testing.T) {
	d, ports := start(t, Config{}, func(q *Query) {
		q.Read(flow.DstPort)
		q.Do(flow.Action{Op: flow.OpQueue, Arg: uint32(q.Key.Get(flow.DstPort))}, flow.Output(2))
	})
	w := d.workers[0]
	w.call(func() {
		w.lane(2).full = true // as after a send that the device did not take
		for i := range 3 * maxBacklog {
			frame := packettest.UDP(1, 2, uint16(i/(2*maxBacklog)))
			f, _ := w.pool.Get(len(frame))
			copy(w.pool.Bytes(f), frame)
			w.handleGroup(w.lane(1).state, []port.Frame{f})
		}
		w.transmit()
	})
	first := flow.KeyOf(<-ports[2].Sent(), 0)
	if s := d.Stats(); first.Get(flow.DstPort) != 1 || s.Drops["queue_full"] != maxBacklog || s.MissingBuffers != 0 {
		t.Errorf("first %s; %+v", first.Describe(), s)
	}
}

// BenchmarkXDP times the program alone, on a frame that hits.
func BenchmarkXDP(b *testing.B) {
	nstest.Require(b)
	plain, header := packettest.UDP(1, 2, 9), packet.Fabric{Dst: packettest.MAC(5), Hops: 9}.Append(nil)
	for name, frame := range map[string][]byte{"plain": plain, "transit": append(slices.Clone(header), plain...)} {
		b.Run(name, func(b *testing.B) {
			d, ports := start(b, Config{KernelPath: true}, func(q *Query) {
				if q.Read(flow.EthDst, flow.EthSrc, flow.FabricDst, flow.FabricHops, flow.FabricEntropy); q.Has(packet.InFabric) {
					q.Do(flow.Unwrap(packet.FabricLen), flow.Wrap(header))
				}
				q.Do(flow.Output(2))
			})
			d.Update(func() { d.cache.Enable(Features{Unwrap: true}) })
			program, err := d.Program(1, bpf.Options{})
			if err != nil {
				b.Fatal(err)
			}
			defer program.Close()
			pass(d, ports[2], frame)
			if verdict, _, err := program.XDP.Benchmark(frame, b.N, b.ResetTimer); verdict != 4 || err != nil {
				b.Fatal(verdict, err)
			}
			b.StopTimer()
		})
	}
}
