package policycore

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// The ports of a switch with groups. Each group has a host that sends, and one that receives.
const (
	intoBox, outOfBox        flow.Port = 4, 5
	redSender, blueSender    flow.Port = 6, 7
	toDefault, toRed, toBlue flow.Port = 10, 11, 12
	nowhere                  flow.Port = 0
)

// groupCore is an inner core that sends a frame to the box, or to the receiver in its group.
// A group is numbered as its receiver's port.
type groupCore struct {
	Rewriter
	groups map[flow.Port]flow.Port
	covers bool
}

func (g *groupCore) PortDomain(n flow.Port) uint16 { return uint16(cmp.Or(g.groups[n], toDefault)) }
func (g *groupCore) Covers(_, _ uint16) bool       { return g.covers }

func (g *groupCore) Domain(q *datapath.Query) (uint16, bool) {
	return cmp.Or(uint16(q.Key.Get(flow.FabricGroup)), g.PortDomain(q.Key.In())), true
}

func (g *groupCore) Decide(q *datapath.Query) {
	to, _ := g.Domain(q)
	if chain.Assigned(q.Key.MAC(flow.EthDst)) {
		to = uint16(intoBox)
	}
	q.Do(flow.Output(flow.Port(to)))
}

func withGroups(t *testing.T, box string) (*node, *groupCore) {
	s := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {"+box+"}}").switches[1]
	g := &groupCore{groups: map[flow.Port]flow.Port{redSender: toRed, blueSender: toBlue}}
	s.inner = g
	return s, g
}

const localBox = "at: [s1:4, s1:5]"

func (s *node) leaves(t *testing.T, in flow.Port, frame []byte, want flow.Port) {
	t.Helper()
	got := nowhere
	for _, out := range s.Pass(in, frame) {
		got = out.Port
	}
	if got != want {
		t.Fatalf("a frame from port %d left by port %d, want %d", in, got, want)
	}
}

var (
	someRequest   = request(2000, 80)
	othersRequest = packettest.Spec(3, 4, packet.ProtoTCP, 2000, 80).Frame()
)

func TestAFrameLeavesABoxInTheGroupInWhichItWentIn(t *testing.T) {
	s, _ := withGroups(t, localBox)
	s.leaves(t, outOfBox, someRequest, toDefault) // the box's own, while nobody is confined
	s.leaves(t, redSender, someRequest, intoBox)
	s.leaves(t, outOfBox, someRequest, toRed)
	s.leaves(t, intoBox, reply(2000, 80), toRed) // as a reset from the box would
	s.leaves(t, outOfBox, othersRequest, nowhere)
	s.Simulator.Tick(time.Millisecond)
	s.Simulator.Tick(crossingIdle - time.Second)
	s.leaves(t, outOfBox, othersRequest, nowhere)
	s.Simulator.Tick(2 * crossingIdle)
	s.leaves(t, outOfBox, othersRequest, toDefault)
	s.leaves(t, outOfBox, someRequest, toDefault)
}

func TestAPairOfAddressesChangesItsGroupOnlyOnceTheBoxHasDrained(t *testing.T) {
	s, _ := withGroups(t, localBox)
	s.leaves(t, redSender, someRequest, intoBox)
	s.leaves(t, outOfBox, someRequest, toRed)
	s.Simulator.Tick(time.Millisecond)
	s.Simulator.Tick(crossingDrained - 100*time.Millisecond)
	s.leaves(t, blueSender, someRequest, nowhere)
	s.Simulator.Tick(crossingDrained + 100*time.Millisecond)
	s.leaves(t, blueSender, someRequest, intoBox)
	s.leaves(t, outOfBox, someRequest, toBlue)
	s.leaves(t, redSender, someRequest, nowhere)
}

func TestAFrameThatWouldNotBeKnownAgainEntersOnlyABoxThatReachesNoMore(t *testing.T) {
	for _, box := range []string{localBox + ", rewrites: src", localBox + ", rewrites: dst", localBox + ", hop: rewriter", "at: [s1:4, s2:5]"} {
		for covers, want := range map[bool]flow.Port{false: nowhere, true: intoBox} {
			s, g := withGroups(t, box)
			g.covers = covers
			s.leaves(t, redSender, someRequest, want)
		}
	}
}

func TestAPairIsConfinedOnceItsGroupLosesItsReach(t *testing.T) {
	s, g := withGroups(t, localBox)
	g.covers = true
	s.leaves(t, redSender, someRequest, intoBox)
	g.covers = false
	s.leaves(t, redSender, request(2001, 80), intoBox)
	s.leaves(t, outOfBox, othersRequest, nowhere)
}

func TestAFullTableOfCrossingsAdmitsNoFrameThatItMustRemember(t *testing.T) {
	s, g := withGroups(t, localBox)
	s.crossings.total = maxCrossings - 1
	s.leaves(t, redSender, someRequest, intoBox)
	s.leaves(t, redSender, othersRequest, nowhere)
	g.groups[outOfBox] = toBlue
	s.leaves(t, hostPort, othersRequest, nowhere) // the default group, if the box leads out of it
	s.crossings.total--
	s.leaves(t, redSender, othersRequest, intoBox)

	s, _ = withGroups(t, localBox)
	s.crossings.perDomain[uint16(toRed)] = maxDomainCrossings - 1
	s.leaves(t, redSender, someRequest, intoBox)
	s.leaves(t, redSender, othersRequest, nowhere)
	s.leaves(t, blueSender, othersRequest, intoBox)
}

func TestALegWorksOnlyWhileItsOppositeIsHeardInItsGroup(t *testing.T) {
	s, g := withGroups(t, "at: [s1:4, s2:5]")
	g.groups[intoBox], g.groups[1], g.groups[2] = toRed, toRed, toBlue
	bare := append(packet.AppendEthernet(nil, packet.Broadcast, chain.Address("fw", 1), typeNotice), make([]byte, 46)...)
	notice := steered(packet.Broadcast, chain.Address("fw", 1), 1, bare)
	works := func(works bool) {
		t.Helper()
		s.leaves(t, redSender, someRequest, map[bool]flow.Port{true: intoBox}[works])
		s.leaves(t, intoBox, reply(2000, 80), map[bool]flow.Port{true: toRed}[works])
		s.leaves(t, intoBox, packet.InsertTag(reply(2000, 80), packet.TypeVLAN, 5), map[bool]flow.Port{true: toRed}[works])
	}
	s.Pass(1, steered(packet.Broadcast, chain.Address("fw", 1), 1, someRequest))
	inATaggedVLAN := slices.Clone(notice)
	inATaggedVLAN[len(notice)-1] = sentTagged
	s.Pass(1, inATaggedVLAN)
	works(false)
	s.leaves(t, 1, notice, nowhere) // since no host gets an announcement
	works(true)
	s.Pass(2, notice)
	works(false)
	s.Pass(1, notice)
	s.Simulator.Tick(peerLegTimeout - time.Second)
	works(true)
	s.Pass(1, notice)
	s.Simulator.Tick(peerLegTimeout + time.Second)
	works(true)
	s.Simulator.Tick(2 * peerLegTimeout)
	works(false)
}

func TestAnAnnouncementInAVLANThatItsPortLacksIsNotBelieved(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s2:5]}}")
	n.setVLANs(vlans{{1, 1}: trunk, {1, 4}: access(30), {2, 5}: access(30)})
	if n.tick(announcePeriod); len(n.switches[1].crossings.peers) > 0 {
		t.Error(n.switches[1].crossings.peers)
	}
}

func TestARedirectedFrameKeepsItsGroup(t *testing.T) {
	s, g := withGroups(t, localBox+"}, dead: {type: fw, at: [s1:8, s1:9]")
	g.groups[1] = toRed
	s.SetFailed("dead", true)
	to, from := chain.Address("dead", 0), packettest.MAC(1)
	s.leaves(t, 1, steered(to, from, maxRedirects<<redirectShift|1, someRequest), nowhere)
	s.leaves(t, 1, steered(to, from, 31, someRequest), nowhere) // of too old a version
	s.leaves(t, 1, steered(to, from, (maxRedirects-1)<<redirectShift|1, someRequest), intoBox)
	s.leaves(t, outOfBox, someRequest, toRed)
}

func TestACachedWayEndsWithItsBox(t *testing.T) {
	for name, end := range map[string]func(*node, chain.Order){
		"it fails":              func(s *node, _ chain.Order) { s.SetFailed("fw", true) },
		"its far leg is down":   func(s *node, _ chain.Order) { must(t, s.Simulator.SetPort(outOfBox, false)) },
		"it is said to be dead": func(s *node, o chain.Order) { o.Dead = []string{"fw"}; must(t, s.Apply(o)) },
		"it is made idle": func(s *node, o chain.Order) {
			o.Active = &chain.Plan{Version: 2, Chains: o.Active.Chains, Boxes: o.Active.Boxes, Idle: []string{"fw"}}
			must(t, s.Apply(o))
		},
		"it is removed": func(s *node, o chain.Order) {
			o.Active = &chain.Plan{Version: 2, Chains: o.Active.Chains}
			must(t, s.Apply(o))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, _ := withGroups(t, localBox)
			s.leaves(t, hostPort, someRequest, intoBox)
			end(s, s.Order())
			s.leaves(t, hostPort, someRequest, nowhere)
		})
	}
}

func TestAPortThatNoLongerFacesASwitchLosesItsTrust(t *testing.T) {
	s, _ := withGroups(t, localBox)
	past := steered(packettest.MAC(2), chain.Address("fw", 1), 1, someRequest)
	s.leaves(t, 1, past, toDefault)
	s.Core.SetPort(1, Port{})
	s.leaves(t, 1, past, nowhere)
}

func TestAnOrderThatIsRefusedChangesNothing(t *testing.T) {
	s, _ := withGroups(t, localBox)
	if s.Apply(chain.Order{Format: chain.Format + 1, Active: &chain.Plan{}}) == nil {
		t.Error("it was taken")
	}
	s.leaves(t, hostPort, someRequest, intoBox)
}

func TestNothingIsKeptOfABoxThatHasGone(t *testing.T) {
	s, _ := withGroups(t, localBox)
	s.leaves(t, hostPort, someRequest, intoBox)
	s.SetFailed("fw", true)
	must(t, s.Apply(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 2}}))
	if len(s.failed)+len(s.counts) > 0 || s.Probe("fw", 0, someRequest) {
		t.Error(s.failed, s.counts)
	}
}

func TestAwaitingChainsEndsWhatWasPassedThrough(t *testing.T) {
	s, g := withGroups(t, localBox)
	s.Core = New(s.Cache(), g, Options{})
	s.SetCore(s.Core)
	s.leaves(t, hostPort, someRequest, toDefault)
	s.Await()
	s.leaves(t, hostPort, someRequest, nowhere)
}

func TestOnlyABoxsOwnFramesCountAsHavingCrossedIt(t *testing.T) {
	from := func(src packet.MAC) []byte { return slices.Concat(someRequest[:6], src[:], someRequest[12:]) }
	for box, own := range map[string][]byte{
		"hop: rewriter": from(chain.Address("fw", 1)),
		"hop: mac, mac: ['02:00:00:00:09:01', '02:00:00:00:09:02']": from(packet.MACFrom(0x020000000902)),
	} {
		s, _ := withGroups(t, localBox+", "+box)
		s.leaves(t, outOfBox, own, toDefault)
		s.leaves(t, outOfBox, someRequest, intoBox) // a host that shares the port
	}
	s, _ := withGroups(t, localBox+", vlan: [10, 11]")
	s.leaves(t, outOfBox, from(chain.Address("fw", 1)), nowhere) // which counts only behind a rewriter
}

func TestABoxWithAnAddressGetsOnlyItsOwnAndItsChainsFrames(t *testing.T) {
	s, g := withGroups(t, "at: s1:11, mac: '02:00:00:00:09:01'")
	g.groups[hostPort] = 11
	ssh := request(2000, 22)
	s.leaves(t, hostPort, ssh, nowhere)
	s.leaves(t, hostPort, slices.Concat([]byte{2, 0, 0, 0, 9, 1}, ssh[6:]), 11)
}

func TestALegIsAnnouncedInOnlySoManyVLANs(t *testing.T) {
	s, _ := withGroups(t, localBox)
	for tag := range uint16(maxTags + 1) {
		for port := range uint16(2) {
			s.leaves(t, hostPort, packet.InsertTag(request(2000+port, 80), packet.TypeVLAN, tag+1), intoBox)
		}
	}
	if tags := s.steering.boxes["fw"].legs[0].tags; len(tags) != maxTags || tags[maxTags-1] != maxTags {
		t.Error(tags)
	}
}

func TestOnlyABoxAnswersItsOwnHealthCheck(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s1:5], health: {check: icmp, address: 10.0.0.8, source: 10.0.0.9}}}")
	s := n.switches[1]
	to := func(dst packet.MAC) []byte { return slices.Concat(dst[:], someRequest[6:]) }
	asking := func(host int) []byte {
		return packet.Solicit(packet.Station{MAC: packettest.MAC(8), IP: packettest.IP(8)}, packettest.IP(host))
	}
	s.leaves(t, hostPort, to(chain.ProbeAddress("fw", 0)), nowhere)
	for _, frame := range [][]byte{asking(9), asking(7), to(chain.ProbeAddress("fw", 0)), to(chain.ProbeAddress("other", 0))} {
		s.leaves(t, intoBox, frame, nowhere)
	}
	if len(n.answers) != 2 || s.Probe("other", 0, someRequest) || n.switches[0].Probe("fw", 0, someRequest) {
		t.Error(n.answers)
	}
}

func TestACrossingLastsWhileAnyOfItsFlowsIsInUse(t *testing.T) {
	s, _ := withGroups(t, localBox)
	s.leaves(t, redSender, someRequest, intoBox)
	s.Simulator.Tick(time.Millisecond)
	for now := time.Second; now < 2*crossingIdle; now += time.Second {
		s.leaves(t, redSender, request(2001, 80), intoBox)
		s.Simulator.Tick(now)
	}
	s.leaves(t, outOfBox, someRequest, toRed)
}

func TestOnlyARouterTakesFramesIntoItsOwnGroup(t *testing.T) {
	const own = ", mac: ['02:00:00:00:09:01', '02:00:00:00:09:02'], rewrites: src"
	toBox := slices.Concat([]byte{2, 0, 0, 0, 9, 1}, someRequest[6:])
	for _, c := range []struct {
		box   string
		frame []byte
		want  flow.Port
	}{
		{own, someRequest, nowhere}, {own, toBox, intoBox}, {own + ", rewrite-mac: true", someRequest, intoBox}, {own + ", hop: mac", someRequest, intoBox},
	} {
		s, _ := withGroups(t, localBox+c.box)
		s.leaves(t, redSender, c.frame, c.want)
	}
}

// steerWith gives the switch of withGroups another version of its chains.
func (s *node) steerWith(t *testing.T, chains string) *chain.Plan {
	t.Helper()
	plan := &chain.Plan{Version: 2, Chains: parse(t, "chains: "+chains).Chains, Boxes: s.order.Active.Boxes}
	must(t, s.Apply(chain.Order{Format: chain.Format, Active: plan}))
	return plan
}

func TestAVerdictForOneAddressIsNotUsedForAnother(t *testing.T) {
	for _, address := range []func(int) netip.Addr{packettest.IP, packettest.IP6} {
		for _, field := range []string{"src", "dst"} {
			s, _ := withGroups(t, localBox)
			s.steerWith(t, fmt.Sprintf("{c: {%s: '%v', via: fw}}", field, address(9)))
			spec := packettest.Spec(1, 2, packet.ProtoTCP, 2000, 80)
			spec.Src, spec.Dst = address(1), address(2)
			s.leaves(t, hostPort, spec.Frame(), toDefault)
			*map[string]*netip.Addr{"src": &spec.Src, "dst": &spec.Dst}[field] = address(9)
			s.leaves(t, hostPort, spec.Frame(), intoBox)
		}
	}
}

func TestOnlyDiscoveryAndTrueMulticastGoRoundAChain(t *testing.T) {
	six := func(proto packet.Proto, first uint16) []byte {
		s := packettest.Spec(1, 2, proto, first, 0)
		s.Src, s.Dst, s.Payload = packettest.IP6(1), packettest.IP6(2), make([]byte, 100)
		return s.Frame()
	}
	toAll := func(dst string) []byte {
		s := packettest.Spec(1, 2, packet.ProtoUDP, 2000, 80)
		s.Dst = netip.MustParseAddr(dst)
		return slices.Concat(packet.Broadcast[:], s.Frame()[6:])
	}
	for name, c := range map[string]struct {
		frame []byte
		want  flow.Port
	}{
		"a solicitation":          {six(packet.ProtoICMPv6, packet.ICMPv6Solicit), toDefault},
		"an advertisement":        {six(packet.ProtoICMPv6, packet.ICMPv6Advert), toDefault},
		"other ICMPv6":            {six(packet.ProtoICMPv6, 128), intoBox},
		"UDP from a like port":    {six(packet.ProtoUDP, packet.ICMPv6Solicit), intoBox},
		"multicast":               {toAll("224.0.0.1"), toDefault},
		"a broadcast":             {toAll("255.255.255.255"), toDefault},
		"unicast to all stations": {toAll("10.0.0.2"), nowhere},
	} {
		t.Run(name, func(t *testing.T) {
			s, _ := withGroups(t, localBox)
			s.steerWith(t, "{all: {via: fw}}")
			s.leaves(t, hostPort, c.frame, c.want)
		})
	}
}

func TestAPreparedPlanIsActivatedOnlyByItsOwnVersionAndForGood(t *testing.T) {
	s, _ := withGroups(t, localBox)
	order := chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 1}, Prepared: s.steerWith(t, "{all: {via: fw}}")}
	must(t, s.Apply(chain.Order{Format: chain.Format, Active: order.Active}))
	relayed := func(info uint8) []byte { return steered(packettest.MAC(2), packettest.MAC(1), info, someRequest) }
	s.Pass(1, relayed(2)) // which must leave no verdict behind
	must(t, s.Apply(order))
	for _, info := range []uint8{1, 3, formatBit | 2} {
		s.Pass(1, relayed(info))
		s.leaves(t, hostPort, someRequest, toDefault)
	}
	s.Pass(1, relayed(2))
	s.leaves(t, hostPort, someRequest, intoBox)
	must(t, s.Apply(order)) // as a controller repeats it
	s.leaves(t, hostPort, someRequest, intoBox)
}

func TestAPinNeverLeadsToABoxOfAnotherType(t *testing.T) {
	s, _ := withGroups(t, localBox+", stateful: true")
	s.leaves(t, hostPort, someRequest, intoBox)
	boxes := parse(t, "middleboxes: {fw: {type: ids, at: [s1:4, s1:5]}, new: {type: fw, stateful: true, at: [s1:8, s1:9]}}").Boxes
	must(t, s.Apply(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 2, Chains: s.order.Active.Chains, Boxes: boxes}}))
	s.leaves(t, hostPort, someRequest, nowhere) // since this inner core knows no way to the new one
	s.SetFailed("new", true)
	s.leaves(t, hostPort, someRequest, nowhere)
}

func TestLegsAreAnnouncedOnlyOnceAPeriod(t *testing.T) {
	s := newNetwork(t, oneFirewall).switches[1]
	for _, c := range []struct {
		now   time.Duration
		sends bool
	}{{time.Second, true}, {announcePeriod, false}, {time.Second + announcePeriod, true}} {
		if out := s.Simulator.Tick(c.now); (len(out) > 0) != c.sends {
			t.Errorf("at %v it sent %d frames", c.now, len(out))
		}
	}
}

func TestAFloodedFrameForALocalBoxGoesToNoOtherSwitch(t *testing.T) {
	s := newNetwork(t, oneFirewall).switches[1]
	if out := s.Pass(hostPort, someRequest); len(out) != 1 || out[0].Port != intoBox {
		t.Errorf("it sent %x", out)
	}
}
