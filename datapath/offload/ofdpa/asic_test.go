package ofdpa

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/offloadtest"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// asic is a private Open vSwitch in the place of an ASIC with two ports. A relay
// before it applies the agent's rules and the table pattern to every message, and
// another connection plays the driver that gives each port an interface, port1 and port2.
type asic struct {
	t       *testing.T
	dir     string
	address string
	hosts   [3]*wiretest.End // by the ASIC's port number
	trapped atomic.Int64
	seen    atomic.Pointer[chan offloadtest.Sighting] // gets trapped frames, if set
	relays  chan net.Conn
	rules   agentRules
	work    sync.WaitGroup
}

func (a *asic) command(name string, args ...string) *exec.Cmd {
	c := exec.Command(name, args...)
	c.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	c.Env = os.Environ()
	for _, name := range []string{"OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR", "WEIR_STATE_DIR"} {
		c.Env = append(c.Env, name+"="+a.dir)
	}
	return c
}

func (a *asic) run(line string) string {
	a.t.Helper()
	words := strings.Fields(line)
	out, err := a.command(words[0], words[1:]...).CombinedOutput()
	if err != nil {
		a.t.Fatalf("%s: %v: %s", line, err, out)
	}
	return string(out)
}

func (a *asic) daemon(name string, args ...string) *exec.Cmd {
	c, log := a.command(name, args...), new(bytes.Buffer)
	c.Stderr = log
	must(a.t, c.Start())
	a.t.Cleanup(func() {
		_ = c.Process.Kill() // it may have ended
		if _ = c.Wait(); a.t.Failed() {
			a.t.Logf("%s:\n%s", name, log)
		}
	})
	return c
}

func newASIC(t *testing.T) *asic {
	nstest.Require(t)
	dir, err := os.MkdirTemp("", "asic") // short enough for a socket's path
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	a := &asic{t: t, dir: dir, address: "unix:" + filepath.Join(dir, "agent"), relays: make(chan net.Conn, 16)}
	var cpu [3]*wiretest.End
	for n := 1; n <= 2; n++ {
		a.hosts[n] = wiretest.Pair(t, fmt.Sprint("asic", n), fmt.Sprint("host", n), wiretest.Options{})
		cpu[n] = wiretest.Pair(t, fmt.Sprint("port", n), fmt.Sprint("cpu", n), wiretest.Options{})
	}
	t.Cleanup(a.work.Wait)
	a.run("ovsdb-tool create")
	a.daemon("ovsdb-server", "--remote=punix:"+filepath.Join(dir, "db.sock"))
	a.run("ovs-vsctl --retry --timeout 60 --no-wait init")
	a.daemon("ovs-vswitchd", "--unixctl="+filepath.Join(dir, "control"))
	a.run("ovs-vsctl --timeout 60 add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure" +
		" -- add-port br0 asic1 -- set interface asic1 ofport_request=1 -- add-port br0 asic2 -- set interface asic2 ofport_request=2")
	for _, builtIn := range []string{"0,actions=goto_table:10", "10,actions=goto_table:60", "20,actions=goto_table:60"} {
		a.run("ovs-ofctl -O OpenFlow13 add-flow br0 priority=0,table=" + builtIn)
	}
	a.drive(cpu)
	a.listen(loadPattern(t))
	return a
}

func (a *asic) drive(cpu [3]*wiretest.End) {
	driver, err := dial("unix:" + filepath.Join(a.dir, "br0.mgmt"))
	must(a.t, err)
	must(a.t, driver.do(nil, &openflow.SwitchConfig{MissLen: 0xffff}))
	must(a.t, driver.conn.SetDeadline(time.Time{}))
	a.t.Cleanup(func() { driver.conn.Close() })
	send := func(m openflow.Appender) { _, _ = driver.conn.Write(m.Append(nil, 0)) } // fails only at the end
	a.work.Go(func() {
		for m, err := driver.reader.Next(); err == nil; m, err = driver.reader.Next() {
			var in openflow.PacketIn
			if m.Type() == openflow.TypeEchoRequest {
				send(&openflow.Echo{Reply: true, Data: m.Body()})
			} else if m.Type() == openflow.TypePacketIn && in.Decode(m.Body()) == nil {
				if key := flow.KeyOf(in.Frame, 0); key.Get(flow.VLANID) == flow.VLANPresent|nativeVLAN {
					in.Frame = slices.Delete(in.Frame, packet.AddressesLen, packet.AddressesLen+packet.TagLen)
				}
				a.trapped.Add(1)
				cpu[in.In].Send(in.Frame)
				a.sight(offloadtest.Sighting{Port: offload.PortNumber(in.In), ToSwitch: true, Frame: slices.Clone(in.Frame)})
			}
		}
	})
	for port := flow.Port(1); port <= 2; port++ {
		a.work.Go(func() {
			for a.t.Context().Err() == nil {
				if frame := cpu[port].Receive(50 * time.Millisecond); frame != nil {
					send(&openflow.PacketOut{In: flow.PortController, Actions: []flow.Action{flow.Output(port)}, Frame: frame})
				}
			}
		})
	}
}

func (a *asic) sight(s offloadtest.Sighting) {
	if seen := a.seen.Load(); seen != nil {
		select {
		case *seen <- s:
		case <-a.t.Context().Done():
		}
	}
}

func (a *asic) listen(p *pattern) {
	listener, err := net.Listen("unix", filepath.Join(a.dir, "agent"))
	must(a.t, err)
	a.t.Cleanup(func() { listener.Close() })
	relay := func(from, to net.Conn, change func(openflow.Message) []byte) {
		defer to.Close()
		reader := openflow.NewReader(from)
		for m, err := reader.Next(); err == nil; m, err = reader.Next() {
			_, _ = to.Write(change(m)) // the other direction notices a closed connection
		}
	}
	a.work.Go(func() {
		for weir, err := listener.Accept(); err == nil; weir, err = listener.Accept() {
			ovs, err := net.Dial("unix", filepath.Join(a.dir, "br0.mgmt"))
			if err != nil {
				weir.Close()
				continue
			}
			a.relays <- weir
			var changed atomic.Bool
			a.work.Go(func() {
				relay(weir, ovs, func(m openflow.Message) []byte {
					if m.Type() == openflow.TypeFlowMod {
						changed.Store(true)
					}
					return a.translate(m, p, weir)
				})
			})
			a.work.Go(func() {
				relay(ovs, weir, func(m openflow.Message) []byte {
					// Unlike an ASIC, Open vSwitch forwards by its cache for a while after a barrier.
					if m.Type() == openflow.TypeBarrierReply && changed.Swap(false) {
						if err := a.command("ovs-appctl", "-t", filepath.Join(a.dir, "control"), "revalidator/purge").Run(); err != nil {
							a.t.Log("emptying the cache:", err)
						}
					}
					return bytes.ReplaceAll(m, []byte("asic"), []byte("port"))
				})
			})
		}
	})
}

// translate returns what Open vSwitch gets in the place of a controller's message.
func (a *asic) translate(m openflow.Message, p *pattern, controller net.Conn) (out []byte) {
	v := a.rules.judge(m)
	if v.fault != nil {
		a.t.Error(v.fault)
	}
	if v.refusal != nil {
		_, _ = controller.Write(v.refusal.Append(nil, m.XID())) // the relay notices a closed connection
	}
	for _, m := range v.forward {
		if !p.admits(m) {
			a.t.Errorf("outside the table pattern: %x", []byte(m))
		}
		m, _ = standard(m)
		out = append(out, m...)
	}
	return out
}

// plant leaves groups and entries as another controller might, in this order.
func (a *asic) plant(requests ...openflow.Appender) {
	a.t.Helper()
	ovs, err := dial("unix:" + filepath.Join(a.dir, "br0.mgmt"))
	must(a.t, err)
	defer ovs.conn.Close()
	for _, r := range requests {
		a.rules.judge(r.Append(nil, 0))
		must(a.t, ovs.do(nil, r))
	}
}

// crosses sends a frame from a port until the wanted one leaves by the other.
func (a *asic) crosses(from int, frame, want []byte) {
	a.t.Helper()
	nstest.Eventually(a.t, fmt.Sprintf("%x crosses", want), func() bool {
		a.hosts[from].Send(frame)
		for got := []byte{}; got != nil; {
			if got = a.hosts[3-from].Receive(20 * time.Millisecond); bytes.Equal(got, want) {
				return true
			}
		}
		return false
	})
}

// left is what the ASIC holds beside its built-in entries.
func (a *asic) left() int {
	return strings.Count(a.run("ovs-ofctl -O OpenFlow13 dump-flows br0"), "cookie=0x5") +
		strings.Count(a.run("ovs-ofctl -O OpenFlow13 dump-groups br0"), "group_id")
}
