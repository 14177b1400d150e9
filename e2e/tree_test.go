package e2e

import (
	"cmp"
	"context"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/testbed"
)

// ring has two ways from s3 to the root, of equal length, and a host at each end.
const ring = `
controller: {uplinks: s1, flags: "--metrics ` + metricsPort + `"}
switches:
  s1: {flags: "` + member + `"}
  s2: {flags: "` + member + `"}
  s3: {flags: "` + member + `"}
  s4: {flags: "` + member + `"}
hosts:
  a: {addresses: 10.0.0.1/24}
  b: {addresses: 10.0.0.2/24, services: udp 7}
links:
  - a s1
  - b s3
  - s1 s2
  - {ends: [s2, s3], cuttable: true}
  - s1 s4
  - {ends: [s4, s3], cuttable: true}
`

var otherWay = map[string]string{"s2": "s4", "s4": "s2"}

func TestNetworkExamples(t *testing.T) {
	for name, switches := range map[string]string{"tree": "8", "chain": "10"} {
		t.Run(name, func(t *testing.T) {
			begin(t)
			output, status := run(t, "lab", "test", "../examples/"+name+"/lab.yaml")
			wantText(t, output, switches+" switches authenticated", "ok    topology matches", " 0 failed")
			if status != 0 {
				t.Errorf("status %d", status)
			}
		})
	}
}

func TestTreeHealsAndKeepsRules(t *testing.T) {
	begin(t)
	l := up(t, ring)
	l.addRules("s3", "udp,tp_dst=1,actions=output:1", "udp,tp_dst=2,actions=output:2", "udp,tp_dst=3,actions=output:3", "priority=65535,actions=drop")
	before := l.rules("s3")
	for _, change := range [][2]string{{"down", "up"}, {"cut", "mend"}} {
		parent := l.topology().Member("s3").Parent
		l.do("link s3 " + parent + " " + change[0])
		l.awaitParent("s3", otherWay[parent])
		l.do("topology matches", "link s3 "+parent+" "+change[1], "topology matches")
		if after := l.rules("s3"); after != before {
			t.Errorf("after %s the rules are\n%s\nand were\n%s", change[0], after, before)
		}
	}
	wantText(t, l.sh("s3", "weir show neighbors"), "s2", "s4")
	if got := show[testbed.Topology](l, "controller", "topology"); len(got.Switches) != 4 {
		t.Errorf("topology: %+v", got)
	}
	wantText(t, l.sh("controller", "weir show topology --dot"), "graph weir {", `"s1" -- "s2"`)
}

func TestSecondRootTakesOver(t *testing.T) {
	begin(t)
	l := up(t, "%s", strings.Replace(ring, "uplinks: s1", "uplinks: [s1, s3]", 1))
	l.do("link s1 controller down")
	l.awaitParent("s2", "s3")
	l.awaitParent("s4", "s3")
	nstest.Eventually(t, "s1 joins in band", func() bool { return otherWay[l.topology().Member("s1").Parent] != "" })
	l.do("topology matches")
}

func TestFlowsOutliveTheController(t *testing.T) {
	begin(t)
	l := up(t, ring)
	for _, name := range []string{"s1", "s2", "s3"} {
		l.addRules(name, "in_port=1,actions=output:2", "in_port=2,actions=output:1")
	}
	l.do("a reaches b udp 7")
	var conn net.Conn
	must(t, l.Node("a").Enter(func() (err error) { conn, err = net.Dial("udp4", "10.0.0.2:7"); return err }))
	defer conn.Close()
	// One datagram is in flight and none is sent again, so a single loss ends the flow.
	var echoes atomic.Int64
	stop := background(t, func(ctx context.Context) {
		_, err := conn.Write([]byte("running"))
		if err = cmp.Or(err, conn.SetReadDeadline(time.Now().Add(testbed.DefaultPatience))); err == nil {
			_, err = conn.Read(make([]byte, 16))
		}
		if err != nil {
			t.Errorf("the flow stopped after %d datagrams: %v", echoes.Load(), err)
			<-ctx.Done()
		}
		echoes.Add(1)
		time.Sleep(time.Millisecond)
	})
	defer stop()
	for _, steps := range [][]string{{"kill controller"}, {"start controller", "topology matches"}, {"restart controller", "topology matches"}} {
		l.do(steps...)
		goal := echoes.Load() + 100
		nstest.Eventually(t, "the flow runs after "+steps[0], func() bool { return echoes.Load() >= goal })
	}
}

func TestCertificatesRenew(t *testing.T) {
	begin(t)
	l := up(t, duo)
	var first time.Time
	life := time.Second
	nstest.Eventually(t, "s2 has a new certificate", func() bool {
		if l.metric("s2", "weir_certificate_seconds_left") > 3600 && !first.IsZero() {
			return true
		}
		if time.Now().After(first) { // at first, and again if a busy machine needs longer
			life *= 2
			l.do("kill s2")
			first = l.enroll("s2", life)
			l.do("start s2", "s2 runs weir show tree")
		}
		return false
	})
	time.Sleep(time.Until(first))
	l.do("topology matches", "restart s2", "topology matches")
}

func TestLldpdListsAPort(t *testing.T) {
	begin(t)
	l := up(t, `
controller: {uplinks: s1}
switches: {s1: {flags: --flows 4096, stopped: true}}
hosts:
  a: {run: "mount -t tmpfs tmpfs /run && exec lldpd -d -r"}
links: [a s1]
`)
	l.do("a runs lldpcli show interfaces => eth0", "start s1",
		"a runs lldpcli -f keyvalue show neighbors => lldp.eth0.chassis.name=s1")
	wantText(t, l.sh("a", "lldpcli -f keyvalue show neighbors"), "lldp.eth0.port.ifname=a")
}

// The benchmarks poll the controller, which adds up to 50 ms to their times.

func BenchmarkAuthenticate(b *testing.B) {
	for _, name := range []string{"tree", "chain"} {
		b.Run(name, func(b *testing.B) {
			var worst time.Duration
			for b.Loop() {
				l := example(b, name)
				_, took := l.Authenticated()
				worst = max(worst, took)
				l.Close()
			}
			reportWorst(b, worst)
		})
	}
}

func example(b testing.TB, name string) lab {
	needRoot(b)
	file, err := testbed.Load("../examples/" + name + "/lab.yaml")
	must(b, err)
	built, err := testbed.Up(b.Context(), file, testbed.Options{Weir: weir})
	must(b, err)
	b.Cleanup(built.Close)
	return lab{built, b}
}

func reportWorst(b *testing.B, worst time.Duration) { b.ReportMetric(worst.Seconds()*1e3, "worst-ms") }

// BenchmarkReparent ends when the controller has heard from the switch over its new path.
func BenchmarkReparent(b *testing.B) {
	for _, change := range [][2]string{{"down", "up"}, {"cut", "mend"}} {
		b.Run(change[0], func(b *testing.B) {
			needRoot(b)
			l := up(b, ring)
			var worst time.Duration
			for b.Loop() {
				parent, start := l.topology().Member("s3").Parent, time.Now()
				l.do("link s3 " + parent + " " + change[0])
				l.awaitParent("s3", otherWay[parent])
				worst = max(worst, time.Since(start))
				l.do("link s3 "+parent+" "+change[1], "topology matches")
			}
			reportWorst(b, worst)
		})
	}
}

func BenchmarkControllerRestart(b *testing.B) {
	for _, name := range []string{"tree", "chain"} {
		b.Run(name, func(b *testing.B) {
			l := example(b, name)
			var worst time.Duration
			for b.Loop() {
				start := time.Now()
				l.do("restart controller", "topology matches")
				worst = max(worst, time.Since(start))
			}
			reportWorst(b, worst)
		})
	}
}
