// Package ports runs the life of a switch's ports: it claims devices, chooses
// their backends, and follows them as they change, go and come back.
package ports

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port/tc"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/packet"
)

// Status describes a port.
type Status struct {
	Number        flow.Port  `json:"number"`
	Name          string     `json:"name"`
	Interface     string     `json:"interface"` // the device's name now, which is Name unless it was renamed
	Index         int        `json:"index"`
	MAC           packet.MAC `json:"mac"`
	MTU           int        `json:"mtu"`
	OwnMTU        int        `json:"-"`       // before SetMTU changed it, or 0
	Speed         int        `json:"speed"`   // in Mbit/s, or 0 if unknown
	Present       bool       `json:"present"` // the device exists
	Up            bool       `json:"up"`      // it has a Carrier and is not Shut
	Carrier       bool       `json:"carrier"` // it is open and has a carrier
	Shut          string     `json:"shut"`    // why the switch lets it carry no data, or empty
	Backend       string     `json:"backend"` // empty unless it is open
	Why           string     `json:"why"`     // it has this backend, or none
	ZeroCopy      bool       `json:"zero_copy"`
	Queues        int        `json:"queues"`
	KernelPath    bool       `json:"kernel_path"` // known flows reach it inside the kernel
	KernelPathWhy string     `json:"kernel_path_why"`
}

const (
	// rescanEvery catches what the kernel does not announce, such as a new number
	// of queues, and retries ports that failed to open.
	rescanEvery = 2 * time.Second
	// recoverAfter leaves time to add the ports of a killed switch again, which
	// takes them over undisturbed, before its other devices are restored.
	recoverAfter = 5 * time.Second
)

var errClosed = errors.New("the switch is shutting down")

// Set is the ports of one datapath. It is safe for concurrent use.
type Set struct {
	dp       *datapath.Datapath
	config   Config
	watcher  *netdev.Watcher
	events   *eventQueue
	unsent   unsent
	statuses atomic.Pointer[[]Status]
	stop     chan struct{}
	follower sync.WaitGroup

	addedChanged chan struct{} // says that a port of an added backend has a new Link

	mu      sync.Mutex
	members []*member           // by number
	shut    map[string][]string // the reasons, by port name
	hub     *tc.Hub             // nil until a port needs it
	closed  bool
}

// New starts an empty Set.
func New(dp *datapath.Datapath, c Config) (*Set, error) {
	c.Backend, c.Log = cmp.Or(c.Backend, auto), cmp.Or(c.Log, zap.NewNop())
	if err := c.Check(dp.KernelPath()); err != nil {
		return nil, err
	}
	if c.StateDir == "" {
		return nil, errors.New("ports need a state directory, to record what they change: give --state-dir")
	}
	watcher, err := netdev.Watch()
	if err != nil {
		return nil, err
	}
	s := &Set{dp: dp, config: c, watcher: watcher, events: newEventQueue(), shut: map[string][]string{}, stop: make(chan struct{}), addedChanged: make(chan struct{}, 1)}
	s.unsent.log, s.unsent.devices = c.Log, map[flow.Port]*sender{}
	dp.CountUnsent(s.unsent.take)
	s.statuses.Store(&[]Status{})
	s.follower.Go(s.follow)
	return s, nil
}

// List describes the ports in the order of their numbers. It never waits.
func (s *Set) List() []Status { return slices.Clone(*s.statuses.Load()) }

// Subscribe has f called for each later event, in order, from one goroutine and
// without locks held. It may call any method but Close.
func (s *Set) Subscribe(f func(Event)) { s.events.subscribe(f) }

func (s *Set) announce(kind Kind, m *member) {
	statuses := make([]Status, len(s.members))
	for i, m := range s.members {
		statuses[i] = m.status
	}
	s.statuses.Store(&statuses)
	s.events.post(Event{kind, m.status})
}

// Add makes a device a port, under the lowest free number if number is 0. On
// failure nothing is changed.
func (s *Set) Add(name string, number flow.Port) (flow.Port, error) {
	return s.add(name, number, false)
}

// Await is Add, except that a device that is absent becomes the port when it appears.
func (s *Set) Await(name string, number flow.Port) (flow.Port, error) {
	return s.add(name, number, true)
}

func (s *Set) add(name string, number flow.Port, await bool) (flow.Port, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return 0, errClosed
	}
	lowest := flow.Port(1)
	for _, m := range s.members {
		switch {
		case m.name == name || m.lease != nil && m.status.Interface == name:
			return 0, fmt.Errorf("%s: is port %d already", name, m.number)
		case m.number == number:
			return 0, fmt.Errorf("%s: port %d is taken by %s; choose another number", name, number, m.name)
		case m.number == lowest:
			lowest++
		}
	}
	number = cmp.Or(number, lowest)
	if number > flow.MaxPort {
		return 0, fmt.Errorf("%s: port numbers go from 1 to %d", name, flow.MaxPort)
	}
	if len(s.members) == datapath.MaxPorts {
		return 0, fmt.Errorf("%s: a switch has at most %d ports", name, datapath.MaxPorts)
	}
	m := &member{Set: s, name: name, number: number, log: s.config.Log.With(zap.String("port", name))}
	err := m.begin()
	if err != nil && (!await || !errors.Is(err, netdev.ErrMissing)) {
		return 0, errors.Join(err, m.end())
	}
	m.refresh()
	s.members = append(s.members, m)
	slices.SortFunc(s.members, func(a, b *member) int { return cmp.Compare(a.number, b.number) })
	s.announce(Added, m)
	return number, nil
}

func (s *Set) find(name string) (*member, error) {
	for _, m := range s.members {
		if m.name == name {
			return m, nil
		}
	}
	return nil, fmt.Errorf("%s: not a port of this switch\n  list them: weir show ports", name)
}

// Rename gives the port whose interface has this name the same name.
func (s *Set) Rename(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.members {
		if m.lease != nil && m.status.Interface == name {
			for _, why := range slices.Clone(s.shut[m.name]) {
				s.setShut(m.name, why, false)
				s.setShut(name, why, true)
			}
			m.name, m.log = name, s.config.Log.With(zap.String("port", name))
			s.refresh(m)
		}
	}
}

// Shut keeps the port of this name, which may be added later, from carrying data. To cores
// and controllers it is down, until Reopen has been called with each reason that was given.
// Control frames still pass.
func (s *Set) Shut(name, why string) { s.changeShut(name, why, true) }

// Reopen takes back one reason that Shut was given.
func (s *Set) Reopen(name, why string) { s.changeShut(name, why, false) }

func (s *Set) changeShut(name, why string, shut bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setShut(name, why, shut)
	if m, err := s.find(name); err == nil {
		s.refresh(m)
	}
}

func (s *Set) setShut(name, why string, shut bool) {
	reasons := slices.DeleteFunc(s.shut[name], func(other string) bool { return other == why })
	if shut {
		reasons = append(reasons, why)
	}
	s.shut[name] = reasons
	if len(reasons) == 0 {
		delete(s.shut, name)
	}
}

// Remove ends a port and restores its device.
func (s *Set) Remove(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, err := s.find(name)
	if err != nil {
		return err
	}
	return s.remove(m)
}

func (s *Set) remove(m *member) error {
	err := m.end()
	s.members = slices.DeleteFunc(s.members, func(other *member) bool { return other == m })
	m.status.Up, m.status.Carrier, m.status.KernelPath = false, false, false
	s.announce(Removed, m)
	return err
}

// SetMTU changes a port's MTU until the port ends. It also holds for a device
// that is created again.
func (s *Set) SetMTU(name string, mtu int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, err := s.find(name)
	if err != nil {
		return err
	}
	err = m.setMTU(mtu)
	s.refresh(m)
	return err
}

func (s *Set) refresh(m *member) {
	if m.refresh() {
		s.announce(Changed, m)
	}
}

func (s *Set) follow() {
	rescan, recovery := time.NewTicker(rescanEvery), time.NewTimer(recoverAfter)
	defer rescan.Stop()
	defer recovery.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-recovery.C:
			s.recoverDevices()
		case <-rescan.C:
			s.mu.Lock()
			s.refreshIf((*member).unannounced)
			s.mu.Unlock()
		case <-s.addedChanged:
			s.mu.Lock()
			s.refreshIf((*member).isOpenAdded)
			s.mu.Unlock()
		case <-s.watcher.Changed():
			s.mu.Lock()
			changes := s.watcher.Take()
			changes.All = !s.mendHub(changes) || changes.All
			s.refreshIf(func(m *member) bool { return m.notice(changes) })
			s.mu.Unlock()
		}
	}
}

func (s *Set) refreshIf(stale func(*member) bool) {
	for _, m := range s.members {
		if stale(m) {
			s.refresh(m)
		}
	}
}

func (s *Set) recoverDevices() {
	s.mu.Lock() // Recover holds a device's lock for a moment, which Add must not meet
	defer s.mu.Unlock()
	if err := netdev.Recover(s.config.StateDir); err != nil {
		s.config.Log.Warn("cannot restore the interfaces of an earlier run", zap.Error(err))
	}
}

// Close removes every port, and returns once subscribers have heard of it.
func (s *Set) Close() (err error) {
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return nil
	}
	s.closed = true
	for len(s.members) > 0 {
		err = errors.Join(err, s.remove(s.members[0]))
	}
	err = errors.Join(err, s.closeHub(), s.unsent.close())
	s.mu.Unlock()
	close(s.stop)
	s.follower.Wait()
	s.watcher.Close()
	s.recoverDevices()
	s.events.close()
	return err
}
