package conntrack

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestAFullTableForgetsIdleRequestsFirst(t *testing.T) {
	const limit, now = 8, time.Minute
	table, early := NewTable(limit, func(used *time.Duration) time.Duration { return *used }), 0
	evict := func(_ *time.Duration, admitted bool) {
		if admitted {
			early++
		}
	}
	busy := new(flow.Tuple)
	*table.Add(busy, now, evict) = now
	for port := range uint16(100) {
		table.Add(&flow.Tuple{DstPort: port + 1}, now, evict)
	}
	if table.Len() != limit || len(table.byTuple) != limit || early != 101-limit || table.Find(busy, now) == nil {
		t.Errorf("%d requests are kept and %d forgotten, or the busy one has gone", len(table.byTuple), early)
	}
	if table.Find(busy, now+busy.Timeout()) != nil {
		t.Error("a request admits replies for ever")
	}
}

func TestTheOtherVersionsICMPIsAnUnknownProtocol(t *testing.T) {
	for _, v6 := range []bool{false, true} {
		s := packettest.Spec(1, 2, packet.ProtoICMPv6, 3, 3)
		if v6 {
			s.Proto, s.Src, s.Dst = packet.ProtoICMP, packettest.IP6(1), packettest.IP6(2)
		}
		key := flow.KeyOf(s.Frame(), 1)
		var rule flow.Match
		tuple := key.Tuple()
		tuple.Match(&rule)
		if tuple.IsICMP() || IsError(&tuple) || rule.Key.Tuple() != tuple || !rule.Holds(&key) {
			t.Errorf("%+v is taken for ICMP, or its rule is for %+v", tuple, rule.Key.Tuple())
		}
	}
}

func TestAnErrorMustGoToTheSenderOfWhatItQuotes(t *testing.T) {
	s := packettest.Spec(2, 1, packet.ProtoICMP, 3, 3)
	s.Payload = append(make([]byte, 4), packettest.UDP(1, 2, 53)[packet.EthernetLen:]...)
	if about, ok := Quoted(s.Frame()); !ok || about.DstPort != 53 || about.SrcMAC != packettest.MAC(1) {
		t.Errorf("got %+v, %t", about, ok)
	}
	s.Dst = packettest.IP(3)
	if _, ok := Quoted(s.Frame()); ok {
		t.Error("an error for a third address counts")
	}
}

func TestOnlyAnErrorQuotes(t *testing.T) {
	for kind, want := range map[uint16]bool{0: false, 3: true, packet.ICMPEcho: false, 11: true} {
		s := packettest.Spec(2, 1, packet.ProtoICMP, kind, 0)
		s.Payload = append(make([]byte, 4), packettest.UDP(1, 2, 53)[packet.EthernetLen:]...)
		key := flow.KeyOf(s.Frame(), 1)
		if _, ok := Quoted(s.Frame()); ok != want || IsError(new(key.Tuple())) != want {
			t.Errorf("ICMP type %d: want an error and a quote to be %t", kind, want)
		}
	}
	if IsError(&flow.Tuple{Type: packet.TypeIPv4, Proto: packet.ProtoUDP, SrcPort: 3}) {
		t.Error("UDP is an error")
	}
	if _, ok := Quoted(packet.AppendEthernet(nil, packettest.MAC(1), packettest.MAC(2), 0x88f7)); ok {
		t.Error("a frame without IP quotes a packet")
	}
}

func TestWhatMayBeAReply(t *testing.T) {
	for name, c := range map[string]struct {
		proto       packet.Proto
		srcPort     uint16 // or ICMP type
		opens, want bool
	}{
		"UDP":             {packet.ProtoUDP, 53, false, true},
		"TCP":             {packet.ProtoTCP, 80, false, true},
		"a SYN":           {packet.ProtoTCP, 80, true, false},
		"an echo reply":   {packet.ProtoICMP, 0, false, true},
		"an echo request": {packet.ProtoICMP, packet.ICMPEcho, false, false},
		"a timestamp":     {packet.ProtoICMP, 13, false, false},
	} {
		tuple := flow.Tuple{Type: packet.TypeIPv4, Proto: c.proto, SrcPort: c.srcPort}
		if request, ok := RequestOf(&tuple, c.opens); ok != c.want || request != tuple.Reversed() {
			t.Errorf("%s: %t, for the request %+v", name, ok, request)
		}
	}
}

func timeTable(limit int) *Table[time.Duration] {
	return NewTable(limit, func(used *time.Duration) time.Duration { return *used })
}

func TestARequestIsKeptOnceAndUntilItsTimeout(t *testing.T) {
	table, request := timeTable(4), new(flow.Tuple)
	*table.Add(request, time.Hour, nil) = time.Hour
	table.Add(request, time.Hour, nil)
	end := time.Hour + request.Timeout()
	if table.Len() != 1 || table.Find(request, end-1) == nil || table.Find(request, end) != nil || table.Find(&flow.Tuple{DstPort: 1}, 0) != nil {
		t.Errorf("%d requests; before the timeout %v, at it %v", table.Len(), table.Find(request, end-1), table.Find(request, end))
	}
}

func TestWhichRequestMakesRoom(t *testing.T) {
	const limit, now = 2 * maxSpared, time.Hour
	timeout := new(flow.Tuple).Timeout()
	for name, c := range map[string]struct {
		idle  time.Duration // of every request
		goes  uint16
		early bool
	}{
		"all are busy":       {busyFor - 1, maxSpared, true},
		"all are idle":       {busyFor, 0, true},
		"all nearly ended":   {timeout - 1, 0, true},
		"all have timed out": {timeout, 0, false},
	} {
		table := timeTable(limit)
		for port := range uint16(limit) {
			*table.Add(&flow.Tuple{DstPort: port}, now, nil) = now - c.idle
		}
		var evicted []bool
		table.Add(&flow.Tuple{DstPort: limit}, now, func(_ *time.Duration, early bool) { evicted = append(evicted, early) })
		if len(evicted) != 1 || evicted[0] != c.early || table.Find(&flow.Tuple{DstPort: c.goes}, now-c.idle) != nil {
			t.Errorf("%s: evictions were early: %v; request %d should have gone", name, evicted, c.goes)
		}
	}
}
