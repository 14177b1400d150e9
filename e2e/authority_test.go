package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/testbed"
	"github.com/weirswitch/weir/testbed/traffic"
)

// underAuthority is policed with enforcement: authority.
func underAuthority(t testing.TB, policy, network string) lab {
	t.Helper()
	l := policed(t, policy, network, "", "")
	l.do("kill controller")
	l.changeMode("flows", "authority")
	return l
}

// changeMode starts the controller, which must have been killed, in another mode.
func (l lab) changeMode(from, to string) {
	l.t.Helper()
	l.edit("network.yaml", "enforcement: "+from, "enforcement: "+to)
	l.do("start controller", "topology matches")
}

// awaitAuthorities waits until the rules are in force on just these switches, in
// any partitions, and returns the controller's view.
func (l lab) awaitAuthorities(names ...string) (all api.Authority) {
	l.t.Helper()
	nstest.Eventually(l.t, fmt.Sprint("the rules to be on ", names), func() bool {
		all = show[api.Authority](l, "controller", "authority")
		var holders []string
		for _, p := range all.Partitions {
			holders = append(holders, p.Authorities...)
		}
		slices.Sort(holders)
		return !all.Updating && slices.Equal(holders, names)
	})
	return all
}

func TestOfficeUnderAuthority(t *testing.T) {
	begin(t)
	output, status := run(t, "lab", "test", "--enforcement", "authority", "../examples/office/lab.yaml")
	if status != 0 {
		t.Fatal(output)
	}
}

func TestAuthorityNeedsNoController(t *testing.T) {
	begin(t)
	l := underAuthority(t, "allow() <= hsrc(a)\nallow() <= hsrc(c)\n", "authority: {switches: [s2]}")
	l.awaitAuthorities("s2")
	ping6 := fmt.Sprintf("a runs ping -c 1 -W 1 -I %v %v", packettest.IP6(1), packettest.IP6(4)) // addresses that are sure to be bound
	// d has not spoken yet, and a frame may be lost while the switches hear where it is.
	l.do("a reaches b ping", ping6+" -w 30", "c reaches a tcp 80", "b cannot reach a ping")

	doomed := l.startTalk("c", "d", 7000)
	doomed.back().await(t)
	l.edit("policy", "allow() <= hsrc(c)", "")
	l.sh("controller", "weir reload")
	doomed.wantStopped(t, "after the reload")
	doomed.back().wantStopped(t, "as a reply, after the reload")

	// The controller would count any data that came to it as stray.
	strays := l.dropped("stray")
	l.do("a reaches b udp 7001", "b cannot reach a udp 7002")
	if n := l.dropped("stray") - strays; n != 0 {
		t.Errorf("%v data frames reached the controller", n)
	}
	all := l.awaitAuthorities("s2")
	if !slices.ContainsFunc(all.Lines, func(n control.LineCount) bool { return n.Line == "policy:1:1" && n.Packets > 0 }) {
		t.Errorf("the first line has counted nothing: %+v", all.Lines)
	}
	wantText(t, l.sh("s1", "weir show authority"), "1 partition, 0 authority")

	l.do("kill controller")
	l.sh("a", "ip neighbor flush all")
	l.sh("d", "ip neighbor flush all")
	l.do("a reaches d tcp 81", ping6, "a runs ping -c 1 -W 1 -s 4000 10.0.0.2", "d cannot reach a tcp 81")
	before, flow := l.stats("s1").KernelPackets, l.startTalk("a", "b", 7003)
	nstest.Eventually(t, "the kernel to carry a known flow", func() bool {
		return flow.passes(silence) && l.stats("s1").KernelPackets > before+3
	})

	l.changeMode("authority", "flows")
	l.do("a reaches b tcp 82", "b cannot reach a ping", "controller runs weir show connections => :82")
}

func TestRepartitioningLosesNothing(t *testing.T) {
	begin(t)
	const first = "{switches: [s1]}"
	l := underAuthority(t, "allow() <= hsrc(a) ^ tpdst(\"udp/7000\")\nallow() <= hsrc(b) ^ hdst(c)\nallow() <= hsrc(d) ^ tpdst(\"udp/9\")\n", "authority: "+first)
	l.awaitAuthorities("s1")
	flow := l.startTalk("a", "b", 7000)
	back := flow.back()
	back.await(t)
	stop := background(t, func(ctx context.Context) {
		if !flow.passes(testbed.DefaultPatience) || !back.passes(testbed.DefaultPatience) {
			t.Errorf("datagram %d or its reply was lost", flow.sent)
			<-ctx.Done()
		}
	})
	old := first
	for _, step := range [][]string{{"{switches: [s2]}", "s2"}, {"{replicas: 1, capacity: 10}", "s1", "s2"}, {first, "s1"}} {
		l.edit("network.yaml", old, step[0])
		l.sh("controller", "weir reload")
		l.awaitAuthorities(step[1:]...)
		old = step[0]
	}
	stop()
}

// twoAuthorities is a lab in which a's switch reaches b's directly, the authority
// near at one hop and the authority far at two. Each port has a rule of its own,
// so that a new port is a miss. It has no controller left.
func twoAuthorities(t testing.TB, ports int, cuttable bool) lab {
	var policy strings.Builder
	for i := range ports {
		fmt.Fprintf(&policy, "allow() <= hsrc(a) ^ tpdst(\"udp/%d\")\n", 7000+i)
	}
	l := up(t, `
controller:
  uplinks: s1
  files: {policy: %q}
  config: |
    version: 1
    policy: policy
    enforcement: authority
    switches: [s1, s2, near, far]
    authority: {switches: [near, far]}
    addresses: {subnet: 10.0.0.0/24}
    hosts: {a: {mac: "02:00:00:00:00:01", ip: 10.0.0.1}, b: {mac: "02:00:00:00:00:02", ip: 10.0.0.2}}
switches: {s1: {flags: --flows 4096}, s2: {flags: --flows 4096}, near: {flags: --flows 4096 --workers 1}, far: {flags: --flows 4096}}
hosts:
  a: {mac: "02:00:00:00:00:01", addresses: 10.0.0.1/24}
  b: {mac: "02:00:00:00:00:02", addresses: 10.0.0.2/24}
links: [a s1, b s2, s1 s2, {ends: [s1, near], cuttable: %t}, s2 far]
`, policy.String(), cuttable)
	l.awaitAuthorities("far", "near")
	l.startTalk("a", "b", 7000)
	l.do("near runs weir show authority => 2 hosts", "far runs weir show authority => 2 hosts", "kill controller")
	return l
}

func (l lab) decided(node string) uint64 {
	return show[struct{ Decided uint64 }](l, node, "authority").Decided
}

func TestBackupAuthorityTakesOver(t *testing.T) {
	begin(t)
	const ports = 1000
	l, port := twoAuthorities(t, ports, false), uint16(7000)
	for l.decided("near") == 0 { // link state may still be on its way
		if port++; port == 7000+ports-1 {
			t.Fatal("the nearer authority was not asked")
		}
		l.startTalk("a", "b", port)
	}
	before := l.decided("far")
	l.do("kill near")
	if l.startTalk("a", "b", port+1); l.decided("far") == before {
		t.Error("the backup was not asked")
	}
}

// BenchmarkAuthorityFailure ends when a flow that no cache rule covers has passed.
func BenchmarkAuthorityFailure(b *testing.B) {
	needRoot(b)
	const rounds = 5
	for _, change := range [][2]string{{"down", "up"}, {"cut", "mend"}} {
		b.Run(change[0], func(b *testing.B) {
			l, worst := twoAuthorities(b, 1+rounds, change[0] == "cut"), time.Duration(0)
			for i := range uint16(rounds) {
				flow, start := l.newTalk("a", "b", 7001+i), time.Now()
				l.do("link s1 near " + change[0])
				for !flow.passes(2*time.Millisecond) && time.Since(start) < testbed.DefaultPatience {
				}
				worst = max(worst, time.Since(start))
				l.do("link s1 near "+change[1], "s1 runs weir show neighbors => near")
				time.Sleep(time.Second) // for link state
			}
			reportWorst(b, worst)
		})
	}
}

// BenchmarkAuthorityRate offers the one worker of an authority a new flow in each
// frame, as from an ingress that never caches. The frames that it forwards run out
// of hops at the next switch, so that the other core is left to the generator.
func BenchmarkAuthorityRate(b *testing.B) {
	needRoot(b)
	const ports, ask, span = 1000, 0x45, 3 * time.Second
	l := twoAuthorities(b, ports, false)
	id := func(node string) packet.MAC { return show[struct{ ID packet.MAC }](l, node, "neighbors").ID }
	h := packet.Fabric{Dst: id("near"), Src: id("s1"), Hops: 2, Purpose: ask, Group: show[api.Authority](l, "near", "authority").Edition}
	load := traffic.Load{Frame: append(h.Append(nil), packettest.UDP(1, 2, 7000)...), Flows: ports}
	before, sent := l.decided("near"), 0
	must(b, l.Node("s1").Enter(func() (err error) {
		sent, err = traffic.Generate(b.Context(), "near", load, 100_000_000, span)
		return err
	}))
	b.ReportMetric(float64(sent)/span.Seconds(), "offered/s")
	b.ReportMetric(float64(l.decided("near")-before)/span.Seconds(), "flows/s")
}
