package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
)

// pair is hosts a and b on switch s1. It takes the switch's settings, the
// hosts' and the links'.
const pair = `
switches:
  s1: {%[1]s}
hosts:
  a: {addresses: [10.0.0.1/24, fd00::1/64], mac: 02:00:00:00:00:0a, %[2]s}
  b: {addresses: [10.0.0.2/24, fd00::2/64], mac: 02:00:00:00:00:0b, %[2]s}
links:
  - {ends: [a, s1], %[3]s}
  - {ends: [b, s1], %[3]s}
`

// everyProtocol has fragments at any MTU.
var everyProtocol = []string{
	"a reaches b ping", "b reaches a ping6",
	"a reaches b udp 53", "b reaches a udp6 53",
	"a reaches b tcp 80 size 2MB", "b reaches a tcp6 80 size 2MB",
	"b reaches a ping size 20000", "a reaches b ping6 size 20000",
	"b reaches a udp 7 size 20000", "a reaches b udp6 7 size 20000",
}

type mode struct{ backend, kernelPath string }

func (m mode) String() string { return m.backend + ",kernel-path=" + m.kernelPath }

func (m mode) flags() string {
	return fmt.Sprintf("flags: --backend %s --kernel-path %s", m.backend, m.kernelPath)
}

var modes = []mode{{"tc", "on"}, {"tc", "off"}, {"afxdp", "on"}, {"afxdp", "off"}, {"afxdp-generic", "on"}, {"afxdp-generic", "off"}, {"afpacket", "on"}, {"afpacket", "off"}}

// eachBackend runs a test with the kernel path on.
func eachBackend(t *testing.T, test func(*testing.T, mode)) {
	begin(t)
	for _, m := range modes {
		if m.kernelPath == "on" {
			t.Run(m.backend, func(t *testing.T) {
				t.Parallel()
				test(t, m)
			})
		}
	}
}

func TestHostsJustWork(t *testing.T) {
	begin(t)
	for _, m := range modes {
		for _, gro := range []string{"off", "on"} {
			t.Run(fmt.Sprintf("%v,gro=%s", m, gro), func(t *testing.T) {
				t.Parallel()
				l := up(t, pair, m.flags(), "gro: "+gro, "")
				l.do(everyProtocol...)
				if m.kernelPath == "on" && (gro == "off" || m.backend == "afxdp") { // once for each way a frame can go
					l.do("a reaches b tcp 5001 size 100MB")
				}
				if got := l.port("s1", "a").Backend; got != m.backend {
					t.Errorf("the backend is %s", got)
				}
				stats := l.stats("s1")
				if m.kernelPath == "on" && m.backend != "afpacket" && stats.KernelPackets < stats.WorkerPackets {
					t.Errorf("%d frames took the kernel path, and %d the workers", stats.KernelPackets, stats.WorkerPackets)
				}
				if m.kernelPath == "off" && stats.KernelPackets != 0 {
					t.Errorf("%d frames took the kernel path", stats.KernelPackets)
				}
			})
		}
	}
}

func TestFourQueues(t *testing.T) {
	eachBackend(t, func(t *testing.T, m mode) {
		for _, gro := range []string{"off", "on"} {
			l := up(t, pair, m.flags()+" --workers 2", "gro: "+gro, "queues: 4")
			wantText(t, l.sh("s1", "ls /sys/class/net/a/queues"), "rx-3")
			l.do(everyProtocol...)
			// A probe's next try would pick another queue, so keep to the same 64 flows.
			l.everyFlowArrives(64)
			l.Close()
		}
	})
}

// everyFlowArrives sends UDP from a to b on so many sockets, until b has heard all.
func (l lab) everyFlowArrives(flows int) {
	var server *net.UDPConn
	must(l.t, l.Node("b").Enter(func() (err error) { server, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 9}); return err }))
	defer server.Close()
	unheard := map[string]net.Conn{}
	for range flows {
		var conn net.Conn
		must(l.t, l.Node("a").Enter(func() (err error) { conn, err = net.Dial("udp4", "10.0.0.2:9"); return err }))
		defer conn.Close()
		unheard[conn.LocalAddr().String()] = conn
	}
	nstest.Eventually(l.t, "every flow arrives", func() bool {
		for _, conn := range unheard {
			_, _ = conn.Write([]byte("x")) // sent again until it is heard
		}
		must(l.t, server.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
		for len(unheard) > 0 {
			_, from, err := server.ReadFrom(make([]byte, 1))
			if err != nil {
				return false
			}
			delete(unheard, from.String())
		}
		return true
	})
}

func TestJumboFrames(t *testing.T) {
	eachBackend(t, func(t *testing.T, m mode) {
		for _, gro := range []string{"off", "on"} {
			l := up(t, pair, m.flags(), "gro: "+gro, "mtu: 9000")
			wantText(t, l.sh("a", "cat /sys/class/net/eth0/mtu"), "9000")
			l.do(append([]string{"a reaches b ping size 8972", "b reaches a udp6 9 size 8952"}, everyProtocol...)...)
			l.Close()
		}
	})
}

// untimed copies an example without its bounds on time, which a busy machine would miss.
func untimed(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	bound := regexp.MustCompile(`(?m) within [\d.]+%$`)
	if !bound.Match(text) {
		return path
	}
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(filepath.Dir(path))))
	path = filepath.Join(dir, filepath.Base(path))
	must(t, os.WriteFile(path, bound.ReplaceAll(text, nil), 0o600))
	return path
}

func TestExamples(t *testing.T) {
	begin(t)
	paths, _ := filepath.Glob("../examples/*/lab.yaml")
	if len(paths) == 0 {
		t.Fatal("no examples")
	}
	for _, path := range paths {
		t.Run(filepath.Base(filepath.Dir(path)), func(t *testing.T) {
			t.Parallel()
			output, status := run(t, "lab", "test", untimed(t, path))
			if status != 0 || !regexp.MustCompile(`\n[1-9]\d* passed, 0 failed\n$`).MatchString(output) {
				t.Errorf("status %d:\n%s", status, output)
			}
		})
	}
}
