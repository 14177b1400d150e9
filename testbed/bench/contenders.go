package bench

import (
	"errors"
	"fmt"
	"iter"
	"math/big"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/testbed/traffic"
)

// contender is one way to get frames from port1 to port2.
type contender struct {
	name, about string
	// start runs inside the switch's namespace. It may return before the switch
	// forwards, since the meter waits for that.
	start func(*rig) error
	// absent, if set, says why the contender cannot run here and what to do.
	absent func() error
}

var contenders = []contender{
	{name: "limit", about: "a bare XDP redirect, which no switch can beat", start: startWire},
	{name: "bridge", about: "the Linux bridge", start: startBridge},
	{name: "ovs", about: "Open vSwitch on AF_XDP with one rule, if installed", start: startOVS, absent: ovsAbsent},
	{name: "weir", about: "Weir as a learning switch", start: startWeir()},
	{name: "weir-afxdp", about: "the same with the kernel path off", start: startWeir("--kernel-path", "off")},
}

// Contenders yields each contender's name and a line about it.
func Contenders() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, c := range contenders {
			if !yield(c.name, c.about) {
				return
			}
		}
	}
}

func startWire(r *rig) error {
	wire, err := traffic.Wire(port1, port2)
	if err == nil {
		r.onClose(func() { _ = wire.Close() })
	}
	return err
}

func startBridge(*rig) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name, bridge.Flags = "br0", net.FlagUp
	if err := netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("making a bridge: %w", err)
	}
	return errors.Join(
		netlink.LinkSetMaster(named(port1), bridge),
		netlink.LinkSetMaster(named(port2), bridge),
		setIfPresent("net/bridge/bridge-nf-call-iptables", "0"), // the others run no firewall either
		driver.Change(port1, map[string]bool{"rx-gro": true}),   // or the veth takes no redirects
	)
}

// asCards has a switch take the rig's veth pairs with XDP, since they stand in for cards.
const asCards = "--backend=afxdp"

func startWeir(flags ...string) func(*rig) error {
	return func(r *rig) error {
		args := []string{r.weir, "switch", asCards, "--state-dir", filepath.Join(r.dir, "weir"), "--cpus", strconv.Itoa(r.cpu)}
		return r.daemon("weir switch", r.command(slices.Concat(args, flags, []string{port1, port2})...))
	}
}

func ovsAbsent() error {
	for _, program := range []string{"ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is not installed\n  install it: apt-get install openvswitch-switch", program)
		}
	}
	return nil
}

// startOVS starts an Open vSwitch that shares no file with the machine's own.
func startOVS(r *rig) error {
	for _, name := range []string{"OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"} {
		r.env = append(r.env, name+"="+r.dir)
	}
	database, socket := filepath.Join(r.dir, "conf.db"), "unix:"+filepath.Join(r.dir, "db.sock")
	vsctl := func(args string) error {
		return r.run(append([]string{"ovs-vsctl", "--db=" + socket, "--retry", "--timeout=60"}, strings.Fields(args)...)...)
	}
	if err := r.run("ovsdb-tool", "create", database); err != nil {
		return err
	}
	if err := r.daemon("ovsdb-server", r.command("ovsdb-server", database, "--remote=p"+socket)); err != nil {
		return err
	}
	mask := new(big.Int).SetBit(new(big.Int), r.cpu, 1)
	if err := vsctl("--no-wait init -- set Open_vSwitch . other_config:pmd-cpu-mask=" + mask.Text(16)); err != nil {
		return err
	}
	// It looks up its ports in /sys and pins its XDP programs there, so it gets a /sys of its own.
	vswitchd := r.command("sh", "-c", `mount -t sysfs sysfs /sys && mount -t bpf bpf /sys/fs/bpf && exec ovs-vswitchd "$0"`, socket)
	vswitchd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	if err := r.daemon("ovs-vswitchd", vswitchd); err != nil {
		return err
	}
	setup := "add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure other_config:disable-in-band=true"
	for i, port := range []string{port1, port2} {
		setup += fmt.Sprintf(" -- add-port br0 %s -- set interface %[1]s type=afxdp ofport_request=%d", port, i+1)
	}
	if err := vsctl(setup); err != nil {
		return err
	}
	return r.run("ovs-ofctl", "add-flow", "unix:"+filepath.Join(r.dir, "br0.mgmt"), "in_port=1,actions=output:2")
}
