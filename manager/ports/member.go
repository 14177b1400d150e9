package ports

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/netdev/driver"
)

// member is one port. It lasts from Add to Remove, while its device may come
// and go. It finds a device by name, and keeps it under any later name.
type member struct {
	*Set
	log    *zap.Logger
	name   string
	number flow.Port
	mtu    int // as asked by SetMTU, or 0

	added   *addedPort    // nil unless its backend is an added one; it then has no lease or backend
	lease   *netdev.Lease // nil without a device
	index   int           // of the leased device
	stacked bool          // that device may rest on others
	backend *backend      // nil unless the datapath has the port
	link    datapath.Link // as the datapath knows it
	status  Status

	// failed is the device as it was after the last failure to take it up.
	// Trying makes link events itself, so these alone must not start a new try.
	failed   netdev.Device
	failure  error
	failedAt time.Time
}

// begin opens a new port.
func (m *member) begin() (err error) {
	if m.added, err = m.config.resolve(m.name); err != nil {
		return err
	}
	if m.added != nil {
		if err := m.checkTarget(); err != nil {
			return err
		}
		return m.openAdded()
	}
	d, err := netdev.Lookup(m.name)
	if err == nil {
		d, err = m.claim(d)
	}
	if err == nil {
		err = m.open(d)
	}
	return err
}

// claim leases the device, and returns it as it is then.
func (m *member) claim(d netdev.Device) (_ netdev.Device, err error) {
	if err := m.checkStack(d); err != nil {
		return d, err
	}
	if m.lease, err = netdev.Claim(d, m.config.StateDir); err != nil {
		return d, err
	}
	m.index, m.stacked = d.Index, d.Stacked()
	if m.mtu != 0 {
		err = m.lease.SetMTU(m.mtu)
	}
	if err := errors.Join(append(m.lease.Warnings, err)...); err != nil {
		m.log.Warn("some settings of the interface stay as they are", zap.Error(err))
	}
	return m.device()
}

// checkStack refuses a device above or below another port, since the upper one would be deaf.
func (m *member) checkStack(d netdev.Device) error {
	var below []int
	if d.Stacked() {
		below = netdev.Below(d.Index)
	}
	for _, other := range m.members {
		if other.lease != nil && (slices.Contains(below, other.index) || other.stacked && slices.Contains(netdev.Below(other.index), d.Index)) {
			return fmt.Errorf("%s: stacked with the port %s, and the lower of the two would take every frame\n  use only one of them", d.Name, other.name)
		}
	}
	return nil
}

// device is the leased device, or else the one with the port's name.
func (m *member) device() (netdev.Device, error) {
	if m.lease != nil {
		if d, err := netdev.LookupIndex(m.index); !errors.Is(err, netdev.ErrMissing) {
			return d, err
		}
	}
	return netdev.Lookup(m.name)
}

func (m *member) close() error {
	if m.isOpenAdded() {
		m.added.device = nil
		return m.dp.RemovePort(m.number)
	}
	b := m.backend
	if b == nil {
		return nil
	}
	m.backend, m.link = nil, datapath.Link{}
	m.unsent.forget(m.number)
	return errors.Join(m.dp.RemovePort(m.number), b.release())
}

func (m *member) letGo() error {
	err := m.close()
	if m.lease != nil {
		err = errors.Join(err, m.lease.Release())
		m.lease = nil
	}
	return err
}

func (m *member) end() error {
	defer m.dp.ForgetPort(m.number)
	return m.letGo()
}

func (m *member) setMTU(mtu int) error {
	if m.added != nil {
		return m.setAddedMTU(mtu)
	}
	if m.lease == nil {
		return fmt.Errorf("%s: cannot set its MTU: %s", m.name, m.status.Why)
	}
	// A driver refuses an MTU that its XDP program is not fit for.
	if b := m.backend; b != nil && (!b.fits(mtu, b.options.Queues) || b.name == native && b.rule.xdpMTU != 0 && mtu > b.rule.xdpMTU) {
		if err := m.close(); err != nil {
			return err
		}
	}
	err := m.lease.SetMTU(mtu)
	if err == nil {
		m.mtu = mtu
	}
	return err
}

// takeUp claims and opens the device, as far as that is still to do.
func (m *member) takeUp(d netdev.Device) (_ netdev.Device, err error) {
	if m.backend != nil {
		return d, nil
	}
	if d == m.failed && time.Since(m.failedAt) < rescanEvery {
		return d, m.failure
	}
	if m.lease == nil {
		d, err = m.claim(d)
	}
	if err == nil {
		err = m.open(d)
	}
	if err != nil {
		m.failed, m.failure, m.failedAt = d, err, time.Now()
	}
	return d, err
}

// refresh brings the port in line with its device, and reports a new status.
func (m *member) refresh() bool {
	if m.added != nil {
		return m.setStatus(m.addedStatus())
	}
	d, err := m.device()
	if err != nil && !errors.Is(err, netdev.ErrMissing) {
		m.log.Warn("cannot look at the interface", zap.Error(err))
		d = netdev.Device{}
		if m.status.Number != 0 && m.status.Shut == m.whyShut() { // shutting a port cannot wait for a better look
			return false
		}
	} else if m.dropStale(d) {
		return m.refresh() // closing may have changed the device
	}
	next := Status{Number: m.number, Name: m.name, Shut: m.whyShut(), Present: err == nil, Why: "the interface is absent"}
	if next.Present {
		if d, err = m.takeUp(d); err != nil {
			next.Why = err.Error()
		}
		next.Interface = d.Name
		next.Index, next.MAC, next.MTU, next.Speed, next.Queues = d.Index, d.MAC, d.MTU, d.Speed, d.Queues
		if m.lease != nil {
			next.OwnMTU = m.lease.OwnMTU()
		}
	}
	if b := m.backend; b != nil {
		next.Carrier, next.Backend, next.Why, next.ZeroCopy = d.Enabled && d.Carrier, b.name, b.why, b.zeroCopy
		next.Up = next.Carrier && next.Shut == ""
		var redirect bool
		next.KernelPath, redirect, next.KernelPathWhy = m.kernelPath(d)
		if b.xdp != nil {
			b.xdp.SetMTU(d.MTU)
		}
		if link := (datapath.Link{Up: next.Up, MTU: d.MTU, Index: d.Index, Redirect: redirect, PathMTU: d.PathMTU(), Shut: next.Shut != ""}); link != m.link {
			m.link = link
			m.dp.SetLink(m.number, link)
		}
	}
	return m.setStatus(next)
}

func (m *member) whyShut() string { return strings.Join(m.shut[m.name], "; ") }

// setStatus reports whether the status is new.
func (m *member) setStatus(next Status) bool {
	before := m.status
	m.status = next
	m.report(before, next)
	return next != before
}

// kernelPath says whether known flows reach the open port inside the kernel, whether XDP
// sends them itself, and why. It does so only toward an XDP port, since its frames go around
// the qdisc and tcpdump.
func (m *member) kernelPath(d netdev.Device) (reaches, redirect bool, why string) {
	switch b := m.backend; {
	case !m.dp.KernelPath():
		return false, false, "the kernel path is off"
	case b.name != native && b.tc == nil:
		return false, false, "it needs the tc program"
	case b.name != native:
		return true, false, "by tc"
	}
	if redirect, why = acceptsRedirects(d, machineCPUs()); !redirect && m.backend.tc != nil {
		return true, false, "by tc, since " + why
	}
	return redirect, redirect, why
}

// dropStale gives up what does not suit the device d, which may be none, and reports
// whether there was any.
func (m *member) dropStale(d netdev.Device) bool {
	switch {
	case m.lease != nil && d.Index != m.index:
		m.warn(m.letGo())
	case m.backend != nil && !m.backend.fits(d.MTU, d.Queues):
		m.warn(m.close())
	default:
		return false
	}
	return true
}

func (m *member) warn(err error) {
	if err != nil {
		m.log.Warn("closing the port", zap.Error(err))
	}
}

// notice acts on what a look at the device would not show, and reports whether the port
// is worth that look.
func (m *member) notice(changes netdev.Changes) bool {
	if m.added != nil {
		return false
	}
	if m.lease == nil {
		_, touched := changes.ByIndex[m.status.Index]
		return changes.All || changes.Names[m.name] || touched
	}
	change, touched := changes.ByIndex[m.index]
	if b := m.backend; change.Left {
		m.warn(m.letGo())
	} else if (change.Filters || changes.All) && b != nil && b.tc != nil {
		if err := b.tc.Mend(); err != nil {
			m.warn(errors.Join(err, m.close()))
		}
	}
	return touched || changes.All
}

// unannounced reports whether the port needs a look that no event will ask for: it has failed
// to open, its number of queues has changed, or it is a tunnel, whose route may have.
// A port of an added backend always does.
func (m *member) unannounced() bool {
	if m.added != nil {
		return true
	}
	if m.backend == nil {
		return m.status.Present
	}
	return m.link.PathMTU != 0 || m.backend.xdp != nil && driver.Queues(m.status.Interface) != m.status.Queues
}

func (m *member) report(before, now Status) {
	switch {
	case now.Backend == "" && now.Why != before.Why:
		m.log.Warn("port is out of service", zap.String("why", now.Why))
	case now.Interface != before.Interface && now.Index == before.Index && m.added == nil:
		m.log.Info("the interface has a new name, and stays this port", zap.String("interface", now.Interface))
	case now.Carrier != before.Carrier && before.Number != 0:
		m.log.Info("link changed", zap.Bool("up", now.Carrier))
	}
	if now.Backend != "" && now.Backend != hooked && now.KernelPathWhy != before.KernelPathWhy {
		m.log.Info("kernel path toward the port", zap.Bool("on", now.KernelPath), zap.String("why", now.KernelPathWhy))
	}
}
