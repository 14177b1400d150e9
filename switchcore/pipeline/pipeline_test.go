package pipeline_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/switchcore/pipeline"
)

type rig struct {
	*switchtest.Switch
	t       *testing.T
	p       *pipeline.Pipeline
	misses  chan *openflow.PacketIn
	removed []*openflow.FlowRemoved
}

func start(t *testing.T) *rig {
	r := &rig{Switch: switchtest.New(t, 4), t: t, misses: make(chan *openflow.PacketIn, 100)}
	r.p = pipeline.New(r.Cache(), pipeline.Config{
		PacketIn: func(m *openflow.PacketIn) bool { r.misses <- m; return true },
		Removed:  func(m *openflow.FlowRemoved) { r.removed = append(r.removed, m) },
	})
	r.SetCore(r.p)
	return r
}

func (r *rig) try(change func() error) (err error) {
	r.Update(func() { err = change() })
	return err
}

func (r *rig) must(change func() error) {
	r.t.Helper()
	if err := r.try(change); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) mod(command openflow.FlowCommand, priority uint16, match string, actions ...flow.Action) *openflow.FlowMod {
	m, err := flow.ParseMatch(match)
	if err != nil {
		r.t.Fatal(err)
	}
	return &openflow.FlowMod{Filter: openflow.Filter{Match: m, OutGroup: openflow.AnyGroup}, Command: command, Priority: priority, Instructions: openflow.Instructions{Apply: actions}}
}

func (r *rig) send(m *openflow.FlowMod) {
	r.t.Helper()
	r.must(func() error { return r.p.FlowMod(m) })
}

func (r *rig) group(command openflow.Command, id openflow.GroupID, kind openflow.GroupType, buckets ...openflow.Bucket) error {
	return r.try(func() error {
		return r.p.GroupMod(&openflow.GroupMod{Command: command, Group: openflow.Group{ID: id, Type: kind, Buckets: buckets}})
	})
}

func bucket(watch flow.Port, actions ...flow.Action) openflow.Bucket {
	return openflow.Bucket{Weight: uint16(watch), WatchPort: watch, WatchGroup: openflow.AnyGroup, Actions: actions}
}

func toGroup(id uint32) flow.Action { return flow.Action{Op: flow.OpGroup, Arg: id} }

func (r *rig) expect(port uint16, want string) {
	r.t.Helper()
	if got := r.Pass(1, packettest.UDP(1, 2, port)).Ports(); got != want {
		r.t.Fatalf("UDP %d left by %s, want %s", port, got, want)
	}
}

// A trace never uses the flow table, so it shows what a cached answer must be.
func TestTheCacheNeverOutlivesARuleChange(t *testing.T) {
	r, random := start(t), rand.New(rand.NewPCG(1, 1))
	matches := []string{"", "in_port=1", "in_port=2,ip", "tcp", "udp,udp_dst=80", "tcp,tcp_dst=80/0xfffe", "ip,nw_src=10.0.0.1", "ipv6", "tcp6,tcp_dst=81",
		"ipv6,ipv6_dst=fd00::3", "vlan=10", "vlan=33", "vlan_vid=0", "eth_dst=02:00:00:00:00:09", "metadata=1", "in_port=1,eth_src=02:00:00:00:00:01", "eth_type=0x8847"}
	edits := [][]flow.Action{nil, nil, {{Op: flow.OpPopVLAN}}, {{Op: flow.OpPushVLAN, Arg: 0x8100}, flow.SetNumber(flow.VLANID, 0x1021)},
		{flow.SetNumber(flow.EthDst, 0x020000000009)}, {{Op: flow.OpPushMPLS, Arg: 0x8847}}, {{Op: flow.OpPopMPLS, Arg: 0x800}}}
	frames := make([][]byte, 30)
	for i := range frames {
		frames[i] = packettest.Random(random)
	}
	for range 1200 {
		command := []openflow.FlowCommand{0, 0, 0, openflow.FlowModify, openflow.FlowDeleteStrict, openflow.FlowDeleteStrict}[random.IntN(6)]
		n := random.IntN(len(matches))
		m := r.mod(command, uint16(n+100*random.IntN(2)), matches[n], edits[random.IntN(len(edits))]...)
		if m.Table = openflow.TableID(random.IntN(3)); m.Table < 2 && random.IntN(2) == 0 {
			m.Instructions.Goto, m.Instructions.Metadata, m.Instructions.MetadataMask = m.Table+1, random.Uint64N(2), 1
		} else if random.IntN(4) > 0 {
			m.Instructions.Write = []flow.Action{flow.Output(flow.Port(3 + random.IntN(2)))}
		}
		r.send(m)
		for range 4 {
			in, frame := flow.Port(1+random.IntN(2)), frames[random.IntN(len(frames))]
			trace, _ := r.Trace(in, frame)
			if got := r.Pass(in, frame).Ports(); got != fmt.Sprint(trace.Outputs) {
				t.Fatalf("left by %s, against %+v", got, trace)
			}
		}
	}
	if s := r.Stats(); s.Decisions > s.WorkerPackets*3/4 {
		t.Errorf("%d decisions for %d frames", s.Decisions, s.WorkerPackets)
	}
}

func TestUnrelatedChangesLeaveAnEntryAlone(t *testing.T) {
	r := start(t)
	r.send(r.mod(openflow.FlowAdd, 10, "udp,udp_dst=1", flow.Output(2)))
	r.expect(1, "[2]")
	r.send(r.mod(openflow.FlowAdd, 20, "udp,udp_dst=2", flow.Output(3)))
	r.send(r.mod(openflow.FlowAdd, 5, "ip", flow.Output(4)))
	r.send(r.mod(openflow.FlowDeleteStrict, 20, "udp,udp_dst=2"))
	if r.expect(1, "[2]"); r.Stats().Decisions != 1 {
		t.Error("the flow was decided again")
	}
}

func TestABanIsInTheBlockedTableUnlessOutranked(t *testing.T) {
	r := start(t)
	blocked := func(want int) {
		t.Helper()
		if got := r.Stats().BlockedHosts; got != want {
			t.Fatalf("%d blocked hosts, want %d", got, want)
		}
	}
	r.send(r.mod(openflow.FlowAdd, 1, "", flow.Output(2)))
	r.send(r.mod(openflow.FlowAdd, 10, "in_port=1,eth_src=02:00:00:00:00:01"))
	blocked(1)
	r.expect(53, "[]")
	r.send(r.mod(openflow.FlowAdd, 20, "udp,udp_dst=53", flow.Output(3)))
	blocked(0)
	r.expect(53, "[3]")
	r.expect(54, "[]")
	r.send(r.mod(openflow.FlowDelete, 0, "udp"))
	blocked(1)
	r.send(r.mod(openflow.FlowDelete, 0, "in_port=1"))
	r.expect(54, "[2]")
}

func TestGroups(t *testing.T) {
	r := start(t)
	retag := flow.Action{Op: flow.OpPushVLAN, Arg: 0x8100}
	if err := errors.Join(
		r.group(openflow.Add, 1, openflow.GroupFailover, bucket(2, retag, flow.Output(2)), bucket(3, flow.Output(3))),
		r.group(openflow.Add, 2, openflow.GroupAll, bucket(0, toGroup(1)), bucket(0, flow.Output(4))),
	); err != nil {
		t.Fatal(err)
	}
	r.send(r.mod(openflow.FlowAdd, 1, "", toGroup(2)))
	frame := packettest.UDP(1, 2, 9)
	if got := r.Pass(1, frame); !reflect.DeepEqual(got, switchtest.Out{2: {packet.InsertTag(frame, 0x8100, 0)}, 4: {frame}}) {
		t.Errorf("one bucket's edit reached another: %x", got)
	}
	r.SetLink(2, datapath.Link{})
	r.expect(9, "[3 4]")
	if err := r.group(openflow.Modify, 1, openflow.GroupIndirect, bucket(0, toGroup(2))); !errors.Is(err, openflow.ErrGroupLoop) {
		t.Errorf("a loop gave %v", err)
	}
	if err := r.group(openflow.Delete, 1, 0); !errors.Is(err, openflow.ErrChainedGroup) {
		t.Errorf("deleting a chained group gave %v", err)
	}
	if err := r.group(openflow.Modify, 2, openflow.GroupSelect, bucket(2, flow.Output(2)), bucket(3, flow.Output(3)), bucket(4, flow.Output(4))); err != nil {
		t.Fatal(err)
	}
	shares := map[string]int{}
	for port := range uint16(700) {
		shares[r.Pass(1, packettest.UDP(1, 2, port)).Ports()]++
	}
	if len(shares) != 2 || shares["[3]"] < 260 || shares["[3]"] > 340 {
		t.Errorf("weights 3 and 4, and a dead bucket: %v", shares)
	}
	_ = r.group(openflow.Delete, openflow.AllGroups, 0)
	r.expect(9, "[]")
}

func TestGroupsCannotMultiplyWithoutBound(t *testing.T) {
	r := start(t)
	next := flow.Output(2)
	for id := range uint32(30) {
		if err := r.group(openflow.Add, openflow.GroupID(id), openflow.GroupAll, bucket(0, next), bucket(0, next)); err != nil {
			t.Fatal(err)
		}
		next = toGroup(id)
	}
	r.send(r.mod(openflow.FlowAdd, 1, "", next))
	if r.expect(9, "[]"); r.Stats().Drops["too_complex"] != 1 {
		t.Error("the drop was not counted")
	}
}

func TestTimeoutsReportTheirCounts(t *testing.T) {
	r := start(t)
	idle, hard := r.mod(openflow.FlowAdd, 1, "udp,udp_dst=1", flow.Output(2)), r.mod(openflow.FlowAdd, 1, "udp,udp_dst=2", flow.Output(2))
	idle.Idle, hard.Hard, idle.Flags, hard.Flags = 600, 900, openflow.SendRemoved, openflow.SendRemoved
	r.send(idle)
	r.send(hard)
	for _, port := range []uint16{1, 1, 1, 2} {
		r.expect(port, "[2]")
	}
	var got []string
	for _, later := range []time.Duration{500, 700, 1000} {
		r.Update(func() {
			r.p.Tick(r.Now() + later*time.Second)
			for ; len(r.removed) > 0; r.removed = r.removed[1:] {
				got = append(got, fmt.Sprint(int(later), r.removed[0].Reason, r.removed[0].Packets))
			}
		})
	}
	if r.expect(1, "[]"); !slices.Equal(got, []string{"700 0 3", "1000 1 1"}) {
		t.Errorf("removed %q", got)
	}
}

func TestMetersDropAndRemark(t *testing.T) {
	r := start(t)
	for kind, want := range map[openflow.BandType]string{openflow.BandDrop: "[10]", openflow.BandRemark: "[10 12 12]"} {
		m := r.mod(openflow.FlowAdd, 1, "", flow.Output(2))
		m.Instructions.Meter = openflow.MeterID(kind)
		r.must(func() error { // one frame takes a minute's worth of this meter
			return r.p.MeterMod(&openflow.MeterMod{Meter: openflow.Meter{ID: m.Instructions.Meter, Flags: openflow.MeterKbps, Bands: []openflow.Band{{Type: kind, Rate: 1, Precedence: 1}}}})
		})
		r.send(m)
		spec := packettest.Spec(1, 2, packet.ProtoUDP, 1, 1)
		spec.TOS, spec.Payload = 10<<2, make([]byte, 8000)
		var got []uint64
		for range 3 {
			for _, frame := range r.Pass(1, spec.Frame())[2] {
				k := flow.KeyOf(frame, 0)
				got = append(got, k.Get(flow.DSCP))
			}
		}
		if fmt.Sprint(got) != want {
			t.Errorf("band %d passed %v, want %s", kind, got, want)
		}
	}
}

func TestAMissGoesUpAndComesBackThroughTheTables(t *testing.T) {
	r := start(t)
	r.send(r.mod(openflow.FlowAdd, 0, "", flow.Output(flow.PortController)))
	r.expect(9, "[]")
	miss := <-r.misses
	r.send(r.mod(openflow.FlowAdd, 1, "in_port=1", flow.Output(flow.PortFlood)))
	r.must(func() error {
		return r.p.PacketOut(&openflow.PacketOut{In: miss.In, Frame: miss.Frame, Actions: []flow.Action{flow.Output(flow.PortTable)}})
	})
	if got := r.Drain().Ports(); got != "[2 3 4]" || miss.Reason != openflow.NoMatch {
		t.Errorf("%+v left by %s", miss, got)
	}
}
