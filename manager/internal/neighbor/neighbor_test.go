package neighbor

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
)

// segment joins port 1 of some machines, as a hub would.
type segment struct {
	machines []*Machine
	now      time.Time
	lose     func(from int) bool
	tape     [][]byte
	news     map[int][]string
	refused  map[int]map[string]int
}

var authority, _ = identity.NewAuthority()

func enroll(a *identity.Authority, name string, life time.Duration) Config {
	c, err := a.Enroll(name, time.Now(), life)
	if err != nil {
		panic(err)
	}
	return Config{Credentials: c}
}

func enrolled(name string) Config { return enroll(authority, name, time.Hour) }

func newSegment(configs ...Config) *segment {
	s := &segment{now: time.Now(), lose: func(int) bool { return false }, news: map[int][]string{}, refused: map[int]map[string]int{}}
	for i, c := range configs {
		s.machines, s.refused[i] = append(s.machines, New(c)), map[string]int{}
		s.machines[i].PortUp(1, "eth0", packet.MACFrom(uint64(i+1)))
	}
	return s
}

func (s *segment) settle() {
	for busy := true; busy; {
		busy = false
		for i, m := range s.machines {
			out := m.Take()
			for _, c := range out.Changes {
				s.news[i] = append(s.news[i], c.Name+" "+cmp.Or(c.Why, "up"))
			}
			for _, m := range out.Messages {
				s.news[i] = append(s.news[i], string(m.Payload))
			}
			for _, r := range out.Refusals {
				s.refused[i][r.Reason]++
			}
			for _, f := range out.Frames {
				if f.Port != 1 || !packet.IsControl(f.Data) {
					continue
				}
				busy, s.tape = true, append(s.tape, f.Data)
				for j, other := range s.machines {
					if j != i && !s.lose(i) {
						other.Receive(1, f.Data, s.now)
					}
				}
			}
		}
	}
}

func (s *segment) run(ticks int) {
	for range ticks {
		for _, m := range s.machines {
			m.Tick(s.now)
		}
		s.settle()
	}
}

func (s *segment) want(t *testing.T, i int, news string) {
	t.Helper()
	if got := strings.Join(s.news[i], ", "); got != news {
		t.Fatalf("switch %d saw %q, want %q; refused %v", i, got, news, s.refused[i])
	}
	delete(s.news, i)
}

func TestALinkComesUpWithoutATickAndGoesWithItsCarrier(t *testing.T) {
	for _, s := range []*segment{newSegment(enrolled("a"), enrolled("b")), newSegment(Config{Name: "a"}, Config{Name: "b"})} {
		s.settle()
		s.want(t, 0, "b up")
		s.want(t, 1, "a up")
		if s.run(100); len(s.refused[0])+len(s.refused[1]) > 0 {
			t.Error(s.refused)
		}
		s.machines[0].PortDown(1)
		s.settle()
		s.want(t, 0, "b carrier")
		s.machines[0].PortUp(1, "eth0", packet.MACFrom(1))
		s.settle()
		s.want(t, 0, "b up")
		s.want(t, 1, "a restarted, a up")
	}
}

func TestBothEndsLeaveALinkThatFailsOneWay(t *testing.T) {
	s := newSegment(enrolled("a"), enrolled("b"))
	s.settle()
	s.lose = func(from int) bool { return from == 1 }
	s.run(deadTicks)
	s.want(t, 0, "b up, b silent")
	s.want(t, 1, "a up, a goodbye")
}

func TestSwitchesOnALossySegmentAllFindEachOther(t *testing.T) {
	for seed := range uint64(5) {
		s, rng := newSegment(enrolled("a"), enrolled("b"), enrolled("c"), enrolled("d")), rand.New(rand.NewPCG(seed, 0))
		s.lose = func(int) bool { return rng.IntN(2) == 0 }
		s.run(100)
		s.lose = func(int) bool { return false }
		s.run(3 * deadTicks)
		for _, m := range s.machines {
			if len(m.List()) != 3 {
				t.Fatal(seed, m.List())
			}
		}
	}
}

func TestStrangersAreRefusedByReason(t *testing.T) {
	other, _ := identity.NewAuthority()
	revoked, thief := enrolled("x"), enrolled("x")
	thief.Credentials.Private = revoked.Credentials.Private
	for reason, c := range map[string]Config{
		"foreign": enroll(other, "x", time.Hour), "expired": enroll(authority, "x", -time.Hour), "revoked": revoked, "forged": thief, "mode": {},
	} {
		s := newSegment(enrolled("a"), c)
		s.machines[0].Revoke([]packet.MAC{revoked.Credentials.ID})
		s.run(2 * deadTicks)
		s.want(t, 0, "")
		s.want(t, 1, "")
		if s.refused[0][reason] == 0 {
			t.Errorf("%s: refused %v", reason, s.refused[0])
		}
	}
}

func TestARecordingIsOfNoUse(t *testing.T) {
	s := newSegment(enrolled("a"), enrolled("b"))
	s.settle()
	a, b := s.machines[0], s.machines[1]
	message := b.Seal(b.List()[0].Key, FirstFree, []byte("once"))
	a.Receive(1, message, s.now)
	a.PortUp(2, "eth1", packet.MACFrom(9))
	s.run(10)
	s.want(t, 0, "b up, once")
	tape := append(slices.Clone(s.tape), message)
	play := func() {
		for _, frame := range tape {
			a.Receive(1, frame, s.now)
			a.Receive(2, frame, s.now)
		}
	}
	play()
	s.run(2 * deadTicks)
	s.want(t, 0, "")
	s.machines = s.machines[:1]
	for range 2 * deadTicks { // nor does it keep a dead link up, or bring it back
		play()
		s.run(1)
	}
	s.want(t, 0, "b silent")
	for _, reason := range []string{"replayed", "misdirected", "unproven", "stranger"} {
		if s.refused[0][reason] == 0 {
			t.Errorf("no %s in %v", reason, s.refused[0])
		}
	}
}

func TestDamagedFramesChangeNothingAndCostLittle(t *testing.T) {
	s, rng := newSegment(enrolled("a"), enrolled("b")), rand.New(rand.NewPCG(1, 0))
	s.settle()
	a := s.machines[0]
	for range 20_000 {
		frame := slices.Clone(s.tape[rng.IntN(len(s.tape))])
		frame[rng.IntN(len(frame))] ^= byte(1 + rng.IntN(255))
		a.Receive(1, frame[:len(frame)-rng.IntN(2)*rng.IntN(len(frame))], s.now)
	}
	if out := a.Take(); len(out.Changes)+len(out.Messages) > 0 || len(out.Frames) > stepBurst || len(a.ports[1].attempts) > MaxPerPort {
		t.Fatal(out.Changes, out.Messages, len(out.Frames), len(a.ports[1].attempts))
	}
}

func TestALinkLastsAsLongAsItsCertificates(t *testing.T) {
	b, c := enroll(authority, "b", time.Minute), enroll(authority, "c", time.Minute)
	s := newSegment(enrolled("a"), b, c)
	s.settle()
	clear(s.news)
	later, _ := authority.Renew(b.Credentials.Peer, time.Now(), time.Hour)
	renewed, err := b.Credentials.Renewed(later.Raw)
	if err != nil {
		t.Fatal(err)
	}
	s.machines[1].Renew(renewed)
	s.settle()
	s.now = s.now.Add(30 * time.Minute)
	s.run(5)
	s.want(t, 0, "c expired")
	s.machines[0].Revoke([]packet.MAC{renewed.ID})
	s.run(5)
	s.want(t, 0, "b revoked")
}

func TestTheWindowAdmitsEachRecentCounterOnce(t *testing.T) {
	var w window
	rng, seen, top := rand.New(rand.NewPCG(1, 0)), map[uint64]bool{}, uint64(0)
	for i := range uint64(10_000) {
		n := i + rng.Uint64N(100)
		if top = max(top, n); w.admit(n) != (!seen[n] && top-n < 64) {
			t.Fatal(n, top)
		}
		seen[n] = true
	}
}
