package authority

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/wildcard"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

func TestARequestGetsThePolicysVerdict(t *testing.T) {
	between := func(from, to int, src, dst netip.Addr) []byte {
		s := packettest.Spec(from, to, packet.ProtoUDP, ephemeral, allowed)
		s.Src, s.Dst = src, dst
		return s.Frame()
	}
	ip, outside := packettest.IP, netip.MustParseAddr("192.0.2.1")
	inEachRow(t, func(r *row) {
		r.expect("allowed", request(alice, bob, allowed), toBob)
		r.expect("allowed on one switch", request(alice, carol, allowed), toCarol)
		r.expect("one way", request(alice, bob, oneWay), toBob)
		r.expect("denied", request(alice, bob, denied), flow.DropRule)
		r.expect("redirected", tcp(alice, bob, ephemeral, web, packet.SYN), toController)
		r.expect("redirected, but not HTTP", request(alice, bob, web), flow.DropRule)
		r.expect("to a host on the same port", request(alice, dave, allowed), flow.DropSamePort)
		r.expect("to a stranger", request(alice, stranger, allowed), flow.DropUnknownHost)
		r.expect("to another's address", between(alice, bob, ip(alice), ip(carol)), flow.DropUnknownHost)
		r.expect("from another's address", between(alice, bob, ip(carol), ip(bob)), flow.DropBadSource)
		r.expect("from the gateway", request(gateway, alice, allowed), toAlice)
		r.expect("from beyond it", between(gateway, alice, outside, ip(alice)), flow.DropRule)
		r.expect("to beyond it", between(alice, gateway, ip(alice), outside), flow.DropRule)
		r.expectAt("with a header of its own making", places[alice], wrapped(2, purposeOpen, 1, request(alice, bob, denied)), flow.DropForged)
		r.expectAt("from a stranger", places[alice], request(stranger, bob, allowed), toController)
		r.prepare(2, always(control.Deny))
		r.obey(control.AuthorityConfig{Use: 2})
		r.expect("denied HTTP", tcp(alice, bob, ephemeral, web, packet.SYN), flow.DropRule)
	})
}

func TestOnlyAnAllowedRequestAdmitsReplies(t *testing.T) {
	inEachRow(t, func(r *row) {
		r.expect("before the request", reply(bob, alice, allowed), flow.DropRule)
		_, err := r.nodes[2].Trace(left, wrapped(2, purposeOpen, 1, request(alice, bob, allowed)))
		must(r.t, err)
		r.expect("after a trace of it", reply(bob, alice, allowed), flow.DropRule)
		r.expect("the request", request(alice, bob, allowed), toBob)
		r.expect("after it", reply(bob, alice, allowed), toAlice)
		r.expect("to another host", reply(bob, carol, allowed), flow.DropRule)

		r.expect("a one-way request", request(alice, bob, oneWay), toBob)
		r.expect("its reply", reply(bob, alice, oneWay), flow.DropRule)
		if n := r.nodes[2].core.Status().Requests + r.nodes[0].core.Status().Requests; n != 1 {
			r.t.Errorf("%d requests are remembered, want 1", n)
		}

		r.expect("a SYN", tcp(alice, bob, ephemeral, allowed, packet.SYN), toBob)
		r.expect("its answer", tcp(bob, alice, allowed, ephemeral, packet.SYN|packet.ACK), toAlice)
		r.expect("a SYN the other way", tcp(bob, alice, allowed, ephemeral, packet.SYN), flow.DropRule)
	})
}

func TestAReplyIsJudgedByThePolicyInForce(t *testing.T) {
	for _, verdict := range []uint32{control.Deny, control.Redirect, control.OneWay} {
		inEachRow(t, func(r *row) {
			sent := packettest.Spec(alice, bob, packet.ProtoTCP, web, allowed).Frame()
			answer := tcp(bob, alice, allowed, web, packet.ACK)
			r.expect("the request", sent, toBob)
			r.expect("the reply", answer, toAlice)
			r.prepare(2, append([]wildcard.Rule{where(control.DstPort, allowed, verdict)}, always(control.Deny)...))
			r.expect("the reply while a new policy waits", answer, toAlice)
			r.obey(control.AuthorityConfig{Use: 2})
			r.expect(fmt.Sprint("the reply under verdict ", verdict), answer, flow.DropRule)
			r.expect("an error about the request", unreachable(bob, alice, sent), flow.DropRule)
			r.expect("an error about the reply", unreachable(alice, bob, answer), flow.DropRule)
		})
	}
}

func TestAFormerReplyMayPassAsARequest(t *testing.T) {
	r := newRow(t, 2)
	r.expect("the request", request(alice, bob, allowed), toBob)
	r.prepare(2, append([]wildcard.Rule{where(control.DstPort, ephemeral, control.Allow)}, always(control.Deny)...))
	r.obey(control.AuthorityConfig{Use: 2})
	r.expect("the reverse", reply(bob, alice, allowed), toAlice)
}

func TestRepliesEndWhenTheirRequestIsIdleOrMakesRoom(t *testing.T) {
	r := newRow(t, 1)
	r.nodes[2].core.requests = newRequests(1)
	r.expect("a request", request(alice, bob, allowed), toBob)
	r.expect("its reply", reply(bob, alice, allowed), toAlice)
	r.expect("a second request", request(carol, bob, allowed), toBob)
	r.expect("a reply to the first", reply(bob, alice, allowed), flow.DropRule)
	if s := r.nodes[2].core.Status(); s.Requests != 1 || s.Forgotten != 1 {
		t.Errorf("%+v", s)
	}
	for minutes := range time.Duration(4) {
		r.tick(minutes * time.Minute)
		r.expect("a reply that keeps the second alive", reply(bob, carol, allowed), toCarol)
	}
	r.tick(3 * time.Minute)
	r.tick(5 * time.Minute)
	r.expect("a late reply", reply(bob, carol, allowed), flow.DropRule)
	r.expect("the first request again", request(alice, bob, allowed), toBob)
	r.expect("its reply again", reply(bob, alice, allowed), toAlice)
}

func TestAnErrorPassesOnlyAsPartOfItsConnection(t *testing.T) {
	inEachRow(t, func(r *row) {
		sent, answer := request(alice, bob, allowed), reply(bob, alice, allowed)
		r.expect("about a request that was never sent", unreachable(bob, alice, sent), flow.DropRule)
		r.expect("about a reply to that", unreachable(alice, bob, answer), flow.DropRule)
		r.expect("the request", sent, toBob)
		r.expect("about the request", unreachable(bob, alice, sent), toAlice)
		r.expect("about another request", unreachable(bob, alice, request(alice, bob, denied)), flow.DropRule)
		r.expect("about its reply", unreachable(alice, bob, answer), toBob)
		r.expect("about another reply", unreachable(alice, bob, packettest.Spec(bob, alice, packet.ProtoUDP, allowed, ephemeral+1).Frame()), flow.DropRule)

		// The frame goes to the right host, but the packet to an address that sent nothing.
		astray := func(from, to int, about []byte) []byte {
			frame := unreachable(from, carol, about)
			copy(frame, unreachable(from, to, about)[:packet.AddressesLen])
			return frame
		}
		r.expect("for a third address", astray(bob, alice, sent), flow.DropRule)
		r.expectAt("the same at the egress", spot{2, left}, wrapped(2, purposeRelated, 1, astray(alice, bob, answer)), flow.DropRule)
		if r.authority > 0 {
			r.expectAt("the same at the authority", spot{r.authority, left}, wrapped(r.authority, purposeAsk+uint8(asRequestError), 1, astray(bob, alice, sent)), flow.DropNoRule)
		}
	})
}

func TestFragmentsShareTheVerdictAndTheWayOfTheFirst(t *testing.T) {
	r := newRow(t, 1)
	if got := r.fate(places[alice], packettest.Fragments(request(alice, bob, allowed), 1, 16)...); got != toBob+" "+toBob || r.nodes[1].core.Status().Decided != 2 {
		t.Errorf("allowed fragments: %q, of which the authority saw %d", got, r.nodes[1].core.Status().Decided)
	}
	if got := r.fate(places[alice], packettest.Fragments(request(alice, bob, denied), 2, 16)...); got != flow.DropRule.String() {
		t.Errorf("denied fragments: %q", got)
	}
}

func TestNoVerdictOutlivesAConfiguration(t *testing.T) {
	class := func(generation uint64, host int, class uint16) control.AuthorityConfig {
		return control.AuthorityConfig{Members: []control.Member{member(generation, host, class)}}
	}
	rebound := func(h control.Host) control.AuthorityConfig {
		return control.AuthorityConfig{Edge: control.Edge{Hosts: []control.Host{h}}}
	}
	for name, c := range map[string]struct {
		change control.AuthorityConfig
		want   any
	}{
		"nothing changes":                 {control.AuthorityConfig{}, toBob},
		"the sender changes class":        {class(1, alice, outsiders), flow.DropRule},
		"the receiver changes class":      {class(1, bob, outsiders), flow.DropRule},
		"the sender has no class":         {class(1, alice, 0), flow.DropUnknownHost},
		"the receiver has no class":       {class(1, bob, 0), flow.DropUnknownHost},
		"a class in another generation":   {class(2, alice, outsiders), toBob},
		"a class in no generation":        {class(9, alice, outsiders), toBob},
		"the sender may be someone else":  {rebound(binding(alice, places[alice])), flow.DropUnknownHost},
		"the receiver goes":               {rebound(control.Host{MAC: packettest.MAC(bob)}), flow.DropUnknownHost},
		"the receiver moves":              {move(bob, spot{1, 2}), "s1:2"},
		"a generation that denies":        {control.AuthorityConfig{Use: 2}, flow.DropRule},
		"a generation that was not given": {control.AuthorityConfig{Use: 9}, flow.DropNoRule},
		"the others are retired":          {control.AuthorityConfig{Retire: true}, toBob},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRow(t, 1)
			r.prepare(2, always(control.Deny))
			r.expect("before", request(alice, bob, allowed), toBob)
			r.obey(c.change)
			r.expect("after", request(alice, bob, allowed), c.want)
		})
	}
}

func TestANewBindingLeavesItsClassInEveryGeneration(t *testing.T) {
	r := newRow(t, 0)
	r.prepare(2, always(control.Allow))
	r.obey(move(alice, places[alice]))
	r.obey(control.AuthorityConfig{Use: 2})
	r.expect("a request", request(alice, bob, allowed), flow.DropUnknownHost)
}

func TestTheEgressVoidsAVerdictForAHostThatHasLeft(t *testing.T) {
	for name, to := range map[string]spot{"moved": {1, 1}, "gone": {}} {
		r := newRow(t, 0)
		r.expect("before", request(alice, bob, allowed), toBob)
		must(t, r.nodes[2].core.Obey(new(move(bob, to))))
		r.expect(name, request(alice, bob, allowed), flow.DropUnknownHost)
	}
}

func TestFramesFromSwitchesAreChecked(t *testing.T) {
	r, in := newRow(t, 2), spot{2, left}
	good, steered := request(alice, bob, allowed), packet.Steered{Dst: packettest.MAC(bob), Src: packettest.MAC(alice)}.Append(nil)
	onTree := append(packet.Fabric{Dst: mesh.Everyone, Src: switchID(0), Hops: 9, Purpose: purposeDeliver, Group: 1}.Append(nil), good...)
	for name, c := range map[string]struct {
		frame []byte
		want  any
	}{
		"without a header":              {good, flow.DropNotWrapped},
		"on a tree":                     {onTree, flow.DropMalformed},
		"cut short":                     {wrapped(2, purposeDeliver, 1, good[:packet.EthernetLen+packet.IPv4Len+4]), flow.DropMalformed},
		"steered":                       {wrapped(2, purposeDeliver, 1, append(steered, good...)), flow.DropMalformed},
		"of too low a purpose":          {wrapped(2, purposeCache-1, 1, good), flow.DropMalformed},
		"of too high a purpose":         {wrapped(2, purposeAsk+uint8(roles), 1, good), flow.DropMalformed},
		"a question":                    {wrapped(2, purposeAsk, 1, good), toBob},
		"of an unknown generation":      {wrapped(2, purposeAsk, 2, good), flow.DropNoRule},
		"an error about a denied reply": {wrapped(2, purposeAsk+uint8(asReplyError), 1, unreachable(alice, bob, request(bob, alice, allowed))), flow.DropRule},
		"about a stranger":              {wrapped(2, purposeAsk, 1, request(stranger, bob, allowed)), flow.DropUnknownHost},
	} {
		r.nodes[2].Cache().Flush()
		r.expectAt("a judged frame", in, wrapped(2, purposeDeliver, 1, good), toBob)
		r.expectAt(name, in, c.frame, c.want)
	}
	r.expectAt("a request that admits replies", in, wrapped(2, purposeOpen, 1, good), toBob)
	r.expectAt("an error about its reply", in, wrapped(2, purposeAsk+uint8(asReplyError), 1, unreachable(alice, bob, reply(bob, alice, allowed))), toBob)
	r.expectAt("a denied question after an allowed one", in, wrapped(2, purposeAsk, 1, request(alice, bob, denied)), flow.DropRule)
	r.expectAt("a question for another authority", spot{1, left}, wrapped(1, purposeAsk, 1, good), flow.DropNoRule)
}

func TestWithoutAnAuthorityOrARuleNothingPasses(t *testing.T) {
	r := newRow(t, 2)
	r.link(1, false)
	r.expect("while the authority is cut off", request(alice, carol, allowed), flow.DropNoRoute)
	r.link(1, true)
	r.expect("when it is back", request(alice, carol, allowed), toCarol)
	r.prepare(2, []wildcard.Rule{where(control.DstPort, allowed, control.Allow)})
	r.obey(control.AuthorityConfig{Use: 2})
	r.expect("a flow that no rule covers", request(alice, carol, denied), flow.DropNoRule)
	r.obey(control.AuthorityConfig{Prepare: &control.Generation{ID: 3}, Members: []control.Member{member(3, alice, insiders), member(3, carol, insiders)}, Use: 3})
	r.expect("a flow that no partition covers", request(alice, carol, allowed), flow.DropNoRoute)
}

func TestTurningForgetsEverything(t *testing.T) {
	r := newRow(t, 0)
	n := r.nodes[0]
	r.expect("at first", request(alice, carol, allowed), toCarol)
	n.core.Turn(true)
	r.expect("turned on again", request(alice, carol, allowed), toController)
	r.bindAll()
	r.expect("with bindings and no rules", request(alice, carol, allowed), flow.DropNoRule)
	r.expectAt("a question, with no rules", spot{0, right}, wrapped(0, purposeAsk, 1, request(alice, carol, allowed)), flow.DropNoRule)
	n.core.Turn(false)
	r.expect("turned off", request(alice, carol, allowed), toController)
	r.expectAt("a fabric frame, which is no longer opened", places[alice], wrapped(0, purposeDeliver, 1, request(alice, carol, allowed)), flow.DropNoRule)
	if n.core.Obey(new(control.AuthorityConfig)) == nil {
		t.Error("a core that is off took a configuration")
	}
}

func TestGenerationsAreLimitedAndRetired(t *testing.T) {
	r := newRow(t, 2)
	check := func(when string, want ...uint16) {
		t.Helper()
		var held []uint16
		for id := range uint16(maxGenerations + 2) {
			if r.fate(spot{2, left}, wrapped(2, purposeAsk, id, request(alice, bob, allowed))) == toBob {
				held = append(held, id)
			}
		}
		if lines := r.nodes[2].core.Status().Lines; !slices.Equal(held, want) || len(lines) != len(want) {
			t.Errorf("%s: generations %v with counters %v, want %v", when, held, lines, want)
		}
	}
	for _, id := range []uint64{2, 3, 4, 4} {
		r.prepare(id, policy())
	}
	check("at the limit", 1, 2, 3, 4)
	r.prepare(5, policy())
	check("beyond it", 1, 3, 4, 5)
	r.obey(control.AuthorityConfig{Use: 4, Retire: true})
	check("retired", 4)
}

func TestAGenerationWithABadRuleIsRefusedWhole(t *testing.T) {
	r, all := newRow(t, 0), control.FlowSpace()
	for name, part := range map[string]control.Part{
		"an unknown verdict":    {Box: all, Rules: [control.RuleSets][]wildcard.Rule{always(control.Allow + 1), always(0)}},
		"an unknown line":       {Box: all, Rules: [control.RuleSets][]wildcard.Rule{always(control.Allow), always(5)}},
		"outside its partition": {Box: where(control.DstPort, denied, 0).Box, Rules: [control.RuleSets][]wildcard.Rule{always(control.Allow), always(0)}},
	} {
		if r.nodes[0].core.Obey(&control.AuthorityConfig{Prepare: &control.Generation{ID: 2, Lines: make([]string, 5), Parts: []control.Part{part}}, Use: 2}) == nil {
			t.Errorf("%s was accepted", name)
		}
		r.expect("after "+name, request(alice, bob, allowed), toBob)
	}
	part := control.Part{Box: all, Rules: [control.RuleSets][]wildcard.Rule{always(control.Allow), always(1)}}
	if r.nodes[0].core.Obey(&control.AuthorityConfig{Prepare: &control.Generation{ID: 2, Lines: []string{"p:1"}, Parts: []control.Part{part}}}) == nil {
		t.Error("a verdict passed for the number of a line")
	}
}

func TestAnAuthorityLimitsTheRulesThatItSends(t *testing.T) {
	r := newRow(t, 2)
	n := r.nodes[2]
	ask := func(port uint16) { n.Pass(left, wrapped(2, purposeAsk, 1, request(alice, bob, port))) }
	sent := func(when string, want uint64) {
		t.Helper()
		if got := n.core.Status().RulesSent; got != want {
			t.Errorf("%s: %d rules were sent, want %d", when, got, want)
		}
	}
	_, err := n.Trace(left, wrapped(2, purposeAsk, 1, request(alice, bob, allowed)))
	must(t, err)
	sent("for a trace", 0)
	ask(allowed)
	n.Tick(resendAfter - 1)
	ask(allowed)
	sent("asked again at once", 1)
	n.Tick(resendAfter)
	ask(allowed)
	ask(allowed)
	sent("asked again later", 2)
	for i, want := range []uint64{sendBurst, sendRate / 100} {
		before := n.core.Status().RulesSent
		n.Tick(time.Second + time.Duration(i)*time.Second/100)
		for range sendBurst {
			ask(denied)
			ask(oneWay)
		}
		sent("asked without pause", before+want)
	}
}

func TestAnAuthorityRemembersOnlySoManyClients(t *testing.T) {
	n := newRow(t, 2).nodes[2]
	for i := range uint64(mesh.MaxSwitches + 1) {
		h := packet.Fabric{Dst: switchID(2), Src: packet.MACFrom(0x0a<<40 + i), Hops: 9, Purpose: purposeAsk, Group: 1}
		n.Pass(left, append(h.Append(nil), request(alice, bob, denied)...))
	}
	if got := len(n.core.active.clients); got > mesh.MaxSwitches {
		t.Errorf("%d clients", got)
	}
}

func TestAnIngressCachesOnlySoManyRules(t *testing.T) {
	r := newRow(t, 1)
	var rules []wildcard.Rule
	for port := range uint64(maxCached + 1) {
		rules = append(rules, where(control.DstPort, 1000+port, uint32(port%2)))
	}
	r.prepare(2, rules)
	r.obey(control.AuthorityConfig{Use: 2})
	for port := range uint16(maxCached + 1) {
		r.nodes[1].Tick(time.Duration(port) * time.Millisecond)
		r.fate(places[alice], request(alice, bob, 1000+port))
	}
	if got := r.nodes[0].core.active.cached[control.Access].Len(); got != maxCached {
		t.Errorf("%d rules are cached", got)
	}
}

func TestAnAllowedEchoReplyIsNoRequest(t *testing.T) {
	r := newRow(t, 0)
	r.prepare(2, always(control.Allow))
	r.obey(control.AuthorityConfig{Use: 2})
	r.expect("an echo reply", packettest.Spec(alice, bob, packet.ProtoICMP, 0, 0).Frame(), toBob)
	if n := r.nodes[2].core.Status().Requests; n != 0 {
		t.Errorf("%d requests are remembered", n)
	}
}

func TestTheNearestAuthorityThatIsAliveDecides(t *testing.T) {
	r := newRow(t, 1)
	part := control.Part{Box: control.FlowSpace(), Authorities: []packet.MAC{switchID(9), switchID(1), switchID(2)}}
	o := control.AuthorityConfig{Prepare: &control.Generation{ID: 2, Lines: []string{"p:2"}, Parts: []control.Part{part}}}
	must(t, r.nodes[0].core.Obey(&o))
	r.prepare(2, policy())
	r.obey(control.AuthorityConfig{Use: 2})
	r.expect("a request", request(alice, bob, allowed), toBob)
	if s := r.nodes[0].core.Status(); s.Redirected != 1 {
		t.Errorf("%+v", s)
	}
}

func TestTheMeshAndThePipelineHearOfTimeAndPorts(t *testing.T) {
	r, pipeline := newRow(t, 1), new(timed)
	n := r.nodes[0]
	n.core.pipeline = pipeline
	must(t, n.SetPort(right, false))
	r.expect("with the link down", request(alice, bob, allowed), flow.DropNoRoute)
	must(t, n.SetPort(right, true))
	n.Tick(time.Hour)
	r.expect("with link state that has timed out", request(alice, bob, allowed), flow.DropNoRoute)
	if pipeline.now != time.Hour || pipeline.port != right {
		t.Errorf("the pipeline has heard %+v", pipeline)
	}
}
