package ports

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/port/afxdp"
	"github.com/weirswitch/weir/datapath/port/tc"
	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/netdev"
)

// Level says how much a Finding matters.
type Level string

// With a Warning the switch runs, but worse than it could. With a Problem it does not.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// Finding is one result of Doctor.
type Finding struct {
	Subject string `json:"subject"`
	Level   Level  `json:"level"`
	Text    string `json:"text"`
	Fix     string `json:"fix,omitempty"`
}

type findings []Finding

func (f *findings) add(subject string, level Level, text, fix string) {
	*f = append(*f, Finding{subject, level, text, fix})
}

// Doctor examines this machine and the named devices. It changes nothing.
func Doctor(names []string) []Finding {
	var f findings
	f.machine()
	if list := addedNames(); list != nil {
		f.add("program", OK, "adds the backends "+strings.Join(list, ", "), "")
	}
	for _, name := range names {
		if strings.Contains(name, "/") {
			f.addedPort(name)
		} else {
			f.device(name)
		}
	}
	return f
}

const newerKernel = "use Linux 5.15 or later, with CAP_BPF and CAP_PERFMON"

const blindToChecksums = "under rules that read IP, TCP and UDP from veth hosts and guests will take the slower workers"

// probeTC gives why the tc program does not load or, if it does, why it is blind.
func probeTC() (blind, err error) {
	maps, err := bpf.NewMaps(bpf.Sizes{Buckets: 1, Entries: 1, Blocked: 1})
	if err != nil {
		return nil, err
	}
	defer maps.Close()
	programs, err := maps.LoadTC(bpfload.TCOptions{Ports: 1, Workers: 1})
	if err != nil {
		return nil, err
	}
	programs.Close()
	return programs.Blind, nil
}

func (f *findings) machine() {
	needed := netdev.Lacking(unix.CAP_NET_ADMIN, unix.CAP_NET_RAW)
	fast := netdev.Lacking(unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_IPC_LOCK)
	switch {
	case needed != nil:
		f.add("privileges", Problem, "lacks "+strings.Join(append(needed, fast...), ", ")+"; the kernel cannot be probed", netdev.GrantCommand)
		return
	case fast != nil:
		f.add("privileges", Warning, "lacks "+strings.Join(fast, ", ")+", which AF_XDP and the kernel path may need", netdev.GrantCommand)
	default:
		f.add("privileges", OK, "has every capability that the switch uses", "")
	}
	blind, noTC := probeTC()
	for _, probe := range []struct {
		run             func() error
		good, bad, cure string
	}{
		{afxdp.Probe, "has AF_XDP", "the afxdp backends cannot work", "use a kernel with CONFIG_XDP_SOCKETS"},
		{bpf.Probe, "loads the XDP program", "the afxdp backends cannot work", newerKernel},
		{func() error { return noTC }, "loads the tc program", "the tc backend cannot work", newerKernel},
		{tc.Probe, "has tap devices", "the tc backend cannot work", "modprobe tun, and let this user or container open /dev/net/tun"},
		{afxdp.ProbeJumbo, "carries jumbo frames over AF_XDP", "jumbo frames take a slower way", "use Linux 6.6 or later"},
	} {
		if err := probe.run(); err != nil {
			f.add("kernel", Warning, probe.bad+": "+err.Error(), probe.cure)
		} else {
			f.add("kernel", OK, probe.good, "")
		}
	}
	if blind != nil {
		f.add("kernel", Warning, blindToChecksums+": "+blind.Error(), "use a kernel with CONFIG_DEBUG_INFO_BTF, not under confidentiality lockdown")
	}
}

func (f *findings) device(name string) {
	d, err := netdev.Lookup(name)
	if errors.Is(err, netdev.ErrMissing) {
		f.add(name, Problem, netdev.ErrMissing.Error(), "list them: ip -brief link")
		return
	}
	if err == nil {
		err = d.Available()
	}
	if refusal, ok := errors.AsType[*netdev.Refusal](err); ok && refusal.Ours {
		f.add(name, OK, refusal.Cause, "")
	} else if ok {
		f.add(name, Problem, refusal.Cause, refusal.Fix)
	} else if err != nil {
		f.add(name, Problem, err.Error(), "")
	}
	if !d.Ethernet {
		return
	}
	f.add(name, OK, fmt.Sprintf("driver %s, MTU %d, receive queues %d", d.Driver, d.MTU, d.Queues), "")
	if d.Enabled && !d.Carrier {
		f.add(name, Warning, "has no carrier", "check the cable, or set the other end up")
	}
	if d.HasIngressFilters() {
		f.add(name, Warning, "has tc filters on its ingress, which will not see the frames that the switch takes", "look at them: tc filter show dev "+name+" ingress")
	}
	features, known := d.XDPFeatures()
	xdp := f.hook(d, features, known)
	f.offloads(d, xdp)
	if xdp {
		f.driver(d, features, machineCPUs())
	}
}

// hook says which backend `auto` tries first, and reports whether that is XDP.
func (f *findings) hook(d netdev.Device, features netdev.XDPFeatures, known bool) bool {
	switch {
	case d.Kind != "":
		f.add(d.Name, OK, "takes the tc backend, which keeps its offloads", "")
		if why := rules[d.Driver].noNative; why != "" {
			f.add(d.Name, OK, "never takes native XDP: "+why, "")
		}
		return false
	case !known:
		f.add(d.Name, Warning, "this kernel does not say what the driver can do; the switch tries XDP, and then tc", "use Linux 6.3 or later")
	case features&netdev.XDPRedirect == 0:
		f.add(d.Name, OK, "has no native XDP, so it takes the tc backend", "")
		return false
	case d.MTU > netdev.SingleBufferMTU && features&netdev.XDPReceiveLong == 0:
		f.add(d.Name, Warning, "its driver may refuse native XDP at this MTU, and it then takes tc", fmt.Sprintf("ip link set %s mtu %d", d.Name, netdev.SingleBufferMTU))
	case features&netdev.XDPZeroCopy != 0:
		f.add(d.Name, OK, "has native XDP, with zero-copy while the kernel path is off", "")
	default:
		f.add(d.Name, OK, "has native XDP, in copy mode", "")
	}
	return true
}

func (f *findings) offloads(d netdev.Device, xdp bool) {
	changeable, fixed, err := d.Offloads(xdp)
	if err != nil {
		f.add(d.Name, Warning, "cannot read its offloads: "+err.Error(), "look at them: ethtool -k "+d.Name)
	}
	if changeable != nil {
		f.add(d.Name, OK, "the switch will turn off, and restore on exit: "+strings.Join(changeable, ", "), "")
	}
	if fixed != nil && xdp {
		f.add(d.Name, Warning, "its driver keeps on "+strings.Join(fixed, ", ")+", so tagged or merged frames may be lost", "if they are, try --backend tc")
	}
}

// driver gives the rules for a card that takes XDP.
func (f *findings) driver(d netdev.Device, features netdev.XDPFeatures, cpus int) {
	r, about := rules[d.Driver], "driver "+d.Driver+" "
	switch ok, why := acceptsRedirects(d, cpus); {
	case r.queuePerCPU && d.Queues < cpus:
		f.add(d.Name, Warning, "frames toward it take the slower tc hook: "+why,
			fmt.Sprintf("keep all queues, and narrow RSS instead: ethtool -L %[1]s combined %[2]d; ethtool -X %[1]s equal %[3]d", d.Name, cpus, d.Queues))
	case !ok && (r.noRedirects || d.XDP): // other drivers tell only once a program is attached
		f.add(d.Name, OK, "frames toward it take the tc hook: "+why, "")
	}
	if r.xdpMTU != 0 {
		f.add(d.Name, OK, fmt.Sprintf("%srefuses an MTU above %d under XDP, so the switch detaches to set one", about, r.xdpMTU), "")
	}
	if r.addsQueues {
		f.add(d.Name, OK, about+"adds queues for XDP, which the switch leaves unbound", "")
	}
	if r.zeroCopy != "" && features&netdev.XDPZeroCopy != 0 {
		f.add(d.Name, OK, "in zero-copy mode "+about+r.zeroCopy, "")
	}
	if d.Queues > 1 {
		f.add(d.Name, OK, "most cards spread only IP over their queues, so traffic in Weir's own headers will use one", "")
	}
}
