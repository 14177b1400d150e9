package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/internal/nstest"
)

// This file tests that a switch forwards nothing when it cannot follow its network.

// onlyA is a network whose policy lets a reach b, and nothing else.
const onlyA = `{version: 1, switches: [s1, s2], policy: policy, addresses: {subnet: 10.0.0.0/24}, hosts: {` +
	`a: {mac: "02:00:00:00:00:01", ip: 10.0.0.1}, b: {mac: "02:00:00:00:00:02", ip: 10.0.0.2}}, enforcement: %s}`

// twoSwitches has s1 as the root, and s2, which takes more keys, behind it.
func twoSwitches(t *testing.T, network, s1, s2, links string) lab {
	return up(t, `
controller: {uplinks: s1, config: %q, files: {policy: 'allow() <= hsrc("a")'}}
switches: {s1: {%s}, s2: {%s}}
hosts: {a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}}
links: [s1 s2, %s]
`, network, s1, s2, links)
}

const small = "--flows 4096 --metrics " + metricsPort

func (l lab) readiness(node string) string {
	return l.get(node, "http://127.0.0.1:"+metricsPort+"/readyz")
}

func TestASwitchThatCannotEnforceThePolicyStaysOut(t *testing.T) {
	begin(t)
	l := twoSwitches(t, fmt.Sprintf(onlyA, "flows"), "flags: "+small, "stopped: true, config: 'forwarding: learning', flags: "+small, "a s2, b s2")
	const why = "forwarding: learning cannot be used with enforcement: flows"
	l.do("start s2", "b cannot reach a ping", "s2 runs weir show tree => "+why, "b cannot reach a ping", "a cannot reach b ping")
	wantText(t, l.readiness("s2"), why)
	wantText(t, l.Node("s2").Log(), why)
	if strings.Contains(l.Node("controller").Log(), `joined	{"switch": "s2"`) {
		t.Error("the controller counted it as joined")
	}
	l.do("stop controller", "restart s2", "s2 runs weir show tree => "+why, "b cannot reach a ping")

	l.rewrite("s2", "switch.yaml", "{}")
	l.do("start controller", "restart s2", "topology matches", "a reaches b ping", "b cannot reach a ping")
	l.rewrite("s2", "switch.yaml", "ports: [{name: a, vlan: 10}]")
	wantText(t, l.refused("s2", "weir reload"), "vlan or trunk cannot be used with enforcement: flows")
	l.do("a reaches b ping")
}

func TestALearningSwitchWaitsForItsFirstController(t *testing.T) {
	begin(t)
	l := twoSwitches(t, "{version: 1, switches: [s1, s2]}", "flags: "+small, "stopped: true, flags: --forwarding learning "+small, "a s2, b s2")
	l.do("stop controller", "start s2", "a cannot reach b ping")
	wantText(t, l.readiness("s2"), "no controller has accepted")
	l.do("start controller", "a reaches b ping", "stop controller", "restart s2", "a reaches b ping")
}

func (l lab) awaitShut(node, port string, shut bool) {
	l.t.Helper()
	type status struct {
		Name, Shut string
		Up         bool
	}
	nstest.Eventually(l.t, fmt.Sprintf("%s:%s is shut: %v", node, port, shut), func() bool {
		return slices.ContainsFunc(show[[]status](l, node, "ports"), func(p status) bool {
			return p.Name == port && p.Up != shut && strings.Contains(p.Shut, "revoked") == shut
		})
	})
}

func TestARevokedSwitchCarriesNothing(t *testing.T) {
	begin(t)
	const plain = "{version: 1, switches: [s1, s2], chains: {}}"
	for _, c := range []struct{ name, network, flags string }{
		{"flows", fmt.Sprintf(onlyA, "flows"), ""},
		{"authority", fmt.Sprintf(onlyA, "authority"), ""},
		{"capabilities", fmt.Sprintf(onlyA, "capabilities"), ""},
		{"learning", plain, ""},
		{"fabric", plain, " --forwarding fabric"},
	} {
		t.Run(c.name, func(t *testing.T) {
			begin(t)
			flags := "flags: " + small + c.flags
			l := twoSwitches(t, c.network, flags, flags, "a s1, b s2")
			l.do("a reaches b ping", "controller runs weir revoke s2")
			l.awaitShut("s1", "s2", true)
			l.do("a cannot reach b ping", "b cannot reach a ping", "s1 runs weir show ports => s2 is revoked")

			// The port stays shut though the far end is silent and no controller answers.
			l.do("stop controller", "kill s2", "restart s1")
			l.awaitShut("s1", "s2", true)
			nstest.Eventually(t, "the port counts what it drops", func() bool {
				l.sh("s2", "ip address add 10.0.0.9/24 dev s1 && ! ping -c 1 -W 0.1 10.0.0.1 && ip address flush dev s1")
				return l.port("s1", "s2").RxDropped > 0
			})

			l.do("start controller")
			l.enroll("s2", 0)
			l.do("start s2")
			l.awaitShut("s1", "s2", false)
			l.do("topology matches", "a reaches b ping")
		})
	}
}

func TestAnExpelledSwitchForwardsNothingUntilItIsListedAgain(t *testing.T) {
	begin(t)
	l := twoSwitches(t, "{version: 1, switches: [s1, s2], chains: {}}", "flags: "+small, "flags: "+small, "a s2, b s2")
	l.do("a reaches b ping")
	l.edit("network.yaml", "[s1, s2]", "[s1]")
	l.do("reload controller", "s2 runs weir show tree => expelled", "a cannot reach b ping", "restart s2", "a cannot reach b ping")
	wantText(t, l.readiness("s2"), "expelled")
	l.awaitShut("s1", "s2", true)
	l.edit("network.yaml", "[s1]", "[s1, s2]")
	l.do("reload controller", "a reaches b ping")
	l.awaitShut("s1", "s2", false)
}

func TestASwitchThatWasRevokedWhileAwayLearnsOfIt(t *testing.T) {
	begin(t)
	l := twoSwitches(t, "{version: 1, switches: [s1, s2], chains: {}}", "flags: "+small, "flags: "+small, "a s1, b s1")
	l.do("a reaches b ping", "stop s2", "stop s1", "controller runs weir revoke s1")
	l.do("start s1", "s1 runs weir show tree => expelled", "a cannot reach b ping")
}

func TestASwitchReloadsOnCommand(t *testing.T) {
	begin(t)
	l := up(t, `
switches: {s1: {flags: --flows 4096, config: "{}"}}
hosts: {a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}, fw: {}}
links: [a s1, b s1, fw s1]
`)
	l.do("a reaches b ping")
	l.rewrite("s1", "switch.yaml", "{middleboxes: {fw: {at: fw}}, chains: {all: {dst: 10.0.0.2, via: fw}}, ports: [{name: a, cost: 5}]}")
	wantText(t, l.sh("s1", "weir reload 2>&1"), "warning", "has no effect without stp")
	l.do("a cannot reach b ping")
	l.rewrite("s1", "switch.yaml", "\n")
	wantText(t, l.refused("s1", "weir reload"), "is empty")
	must(t, os.Remove(filepath.Join(l.Node("s1").StateDir(), "switch.yaml")))
	wantText(t, l.refused("s1", "weir reload"), "switch.yaml")
}

func TestBadFlagsOfTheSwitchAreBadUsage(t *testing.T) {
	begin(t)
	file := writeFile(t, "switch.yaml", "ports: nowhere")
	for flags, want := range map[string]string{
		"--ageing -1s nowhere":        "ageing",
		"--flow-idle -1s nowhere":     "flow-idle",
		"--address-limit -1 nowhere":  "address-limit",
		"--flows 0 nowhere":           "flows",
		"--workers 65 nowhere":        "workers",
		"--workers 65 -c " + file:     "workers",
		"--stp off nowhere":           "--stp=off",
		"--stp=off --flows 1 nowhere": "flows goes from 16",
	} {
		output, status := run(t, slices.Concat([]string{"switch", "--state-dir", t.TempDir()}, strings.Fields(flags))...)
		if status != 2 || !strings.Contains(output, want) {
			t.Errorf("%s: status %d, and it said: %s", flags, status, output)
		}
	}
}
