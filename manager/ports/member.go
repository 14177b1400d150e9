package ports

import (
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev"
)

// member is one port. It lasts from Add to Remove, while its device may come
// and go.
type member struct {
	dp     *datapath.Datapath
	config *Config
	log    *zap.Logger
	name   string
	number flow.Port
	mtu    int // as asked by SetMTU, or 0

	lease   *netdev.Lease // nil without a device
	index   int           // of the leased device
	backend *backend      // nil unless the datapath has the port
	link    datapath.Link // as the datapath knows it
	status  Status

	// failed is the device as it was after the last failure to take it up.
	// Trying makes link events itself, so these alone must not start a new try.
	failed   netdev.Device
	failure  error
	failedAt time.Time
}

// claim leases the device, and returns it as it is then.
func (m *member) claim(d netdev.Device) (_ netdev.Device, err error) {
	if m.lease, err = netdev.Claim(d, m.config.StateDir); err != nil {
		return d, err
	}
	m.index = d.Index
	if m.mtu != 0 {
		err = m.lease.SetMTU(m.mtu)
	}
	if err := errors.Join(append(m.lease.Warnings, err)...); err != nil {
		m.log.Warn("some settings of the interface stay as they are", zap.Error(err))
	}
	return netdev.Lookup(m.name)
}

func (m *member) close() error {
	b := m.backend
	if b == nil {
		return nil
	}
	m.backend, m.link = nil, datapath.Link{}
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
	if m.lease == nil {
		return fmt.Errorf("%s: cannot set its MTU: %s", m.name, m.status.Why)
	}
	// A driver refuses an MTU that its XDP program is not fit for.
	if b := m.backend; b != nil && !b.fits(mtu, b.options.Queues) {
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
	d, err := netdev.Lookup(m.name)
	if err != nil && !errors.Is(err, netdev.ErrMissing) {
		m.log.Warn("cannot look at the interface", zap.Error(err))
		d = netdev.Device{}
		if m.status.Number != 0 {
			return false
		}
	} else if err := m.dropStale(d); err != nil {
		m.log.Warn("closing the port", zap.Error(err))
	}
	next := Status{Number: m.number, Name: m.name, Present: err == nil, Why: "the interface is gone"}
	if next.Present {
		if d, err = m.takeUp(d); err != nil {
			next.Why = err.Error()
		}
		next.Index, next.MAC, next.MTU, next.Speed, next.Queues = d.Index, d.MAC, d.MTU, d.Speed, d.Queues
		if m.lease != nil {
			next.OwnMTU = m.lease.OwnMTU()
		}
	}
	if b := m.backend; b != nil {
		next.Up, next.Backend, next.Why, next.ZeroCopy = d.Enabled && d.Carrier, b.name, b.why, b.zeroCopy
		next.KernelPathWhy = "the kernel path is off"
		if m.dp.KernelPath() {
			next.KernelPath, next.KernelPathWhy = d.AcceptsRedirects(b.name == native)
		}
		if link := (datapath.Link{Up: next.Up, MTU: d.MTU, Index: d.Index, Redirect: next.KernelPath}); link != m.link {
			m.link = link
			m.dp.SetLink(m.number, link)
		}
	}
	before := m.status
	m.status = next
	m.report(before, next)
	return next != before
}

// dropStale gives up what does not suit the device d, which may be none.
func (m *member) dropStale(d netdev.Device) error {
	if d.Index != m.index {
		return m.letGo()
	}
	if m.backend != nil && !m.backend.fits(d.MTU, d.Queues) {
		return m.close()
	}
	return nil
}

func (m *member) report(before, now Status) {
	switch {
	case now.Backend == "" && now.Why != before.Why:
		m.log.Warn("port is out of service", zap.String("why", now.Why))
	case now.Up != before.Up && before.Number != 0:
		m.log.Info("link changed", zap.Bool("up", now.Up))
	}
	if now.Backend != "" && now.KernelPathWhy != before.KernelPathWhy {
		m.log.Info("kernel path toward the port", zap.Bool("on", now.KernelPath), zap.String("why", now.KernelPathWhy))
	}
}
