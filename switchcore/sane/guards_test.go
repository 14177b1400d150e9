package sane

import (
	"crypto/ed25519"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// fixed stands for a pipeline whose one rule has these actions.
type fixed struct {
	rules
	actions []flow.Action
}

func (f fixed) Decide(q *datapath.Query) { q.Do(f.actions...) }

// timed is a pipeline that notes its last tick, and the last port to change.
type timed struct {
	rules
	now  time.Duration
	port flow.Port
}

func (p *timed) Port(n flow.Port, _ bool) { p.port = n }
func (p *timed) Tick(now time.Duration)   { p.now = now }

func terms(lifetime, rekey time.Duration) control.Terms {
	return control.Terms{Now: time.Duration(start) * time.Second, Lifetime: lifetime, Rekey: rekey, Signer: signer.Public().(ed25519.PublicKey)}
}

func revocation(id capability.ID, expiry capability.Time) []byte {
	signed := capability.Revoke(signer, id, expiry)
	return signed[:]
}

func (r *row) wantPorts(what string, sent []datapath.Sent, want ...flow.Port) {
	r.t.Helper()
	var got []flow.Port
	for _, s := range sent {
		got = append(got, s.Port)
	}
	if !slices.Equal(got, want) {
		r.t.Errorf("%s left by %v, want %v", what, got, want)
	}
}

func TestAGrantServesOneFlowOnOnePort(t *testing.T) {
	r := newRow(t)
	n := r.nodes[0]
	const asking flow.Port = 3
	n.core.pipeline = fixed{actions: []flow.Action{flow.Output(flow.PortLocal), flow.Output(asking)}}
	must(t, n.SetPort(4, true))
	r.wantPorts("a frame before the grant", n.Pass(1, r.frame), asking)
	r.grant(r.issue(2, lifetime))
	r.wantPorts("a frame after it", n.Pass(1, r.frame), 2)
	r.wantPorts("another flow", n.Pass(1, packettest.UDP(1, 2, 7001)), asking)
	r.wantPorts("the flow on another port", n.Pass(4, r.frame), asking)
	r.wantDrop(0, 1, r.carry(r.frame, 0, 1), flow.DropForged)
}

func TestAGrantDoesNotOverruleTheRules(t *testing.T) {
	r := newRow(t)
	r.nodes[0].core.pipeline = fixed{}
	r.grant(r.issue(2, lifetime))
	r.wantDrop(0, 1, r.frame, flow.DropNoRule)
}

func TestNoFrameEntersOnceItsGrantHasEnded(t *testing.T) {
	for name, end := range map[string]func(*row){
		"withdrawn": func(r *row) { r.grant() },
		"reset":     func(r *row) { r.nodes[0].core.Reset() },
		"expired":   func(r *row) { r.nodes[0].Tick(lifetime) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRow(t)
			if r.grant(r.issue(2, lifetime)); !r.arrives() {
				t.Fatal("the grant does not work")
			}
			end(r)
			r.wantDrop(0, 1, r.frame, flow.DropNoRule)
			if s := r.nodes[0].core.Status(); s.Grants != 0 || (len(s.Keys) == 0) != (name == "reset") {
				t.Errorf("%+v", s)
			}
		})
	}
}

func TestAGrantWithoutAPortThatIsUpSendsNothing(t *testing.T) {
	r := newRow(t)
	r.nodes[0].core.pipeline = fixed{actions: []flow.Action{flow.Output(3), flow.Output(flow.PortLocal)}}
	r.grant(r.issue(2, lifetime))
	must(t, r.nodes[0].SetPort(2, false))
	r.wantDrop(0, 1, r.frame, flow.DropPortDown)
}

func TestAPortThatChangesSidesLosesItsAnswers(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	middle := r.carry(r.frame, 0, 1)
	r.wantPorts("a frame from a switch", r.nodes[1].Pass(1, middle), 2)
	r.nodes[1].core.Face(1, false)
	r.wantDrop(1, 1, middle, flow.DropForged)
	r.nodes[0].core.Face(1, true)
	r.wantDrop(0, 1, r.frame, flow.DropNoCapability)
}

func TestBrokenFramesAreDroppedAtEitherSide(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	r.wantDrop(1, 1, r.carry(r.frame, 0, 1)[:packet.EthernetLen+4], flow.DropNoCapability)
	r.wantDrop(1, 1, append(packet.Fabric{}.Append(nil), r.frame...), flow.DropNoCapability)
	must(t, r.nodes[0].core.Obey(0, &control.CapabilityUpdate{Release: &control.Release{Entrance: r.at, Frame: r.frame[:packet.EthernetLen]}}))
	if sent := r.nodes[0].Drain(); len(sent) != 0 || r.nodes[0].Drops(flow.DropMalformed) != 1 {
		t.Errorf("a frame that was cut short left as %x, or was not counted", sent)
	}
}

func TestPushBacksAreLimitedAndGoOnlyToSwitches(t *testing.T) {
	r := newRow(t)
	route, pushes := r.issue(2, lifetime), 0
	r.grant(route)
	middle := r.carry(r.frame, 0, 1)
	revoke := func(n *node) {
		must(t, n.core.Obey(0, &control.CapabilityUpdate{Revocations: [][]byte{revocation(route.Capability.ID(), route.Capability.Expiry())}}))
		n.core.pushBack = func(flow.Port, capability.Revocation) { pushes++ }
	}
	revoke(r.nodes[0])
	if r.wantDrop(0, 1, r.frame, flow.DropRevoked); pushes != 0 {
		t.Error("a revocation went to a host")
	}
	for ms := range time.Duration(1000) {
		if ms%100 == 0 || ms == 5 { // a repetition brings no new allowance
			revoke(r.nodes[1])
		}
		r.nodes[1].Tick(ms * time.Millisecond)
		r.wantDrop(1, 1, middle, flow.DropRevoked)
	}
	if pushes != pushRate {
		t.Errorf("%d push-backs in a second, want %d", pushes, pushRate)
	}
}

func TestARevocationLastsAsLongAsItsCapability(t *testing.T) {
	n := newRow(t).nodes[1]
	n.core.Revoke(revocation(1, start))
	n.core.Revoke(revocation(2, start+1))
	n.core.Revoke(revocation(3, start+1))
	for _, step := range []struct {
		at   time.Duration
		held int
	}{{0, 2}, {time.Second, 2}, {2 * time.Second, 0}} {
		n.Tick(step.at)
		if s := n.core.Status(); s.Revocations != step.held || s.RevocationsRefused != 1 {
			t.Errorf("at %v: %+v", step.at, s)
		}
	}
}

func TestTermsMustMakeSense(t *testing.T) {
	n := newRow(t).nodes[0]
	for name, c := range map[string]struct {
		replica control.Replica
		terms   control.Terms
		ok      bool
	}{
		"the least":             {capability.Replicas - 1, terms(time.Second, time.Second), true},
		"no such replica":       {capability.Replicas, terms(time.Second, time.Second), false},
		"too short a life":      {0, terms(time.Second-1, time.Second), false},
		"keys that go too soon": {0, terms(lifetime, lifetime-1), false},
	} {
		channel := *n.channel
		channel.Replica = c.replica
		if err := n.core.Agree(&channel, c.terms); (err == nil) != c.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestKeysChangeWithTheChannelAndWithAge(t *testing.T) {
	r := newRow(t)
	n := r.nodes[0]
	epoch := func(when string, want uint32) {
		t.Helper()
		if got := n.core.Status().Keys[0].Epoch; got != want {
			t.Fatalf("%s: epoch %d, want %d", when, got, want)
		}
	}
	second := *n.channel
	must(t, n.core.Agree(n.channel, terms(lifetime, 2*lifetime)))
	epoch("the same channel", 1)
	must(t, n.core.Agree(&second, terms(lifetime, 2*lifetime)))
	epoch("a new channel", 2)
	n.core.Hangup(n.channel)
	n.Tick(2*lifetime - time.Second)
	epoch("a young key", 2)
	n.Tick(2 * lifetime)
	n.Tick(3 * lifetime)
	epoch("an old key, after the former channel ended", 3)
	n.core.Hangup(&second)
	r.grant(r.issue(2, 4*lifetime+time.Second))
	n.Tick(4 * lifetime)
	if epoch("no channel", 3); n.refreshes != 0 {
		t.Error("a refresh went to a channel that has ended")
	}
}

func TestAFullListVoidsTheKeysThoughNoNewOnesCome(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	n, failure := r.nodes[1], errors.New("closed")
	n.channel.Key = func(uint32) (*capability.Key, error) { return nil, failure }
	n.core.change(func(v *view) {
		v.revoked = map[capability.ID]*revoked{}
		for id := range capability.ID(MaxRevoked) {
			v.revoked[id] = new(revoked)
		}
	})
	if n.core.Revoke(revocation(1, start+5)); !r.arrives() {
		t.Error("a repeated revocation voided the keys")
	}
	n.core.Revoke(revocation(MaxRevoked, start+5))
	r.wantDrop(1, 1, r.carry(r.frame, 0, 1), flow.DropUnknownKey)
	if err := n.core.Agree(n.channel, terms(lifetime, lifetime)); !errors.Is(err, failure) {
		t.Errorf("the next terms gave %v", err)
	}
}

func TestUpdatesAreChecked(t *testing.T) {
	r := newRow(t)
	good := r.issue(2, lifetime)
	grant := func(routes ...control.Route) control.CapabilityUpdate {
		return control.CapabilityUpdate{Grant: &control.Grant{Entrance: r.at, Routes: routes}}
	}
	release := func(size int) control.CapabilityUpdate {
		return control.CapabilityUpdate{Release: &control.Release{Frame: make([]byte, size)}}
	}
	for name, c := range map[string]struct {
		from   control.Replica
		update control.CapabilityUpdate
		ok     bool
	}{
		"two routes":             {0, grant(good, good), true},
		"three routes":           {0, grant(good, good, good), false},
		"a capability cut short": {0, grant(good, control.Route{Capability: good.Capability[:len(good.Capability)-1]}), false},
		"another replica's":      {1, grant(good), false},
		"the shortest frame":     {0, release(packet.EthernetLen), true},
		"a shorter one":          {0, release(packet.EthernetLen - 1), false},
		"the longest frame":      {0, release(port.MaxFrame), true},
		"a longer one":           {0, release(port.MaxFrame + 1), false},
	} {
		if err := r.nodes[0].core.Obey(c.from, &c.update); (err == nil) != c.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAReleasedFrameNeedsAGrant(t *testing.T) {
	r := newRow(t)
	n, release := r.nodes[0], &control.CapabilityUpdate{Release: &control.Release{Entrance: r.at, Frame: r.frame}}
	must(t, n.core.Obey(0, release))
	r.wantPorts("a frame without a grant", n.Drain())
	r.grant(r.issue(2, lifetime))
	must(t, n.core.Obey(0, release))
	r.wantPorts("a frame with one", n.Drain(), 2)
}

func TestACutMovesOnlyItsReplicasRoutesOverThatLink(t *testing.T) {
	r := newRow(t)
	n := r.nodes[0]
	cut := func(what string, from control.Replica, link uint64) {
		must(t, n.core.Obey(from, &control.CapabilityUpdate{Cut: link}))
		r.wantPorts(what, n.Pass(1, r.frame), 2)
	}
	r.grant(r.issue(2, lifetime))
	cut("the only route", 0, 2)
	r.grant(r.issue(2, lifetime), r.issue(3, lifetime))
	cut("after another replica's cut", 1, 2)
	cut("after another link's cut", 0, 9)
}

func TestGrantsAreLimited(t *testing.T) {
	r := newRow(t)
	core, route := r.nodes[0].core, r.issue(2, lifetime)
	core.grants = make(map[control.Entrance]*grant, maxGrants)
	for n := range flow.Port(maxGrants - 1) {
		core.grants[control.Entrance{Port: n}] = nil
	}
	r.grant(route)
	r.grant(route) // a renewal needs no room
	r.at.Port++
	r.grant(route)
	if s := core.Status(); s.Grants != maxGrants || s.GrantsRefused != 1 {
		t.Errorf("%+v", s)
	}
}

func TestRefreshesComeTwiceASecondInMessagesOfLimitedSize(t *testing.T) {
	r := newRow(t)
	n, route, messages := r.nodes[0], r.issue(2, lifetime), 0
	for r.at.Port = range flow.Port(maxRefreshes + 1) {
		r.grant(route)
	}
	n.channel.Send = func(control.Message) { messages++ }
	n.Tick(lifetime / 2)
	if n.Tick(lifetime/2 + time.Second/2 - 1); messages != 2 {
		t.Errorf("%d messages, want 2", messages)
	}
}

func TestThePipelinesRulesStillTimeOut(t *testing.T) {
	n, pipeline := newRow(t).nodes[0], new(timed)
	n.core.pipeline = pipeline
	must(t, n.SetPort(2, false))
	if n.Tick(1); pipeline.now != 1 || pipeline.port != 2 {
		t.Errorf("the pipeline has heard %+v", pipeline)
	}
}

func TestTheControllerHearsOfEachKey(t *testing.T) {
	n := newRow(t).nodes[0]
	var epochs []uint32
	box := control.Mux[int]{}
	control.Handle(box, control.CapabilityKeys, func(_ int, k control.Keying) error { epochs = append(epochs, k.Epoch); return nil })
	n.channel.Send = func(m control.Message) { must(t, box.Deliver(0, m)) }
	must(t, n.core.Agree(n.channel, terms(lifetime, lifetime)))
	if n.Tick(lifetime); !slices.Equal(epochs, []uint32{1, 2}) || n.core.Status().Rotations != 1 {
		t.Errorf("it heard of the epochs %v; %+v", epochs, n.core.Status())
	}
}

func TestTheListThatAWorkerReadsDoesNotChange(t *testing.T) {
	n := newRow(t).nodes[0]
	n.core.Revoke(revocation(1, start+1))
	read := n.core.view.Load()
	n.core.Revoke(revocation(2, start+1))
	if n.Tick(lifetime); len(read.revoked) != 1 {
		t.Errorf("it now has %d entries", len(read.revoked))
	}
}

func TestAnAnswerForPlainFramesDoesNotServeCapabilities(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	middle := r.carry(r.frame, 0, 1)
	r.wantDrop(1, 1, r.frame, flow.DropNoCapability)
	r.wantPorts("a capability from a switch", r.nodes[1].Pass(1, middle), 2)
	last := r.nodes[2]
	last.core.pipeline = fixed{actions: []flow.Action{flow.Output(3)}}
	r.wantPorts("a host's frame", last.Pass(2, r.frame), 3)
	r.wantDrop(2, 2, middle, flow.DropForged)
}
