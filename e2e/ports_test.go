package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/weirswitch/weir/internal/nstest"
)

// switchProcess is a switch that a test runs by hand, in place of its node's own.
type switchProcess struct {
	pid  int
	log  string // up to when it was running
	stop func()
}

// runSwitch returns once the switch is running.
func (l lab) runSwitch(node string, args ...string) (p switchProcess) {
	l.t.Helper()
	file, err := os.Create(filepath.Join(l.t.TempDir(), "log"))
	must(l.t, err)
	defer file.Close()
	daemon := exec.Command("weir", append([]string{"switch"}, args...)...)
	daemon.Stderr = file
	must(l.t, l.Node(node).Launch(daemon))
	ended := make(chan error, 1)
	go func() { ended <- daemon.Wait() }()
	l.t.Cleanup(func() { _ = daemon.Process.Kill() })
	nstest.Eventually(l.t, "the switch runs", func() bool {
		text, _ := os.ReadFile(file.Name())
		if p.log = string(text); len(ended) > 0 {
			l.t.Fatal(p.log)
		}
		return strings.Contains(p.log, "the switch is running")
	})
	p.pid, p.stop = daemon.Process.Pid, func() {
		must(l.t, daemon.Process.Signal(syscall.SIGTERM))
		must(l.t, <-ended)
	}
	return p
}

func TestTunnelsBetweenHostsCarryTCP(t *testing.T) {
	begin(t)
	for _, m := range modes {
		t.Run(m.String(), func(t *testing.T) {
			t.Parallel()
			l := up(t, pair, m.flags(), "", "")
			for id, outer := range []struct{ prefix, options string }{{"10.0.0.", "noudpcsum"}, {"10.0.0.", "udpcsum"}, {"fd00::", ""}} {
				for n, host := range []string{"a", "b"} {
					l.sh(host, fmt.Sprintf("ip link add t%d mtu 1400 up type vxlan id 1%[1]d remote %s%d dstport 900%[1]d %[4]s; ip address add 10.9.%[1]d.%[5]d/24 dev t%[1]d",
						id, outer.prefix, 2-n, outer.options, n+1))
				}
				l.transfer("a", "b", fmt.Sprintf("10.9.%d.2:5001", id), 3<<20)
			}
			wantText(t, l.sh("b", "nstat -asz TcpInCsumErrors UdpInCsumErrors Udp6InCsumErrors | awk '/Csum/ {n += $2} END {print n, \"errors\"}'"), "0 errors")
			if lost := l.port("s1", "a").RxDropped; lost > 0 && m.backend == "afpacket" {
				t.Errorf("%d segments could not be cut", lost)
			}
		})
	}
}

func TestAbsentPortsAreAwaitedOnlyIfKnownOrOptional(t *testing.T) {
	begin(t)
	l := up(t, pair, "stopped: true", "", "")
	vanish := func(port string) {
		l.sh("s1", fmt.Sprintf("ip link set dev %s down; ip link set dev %[1]s name %[1]s-away", port))
	}
	appear := func(port string) { l.sh("s1", fmt.Sprintf("ip link set dev %s-away name %[1]s", port)) }
	vanish("b")
	output, _ := l.Node("s1").Output(t.Context(), "sh", "-c", "weir switch a b 2>&1; :")
	wantText(t, output, "b: no such interface")

	p := l.runSwitch("s1", "-c", writeFile(t, "s.yaml", "ports: [a, {name: b, optional: true}]"))
	l.do("s1 runs weir show ports => missing")
	appear("b")
	l.do("a reaches b ping")
	p.stop()

	vanish("a")
	vanish("b")
	l.runSwitch("s1", "a", "b")
	appear("a")
	appear("b")
	l.do("a reaches b ping")
	output, _ = l.Node("s1").Output(t.Context(), "sh", "-c", "weir port add c 2>&1; :")
	wantText(t, output, "c: no such interface")
}

func TestARenamedPortKeepsItsVLANAndCanTakeItsNewName(t *testing.T) {
	begin(t)
	l := up(t, pair, "stopped: true", "", "")
	const ports = "ports: [{name: %s, vlan: 10}, {name: b, vlan: 10}]"
	file := writeFile(t, "s.yaml", fmt.Sprintf(ports, "a"))
	p := l.runSwitch("s1", "-c", file)
	l.sh("s1", "ip link set dev a down; ip link set dev a name lan; ip link set lan up")
	l.do("s1 runs weir show ports => a (now lan)", "a reaches b tcp 80")
	must(t, os.WriteFile(file, fmt.Appendf(nil, ports, "lan"), 0o600))
	must(t, syscall.Kill(p.pid, syscall.SIGHUP))
	nstest.Eventually(t, "port 1 is lan", func() bool { return l.port("s1", "lan").Number == 1 })
	l.do("a reaches b tcp 81")
}

// A container or a user may be without /dev/net/tun.
func TestWithoutTapsASwitchFallsBackAndSaysWhy(t *testing.T) {
	begin(t)
	l := up(t, pair, "stopped: true", "", "")
	l.sh("s1", "mount -t tmpfs tmpfs /dev/net")
	wantText(t, l.runSwitch("s1", "a", "b").log, "the best that works (tc: opening /dev/net/tun")
	l.do(everyProtocol...)
}

func TestHostsLearnTheMTUOfATunnelPort(t *testing.T) {
	begin(t)
	for name, options := range map[string]string{"on a device": "dev s%d", "by a route": "df set ttl 6%d"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := up(t, `
switches: {s1: {stopped: true}, s2: {stopped: true}}
hosts: {a: {addresses: [10.0.0.1/24, fd00::1/64]}, b: {addresses: [10.0.0.2/24, fd00::2/64]}}
links: [a s1, b s2, s1 s2]`)
			for n, host := range []string{"a", "b"} {
				me, other := n+1, 2-n
				node := fmt.Sprint("s", me)
				l.sh(node, fmt.Sprintf(`ip address add 192.0.2.%d/24 dev s%d; ethtool -K s%[2]d tso off tx-udp_tnl-segmentation off tx-udp_tnl-csum-segmentation off
					ip link add vx type vxlan id 5 remote 192.0.2.%[2]d dstport 4789 %s`, me, other, fmt.Sprintf(options, other)))
				l.runSwitch(node, host, "vx")
			}
			l.do("a reaches b tcp 80 size 3MB", "a reaches b tcp6 80 size 3MB")
			wantText(t, l.sh("a", "ip route get 10.0.0.2"), "mtu 1450")
			wantText(t, l.sh("a", "ip route get fd00::2"), "mtu 1450")
			l.do("a reaches b ping size 1472")
		})
	}
}

func TestARefusedCaptureLeavesItsFile(t *testing.T) {
	begin(t)
	l, file := up(t, pair, "", "", ""), writeFile(t, "old.pcapng", "kept")
	wantText(t, l.sh("s1", "weir capture nosuch -w "+file+" 2>&1; cat "+file), "no port", "kept")
}
