package stack

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/sane"
)

func TestFullQueuesDropAndCount(t *testing.T) {
	c := &chains{answers: make(chan answer, 1)}
	for range 2 {
		c.hear("fw", 0, make([]byte, maxAnswerLen+1))
	}
	equal(t, "answers lost", c.unread.Load(), 1)
	equal(t, "the length of one", len((<-c.answers).frame), maxAnswerLen)

	caps := &capabilities{pushes: make(chan pushBack)}
	caps.push(1, capability.Revocation{})
	equal(t, "revocations lost", caps.lost.Load(), 1)

	l := &meshLayer{outbox: make(chan meshMessage)}
	l.queue(mesh.Peer{}, nil)
	equal(t, "link-state messages lost", l.lost.Load(), 1)
}

func TestEarlyLinkStateMessagesAreBoundedAndUsedOnce(t *testing.T) {
	r := start(t, joined())
	for range maxUnsent + 1 {
		r.handlers[linkState](neighborOn(5), nil)
	}
	equal(t, "kept", len(r.authority.layer.early), maxUnsent)
	r.accept(wildcards)
	r.handlers[linkState](neighborOn(5), nil)
	equal(t, "kept under authority", len(r.authority.layer.early), 0)
}

func TestALostNeighborLeavesTheMeshAndOthersOnItsPortStay(t *testing.T) {
	r := start(t, joined())
	r.accept(wildcards)
	second := neighbor.Neighbor{Key: neighbor.Key{Port: 5, ID: packettest.MAC(201), PeerPort: 1}}
	want := func(facing bool) {
		t.Helper()
		var got [2]bool
		r.dp.Update(func() { got = [2]bool{r.authority.layer.mesh.Facing(nil, 5), r.chains.facing[5]} })
		equal(t, "the mesh and the chains face a switch", got, [2]bool{facing, facing})
	}
	r.setNeighbor(5, true)
	r.onChange(neighbor.Change{Neighbor: second, Up: true})
	r.setNeighbor(5, false)
	want(true)
	r.onChange(neighbor.Change{Neighbor: second})
	want(false)
}

// stalledLink takes no message until it ends.
type stalledLink struct {
	fakeLink
	done chan struct{}
}

func (l *stalledLink) Done() <-chan struct{}      { return l.done }
func (l *stalledLink) Send(control.Message) error { <-l.done; return nil }

func TestAStalledControllerHasOneBoundedQueueThatGoesWithIt(t *testing.T) {
	r, l := start(t, joined()), &stalledLink{done: make(chan struct{})}
	var first, second *sane.Controller
	r.dp.Update(func() { first, second = r.capabilities.channelOf(l), r.capabilities.channelOf(l) })
	for range 1000 {
		first.Send(control.Message{})
	}
	close(l.done)
	equal(t, "the queue", first, second)
	equal(t, "some are lost", r.capabilities.lost.Load() > 0, true)
	nstest.Eventually(t, "it is forgotten", func() (gone bool) {
		r.dp.Update(func() { gone = len(r.capabilities.channels) == 0 })
		return gone
	})
}

func TestRevocationsPassBetweenTheCoreAndTheNeighbors(t *testing.T) {
	r := start(t, joined())
	r.accept(sourceRoutes)
	r.setNeighbor(5, true)
	r.handlers[revocations](neighborOn(5), []byte("damaged"))
	equal(t, "judged by the core", r.capabilities.status().RevocationsRefused, 1)
	r.capabilities.push(5, capability.Revocation{})
	nstest.Eventually(t, "one is pushed back", func() (sent bool) {
		r.locked(func() { sent = len(r.payloads) == 1 })
		return sent
	})
}

func TestAControllerThatIsNotFollowedGetsNoReports(t *testing.T) {
	r := start(t, joined(combine.Learning))
	fails(t, r.Accept(&r.link, flows), "cannot be used")
	equal(t, "links", len(r.links), 0)
}

func TestChainsThatAreRefusedLeaveTheStoredOnes(t *testing.T) {
	r := start(t, joined())
	r.accept(withChains)
	ok(t, r.sendChains(1, firewall))
	ok(t, r.Deliver(&r.link, control.ChainConfigs.Of(chain.Order{Format: chain.Format + 1, Active: &chain.Plan{}})))
	r.restart(joined()).want(toFirewall, "after a restart")
}

func TestAVerdictThatCannotBeReadStopsTheStart(t *testing.T) {
	dir := t.TempDir()
	ok(t, os.Mkdir(filepath.Join(dir, verdictFile), 0o700))
	_, err := startIn(t, dir, packettest.MAC(100), joined())
	fails(t, err, verdictFile)
}

func TestAnExpulsionThatCannotBeStoredStillClosesTheSwitch(t *testing.T) {
	r := start(t, joined(combine.Learning))
	r.accept(none)
	r.want(flooded, "accepted")
	path := filepath.Join(r.dir, verdictFile)
	ok(t, errors.Join(os.Remove(path), os.Mkdir(path, 0o700)))
	r.Expel("gone")
	r.wantClosed(notAccepted)
}

func TestNoKindOfLegBecomesATrunkByItsNeighbor(t *testing.T) {
	for box, facing := range map[string]bool{"vlan: 10": false, "hop: port": false, "hop: rewriter": true} {
		r := start(t, joined())
		r.accept(withChains)
		ok(t, r.sendChains(1, "{middleboxes: {fw: {at: p3, "+box+"}}}"))
		r.setNeighbor(3, true)
		equal(t, box+": it may send headers", r.trace(3, steered).Actions != "drop:forged_header", facing)
	}
}

func TestABoxsCheckFollowsItsSettingsAndEndsWithIt(t *testing.T) {
	r := start(t, joined())
	r.accept(withChains)
	ok(t, r.sendChains(1, firewall))
	r.chains.tick()
	ok(t, r.sendChains(2, strings.Replace(firewall, "]}}", "], health: {check: through, interval: 1h}}}", 1)))
	r.chains.tick()
	equal(t, "probes before the interval", len(r.wires.Drain()[3]), 0)
	r.mu.Lock()
	mac := r.chains.watches["fw"].check.MAC
	r.mu.Unlock()
	equal(t, "where the new check probes", mac, chain.ProbeAddress("fw", 1))

	r.wires.SetLink(4, datapath.Link{})
	r.awaitReport("a leg has no carrier", func(c control.ChainReport) bool { return c.Faults["fw"] == "no carrier" })
	ok(t, r.sendChains(3, "{}"))
	r.chains.tick()
	r.chains.read(answer{box: "fw"}) // which came too late
	ok(t, r.Close())
	equal(t, "checks", len(r.chains.watches), 0)
}

func TestAddressLimitsReachTheWayOfForwarding(t *testing.T) {
	for _, forwarding := range []combine.Feature{combine.Learning, combine.Fabric} {
		settings := using(forwarding)
		settings.AddressLimit = 1
		r := start(t, settings)
		for host := range 2 {
			r.wires.Pass(1, packettest.UDP(host+1, 9, 80))
		}
		equal(t, "hosts", reflect.ValueOf(r.Hosts()).Len(), 1)
	}
}

func TestARewritersPortsKeepTheirRoles(t *testing.T) {
	settings := using(combine.Learning, combine.Rewriter)
	settings.Rewriter = []RewriterLeg{{Box: "1", Network: "2", Address: chain.Address("fw", 0)}}
	r := start(t, settings)
	for n, want := range map[flow.Port]bool{1: true, 2: true, 3: false} {
		equal(t, "port "+n.String()+" has a role", r.NamesByNumber(n), want)
	}
	r.want(byRule, "with both ports")
	r.SetPorts(map[flow.Port]Port{1: {Name: "p1"}})
	r.want(dropped, "without the port to the network")
}

func TestEveryPolicyModeSetsItsTablesAsideAsItEnds(t *testing.T) {
	ban, err := flow.ParseMatch("in_port=1,eth_src=" + packettest.MAC(1).String())
	ok(t, err)
	r := start(t, joined())
	for _, policy := range []control.Accept{flows, wildcards, sourceRoutes} {
		r.accept(policy)
		r.accept(withChains)
		ok(t, r.sendChains(1, "{}"))
		r.install(&openflow.FlowMod{Filter: openflow.Filter{Match: ban}})
		r.want(flooded, "with a ban in the tables, after "+policy.Enforcement)
	}
}
