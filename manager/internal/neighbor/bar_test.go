package neighbor

import (
	"testing"

	"github.com/weirswitch/weir/internal/packet"
)

// revokedBeside makes a segment on which machine 0 has revoked machine 1.
func revokedBeside(t *testing.T, others ...Config) *segment {
	x := enrolled("x")
	s := newSegment(append([]Config{enrolled("a"), x}, others...)...)
	s.run(5)
	s.machines[0].Revoke([]packet.MAC{x.Credentials.ID})
	if out := s.machines[0].Take(); !out.Barring || len(out.Changes) != 1 {
		t.Fatalf("the revocation gave %+v", out)
	}
	s.wantBarred(t, true, "at once")
	return s
}

func (s *segment) wantBarred(t *testing.T, barred bool, when string) {
	t.Helper()
	if bars := s.machines[0].Bars(); (len(bars) > 0) != barred {
		t.Fatalf("%s, the bars are %v", when, bars)
	}
}

// stayBarred runs for longer than any timer, and looks after every tick.
func (s *segment) stayBarred(t *testing.T, when string) {
	t.Helper()
	for range startTicks + 2*quietTicks {
		s.run(1)
		s.wantBarred(t, true, when)
	}
}

func (s *segment) silence(i int) { s.lose = func(from int) bool { return from == i } }

func (s *segment) replace(i int, c Config, mac uint64) {
	s.machines[i] = New(c)
	s.machines[i].PortUp(1, "eth0", packet.MACFrom(mac))
}

func (s *segment) replug() {
	s.machines[0].PortDown(1)
	s.machines[0].PortUp(1, "eth0", packet.MACFrom(1))
}

func TestABarOutlastsSilenceAndGoodNeighbors(t *testing.T) {
	s := revokedBeside(t, enrolled("good"))
	s.stayBarred(t, "while it is heard")
	s.silence(1)
	s.replace(2, enrolled("other"), 9)
	s.stayBarred(t, "while it is silent")
	s.machines[0].Revoke(nil)
	s.stayBarred(t, "once the controller has forgotten it")
}

func TestARevokedSwitchThatComesLaterBarsItsPort(t *testing.T) {
	x := enrolled("x")
	s := newSegment(enrolled("a"), x)
	s.machines[0].Revoke([]packet.MAC{x.Credentials.ID})
	s.wantBarred(t, false, "before it is heard")
	s.run(deadTicks)
	if bars := s.machines[0].Bars(); len(bars) != 1 || bars[0] != (Bar{"eth0", x.Credentials.ID, "x", packet.MACFrom(2)}) {
		t.Fatal(bars)
	}
}

func TestOnlyTheRevokedKeyBarsAPort(t *testing.T) {
	a, x := enrolled("a"), enrolled("x")
	recorded := newSegment(a, x)
	recorded.run(deadTicks)

	thief := *x.Credentials
	thief.Private = enrolled("y").Credentials.Private
	s := newSegment(a, Config{Credentials: &thief})
	s.machines[0].Revoke([]packet.MAC{x.Credentials.ID})
	for range 3 {
		for _, frame := range recorded.tape {
			s.machines[0].Receive(1, frame, s.now)
		}
		s.run(deadTicks)
	}
	s.wantBarred(t, false, "after a recording and a copied certificate")
}

func TestANewEnrolmentLiftsABar(t *testing.T) {
	for name, mac := range map[string]uint64{"x": 9, "renamed": 2} {
		s := revokedBeside(t)
		s.replace(1, enrolled(name), mac)
		s.run(quietTicks + 1)
		s.wantBarred(t, false, "with "+name)
	}
	revokedBeside(t, enrolled("x")).stayBarred(t, "with the old switch beside the new")
}

func TestMovingTheCableLiftsABar(t *testing.T) {
	s := revokedBeside(t)
	s.replug()
	s.stayBarred(t, "with the same switch at the far end")
	s.silence(1)
	s.stayBarred(t, "when that has gone silent since")
	s.machines[0].PortDown(1)
	s.stayBarred(t, "without a cable")
	s.replug()
	s.run(quietTicks - 1)
	s.wantBarred(t, true, "before a switch could have been heard")
	s.machines[0].Take()
	if s.machines[0].Tick(s.now); !s.machines[0].Take().Barring {
		t.Error("the change is not reported")
	}
	s.wantBarred(t, false, "with a host at the far end")
}

func TestABarOutlastsARestartAndANewName(t *testing.T) {
	s := revokedBeside(t)
	bars := s.machines[0].Bars()
	s.silence(1)
	s.machines[0] = New(enrolled("a"))
	s.machines[0].RestoreBars(bars)
	s.run(deadTicks)
	s.replug() // as a card may when the switch takes it over
	s.run(deadTicks)
	s.replug()
	s.machines[0].PortUp(1, "new", packet.MACFrom(1))
	s.stayBarred(t, "after a restart")
	if got := s.machines[0].Bars()[0].Port; got != "new" {
		t.Errorf("the bar is on %s", got)
	}
}

func TestARevokedNeighborGetsOnlyTheControllersLastWords(t *testing.T) {
	x := enrolled("x")
	s := newSegment(enrolled("a"), x)
	s.run(5)
	m, to := s.machines[0], s.machines[0].List()[0].Key
	m.Revoke([]packet.MAC{x.Credentials.ID})
	m.Receive(1, s.machines[1].Seal(s.machines[1].List()[0].Key, Upward, []byte("up")), s.now)
	s.machines[1].Receive(1, m.Seal(to, Downward, []byte("down")), s.now)
	if m.Seal(to, Tree, nil) != nil {
		t.Error("it still gets other messages")
	}
	s.run(partingTicks)
	s.want(t, 0, "x up, x revoked")
	s.want(t, 1, "a up, down, a goodbye")
	if m.Seal(to, Downward, nil) != nil {
		t.Error("the session never ends")
	}
}
