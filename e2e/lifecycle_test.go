package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/testbed"
)

// interfaces describes all that a switch may change on a node's interfaces.
func (l lab) interfaces(node string) string {
	l.t.Helper()
	var text strings.Builder
	must(l.t, l.Node(node).Enter(func() error {
		links, err := netlink.LinkList()
		for _, link := range links {
			a := link.Attrs()
			features, err := driver.Features(a.Name)
			if err != nil {
				return err
			}
			maps.DeleteFunc(features, func(_ string, f driver.Feature) bool { return !f.Active })
			fmt.Fprintf(&text, "%s xdp=%t mtu=%d promiscuous=%d up=%t %v\n", a.Name, a.Xdp != nil && a.Xdp.Attached,
				a.MTU, a.Promisc, a.Flags&net.FlagUp != 0, slices.Sorted(maps.Keys(features)))
		}
		return err
	}))
	return text.String()
}

// awaitInterfaces allows for the kernel releasing things after a process ends.
func (l lab) awaitInterfaces(node, want string) {
	l.t.Helper()
	var got string
	defer func() {
		if got != want {
			l.t.Logf("before:\n%safter:\n%s", want, got)
		}
	}()
	nstest.Eventually(l.t, "the interfaces are as they were", func() bool { got = l.interfaces(node); return got == want })
}

func TestExitRestoresInterfaces(t *testing.T) {
	eachBackend(t, func(t *testing.T, m mode) {
		l := up(t, pair, "stopped: true, "+m.flags(), "", "")
		before, peerBefore := l.interfaces("s1"), l.interfaces("a")
		l.do("start s1", "a reaches b ping")
		if l.interfaces("s1") == before {
			t.Error("the switch changed nothing, so there is nothing to restore")
		}
		l.do("stop s1")
		l.awaitInterfaces("s1", before)
		l.awaitInterfaces("a", peerBefore)
	})
}

func TestKillLeavesNothingThatForwardsAndRestartForwards(t *testing.T) {
	eachBackend(t, func(t *testing.T, m mode) {
		l := up(t, pair, m.flags(), "gro: on", "")
		l.do("a reaches b ping", "restart s1", "a reaches b tcp 80 size 1MB", "a reaches b ping", "kill s1")
		left := regexp.MustCompile(`xdp=true|promiscuous=1|weir0`)
		nstest.Eventually(t, "no program, promiscuous mode or tap is left", func() bool { return !left.MatchString(l.interfaces("s1")) })
		l.do("a cannot reach b ping", "start s1", "a reaches b ping")
	})
}

// procField reads a number from a /proc file of "Name: value" lines.
func procField(t testing.TB, path, name string) int {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	_, rest, _ := strings.Cut(string(text), name+":")
	var n int
	_, err = fmt.Sscan(rest, &n)
	must(t, err)
	return n
}

func TestTwoPortsTakeUnder100MB(t *testing.T) {
	begin(t)
	l := up(t, pair, "", "", "")
	l.do("a reaches b tcp 80 size 10MB")
	resident := float64(procField(t, fmt.Sprintf("/proc/%d/status", l.Node("s1").PID()), "VmRSS")) * 1024 / 1e6
	t.Logf("%.1f MB resident", resident)
	if resident >= 100 {
		t.Error("that is too much")
	}
}

func TestOverloadLosesNoBuffer(t *testing.T) {
	begin(t)
	l := up(t, pair, "flags: --kernel-path off", "", "")
	l.do("a reaches b ping")
	// While the switch is frozen its rings fill, however fast the machine is.
	burst := slices.Repeat([][]byte{packettest.UDP(1, 2, 9)}, 20000)
	l.Node("s1").Signal(syscall.SIGSTOP)
	for range 2 {
		for chunk := range slices.Chunk(burst, 500) {
			if err := l.Node("a").Send(chunk...); !errors.Is(err, syscall.ENOBUFS) {
				must(t, err)
			}
		}
		l.Node("s1").Signal(syscall.SIGCONT)
	}
	l.do("a reaches b tcp 80 size 1MB")
	nstest.Eventually(t, "every buffer is accounted for", func() bool {
		stats := l.stats("s1")
		return stats.Buffers > 0 && stats.MissingBuffers == 0
	})
}

func TestRefusalsAreClearAndChangeNothing(t *testing.T) {
	begin(t)
	l := up(t, pair, "stopped: true", "", "")
	refused := func(command *exec.Cmd, want ...string) {
		t.Helper()
		before := l.interfaces("s1")
		var output strings.Builder
		command.Stdout, command.Stderr = &output, &output
		must(t, l.Node("s1").Launch(command))
		defer time.AfterFunc(testbed.DefaultPatience, func() { _ = command.Process.Kill() }).Stop()
		if err := command.Wait(); command.ProcessState.ExitCode() < 1 {
			t.Errorf("%v: %v", command.Args, err)
		}
		if text := output.String(); len(regexp.MustCompile(`(?m)^weir: `).FindAllString(text, -1)) != 1 {
			t.Errorf("%v: want one error, got:\n%s", command.Args, text)
		}
		wantText(t, output.String(), want...)
		l.awaitInterfaces("s1", before)
	}
	refused(exec.Command("weir", "switch", "a", "nosuch"), "nosuch")
	refused(exec.Command("weir", "switch", "-c", writeFile(t, "s.yaml", "aging: 5s\n"), "a", "b"), "s.yaml:1:1", `did you mean "ageing"?`)
	refused(exec.Command("setpriv", "--bounding-set=-all", "--inh-caps=-all", "weir", "switch", "a", "b"), "CAP_NET_ADMIN")

	l.do("start s1", "a reaches b ping")
	for _, backend := range []string{"auto", "afpacket"} {
		refused(exec.Command("weir", "switch", "--backend", backend, "--state-dir", l.Node("a").StateDir(), "b"), "b", "use")
	}
	l.do("a reaches b tcp 80")
}

func TestPortsComeAndGo(t *testing.T) {
	eachBackend(t, func(t *testing.T, m mode) {
		l := up(t, pair, m.flags(), "gro: on", "")
		awaitPort := func(isUp bool) {
			t.Helper()
			nstest.Eventually(t, fmt.Sprint("port b has up=", isUp), func() bool {
				port := l.port("s1", "b")
				return port.Number == 7 && port.Up == isUp
			})
		}
		l.do("a reaches b ping", "s1 runs weir port del b", "a cannot reach b ping")
		if port := l.port("s1", "b"); port != (portStatus{}) {
			t.Errorf("still there: %+v", port)
		}
		wantText(t, l.interfaces("s1"), "b xdp=false")
		l.do("s1 runs weir port add b=7", "a reaches b tcp 80 size 1MB")
		for _, ends := range []string{"b s1", "s1 b"} { // carrier lost, then the port itself set down
			l.do("link " + ends + " down")
			awaitPort(false)
			l.do("link "+ends+" up", "a reaches b tcp 80 size 1MB")
			awaitPort(true)
		}
		l.do("link b s1 replace", "a reaches b tcp 80 size 1MB", "b reaches a ping6")
		awaitPort(true)
	})
}

func BenchmarkRestartUntilForwarding(b *testing.B) {
	needRoot(b)
	l := up(b, pair, "", "gro: on", "")
	for b.Loop() {
		l.do("restart s1", "a reaches b ping")
	}
	b.Logf("kill -9 to the first ping answered: %v", b.Elapsed()/time.Duration(b.N))
}

func cpuTime(b *testing.B, pid int) time.Duration {
	const scheduled = 2 // the process's CPU clock, as clock_getcpuclockid(3) makes it
	var now unix.Timespec
	must(b, unix.ClockGettime(int32(^pid<<3|scheduled), &now))
	return time.Duration(now.Nano())
}

func BenchmarkIdle(b *testing.B) {
	needRoot(b)
	l := up(b, pair, "", "gro: on", "")
	l.do("a reaches b ping")
	busy := func() time.Duration { return cpuTime(b, l.Node("s1").PID()) }
	before := busy()
	for b.Loop() {
		time.Sleep(3 * time.Second)
	}
	percent := 100 * float64(busy()-before) / float64(b.Elapsed())
	b.ReportMetric(percent, "%core")
	b.Logf("idle: %.2f%% of a core", percent)
}
