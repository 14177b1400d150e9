package netdev

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
)

// Lease is the hold on a claimed device.
type Lease struct {
	// Warnings are the settings that could not be changed, as in a container
	// whose /proc/sys is read-only. The port works without them.
	Warnings []error

	stateDir string
	journal  journal
	lock     int
	demote   func() // ends promiscuous mode
}

// Claim makes a device fit to be a switch port. On failure nothing is changed.
// If a killed switch left a journal of the device, the lease continues it, so
// that a restart does not disturb the link.
func Claim(d Device, stateDir string) (*Lease, error) {
	if err := Privileged(d.Name); err != nil {
		return nil, err
	}
	id, err := identify(d.Index)
	if err != nil {
		return nil, fmt.Errorf("%s: identifying its network namespace: %w", d.Name, err)
	}
	l := &Lease{stateDir: stateDir}
	if l.lock, err = d.reserve(); err != nil {
		return nil, err
	}
	if l.journal, err = readJournal(id.path(stateDir)); err != nil && !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
		unix.Close(l.lock)
		return nil, err
	}
	l.journal.Version, l.journal.identity, l.journal.Name = journalVersion, id, d.Name
	if err = l.change(portSettings...); err == nil && !ignoreARP.holds(d.Name) {
		err = l.change(noARP)
	}
	if err == nil {
		if l.demote, err = makePromiscuous(id); err != nil {
			err = fmt.Errorf("%s: %w", d.Name, err)
		}
	}
	if err != nil {
		_ = l.Release() // the first error is the one to report, and the journal stays if this fails
		return nil, err
	}
	return l, nil
}

func (l *Lease) change(wanted ...setting) error {
	link, err := netlink.LinkByIndex(l.journal.Index)
	if err != nil {
		return fmt.Errorf("%s: looking it up: %w", l.journal.Name, err)
	}
	states, err := driver.Features(link.Attrs().Name)
	if err != nil {
		return fmt.Errorf("%s: reading its offloads: %w", l.journal.Name, err)
	}
	var changes []setting
	for _, s := range wanted {
		if value, ok := s.read(link.Attrs(), states); ok && value != s.Value {
			changes = append(changes, s)
			if !slices.ContainsFunc(l.journal.Before, s.same) {
				l.journal.Before = append(l.journal.Before, setting{s.Kind, s.Name, value})
			}
		}
	}
	if err := l.journal.save(l.stateDir); err != nil {
		return err
	}
	for _, s := range changes {
		if err := s.write(link); err != nil && s.Kind == kindLink {
			return err
		} else if err != nil {
			l.Warnings = append(l.Warnings, err)
		}
	}
	return nil
}

// SuitXDP turns off the offloads that XDP cannot work with, until Release.
func (l *Lease) SuitXDP() error { return l.change(xdpSettings...) }

func mtuSetting(mtu int) setting { return setting{kindLink, "mtu", mtu} }

// SetMTU changes the device's MTU until Release.
func (l *Lease) SetMTU(mtu int) error { return l.change(mtuSetting(mtu)) }

// OwnMTU is the MTU that the device had before SetMTU, in this run or one that was
// killed, or 0 if it was never changed.
func (l *Lease) OwnMTU() int {
	if i := slices.IndexFunc(l.journal.Before, mtuSetting(0).same); i >= 0 {
		return l.journal.Before[i].Value
	}
	return 0
}

// Release puts the device back as it was, if it is still in this namespace.
func (l *Lease) Release() error {
	defer unix.Close(l.lock)
	if l.demote != nil {
		l.demote()
	}
	return l.journal.undo(l.stateDir)
}
