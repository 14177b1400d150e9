package session

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// rig is a set of switches, with what its observer has heard.
type rig struct {
	*Set
	t     *testing.T
	heard []string
}

// caller is a switch that answers nothing unless told to.
type caller struct {
	*Conn
	closed string // with this reason
}

func newRig(t *testing.T) *rig {
	r := &rig{Set: New(zap.NewNop()), t: t}
	note := func(what string) func(*Switch) { return func(s *Switch) { r.heard = append(r.heard, what+" "+s.Name) } }
	r.Observe(Observer{
		Joined: note("joined"), Left: note("left"), Expelled: note("expelled"),
		PacketIn: func(s *Switch, _ *openflow.PacketIn) { note("miss")(s) },
		Port:     func(s *Switch, n flow.Port, up bool) { note(fmt.Sprint("port ", n, " ", up))(s) },
		Link:     func(_ Link, up bool) { r.heard = append(r.heard, fmt.Sprint("link ", up)) },
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// hears checks what the observer has heard since the last time.
func (r *rig) hears(want string) {
	r.t.Helper()
	if got := strings.Join(r.heard, ", "); got != want {
		r.t.Errorf("heard %q, want %q", got, want)
	}
	r.heard = nil
}

func idOf(name string) packet.MAC { return packet.MAC{2, 0, 0, 0, 0, name[0]} }

func (r *rig) dial(name string) *caller {
	c := new(caller)
	var err error
	c.Conn, err = r.Open(Line{Peer: identity.Peer{Name: name, ID: idOf(name)}, Close: func(reason string) { c.closed = reason }}, func(*Switch) error { return nil })
	r.must(err)
	return c
}

// join connects a switch whose ports 1 and 2 are up.
func (r *rig) join(name string) *caller {
	c := r.dial(name)
	r.must(errors.Join(c.port(1, 0), c.port(2, 0)))
	openflow.NewParts(openflow.KindPorts, c.xid, func(m openflow.Message) { r.must(c.Receive(m)) }).End()
	r.hears("joined " + name)
	return c
}

func (c *caller) says(m openflow.Appender) error { return c.Receive(m.Append(nil, c.xid)) }

func (c *caller) port(n flow.Port, state openflow.PortState) error {
	return c.says(&openflow.PortStatus{PortDesc: openflow.PortDesc{Number: n, State: state}})
}

func (c *caller) reports(neighbors ...control.Neighbor) (err error) {
	for in := openflow.NewReader(bytes.NewReader(control.Reports.Of(control.Report{Neighbors: neighbors}).Append(nil, 0))); err == nil; {
		m, end := in.Next()
		if end != nil {
			break
		}
		err = c.Receive(m)
	}
	return err
}

func neighbor(name string) control.Neighbor {
	return control.Neighbor{Port: 1, ID: idOf(name), Name: name, PeerPort: 1}
}

var miss = &openflow.PacketIn{In: 1, Frame: make([]byte, 60)}

func TestOnlyAJoinedSessionIsHeard(t *testing.T) {
	r := newRig(t)
	early := r.dial("a")
	r.must(early.says(miss))
	r.described(early.owner, &openflow.Reply{More: true}, true)
	r.must(early.says(&openflow.Failure{}))
	if r.hears(""); early.owner.Connected() || len(slices.Collect(r.Connected())) != 0 || len(slices.Collect(r.Lines())) != 1 {
		t.Error("a switch that has not listed its ports counts as connected")
	}
	c := r.join("a")
	if early.closed == "" || early.says(miss) == nil {
		t.Error("a session outlived the start of the next")
	}
	early.End(io.EOF)
	r.must(c.says(miss))
	r.hears("miss a")
	c.owner.Expel("revoked")
	if r.hears("left a, expelled a"); c.closed != control.Expelled+"revoked" || c.says(miss) == nil || c.owner.Up(1) || len(slices.Collect(r.Lines())) != 0 {
		t.Errorf("an expelled switch is still there; it was closed with %q", c.closed)
	}
}

func TestASessionStartsWithoutTheLastOnesPortsAndNeighbors(t *testing.T) {
	r := newRig(t)
	c := r.join("a")
	r.must(c.reports(neighbor("b")))
	if !c.owner.FacesSwitch(1) || c.owner.FacesSwitch(2) {
		t.Error("only port 1 faces a switch")
	}
	if s := r.dial("a").owner; s.Up(1) || s.FacesSwitch(1) {
		t.Errorf("%v and %v were kept", s.Ports, s.Report)
	}
}

func TestMalformedMessagesEndTheSession(t *testing.T) {
	r := newRig(t)
	c := r.join("a")
	oldHello := openflow.TypeHello.Append(nil, 0)
	oldHello[0] = 1
	for i, m := range []openflow.Message{oldHello, openflow.TypePacketIn.Append(nil, 0), openflow.TypePortStatus.Append(nil, 0)} {
		if c.Receive(m) == nil {
			t.Errorf("message %d was taken", i)
		}
	}
	r.hears("")
}

func TestASwitchThatRefusesTheProbeDoesNotMatchOpens(t *testing.T) {
	r := newRig(t)
	c := r.dial("a")
	before := c.owner.MatchesOpens
	r.must(c.Receive((&openflow.Failure{}).Append(nil, probeXID)))
	if !before || c.owner.MatchesOpens {
		t.Error("the probe made no difference")
	}
	c.xid = probeXID - 1
	if c.owner.Barrier(func(bool) {}); c.xid != 1 {
		t.Errorf("a request has the number %d", c.xid)
	}
}

func TestASwitchCannotGrowWithoutBound(t *testing.T) {
	for beyond := range 2 {
		r := newRig(t)
		unread, unanswered, wide := r.join("a"), r.join("b"), r.join("c")
		unread.unsent = make([]byte, maxUnsent+beyond, maxUnsent+64)
		unread.owner.Send(openflow.TypeBarrierRequest)
		for range maxUnanswered + beyond {
			unanswered.owner.Ask(openflow.TypeBarrierRequest, func(*openflow.Reply, bool) {})
		}
		for n := range flow.MaxPort + flow.Port(beyond) {
			wide.owner.Ports[n] = openflow.PortDesc{}
		}
		for what, refused := range map[string]bool{
			"unread bytes":        unread.closed != "" && len(unread.unsent) == maxUnsent+beyond,
			"unanswered requests": unanswered.closed != "",
			"ports":               wide.port(1, 0) != nil,
			"neighbors":           wide.reports(make([]control.Neighbor, maxNeighbors+beyond)...) != nil,
		} {
			if refused != (beyond == 1) {
				t.Errorf("%s, %d beyond the limit: refused is %v", what, beyond, refused)
			}
		}
	}
}

func TestALinkNeedsBothEndsToNameEachOther(t *testing.T) {
	for name, change := range map[string]func(ofA, ofB *control.Neighbor){
		"an unknown name":      func(a, _ *control.Neighbor) { a.Name = "x" },
		"an earlier ID":        func(a, _ *control.Neighbor) { a.ID = idOf("x") },
		"an earlier ID there":  func(_, b *control.Neighbor) { b.ID = idOf("x") },
		"another port":         func(a, _ *control.Neighbor) { a.PeerPort = 2 },
		"a port that we lack":  func(a, b *control.Neighbor) { a.Port, b.PeerPort = 3, 3 },
		"a port that it lacks": func(a, b *control.Neighbor) { a.PeerPort, b.Port = 3, 3 },
		"itself":               func(a, _ *control.Neighbor) { *a = neighbor("a") },
	} {
		r := newRig(t)
		a, b, ofA, ofB := r.join("a"), r.join("b"), neighbor("b"), neighbor("a")
		change(&ofA, &ofB)
		r.must(errors.Join(b.reports(ofB), a.reports(ofA)))
		if len(r.heard)+len(a.owner.Links)+len(b.owner.Links) != 0 {
			t.Errorf("%s makes a link", name)
		}
	}
	r := newRig(t)
	a, joining := r.join("a"), r.dial("b")
	r.must(errors.Join(joining.port(1, 0), joining.reports(neighbor("a")), a.reports(neighbor("b"))))
	r.hears("")
}

func TestALinkGoesWithEitherEnd(t *testing.T) {
	for _, c := range []struct {
		end  func(*caller) error
		want string
	}{
		{func(c *caller) error { return c.reports() }, "link false"},
		{func(c *caller) error { return c.port(1, openflow.LinkDown) }, "link false, port 1 false a"},
		{func(c *caller) error {
			return c.says(&openflow.PortStatus{Reason: openflow.PortDeleted, PortDesc: openflow.PortDesc{Number: 1}})
		}, "link false, port 1 false a"},
		{func(c *caller) error { c.End(io.EOF); return nil }, "link false, left a"},
	} {
		r := newRig(t)
		a, b := r.join("a"), r.join("b")
		r.must(errors.Join(b.reports(neighbor("a")), a.reports(neighbor("b"), neighbor("b")), a.reports(neighbor("b"))))
		if r.hears("link true"); len(a.owner.Links) != 1 || len(b.owner.Links) != 1 {
			t.Errorf("the links are %v and %v", a.owner.Links, b.owner.Links)
		}
		r.must(c.end(a))
		if r.hears(c.want); len(a.owner.Links)+len(b.owner.Links) != 0 {
			t.Errorf("after %s, a link is left", c.want)
		}
	}
}

func TestOnlyAnAnswerConfirms(t *testing.T) {
	r := newRig(t)
	good, refuses, leaves := r.join("a"), r.join("b"), r.join("c")
	unconfirmed := r.Confirm()
	if len(unconfirmed) != 3 {
		t.Error("a switch confirmed before it answered")
	}
	r.must(errors.Join(good.says(openflow.TypeBarrierReply), refuses.says(&openflow.Failure{})))
	leaves.End(io.EOF)
	if len(unconfirmed) != 2 || unconfirmed[good.owner] || len(good.waiting)+len(refuses.waiting) != 0 {
		t.Errorf("%d are unconfirmed", len(unconfirmed))
	}
	if !r.Confirm()[leaves.owner] {
		t.Error("a switch that left without an answer was forgotten")
	}
	if leaves.owner.Expel("revoked"); r.Confirm()[leaves.owner] {
		t.Error("an expelled switch is waited for")
	}
	answers := ""
	if leaves.owner.Barrier(func(ok bool) { answers += fmt.Sprint(ok) }); answers != "false" {
		t.Errorf("an absent switch answers %q", answers)
	}
}

func TestABarrierWaitsForEverySwitch(t *testing.T) {
	r := newRig(t)
	a, b, done := r.join("a"), r.join("b"), 0
	r.Barrier(func() { done++ })
	r.must(errors.Join(a.says(openflow.TypeBarrierReply), a.says(openflow.TypeBarrierReply)))
	early := done
	if b.End(io.EOF); early != 0 || done != 1 {
		t.Errorf("done %d times early, and %d in all", early, done)
	}
}

func TestASwitchIsAskedForItsLoadAtMostOnceAPeriod(t *testing.T) {
	r := newRig(t)
	c, start := r.join("a"), time.Now()
	asks := func(at time.Duration) bool { c.Take(nil); c.owner.Load(start.Add(at)); return len(c.Take(nil)) > 0 }
	if !asks(0) || asks(2*samplePeriod) {
		t.Error("one request at a time must be open")
	}
	openflow.NewParts(openflow.KindPortStats, c.xid, func(m openflow.Message) { r.must(c.Receive(m)) }).End()
	if asks(samplePeriod-1) || !asks(samplePeriod) {
		t.Error("the next request is due after one period")
	}
	c.owner.load.rates[1] = Rate{RxBits: 1}
	if len(c.owner.Load(start.Add(samplePeriod+sampleLife))) != 1 || len(c.owner.Load(start.Add(samplePeriod+sampleLife+1))) != 0 {
		t.Error("a rate must last as long as its sample")
	}
}

func TestServeEndsASessionThatMustNotGoOn(t *testing.T) {
	no, malformed := errors.New("no"), openflow.TypePortStatus.Append(nil, 0)
	for name, c := range map[string]struct {
		admission, gate error
		main, misses    []byte
	}{
		"refused": {admission: no}, "gated": {gate: no}, "a bad message": {main: malformed}, "a bad miss": {misses: malformed},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t)
			r.Gate = func() error { return c.gate }
			silence, end := io.Pipe()
			defer end.Close()
			var sent bytes.Buffer
			stream := func(data []byte) io.ReadWriter {
				return struct {
					io.Reader
					io.Writer
				}{io.MultiReader(bytes.NewReader(data), silence), &sent}
			}
			var ended atomic.Bool
			go func() {
				r.Serve(Line{Peer: identity.Peer{Name: "a"}, Main: stream(c.main), Misses: stream(c.misses), Close: func(string) { end.Close() }}, func(*Switch) error { return c.admission })
				ended.Store(true)
			}()
			synctest.Wait()
			if !ended.Load() || len(slices.Collect(r.Lines())) != 0 || cmp.Or(c.admission, c.gate) != nil && sent.Len() > 0 {
				t.Errorf("%s: ended is %v, and %d bytes were sent", name, ended.Load(), sent.Len())
			}
			if c.admission != nil && r.Switch("a").Problem != "no" {
				t.Errorf("the problem is %q", r.Switch("a").Problem)
			}
			if _, err := end.Write(nil); err == nil {
				t.Errorf("%s: the line is open", name)
			}
		})
	}
}

func TestASwitchThatLeftFacesNobody(t *testing.T) {
	c := newRig(t).join("a")
	err := c.reports(neighbor("b"))
	if c.End(io.EOF); err != nil || c.owner.FacesSwitch(1) {
		t.Errorf("its report is kept, %v", err)
	}
}

func TestAProblemCannotActOnATerminal(t *testing.T) {
	c := newRig(t).dial("a")
	if c.End(errors.New("\x1b[2J")); c.owner.Problem != `"\x1b[2J"` {
		t.Errorf("the problem is %q", c.owner.Problem)
	}
}

func TestOnlyAnEchoRequestIsEchoed(t *testing.T) {
	r := newRig(t)
	c := r.join("a")
	for _, reply := range []bool{false, true} {
		c.Take(nil)
		if r.must(c.says(&openflow.Echo{Reply: reply})); (len(c.Take(nil)) == 0) != reply {
			t.Errorf("reply is %v, and was misjudged", reply)
		}
	}
}

func TestASwitchIsProbedAndThenAskedForItsPorts(t *testing.T) {
	in := openflow.NewReader(bytes.NewReader(newRig(t).dial("a").Take(nil)))
	var numbers []uint32
	for m, err := in.Next(); err == nil; m, err = in.Next() {
		numbers = append(numbers, m.XID())
	}
	if !slices.Equal(numbers, []uint32{0, probeXID, 1}) {
		t.Errorf("the messages have the numbers %v", numbers)
	}
}
