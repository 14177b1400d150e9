package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/manager"
)

// privateOVS starts a command line for an Open vSwitch that shares no file with
// the machine's own.
const privateOVS = `d=$WEIR_STATE_DIR; export OVS_RUNDIR=$d OVS_LOGDIR=$d OVS_DBDIR=$d OVS_SYSCONFDIR=$d; `

// The Linux bridge is the root, so its short timers hold for all three, and Weir
// has the dearer way to it, so Weir must break the loop.
func TestSpanningTreeWithLinuxAndOpenVSwitch(t *testing.T) {
	begin(t)
	l := up(t, `
switches:
  s1:
    stopped: true
    flags: --stp --metrics 9100
    config: |
      ports: [{name: a, edge: on}, {name: linux, cost: 500}]
bridges:
  linux: {}
hosts:
  a: {addresses: 10.0.0.1/24}
  b: {addresses: 10.0.0.2/24}
  ovs:
    run:
      - '%[1]s ovsdb-tool create && exec ovsdb-server --remote=punix:$d/db.sock'
      - '%[1]s ovs-vsctl --retry --no-wait init && exec ovs-vswitchd'
links:
  - a s1
  - b linux
  - {ends: [s1, linux], cuttable: true}
  - ovs linux
  - ovs s1
`, privateOVS)
	l.sh("linux", "ip link set br0 type bridge priority 0 hello_time 100 max_age 600 forward_delay 200 && ip link set br0 type bridge stp_state 1")
	l.sh("ovs", privateOVS+`ovs-vsctl --retry --timeout 60 add-br br0 -- set bridge br0 datapath_type=netdev rstp_enable=true \
		-- add-port br0 eth0 -- set port eth0 other_config:rstp-path-cost=100 -- add-port br0 eth1`)
	l.do("start s1")

	tree := func(want string) {
		t.Helper()
		nstest.Eventually(t, "the tree to be "+want, func() bool {
			var got []string
			for _, p := range show[manager.STPInfo](l, "s1", "stp").Ports {
				got = append(got, fmt.Sprint(p.Role, " ", p.State, " ", p.Rapid))
			}
			time.Sleep(200 * time.Millisecond)
			return strings.HasSuffix(strings.Join(got, ", "), want)
		})
		l.do("a reaches b ping", "b reaches a ping")
		nstest.Eventually(t, "a broadcast to arrive exactly once", func() bool { return l.copiesOfBroadcast() == 1 })
	}
	const whole = "root forwarding false, alternate discarding true"
	tree(whole)
	l.do("s1 runs weir show stp => at cost 500")
	wantText(t, l.get("s1", "http://127.0.0.1:9100/metrics"), `stp_port_forwarding{port="ovs"}`)
	l.do("s1 runs weir trace in_port=ovs => is discarding", "link s1 linux cut")
	tree("root forwarding true")
	l.do("link s1 linux mend")
	tree(whole)
}

// copiesOfBroadcast sends one broadcast from a, and counts it at b for a while.
// In a storm the count stops at 100.
func (l lab) copiesOfBroadcast() (copies int) {
	l.t.Helper()
	listen := func(node string) (conn *net.UDPConn) {
		must(l.t, l.Node(node).Enter(func() (err error) {
			conn, err = net.ListenUDP("udp4", nil)
			return err
		}))
		return conn
	}
	from, to := listen("a"), listen("b")
	defer from.Close()
	defer to.Close()
	_, err := from.WriteToUDP([]byte("once"), &net.UDPAddr{IP: net.IPv4(10, 0, 0, 255), Port: to.LocalAddr().(*net.UDPAddr).Port})
	must(l.t, err)
	must(l.t, to.SetReadDeadline(time.Now().Add(time.Second)))
	for ; copies < 100; copies++ {
		if _, err := to.Read(make([]byte, 16)); err != nil {
			break
		}
	}
	return copies
}
