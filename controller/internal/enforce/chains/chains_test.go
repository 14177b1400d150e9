package chains

import (
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/rpc"
)

// The type fw has an instance on each switch, and ids has one on s2.
const network = `
version: 1
switches: [s1, s2]
middleboxes: {fw1: {type: fw, at: "s1:1"}, fw2: {type: fw, at: "s2:1"}, ids: {at: "s2:2"}}
chains: {web: {dst: 10.0.0.1, via: [fw, ids]}}`

// rig is the mode with switches that answer only when told to.
type rig struct {
	*mode
	t     *testing.T
	conns map[string]*session.Conn
	tick  func() // what the mode has asked to be run at intervals
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, text string) *enforce.Network {
	r, err := registry.Load("n", "", func(string) (string, error) { return text, nil })
	must(t, err)
	return &enforce.Network{Registry: r}
}

func envOf(s *store.Store) *enforce.Env {
	return &enforce.Env{Sessions: session.New(zap.NewNop()), Store: s, Clock: clock.System(nil), Log: zap.NewNop(), Admin: new(rpc.Server), Every: func(time.Duration, func()) {}}
}

func newRig(t *testing.T, text string, joining ...string) *rig {
	s, err := store.OpenFile(filepath.Join(t.TempDir(), "store.db"))
	must(t, err)
	t.Cleanup(func() { s.Close() })
	r := &rig{t: t, conns: map[string]*session.Conn{}}
	env := envOf(s)
	env.Every = func(_ time.Duration, work func()) { r.tick = work }
	m, err := start(env, parse(t, text))
	must(t, err)
	r.mode = m.(*mode)
	for _, name := range joining {
		c, err := r.Sessions.Open(session.Line{Peer: identity.Peer{Name: name}, Close: func(string) {}}, func(*session.Switch) error { return nil })
		must(t, err)
		openflow.NewParts(openflow.KindPorts, 1, func(part openflow.Message) { must(t, c.Receive(part)) }).End()
		c.Take(nil)
		r.conns[name] = c
	}
	return r
}

func (r *rig) reports(name string, report control.ChainReport) {
	must(r.t, r.Sessions.Messages.Deliver(r.Sessions.Switch(name), control.ChainReports.Of(report)))
}

// deadAfter checks which boxes are dead after some ticks.
func (r *rig) deadAfter(ticks int, want ...string) {
	r.t.Helper()
	for range ticks {
		r.tick()
	}
	if got := slices.Sorted(slices.Values(r.rollout.Dead)); !slices.Equal(got, want) {
		r.t.Errorf("after %d ticks %v are dead, want %v", ticks, got, want)
	}
}

func (r *rig) kept() (ok bool) {
	must(r.t, r.Store.Update(func(tx *store.Tx) error { ok = rollouts.Has(tx, rolloutKey); return nil }))
	return ok
}

func TestOnlyItsOwnSwitchIsBelievedAboutABox(t *testing.T) {
	r := newRig(t, network, "s1", "s2")
	r.reports("s1", control.ChainReport{Faults: map[string]string{"fw1": "silent", "fw2": "silent"}})
	r.deadAfter(1, "fw1")
	restarted, err := start(envOf(r.Store), r.network)
	must(t, err)
	(&rig{mode: restarted.(*mode), t: t, tick: restarted.(*mode).tick}).deadAfter(1, "fw1")
	r.reports("s1", control.ChainReport{})
	r.deadAfter(startTicks)
}

func TestAnAbsentSwitchsBoxIsGivenUpLateAndOnlyIfAnotherServes(t *testing.T) {
	r := newRig(t, network, "s1")
	r.deadAfter(startTicks - 1)
	r.deadAfter(1, "fw2")
	r = newRig(t, network, "s1", "s2")
	r.conns["s2"].End(io.EOF)
	r.deadAfter(awayTicks - 1)
	r.deadAfter(1, "fw2")
	r.reports("s1", control.ChainReport{Faults: map[string]string{"fw1": "silent"}})
	r.deadAfter(1, "fw1")
	newRig(t, strings.Replace(network, `"s1:1"`, `"s1:1", drain: on`, 1), "s1").deadAfter(startTicks)
}

func TestAReportIsBounded(t *testing.T) {
	r, faults := newRig(t, network), map[string]string{}
	for i := range 2*chain.MaxBoxes + 1 {
		faults[fmt.Sprint(i)] = "x"
		if err := r.reported(r.Sessions.Switch("s1"), control.ChainReport{Faults: faults}); (err == nil) != (i < 2*chain.MaxBoxes) {
			t.Fatalf("%d faults give %v", i+1, err)
		}
	}
}

func TestChainsAreInForceOnlyOnceEverySwitchHasThem(t *testing.T) {
	r := newRig(t, network, "s1", "s2")
	progress := func(want string) {
		t.Helper()
		if r.tick(); !strings.HasPrefix(fmt.Sprint(r.Progress()), want) {
			t.Errorf("got %s, want %s", fmt.Sprint(r.Progress()), want)
		}
	}
	progress("true <nil>")
	r.reports("s1", control.ChainReport{Serial: r.rollout.Serial})
	r.reports("s2", control.ChainReport{Refusal: "no room"})
	progress("true s2 refuses")
	r.conns["s2"].End(io.EOF)
	progress("false the chains wait")
	if r.Sessions.Switch("s2").Expel("revoked"); r.rollout.Switches["s2"] != nil || slices.Contains(r.rollout.Waiting(), "s1") {
		t.Errorf("the chains wait for %v", r.rollout.Waiting())
	}
	r.network = parse(t, "version: 1\nswitches: s2")
	if r.tick(); len(r.rollout.Switches) != 0 {
		t.Error("a switch that left the file is waited for")
	}
}

func TestNoSwitchHearsOfChainsThatAreNotStored(t *testing.T) {
	for _, failing := range []bool{false, true} {
		r := newRig(t, network, "s1")
		if failing {
			must(t, r.Store.Close())
		}
		r.tick()
		r.tick()
		if told := len(r.conns["s1"].Take(nil)) > 0; told == failing {
			t.Errorf("failing is %v, and told %v", failing, told)
		}
	}
}

func TestTheStoredRolloutIsKeptUntilTheModeIsRetired(t *testing.T) {
	r := newRig(t, network, "s1")
	for range 2 {
		if r.tick(); !r.kept() {
			t.Error("the rollout was not stored")
		}
		if must(t, retire(envOf(r.Store))); r.kept() {
			t.Error("the rollout outlives the mode")
		}
	}
	for _, text := range []string{`{"format": 999}`, fmt.Sprintf(`{"format": %d, "serial": "x"}`, chain.Format)} {
		must(t, r.Store.Update(func(tx *store.Tx) error { rollouts.Put(tx, rolloutKey, new(json.RawMessage(text))); return nil }))
		if _, err := start(envOf(r.Store), r.network); err == nil {
			t.Errorf("%s was taken up", text)
		}
	}
}

func TestSwitchesForwardOnlyIfTheFileHasChains(t *testing.T) {
	for text, want := range map[string]bool{"version: 1": false, "version: 1\nchains: {}": true} {
		var a control.Accept
		if newRig(t, text).Accept(&a); a.Chains != want {
			t.Errorf("%q gives %v", text, a.Chains)
		}
	}
}

func TestTheFirstChainsWaitForSwitchesThatCameBefore(t *testing.T) {
	r := newRig(t, "version: 1\nswitches: [s1, s2]", "s1", "s2")
	r.tick()
	r.conns["s2"].End(io.EOF)
	must(t, r.Apply(parse(t, network)))
	r.tick()
	if _, err := r.Progress(); !slices.Equal(r.rollout.Waiting(), []string{"s1", "s2"}) || err == nil {
		t.Errorf("the chains wait for %v, with %v", r.rollout.Waiting(), err)
	}
}

func TestChainsThatLeaveTheFileAreWithdrawn(t *testing.T) {
	r := newRig(t, network, "s1")
	r.tick()
	r.reports("s1", control.ChainReport{Serial: r.rollout.Serial})
	must(t, r.Apply(parse(t, "version: 1\nswitches: [s1, s2]")))
	if busy, _ := r.Progress(); !busy {
		t.Error("the update counts as done before it began")
	}
	now := time.Now()
	r.Clock.Now = func() time.Time { return now }
	for range 20 {
		now = now.Add(chain.DefaultSettle)
		r.tick()
		r.reports("s1", control.ChainReport{Serial: r.rollout.Serial})
	}
	if busy, err := r.Progress(); busy || err != nil || len(r.rollout.Active.Chains) != 0 {
		t.Errorf("busy is %v, with %v and the chains %v", busy, err, r.rollout.Active.Chains)
	}
}

func TestARolloutThatWentBackInTheStoreIsStoredAgain(t *testing.T) {
	r, old := newRig(t, network, "s1"), json.RawMessage("{}")
	r.tick()
	must(t, r.Store.Update(func(tx *store.Tx) error { rollouts.Put(tx, rolloutKey, &old); return nil }))
	r.tick()
	_, err := start(envOf(r.Store), r.network)
	must(t, err)
}

func TestEveryDeadBoxStaysDeadOverARestart(t *testing.T) {
	r := newRig(t, network, "s1", "s2")
	r.reports("s2", control.ChainReport{Faults: map[string]string{"fw2": "silent", "ids": "silent"}})
	r.tick()
	restarted, err := start(envOf(r.Store), r.network)
	must(t, err)
	(&rig{mode: restarted.(*mode), t: t, tick: restarted.(*mode).tick}).deadAfter(1, "fw2", "ids")
}

func TestTryRefusesWhatApplyWould(t *testing.T) {
	chains := func(via string) *enforce.Network {
		return parse(t, "version: 1\nswitches: s1\nmiddleboxes: {a: {at: s1:1}, b: {at: s1:2}}\nchains: {web: {dst: 10.0.0.1, via: ["+via+"]}}")
	}
	r := newRig(t, "version: 1\nswitches: s1", "s1")
	must(t, r.Apply(chains("a, b")))
	r.tick()
	must(t, r.Try(chains("a, b")))
	if tried, applied := r.Try(chains("b, a")), r.Apply(chains("b, a")); tried == nil || applied == nil {
		t.Errorf("swapping two boxes gives %v and %v", tried, applied)
	}
}
