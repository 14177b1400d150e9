package datapath_test

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port/memory"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/manager/ports"
)

const timeout = 30 * time.Second

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newDatapath has one worker. The race detector cannot see that the table's atomic stores, which
// lie outside Go's memory, order one worker's entry before another's use of it.
func newDatapath(t *testing.T, kernelPath bool, core datapath.Core) *datapath.Datapath {
	d, err := datapath.New(datapath.Config{Workers: 1, KernelPath: kernelPath, Idle: time.Hour})
	check(t, err)
	t.Cleanup(func() { _ = d.Close() })
	d.Update(func() { d.Cache().Enable(datapath.Features{Unwrap: true}) })
	d.SetCore(core)
	return d
}

// wired is a datapath with veth ports 1 and 2.
type wired struct {
	*datapath.Datapath
	in, out *wiretest.End
}

func wire(t *testing.T, backend string, gro bool, core datapath.Core) wired {
	nstest.Require(t)
	w := wired{in: wiretest.Pair(t, "in", "sender", wiretest.Options{}), out: wiretest.Pair(t, "out", "receiver", wiretest.Options{GRO: gro})}
	w.Datapath = newDatapath(t, true, core)
	set, err := ports.New(w.Datapath, ports.Config{Backend: backend, StateDir: t.TempDir()})
	check(t, err)
	t.Cleanup(func() { check(t, set.Close()) })
	for _, name := range []string{"in", "out"} {
		_, err := set.Add(name, 0)
		check(t, err)
	}
	return w
}

// asOnAWire makes the kernel cut and finish what leaves by port 2, as a card would.
func (wired) asOnAWire(t *testing.T) {
	check(t, driver.Change("out", map[string]bool{"tx-checksum-ip-generic": false, "tx-udp-segmentation": false}))
}

// An input is a frame with the offloads of a host's stack, and the frames that it stands for.
type input struct {
	frame      []byte
	unfinished bool
	size       int // of its pieces' payloads, or 0
	onWire     [][]byte
}

func randomInput(r *rand.Rand, segments bool) (in input) {
	// The kernel drops a tagged frame that is too short for its tags, before any hook.
	for len(in.frame) < packet.EthernetLen+4*packet.TagLen {
		in.frame = packettest.Random(r)
	}
	finished := slices.Clone(in.frame)
	var l packet.Layout
	l.Parse(finished, true)
	l.FinishChecksum(finished)
	in.unfinished, in.onWire = !bytes.Equal(in.frame, finished), [][]byte{finished}
	if in.unfinished && l.End < len(finished) { // no stack pads a frame that it leaves unfinished
		in.frame, in.unfinished = finished, false
	}
	if !segments || r.IntN(8) != 0 {
		return in
	}
	spec := packettest.Spec(1+r.IntN(2), 3, []packet.Proto{packet.ProtoTCP, packet.ProtoUDP}[r.IntN(2)], 8, uint16(80+r.IntN(20)))
	if r.IntN(2) == 0 {
		spec.Src, spec.Dst = packettest.IP6(1), packettest.IP6(3)
	}
	spec.Flags, spec.Payload = packet.ACK, make([]byte, 1400+r.IntN(20000))
	if in = (input{frame: spec.Frame(), unfinished: true, size: 500 + r.IntN(800)}); r.IntN(3) == 0 {
		in.frame = packet.InsertTag(in.frame, packet.TypeVLAN, 10)
	}
	var cut packet.Segments
	for cut.Reset(in.frame, in.size); cut.NextLen() > 0; cut.Next(in.onWire[len(in.onWire)-1]) {
		in.onWire = append(in.onWire, make([]byte, cut.NextLen()))
	}
	return in
}

// disposed counts the frames that a datapath has sent or dropped.
func disposed(d *datapath.Datapath) (n uint64) {
	for _, drops := range d.Stats().Drops {
		n += drops
	}
	return n + d.Ports()[1].TxPackets
}

// byWorkers gives what workers alone make of each input, and their datapath.
func byWorkers(t *testing.T, core datapath.Core, inputs []input) (*datapath.Datapath, [][][]byte) {
	d, in, out := newDatapath(t, false, core), memory.New("in"), memory.New("out")
	for i, p := range []*memory.Port{in, out} {
		check(t, d.AddPort(flow.Port(i+1), p))
		d.SetLink(flow.Port(i+1), datapath.Link{Up: true, MTU: 1500})
	}
	outputs, frames := make([][][]byte, len(inputs)), uint64(0)
	for i, input := range inputs {
		for _, frame := range input.onWire {
			in.Inject(frame)
			frames++
		}
		nstest.Eventually(t, "the workers are done", func() bool { return disposed(d) == frames })
		for len(out.Sent()) > 0 {
			outputs[i] = append(outputs[i], <-out.Sent())
		}
	}
	return d, outputs
}

// Each frame is sent twice, to miss and then to hit. The answers edit tags and addresses, and
// add and remove Weir's headers.
func TestXDPTCAndWorkersAgreeOnRandomFrames(t *testing.T) {
	var everything flow.Key
	for i := range flow.CachedWords {
		everything[i] = math.MaxUint64
	}
	for seed, reads := range []flow.Key{everything, flow.MaskOf(flow.IPProto, flow.SrcPort, flow.DstPort), flow.MaskOf(flow.EthSrc, flow.IPv6Dst, flow.VLANID)} {
		for _, way := range []struct {
			name, backend string
			gro           bool // lets XDP send
		}{{"tc", "tc", false}, {"XDP", "afxdp", true}, {"XDP to tc", "afxdp", false}} {
			t.Run(fmt.Sprint(way.name, "/seed ", seed), func(t *testing.T) {
				w := wire(t, way.backend, way.gro, datapath.Variety(reads))
				w.asOnAWire(t)
				r := rand.New(rand.NewPCG(uint64(seed), 3))
				var inputs []input
				for range 600 {
					in := randomInput(r, way.backend == "tc")
					inputs = append(inputs, in, in)
				}
				reference, outputs := byWorkers(t, datapath.Variety(reads), inputs)
				for i, in := range inputs {
					if in.unfinished {
						w.in.SendOffloaded(in.frame, in.size)
					} else {
						w.in.Send(in.frame)
					}
					for _, want := range outputs[i] {
						if got := w.out.Receive(timeout); !bytes.Equal(got, want) {
							t.Fatalf("input %d, %.200x\nbecame %.200x\n  want %.200x", i, in.frame, got, want)
						}
					}
				}
				nstest.Eventually(t, "every frame is counted", func() bool { return disposed(w.Datapath) >= disposed(reference) })
				got, want := w.Stats(), reference.Stats()
				if got.KernelPackets < want.WorkerPackets/5 || !maps.Equal(got.Drops, want.Drops) || w.out.Receive(0) != nil {
					t.Errorf("got %+v\nworkers alone %+v", got, want)
				}
				if got, want := w.Ports(), reference.Ports(); !slices.Equal(got, want) {
					t.Errorf("got %+v\nworkers alone %+v", got, want)
				}
			})
		}
	}
}

// onlyPort80 forwards TCP and UDP to port 80 after some actions, and drops the rest.
type onlyPort80 []flow.Action

func (onlyPort80) Port(flow.Port, bool) {}
func (onlyPort80) Tick(time.Duration)   {}
func (actions onlyPort80) Decide(q *datapath.Query) {
	if q.Read(flow.DstPort); q.Key.Get(flow.DstPort) == 80 {
		q.Do(append(slices.Clone(actions), flow.Output(2))...)
	}
}

func TestSegmentsStayWholeOnAHit(t *testing.T) {
	spec := packettest.Spec(1, 2, packet.ProtoTCP, 1000, 80)
	spec.Flags, spec.Payload = packet.ACK, make([]byte, 60000)
	push := flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeSVLAN)}
	for name, c := range map[string]struct {
		actions  onlyPort80
		in, want []byte
	}{
		"plain":   {nil, spec.Frame(), spec.Frame()},
		"tagged":  {nil, tag(spec.Frame(), packet.TypeVLAN), tag(spec.Frame(), packet.TypeVLAN)},
		"stacked": {nil, tag(spec.Frame(), packet.TypeVLAN, packet.TypeSVLAN), tag(spec.Frame(), packet.TypeVLAN, packet.TypeSVLAN)},
		"popped":  {onlyPort80{{Op: flow.OpPopVLAN}}, tag(spec.Frame(), packet.TypeVLAN), spec.Frame()},
		"pushed":  {onlyPort80{push}, tag(spec.Frame(), packet.TypeVLAN), tag(spec.Frame(), packet.TypeVLAN, packet.TypeSVLAN)},
	} {
		t.Run(name, func(t *testing.T) {
			w := wire(t, "auto", false, c.actions)
			w.in.SendOffloaded(c.in, 1000)
			for range 60 {
				if w.out.Receive(timeout) == nil {
					t.Fatal("a piece of the first segment is missing")
				}
			}
			before := w.Stats()
			w.in.SendOffloaded(c.in, 1000)
			got := w.out.Receive(timeout)
			if packettest.Unfinish(c.want); !bytes.Equal(got, c.want) {
				t.Errorf("got %d bytes: %.80x\nwant %d: %.80x", len(got), got, len(c.want), c.want)
			}
			if after := w.Stats(); after.KernelPackets-before.KernelPackets != 60 || after.WorkerPackets != before.WorkerPackets {
				t.Errorf("before %+v\nafter %+v", before, after)
			}
		})
	}
}

func TestASegmentPassesWhateverTheMTUAsThroughTheBridge(t *testing.T) {
	w, spec := wire(t, "auto", false, onlyPort80{}), packettest.Spec(1, 2, packet.ProtoTCP, 1000, 80)
	w.in.Send(spec.Frame())
	w.out.Receive(timeout)
	spec.Payload = make([]byte, 20000)
	if w.in.SendOffloaded(spec.Frame(), 5000); len(w.out.Receive(timeout)) != len(spec.Frame()) {
		t.Error("it did not arrive whole")
	}
}

// Neither a card nor the next switch can finish a checksum behind a header of Weir's.
func TestAFrameIsFinishedBeforeItIsWrapped(t *testing.T) {
	header := packet.Fabric{Dst: packettest.MAC(5), Hops: 9}.Append(nil)
	w, frame := wire(t, "auto", false, onlyPort80{flow.Wrap(header)}), packettest.UDP(1, 2, 80)
	for range 2 {
		w.in.SendOffloaded(frame, 0)
		if got := w.out.Receive(timeout); !bytes.Equal(got, slices.Concat(header, frame)) {
			t.Errorf("got %x", got)
		}
	}
}

// tag adds tags of VLAN 7, the innermost first.
func tag(frame []byte, types ...packet.EtherType) []byte {
	for _, t := range types {
		frame = packet.InsertTag(frame, t, 7)
	}
	return frame
}

// A sender says where its checksum is to be stored. If the kernel stored it in the
// destination port after the lookup, a frame for port 80 would arrive at any other.
func TestAnUnfinishedChecksumCannotRewriteThePorts(t *testing.T) {
	for _, backend := range []string{"tc", "afxdp", "afxdp-generic", "afpacket"} {
		t.Run(backend, func(t *testing.T) {
			w := wire(t, backend, false, onlyPort80{})
			w.asOnAWire(t)
			const transport, dstPort = packet.EthernetLen + packet.IPv4Len, 2
			honest := packettest.UDP(1, 2, 80)
			for n := range uint64(2) {
				w.in.Send(honest)
				if got := w.out.Receive(timeout); !bytes.Equal(got, honest) {
					t.Fatalf("got %x", got)
				}
				w.in.SendUnfinishedAt(packettest.UDP(3, 2, 80), transport, dstPort)
				nstest.Eventually(t, "the frame is dropped", func() bool {
					if got := w.out.Receive(0); got != nil {
						t.Fatalf("this got through: %x", got)
					}
					return w.Stats().Drops["no_rule"] > n
				})
			}
		})
	}
}
