package openflow

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

func mustMatch(text string) flow.Match {
	m, err := flow.ParseMatch(text)
	if err != nil {
		panic(err)
	}
	return m
}

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

var (
	someMatch   = mustMatch("in_port=3,tcp,nw_dst=10.0.0.0/8,tcp_dst=80")
	someActions = []flow.Action{
		{Op: flow.OpPushVLAN, Arg: 0x8100}, flow.SetNumber(flow.VLANID, 0x1005), {Op: flow.OpSetTTL, Arg: 9},
		{Op: flow.OpGroup, Arg: 7}, {Op: flow.OpOutput, Arg: uint32(flow.PortController), Len: 128},
	}
	someInstructions = Instructions{Meter: 2, Apply: someActions, Clear: true, Write: []flow.Action{}, Metadata: 1, MetadataMask: 3, Goto: 4}
	someGroup        = Group{5, GroupSelect, []Bucket{{2, 1, AnyGroup, []flow.Action{flow.Output(1)}}, {1, flow.PortAny, 6, []flow.Action{}}}}
	someMeter        = Meter{3, MeterKbps | MeterBurst, []Band{{BandDrop, 100, 10, 0}, {BandRemark, 50, 5, 1}}}
	somePort         = PortDesc{2, packet.MAC{2, 0, 0, 0, 0, 1}, "eth1", PortNoForward, PortLive, 1e7}

	requests = []Appender{
		&FlowMod{Filter{1, someMatch, 2, 3, flow.PortAny, AnyGroup}, FlowModify, 4, 5, 6, SendRemoved, someInstructions},
		&FlowMod{Filter: Filter{Table: AllTables, OutPort: 2, OutGroup: 3}, Command: FlowDelete},
		&GroupMod{Modify, someGroup}, &MeterMod{Add, someMeter}, &PacketOut{1, someActions, []byte("frame")},
		&PortMod{1, somePort.MAC, PortDown, PortDown, 0}, &SwitchConfig{false, true, 128}, &RoleMessage{false, RoleSlave, 9}, &DefaultAsync,
		&Request{Kind: KindFlows, Filter: Filter{1, someMatch, 2, 3, 4, 5}}, &Request{Kind: KindQueues, Port: 1, ID: 2},
		&Request{Kind: KindMeters, ID: 2}, &Request{Kind: KindPorts}, &Experimenter{1, 2, []byte("x")}, &Echo{false, []byte("x")},
		TypeBarrierRequest, TypeFeaturesRequest,
	}
	replies = []Appender{
		&PacketIn{1, ByAction, 2, 3, 4, 5, []byte("frame")}, &PacketIn{In: 1, Frame: []byte("frame")},
		&FlowRemoved{FlowStats{Table: 1, Priority: 2, Idle: 3, Hard: 4, Cookie: 5, Age: 6e9 + 7, Match: someMatch, Counts: Counts{8, 9}}, RemovedHard},
		&PortStatus{PortModified, somePort}, &Features{1, 2, 3, 4, 5}, &Failure{ErrBadPort, []byte("x")}, &Echo{true, []byte("x")},
		&RoleMessage{true, RoleMaster, 1}, TypeBarrierReply,
	}
)

func TestMessagesSurviveARoundTripAndNoTruncationPanics(t *testing.T) {
	for i, want := range slices.Concat(requests, replies) {
		decode := choose(i < len(requests), DecodeRequest, DecodeReply)
		m := Message(want.Append([]byte("abc"), 77)[3:])
		if got, err := decode(m); err != nil || !reflect.DeepEqual(got, want) || m.XID() != 77 {
			t.Errorf("%T: got %+v, %v; want %+v", want, got, err, want)
		}
		for n := HeaderLen; n < len(m); n++ {
			checkStable(t, Message(writer(m[:n]).end(0)))
		}
	}
}

func TestEveryFieldSurvivesARoundTrip(t *testing.T) {
	var seen uint64
	for _, base := range []string{"tcp", "udp6", "sctp", "icmp", "arp", "icmp6,icmpv6_type=135", "icmp6,icmpv6_type=136", "eth_type=0x8847", "eth_type=0x88e7"} {
		want, got := mustMatch("in_port=1,dl_vlan=5,"+base), flow.Match{}
		for f := range flow.OpenFlowFields {
			if want.Ensures(f) && !want.Mask.Any(f) {
				want.Key.Put(f, bytes.Repeat([]byte{0xc9}, f.Len()))
				want.Mask.Put(f, bytes.Repeat([]byte{choose[byte](maskable&(1<<f) != 0, 0xcd, 0xff)}, f.Len()))
			}
		}
		for f := range want.Fields() {
			seen |= 1 << f
		}
		c := cursor{rest: writer(nil).match(&want)}
		if err := cmp.Or(c.match(&got), c.done()); err != nil || got != want {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}
	if seen != 1<<flow.OpenFlowFields-1 {
		t.Errorf("tried only the fields %b", seen)
	}
}

func TestBadMessagesGetTheSpecifiedError(t *testing.T) {
	raw := func(t Type, body string) Message { return Message(begin(nil, t, 1).bytes(unhex(body)).end(0)) }
	mod := func(fields, instructions string) Message {
		w := writer((&FlowMod{}).Append(nil, 1)[:48])
		return Message(w.u16(matchOXM).u16(0).bytes(unhex(fields)).end(48).align(48).bytes(unhex(instructions)).end(0))
	}
	apply := func(action string) Message {
		return mod("", fmt.Sprintf("0004%04x00000000", 8+len(unhex(action)))+action)
	}
	patch := func(at int, value byte) Message {
		m := mod("", "")
		m[at] = value
		return m
	}
	for i, c := range []struct {
		m    Message
		want Error
	}{
		{patch(0, 1), ErrBadVersion}, {patch(1, 99), ErrBadType}, {patch(1, byte(TypePacketIn)), ErrBadType},
		{patch(25, 5), ErrFlowBadCommand}, {patch(32, 0), ErrBufferUnknown}, {patch(45, 32), ErrFlowBadFlags},
		{patch(49, 0), ErrBadMatchType}, {patch(51, 9), ErrBadMatchLength}, {patch(51, 3), ErrBadMatchLength},
		{mod("80000a02 0800 80000a02 0800", ""), ErrDuplicateField}, {mod("80000b04 0800 ff00", ""), ErrBadMask},
		{mod("80000d04 1001 1000", ""), ErrBadWildcards}, {mod("80000c02 2000", ""), ErrBadValue},
		{mod("80001401 06", ""), ErrBadPrerequisite}, {mod("80000a02 0800 80001401 11 80001c02 0050", ""), ErrBadPrerequisite},
		{mod("80005002 0000", ""), ErrBadField}, {mod("00010004 00000000", ""), ErrBadField}, {mod("80000a01 08", ""), ErrBadMatchLength},
		{mod("", "0007000800000000"), ErrUnknownInstruction}, {mod("", "ffff000800002320"), ErrBadInstructionExperimenter},
		{mod("", "0001000000000000"), ErrBadInstructionLength}, {mod("", "0002000800000000"), ErrBadInstructionLength},
		{mod("", "0001000800000000"), ErrBadGotoTable}, {mod("", "0005000800000000 0005000800000000"), ErrUnsupportedInstruction},
		{apply("0001000800000000"), ErrBadActionType}, {apply("ffff000800002320"), ErrBadActionExperimenter},
		{apply("0000000800000001"), ErrBadActionLength}, {apply("0012000000000000"), ErrBadActionLength},
		{apply("0011000808000000"), ErrBadArgument}, {apply("0013000881000000"), ErrBadArgument},
		{apply("00190010 80001001 40 00000000000000"), ErrBadSetArgument}, {apply("00190010 80001102 0101 000000000000"), ErrBadSetArgument},
		{apply("00190008 80000606"), ErrBadSetLength}, {apply("00190010 00010004 0000000000000000"), ErrBadSetType},
		{raw(TypeGroupMod, "0003000000000001"), ErrGroupBadCommand}, {raw(TypeGroupMod, "0000040000000001"), ErrGroupBadType},
		{raw(TypeGroupMod, "0000000000000001 0008000000000000"), ErrBadBucket}, {raw(TypeMeterMod, "0003000100000001"), ErrMeterBadCommand},
		{raw(TypeMeterMod, "0000000300000001"), ErrMeterBadFlags}, {raw(TypeSetConfig, "00020080"), ErrConfigBadFlags},
		{raw(TypeTableMod, "fe00000000000000"), ErrTableModBadTable}, {raw(TypeBarrierRequest, "00"), ErrBadLength},
		{raw(TypeRoleRequest, "0000000400000000 0000000000000000"), ErrBadRole}, {raw(TypeMultipartRequest, "000e000000000000"), ErrBadMultipart},
		{raw(TypeMultipartRequest, "000c000000000000 00"), ErrTableFeaturesFixed}, {raw(TypePacketOut, "ffffffff00000001 0010000000000000"), ErrBadLength},
	} {
		if _, err := DecodeRequest(c.m); !errors.Is(err, c.want) {
			t.Errorf("case %d: got %v, want %v", i, err, c.want)
		}
	}
}

func TestHelloNegotiation(t *testing.T) {
	for text, ok := range map[string]bool{
		"0400000800000000": true, "0600000800000000": true, "0100000800000000": false, "0402000800000000": false,
		"0600001000000000 0001000800000052": true, "0600001000000000 0001000800000042": false,
		"0600001800000000 0009000500000000 0001000800000040": false,
	} {
		if err := CheckHello(unhex(text)); (err == nil) != ok {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestRepliesSplitBetweenEntries(t *testing.T) {
	var want, got Reply
	for i := range 3000 {
		want.Flows = append(want.Flows, FlowStats{1, 2, 3, 4, SendRemoved, uint64(i), 5e9, someMatch, someInstructions, Counts{6, 7}})
		want.Ports = append(want.Ports, somePort)
		want.PortStats = append(want.PortStats, PortStats{flow.Port(i), Counts{1, 2}, Counts{3, 4}, 5, 6, 7})
	}
	for _, kind := range []Kind{KindFlows, KindPorts, KindPortStats} {
		var all []Message
		parts := NewParts(kind, 9, func(m Message) { all = append(all, m) })
		for i := range want.Flows {
			parts.Add(map[Kind]Entry{KindFlows: &want.Flows[i], KindPorts: &want.Ports[i], KindPortStats: &want.PortStats[i]}[kind])
		}
		parts.End()
		for i, m := range all {
			body, err := DecodeReply(m)
			r, _ := body.(*Reply)
			if err != nil || r.More != (i < len(all)-1) {
				t.Fatalf("kind %d, part %d of %d: %v", kind, i, len(all), err)
			}
			got.Flows, got.Ports, got.PortStats = append(got.Flows, r.Flows...), append(got.Ports, r.Ports...), append(got.PortStats, r.PortStats...)
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Error("the entries changed")
	}
}

func TestText(t *testing.T) {
	for want, got := range map[string]fmt.Stringer{
		"drop": Instructions{},
		"meter:2,push_vlan:0x8100,set_field:0x1005->vlan_vid,mod_nw_ttl:9,group:7,CONTROLLER:128,clear_actions,write_actions(drop),write_metadata:0x1/0x3,goto_table:4": someInstructions,
		"group_id=5,type=select,bucket=weight:2,watch_port:1,actions=output:1,bucket=watch_group:6,actions=drop":                                                        someGroup,
		"meter=3 kbps burst bands=type=drop rate=100 burst_size=10 type=dscp_remark rate=50 burst_size=5 prec_level=1":                                                  someMeter,
	} {
		if got.String() != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestEncodingAllocatesNothing(t *testing.T) {
	b := make([]byte, 0, 1024)
	for _, m := range []Appender{requests[0], replies[0]} {
		if n := testing.AllocsPerRun(100, func() { m.Append(b, 1) }); n > 0 && testing.CoverMode() == "" && !instrumented() {
			t.Errorf("%T: %v allocations", m, n)
		}
	}
}

// instrumented reports the race detector, under which padding allocates.
func instrumented() bool {
	info, ok := debug.ReadBuildInfo()
	return !ok || slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// TestSamples reads messages that other implementations wrote, where a folder of them lies beside the repository.
func TestSamples(t *testing.T) {
	samples := map[string][]byte{"echo": unhex("0402000900000001 ff"), "cut": unhex("040e010000000001 00")}
	paths, _ := filepath.Glob("../../../shared/openflow/messages/*")
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		samples[filepath.Base(path)] = data
	}
	// The first pattern that fits gives the error. A switch receives no reply.
	refused := []struct {
		pattern string
		want    error
	}{
		{`^cut`, io.ErrUnexpectedEOF}, {`truncated64`, io.EOF},
		{`^4-10-`, ErrIncompatible},    // its bitmap lacks 1.3
		{`^4-(2|12)-`, ErrBadArgument}, // pushes a tag of the wrong EtherType
		{`^4-36-`, ErrBadType}, {`^4-(0|28|32|34|38|50|52|56|58)-`, ErrBadMultipart},
		{`^4-45-`, ErrMeterBadBand}, {`^4-46-`, ErrBufferUnknown}, {`^4-(61|63)-`, ErrBadExperimenter},
		{`^4-60-|OFP13-flow_|-match_|action_(conjunction|ct|ct_clear|learn)\.`, ErrBadField}, {`-action_`, ErrBadActionExperimenter},
	}
	for name, data := range samples {
		m, err := NewReader(bytes.NewReader(data)).Next()
		if err == nil && m.Type() == TypeHello {
			err = CheckHello(m)
		} else if err == nil {
			checkStable(t, m)
			if _, err = DecodeRequest(m); errors.Is(err, ErrBadType) {
				_, err = DecodeReply(m)
			}
		}
		var want error
		for _, r := range refused {
			if want == nil && regexp.MustCompile(r.pattern).MatchString(name) {
				want = r.want
			}
		}
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}

// checkStable requires an Error, or a value that encodes to what decodes to it.
func checkStable(t *testing.T, m Message) {
	t.Helper()
	for _, decode := range []func(Message) (any, error){DecodeRequest, DecodeReply} {
		body, err := decode(m)
		if err != nil && !errors.As(err, new(Error)) {
			t.Fatalf("%x: %v is no OpenFlow error", m, err)
		}
		if first, ok := body.(Appender); ok && m.Type() != TypeQueueConfigRequest {
			want := first.Append(nil, 0)
			if again, err := decode(want); err != nil || !bytes.Equal(again.(Appender).Append(nil, 0), want) {
				t.Fatalf("%x: became %+v, then %+v, %v", m, body, again, err)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range slices.Concat(requests, replies) {
		f.Add(m.Append(nil, 1))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) >= HeaderLen && len(data) <= MaxMessage {
			m := Message(writer(slices.Clone(data)).end(0))
			_ = CheckHello(m)
			checkStable(t, m)
		}
	})
}
