// Package flower offloads flows as tc flower filters, for network cards and
// switchdev drivers that take them.
package flower

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/packet"
)

const can = offload.Base | offload.Proto | offload.IPSrc | offload.IPDst | offload.SrcPort | offload.DstPort

// Drivers do not tell their capacity. This one bounds the time to read all counters.
var info = offload.Info{Name: "flower", Capacity: 4096, IPv4: offload.Family{Can: can}, IPv6: offload.Family{Can: can}}

type filter struct {
	id     offload.ID
	at     *nl.TcMsg
	unseen uint64 // bytes of each frame that the kernel's count leaves out
	last   reading
}

func (f *filter) advance(now reading) offload.Counts {
	packets := uint64(now.packets - f.last.packets)
	counts := offload.Counts{Packets: packets, Bytes: now.bytes - f.last.bytes + packets*f.unseen}
	f.last = now
	return counts
}

type device struct {
	log     *zap.Logger
	socket  *nl.SocketHandle
	request func(kind, flags int, parts ...nl.NetlinkRequestData) ([][]byte, error) // execute, or a test's model
	flags   uint32
	suits   func(offload.Port) error
	indexes map[offload.PortNumber]int
	refused map[int]bool // interfaces that the log has explained
	filters map[uint32]*filter
	handles map[offload.ID]uint32
	handle  uint32 // the last one given out
}

// Open returns a device whose filters run only in hardware, or with software
// set, only in the kernel. The log says why a port takes none.
func Open(software bool, log *zap.Logger) (offload.Device, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening a netlink socket: %w", err)
	}
	timeout := &unix.Timeval{Sec: 10}
	if err := errors.Join(socket.SetSendTimeout(timeout), socket.SetReceiveTimeout(timeout), socket.SetExtAck(true)); err != nil {
		socket.Close()
		return nil, fmt.Errorf("setting up a netlink socket: %w", err)
	}
	d := &device{
		log: log, socket: &nl.SocketHandle{Socket: socket}, flags: skipSoftware, suits: offloads,
		filters: map[uint32]*filter{}, handles: map[offload.ID]uint32{},
	}
	d.request = d.execute
	if software {
		d.flags, d.suits = skipHardware, hidden
	}
	return d, nil
}

func offloads(p offload.Port) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, err := tool.Features(p.Name)
	if err == nil && !features["hw-tc-offload"] {
		return fmt.Errorf("it does not offload tc filters; if its driver can: ethtool -K %s hw-tc-offload on", p.Name)
	}
	return err
}

// hidden refuses a port that the switch may read through a packet socket. Such
// a socket gets its copy before tc acts, so a frame would be forwarded twice.
func hidden(p offload.Port) error {
	link, err := netlink.LinkByIndex(p.Index)
	if err != nil {
		return err
	}
	if xdp := link.Attrs().Xdp; xdp == nil || xdp.AttachMode != nl.XDP_ATTACHED_DRV || p.MTU > 1500 {
		return errors.New("filters in software need the afxdp backend and an MTU of at most 1500")
	}
	return nil
}

func (d *device) execute(kind, flags int, parts ...nl.NetlinkRequestData) ([][]byte, error) {
	r := nl.NewNetlinkRequest(kind, flags)
	r.Sockets, r.Data = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: d.socket}, parts
	return r.Execute(unix.NETLINK_ROUTE, 0)
}

func kind(name string) *nl.RtAttr { return nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(name)) }

const create = unix.NLM_F_CREATE | unix.NLM_F_EXCL | unix.NLM_F_ACK

func (d *device) Info() offload.Info { return info }

func (d *device) SetPorts(ports []offload.Port) (own []offload.PortNumber, err error) {
	explained := d.refused
	d.indexes, d.refused = map[offload.PortNumber]int{}, map[int]bool{}
	for _, p := range ports {
		if p.Index == 0 {
			continue
		}
		others, err := d.clear(p.Index) // of what a killed switch left
		if err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
		if err := d.prepare(p, others); err != nil {
			if d.refused[p.Index] = true; !explained[p.Index] {
				d.log.Warn("the port's flows are not offloaded", zap.String("port", p.Name), zap.Error(err))
			}
			continue
		}
		d.indexes[p.Number], own = p.Index, append(own, p.Number)
	}
	return own, nil
}

func (d *device) prepare(p offload.Port, others []description) error {
	if err := cmp.Or(d.suits(p), checkVacant(p.Name, others)); err != nil {
		return err
	}
	at := &nl.TcMsg{Ifindex: int32(p.Index), Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	if _, err := d.request(unix.RTM_NEWQDISC, create, at, kind("clsact")); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("adding the clsact qdisc: %w; try: modprobe sch_ingress", err)
	}
	return nil
}

// gone reports that a filter, or the interface that had it, does not exist.
func gone(err error) bool { return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) }

func (d *device) list(index int) ([]description, error) {
	messages, err := d.request(unix.RTM_GETTFILTER, unix.NLM_F_DUMP, &nl.TcMsg{Ifindex: int32(index), Parent: netlink.HANDLE_MIN_INGRESS})
	return descriptions(messages), err
}

// clear removes Weir's filters from an interface, and returns the rest. It names
// each one, since removing a whole priority could take another's filter along.
func (d *device) clear(index int) (others []description, _ error) {
	filters, err := d.list(index)
	if err != nil {
		return nil, fmt.Errorf("listing filters: %w", err)
	}
	for _, f := range filters {
		if !f.isOurs() && !f.isLegacy() {
			others = append(others, f)
			continue
		}
		at := &nl.TcMsg{Ifindex: int32(index), Handle: f.Handle, Parent: netlink.HANDLE_MIN_INGRESS, Info: f.Info}
		if _, err := d.request(unix.RTM_DELTFILTER, unix.NLM_F_ACK, at); err != nil && !gone(err) {
			return nil, fmt.Errorf("removing filters: %w", err)
		}
	}
	return others, nil
}

func (d *device) Install(id offload.ID, f offload.Flow) error {
	if err := check(f); err != nil {
		return err
	}
	in, out := d.indexes[f.Match.In], d.indexes[f.Out]
	if in == 0 || out == 0 && f.Out != 0 {
		return fmt.Errorf("%w: a port that takes no filters", offload.ErrUnsupported)
	}
	if len(d.filters) >= info.Capacity {
		return offload.ErrFull
	}
	for d.handle++; d.handle == 0 || d.filters[d.handle] != nil; {
		d.handle++
	}
	added := &filter{id: id, at: address(in, outerType(f.Match), d.handle)}
	if d.flags == skipHardware {
		if added.unseen = packet.EthernetLen; f.Match.Tagged {
			added.unseen += packet.TagLen
		}
	}
	switch _, err := d.request(unix.RTM_NEWTFILTER, create, added.at, kind("flower"), options(f, out, d.flags)); {
	case err == nil:
		d.filters[d.handle], d.handles[id] = added, d.handle
		return nil
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("%w: %w", offload.ErrFull, err)
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("%w: %w", offload.ErrUnsupported, err)
	default:
		return fmt.Errorf("adding a filter: %w; the kernel needs cls_flower, act_gact, act_mirred and act_vlan", err)
	}
}

func (d *device) Remove(id offload.ID) (counts offload.Counts, err error) {
	f := d.filters[d.handles[id]]
	if f == nil {
		return counts, fmt.Errorf("flow %d is not installed", id)
	}
	messages, err := d.request(unix.RTM_GETTFILTER, 0, f.at)
	for _, m := range descriptions(messages) {
		if now, ok := m.reading(); ok {
			counts = f.advance(now)
		}
	}
	if err == nil {
		_, err = d.request(unix.RTM_DELTFILTER, unix.NLM_F_ACK, f.at)
	}
	if err != nil && !gone(err) {
		return counts, fmt.Errorf("removing a filter: %w", err)
	}
	delete(d.filters, f.at.Handle)
	delete(d.handles, id)
	return counts, nil
}

func (d *device) Counters(report func(offload.ID, offload.Counts)) error {
	for _, index := range d.indexes {
		filters, err := d.list(index)
		if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
			return fmt.Errorf("reading filters: %w", err)
		}
		for _, m := range filters {
			now, ok := m.reading()
			if f := d.filters[m.Handle]; ok && f != nil && int(f.at.Ifindex) == index && now != f.last {
				report(f.id, f.advance(now))
			}
		}
	}
	return nil
}

func (d *device) Flush() (err error) {
	for _, index := range d.indexes {
		_, failed := d.clear(index)
		err = errors.Join(err, failed)
	}
	clear(d.filters)
	clear(d.handles)
	return err
}

func (d *device) Close() error {
	defer d.socket.Close()
	return d.Flush()
}
