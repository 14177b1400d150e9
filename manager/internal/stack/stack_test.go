package stack

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/switchcore/fabric"
	"github.com/weirswitch/weir/switchcore/learning"
)

func (s Settings) with(t *testing.T, chains string) Settings {
	s.Chains = chainsOf(t, chains)
	return s
}

func (s Settings) port(n flow.Port, edit func(*Port)) Settings {
	p := s.Ports[n]
	edit(&p)
	s.Ports[n] = p
	return s
}

func (s Settings) inVLAN(v learning.VLAN, list ...flow.Port) Settings {
	s.Uses.Add(combine.VLANs, true)
	for _, n := range list {
		s.port(n, func(p *Port) { p.Learning.VLAN = v })
	}
	return s
}

func TestASwitchWithoutANetworkStartsInItsMode(t *testing.T) {
	r := start(t, using(combine.Learning).inVLAN(10, 1, 2).inVLAN(20, 3, 4, 5))
	r.want("[2]", "learning")
	equal(t, "features", r.features(), datapath.Features{})
	equal(t, "it looks for neighbors", r.FindsNeighbors(), false)
	equal(t, "it has an agent", r.agent != nil, false)
	equal(t, "hosts", len(r.Hosts().([]learning.Host)), 1)
	_, _, err := r.STP()
	fails(t, err, "no spanning tree")
	_, err = r.Fabric()
	fails(t, err, "no directory")

	r = start(t, using(combine.Learning, combine.STP))
	r.want(dropped, "while the spanning tree listens")

	r = start(t, using(combine.OpenFlow))
	r.want(dropped, "without rules")
	r.install(toPort2)
	r.want(byRule, "with a rule")
	equal(t, "features", r.features(), datapath.Features{})
	start(t, using(combine.OpenFlow, combine.Controllers, combine.Standalone)).want(flooded, "standalone")

	r = start(t, using(combine.Fabric))
	equal(t, "features", r.features(), datapath.Features{Unwrap: true, Divert: true})
	r.setNeighbor(5, true)
	r.awaitMTU(5, 1500+meshHeadroom)
	equal(t, "a plain frame from a switch", r.trace(5, datagram).Actions, "drop:no_fabric_header")

	start(t, using(combine.Learning).with(t, firewall)).want(toFirewall, "with chains from the first frame")
}

// spy is a mode that notes what is done to it.
type spy struct {
	closed
	name  string
	notes *[]string
}

func (s *spy) note(what ...any)          { *s.notes = append(*s.notes, s.name+" "+fmt.Sprint(what...)) }
func (s *spy) Decide(q *datapath.Query)  { q.Do(flow.Output(2)) }
func (s *spy) Port(n flow.Port, up bool) { s.note(n, " ", up) }
func (s *spy) enter()                    { s.note("enters") }
func (s *spy) leave()                    { s.note("leaves") }

func TestTheSwitchIsClosedBetweenTwoModes(t *testing.T) {
	r := start(t, using(combine.Learning))
	var notes []string
	old, next := &spy{name: "old", notes: &notes}, &spy{closed{next: needs{unwrap: true}}, "new", &notes}
	for n := flow.Port(3); n <= portCount; n++ {
		r.wires.SetLink(n, datapath.Link{})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.change(old)
	r.want(byRule, "in the old mode")
	notes = nil
	r.suspend(next)
	equal(t, "features in between", r.features().Unwrap, true)
	r.want(dropped, "in between")
	r.resume(next)
	r.want(byRule, "in the new mode")
	slices.Sort(notes[:2])
	equal(t, "the steps", strings.Join(notes, ", "), "old 1 false, old 2 false, old leaves, new enters, new 1 true, new 2 true")
}

func TestOnlyPortsToSwitchesMayBringSteeredFrames(t *testing.T) {
	forged := func(r *rig, n flow.Port) bool { return r.trace(n, steered).Actions == "drop:forged_header" }
	r := start(t, joined())
	r.setNeighbor(3, true) // heard through the firewall, before that is known
	r.accept(withChains)
	ok(t, r.sendChains(1, firewall))
	equal(t, "from a leg", forged(r, 3), true)
	for _, facing := range []bool{true, false} {
		r.setNeighbor(5, facing)
		equal(t, "forged", forged(r, 5), !facing)
		equal(t, "from a host", forged(r, 1), true)
	}

	marked := using(combine.Learning, combine.ToSwitch).with(t, firewall).port(5, func(p *Port) { p.ToSwitch = true })
	r = start(t, marked)
	equal(t, "with to-switch", forged(r, 5), false)
	equal(t, "its MTU", fakePorts{r}.List()[4].MTU, 1500+packet.SteeredLen)
	ports := using().Ports
	delete(ports, 5)
	r.SetPorts(ports)
	equal(t, "once the port has gone", forged(r, 5), true)
}

func TestAFabricIgnoresNeighborsBehindAMiddlebox(t *testing.T) {
	r := start(t, using(combine.Fabric).with(t, firewall))
	r.setNeighbor(3, true)
	r.dp.Update(func() { equal(t, "it faces a switch", r.forwarding.(*fabricMode).layer.mesh.Facing(nil, 3), false) })
}

func TestSwitchesThatShareChainsKeepOneVersion(t *testing.T) {
	for _, settings := range []Settings{using(combine.Learning, combine.ToSwitch), using(combine.Fabric)} {
		r := start(t, settings)
		r.hurry()
		ok(t, r.Configure(settings.with(t, firewall)))
		status, _, _ := r.Chains()
		equal(t, "the version", status.Version, 1)
	}
}

// hurry shortens the pause between the steps of an update.
func (r *rig) hurry() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.chains.own.Settle = 1
}

// meanwhile changes the settings, and fails if a condition holds at any moment.
func (r *rig) meanwhile(next Settings, what string, holds func() bool) {
	r.t.Helper()
	var change sync.WaitGroup
	var err error
	done, seen := make(chan struct{}), false
	change.Go(func() {
		defer close(done)
		err = r.Configure(next)
	})
	for busy := true; busy; {
		select {
		case <-done:
			busy = false
		default:
		}
		seen = seen || holds()
	}
	change.Wait()
	ok(r.t, err)
	equal(r.t, what, seen, false)
}

func TestNewVLANsWaitForNewChains(t *testing.T) {
	r := start(t, using(combine.Learning).inVLAN(10, 1).inVLAN(20, 2))
	r.hurry()
	r.meanwhile(using(combine.Learning).inVLAN(10, 1, 2).with(t, firewall), "a frame went around the firewall", func() bool {
		return slices.Contains(r.trace(1, datagram).Outputs, 2)
	})
	r.want(toFirewall, "once Configure has returned")
	equal(t, "ports that were shut", fmt.Sprint(r.wasShut, r.shut), "[p2] map[]")
	equal(t, "features", r.features(), datapath.Features{Unwrap: true, Fragments: true})

	ok(t, r.Configure(using(combine.Learning).inVLAN(30, 1, 2).with(t, firewall)))
	equal(t, "ports that were shut without new chains", len(r.wasShut), 1)

	fewer := using(combine.Learning).inVLAN(30, 1, 2)
	delete(fewer.Ports, 5)
	fakePorts{r}.Shut("p5", "")
	ok(t, r.Configure(fewer))
	equal(t, "the port that goes stays shut", r.shut["p5"], true)
	equal(t, "features after the last chain", r.features(), datapath.Features{})
}

func TestNewGroupsWaitForNewChains(t *testing.T) {
	grouped := func(allow ...[]fabric.Group) Settings {
		s := using(combine.Fabric).port(2, func(p *Port) { p.Fabric.Group = 2 }).port(5, func(p *Port) { p.Fabric.Group = 3 })
		s.AllowGroups = allow
		return s
	}
	r := start(t, grouped([]fabric.Group{1, 3}))
	r.hurry()
	r.wires.Pass(2, packettest.UDP(2, 1, 80))
	r.wires.Pass(5, packettest.UDP(5, 1, 80))
	reaches := func(n flow.Port, frame []byte) bool { return slices.Contains(r.trace(1, frame).Outputs, n) }
	nstest.Eventually(t, "group 3 is reached", func() bool { return reaches(5, packettest.UDP(1, 5, 80)) })
	r.meanwhile(grouped([]fabric.Group{1, 2, 3}).with(t, firewall), "a frame went around the firewall, or group 3 was cut off", func() bool {
		return reaches(2, datagram) || !reaches(5, packettest.UDP(1, 5, 80))
	})
	other := packettest.Spec(1, 2, packet.ProtoUDP, 1, 2)
	other.Dst = packettest.IP(9)
	equal(t, "the groups mix afterwards", reaches(2, other.Frame()), true)
}

func TestSettingsThatAreRefusedChangeNothing(t *testing.T) {
	refused := func(r *rig, next Settings, why, outputs string) {
		t.Helper()
		fails(t, r.Check(next), why)
		fails(t, r.Configure(next), why)
		fails(t, r.begin(next), why)
		equal(t, "ports that were shut", len(r.wasShut), 0)
		r.want(outputs, "after "+why)
	}
	r := start(t, joined())
	r.accept(flows)
	r.install(toPort2)
	refused(r, joined().inVLAN(10, 1), "vlan or trunk cannot be used", byRule)

	const two = "{middleboxes: {fw: {at: [3, p4]}, ids: {at: p5}}, chains: {in: {dst: 10.0.0.2, via: [%s]}}}"
	r = start(t, using(combine.Learning).with(t, fmt.Sprintf(two, "fw, ids")))
	refused(r, using(combine.Learning).inVLAN(10, 1).with(t, fmt.Sprintf(two, "ids, fw")), "unsafe", toFirewall)
	without := using(combine.Learning).with(t, fmt.Sprintf(two, "fw, ids"))
	delete(without.Ports, 3)
	refused(r, without, "names port 3 by its number", toFirewall)
	equal(t, "numbers that the chains name", fmt.Sprint(r.NamesByNumber(3), r.NamesByNumber(4)), "true false")
}

func TestAReloadThatEndsAConflictOpensTheSwitch(t *testing.T) {
	r := start(t, joined().inVLAN(10, 1))
	fails(t, r.Accept(&r.link, flows), "vlan")
	ok(t, r.Configure(joined()))
	ok(t, r.Fault())
}

func TestTheControllersChainsNamePortsByNumberToo(t *testing.T) {
	r := start(t, joined())
	r.accept(withChains)
	ok(t, r.sendChains(1, "{middleboxes: {fw: {at: [s1:3, s2:4]}}}"))
	equal(t, "numbers that the chains name", fmt.Sprint(r.NamesByNumber(3), r.NamesByNumber(4)), "true false")
}

func TestARewriterFollowsItsPortsByName(t *testing.T) {
	settings := using(combine.Learning, combine.Rewriter)
	settings.Rewriter = []RewriterLeg{{Box: "p1", Network: "2", Address: chain.Address("fw", 0)}}
	r := start(t, settings)
	r.want("[2]", "from the box")
	equal(t, "features", r.features(), datapath.Features{Unwrap: true})
	equal(t, "numbers that it names", fmt.Sprint(r.NamesByNumber(1), r.NamesByNumber(2)), "false true")
	r.SetPorts(using().port(1, func(p *Port) { p.Name = "other" }).Ports)
	r.want(dropped, "from another port with the box's number")

	settings.Rewriter[0].Network = "9"
	_, err := startIn(t, t.TempDir(), r.id, settings)
	fails(t, err, `no port "9"`)
}
