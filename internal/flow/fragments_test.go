package flow

import (
	"bytes"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// admission is what Fragments made of a frame.
type admission struct {
	key      Key
	ready    bool
	released [][]byte
	drop     Drop
}

func admit(t *Fragments, in Port, frame []byte, now time.Duration) (a admission) {
	var l packet.Layout
	l.Parse(frame, false)
	a.key = KeyOf(frame, in)
	a.ready, a.released, a.drop = t.Admit(&a.key, frame, &l, now)
	return a
}

// halves is the two fragments of a TCP SYN to port 80, after an edit.
func halves(id int, edit func(*packet.Spec)) (first, later []byte) {
	s := packettest.Spec(1, 2, packet.ProtoTCP, 999, 80)
	if s.Flags = packet.SYN; edit != nil {
		edit(&s)
	}
	both := packettest.Fragments(s.Frame(), uint16(id), 24)
	return both[0], both[1]
}

func TestAFragmentTakesPortsOnlyFromItsOwnDatagram(t *testing.T) {
	for name, c := range map[string]struct {
		in    Port
		id    int
		edit  func(*packet.Spec)
		ready bool
	}{
		"the same datagram":   {1, 7, nil, true},
		"another port":        {2, 7, nil, false},
		"another ID":          {1, 8, nil, false},
		"another sender":      {1, 7, func(s *packet.Spec) { s.SrcMAC = packettest.MAC(3) }, false},
		"another source":      {1, 7, func(s *packet.Spec) { s.Src = packettest.IP(3) }, false},
		"another destination": {1, 7, func(s *packet.Spec) { s.Dst = packettest.IP(3) }, false},
		"another protocol":    {1, 7, func(s *packet.Spec) { s.Proto = packet.ProtoUDP }, false},
	} {
		var tracker Fragments
		first, _ := halves(7, nil)
		_, later := halves(c.id, c.edit)
		head, tail := admit(&tracker, 1, first, 0), admit(&tracker, c.in, later, 0)
		if tail.ready != c.ready || (tail.key.Tuple() == head.key.Tuple()) != c.ready || (tail.key.Traits()&packet.Opens != 0) != c.ready {
			t.Errorf("%s: ready %t, as %s", name, tail.ready, tail.key.Describe())
		}
	}
}

func TestAnIPv6FragmentCannotChooseItsProtocol(t *testing.T) {
	six := func(proto packet.Proto) func(*packet.Spec) {
		return func(s *packet.Spec) { s.Proto, s.Src, s.Dst = proto, packettest.IP6(1), packettest.IP6(2) }
	}
	var tracker Fragments
	first, _ := halves(7, six(packet.ProtoTCP))
	_, later := halves(7, six(packet.ProtoUDP))
	admit(&tracker, 1, first, 0)
	if a := admit(&tracker, 1, later, 0); !a.ready || a.key.Proto() != packet.ProtoTCP {
		t.Errorf("ready %t, as %s", a.ready, a.key.Describe())
	}
}

func TestHeldFragmentsAreLimitedAndGiveTheirRoomBack(t *testing.T) {
	var tracker Fragments
	first, later := halves(7, nil)
	fill := func(frame []byte, now time.Duration) {
		t.Helper()
		for n := range maxHeldFrames + 1 {
			buffer := bytes.Clone(frame)
			if a := admit(&tracker, 1, buffer, now); a.ready || (a.drop == DropFragment) != (n == maxHeldFrames) {
				t.Fatalf("with %d held: ready %t, drop %v", n, a.ready, a.drop)
			}
			clear(buffer) // as a worker uses it again
		}
	}
	fill(later, 0)
	if got := admit(&tracker, 1, first, 0).released; len(got) != maxHeldFrames || !bytes.Equal(got[0], later) {
		t.Fatalf("%d frames were released, or they have changed", len(got))
	}
	if len(admit(&tracker, 1, first, 0).released) != 0 {
		t.Error("frames were released twice")
	}
	_, orphan := halves(8, nil)
	fill(orphan, 0)
	admit(&tracker, 1, first, fragmentLife+1)
	if fill(orphan, 2*(fragmentLife+1)); tracker.Expired != maxHeldFrames {
		t.Errorf("%d fragments expired", tracker.Expired)
	}
}

func TestADatagramIsForgottenAfterTwoPeriods(t *testing.T) {
	var tracker Fragments
	first, later := halves(7, nil)
	admit(&tracker, 1, first, 0)
	for _, now := range []time.Duration{fragmentLife, fragmentLife + 1, 2*fragmentLife + 1, 2*fragmentLife + 2} {
		if ready := admit(&tracker, 1, later, now).ready; ready != (now < 2*fragmentLife+2) {
			t.Errorf("at %v: ready %t", now, ready)
		}
	}
}

func TestRememberedDatagramsAreLimited(t *testing.T) {
	var tracker Fragments
	_, later := halves(0, nil)
	for id := range 2 * maxDatagrams {
		first, _ := halves(id, nil)
		admit(&tracker, 1, first, 0)
		if id == 2*maxDatagrams-2 && !admit(&tracker, 1, later, 0).ready {
			t.Error("the oldest datagram went early")
		}
	}
	if admit(&tracker, 1, later, 0).ready {
		t.Error("the oldest datagram is still known")
	}
}
