package manager

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// bench is a switch whose settings are given as the text of its file.
type bench struct {
	*Switch
	t   *testing.T
	dir string
}

// newBench makes the interfaces p1 to p6, and starts a switch.
func newBench(t *testing.T, file string) *bench {
	nstest.Require(t)
	for n := 1; n <= 6; n++ {
		wiretest.Pair(t, fmt.Sprint("p", n), fmt.Sprint("far", n), wiretest.Options{})
	}
	b := &bench{t: t, dir: t.TempDir()}
	b.Switch = must(Start(b.settings(file), zap.NewNop()))
	t.Cleanup(func() { b.Close() })
	nstest.Eventually(t, "the ports are up", func() bool {
		return !slices.ContainsFunc(b.portInfo(), func(p PortInfo) bool { return !p.Up })
	})
	return b
}

func (b *bench) settings(file string) Config {
	c := Config{StateDir: b.dir, Workers: 1, Flows: 1024, Backend: "afpacket"}
	if err := yamlfile.Decode("switch.yaml", file, &c); err != nil {
		b.t.Fatal(err)
	}
	return c
}

func (b *bench) reload(file string) error { return b.Reload(b.settings(file)) }

// passes reports whether a frame on one port would leave by another.
func (b *bench) passes(in, out flow.Port, frame []byte) bool {
	t, err := b.datapath.Trace(in, frame)
	return err == nil && slices.Contains(t.Outputs, out)
}

// never fails the test if something holds at any moment of a change.
func (b *bench) never(what string, holds func() bool, change func()) {
	b.t.Helper()
	var seen, done atomic.Bool
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for !done.Load() {
			if holds() {
				seen.Store(true)
			}
		}
	})
	change()
	done.Store(true)
	watcher.Wait()
	if seen.Load() || holds() {
		b.t.Error(what)
	}
}

func (b *bench) wantReloaded(file string) {
	b.t.Helper()
	if err := b.reload(file); err != nil {
		b.t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), text) {
		t.Errorf("got the error %v, want %q", err, text)
	}
}

var (
	broadcast = frameFrom(2)
	datagram  = packettest.UDP(1, 2, 80)
)

func tagged(vlan byte) []byte {
	return slices.Concat(broadcast[:2*len(packet.MAC{})], []byte{0x81, 0, 0, vlan}, broadcast[2*len(packet.MAC{}):])
}

func TestADepartingPortKeepsItsVLAN(t *testing.T) {
	for name, more := range map[string]string{"alone": "", "with new chains": "middleboxes: {fw: {at: p4}}"} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, "ports: [{name: p1, vlan: 10}, {name: p2, vlan: 20}]")
			b.never("p2 got into VLAN 10", func() bool { return b.passes(1, 2, broadcast) || b.passes(2, 1, tagged(10)) }, func() {
				b.wantReloaded("ports: [{name: p1, vlan: 10}, {name: p3, vlan: 10}, p4]\n" + more)
			})
			nstest.Eventually(t, "the new port is in its VLAN", func() bool { return b.passes(1, 3, broadcast) })
		})
	}
}

func TestARenamedPortTakesItsNewSettingsInOneStep(t *testing.T) {
	b := newBench(t, "ports: [{name: p1, vlan: 10}, {name: p2, vlan: 20}, {name: p3, vlan: 30}]")
	link := must(netlink.LinkByName("p2"))
	if err := errors.Join(netlink.LinkSetDown(link), netlink.LinkSetName(link, "q2"), netlink.LinkSetUp(link)); err != nil {
		t.Fatal(err)
	}
	nstest.Eventually(t, "the switch sees the new name", func() bool { p := must(b.port("p2")); return p.Interface == "q2" && p.Up })
	b.never("the port got into VLAN 10", func() bool { return b.passes(1, 2, broadcast) }, func() {
		wantError(t, b.reload("ports: [{name: p1, vlan: 10}, {name: q2, vlan: 10}, nowhere]"), "no such interface")
		b.wantReloaded("ports: [{name: p1, vlan: 10}, {name: q2, vlan: 30}, {name: p3, vlan: 30}]")
	})
	if p := must(b.port("2")); p.Name != "q2" || !b.passes(3, 2, broadcast) {
		t.Errorf("the port is %+v", p)
	}
}

func TestADepartingPortKeepsItsGroup(t *testing.T) {
	b := newBench(t, "{forwarding: fabric, ports: [p1, {name: p2, group: 2}, p4]}")
	nstest.Eventually(t, "the ports settle", func() bool { return b.passes(1, 3, broadcast) })
	b.never("p2 got into group 1", func() bool { return b.passes(1, 2, broadcast) || b.passes(2, 1, broadcast) }, func() {
		b.wantReloaded("{forwarding: fabric, ports: [p1, p3, p4]}")
	})
}

func TestAFailedReloadIsNeverInForce(t *testing.T) {
	b := newBench(t, "ports: [{name: p1, vlan: 10}, {name: p2, vlan: 20}]")
	b.never("the refused file let a frame through", func() bool { return b.passes(1, 2, broadcast) || b.passes(1, 3, broadcast) }, func() {
		wantError(t, b.reload("ports: [p1, p2, p3, p4, nowhere]"), "no such interface")
	})
	if len(b.portInfo()) != 2 {
		t.Errorf("the ports are %+v", b.portInfo())
	}
}

func TestAFailedAdditionLeavesTheNumbersOwnerAlone(t *testing.T) {
	b := newBench(t, "ports: [{name: p1, vlan: 10}, {name: p2, vlan: 20}, {name: p3, vlan: 10}]")
	must(b.delPort("p3"))
	b.never("p2 took the VLAN of p3", func() bool { return b.passes(1, 2, broadcast) }, func() {
		for range 2000 {
			_, err := b.addPort("p3=2")
			wantError(t, err, "is taken by p2")
		}
	})
}

func TestAPortThatIsAddedAgainGetsItsNumberFromTheFile(t *testing.T) {
	b := newBench(t, "ports: [p1, p2=2, p3=9]")
	must(b.delPort("p2"))
	must(b.delPort("p3"))
	if got := fmt.Sprint(must(b.addPort("p4")), must(b.addPort("p3"))); got != "3 9" {
		t.Errorf("they became ports %s", got)
	}
}

const firewalled = "middleboxes: {fw: {at: [p3, p4]}}, chains: {web: {dst: 10.0.0.2, via: fw}}"

func TestAReloadReturnsWithItsChainsInForce(t *testing.T) {
	b := newBench(t, "ports: [p1, p2, p3, p4]")
	b.wantReloaded("{ports: [p1, p2, p3, p4], " + firewalled + "}")
	if b.passes(1, 2, datagram) {
		t.Error("a frame goes around the new firewall")
	}
}

func TestANewPortWaitsForTheChainsThatCameWithIt(t *testing.T) {
	b := newBench(t, "ports: [p1, p3=3, p4=4]")
	b.never("a frame reached p2 around the firewall", func() bool { return b.passes(1, 2, datagram) }, func() {
		b.wantReloaded("{ports: [p1, p2, p3=3, p4=4], " + firewalled + "}")
	})
	nstest.Eventually(t, "it goes to the firewall", func() bool { return b.passes(1, 3, datagram) })
}

func TestAPortChangesItsVLANTogetherWithTheChains(t *testing.T) {
	b := newBench(t, "ports: [{name: p1, vlan: 10}, {name: p2, vlan: 20}, p3, p4]")
	b.never("a frame reached p2 around the firewall", func() bool { return b.passes(1, 2, datagram) }, func() {
		b.wantReloaded("{ports: [{name: p1, vlan: 10}, {name: p2, vlan: 10}, p3, p4], " + firewalled + "}")
	})
}

func TestALegsNumberIsNotGivenToAnotherPort(t *testing.T) {
	for name, file := range map[string]string{
		"chains":   "{ports: [p1, p2, p3], middleboxes: {fw: {at: 2}}, chains: {web: {dst: 10.0.0.2, via: fw}}}",
		"rewriter": "{ports: [p1, p2, p3], rewriter: [{box: fw, leg: 1, at: p2, network: p1}]}",
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, file)
			must(b.delPort("p2"))
			n := must(b.addPort("p5"))
			nstest.Eventually(t, "the port is up", func() bool { return must(b.port("p5")).Up })
			if name == "chains" && n == 2 || name == "rewriter" && b.passes(n, 1, datagram) {
				t.Error("the new port passes for the middlebox")
			}
		})
	}
}

func TestReloadsThatCannotTakeEffectAreRefused(t *testing.T) {
	b := newBench(t, "{stp: on, ports: [p1, p2]}")
	for file, want := range map[string]string{
		"{stp: on, ports: [p1, p2=7]}":                   "p2 is port 2",
		"{stp: on, ports: [p1, p3=2]}":                   "is taken by p2",
		"{stp: on}":                                      "lists no ports",
		"{stp: on, stp-priority: 4096, ports: [p1, p2]}": "stp-priority changes only with a restart",
	} {
		wantError(t, b.reload(file), want)
		if len(b.portInfo()) != 2 {
			t.Fatalf("after %s the ports are %+v", file, b.portInfo())
		}
	}
	b.wantReloaded("{stp: on, ports: []}")
}

func TestValuesThatCannotWorkAreRefused(t *testing.T) {
	for file, want := range map[string]string{
		"ports: [{name: a, vlan: 0}]":                        "every VLAN",
		"ports: [{name: a, vlan: }]":                         "every VLAN",
		"ports: [{name: a, trunk: []}]":                      "every VLAN",
		"{forwarding: fabric, ports: [{name: a, group: 0}]}": "numbered from 1",
		"ports: [{name: a, number: 70000}]":                  "port numbers go from 1",
		"ports: [{name: a/b, optional: true}]":               "no interface can",
		"ports: [{name: sixteen-letters-, optional: true}]":  "no interface can",
		"workers: 65":    "workers",
		"cpus: 0-64":     "workers",
		"flows: 15":      "flows",
		"metrics: 70000": "metrics",
		"{ports: [a], rewriter: [{box: f, leg: 1, at: a, network: b}]}": `no port "b"`,
	} {
		var c Config
		if err := yamlfile.Decode("switch.yaml", file, &c); err != nil {
			t.Fatal(err)
		}
		if err := c.Check(); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got the error %v, want %q", file, err, want)
		}
	}
}

func TestHarmlessSettingsOfTheReleaseGetAWarning(t *testing.T) {
	for file, want := range map[string]string{
		"ports: [a, {name: b, vlan: 10, trunk: []}, {name: c, vlan: 0, trunk: 10}]": "",
		"flows: 0":                             "switch.yaml:1:1: flows cannot be 0",
		"ports: [{name: a, address-limit: 0}]": "address-limit cannot be 0",
		"{cpus: 0-3, workers: 2}":              "only the first 2",
		"{ports: a, middleboxes: {fw: {at: a, health: {check: carrier, path: /x}}}}": `middlebox "fw"`,
		"flow-idle: 60d":  "flow-idle is at most",
		"stp-priority: 0": "no effect without stp",
	} {
		var c Config
		if err := cmp.Or(yamlfile.Decode("switch.yaml", file, &c), c.Check()); err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(c.warnings(), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got the warnings %q, want %q", file, got, want)
		}
	}
}
