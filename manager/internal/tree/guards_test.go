package tree

import (
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

var (
	ourID       = packet.MACFrom(100)
	near, other = neighbor.Key{Port: 1, ID: packet.MACFrom(1)}, neighbor.Key{Port: 2, ID: packet.MACFrom(2)}
)

// offerOf is an advert whose path ends at a neighbor.
func offerOf(from neighbor.Key, serial uint32, length int) Advert {
	return Advert{serial, append(make([]packet.MAC, length-1), from.ID)}
}

// provenThrough makes a machine whose controller has answered through a neighbor.
func provenThrough(from neighbor.Key, length int) *Machine {
	m := New(ourID)
	m.Hear(from, offerOf(from, 5, length))
	m.Answered(m.attempt)
	return m
}

func (m *Machine) tickFor(ticks int) {
	for range ticks {
		m.Tick()
	}
}

func TestOnlyAPathThatCouldBeTrueIsTried(t *testing.T) {
	for name, c := range map[string]struct {
		advert Advert
		tried  bool
	}{
		"the longest":      {offerOf(near, 1, MaxDepth), true},
		"too long":         {offerOf(near, 1, MaxDepth+1), false},
		"empty":            {Advert{Serial: 1}, false},
		"another switch's": {offerOf(other, 1, 1), false},
		"through us":       {Advert{1, []packet.MAC{ourID, near.ID}}, false},
	} {
		m := New(ourID)
		m.Hear(near, c.advert)
		if m.Answered(m.attempt); (m.Proven() != nil) != c.tried {
			t.Errorf("%s: the path is %v", name, m.Proven())
		}
	}
}

func TestOnlyANewerAdvertWithdrawsAPath(t *testing.T) {
	for serial, stays := range map[uint32]bool{4: true, 5: true, 6: false} {
		m := provenThrough(near, 1)
		if m.Hear(near, Advert{Serial: serial}); (m.Proven() != nil) != stays || m.Settled() != stays {
			t.Errorf("serial %d: the path is %v", serial, m.Proven())
		}
	}
}

func TestAPathThatHasEndedIsWithdrawnFromTheNeighbors(t *testing.T) {
	for name, end := range map[string]func(*Machine){
		"the parent is gone":       func(m *Machine) { m.Forget(near) },
		"the controller hung up":   (*Machine).Disconnected,
		"the controller is silent": (*Machine).Tick,
	} {
		m := provenThrough(near, 1)
		m.tickFor(timeout - 1)
		before := m.Advert()
		m.Due()
		end(m)
		if after := m.Advert(); len(before.Path) != 2 || len(after.Path) != 0 || after.Serial <= before.Serial || !m.Due() || m.Settled() {
			t.Errorf("%s: %v became %v", name, before, after)
		}
	}
}

func TestAnAnswerProvesOnlyItsOwnAttempt(t *testing.T) {
	m := provenThrough(near, 1)
	old := m.attempt
	m.Hear(near, offerOf(near, 6, 2))
	if m.Answered(old); m.Settled() || len(m.Proven().Above) != 1 {
		t.Error("it proved the parent's new path")
	}
	old = m.attempt
	m.Disconnected()
	if m.Answered(old); m.Proven() != nil {
		t.Error("it outlasted its connection")
	}
}

func TestAShorterPathThatFailsIsShunnedForLongerEachTime(t *testing.T) {
	m := provenThrough(other, 3)
	m.Hear(near, offerOf(near, 1, 1))
	for failures := range maxDoublings + 2 {
		if m.tickFor(trialTicks - 1); m.trying.Parent != near {
			t.Fatal("it is given up early")
		}
		if m.Tick(); m.Proven() == nil {
			t.Fatal("the old path went with it")
		}
		shunned := 0
		for ; m.trying.Parent == other && shunned < 10_000; shunned++ {
			m.Answered(m.attempt)
			m.Tick()
		}
		if want := firstShun << min(failures, maxDoublings); shunned != want {
			t.Fatalf("after %d failures it waited %d ticks, want %d", failures+1, shunned, want)
		}
	}
}

func TestAnUplinkThatAnswersQuestionsStaysShunned(t *testing.T) {
	m, uplink := New(ourID), neighbor.Key{}
	m.Uplink(uplink)
	m.Hear(near, offerOf(near, 1, 1))
	m.tickFor(timeout)
	if m.Uplink(uplink); m.trying.Parent != near {
		t.Error("it is tried again at once")
	}
}

func TestOnlyAWholeAdvertIsRead(t *testing.T) {
	good := offerOf(near, 1, 1).Append(nil, control.MaxReplicas-1)
	for name, b := range map[string][]byte{
		"good":            good,
		"empty":           nil,
		"a cut header":    good[:advertLen-1],
		"a cut ID":        good[:len(good)-1],
		"a later version": slices.Concat([]byte{advertVersion + 1}, good[1:]),
		"no such replica": offerOf(near, 1, 1).Append(nil, control.MaxReplicas),
		"a byte too many": append(slices.Clone(good), 0),
	} {
		if _, _, ok := ReadAdvert(b); ok != (name == "good") {
			t.Errorf("%s is read: %v", name, ok)
		}
	}
}
