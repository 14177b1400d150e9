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
