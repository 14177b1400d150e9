package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
)

// trio is hosts a, b and c on ports 1 to 3 of an OpenFlow switch. It takes more flags.
const trio = `
switches:
  s1: {flags: "--forwarding openflow --listen ptcp:6634 %s"}
hosts:
  a: {addresses: 10.0.0.1/24, gro: on}
  b: {addresses: 10.0.0.2/24, gro: on}
  c: {addresses: 10.0.0.3/24, gro: on}
links: [a s1, b s1, c s1]
`

// ofctl runs ovs-ofctl on s1, which waits for a barrier after each change.
func (l lab) ofctl(command string, args ...string) string {
	l.t.Helper()
	output, err := l.Node("s1").Output(l.t.Context(), "ovs-ofctl", append([]string{"-O", "OpenFlow13", "--no-names", command, "tcp:127.0.0.1:6634"}, args...)...)
	if err != nil {
		l.t.Fatalf("ovs-ofctl %s %v: %v", command, args, err)
	}
	return output
}

// startController runs the os-ken application on a node's loopback.
func (l lab) startController(node string) (stop func()) {
	l.t.Helper()
	command := exec.Command("/usr/bin/python3", "-B", "/usr/bin/osken-manager", "--ofp-listen-host", "127.0.0.1", absolute(l.t, "testdata/learning.py"))
	must(l.t, l.Node(node).Launch(command))
	stop = sync.OnceFunc(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	l.t.Cleanup(stop)
	return stop
}

func absolute(t testing.TB, path string) string {
	t.Helper()
	path, err := filepath.Abs(path)
	must(t, err)
	return path
}

func TestOfctl(t *testing.T) {
	begin(t)
	l := up(t, trio, "--datapath-id abc")
	wantText(t, l.ofctl("show"), "dpid:0000000000000abc", "n_tables:254", "1(a)", "3(c)")
	l.do("a cannot reach b ping")
	l.ofctl("add-group", "group_id=7,type=ff,bucket=watch_port:2,output:2")
	l.ofctl("add-meter", "meter=3,pktps,band=type=drop,rate=50000")
	l.ofctl("add-flows", writeFile(t, "rules", "in_port=1,actions=meter:3,goto_table:9\ntable=9,actions=group:7\nin_port=2,actions=output:1\n"))
	l.do("a reaches b ping", "a cannot reach c ping")
	wantText(t, l.ofctl("dump-flows"), "in_port=1 actions=meter:3,goto_table:9", "actions=group:7", "in_port=2 actions=output:1")
	wantText(t, l.ofctl("dump-groups"), "group_id=7,type=ff,bucket=watch_port:2,actions=output:2")
	wantText(t, l.ofctl("dump-meters"), "meter=3 pktps", "type=drop rate=50000")
	wantText(t, l.ofctl("dump-table-features"), "table 0")
	l.ofctl("del-flows", "table=9")
	l.do("a cannot reach b ping")
	wantText(t, l.ofctl("dump-aggregate"), "flow_count=2")
}

func TestOfctlWith100000Rules(t *testing.T) {
	begin(t)
	const count = 100_000
	l := up(t, trio, "")
	var rules strings.Builder
	for i := range count {
		fmt.Fprintf(&rules, "ip,nw_dst=11.%d.%d.%d,actions=output:2\n", i>>16, i>>8&255, i&255)
	}
	l.ofctl("add-flows", writeFile(t, "rules", rules.String()))
	if got := strings.Count(l.ofctl("dump-flows"), "actions=output:2"); got != count {
		t.Errorf("dumped %d rules", got)
	}
	l.ofctl("del-flows", "ip,nw_dst=11.0.0.0/16")
	wantText(t, l.ofctl("dump-aggregate"), fmt.Sprint("flow_count=", count-1<<16))
	l.ofctl("del-flows")
	wantText(t, l.ofctl("dump-aggregate"), "flow_count=0")
}

// stream is UDP broadcasts from a, which b and c both accept.
type stream struct {
	lab
	from net.Conn
	at   map[string]*net.UDPConn
	sent int
}

func (l lab) stream(port int) *stream {
	s := &stream{lab: l, at: map[string]*net.UDPConn{}}
	must(l.t, l.Node("a").Enter(func() (err error) { s.from, err = net.Dial("udp4", fmt.Sprint("10.0.0.255:", port)); return err }))
	l.t.Cleanup(func() { s.from.Close() })
	for _, host := range []string{"b", "c"} {
		must(l.t, l.Node(host).Enter(func() (err error) { s.at[host], err = net.ListenUDP("udp4", &net.UDPAddr{Port: port}); return err }))
		l.t.Cleanup(func() { s.at[host].Close() })
	}
	return s
}

// heard counts the waiting datagrams that hold the text.
func (s *stream) heard(host, text string) (count int) {
	must(s.t, s.at[host].SetReadDeadline(time.Now().Add(20*time.Millisecond)))
	for buffer := make([]byte, 16); ; {
		n, err := s.at[host].Read(buffer)
		if err != nil {
			return count
		}
		if string(buffer[:n]) == text {
			count++
		}
	}
}

// deliver sends the text until the host has heard it 100 times.
func (s *stream) deliver(host, text string) (count int) {
	nstest.Eventually(s.t, host+" hears "+text, func() bool {
		for range 25 {
			_, _ = s.from.Write([]byte(text)) // sent again until it is heard
			s.sent++
		}
		count += s.heard(host, text)
		return count >= 100
	})
	return count
}

func TestRulesCountAndEndAtTheBarrier(t *testing.T) {
	begin(t)
	for _, path := range []string{"on", "off"} {
		t.Run("kernel-path="+path, func(t *testing.T) {
			t.Parallel()
			l := up(t, trio, "--kernel-path "+path)
			l.ofctl("add-flow", "priority=1,udp,actions=output:3")
			for i, change := range [][2]string{{"del-flows", ""}, {"mod-flows", ",actions=output:3"}, {"add-flow", ",priority=3,actions=output:3"}} {
				s, match := l.stream(7000+i), fmt.Sprint("udp,udp_dst=", 7000+i)
				l.ofctl("add-flow", match+",priority=2,actions=output:2")
				before, heard := l.stats("s1").KernelPackets, 0
				nstest.Eventually(t, "frames take the path under test", func() bool {
					heard += s.deliver("b", "before")
					return (l.stats("s1").KernelPackets > before) == (path == "on")
				})
				nstest.Eventually(t, "the rule counts every frame once", func() bool {
					_, figures, _ := strings.Cut(l.ofctl("dump-aggregate", match), "packet_count=")
					var counted int
					_, err := fmt.Sscan(figures, &counted)
					return err == nil && heard <= counted && counted <= s.sent
				})
				s.deliver("b", "before") // in case the entry has idled out
				l.ofctl(change[0], match+change[1])
				s.deliver("c", "after")
				if n := s.heard("b", "after"); n > 0 {
					t.Errorf("the old rule forwarded %d frames after %s", n, change[0])
				}
			}
		})
	}
}

func TestRulesOutliveTheController(t *testing.T) {
	begin(t)
	l := up(t, trio, "--controller tcp:127.0.0.1:6653")
	stop := l.startController("s1")
	l.do("a reaches b ping", "a reaches b tcp 80 size 1MB")
	nstest.Eventually(t, "both ways have a rule", func() bool { return strings.Count(l.ofctl("dump-flows"), "cookie=0x1ea2") == 2 })
	// The application has no rule for broadcasts, so ARP needs it.
	l.sh("a", "ip neigh replace 10.0.0.2 lladdr 02:00:00:00:00:02 dev eth0")
	l.sh("b", "ip neigh replace 10.0.0.1 lladdr 02:00:00:00:00:01 dev eth0")
	stop()
	l.do(`s1 runs weir show controllers --json => "connected": false`, "a reaches b ping", "a cannot reach c ping")
}

func TestStandaloneLearnsWithoutAController(t *testing.T) {
	begin(t)
	l := up(t, trio, "--controller tcp:127.0.0.1:6653 --fail-mode standalone")
	l.do("a reaches b ping", "c reaches a ping")
}

func TestRulesSurviveARestartWhenAsked(t *testing.T) {
	begin(t)
	for flags, after := range map[string]string{"--keep-rules": "a reaches b ping", "": "a cannot reach b ping"} {
		l := up(t, trio, flags)
		l.ofctl("add-group", "group_id=1,type=all,bucket=output:1,bucket=output:2")
		l.ofctl("add-flow", "actions=group:1")
		l.do("a reaches b ping", "stop s1", "start s1", after, "a cannot reach c ping")
	}
}

func TestMininet(t *testing.T) {
	begin(t)
	l := up(t, "hosts: {m: {}, spare: {}}\nlinks: m spare\n") // a host needs a cable
	l.startController("m")
	custom := []string{absolute(t, "../scripts/mininet/weir.py"), absolute(t, "testdata/contained.py"), absolute(t, "testdata/pingall.py")}
	output := l.sh("m", fmt.Sprintf("WEIR=weir TMPDIR=$WEIR_STATE_DIR timeout 120 /usr/bin/python3 -B /usr/bin/mn --custom '%s' --switch weir --topo linear,2,2 "+
		"--controller remote,ip=127.0.0.1,port=6653 --test patient 2>&1", strings.Join(custom, ",")))
	wantText(t, output, " 0% dropped (12/12 received)", "cookie=0x1ea2")
}
