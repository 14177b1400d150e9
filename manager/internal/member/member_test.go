package member

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

func TestARecordOpensOnlyUnchangedAndWhereItWasMade(t *testing.T) {
	ours, theirs := sealer{hmac.New(sha256.New, []byte("a"))}, sealer{hmac.New(sha256.New, []byte("b"))}
	child := neighbor.Key{Port: 3, ID: packet.MACFrom(2), PeerPort: 1}
	around := map[flow.Port][]neighbor.Neighbor{3: {{Key: neighbor.Key{Port: 3, ID: packet.MACFrom(1), PeerPort: 1}}, {Key: child}}}
	inner := theirs.push(nil, child)
	route := ours.push(inner, child)
	if rest, to, ok := ours.pop(route, around); !ok || to != child || !bytes.Equal(rest, inner) {
		t.Fatal(rest, to, ok)
	}
	if _, _, ok := theirs.pop(route, around); ok {
		t.Error("another switch opened it")
	}
	for i := range route {
		damaged := slices.Clone(route)
		damaged[i] ^= 1
		if _, _, ok := ours.pop(damaged, around); ok {
			t.Errorf("byte %d is not protected", i)
		}
	}
}

func TestParseUplink(t *testing.T) {
	for text, want := range map[string]string{
		"ctl": "ctl:6654", "192.0.2.1:7": "192.0.2.1:7", "::1": "[::1]:6654", "[::1]": "[::1]:6654",
		"": "", ":1": "", "ctl:0": "", "ctl:x": "", "tcp:ctl:1": "",
	} {
		if got, _ := ParseUplink(text); got != want {
			t.Errorf("%q gave %q, want %q", text, got, want)
		}
	}
}

func TestAReplicaIsSuspectOnlyAfterTimeAndProbes(t *testing.T) {
	var s share
	l := &Link{started: time.Now()}
	s.join(l)
	for range 2 * maxDoubted {
		l.keep(&openflow.PacketIn{})
	}
	since := l.doubt.since
	if s.watch(l, since+time.Hour, 0); l.suspect.Load() || len(l.doubt.kept) != maxDoubted {
		t.Fatal("a stall of our own made it suspect, or it keeps", len(l.doubt.kept))
	}
	for range 2 * doubtProbes {
		s.watch(l, since+time.Second, time.Second)
	}
	if l.suspect.Load() {
		t.Fatal("distance made it suspect")
	}
	if s.watch(l, since+time.Second, 0); !l.suspect.Load() {
		t.Fatal("silence did not make it suspect")
	}
	if s.answered(l, since); l.suspect.Load() {
		t.Fatal("an echo did not clear it")
	}
}

func TestAPacketInStaysInDoubtWhileItsReplicaWorks(t *testing.T) {
	var s share
	l := &Link{started: time.Now()}
	l.keep(&openflow.PacketIn{})
	sent := l.doubt.since
	if s.answered(l, sent+workTime/2); len(l.doubt.kept) != 1 {
		t.Error("an echo straight after it was taken as proof")
	}
	if s.answered(l, sent+workTime); len(l.doubt.kept) != 0 {
		t.Error("it is kept for ever")
	}
}

func TestAReplicaThatComesBackIsPassedOverAtFirst(t *testing.T) {
	s := share{began: time.Now().Add(-time.Hour)}
	old, back := &Link{replica: 0}, &Link{replica: 1}
	s.links = []*Link{old}
	if s.join(back); back.warmAt.IsZero() {
		t.Fatal("it is warm at once")
	}
	back.warmAt = time.Now().Add(time.Hour)
	for n := range uint64(50) {
		p := &openflow.PacketIn{Frame: packet.AppendEthernet(nil, packet.Broadcast, packet.MACFrom(n), packet.TypeARP)}
		for _, suspect := range []bool{false, true} {
			if old.suspect.Store(suspect); (s.best(p) == back) != suspect {
				t.Fatalf("source %d went the wrong way, with the other suspect: %v", n, suspect)
			}
		}
	}
}

func TestOnlyASuspectsShareMoves(t *testing.T) {
	var s share
	for r := range control.Replica(3) {
		s.join(&Link{replica: r})
	}
	won := map[*Link]int{}
	for n := range uint64(300) {
		p := &openflow.PacketIn{Frame: packet.AppendEthernet(nil, packet.Broadcast, packet.MACFrom(n), packet.TypeARP)}
		before, suspect := s.best(p), s.links[1]
		suspect.suspect.Store(true)
		if after := s.best(p); after == suspect || before != suspect && after != before {
			t.Fatalf("source %d went from %d to %d", n, before.replica, after.replica)
		}
		suspect.suspect.Store(false)
		won[before]++
	}
	if len(won) != 3 || slices.Min(slices.Collect(maps.Values(won))) < 70 {
		t.Error(won)
	}
}
