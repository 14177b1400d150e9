package netfpga

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The private ioctls of the nf2 driver. SUME's and PLUS's drivers use the second
// number for something else, so the driver is checked before either is sent.
const (
	ioctlRead  = 0x89f0
	ioctlWrite = 0x89f1
)

// Open takes over the card that has this interface, by default nf2c0.
func Open(name string) (*Card, error) {
	name = cmp.Or(name, "nf2c0")
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening a socket for the card's driver: %w", err)
	}
	var interfaces [portCount]string
	info, err := unix.IoctlGetEthtoolDrvinfo(fd, name)
	switch {
	case errors.Is(err, unix.EOPNOTSUPP): // early versions of nf2 do not say who they are
		interfaces, err = siblings(name, "")
	case err != nil:
		err = fmt.Errorf("%s: %w\n  load the nf2 driver, and name one of the card's interfaces as in --offload netfpga:nf2c4", name, err)
	default:
		interfaces, err = siblings(name, unix.ByteSliceToString(info.Driver[:]))
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return New(&driver{fd, interfaces[0]}, interfaces)
}

var (
	oneGigabit = regexp.MustCompile(`^nf2c(\d{1,3})$`)
	laterCard  = regexp.MustCompile(`^(nf\d+|onic.*|sume.*|riffa.*)$`)
)

// siblings names the card's four interfaces, which the driver numbers in a row.
func siblings(name, driver string) (interfaces [portCount]string, _ error) {
	number := oneGigabit.FindStringSubmatch(name)
	switch {
	case laterCard.MatchString(name) || laterCard.MatchString(driver) && driver != "nf2":
		return interfaces, fmt.Errorf("%s is a NetFPGA SUME or PLUS, whose reference designs have no flow table\n  leave out --offload, and attach its interfaces as ordinary ports", name)
	case number == nil || driver != "" && driver != "nf2":
		return interfaces, fmt.Errorf("%s (driver %q) is not a NetFPGA-1G\n  its interfaces have the driver nf2, and must keep their names nf2c0, nf2c1 and so on", name, driver)
	}
	n, err := strconv.Atoi(number[1])
	for i := range interfaces {
		interfaces[i] = fmt.Sprint("nf2c", n-n%portCount+i)
	}
	return interfaces, err
}

type driver struct {
	fd   int
	name string
}

type register struct{ address, value uint32 }

// request is a struct ifreq whose ifr_data points at a register.
type request struct {
	name [unix.IFNAMSIZ]byte
	data *register
	_    [16]byte
}

func (d *driver) call(number uintptr, r *register) error {
	q := request{data: r}
	copy(q.name[:], d.name)
	switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.fd), number, uintptr(unsafe.Pointer(&q))); {
	case errno == 0:
		return nil
	case errors.Is(errno, unix.EOPNOTSUPP):
		return fmt.Errorf("the driver takes no register calls: %w\n  since Linux 5.15 it must be ported from ndo_do_ioctl to ndo_siocdevprivate", errno)
	default:
		return fmt.Errorf("register %#x: %w", r.address, errno)
	}
}

func (d *driver) Read(address uint32) (uint32, error) {
	r := register{address: address}
	err := d.call(ioctlRead, &r)
	return r.value, err
}

func (d *driver) Write(address, value uint32) error {
	return d.call(ioctlWrite, &register{address, value})
}

func (d *driver) Close() error { return unix.Close(d.fd) }
