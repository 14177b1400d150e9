package learning_test

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/switchcore/learning"
)

func start(t *testing.T, ports int, config learning.Config) (*switchtest.Switch, *learning.Core) {
	s := switchtest.New(t, ports)
	var core *learning.Core
	s.Update(func() { core = learning.New(s.Cache(), config) })
	s.SetCore(core)
	return s, core
}

func expect(t *testing.T, s *switchtest.Switch, in flow.Port, from, to int, want string) {
	t.Helper()
	if got := s.Pass(in, packettest.UDP(from, to, 9)).Ports(); got != want {
		t.Fatalf("host %d to host %d left by %s, want %s", from, to, got, want)
	}
}

func TestFloodsLearnsAndFollowsAMove(t *testing.T) {
	s, _ := start(t, 3, learning.Config{})
	expect(t, s, 1, 1, 2, "[2 3]")
	expect(t, s, 2, 2, 1, "[1]")
	expect(t, s, 1, 1, 2, "[2]")
	expect(t, s, 3, 2, 1, "[1]")
	expect(t, s, 1, 1, 2, "[3]")
	expect(t, s, 2, 2, 1, "[1]") // and back, past the entry that it left behind
	expect(t, s, 1, 1, 2, "[2]")
	s.SetLink(2, datapath.Link{})
	expect(t, s, 1, 1, 2, "[3]")
}

func TestOneEntryServesEveryConnectionOfAPair(t *testing.T) {
	s, _ := start(t, 2, learning.Config{})
	expect(t, s, 2, 2, 1, "[1]")
	for port := range uint16(50) {
		s.Pass(1, packettest.UDP(1, 2, port))
	}
	if stats := s.Stats(); stats.Flows != 1 || stats.Decisions != 2 {
		t.Errorf("%d entries after %d decisions", stats.Flows, stats.Decisions)
	}
}

func TestAnAddressAgesThoughOthersSendToIt(t *testing.T) {
	s, core := start(t, 3, learning.Config{Ageing: time.Hour})
	expect(t, s, 2, 2, 1, "[1 3]")
	between := s.Now()
	expect(t, s, 1, 1, 2, "[2]")
	s.Update(func() { core.Tick(between + time.Hour) })
	expect(t, s, 3, 3, 1, "[1]")
	expect(t, s, 1, 1, 2, "[2 3]")
}

func TestAddressLimitHoldsOnePortOnly(t *testing.T) {
	s, _ := start(t, 2, learning.Config{Ports: map[flow.Port]learning.Port{1: {AddressLimit: 2}}})
	for host, want := range []string{"[2]", "[2]", "[]"} {
		expect(t, s, 1, 10+host, 99, want)
		expect(t, s, 2, 20+host, 99, "[1]")
	}
	if n := s.Stats().Drops["address_limit"]; n != 1 {
		t.Errorf("counted %d", n)
	}
}

func TestVLANs(t *testing.T) {
	s, _ := start(t, 5, learning.Config{Ports: map[flow.Port]learning.Port{
		1: {VLAN: 10}, 2: {VLAN: 20}, 3: {Trunk: []learning.VLAN{10, 20}}, 4: {VLAN: 10, Trunk: []learning.VLAN{20}},
	}})
	frame := func(tags ...uint16) []byte {
		f := packettest.UDP(1, 99, 9)
		for _, tag := range slices.Backward(tags) {
			f = packet.InsertTag(f, packet.TypeVLAN, tag)
		}
		return f
	}
	for name, c := range map[string]struct {
		in    flow.Port
		frame []byte
		want  switchtest.Out
	}{
		"from access":          {1, frame(), switchtest.Out{3: {frame(10)}, 4: {frame()}, 5: {frame(10)}}},
		"priority tag":         {1, frame(0x2000), switchtest.Out{3: {frame(0x200a)}, 4: {frame()}, 5: {frame(0x200a)}}},
		"from trunk":           {3, frame(20), switchtest.Out{2: {frame()}, 4: {frame(20)}, 5: {frame(20)}}},
		"tag on access":        {1, frame(20), switchtest.Out{}},
		"hidden tag on access": {1, frame(0, 20), switchtest.Out{}},
		"not on the trunk":     {3, frame(30), switchtest.Out{}},
		"no native VLAN":       {3, frame(), switchtest.Out{}},
		"hop by native VLAN":   {3, frame(10, 20), switchtest.Out{1: {frame(20)}, 5: {frame(10, 20)}}},
	} {
		if got := s.Pass(c.in, c.frame); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %x, want %x", name, got, c.want)
		}
	}
}
