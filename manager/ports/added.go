package ports

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/outside"
)

// This file has the backends that a program adds, and the life of their ports. Such a
// port is named BACKEND/TARGET, which no interface can be.

const (
	// maxPortName is what OpenFlow carries. A controller would know a longer name only in
	// part, and rules that name the port would not apply.
	maxPortName = 15
	defaultMTU  = 1500
)

var (
	builtIn = []string{auto, hooked, native, generic, packets}
	added   = struct {
		sync.Mutex
		backends map[string]port.Backend
	}{backends: map[string]port.Backend{}}

	backendName = regexp.MustCompile(`^[a-z][a-z0-9-]{0,9}$`)
	targetName  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)
)

// RegisterBackend adds a backend to every switch that this program starts afterwards.
// Call it before cli.Main, whatever the arguments: `weir lab` runs the program again.
func RegisterBackend(name string, b port.Backend) error {
	added.Lock()
	defer added.Unlock()
	_, taken := added.backends[name]
	switch {
	case taken || slices.Contains(builtIn, name):
		return fmt.Errorf("there is a backend named %q already", name)
	case !backendName.MatchString(name):
		return fmt.Errorf("a backend's name is a small letter and up to 9 more letters, digits or hyphens, not %q", name)
	case b.Open == nil:
		return fmt.Errorf("the backend %s has no Open", name)
	}
	added.backends[name] = b
	return nil
}

// Backends lists what --backend takes: Weir's own, and then those that were registered.
func Backends() []string { return slices.Concat(builtIn, addedNames()) }

func addedNames() []string {
	added.Lock()
	defer added.Unlock()
	return slices.Sorted(maps.Keys(added.backends))
}

// addedPort is a member's part that stands in for the interface and its lease.
type addedPort struct {
	port.Backend
	kind, target string
	mac          packet.MAC  // for a device that has none
	device       port.Device // nil unless the datapath has it
	ownMTU       int         // before SetMTU changed it, or 0
}

// resolve finds the added backend for a port's name, or else nil for an interface.
func (c *Config) resolve(name string) (*addedPort, error) {
	kind, target, prefixed := strings.Cut(name, "/")
	if !prefixed {
		kind, target = c.Backend, name
	}
	added.Lock()
	b, known := added.backends[kind]
	added.Unlock()
	switch {
	case !known && !prefixed:
		return nil, nil
	case !known:
		return nil, fmt.Errorf("%s: %q is no added backend; this program has %s", name, kind, cmp.Or(strings.Join(addedNames(), ", "), "none"))
	case !targetName.MatchString(target):
		return nil, fmt.Errorf("%s: a target is a letter or digit, and then letters, digits, dots, hyphens or underscores", name)
	case len(name) > maxPortName:
		return nil, fmt.Errorf("%s: a port's name has at most %d characters, as an interface's has", name, maxPortName)
	case c.ZeroCopy == ZeroCopyOn:
		return nil, fmt.Errorf("%s: the %s backend has no zero-copy mode\n  use --zero-copy auto", name, kind)
	}
	a := &addedPort{Backend: b, kind: kind, target: target, mac: packet.MAC{0x02}}
	_, _ = rand.Read(a.mac[1:]) // never fails
	return a, nil
}

// checkTarget refuses a second name for one device, such as vm1 and dgram/vm1 under --backend dgram.
func (m *member) checkTarget() error {
	for _, other := range m.members {
		if a := other.added; a != nil && a.kind == m.added.kind && a.target == m.added.target {
			return fmt.Errorf("%s: is port %d already, as %s", m.name, other.number, other.name)
		}
	}
	return nil
}

// absentError is a backend's report of an absent device, which counts as a missing interface.
type absentError struct{ error }

func (absentError) Is(target error) bool { return target == netdev.ErrMissing }

func (m *member) openAdded() error {
	a := m.added
	device, err := a.Open(port.Request{Name: m.name, Target: a.target, StateDir: m.config.StateDir, Changed: m.linkChanged})
	if errors.Is(err, fs.ErrNotExist) {
		err = absentError{err}
	} else if err == nil {
		err = outside.Add(m.dp, m.number, m.name, a.kind, device)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", m.name, err)
	}
	a.device = device
	m.log.Info("port open", zap.Uint32("number", uint32(m.number)), zap.String("backend", a.kind))
	return nil
}

func (s *Set) linkChanged() {
	select {
	case s.addedChanged <- struct{}{}:
	default:
	}
}

func (m *member) isOpenAdded() bool { return m.added != nil && m.added.device != nil }

func (m *member) setAddedMTU(mtu int) error {
	a := m.added
	if a.device == nil {
		return fmt.Errorf("%s: cannot set its MTU: %s", m.name, m.status.Why)
	}
	if err := a.device.SetMTU(mtu); err != nil {
		return fmt.Errorf("%s: the %s backend cannot set an MTU of %d: %w", m.name, a.kind, mtu, err)
	}
	if got := cmp.Or(a.device.Link().MTU, defaultMTU); got < mtu {
		return fmt.Errorf("%s: the %s backend took an MTU of %d, and reports %d", m.name, a.kind, mtu, got)
	}
	a.ownMTU = cmp.Or(a.ownMTU, m.status.MTU)
	return nil
}

// addedStatus opens the device if that is still to do, and tells the datapath of its link.
func (m *member) addedStatus() Status {
	a := m.added
	if a.device == nil {
		if err := m.openAdded(); err != nil {
			return Status{Number: m.number, Name: m.name, Shut: m.whyShut(), Present: !errors.Is(err, netdev.ErrMissing), Why: err.Error()}
		}
	}
	now := a.device.Link()
	next := Status{
		Number: m.number, Name: m.name, Interface: m.name, Present: true, Carrier: now.Carrier, Shut: m.whyShut(),
		MAC: cmp.Or(packet.MAC(now.MAC), a.mac), MTU: cmp.Or(max(now.MTU, 0), defaultMTU), OwnMTU: a.ownMTU, Speed: max(now.Speed, 0),
		Backend: a.kind, Why: "chosen by the port's name", Queues: a.device.Info().Queues, KernelPathWhy: "it is no Linux interface",
	}
	next.Up = next.Carrier && next.Shut == ""
	if m.name == a.target {
		next.Why = "chosen by --backend"
	}
	if link := (datapath.Link{Up: next.Up, MTU: next.MTU, Shut: next.Shut != ""}); link != m.link {
		m.link = link
		m.dp.SetLink(m.number, link)
	}
	return next
}

// addedPort examines a name that has a slash.
func (f *findings) addedPort(name string) {
	a, err := new(Config).resolve(name)
	if err == nil && a.Check != nil {
		err = a.Check(a.target)
	}
	switch {
	case err != nil:
		f.add(name, Problem, strings.TrimPrefix(err.Error(), name+": "), "")
	case a.Check == nil:
		f.add(name, Warning, "the "+a.kind+" backend cannot check a port without opening it", "")
	default:
		f.add(name, OK, "takes the "+a.kind+" backend, whose frames all go through the workers", "")
	}
}
