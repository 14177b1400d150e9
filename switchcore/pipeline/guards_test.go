package pipeline

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/switchcore/learning"
)

// simulated is a pipeline on three ports, with a clock that the test sets.
type simulated struct {
	*datapath.Simulator
	t         *testing.T
	p         *Pipeline
	packetIns int
	full      bool // the controller's queue
}

var (
	udp              = packettest.UDP(1, 2, 9)
	out2, out3, toUp = flow.Output(2), flow.Output(3), flow.Output(flow.PortController)
)

func simulate(t *testing.T) *simulated {
	sim, err := datapath.NewSimulator(64)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sim.Close)
	s := &simulated{Simulator: sim, t: t}
	s.p = New(sim.Cache(), Config{Normal: learning.New(sim.Cache(), learning.Config{}), PacketIn: func(*openflow.PacketIn) bool {
		if !s.full {
			s.packetIns++
		}
		return !s.full
	}})
	sim.SetCore(s.p)
	for n := range flow.Port(3) {
		s.must(sim.SetPort(n+1, true))
	}
	return s
}

func (s *simulated) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// rule is a flow-mod that adds a rule, with room for an edit.
func (s *simulated) rule(priority uint16, match string, edit func(*openflow.FlowMod), actions ...flow.Action) error {
	parsed, err := flow.ParseMatch(match)
	s.must(err)
	m := &openflow.FlowMod{Filter: openflow.Filter{Match: parsed, OutGroup: openflow.AnyGroup}, Priority: priority, Instructions: openflow.Instructions{Apply: actions}}
	if edit != nil {
		edit(m)
	}
	return s.p.FlowMod(m)
}

func (s *simulated) group(command openflow.Command, id openflow.GroupID, kind openflow.GroupType, buckets ...openflow.Bucket) error {
	return s.p.GroupMod(&openflow.GroupMod{Command: command, Group: openflow.Group{ID: id, Type: kind, Buckets: buckets}})
}

func (s *simulated) meter(command openflow.Command, id openflow.MeterID, flags openflow.MeterFlags, bands ...openflow.Band) error {
	return s.p.MeterMod(&openflow.MeterMod{Command: command, Meter: openflow.Meter{ID: id, Flags: flags, Bands: bands}})
}

func watching(n flow.Port, group openflow.GroupID, actions ...flow.Action) openflow.Bucket {
	return openflow.Bucket{Weight: 1, WatchPort: n, WatchGroup: group, Actions: actions}
}

func doing(actions ...flow.Action) openflow.Bucket {
	return watching(flow.PortAny, openflow.AnyGroup, actions...)
}

func inGroup(id int) flow.Action { return flow.Action{Op: flow.OpGroup, Arg: uint32(id)} }

func metered(m *openflow.FlowMod) { m.Instructions.Meter = 1 }

// fate is where a frame from port 1 goes, followed by any reason for a drop.
func (s *simulated) fate(frame []byte) string {
	var before [flow.Drops]uint64
	for reason := range flow.Drops {
		before[reason] = s.Drops(reason)
	}
	var got []string
	s.packetIns = 0
	for _, sent := range s.Pass(1, frame) {
		got = append(got, sent.Port.String())
	}
	slices.Sort(got)
	s.Tick(s.Cache().Now()) // which collects the drops of blocked hosts
	got = append(got, slices.Repeat([]string{"controller"}, s.packetIns)...)
	for reason := range flow.Drops {
		if s.Drops(reason) != before[reason] {
			got = append(got, reason.String())
		}
	}
	return strings.Join(got, " ")
}

func (s *simulated) expect(what string, frame []byte, want any) {
	s.t.Helper()
	if got := s.fate(frame); got != fmt.Sprint(want) {
		s.t.Errorf("%s: %q, want %q", what, got, want)
	}
}

func TestAControllersMessagesAreChecked(t *testing.T) {
	s := simulate(t)
	act := func(actions ...flow.Action) error { return s.rule(1, "", nil, actions...) }
	mod := func(edit func(*openflow.FlowMod)) error { return s.rule(1, "", edit) }
	packetOut := func(in flow.Port, size int, actions ...flow.Action) error {
		return s.p.PacketOut(&openflow.PacketOut{In: in, Frame: make([]byte, size), Actions: actions})
	}
	set := func(f flow.Field) flow.Action {
		return flow.Action{Op: flow.OpSetField, Field: f, Len: uint16(f.Len())}
	}
	list := func(table openflow.TableID) error {
		_, err := s.p.Flows(&openflow.Filter{Table: table})
		return err
	}
	overlap := func(m *openflow.FlowMod) { m.Flags = openflow.CheckOverlap }
	band := openflow.Band{Type: openflow.BandDrop, Rate: 1}
	const add, modify, all, failover = openflow.Add, openflow.Modify, openflow.GroupAll, openflow.GroupFailover
	// The messages are sent in this order, as the table is built.
	for _, c := range []struct {
		name      string
		got, want error
	}{
		{"the most actions", act(slices.Repeat([]flow.Action{out2}, maxActions)...), nil},
		{"one more", act(slices.Repeat([]flow.Action{out2}, maxActions+1)...), openflow.ErrTooManyActions},
		{"the ends of the ports' ranges", act(flow.Output(flow.MaxPort), flow.Output(flow.PortIn)), nil},
		{"port 0", act(flow.Output(0)), openflow.ErrBadOutPort},
		{"beyond the last port", act(flow.Output(flow.MaxPort + 1)), openflow.ErrBadOutPort},
		{"before the reserved ports", act(flow.Output(flow.PortIn - 1)), openflow.ErrBadOutPort},
		{"any port", act(flow.Output(flow.PortAny)), openflow.ErrBadOutPort},
		{"a rule back to the tables", act(flow.Output(flow.PortTable)), openflow.ErrBadOutPort},
		{"the same in the action set", mod(func(m *openflow.FlowMod) { m.Instructions.Write = []flow.Action{flow.Output(flow.PortTable)} }), openflow.ErrBadOutPort},
		{"an unknown group", act(inGroup(9)), openflow.ErrBadOutGroup},
		{"the last queue", act(flow.Action{Op: flow.OpQueue, Arg: datapath.Queues - 1}), nil},
		{"beyond it", act(flow.Action{Op: flow.OpQueue, Arg: datapath.Queues}), openflow.ErrBadQueue},
		{"setting metadata", act(set(flow.Metadata)), openflow.ErrBadSetType},
		{"setting extensions", s.rule(1, "ipv6", nil, set(flow.IPv6Extensions)), openflow.ErrBadSetType},
		{"setting a field of Weir's", mod(func(m *openflow.FlowMod) { m.Instructions.Write = []flow.Action{set(flow.OpenFlowFields)} }), openflow.ErrBadSetType},
		{"setting what may be absent", act(set(flow.IPv4Src)), openflow.ErrMatchInconsistent},
		{"going to the last table", mod(func(m *openflow.FlowMod) { m.Instructions.Goto = openflow.Tables - 1 }), nil},
		{"going beyond it", mod(func(m *openflow.FlowMod) { m.Instructions.Goto = openflow.Tables }), openflow.ErrBadGotoTable},
		{"going to the same table", mod(func(m *openflow.FlowMod) { m.Table, m.Instructions.Goto = 1, 1 }), openflow.ErrBadGotoTable},
		{"an unknown meter", mod(metered), openflow.ErrUnknownMeter},
		{"adding beyond the tables", mod(func(m *openflow.FlowMod) { m.Table = openflow.Tables }), openflow.ErrFlowBadTable},
		{"adding to all tables", mod(func(m *openflow.FlowMod) { m.Table = openflow.AllTables }), openflow.ErrFlowBadTable},
		{"deleting beyond the tables", mod(func(m *openflow.FlowMod) { m.Command, m.Table = openflow.FlowDelete, openflow.Tables }), openflow.ErrFlowBadTable},
		{"listing beyond the tables", list(openflow.Tables), openflow.ErrBadTable},
		{"listing all tables", list(openflow.AllTables), nil},
		{"an overlap", s.rule(1, "udp", overlap), openflow.ErrFlowOverlap},
		{"an overlap with a higher rule", s.rule(0, "udp", overlap), nil},

		{"a packet-out from the last port", packetOut(flow.MaxPort, packet.EthernetLen), nil},
		{"one from the controller", packetOut(flow.PortController, port.MaxFrame), nil},
		{"one from port 0", packetOut(0, 60), openflow.ErrBadPort},
		{"one from beyond the ports", packetOut(flow.MaxPort+1, 60), openflow.ErrBadPort},
		{"one from all ports", packetOut(flow.PortAll, 60), openflow.ErrBadPort},
		{"one too short", packetOut(1, packet.EthernetLen-1), openflow.ErrBadPacket},
		{"one too long", packetOut(1, port.MaxFrame+1), openflow.ErrBadPacket},
		{"one with a bad action", packetOut(1, 60, flow.Output(0)), openflow.ErrBadOutPort},

		{"the last group", s.group(add, openflow.MaxGroup, all, make([]openflow.Bucket, maxBuckets)...), nil},
		{"the same again", s.group(add, openflow.MaxGroup, all), openflow.ErrGroupExists},
		{"beyond it", s.group(add, openflow.MaxGroup+1, all), openflow.ErrInvalidGroup},
		{"too many buckets", s.group(add, 1, all, make([]openflow.Bucket, maxBuckets+1)...), openflow.ErrOutOfBuckets},
		{"changing no group", s.group(modify, 1, all), openflow.ErrUnknownGroup},
		{"deleting no group", s.group(openflow.Delete, 1, all), nil},
		{"an indirect group without a bucket", s.group(add, 1, openflow.GroupIndirect), openflow.ErrInvalidGroup},
		{"one with two", s.group(add, 1, openflow.GroupIndirect, doing(), doing()), openflow.ErrInvalidGroup},
		{"a bucket back to the tables", s.group(add, 1, all, doing(flow.Output(flow.PortTable))), openflow.ErrBadOutPort},
		{"watching no port", s.group(add, 1, failover, watching(flow.MaxPort+1, openflow.AnyGroup)), openflow.ErrBadWatch},
		{"watching no group", s.group(add, 1, failover, watching(1, 9)), openflow.ErrBadWatch},
		{"watching the last port", s.group(add, 1, failover, watching(flow.MaxPort, openflow.AnyGroup), doing()), nil},
		{"watching a group", s.group(add, 2, openflow.GroupSelect, watching(1, 1)), nil},
		{"watching in a circle", s.group(modify, 1, failover, watching(1, 2)), openflow.ErrGroupLoop},
		{"deleting a watched group", s.group(openflow.Delete, 1, all), openflow.ErrChainedGroup},
		{"deleting the watcher first", errors.Join(s.group(openflow.Delete, 2, all), s.group(openflow.Delete, 1, all)), nil},
		{"using a deleted group", act(inGroup(1)), openflow.ErrBadOutGroup},

		{"the last meter", s.meter(add, openflow.MaxMeter, 0, slices.Repeat([]openflow.Band{band}, MaxBands)...), nil},
		{"the same again", s.meter(add, openflow.MaxMeter, 0), openflow.ErrMeterExists},
		{"beyond it", s.meter(add, openflow.MaxMeter+1, 0), openflow.ErrInvalidMeter},
		{"meter 0", s.meter(add, 0, 0), openflow.ErrInvalidMeter},
		{"changing no meter", s.meter(modify, 1, 0), openflow.ErrUnknownMeter},
		{"two units", s.meter(add, 1, openflow.MeterKbps|openflow.MeterPackets), openflow.ErrMeterBadFlags},
		{"too many bands", s.meter(add, 1, 0, slices.Repeat([]openflow.Band{band}, MaxBands+1)...), openflow.ErrOutOfBands},
		{"no rate", s.meter(add, 1, 0, openflow.Band{}), openflow.ErrMeterBadRate},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s: %v, want %v", c.name, c.got, c.want)
		}
	}
}

func TestFullTablesTakeChangesButNothingNew(t *testing.T) {
	s := simulate(t)
	s.p.rules = MaxRules - 1
	for n := range MaxGroups - 1 {
		s.p.groups[openflow.GroupID(10+n)] = nil
	}
	for n := range MaxMeters - 1 {
		s.p.meters[openflow.MeterID(10+n)] = nil
	}
	remove := func(m *openflow.FlowMod) { m.Command = openflow.FlowDeleteStrict }
	for i, c := range []struct{ got, want error }{
		{s.rule(1, "", nil), nil}, {s.rule(2, "", nil), openflow.ErrFlowTableFull}, {s.rule(1, "", nil, out2), nil},
		{s.rule(1, "", remove), nil}, {s.rule(2, "", nil), nil},
		{s.group(openflow.Add, 1, 0), nil}, {s.group(openflow.Add, 2, 0), openflow.ErrOutOfGroups}, {s.group(openflow.Modify, 1, 0), nil},
		{s.meter(openflow.Add, 1, 0), nil}, {s.meter(openflow.Add, 2, 0), openflow.ErrOutOfMeters}, {s.meter(openflow.Modify, 1, 0), nil},
		{s.meter(openflow.Delete, 1, 0), nil}, {s.meter(openflow.Add, 2, 0), nil},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("message %d: %v, want %v", i, c.got, c.want)
		}
	}
}

func TestAPortsConfigurationHoldsAtOnce(t *testing.T) {
	for _, way := range [][]flow.Action{{out2, out3}, {flow.Output(flow.PortFlood)}, {flow.Output(flow.PortNormal)}} {
		for _, c := range []struct {
			port   flow.Port
			config openflow.PortConfig
			want   any
		}{
			{1, openflow.PortDown, flow.DropPortDown}, {1, openflow.PortNoReceive, flow.DropPortDown}, {1, openflow.PortNoPacketIn, "2 3"},
			{2, openflow.PortDown, "3 controller"}, {2, openflow.PortNoForward, "3 controller"},
		} {
			s, what := simulate(t), fmt.Sprint(way, c)
			s.must(s.rule(1, "", nil, append(way, toUp)...))
			s.expect(what+" before", udp, "2 3 controller")
			s.p.SetPortConfig(c.port, c.config)
			s.expect(what, udp, c.want)
			s.p.SetPortConfig(c.port, 0)
			s.expect(what+" undone", udp, "2 3 controller")
		}
	}
}

func TestSwitchWideSettingsHoldAtOnce(t *testing.T) {
	s, fragment := simulate(t), packettest.Fragments(udp, 1, 16)[0]
	s.must(s.rule(1, "", nil, out2))
	s.expect("a whole datagram", udp, 2)
	s.p.SetDropFragments(true)
	s.expect("a fragment", fragment, flow.DropFragment)
	s.expect("a whole datagram", udp, 2)
	s.p.SetStandalone(true)
	s.expect("standalone", udp, "2 3")
	s.p.SetStandalone(false)
	s.must(s.rule(2, "in_port=1,eth_src=02:00:00:00:00:01", nil))
	s.expect("a banned host", udp, flow.DropBlocked)
	s.p.SetStandalone(true)
	s.expect("the same, standalone", udp, "2 3")
	s.p.SetStandalone(false)
	s.expect("the same, under the rules again", udp, flow.DropBlocked)
}

func TestOnlyARuleThatDoesNothingIsABan(t *testing.T) {
	const host = "in_port=1,eth_src=02:00:00:00:00:01"
	for name, c := range map[string]struct {
		edit func(*openflow.FlowMod)
		want any
	}{
		"actions":       {func(m *openflow.FlowMod) { m.Instructions.Apply = []flow.Action{out2} }, 2},
		"an action set": {func(m *openflow.FlowMod) { m.Instructions.Write = []flow.Action{out2} }, 2},
		"a next table":  {func(m *openflow.FlowMod) { m.Instructions.Goto = 1 }, flow.DropNoRule},
		"a meter":       {metered, ""},
	} {
		s := simulate(t)
		s.must(s.meter(openflow.Add, 1, 0))
		s.must(s.rule(1, host, nil))
		s.expect("a ban", udp, flow.DropBlocked)
		s.must(s.rule(1, host, c.edit))
		if got := s.fate(udp); got == flow.DropBlocked.String() || c.want != "" && got != fmt.Sprint(c.want) {
			t.Errorf("with %s: %q", name, got)
		}
	}
}

func TestADeletionTakesJustTheRulesThatItNames(t *testing.T) {
	for name, c := range map[string]struct {
		edit func(*openflow.FlowMod)
		gone bool
	}{
		"all tables":       {func(m *openflow.FlowMod) { m.Table = openflow.AllTables }, true},
		"another table":    {func(m *openflow.FlowMod) { m.Table = 1 }, false},
		"a narrower match": {func(m *openflow.FlowMod) { m.Match.With(flow.InPort, 1) }, false},
		"its cookie":       {func(m *openflow.FlowMod) { m.Cookie, m.CookieMask = 0x15, 0xf }, true},
		"another cookie":   {func(m *openflow.FlowMod) { m.Cookie, m.CookieMask = 6, 0xf }, false},
		"its port":         {func(m *openflow.FlowMod) { m.OutPort = 2 }, true},
		"another port":     {func(m *openflow.FlowMod) { m.OutPort = 1 }, false},
		"its group":        {func(m *openflow.FlowMod) { m.OutGroup = 1 }, true},
		"another group":    {func(m *openflow.FlowMod) { m.OutGroup = 2 }, false},
		"another priority": {func(m *openflow.FlowMod) { m.Command = openflow.FlowDeleteStrict }, false},
		"a strict change":  {func(m *openflow.FlowMod) { m.Command = openflow.FlowModifyStrict }, false},
	} {
		s := simulate(t)
		s.must(s.group(openflow.Add, 1, openflow.GroupAll))
		s.must(s.rule(1, "udp", func(m *openflow.FlowMod) { m.Cookie = 5 }, out2, inGroup(1)))
		s.expect("before", udp, 2)
		s.must(s.rule(2, "udp", func(m *openflow.FlowMod) {
			m.Command = openflow.FlowDelete
			c.edit(m)
		}))
		s.expect(name, udp, map[bool]any{true: flow.DropNoRule, false: 2}[c.gone])
	}
}

func TestARuleGoesWithItsGroupOrMeterAndNoOther(t *testing.T) {
	for name, remove := range map[string]func(*simulated) error{
		"group":      func(s *simulated) error { return s.group(openflow.Delete, 1, 0) },
		"meter":      func(s *simulated) error { return s.meter(openflow.Delete, 1, 0) },
		"all meters": func(s *simulated) error { return s.meter(openflow.Delete, openflow.AllMeters, 0) },
	} {
		s := simulate(t)
		s.must(errors.Join(s.group(openflow.Add, 1, openflow.GroupAll, doing(out2)), s.meter(openflow.Add, 1, 0)))
		s.must(errors.Join(s.rule(2, "", metered, inGroup(1)), s.rule(1, "", metered, inGroup(1)), s.rule(1, "", nil, out3)))
		s.expect("before", udp, 2)
		s.must(remove(s))
		s.expect("without the "+name, udp, 3)
	}
}

func TestARuleEndsOnTime(t *testing.T) {
	s := simulate(t)
	timeouts := func(idle, hard uint16) func(*openflow.FlowMod) {
		return func(m *openflow.FlowMod) { m.Idle, m.Hard = idle, hard }
	}
	s.Tick(time.Hour)
	s.must(errors.Join(s.rule(3, "", timeouts(2, 3), out2), s.rule(2, "udp", timeouts(4, 0), out3), s.rule(1, "tcp", timeouts(0, 1))))
	s.must(s.rule(1, "tcp", func(m *openflow.FlowMod) { m.Command = openflow.FlowDeleteStrict }))
	for _, step := range []struct {
		at   time.Duration
		want any
	}{{2*time.Second - 1, 2}, {3*time.Second - 1, 2}, {3 * time.Second, 3}, {7 * time.Second, flow.DropNoRule}} {
		s.Tick(time.Hour + step.at)
		s.expect(step.at.String(), udp, step.want)
	}
	if s.p.rules != 0 {
		t.Errorf("%d rules are counted", s.p.rules)
	}
}

func TestOneTickRemovesOnlySoManyRules(t *testing.T) {
	const most = 16384
	s := simulate(t)
	for n := range uint64(most + 1) {
		m := &openflow.FlowMod{Hard: 1}
		m.Table = 1
		m.Match.With(flow.EthDst, n)
		s.must(s.p.FlowMod(m))
	}
	if s.Tick(time.Second); s.p.Tables()[1].Active != 1 {
		t.Errorf("%d rules are left", s.p.Tables()[1].Active)
	}
}

func TestAMeterPassesItsBurstAndThenItsRate(t *testing.T) {
	drop := func(rate, burst uint32) openflow.Band {
		return openflow.Band{Type: openflow.BandDrop, Rate: rate, Burst: burst}
	}
	remark := openflow.Band{Type: openflow.BandRemark, Rate: 1}
	frame := append(slices.Clone(udp), make([]byte, 125-len(udp))...) // a kilobit
	for name, c := range map[string]struct {
		flags       openflow.MeterFlags
		bands       []openflow.Band
		burst, rate int
	}{
		"packets":              {openflow.MeterPackets, []openflow.Band{drop(4, 8)}, 4, 4},
		"kilobits":             {openflow.MeterKbps, []openflow.Band{drop(4, 0)}, 4, 4},
		"a burst":              {openflow.MeterKbps | openflow.MeterBurst, []openflow.Band{drop(4, 8)}, 8, 4},
		"a burst of 0":         {openflow.MeterPackets | openflow.MeterBurst, []openflow.Band{drop(4, 0)}, 4, 4},
		"a remark, and a drop": {openflow.MeterPackets, []openflow.Band{remark, drop(4, 0)}, 4, 4},
		"a drop, and a remark": {openflow.MeterPackets, []openflow.Band{drop(4, 0), remark}, 4, 4},
	} {
		s := simulate(t)
		s.must(errors.Join(s.meter(openflow.Add, 1, 0), s.rule(1, "", metered, out2)))
		s.expect("without bands", frame, 2)
		s.must(s.meter(openflow.Modify, 1, c.flags, c.bands...))
		for second, want := range []int{c.burst, c.rate} {
			s.Tick(time.Duration(second) * time.Second)
			passed := 0
			for range 20 {
				passed += len(s.Pass(1, frame))
			}
			if passed != want {
				t.Errorf("%s: %d passed in second %d, want %d", name, passed, second, want)
			}
		}
	}
}

func TestAGroupUsesOnlyLiveBuckets(t *testing.T) {
	for _, kind := range []openflow.GroupType{openflow.GroupFailover, openflow.GroupSelect} {
		s := simulate(t)
		s.must(errors.Join(s.group(openflow.Add, 1, kind, watching(3, openflow.AnyGroup)), s.group(openflow.Add, 2, kind, watching(flow.PortAny, 1, out2))))
		s.must(s.rule(1, "", nil, inGroup(2)))
		s.expect("live", udp, 2)
		s.p.SetPortConfig(3, openflow.PortDown)
		s.expect("the port is set down", udp, flow.DropPortDown)
		s.p.SetPortConfig(3, 0)
		s.expect("live again", udp, 2)
		s.must(s.group(openflow.Modify, 1, kind))
		s.expect("the watched group is empty", udp, flow.DropPortDown)
		s.must(s.group(openflow.Modify, 2, kind, doing(out3)))
		s.expect("a bucket that watches nothing", udp, 3)
	}
}

func TestADecisionIsLimitedInDepthAndInSteps(t *testing.T) {
	s, next := simulate(t), out2
	for depth := 1; depth <= maxChain+1; depth++ {
		s.must(s.group(openflow.Add, openflow.GroupID(depth), openflow.GroupIndirect, doing(next)))
		next = inGroup(depth)
		s.must(s.rule(1, "", nil, next))
		s.expect(fmt.Sprint("depth ", depth), udp, map[bool]any{true: 2, false: flow.DropTooComplex}[depth <= maxChain])
	}

	// Each use of group 100 takes a step, and one for each bucket.
	s.must(s.group(openflow.Add, 100, openflow.GroupAll, make([]openflow.Bucket, maxBuckets-1)...))
	s.must(s.group(openflow.Add, 101, openflow.GroupAll, make([]openflow.Bucket, maxBuckets-2)...))
	most := append(slices.Repeat([]flow.Action{inGroup(100)}, maxSteps/maxBuckets-1), inGroup(101))
	s.must(s.rule(1, "", nil, append(slices.Clone(most), out2)...))
	s.expect("the most steps", udp, 2)
	s.must(s.rule(1, "", nil, append(slices.Clone(most), out2, out3)...))
	s.expect("one more", udp, flow.DropTooComplex)
	s.must(s.rule(1, "", nil, append(slices.Clone(most), flow.Output(flow.PortFlood))...))
	s.expect("a flood as the last", udp, flow.DropTooComplex)

	s.must(s.group(openflow.Add, 200, openflow.GroupFailover))
	for id := openflow.GroupID(200); id < 215; id++ {
		s.must(s.group(openflow.Add, id+1, openflow.GroupFailover, watching(0, id), watching(0, id)))
	}
	s.must(s.rule(1, "", nil, inGroup(215)))
	s.expect("watches that multiply", udp, flow.DropTooComplex)
}

func TestWhatEndsAFramesWay(t *testing.T) {
	lastHop := packettest.Spec(1, 2, packet.ProtoUDP, 9, 9)
	lastHop.TTL = 1
	s := simulate(t)
	s.must(s.rule(1, "", nil, flow.Output(1)))
	s.expect("an output to its own port", udp, flow.DropSamePort)

	s.must(s.rule(1, "", func(m *openflow.FlowMod) { m.Instructions.Write = []flow.Action{out3} }, flow.Action{Op: flow.OpDecTTL}, out2))
	s.expect("hops to spare", udp, "2 3")
	s.expect("the last hop", lastHop.Frame(), "controller ttl")

	s.must(s.rule(1, "", nil, toUp))
	s.full = true
	s.expect("a full queue", udp, flow.DropMissQueue)

	s.must(s.group(openflow.Add, 1, openflow.GroupAll))
	s.must(s.rule(1, "", func(m *openflow.FlowMod) { m.Instructions.Write, m.Instructions.Goto = []flow.Action{out2}, 1 }))
	for name, c := range map[string]struct {
		then openflow.Instructions
		want any
	}{
		"an action set":             {openflow.Instructions{}, 2},
		"the set is cleared":        {openflow.Instructions{Clear: true}, flow.DropRule},
		"its output is overwritten": {openflow.Instructions{Write: []flow.Action{out3}}, 3},
		"a group takes its place":   {openflow.Instructions{Write: []flow.Action{inGroup(1)}}, flow.DropRule},
	} {
		s.must(s.rule(1, "", func(m *openflow.FlowMod) { m.Table, m.Instructions = 1, c.then }))
		s.expect(name, udp, c.want)
	}
}

// What a pop brings to light is not in the flow table's key.
func TestAnInnerHeaderIsJudgedForEachFrame(t *testing.T) {
	s := simulate(t)
	s.must(s.rule(1, "", func(m *openflow.FlowMod) { m.Instructions.Goto = 1 }, flow.Action{Op: flow.OpPopVLAN}))
	s.must(s.rule(1, "vlan=10", func(m *openflow.FlowMod) { m.Table = 1 }, out2))
	inside := func(vlan uint16) []byte {
		return packet.InsertTag(packet.InsertTag(udp, packet.TypeVLAN, vlan), packet.TypeVLAN, 5)
	}
	s.expect("the rule's VLAN", inside(10), 2)
	s.expect("another", inside(20), flow.DropNoRule)
}

func TestAPoppedLabelShowsEachFramesOwnAddresses(t *testing.T) {
	s := simulate(t)
	s.must(s.rule(1, "eth_type=0x8847", func(m *openflow.FlowMod) { m.Instructions.Goto = 1 }, flow.Action{Op: flow.OpPopMPLS, Arg: uint32(packet.TypeIPv4)}, flow.Action{Op: flow.OpPopVLAN}))
	s.must(s.rule(1, "udp,udp_dst=9", func(m *openflow.FlowMod) { m.Table = 1 }, out2))
	labelled := func(frame []byte) []byte {
		return slices.Concat(frame[:packet.AddressesLen], []byte{0x88, 0x47, 0, 1, 1, 64}, frame[packet.EthernetLen:])
	}
	s.expect("the rule's port", labelled(udp), 2)
	s.expect("another", labelled(packettest.UDP(1, 2, 10)), flow.DropNoRule)
}

func TestANewRuleInALaterTableHoldsAtOnce(t *testing.T) {
	second := func(m *openflow.FlowMod) { m.Table = 1 }
	for match, edits := range map[string][]flow.Action{
		"udp":                       nil,
		"metadata=1":                nil,
		"eth_dst=02:00:00:00:00:09": {flow.SetNumber(flow.EthDst, 0x020000000009)},
	} {
		s := simulate(t)
		s.must(s.rule(9, "", func(m *openflow.FlowMod) {
			m.Instructions.Goto, m.Instructions.Metadata, m.Instructions.MetadataMask = 1, 1, 1
		}, edits...))
		s.must(errors.Join(s.rule(1, "", second, out2), s.rule(0, match, second, out2)))
		s.expect("before", udp, 2)
		s.must(s.rule(2, match, second))
		s.expect("after a drop of "+match, udp, flow.DropRule)
	}
}

func TestABanBlocksOnlyWhatItsRuleWouldDrop(t *testing.T) {
	const host = "in_port=1,eth_src=02:00:00:00:00:01"
	s, remove := simulate(t), func(m *openflow.FlowMod) { m.Command = openflow.FlowDeleteStrict }
	s.must(errors.Join(s.rule(1, "", nil, out2), s.rule(5, host+",tcp", nil), s.rule(5, host, func(m *openflow.FlowMod) { m.Table = 1 })))
	s.expect("after a narrower drop, and one in a later table", udp, 2)
	s.must(errors.Join(s.rule(7, host, nil), s.rule(6, host, nil), s.rule(8, host, nil)))
	s.expect("under three bans", udp, flow.DropBlocked)
	s.must(s.rule(8, host, remove))
	s.expect("under two", udp, flow.DropBlocked)
	s.must(s.rule(9, "udp", nil, out3))
	s.expect("under a higher rule", udp, 3)
}

func TestARuleInUseDelaysNoOthersEnd(t *testing.T) {
	s := simulate(t)
	s.must(errors.Join(s.rule(1, "", func(m *openflow.FlowMod) { m.Idle = 2 }, out2), s.rule(2, "tcp", func(m *openflow.FlowMod) { m.Hard = 3 })))
	for second := range time.Duration(4) {
		s.Tick(second * time.Second)
		s.expect("the rule in use", udp, 2)
	}
	if active := s.p.Tables()[0].Active; active != 1 {
		t.Errorf("%d rules are left", active)
	}
}

func TestTheNormalCoreStillForgetsAddresses(t *testing.T) {
	for name, end := range map[string]func(*simulated){
		"ageing":       func(s *simulated) { s.Tick(time.Hour) },
		"a lost cable": func(s *simulated) { s.must(errors.Join(s.SetPort(2, false), s.SetPort(2, true))) },
	} {
		s := simulate(t)
		s.p.SetStandalone(true)
		s.Pass(2, packettest.UDP(2, 1, 9))
		s.expect("before "+name, udp, 2)
		end(s)
		s.expect("after "+name, udp, "2 3")
	}
}
