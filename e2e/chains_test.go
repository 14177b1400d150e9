package e2e

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/testbed"
)

// crossings says what the captures show of a marked request: for each connection
// that carried it through a firewall, which firewall and to which address. A
// connection counts once the same firewall has passed its reply, and no other any of it.
func crossings(taps map[string]func() [][]byte, mark string) (list []string) {
	passed := func(leg string, src, dst netip.AddrPort) bool {
		return slices.ContainsFunc(sightings(taps[leg](), ""), func(s sighting) bool { return s.src == src && s.dst == dst })
	}
	for i, name := range firewalls {
		for _, s := range sightings(taps[name+" eth1"](), mark) {
			other := firewalls[1-i]
			if passed(name+" eth0", s.dst, s.src) && !passed(other+" eth0", s.src, s.dst) && !passed(other+" eth1", s.dst, s.src) {
				list = append(list, fmt.Sprintf("%v > %s > %v", s.src.Addr(), name, s.dst.Addr()))
			} else {
				list = append(list, "a connection without its replies")
			}
		}
	}
	slices.Sort(list)
	return slices.Compact(list)
}

// The topologies of section 7.2 of the PLayer paper.
func TestTopologiesFollowByReload(t *testing.T) {
	begin(t)
	const (
		client, lb, web1, web2 = "10.0.0.1", "10.0.0.10", "10.0.0.11", "10.0.0.12"
		network                = `{version: 1, switches: [s1, s2], chains: {%s}, middleboxes: {
  fw1: {type: firewall, at: [s1:fw1, s1:fw1.2]}, fw2: {%s, at: [s2:fw2, s2:fw2.2]}, lb: {at: s2:lb, mac: "02:00:00:00:00:10"}}}`
	)
	web := func(name, start, dst, via string) string {
		return fmt.Sprintf("%s: {%s, dst: [%s], proto: tcp, port: 80, via: [%s]},", name, start, dst, via)
	}
	way := func(from, box, to string) string { return from + " > " + box + " > " + to }
	l := datacenter(t)
	var served atomic.Int64
	background(t, func(context.Context) {
		if l.fetchMarked(lb, "") {
			served.Add(1)
		}
		time.Sleep(50 * time.Millisecond)
	})
	for _, topology := range []struct {
		name, chains, fw2, server string
		ways                      []string
	}{
		{"A", "", "type: spare", web1, nil},
		{"B", web("w", "from: s1:client", web1, "firewall"), "type: spare", web1, []string{way(client, "fw1", web1)}},
		{"C", web("w", "from: s1:client", web1, "firewall"), "type: firewall", web1, []string{way(client, "fw1", web1), way(client, "fw2", web1)}},
		{"D", web("w", "from: s1:client", lb, "firewall"), "type: firewall", lb, []string{way(client, "fw1", lb), way(client, "fw2", lb)}},
		{"E", web("w", "after: lb", web1+","+web2, "firewall"), "type: firewall", lb,
			[]string{way(lb, "fw1", web1), way(lb, "fw1", web2), way(lb, "fw2", web1), way(lb, "fw2", web2)}},
		{"F", web("w", "after: lb", web1, "firewall") + web("x", "after: lb", web2, "second"), "type: second", lb,
			[]string{way(lb, "fw1", web1), way(lb, "fw2", web2)}},
	} {
		before := served.Load()
		text := fmt.Sprintf(network, topology.chains, topology.fw2)
		if topology.name == "F" { // which leaves each type without a spare instance
			l.rewrite("controller", "network.yaml", text)
			wantText(t, l.sh("controller", "! weir reload 2>&1"), "this update is unsafe", "pause-for-updates")
			text = "{pause-for-updates: true, " + text[1:]
		}
		l.rewrite("controller", "network.yaml", text)
		l.do("reload controller", "controller runs weir show chains => in force")
		taps := map[string]func() [][]byte{}
		for _, name := range firewalls {
			taps[name+" eth0"], taps[name+" eth1"] = l.tap(name, "eth0"), l.tap(name, "eth1")
		}
		seen, pages := map[string]bool{}, 0
		for attempt := 0; pages < 8 || len(seen) < len(topology.ways); attempt++ {
			if attempt == 300 {
				t.Fatalf("%s: %d pages came, by %v", topology.name, pages, seen)
			}
			mark := fmt.Sprintf("%s-%d-", topology.name, attempt)
			if !l.fetchMarked(topology.server, mark) {
				continue
			}
			var got []string
			nstest.Eventually(t, "the captures show "+mark+" on one of its ways", func() bool {
				got = crossings(taps, mark)
				return len(got) == min(len(topology.ways), 1) && (got == nil || slices.Contains(topology.ways, got[0]))
			})
			if pages++; got != nil {
				seen[got[0]] = true
			}
		}
		nstest.Eventually(t, "the other traffic goes on", func() bool { return served.Load() > before })
	}
}

func TestChainsUnderFailure(t *testing.T) {
	begin(t)
	l := datacenter(t)
	l.do("client reaches web1 tcp 5000 size 1MB") // full-size frames fit
	first, second, web1 := l.tap("fw1", "eth0"), l.tap("fw2", "eth0"), l.tap("web1", "eth0")
	l.do("client reaches web1 udp 5000 size 6000")
	nstest.Eventually(t, "later fragments cross a firewall", func() bool {
		return slices.ContainsFunc(slices.Concat(first(), second()), func(frame []byte) bool {
			var l packet.Layout
			l.Parse(frame, false)
			return l.Traits&packet.LaterFragment != 0
		})
	})

	version := uint8(show[manager.Chains](l, "s1", "chains").Version)
	forged := append(packet.Steered{Dst: web1MAC, Src: chain.Address("fw1", 1), Info: version}.Append(nil), datagramToWeb1(9, "forged")...)
	nstest.Eventually(t, "a host's encapsulated frame is dropped", func() bool {
		must(t, l.Node("client").Send(forged))
		return l.stats("s1").Drops[flow.DropForged.String()] > 0
	})
	nstest.Eventually(t, "the firewalls share the flows", func() bool {
		used := slices.Collect(maps.Values(l.spread()))
		return slices.Contains(used, "fw1") && slices.Contains(used, "fw2")
	})
	if n := len(sightings(web1(), "forged")); n > 0 {
		t.Errorf("%d forged frames arrived", n)
	}
	wantAll := func(name string) {
		t.Helper()
		for port, owner := range l.spread() {
			if owner != name {
				t.Fatalf("flow %d crosses %s, not %s", port, owner, name)
			}
		}
	}

	l.sh("fw2", "ip link set br0 down")
	l.awaitStates("alive", "dead", "s1", "s2", "controller")
	wantAll("fw1")
	l.sh("fw1", "ip link set br0 down")
	l.awaitStates("dead", "dead", "s1", "s2")
	l.do("client cannot reach web1 http 80", "client cannot reach web1 udp 5000 size 6000", "web2 reaches web1 http 80")
	l.do("fw1 runs ip link set br0 up", "fw2 runs ip link set br0 up")
	l.awaitStates("alive", "alive", "s1", "s2")
	l.do("stop lb", "controller runs weir show chains => dead: no good answer to HTTP")

	// Without the controller s1 starts from its stored plan. It never hears that
	// fw2 has died, so s2 redirects.
	l.do("kill controller", "restart s1", "client reaches web1 http 80", "client cannot reach web1 tcp 22", "fw2 runs ip link set br0 down")
	l.awaitStates("alive", "dead", "s2")
	wantAll("fw1")
	l.do("client reaches web1 http 80", "start controller", "fw2 runs ip link set br0 up", "start lb", "client reaches lb http 80")
	l.awaitStates("alive", "alive", "s1", "s2", "controller")
}

func TestANewInstanceBreaksNoConnection(t *testing.T) {
	begin(t)
	const config = `{chains: {echo: {from: client, proto: tcp, port: 5000, via: firewall}}, middleboxes: {` +
		`fw1: {type: firewall, at: [fw1, fw1.2], stateful: true}, fw2: {type: %s, at: [fw2, fw2.2], stateful: true}}}`
	l := up(t, `
switches:
  s1: {flags: "--flows 4096 --metrics %s", config: %q}
hosts:
  client: {addresses: 10.0.0.1/24}
  web1: {addresses: 10.0.0.11/24, services: tcp 5000}
  fw1: {run: %[3]q}
  fw2: {run: %[3]q}
links: [client s1, web1 s1, fw1 s1, fw1 s1, fw2 s1, fw2 s1]
`, metricsPort, fmt.Sprintf(config, "spare"), firewallScript(t))
	l.do("client reaches web1 tcp 5000", "fw2 runs ip -o link show br0 => state UP")
	var conns []net.Conn
	echoAll := func() {
		t.Helper()
		for range 16 {
			conn, err := l.dialFromClient("tcp", "10.0.0.11:5000", testbed.DefaultPatience)
			must(t, err)
			t.Cleanup(func() { conn.Close() })
			conns = append(conns, conn)
		}
		for _, conn := range conns {
			must(t, conn.SetDeadline(time.Now().Add(testbed.DefaultPatience)))
			_, err := conn.Write([]byte{1})
			must(t, err)
			_, err = conn.Read([]byte{0})
			must(t, err)
		}
	}
	echoAll()
	l.rewrite("s1", "switch.yaml", fmt.Sprintf(config, "firewall"))
	l.do("reload s1", "s1 runs weir show chains => firewall (fw1, fw2)")
	l.awaitStates("alive", "alive", "s1")
	for range 3 {
		echoAll()
	}
	nstest.Eventually(t, "new connections use fw2", func() bool { return l.metric("s1", `weir_middlebox_frames_total{middlebox="fw2"}`) > 0 })
}

func TestHealthChecksOfARealHost(t *testing.T) {
	begin(t)
	const config = `{middleboxes: {` +
		`fw1: {at: a, mac: "02:00:00:00:00:01", health: {check: icmp, address: "fd00::1", source: "fd00::99"}},` +
		`fw2: {at: b, mac: "02:00:00:00:00:02", health: {check: tcp, address: 10.0.0.2, source: 10.0.0.99, port: 7}}}}`
	l := up(t, `
switches: {s1: {flags: --flows 4096, config: %q}}
hosts: {a: {}, b: {services: tcp 7}}
links: [a s1, b s1]
`, config)
	l.awaitStates("dead", "dead", "s1")
	l.do("a runs ip address add fd00::1/64 dev eth0", "b runs ip address add 10.0.0.2/24 dev eth0")
	l.awaitStates("alive", "alive", "s1")
	l.do("link b s1 down", "s1 runs weir show chains => dead: no carrier")
}

func TestAFirewallBehindALegacySwitch(t *testing.T) {
	begin(t)
	l := up(t, `
switches:
  s1: {flags: --flows 4096, config: "{middleboxes: {fw: {at: [old, old], hop: rewriter}}, chains: {in: {dst: 10.0.0.2, via: fw}}}"}
  r: {flags: --flows 4096, config: "{rewriter: [{box: fw, leg: 1, at: fw, network: old}, {box: fw, leg: 2, at: fw.2, network: old}]}"}
bridges: {old: {}}
hosts:
  a: {addresses: 10.0.0.1/24}
  b: {addresses: 10.0.0.2/24, services: [http 80, tcp 22]}
  fw: {run: %q}
links: [a s1, b s1, s1 old, old r, fw r, fw r]
`, firewallScript(t))
	l.do("a reaches b http 80", "a cannot reach b tcp 22", "kill r", "a cannot reach b http 80")
}

func TestASwitchStopsLearningOnceAPolicyIsEnforced(t *testing.T) {
	begin(t)
	l := up(t, `
controller: {uplinks: s1, config: "{version: 1, switches: s1, chains: {}}", files: {empty.policy: "# Nothing is allowed."}}
switches: {s1: {flags: --flows 4096}}
hosts: {a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}}
links: [a s1, b s1]
`)
	l.do("a reaches b ping", "stop controller")
	l.rewrite("controller", "network.yaml", "{version: 1, switches: s1, policy: empty.policy, addresses: {subnet: 10.0.0.0/24}}")
	l.do("start controller", "s1 runs test ! -e $WEIR_STATE_DIR/chains.json && echo gone => gone", "a cannot reach b ping")
}

func TestChainsAreChecked(t *testing.T) {
	begin(t)
	const network = "{version: 1, %s, switches: s1, middleboxes: {fw: {at: s1:1}}, chains: {web: {port: 80, via: [%s]}}}"
	for _, c := range []struct{ via, mode, want string }{
		{"fw", "enforcement: none", "ok"}, {"fw, fw", "enforcement: none", "is a loop"},
		{"wf", "enforcement: none", "no middlebox's type"}, {"fw", "policy: office.policy", "cannot be used with enforcement: flows"},
	} {
		output, status := run(t, "policy", "check", "-c", writeFile(t, "network.yaml", fmt.Sprintf(network, c.mode, c.via)))
		if wantText(t, output, c.want); (status == 0) != (c.want == "ok") {
			t.Errorf("status %d for %v", status, c)
		}
	}
}

// BenchmarkFailover is the time from a firewall's silent death until its flows
// arrive through the other.
func BenchmarkFailover(b *testing.B) {
	needRoot(b)
	l := datacenter(b)
	var worst time.Duration
	port := uint16(3000)
	for b.Loop() {
		dying, arrived := l.tap("fw2", "eth0"), l.tap("web1", "eth0")
		send := func(mark string, frames func() [][]byte) bool {
			must(b, l.Node("client").Send(datagramToWeb1(port, mark)))
			time.Sleep(5 * time.Millisecond)
			return slices.ContainsFunc(sightings(frames(), mark), func(s sighting) bool { return s.src.Port() == port })
		}
		nstest.Eventually(b, "a flow crosses fw2", func() bool { port++; return send("before", dying) })
		start := time.Now()
		l.sh("fw2", "ip link set br0 down")
		nstest.Eventually(b, "it moves", func() bool { return send("after", arrived) })
		worst = max(worst, time.Since(start))
		l.sh("fw2", "ip link set br0 up")
		l.awaitStates("alive", "alive", "s1", "s2")
	}
	reportWorst(b, worst)
}

// BenchmarkFirewallTCP sends one stream through the same firewall between the
// same two switches: first as their only link, and then beside it.
func BenchmarkFirewallTCP(b *testing.B) {
	needRoot(b)
	const chains = `{name: %s, ports: [{name: %s, to-switch: true}], middleboxes: {fw: {at: [s1:fw, s2:fw]}}, chains: {all: {dst: 10.0.0.11, via: fw}}}`
	for _, c := range []struct{ name, s1, s2, link string }{
		{"on-path", "{}", "{}", ""},
		{"off-path", fmt.Sprintf(chains, "s1", "s2"), fmt.Sprintf(chains, "s2", "s1"), ", s1 s2"},
	} {
		b.Run(c.name, func(b *testing.B) {
			l := up(b, `
switches: {s1: {config: %q}, s2: {config: %q}}
hosts:
  client: {addresses: 10.0.0.1/24, gro: on}
  web1: {addresses: 10.0.0.11/24, gro: on}
  fw: {run: %q, gro: on}
links: [client s1, web1 s2, fw s1, fw s2%s]
`, c.s1, c.s2, firewallScript(b)+" && nft delete table bridge only_ipv4", c.link) // ARP must cross it on the path
			l.do("client reaches web1 ping")
			var listener net.Listener
			must(b, l.Node("web1").Enter(func() (err error) { listener, err = net.Listen("tcp", ":5000"); return err }))
			defer listener.Close()
			conn, err := l.dialFromClient("tcp", "10.0.0.11:5000", testbed.DefaultPatience)
			must(b, err)
			defer conn.Close()
			far, err := listener.Accept()
			must(b, err)
			defer far.Close()
			go func() {
				_, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{far}, make([]byte, 1<<18))
			}()
			block := make([]byte, 1<<20)
			b.SetBytes(int64(len(block)))
			for b.Loop() {
				_, err := conn.Write(block)
				must(b, err)
			}
		})
	}
}
