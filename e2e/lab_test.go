package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/nstest"
)

// bridged needs no Weir switch, so these tests are of the labs alone.
const bridged = `
bridges: {br: {}}
hosts:
  a: {addresses: [10.0.0.1/24, fd00::1/64], routes: [default via 10.0.0.2, default via fd00::2]}
  b: {addresses: [10.0.0.2/24, fd00::2/64], services: [http 80, udp 53]}
links: [a br, {ends: [b, br], cuttable: true}]
`

func TestLabLinksFailAndHeal(t *testing.T) {
	begin(t)
	l := up(t, bridged)
	l.do(everyProtocol[:4]...)
	l.do("a reaches b http 80", "a reaches b tcp 80", "a reaches b tcp6 7 size 1MB")
	l.do("link b br cut", "a cannot reach b ping", "b runs cat /sys/class/net/eth0/carrier => 1", "link b br mend", "a reaches b ping")
	l.do("link b br down", "b runs cat /sys/class/net/eth0/carrier => 0", "link b br up", "a reaches b ping")
	l.do("link a br down", "a cannot reach b udp 53", "link a br up", "a reaches b ping6")
	l.do("link a br replace", "link b br replace", "a reaches b ping6", "a runs cat /proc/net/route => 0200000A")
}

func TestLabProbesNoticeOneWayTraffic(t *testing.T) {
	begin(t)
	l := up(t, bridged)
	l.do("a reaches b ping", "a reaches b ping6")
	// b still hears a, but its answers go nowhere.
	must(t, l.Node("b").Enter(func() error {
		var err error
		for _, to := range []string{"10.0.0.1/32", "fd00::1/128"} {
			_, network, _ := net.ParseCIDR(to)
			err = cmp.Or(err, netlink.RouteAdd(&netlink.Route{Dst: network, Type: unix.RTN_BLACKHOLE}))
		}
		return cmp.Or(err, os.WriteFile("/proc/sys/net/ipv4/conf/all/rp_filter", []byte("0"), 0),
			os.WriteFile("/proc/sys/net/ipv4/conf/eth0/rp_filter", []byte("0"), 0))
	}))
	var lines []string
	for _, probe := range []string{"ping", "ping6", "udp 53", "udp6 54", "tcp 80", "tcp6 81"} {
		lines = append(lines, "a cannot reach b "+probe)
	}
	failures := fmt.Sprint(l.Do(t.Context(), lines...))
	for _, line := range lines {
		wantText(t, failures, line+": a probe arrived at b")
	}
}

func TestLabHostsHaveTheirOwnResolver(t *testing.T) {
	begin(t)
	l := up(t, bridged)
	l.sh("a", "test ! -s /etc/resolv.conf && echo nameserver 10.0.0.2 >/etc/resolv.conf")
	wantText(t, l.sh("a", "cat /etc/resolv.conf"), "10.0.0.2")
	l.sh("b", "test ! -s /etc/resolv.conf")
}

func TestLabTestReportsFailures(t *testing.T) {
	begin(t)
	path := writeFile(t, "lab.yaml", "version: 1"+bridged+"steps: [a reaches b ping, a cannot reach b ping, a runs exit 3]")
	output, status := run(t, "lab", "test", path)
	wantText(t, output, "ok    a reaches b ping", "FAIL  a cannot reach b ping", "exit status 3", "1 passed, 2 failed")
	if status != 1 {
		t.Errorf("status %d", status)
	}
}

func TestLabUpExecDown(t *testing.T) {
	begin(t)
	path := writeFile(t, "lab.yaml", "version: 1"+fmt.Sprintf(pair, "", "", ""))
	command := func(status int, want, verb string, args ...string) {
		t.Helper()
		output, got := run(t, append([]string{"lab", verb, "--name", "cli"}, args...)...)
		if got != status || !strings.Contains(output, want) {
			t.Fatalf("lab %s %v: status %d, want %d and %q:\n%s", verb, args, got, status, want, output)
		}
	}
	t.Cleanup(func() { run(t, "lab", "down", "--name", "cli") })
	command(0, "is up", "up", path)
	command(1, "already up", "up", path)
	command(0, "", "do", "a reaches b ping")
	command(0, "02:00:00:00:00:0b", "exec", "s1", "--", "weir", "show", "hosts")
	command(7, "a\n", "exec", "a", "--", "sh", "-c", "uname -n; exit 7")
	command(137, "", "exec", "a", "--", "sh", "-c", "kill -9 $$")
	command(1, `did you mean "s1"?`, "exec", "s2", "--", "true")
	command(0, "", "link", "a", "s1", "down")
	command(0, "down", "exec", "a", "--", "cat", "/sys/class/net/eth0/operstate")
	command(2, "sideways", "link", "a", "s1", "sideways")
	command(0, "", "down")
	command(1, "no lab is up", "exec", "a", "--", "true")
	command(0, "is up", "up", path)
}

func TestLabLeavesNothingBehind(t *testing.T) {
	begin(t)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			// The host's command leaves a daemon that has no parent in the lab.
			path := writeFile(t, "lab.yaml", "version: 1"+fmt.Sprintf(pair, "", "run: (setsid sleep 600 &)", "")+
				`steps: ["a runs echo $WEIR_STATE_DIR >dir.tmp; mv dir.tmp dir", wait 10m]`)
			dir, err := filepath.EvalSymlinks(filepath.Dir(path))
			must(t, err)
			owner := exec.CommandContext(t.Context(), weir, "lab", "test", path)
			owner.Dir = dir
			must(t, owner.Start())
			var stateDir []byte
			nstest.Eventually(t, "the lab is up", func() bool {
				stateDir, _ = os.ReadFile(filepath.Join(dir, "dir"))
				const processes = 5 // the owner, the keeper, the switch and two daemons
				return len(stateDir) > 0 && len(processesIn(dir)) >= processes
			})

			// A cable from a second lab into the first disappears with the first's namespace.
			witness := up(t, "bridges: {w: {}}").Node("w")
			must(t, witness.Enter(func() error {
				cable := netlink.NewVeth(netlink.LinkAttrs{Name: "witness", TxQLen: -1})
				for pid, commandLine := range processesIn(dir) {
					if strings.Contains(commandLine, "\x00switch\x00") {
						cable.PeerName, cable.PeerNamespace = "witness", netlink.NsPid(pid)
						return netlink.LinkAdd(cable)
					}
				}
				return errors.New("the lab has no switch")
			}))

			must(t, owner.Process.Signal(signal))
			if owner.Wait() == nil {
				t.Error("an interrupted test passed")
			}
			nstest.Eventually(t, "no process is left", func() bool { return len(processesIn(dir)) == 0 })
			nstest.Eventually(t, "no file is left", func() bool {
				_, err := os.Stat(filepath.Dir(strings.TrimSpace(string(stateDir))))
				return errors.Is(err, fs.ErrNotExist)
			})
			nstest.Eventually(t, "the namespace is gone", func() bool {
				err := witness.Enter(func() error { _, err := netlink.LinkByName("witness"); return err })
				return errors.As(err, new(netlink.LinkNotFoundError))
			})
		})
	}
}

// processesIn returns the command lines, by process ID, of the processes that
// work in dir.
func processesIn(dir string) map[int]string {
	found := map[int]string{}
	links, _ := filepath.Glob("/proc/[0-9]*/cwd")
	for _, link := range links {
		if target, _ := os.Readlink(link); target == dir {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(link)))
			commandLine, _ := os.ReadFile(filepath.Join(filepath.Dir(link), "cmdline"))
			found[pid] = string(commandLine)
		}
	}
	return found
}
