package stack

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

func joined(more ...combine.Feature) Settings { return using(append(more, combine.Join)...) }

const notAccepted = "no controller has accepted"

func TestAJoinedSwitchIsClosedUntilItIsAccepted(t *testing.T) {
	for _, settings := range []Settings{joined(), joined(combine.Learning), joined(combine.Fabric), joined(combine.OpenFlow)} {
		r := start(t, settings)
		r.install(toPort2)
		r.wantClosed(notAccepted)
		equal(t, "a tool may write", r.toolMayWrite(), false)
		equal(t, "drops", r.dp.Stats().Drops["no_rule"], 1)
		r.restart(settings).wantClosed(notAccepted)
	}
}

func TestTheVerdictOutlastsARestart(t *testing.T) {
	r := start(t, joined(combine.Learning))
	r.accept(none)
	r.want(flooded, "accepted")
	r = r.restart(joined(combine.Learning))
	ok(t, r.Fault())
	r.want(flooded, "after a restart")

	r.id = packettest.MAC(101)
	r.restart(joined(combine.Learning)).wantClosed(notAccepted)
}

func TestSettingsThatCannotEnforceAPolicyCloseTheSwitch(t *testing.T) {
	for _, policy := range []control.Accept{flows, wildcards, sourceRoutes, {}} {
		for _, settings := range []Settings{joined(combine.Learning), joined(combine.Fabric), joined(combine.VLANs), joined(combine.Offload, combine.OffloadLoose)} {
			r := start(t, settings)
			r.accept(none)
			r.install(toPort2)
			r.outputs(1, datagram) // which leaves an entry in the flow table
			err := r.Accept(&r.link, policy)
			equal(t, fmt.Sprint(err, " is a conflict"), errors.As(err, new(combine.Conflict)), true)
			r.wantClosed(err.Error())
			r = r.restart(settings)
			r.wantClosed(err.Error())
			r.accept(none)
			ok(t, r.Fault())
		}
	}
}

func TestAnUnknownModeClosesTheSwitch(t *testing.T) {
	r := start(t, joined(combine.Learning))
	r.accept(none)
	fails(t, r.Accept(&r.link, control.Accept{Enforcement: "later"}), "use a newer weir")
	r.wantClosed("use a newer weir")
}

func TestAnExpelledSwitchIsClosedUntilItIsAcceptedAgain(t *testing.T) {
	for _, reason := range []string{"it was revoked", ""} {
		r := start(t, joined())
		r.accept(withChains)
		ok(t, r.sendChains(1, "{}"))
		r.want(flooded, "with chains")
		r.Expel(reason)
		r.wantClosed("expelled this switch: " + reason)
		fails(t, r.sendChains(2, "{}"), "expelled")
		r = r.restart(joined())
		r.wantClosed("expelled")
		r.accept(withChains)
		r.wantClosed("has not sent its chains")
		ok(t, r.sendChains(1, "{}"))
		r.want(flooded, "accepted again")
	}
}

func TestNoRuleOutlivesItsMode(t *testing.T) {
	all := []control.Accept{flows, wildcards, sourceRoutes, none, withChains}
	r := start(t, joined())
	for _, from := range all {
		for _, to := range all {
			r.accept(from)
			r.install(toPort2)
			r.outputs(1, datagram)
			r.accept(to)
			if from.Enforcement == to.Enforcement && from.Chains == to.Chains {
				equal(t, "rules after the same Accept", r.ruleCount(), 1)
				continue
			}
			equal(t, fmt.Sprint("rules from ", from, " to ", to), r.ruleCount(), 0)
			r.want(dropped, fmt.Sprint("from ", from, " to ", to))
		}
	}
}

func TestGroupsAndMetersGoWithTheRules(t *testing.T) {
	r := start(t, joined())
	r.accept(flows)
	p := r.agent.Pipeline()
	r.dp.Update(func() {
		ok(t, errors.Join(p.GroupMod(&openflow.GroupMod{Group: openflow.Group{ID: 1}}), p.MeterMod(&openflow.MeterMod{Meter: openflow.Meter{ID: 1}})))
	})
	r.Expel("gone")
	r.dp.Update(func() { equal(t, "groups and meters", len(p.Groups())+len(p.Meters(openflow.AllMeters)), 0) })
}

func TestEachModeHasItsOwnCore(t *testing.T) {
	r := start(t, joined())
	for _, a := range []control.Accept{flows, wildcards, sourceRoutes, none, wildcards, flows} {
		r.accept(a)
		r.setNeighbor(1, true)
		r.install(toPort2)
		// Only rules take a plain frame from another switch.
		want := map[string]string{"authority": "drop:no_fabric_header", "capabilities": "drop:no_capability", "flows": "output:2", "none": "output:2"}
		equal(t, a.Enforcement, r.trace(1, datagram).Actions, want[a.Enforcement])
		r.setNeighbor(1, false)
		equal(t, "a host's frame needs a header", r.trace(1, datagram).Actions == "drop:no_fabric_header", false)

		_, err := r.Authority()
		equal(t, "it shows authority rules", err == nil, a.Enforcement == "authority")
		err = r.Deliver(&r.link, control.AuthorityConfigs.Of(control.AuthorityConfig{}))
		equal(t, "it takes authority rules", err == nil, a.Enforcement == "authority")
		_, err = r.Capabilities()
		equal(t, "it shows capabilities", err == nil, a.Enforcement == "capabilities")
		err = r.Deliver(&r.link, control.CapabilityTerms.Of(control.Terms{}))
		equal(t, "it reads terms", !errors.Is(err, errNoCapabilities), a.Enforcement == "capabilities")
		err = r.Deliver(&r.link, control.CapabilityUpdates.Of(control.CapabilityUpdate{}))
		equal(t, "it reads grants", !errors.Is(err, errNoCapabilities), a.Enforcement == "capabilities")
	}
}

func TestOnlyAPortWithANeighborMayBringCapabilities(t *testing.T) {
	r := start(t, joined())
	r.accept(sourceRoutes)
	claim := append(packet.AppendEthernet(nil, packettest.MAC(2), packettest.MAC(1), packet.TypeWeir), make([]byte, 46)...)
	for _, facing := range []bool{false, true, false} {
		r.setNeighbor(1, facing)
		equal(t, "taken for forged", r.trace(1, claim).Actions == "drop:forged_header", !facing)
	}
}

func TestCapabilityKeysDoNotReturnWithTheMode(t *testing.T) {
	r := start(t, joined())
	r.accept(sourceRoutes)
	r.dp.Update(func() {
		channel := r.capabilities.channelOf(&r.link)
		channel.Key = func(uint32) (*capability.Key, error) { return capability.NewKey(0, 1, capability.NewSecret()) }
		ok(t, r.capabilities.Agree(channel, control.Terms{Lifetime: time.Minute, Rekey: time.Hour}))
	})
	equal(t, "keys", len(r.capabilities.status().Keys), 1)
	r.accept(flows)
	r.accept(sourceRoutes)
	equal(t, "keys", len(r.capabilities.status().Keys), 0)
}

func TestToolsChangeRulesOnlyWhereNoPolicyRestsOnThem(t *testing.T) {
	r := start(t, joined(combine.Listen))
	for _, a := range []control.Accept{none, flows, none, wildcards, none, sourceRoutes, none, withChains} {
		r.accept(a)
		equal(t, fmt.Sprint("a tool may write under ", a), r.toolMayWrite(), a.Enforcement == "none" && !a.Chains)
	}
	equal(t, "warnings", len(r.Warnings()), 1)
	equal(t, "a tool may write without a network", start(t, using(combine.OpenFlow)).toolMayWrite(), true)
}

func TestRulesThatAreSetAsideBlockNoHost(t *testing.T) {
	r := start(t, joined(combine.Learning))
	r.accept(none)
	ban, err := flow.ParseMatch("in_port=1,eth_src=" + packettest.MAC(1).String())
	ok(t, err)
	r.install(&openflow.FlowMod{Filter: openflow.Filter{Match: ban}})
	r.want(flooded, "with a ban in the tables")
}

func TestKeptRulesReturnOnlyInTheirMode(t *testing.T) {
	settings := joined(combine.KeepRules)
	r := start(t, settings)
	r.accept(flows)
	r.install(toPort2)
	r = r.restart(settings)
	r.want(byRule, "after a restart")
	r.accept(flows)
	r.want(byRule, "accepted again")

	ok(t, os.Remove(filepath.Join(r.dir, verdictFile)))
	r = r.restart(settings)
	r.want(byRule, "with the folder of a release that stored no verdict")

	r.accept(sourceRoutes)
	r.install(toPort2)
	equal(t, "rules of another mode", r.restart(settings).ruleCount(), 0)
}

func TestChainsAreAwaitedKeptAndDiscarded(t *testing.T) {
	for _, settings := range []Settings{joined(), joined(combine.Learning)} {
		r := start(t, settings)
		r.accept(none)
		r.outputs(1, datagram)
		r.accept(withChains)
		r.wantClosed("has not sent its chains")
		equal(t, "the reason", r.trace(1, datagram).Actions, "drop:no_chain_plan")
		r = r.restart(settings)
		r.wantClosed("has not sent its chains")

		r.accept(control.Accept{Chains: true})
		ok(t, r.sendChains(7, firewall))
		r.want(toFirewall, "with chains")
		r.awaitReport("they are acknowledged", func(c control.ChainReport) bool { return c.Serial == 7 })
		r = r.restart(settings)
		r.want(toFirewall, "after a restart")
		ok(t, r.Configure(settings))
		r.want(toFirewall, "after a reload")

		_ = r.Accept(&r.link, flows) // which one of the two cannot follow
		r.want(dropped, "under a policy")
		status, _, _ := r.Chains()
		equal(t, "chains under a policy", len(status.Chains), 0)
		r.accept(withChains)
		r.wantClosed("has not sent its chains")
		r.restart(settings).wantClosed("has not sent its chains")
	}
}

func TestChainsThatComeWithoutAnAcceptAreJudgedLikeOne(t *testing.T) {
	r := start(t, joined())
	r.accept(none)
	ok(t, r.sendChains(1, firewall))
	r.want(toFirewall, "with the first chains")
	r.restart(joined()).want(toFirewall, "after a restart")

	r = start(t, joined(combine.OpenFlow))
	r.accept(none)
	r.install(toPort2)
	fails(t, r.sendChains(1, firewall), "cannot be used with chains")
	r.wantClosed("cannot be used with chains")
	equal(t, "it kept them", r.chains.received, false)

	r = start(t, joined())
	r.accept(flows)
	fails(t, r.sendChains(1, "{}"), "cannot be used with enforcement: flows")
	r.want(dropped, "with chains under a policy")
}

func TestChainsThatCannotBeTakenAreNotAcknowledged(t *testing.T) {
	r := start(t, joined(combine.Learning))
	r.accept(none)
	ok(t, r.Deliver(&r.link, control.ChainConfigs.Of(chain.Order{Format: chain.Format + 1, Serial: 3, Active: &chain.Plan{}})))
	r.awaitReport("they are refused", func(c control.ChainReport) bool { return c.Serial == 0 && strings.Contains(c.Refusal, "format") })
	r.wantClosed("has not sent its chains")
	r = r.restart(joined(combine.Learning))
	r.accept(withChains)

	ok(t, os.MkdirAll(filepath.Join(r.dir, chainsFile, "in the way"), 0o700))
	ok(t, r.sendChains(4, "{}"))
	r.awaitReport("they cannot be stored", func(c control.ChainReport) bool { return c.Serial == 0 && strings.Contains(c.Refusal, chainsFile) })
	r.wantClosed("has not sent its chains")
}

func TestAVerdictThatCannotBeStoredClosesTheSwitch(t *testing.T) {
	r := start(t, joined(combine.Learning))
	path := filepath.Join(r.dir, verdictFile)
	ok(t, errors.Join(os.Remove(path), os.Mkdir(path, 0o700)))
	fails(t, r.Accept(&r.link, none), verdictFile)
	r.wantClosed(notAccepted)
	r.accept(none) // the failure has cleared the way
	r.want(flooded, "once it is stored")
}

func TestStateFolders(t *testing.T) {
	const (
		marker = `{"format":1,"serial":0,"active":null}`
		plain  = `{"format":1,"serial":1,"active":{"version":1}}`
	)
	sample, err := os.ReadFile("testdata/v1/" + verdictFile)
	ok(t, err)
	for _, c := range []struct{ name, verdict, chains, outputs, fault, err string }{
		{name: "a release's chains", chains: plain, outputs: flooded},
		{name: "a release's note that chains will come", chains: marker, outputs: dropped, fault: "has not sent its chains"},
		{name: "the sample", verdict: string(sample), chains: plain, outputs: flooded},
		{name: "chains that a crash left behind", verdict: strings.Replace(string(sample), "true", "false", 1), chains: "{", outputs: flooded},
		{name: "another switch's chains", verdict: strings.Replace(string(sample), ":64", ":65", 1), chains: plain, outputs: dropped, fault: notAccepted},
		{name: "damaged chains", chains: "{", err: "remove the file"},
		{name: "newer chains", chains: `{"format":2}`, err: "remove the file"},
		{name: "a damaged verdict", verdict: "{", err: "damaged"},
		{name: "a newer verdict", verdict: strings.Replace(string(sample), `"version":1`, `"version":2`, 1), err: "newer Weir"},
	} {
		t.Run(c.name, func(t *testing.T) {
			dir := t.TempDir()
			for name, text := range map[string]string{verdictFile: c.verdict, chainsFile: c.chains} {
				if text != "" {
					ok(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
				}
			}
			r, err := startIn(t, dir, packettest.MAC(100), joined(combine.Learning))
			if c.err != "" {
				fails(t, err, c.err)
				return
			}
			ok(t, err)
			r.want(c.outputs, "at the start")
			if c.fault != "" {
				fails(t, r.Fault(), c.fault)
			}
			if c.verdict != "" && c.verdict != string(sample) {
				r.accept(withChains)
				r.restart(joined(combine.Learning)).wantClosed("has not sent its chains")
			}
		})
	}
}

func TestFeaturesAndMTUsFollowTheMode(t *testing.T) {
	r := start(t, joined())
	r.setNeighbor(5, true)
	want := func(when string, unwrap, fragments bool, headroom int) {
		t.Helper()
		equal(t, when, r.features(), datapath.Features{Unwrap: unwrap, Fragments: fragments, Divert: true})
		r.awaitMTU(5, 1500+headroom)
		r.awaitMTU(1, 1500)
	}
	want("closed", false, false, 0)
	r.accept(sourceRoutes)
	want("capabilities", false, true, flow.Headroom)
	r.accept(wildcards)
	want("authority", true, true, meshHeadroom)
	r.accept(flows)
	want("flows", false, true, 0)
	r.accept(withChains)
	ok(t, r.sendChains(1, firewall))
	want("chains", true, true, packet.SteeredLen)
	ok(t, r.sendChains(2, "{}"))
	want("after the last chain", false, false, 0)

	c := chainsOf(t, firewall)
	ok(t, r.Deliver(&r.link, control.ChainConfigs.Of(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 2}, Prepared: &chain.Plan{Version: 3, Chains: c.Chains, Boxes: c.Boxes}})))
	want("before the next chain", true, true, packet.SteeredLen)
	r.setNeighbor(5, false)
	r.fitMTUs()
	want("without the neighbor", true, true, packet.SteeredLen)
	r.Expel("gone")
	want("expelled", false, false, 0)
}

func TestTheMeshRunsOnlyUnderAuthority(t *testing.T) {
	r := start(t, joined())
	var heard [][]byte
	other := start(t, using(combine.Learning))
	other.dp.Update(func() {
		m := mesh.New(other.cache, mesh.Config{ID: neighborOn(5).ID, Send: func(_ mesh.Peer, payload []byte) { heard = append(heard, payload) }})
		m.Link(mesh.Peer{Port: 1, ID: r.id, PeerPort: 5}, true)
	})
	state := func() (switches int, facing bool) {
		r.dp.Update(func() {
			m := r.authority.layer.mesh
			switches, facing = len(m.Status().Switches), m.Facing(nil, 5)
		})
		return switches, facing
	}
	want := func(when string, runs bool) {
		t.Helper()
		switches, facing := state()
		equal(t, when+", it has a link", facing, runs)
		equal(t, when+", it knows the other switch", switches == 2, runs)
	}
	r.accept(flows)
	r.setNeighbor(5, true)
	for _, payload := range heard {
		r.handlers[linkState](neighborOn(5), payload)
	}
	want("under flows", false)
	r.accept(wildcards)
	want("under authority", true)
	nstest.Eventually(t, "it advertises itself", func() (sent bool) {
		r.locked(func() { sent = len(r.payloads) > 0 })
		return sent
	})
	r.accept(flows)
	want("after authority", false)
	r.accept(wildcards)
	want("under authority again", true)
}

func TestAClosedSwitchSendsNoProbes(t *testing.T) {
	r := start(t, joined())
	r.accept(withChains)
	ok(t, r.sendChains(1, strings.Replace(firewall, "]}}", "], health: through}}", 1)))
	nstest.Eventually(t, "it probes", func() bool { return len(r.wires.Drain()[3]) > 0 })
	r.awaitReport("the box is dead", func(c control.ChainReport) bool { return c.Faults["fw"] != "" })
	r.want(dropped, "with a dead firewall")

	r = r.restart(joined(combine.OpenFlow))
	r.chains.tick()
	equal(t, "checks", len(r.chains.watches), 0)
	equal(t, "features", r.features(), datapath.Features{Divert: true})
}
