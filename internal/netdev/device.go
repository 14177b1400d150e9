// Package netdev looks at network devices, and takes them over for the switch
// in a way that can be undone.
package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/packet"
)

// ErrMissing says that there is no device of a name.
var ErrMissing = errors.New("no such interface")

// Device is the state of a network device at one moment.
type Device struct {
	Name       string
	Index      int
	MAC        packet.MAC
	Ethernet   bool
	MTU        int
	Queues     int // that receive
	Driver     string
	Speed      int // in Mbit/s, or 0 if unknown
	Enabled    bool
	Carrier    bool
	Master     int  // the index of the bridge or bond that holds it, or 0
	XDP        bool // a program is attached
	XDPProgram uint32
}

// Lookup finds a device in the calling thread's network namespace.
func Lookup(name string) (Device, error) {
	link, err := netlink.LinkByName(name)
	if isMissing(err) || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
		return Device{}, fmt.Errorf("%s: %w\n  list them: ip -brief link", name, ErrMissing)
	} else if err != nil {
		return Device{}, fmt.Errorf("%s: looking it up: %w", name, err)
	}
	a := link.Attrs()
	d := Device{
		Name: a.Name, Index: a.Index, MTU: a.MTU, Master: a.MasterIndex,
		Driver: cmp.Or(driver.Name(a.Name), link.Type()), Queues: driver.Queues(a.Name), Speed: driver.Speed(a.Name),
		Ethernet: a.EncapType == "ether", Enabled: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
	}
	copy(d.MAC[:], a.HardwareAddr)
	if a.Xdp != nil {
		d.XDP, d.XDPProgram = a.Xdp.Attached, a.Xdp.ProgId
	}
	return d, nil
}

func isMissing(err error) bool {
	return errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ENODEV)
}

func (d Device) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: d.Index}}
}

// Addresses lists the device's IP addresses of global scope.
func (d Device) Addresses() (global []string, err error) {
	addresses, err := netlink.AddrList(d.link(), netlink.FAMILY_ALL)
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		addresses, err = netlink.AddrList(d.link(), netlink.FAMILY_ALL)
	}
	for _, a := range addresses {
		if a.Scope == unix.RT_SCOPE_UNIVERSE {
			global = append(global, a.IPNet.String())
		}
	}
	return global, err
}

// Refusal is a reason not to use a device, with its cure.
type Refusal struct {
	Subject, Cause, Fix string
	Ours                bool // the device is a port of a running switch
}

func refuse(subject, cause, fix string) error {
	return &Refusal{Subject: subject, Cause: cause, Fix: fix}
}

func (r *Refusal) Error() string { return r.Subject + ": " + r.Cause + "\n  " + r.Fix }

// Available returns a *Refusal if the device serves something else.
func (d Device) Available() error {
	lock, err := d.reserve()
	if err == nil {
		unix.Close(lock)
	}
	return err
}

// reserve locks a device that serves nothing else.
func (d Device) reserve() (int, error) {
	lock, err := lockIndex(d.Index)
	if errors.Is(err, unix.EADDRINUSE) {
		return -1, &Refusal{d.Name, "in use by a running Weir switch", "stop that switch, or take the port from it: weir port del " + d.Name, true}
	} else if err != nil {
		return -1, fmt.Errorf("%s: locking it: %w", d.Name, err)
	}
	if err := d.unused(); err != nil {
		unix.Close(lock)
		return -1, err
	}
	return lock, nil
}

func (d Device) unused() error {
	addresses, err := d.Addresses()
	switch {
	case err != nil:
		return fmt.Errorf("%s: listing its addresses: %w", d.Name, err)
	case !d.Ethernet:
		return refuse(d.Name, "not an Ethernet interface", "choose another: ip -brief link")
	case d.Master != 0:
		master := "another device"
		if link, err := netlink.LinkByIndex(d.Master); err == nil {
			master = link.Attrs().Name
		}
		return refuse(d.Name, "in use as a port of "+master, "release it: ip link set "+d.Name+" nomaster")
	case len(addresses) > 0:
		return refuse(d.Name, "in use with the address "+addresses[0]+", which a switch port would cut off", "if nothing needs it: ip address flush dev "+d.Name)
	case d.XDP:
		return refuse(d.Name, fmt.Sprintf("in use by XDP program %d", d.XDPProgram),
			fmt.Sprintf("stop its owner, or detach it: ip link set %[1]s xdp off; ip link set %[1]s xdpgeneric off", d.Name))
	}
	return nil
}

// lockIndex binds an abstract Unix socket. Its name belongs to the network
// namespace, as the index does, and ends with the process.
func lockIndex(index int) (int, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := unix.Bind(fd, &unix.SockaddrUnix{Name: "@weir/device/" + strconv.Itoa(index)}); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}
