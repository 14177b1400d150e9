package netdev

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Before Linux 6.6 the program is a filter of the clsact qdisc. It comes first, as it does
// under tcx, since a filter before it could take frames away from the switch.
const (
	filterName     = "weir"
	filterPriority = 1
	filterHandle   = 0x77656972
)

// attachTCX is a variable so that tests can play an older kernel.
var attachTCX = link.AttachTCX

// Ingress is a program on a device's tc ingress hook.
type Ingress struct {
	link link.Link // nil for a filter

	index     int
	program   *ebpf.Program
	ownsQdisc bool
}

// AttachIngress attaches by tcx, which ends with the process. On a kernel without tcx it
// adds a filter, which a killed process leaves behind until the next one replaces it.
func AttachIngress(index int, program *ebpf.Program) (*Ingress, error) {
	attached, err := attachTCX(link.TCXOptions{Interface: index, Program: program, Attach: ebpf.AttachTCXIngress})
	if err == nil {
		return &Ingress{link: attached}, nil
	} else if !errors.Is(err, ebpf.ErrNotSupported) {
		return nil, fmt.Errorf("attaching to tc ingress: %w", err)
	}
	in := &Ingress{index: index, program: program}
	in.ownsQdisc = slices.ContainsFunc(filters(index, netlink.HANDLE_MIN_INGRESS), isOurs)
	if err := in.Mend(); err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return in, nil
}

// Mend puts a filter back, which goes when somebody deletes the qdisc.
func (in *Ingress) Mend() error {
	if in.link != nil {
		return nil
	}
	if err := netlink.QdiscAdd(clsact(in.index)); err == nil {
		in.ownsQdisc = true
	} else if !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("adding the clsact qdisc: %w; try: modprobe sch_ingress", err)
	}
	filter := &netlink.BpfFilter{Name: filterName, Fd: in.program.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: in.index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: filterPriority, Handle: filterHandle, Protocol: unix.ETH_P_ALL,
	}}
	if err := netlink.FilterReplace(filter); err != nil {
		return fmt.Errorf("adding a tc filter of priority %d, which needs cls_bpf and that priority free: %w", filterPriority, err)
	}
	return nil
}

// Close detaches the program.
func (in *Ingress) Close() error {
	if in.link != nil {
		return in.link.Close()
	}
	return removeFilter(in.index, in.ownsQdisc)
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// filters has none for a device that is gone.
func filters(index int, parent uint32) []netlink.Filter {
	list, _ := whole(func() ([]netlink.Filter, error) { return netlink.FilterList(Device{Index: index}.link(), parent) })
	return list
}

func isOurs(f netlink.Filter) bool {
	program, ok := f.(*netlink.BpfFilter)
	return ok && program.Handle == filterHandle && strings.HasPrefix(program.Name, filterName)
}

// removeFilter removes a switch's filter, if there is one. With andQdisc it also removes the
// qdisc, unless others have filters there.
func removeFilter(index int, andQdisc bool) error {
	all := filters(index, netlink.HANDLE_MIN_INGRESS)
	at := slices.IndexFunc(all, isOurs)
	if at < 0 {
		return nil
	}
	err := netlink.FilterDel(all[at])
	if err == nil && andQdisc && len(all) == 1 && len(filters(index, netlink.HANDLE_MIN_EGRESS)) == 0 {
		_ = netlink.QdiscDel(clsact(index)) // fails if it is an ingress qdisc, which is not ours
	}
	if err != nil && !isMissing(err) {
		return fmt.Errorf("removing the switch's tc filter: %w", err)
	}
	return nil
}

// HasIngressFilters reports tc filters of others on the device's ingress, which see no
// frame that a switch takes.
func (d Device) HasIngressFilters() bool {
	return slices.ContainsFunc(filters(d.Index, netlink.HANDLE_MIN_INGRESS), func(f netlink.Filter) bool { return !isOurs(f) })
}
