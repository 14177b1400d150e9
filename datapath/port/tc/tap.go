package tc

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/netdev"
)

const (
	tunDevice = "/dev/net/tun"
	tapName   = "weir%d" // the kernel takes the first free number
	tapAlias  = "carries frames between a Weir switch's ports and its workers"
	// ringSlack is room beyond a queue's limit, for CPUs that pass the limit's test at once.
	ringSlack = 256
	// noAddress is IN6_ADDR_GEN_MODE_NONE, under which a device gets no link-local address.
	noAddress = 1
)

// tap is a device that ends when the process does. Its queues are never closed one by
// one, since the kernel would then renumber them.
type tap struct {
	index  int
	first  int // the number of its first queue, among those of all taps
	queues []int
	unlock func()
	hook   *netdev.Ingress
}

// Probe reports why this process cannot make a tap, or nil.
func Probe() error {
	fd, err := openTun()
	if err == nil {
		unix.Close(fd)
	}
	return err
}

func openTun() (int, error) {
	fd, err := unix.Open(tunDevice, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening %s: %w", tunDevice, err)
	}
	return fd, nil
}

// openQueue adds a queue to the tap of this name, or makes the tap.
func openQueue(name string) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return -1, err
	}
	fd, err := openTun()
	if err != nil {
		return -1, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_MULTI_QUEUE)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		return -1, fmt.Errorf("opening a queue of the switch's tap: %w", err)
	}
	return fd, nil
}

func newTap(programs *bpfload.TC, first int) (*tap, error) {
	fd, err := openQueue(tapName)
	if err != nil {
		return nil, err
	}
	t := &tap{first: first, queues: []int{fd}}
	if err := t.setUp(programs); err != nil {
		return nil, errors.Join(fmt.Errorf("setting up the switch's tap: %w", err), t.close())
	}
	return t, nil
}

// name asks the kernel, since the tap may have been renamed.
func (t *tap) name() (string, error) {
	var request unix.Ifreq
	err := unix.IoctlIfreq(t.queues[0], unix.TUNGETIFF, &request)
	return request.Name(), err
}

func (t *tap) setUp(programs *bpfload.TC) error {
	name, err := t.name()
	if err != nil {
		return err
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	t.index = link.Attrs().Index
	if t.unlock, err = netdev.Lock(t.index); err != nil { // so that no switch takes it for a port
		return err
	}
	_ = netlink.LinkSetIP6AddrGenMode(link, noAddress) // the kernel may lack IPv6
	if err := errors.Join(
		unix.IoctlSetPointerInt(t.queues[0], unix.TUNSETSTEERINGEBPF, programs.Steer.FD()),
		unix.IoctlSetPointerInt(t.queues[0], unix.TUNSETFILTEREBPF, programs.Admit.FD()),
		unix.IoctlSetInt(t.queues[0], unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6),
		programs.Taps.Put(uint32(t.index), uint32(t.first)),
		netlink.LinkSetAlias(link, tapAlias),
		netlink.LinkSetARPOff(link),
		netlink.LinkSetTxQLen(link, programs.QueueDepth+ringSlack),
		netlink.QdiscReplace(&netlink.GenericQdisc{QdiscType: "noqueue", QdiscAttrs: netlink.QdiscAttrs{LinkIndex: t.index, Parent: netlink.HANDLE_ROOT}}),
	); err != nil {
		return err
	}
	if t.hook, err = netdev.AttachIngress(t.index, programs.Send); err != nil {
		return err
	}
	return t.raise()
}

func (t *tap) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: t.index}}
}

// raise fails if the tap is gone.
func (t *tap) raise() error { return errors.Join(t.hook.Mend(), netlink.LinkSetUp(t.link())) }

// grow gives the tap at least so many queues.
func (t *tap) grow(queues int) error {
	for len(t.queues) < queues {
		name, err := t.name()
		if err != nil {
			return fmt.Errorf("finding the switch's tap: %w", err)
		}
		fd, err := openQueue(name)
		if err != nil {
			return err
		}
		t.queues = append(t.queues, fd)
	}
	return nil
}

func (t *tap) close() (err error) {
	if t.hook != nil {
		err = t.hook.Close()
	}
	if t.unlock != nil {
		t.unlock()
	}
	for _, fd := range t.queues {
		err = errors.Join(err, unix.Close(fd))
	}
	return err
}
