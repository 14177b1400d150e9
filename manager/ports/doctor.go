package ports

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/afxdp"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/packet"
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
	for _, name := range names {
		f.device(name)
	}
	return f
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
	for _, probe := range []struct {
		run             func() error
		good, bad, cure string
	}{
		{afxdp.Probe, "has AF_XDP", "only afpacket can work", "use a kernel with CONFIG_XDP_SOCKETS"},
		{bpf.Probe, "loads the XDP program", "only afpacket can work", "use Linux 5.15 or later, with CAP_BPF and CAP_PERFMON"},
		{afxdp.ProbeJumbo, "carries jumbo frames over AF_XDP", "jumbo frames take a slower way", "use Linux 6.6 or later"},
	} {
		if err := probe.run(); err != nil {
			f.add("kernel", Warning, probe.bad+": "+err.Error(), probe.cure)
		} else {
			f.add("kernel", OK, probe.good, "")
		}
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
	if limit := port.MaxFrame - packet.EthernetLen - 2*packet.TagLen; d.MTU > limit {
		f.add(name, Warning, fmt.Sprintf("frames over %d bytes will be dropped", port.MaxFrame), fmt.Sprintf("ip link set %s mtu %d", name, limit))
	}
	f.offloads(d)
	f.driver(d)
}

func (f *findings) offloads(d netdev.Device) {
	changeable, fixed, err := d.Offloads()
	if err != nil {
		f.add(d.Name, Warning, "cannot read its offloads: "+err.Error(), "look at them: ethtool -k "+d.Name)
	}
	if changeable != nil {
		f.add(d.Name, OK, "the switch will turn off, and restore on exit: "+strings.Join(changeable, ", "), "")
	}
	if fixed != nil {
		f.add(d.Name, Warning, "its driver keeps on "+strings.Join(fixed, ", ")+", so tagged or merged frames may be lost", "if they are, try --backend afpacket")
	}
}

func (f *findings) driver(d netdev.Device) {
	features, known := d.XDPFeatures()
	switch {
	case !known:
		f.add(d.Name, Warning, "this kernel does not say what the driver can do; the switch finds out by trying", "use Linux 6.3 or later")
		return
	case features&netdev.XDPRedirect == 0:
		f.add(d.Name, Warning, "has no native XDP, so it will use the slower afxdp-generic", "use a device whose driver has XDP")
		return
	case d.MTU > netdev.SingleBufferMTU && features&netdev.XDPReceiveLong == 0:
		f.add(d.Name, Warning, "its driver may refuse native XDP at this MTU", fmt.Sprintf("ip link set %s mtu %d", d.Name, netdev.SingleBufferMTU))
	case features&netdev.XDPZeroCopy != 0:
		f.add(d.Name, OK, "has native XDP with zero-copy", "")
	default:
		f.add(d.Name, OK, "has native XDP, in copy mode", "")
	}
	// Other drivers tell this only once a program is attached.
	if ok, why := d.AcceptsRedirects(d.XDP); ok {
		f.add(d.Name, OK, "the kernel path can send to it", "")
	} else if d.Driver == "veth" || d.XDP {
		cause, cure, _ := strings.Cut(why, "; ")
		f.add(d.Name, Warning, "frames toward it take the slower workers: "+cause, cure)
	}
}
