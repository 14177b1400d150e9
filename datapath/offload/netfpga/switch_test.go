package netfpga

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/netfpga/internal/cardtest"
	"github.com/weirswitch/weir/datapath/port/memory"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// These tests put the model between the wires and a whole datapath, which is
// also how the datapath's hardware tier is tested.

// rules is a core that treats each of four sources in its own way.
type rules struct {
	accounts [4]datapath.Account
	revoked  [4]bool
	byPort   bool // it also drops what goes to port 22
}

func (*rules) Port(flow.Port, bool) {}
func (*rules) Tick(time.Duration)   {}

func (r *rules) Decide(q *datapath.Query) {
	q.Read(flow.EthSrc)
	n := q.Key.MAC(flow.EthSrc)[5] % 4
	q.Use(&r.accounts[n])
	if r.byPort {
		q.Read(flow.DstPort)
	}
	if r.revoked[n] || n == 3 || r.byPort && q.Key.Get(flow.DstPort) == 22 {
		return
	}
	if n == 2 {
		q.Do(flow.Action{Op: flow.OpPopVLAN}, flow.SetNumber(flow.EthDst, 0x0200000000aa))
	}
	q.Do(flow.Output(flow.Port(2 + n%2)))
}

type small struct {
	*Card
	capacity int
}

func (s small) Info() offload.Info {
	info := s.Card.Info()
	info.Capacity = s.capacity
	return info
}

type bench struct {
	*datapath.Datapath
	t     *testing.T
	model *cardtest.Card
	ports [3]*memory.Port
	rules rules
	sent  uint64 // frames that reached the workers
}

// newBench makes a switch on three of a card's ports. With no capacity, the card
// is only their network interfaces.
func newBench(t *testing.T, capacity int, config datapath.OffloadConfig) *bench {
	d, err := datapath.New(datapath.Config{Workers: 1, Flows: 4096, Idle: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	model, card := open(t)
	b := &bench{Datapath: d, t: t, model: model}
	for i := range b.ports {
		b.ports[i] = memory.New(names[i])
		if err := d.AddPort(flow.Port(i+1), b.ports[i]); err != nil {
			t.Fatal(err)
		}
		d.SetLink(flow.Port(i+1), datapath.Link{Up: true, MTU: 1500})
	}
	if d.SetCore(&b.rules); capacity > 0 {
		config.Busy = 1
		if err := d.Offload(small{card, capacity}, config); err != nil {
			t.Fatal(err)
		}
	}
	return b
}

// pass sends frames into port 1. It returns what left the wires, sorted, and how
// many frames the workers had to handle.
func (b *bench) pass(frames ...[]byte) (wires []string, software int) {
	emit := func(out cardtest.Output) { wires = append(wires, fmt.Sprintf("%d %x", out.Queue, out.Frame)) }
	for _, frame := range frames {
		for _, out := range b.model.Pass(0, frame) {
			if out.Queue != cpu(0) {
				emit(out)
			} else if software++; !b.ports[0].Inject(out.Frame) {
				b.t.Fatal("the port is full")
			}
		}
	}
	b.sent += uint64(software)
	nstest.Eventually(b.t, "the workers have taken the frames", func() bool { return b.Stats().WorkerPackets == b.sent })
	b.Barrier()
	for i, p := range b.ports {
		for len(p.Sent()) > 0 {
			for _, out := range b.model.Pass(cpu(i), <-p.Sent()) {
				emit(out)
			}
		}
	}
	slices.Sort(wires)
	return wires, software
}

func (b *bench) stats() datapath.OffloadStats {
	s, _ := b.OffloadStats()
	return s
}

func (b *bench) offload(frames ...[]byte) {
	b.t.Helper()
	nstest.Eventually(b.t, "the frames stay in hardware", func() bool { _, n := b.pass(frames...); return n == 0 })
}

func (b *bench) inSoftware(why string, frame []byte) {
	b.t.Helper()
	if _, n := b.pass(frame); n != 1 {
		b.t.Fatal("the card kept a frame to itself", why)
	}
}

func (b *bench) counts() (text string) {
	drops := b.Stats().Drops
	b.Update(func() {
		for _, a := range b.rules.accounts {
			text += fmt.Sprintln(a.Packets, a.Bytes)
		}
	})
	return text + fmt.Sprintln(b.Ports(), drops)
}

func traffic(r *rand.Rand, flows int) (frames [][]byte) {
	for range 64 {
		n := r.IntN(flows)
		s := packettest.Spec(4+n%4, 9, []packet.Proto{packet.ProtoTCP, packet.ProtoUDP, packet.ProtoICMP}[n%3], 8, uint16(n))
		if s.Payload = make([]byte, 20+r.IntN(900)); n%5 == 0 {
			s.Src, s.Dst = packettest.IP6(1), packettest.IP6(2)
		}
		if n%4 == 2 || n%7 == 0 {
			frames = append(frames, packet.InsertTag(s.Frame(), packet.TypeVLAN, uint16(n%8<<13|5)))
		} else {
			frames = append(frames, s.Frame())
		}
	}
	last := frames[len(frames)-1]
	return append(frames, last[:len(last)-10], packet.InsertTag(last, packet.TypeSVLAN, 9), packet.InsertTag(last, packet.TypeVLAN, 5))
}

func TestOutputAndCountsEqualTheSoftwarePaths(t *testing.T) {
	for _, capacity := range []int{slots, 8} {
		t.Run(fmt.Sprint(capacity), func(t *testing.T) {
			hard, soft := newBench(t, capacity, datapath.OffloadConfig{}), newBench(t, 0, datapath.OffloadConfig{})
			r := rand.New(rand.NewPCG(7, 7))
			compare := func() {
				frames := traffic(r, 40)
				got, _ := hard.pass(frames...)
				if want, _ := soft.pass(frames...); !slices.Equal(got, want) {
					t.Fatalf("the card sent %d frames, software %d, or they differ", len(got), len(want))
				}
				if got, want := hard.counts(), soft.counts(); got != want {
					t.Fatalf("counts with the card:\n%swithout:\n%s", got, want)
				}
			}
			for n := range 3 {
				before := hard.stats()
				nstest.Eventually(t, "the card does its share", func() bool {
					compare()
					s := hard.stats()
					if s.Flows > capacity || s.Failures > 0 {
						t.Fatalf("%+v", s)
					}
					return s.Packets > before.Packets+50 && s.Flows >= min(capacity, 32) && (capacity == slots || s.NoRoom > 0)
				})
				for _, b := range []*bench{hard, soft} {
					b.Update(func() { b.rules.revoked[n] = true; b.Cache().Revoke(&b.rules.accounts[n]) })
					b.Barrier()
				}
				compare()
			}
		})
	}
}

func TestTheIdlestFlowMakesRoom(t *testing.T) {
	b := newBench(t, 2, datapath.OffloadConfig{})
	kept, idle, fresh := packettest.UDP(4, 9, 1), packettest.UDP(4, 9, 2), packettest.UDP(4, 9, 3)
	b.offload(kept, idle)
	b.offload(kept, kept, kept, fresh)
	if s := b.stats(); s.Evictions == 0 || s.Flows != 2 {
		t.Fatalf("%+v", s)
	}
	b.inSoftware("after its eviction", idle)
}

func TestHardwareFramesKeepAnEntryFresh(t *testing.T) {
	b, frame := newBench(t, slots, datapath.OffloadConfig{}), packettest.UDP(4, 9, 80)
	b.offload(frame)
	b.Harvest()
	time.Sleep(20 * time.Millisecond)
	start := b.Now()
	b.pass(frame)
	if flows := b.Flows(2); len(flows) != 1 || int64(flows[0].IdleMS) > (b.Now()-start).Milliseconds()+1 {
		t.Fatalf("%+v", flows)
	}
}

func TestHardwareBypassesNothing(t *testing.T) {
	b, frame := newBench(t, slots, datapath.OffloadConfig{}), packettest.UDP(4, 9, 80)
	// stays waits until the tier has had the chance to offload the frame's entry.
	witness := uint16(1000)
	stays := func(why string) {
		t.Helper()
		b.Barrier()
		b.inSoftware(why, frame)
		witness++
		b.offload(packettest.UDP(5, 9, witness))
		b.inSoftware(why, frame)
	}
	b.offload(frame)
	b.Update(func() { b.Cache().Block(1, packettest.MAC(4)) })
	stays("from a blocked host")
	b.Update(func() { b.Cache().Unblock(1, packettest.MAC(4)) })
	b.offload(frame)

	capture, err := b.Capture(nil)
	if err != nil {
		t.Fatal(err)
	}
	for start := time.Now(); time.Since(start) < time.Second; time.Sleep(20 * time.Millisecond) {
		b.inSoftware("during a capture", frame)
	}
	capture.Close()
	b.offload(frame)

	b.Update(func() { b.Cache().Enable(datapath.Features{Fragments: true}) })
	b.Barrier()
	b.inSoftware("although fragments are tracked", frame)
}

func TestARuleOnPortsNeedsLoose(t *testing.T) {
	for _, loose := range []bool{false, true} {
		b, frame := newBench(t, slots, datapath.OffloadConfig{Loose: loose}), packettest.UDP(4, 9, 80)
		b.offload(frame)
		// The rule spares the entry, but the card may mistake a fragment for its flow.
		b.Update(func() {
			b.rules.byPort = true
			b.Cache().Invalidate(new(flow.Match).With(flow.DstPort, 22), nil)
		})
		b.Barrier()
		if loose {
			b.offload(frame, packettest.UDP(4, 9, 22))
			continue
		}
		nstest.Eventually(t, "the flow is refused", func() bool { b.inSoftware("that is inexact", frame); return b.stats().Refused > 0 })
	}
}

func TestAFailingCardIsFlushedOrCutOff(t *testing.T) {
	isolated := make(chan []string, 1)
	b := newBench(t, slots, datapath.OffloadConfig{Pause: time.Nanosecond, Isolate: func(names []string) { isolated <- names }})
	frame := packettest.UDP(4, 9, 80)
	paused := newBench(t, slots, datapath.OffloadConfig{Pause: time.Hour})
	for _, each := range []*bench{paused, b} {
		each.offload(frame)
		each.model.Fail(1)
		if s := each.stats(); s.Failures != 1 || !strings.Contains(s.Error, "bus error") {
			t.Fatalf("%+v", s)
		}
	}
	paused.inSoftware("after a failure", frame)
	b.offload(frame)

	b.model.Fail(math.MaxInt32)
	b.Update(b.Cache().Flush)
	if b.Barrier(); len(isolated) == 0 || !slices.Equal(<-isolated, names[:3]) || b.stats().State != datapath.OffloadLost {
		t.Fatalf("a Barrier ended while the card still forwards: %+v", b.stats())
	}
	b.SetLink(1, datapath.Link{Up: true, MTU: 1500})
	if trace, err := b.Trace(1, frame); err != nil || trace.Actions != "drop:"+flow.DropPortDown.String() {
		t.Fatalf("the port came back: %+v, %v", trace, err)
	}
}
