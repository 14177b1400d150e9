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
	Kind       string // as `ip link add` names it, or empty for a card
	Lower      int    // the index of the device that it is stacked on, or 0
	Speed      int    // in Mbit/s, or 0 if unknown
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
	return describe(link), nil
}

// LookupIndex is Lookup by index, which a new name does not change.
func LookupIndex(index int) (Device, error) {
	link, err := netlink.LinkByIndex(index)
	if isMissing(err) {
		return Device{}, ErrMissing
	} else if err != nil {
		return Device{}, fmt.Errorf("looking up interface %d: %w", index, err)
	}
	return describe(link), nil
}

func describe(link netlink.Link) Device {
	a := link.Attrs()
	d := Device{
		Name: a.Name, Index: a.Index, MTU: a.MTU, Master: a.MasterIndex, Lower: lowerOf(link),
		Driver: cmp.Or(driver.Name(a.Name), link.Type()), Queues: driver.Queues(a.Name), Speed: driver.Speed(a.Name),
		Ethernet: a.EncapType == "ether", Enabled: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
	}
	copy(d.MAC[:], a.HardwareAddr)
	if a.Xdp != nil {
		d.XDP, d.XDPProgram = a.Xdp.Attached, a.Xdp.ProgId
	}
	if _, card := link.(*netlink.Device); !card {
		d.Kind = link.Type()
	}
	return d
}

func isMissing(err error) bool {
	return errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ENODEV)
}

func (d Device) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: d.Index}}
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
	holder, address, err := d.carries()
	switch {
	case err != nil:
		return fmt.Errorf("%s: listing the addresses on it and above it: %w", d.Name, err)
	case !d.Ethernet:
		return refuse(d.Name, "not an Ethernet interface", "choose another: ip -brief link")
	case d.Master != 0:
		master := "another device"
		if link, err := netlink.LinkByIndex(d.Master); err == nil {
			master = link.Attrs().Name
		}
		return refuse(d.Name, "in use as a port of "+master, "release it: ip link set "+d.Name+" nomaster")
	case holder == d.Name:
		return refuse(d.Name, "in use with the address "+address+", which a switch port would cut off", "if nothing needs it: ip address flush dev "+d.Name)
	case holder != "":
		return refuse(d.Name, "in use below "+holder+", whose address "+address+" a switch port would cut off", "if nothing needs it: ip address flush dev "+holder)
	case d.XDP:
		return refuse(d.Name, fmt.Sprintf("in use by XDP program %d", d.XDPProgram),
			fmt.Sprintf("stop its owner, or detach it: ip link set %[1]s xdp off; ip link set %[1]s xdpgeneric off", d.Name))
	}
	return nil
}

// Lock keeps every switch from taking a device for a port, until unlock is called.
func Lock(index int) (unlock func(), err error) {
	fd, err := lockIndex(index)
	if err != nil {
		return nil, err
	}
	return func() { unix.Close(fd) }, nil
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
