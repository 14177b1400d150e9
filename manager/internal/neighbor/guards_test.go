package neighbor

import (
	"crypto/ecdh"
	crand "crypto/rand"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// linked makes a segment of two switches that have found each other, and have nothing to report.
func linked(a, b Config) (*segment, *Machine, *Machine) {
	s := newSegment(a, b)
	s.settle()
	clear(s.news)
	return s, s.machines[0], s.machines[1]
}

// refusal gives port 1 a frame, and returns why it was refused. The machine's output is lost.
func refusal(m *Machine, frame []byte) string {
	m.Take()
	m.Receive(1, frame, time.Now())
	if out := m.Take(); len(out.Refusals) > 0 {
		return out.Refusals[0].Reason
	}
	return ""
}

func wantRefusal(t *testing.T, what string, m *Machine, frame []byte, want string) {
	t.Helper()
	if got := refusal(m, frame); got != want {
		t.Fatalf("%s: refused as %q, want %q", what, got, want)
	}
}

// frameFor makes a frame for port 1 of m, from the switch with this number.
func frameFor(m *Machine, from int, kind packet.Kind, body []byte) []byte {
	h, id := m.header(m.ports[1], kind, Group, end{m.config.ID, 1}), packet.MACFrom(uint64(1000+from))
	h.src, h.from = id, end{id, 1}
	return append(h.start(len(body)), body...)
}

func helloFor(m *Machine, from int) []byte { return frameFor(m, from, kindHello, make([]byte, runLen)) }

// proofFor says hello, and makes the answer to the challenge. who is a name or a certificate.
func proofFor(t *testing.T, m *Machine, from int, who []byte) []byte {
	t.Helper()
	m.Take()
	m.Receive(1, helloFor(m, from), time.Now())
	key, err := ecdh.X25519().GenerateKey(crand.Reader)
	out := m.Take()
	if err != nil || len(out.Frames) != 1 {
		t.Fatal("no challenge:", err, out.Refusals)
	}
	return frameFor(m, from, kindProof, slices.Concat(key.PublicKey().Bytes(), out.Frames[0].Data[headerLen:][:shareLen], make([]byte, runLen), who))
}

func alone(c Config) *Machine { return newSegment(c).machines[0] }

func exhaustSteps(m *Machine) {
	for range stepBurst {
		m.step(m.ports[1])
	}
}

func TestAnEnrolledSwitchCannotClaimAnothersID(t *testing.T) {
	liar := enrolled("x")
	liar.Credentials.ID = enrolled("victim").Credentials.ID
	s := newSegment(enrolled("a"), liar)
	s.run(2)
	if s.want(t, 0, ""); s.refused[0]["forged"] == 0 {
		t.Error(s.refused[0])
	}
}

func TestEachBadFrameIsRefusedForItsOwnReason(t *testing.T) {
	m := alone(Config{Name: "a"})
	share := append([]byte{9}, make([]byte, shareLen-1)...)
	edited := func(kind packet.Kind, body []byte, edit func(*header)) []byte {
		h, _, _ := parse(frameFor(m, 1, kind, body))
		edit(&h)
		return append(h.start(len(body)), body...)
	}
	hello := func(edit func(*header)) []byte { return edited(kindHello, make([]byte, runLen), edit) }
	otherType := helloFor(m, 1)
	otherType[packet.EthernetLen-1]++
	for name, c := range map[string]struct {
		frame []byte
		want  string
	}{
		"a hello":                      {helloFor(m, 1), ""},
		"a challenge":                  {frameFor(m, 1, kindChallenge, share), ""},
		"a cut header":                 {slices.Clip(helloFor(m, 1)[:headerLen-1]), "malformed"},
		"a cut body":                   {helloFor(m, 1)[:headerLen+runLen-1], "malformed"},
		"another Ethernet type":        {otherType, "malformed"},
		"a group as source":            {hello(func(h *header) { h.src = Group }), "malformed"},
		"a group as ID":                {hello(func(h *header) { h.from.id = Group }), "malformed"},
		"port 0":                       {hello(func(h *header) { h.from.port = 0 }), "malformed"},
		"our own ID":                   {hello(func(h *header) { h.from.id = m.config.ID }), "misdirected"},
		"an enrolled switch":           {hello(func(h *header) { h.flags = 0 }), "mode"},
		"a later version":              {hello(func(h *header) { h.kind++ }), "version"},
		"for another switch":           {edited(kindChallenge, share, func(h *header) { h.to.id[5]++ }), "misdirected"},
		"for another port":             {edited(kindChallenge, share, func(h *header) { h.to.port++ }), "misdirected"},
		"a short hello":                {frameFor(m, 1, kindHello, make([]byte, runLen-1)), "malformed"},
		"a long hello":                 {frameFor(m, 1, kindHello, make([]byte, runLen+1)), "malformed"},
		"a short challenge":            {frameFor(m, 1, kindChallenge, share[1:]), "malformed"},
		"a long challenge":             {frameFor(m, 1, kindChallenge, make([]byte, shareLen+1)), "malformed"},
		"a short proof":                {frameFor(m, 2, kindProof, make([]byte, 2*shareLen+runLen-1)), "malformed"},
		"a proof that nobody wanted":   {frameFor(m, 2, kindProof, make([]byte, 2*shareLen+runLen)), "replayed"},
		"a short message":              {frameFor(m, 2, kindSealed, make([]byte, counterLen+tagLen)), "malformed"},
		"a message outside of session": {frameFor(m, 2, kindSealed, make([]byte, counterLen+1+tagLen)), "stranger"},
	} {
		wantRefusal(t, name, m, c.frame, c.want)
	}
	m.PortDown(1)
	wantRefusal(t, "a port without a carrier hears nothing", m, otherType, "")
}

func TestAProofMustAnswerThePresentChallenge(t *testing.T) {
	m := alone(Config{Name: "a"})
	proof := proofFor(t, m, 1, nil)
	other, weak, again := slices.Clone(proof), slices.Clone(proof), slices.Clone(proof)
	other[headerLen+shareLen]++
	clear(weak[headerLen:][:shareLen])
	again[headerLen]++
	wantRefusal(t, "the answer to another challenge", m, other, "replayed")
	wantRefusal(t, "a share that fixes the key", m, weak, "malformed")
	wantRefusal(t, "the answer", m, proof, "")
	wantRefusal(t, "a second answer", m, again, "replayed")
	wantRefusal(t, "the answer to another challenge, in a session", m, other, "replayed")

	m = alone(enrolled("a"))
	wantRefusal(t, "no room for a signature", m, proofFor(t, m, 1, make([]byte, 63)), "malformed")
}

func TestAChallengeExpires(t *testing.T) {
	for ticks, want := range map[int]string{deadTicks - 1: "", deadTicks: "replayed"} {
		s := newSegment(Config{Name: "a"})
		s.run(3)
		proof := proofFor(t, s.machines[0], 1, nil)
		s.run(ticks)
		wantRefusal(t, "a late proof", s.machines[0], proof, want)
	}
}

func TestAPortHoldsOnlySoManyHandshakes(t *testing.T) {
	m := alone(Config{Name: "a"})
	for i := range MaxPerPort {
		wantRefusal(t, "within the limit", m, helloFor(m, i), "")
	}
	wantRefusal(t, "one hello more", m, helloFor(m, MaxPerPort), "limit")
	wantRefusal(t, "one challenge more", m, frameFor(m, MaxPerPort, kindChallenge, make([]byte, shareLen)), "limit")
	wantRefusal(t, "one that has begun", m, helloFor(m, 0), "")
}

func TestAPortHoldsOnlySoManySessions(t *testing.T) {
	m := alone(Config{Name: "a"})
	for i := range MaxPerPort {
		wantRefusal(t, "within the limit", m, proofFor(t, m, i, nil), "")
	}
	wantRefusal(t, "one more", m, proofFor(t, m, MaxPerPort, nil), "limit")
	m.ports[1].sessions[end{packet.MACFrom(1000), 1}].run[0]++
	wantRefusal(t, "one that has restarted", m, proofFor(t, m, 0, nil), "")
}

func TestHandshakeStepsAreRationed(t *testing.T) {
	s := newSegment(Config{Name: "a"})
	m := s.machines[0]
	proof := proofFor(t, m, 1, nil)
	for range stepBurst - 1 {
		wantRefusal(t, "within the burst", m, helloFor(m, 1), "")
	}
	wantRefusal(t, "a hello", m, helloFor(m, 1), "limit")
	wantRefusal(t, "a challenge", m, frameFor(m, 1, kindChallenge, make([]byte, shareLen)), "limit")
	wantRefusal(t, "a proof", m, proof, "limit")
	s.run(1)
	for range stepRate * Tick / time.Second {
		wantRefusal(t, "a tick later", m, helloFor(m, 1), "")
	}
	wantRefusal(t, "beyond the rate", m, helloFor(m, 1), "limit")
}

func TestAKnownNeighborsHandshakeIsNotAnsweredAgain(t *testing.T) {
	s, a, _ := linked(enrolled("a"), enrolled("b"))
	for _, frame := range s.tape {
		if a.Receive(1, frame, s.now); len(a.Take().Frames) > 0 {
			t.Errorf("kind %#x was answered", frame[packet.EthernetLen])
		}
	}
}

func TestNamesAreShortAndPrintable(t *testing.T) {
	m := alone(Config{Name: strings.Repeat("a", maxName+1)})
	if _, name := m.Self(); len(name) != maxName {
		t.Errorf("its own has %d bytes", len(name))
	}
	for i, name := range []string{strings.Repeat("b", maxName+1), "b\x1b[2J"} {
		wantRefusal(t, name, m, proofFor(t, m, i, []byte(name)), "")
	}
	for s := range m.sessions {
		if len(s.Name) > maxName || strings.Contains(s.Name, "\x1b") {
			t.Errorf("a neighbor is called %q", s.Name)
		}
	}
}

func TestASwitchIsNoNeighborUntilItHasUsedTheKeys(t *testing.T) {
	m := alone(Config{Name: "a"})
	m.Receive(1, proofFor(t, m, 1, nil), time.Now())
	if len(m.List()) > 0 || m.Facing(1) || m.Seal(Key{1, packet.MACFrom(1001), 1}, Tree, nil) != nil {
		t.Error("it counts as a neighbor")
	}
	if m.PortDown(1); len(m.Take().Changes) > 0 {
		t.Error("it was reported")
	}
}

func TestOnlyMessagesThatFitAreSealed(t *testing.T) {
	_, a, _ := linked(Config{Name: "a"}, Config{Name: "b"})
	to := a.List()[0].Key
	if a.Seal(to, Tree, make([]byte, MaxPayload)) == nil {
		t.Error("the longest message is refused")
	}
	for name, frame := range map[string][]byte{
		"too long":           a.Seal(to, Tree, make([]byte, MaxPayload+1)),
		"a goodbye":          a.Seal(to, goodbye, nil),
		"for another port":   a.Seal(Key{2, to.ID, 1}, Tree, nil),
		"for another switch": a.Seal(Key{1, packet.MACFrom(7), 1}, Downward, nil),
	} {
		if frame != nil {
			t.Errorf("a message that is %s was sealed", name)
		}
	}
}

func TestAMessageCannotBeChangedRepeatedOrReflected(t *testing.T) {
	_, a, b := linked(enrolled("a"), enrolled("b"))
	frame := b.Seal(b.List()[0].Key, FirstFree, []byte("a message"))
	for _, at := range []int{0, 11, headerLen + counterLen - 1, headerLen + counterLen, headerLen + counterLen + 1, len(frame) - 1} {
		changed := slices.Clone(frame)
		changed[at] ^= 0x40
		wantRefusal(t, "changed", a, changed, "forged")
	}
	wantRefusal(t, "as sent", a, frame, "")
	wantRefusal(t, "repeated", a, frame, "replayed")
	for s := range b.sessions {
		s.out = s.in
	}
	wantRefusal(t, "under the key of the other direction", a, b.Seal(b.List()[0].Key, FirstFree, nil), "forged")
}

func TestOnlyANeighborsOwnNewCertificateExtendsItsLink(t *testing.T) {
	for _, name := range []string{"its own", "another ID", "another key", "damaged", "over the rate"} {
		c := enroll(authority, "b", time.Minute)
		s, a, b := linked(enrolled("a"), c)
		peer, other := c.Credentials.Peer, enrolled("b").Credentials
		switch name {
		case "another ID":
			peer.ID = other.ID
		case "another key":
			peer.Key = other.Key
		case "over the rate":
			exhaustSteps(a)
		}
		later, err := authority.Renew(peer, time.Now(), time.Hour)
		if err != nil {
			t.Fatal(err)
		}
		if name == "damaged" {
			later.Raw[len(later.Raw)-1]++
		}
		for link := range b.sessions {
			a.Receive(1, b.seal(link, keepAlive, later.Raw), s.now)
		}
		if a.Tick(s.now.Add(30 * time.Minute)); a.Facing(1) != (name == "its own") {
			t.Errorf("%s: the link is up: %v", name, a.Facing(1))
		}
	}
}

func TestAnOpenSwitchIgnoresCertificates(t *testing.T) {
	_, a, b := linked(Config{Name: "a"}, Config{Name: "b"})
	for link := range b.sessions {
		wantRefusal(t, "a keep-alive", a, b.seal(link, keepAlive, []byte("a certificate")), "")
	}
}

func TestASilentNeighborGoesOnTime(t *testing.T) {
	s, _, _ := linked(Config{Name: "a"}, Config{Name: "b"})
	s.silence(1)
	s.run(deadTicks - 1)
	s.want(t, 0, "")
	s.run(1)
	s.want(t, 0, "b silent")
}

func TestASwitchThatLeavesSaysSoAndAnswersNoMore(t *testing.T) {
	s, a, _ := linked(Config{Name: "a"}, Config{Name: "b"})
	a.Leave()
	s.run(deadTicks)
	s.want(t, 0, "b goodbye")
	s.want(t, 1, "a goodbye")
}

func TestARevocationEndsOnlyTheRevokedSwitchsLink(t *testing.T) {
	x := enrolled("x")
	s := newSegment(enrolled("a"), x, enrolled("good"))
	s.run(partingTicks)
	a := s.machines[0]
	a.Revoke([]packet.MAC{x.Credentials.ID})
	if list := a.List(); len(list) != 1 || list[0].Name != "good" {
		t.Fatal(list)
	}
	if s.run(partingTicks - 1); a.Seal(Key{1, x.Credentials.ID, 1}, Downward, nil) == nil {
		t.Error("the controller's last words have too little time")
	}
	a.Revoke(nil)
	if s.run(2 * deadTicks); len(a.List()) != 2 {
		t.Error("a new list does not replace the old:", a.List())
	}
}

func TestBarsAreBoundedButEveryPortGetsItsFirst(t *testing.T) {
	m := alone(Config{Name: "a"})
	m.PortUp(2, "eth1", packet.MACFrom(2))
	bar := func(n flow.Port, id int) int {
		m.bar(m.ports[n], packet.MACFrom(uint64(id)), "x", packet.MAC{})
		return len(m.bars)
	}
	for id := range MaxBars {
		bar(1, id)
	}
	if got := []int{bar(1, MaxBars), bar(2, 0), bar(2, 1)}; !slices.Equal(got, []int{MaxBars, MaxBars + 1, MaxBars + 1}) {
		t.Error(got)
	}
}

func TestABarIsUntouchedByOtherPorts(t *testing.T) {
	s := revokedBeside(t)
	s.silence(1)
	a := s.machines[0]
	a.PortUp(2, "eth1", packet.MACFrom(9))
	a.PortUp(2, "eth2", packet.MACFrom(9))
	a.PortDown(2)
	s.stayBarred(t, "after another port lost its carrier")
	a.PortUp(2, "eth2", packet.MACFrom(9))
	a.PortDown(1)
	s.stayBarred(t, "while only another port has a carrier")
	if got := a.Bars()[0].Port; got != "eth0" {
		t.Errorf("the bar is on %s", got)
	}
}

func TestABarFollowsItsPortsName(t *testing.T) {
	s := revokedBeside(t)
	a := s.machines[0]
	for _, name := range []string{"new", "newer"} {
		a.PortUp(1, name, packet.MACFrom(1))
		if a.Tick(s.now); !a.Take().Barring || a.Bars()[0].Port != name {
			t.Fatalf("the port is not shut as %s: %v", name, a.Bars())
		}
	}
}

func TestAnIdlePortSendsLittle(t *testing.T) {
	s := newSegment(Config{Name: "a"})
	s.run(eagerTicks)
	for range lldpTicks {
		s.machines[0].Tick(s.now)
	}
	if got := len(s.machines[0].Take().Frames); got != lldpTicks/idleHelloTicks+1 {
		t.Errorf("it sent %d frames", got)
	}
}

func TestAHalfFinishedHandshakeLiftsNoBar(t *testing.T) {
	s := newSegment(Config{Name: "a"})
	m := s.machines[0]
	m.RestoreBars([]Bar{{Port: "eth0", Name: "x"}})
	s.run(quietTicks)
	wantRefusal(t, "a proof", m, proofFor(t, m, 1, []byte("x")), "")
	s.stayBarred(t, "after a proof alone")
}

func TestARestoredBarIsLiftedByACableMovedAfterTheStart(t *testing.T) {
	for ticks, barred := range map[int]bool{startTicks - 1: true, startTicks: false} {
		s := newSegment(Config{Name: "a"})
		s.machines[0].RestoreBars([]Bar{{Port: "eth0", Name: "x"}})
		s.run(ticks)
		s.replug()
		s.run(quietTicks)
		s.wantBarred(t, barred, "after the cable was moved")
	}
}
