// Package manager runs a switch: it puts the datapath, its ports and a core
// together, and answers the admin socket.
package manager

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/fabric"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/learning"
)

// Switch is a running switch.
type Switch struct {
	log      *zap.Logger
	datapath *datapath.Datapath
	ports    *ports.Set
	admin    rpc.Server
	learning *learning.Core
	fabric   *fabric.Core // nil unless forwarding is fabric
	mesh     *mesh.Mesh   // its forwarding layer
	chains   *chains
	headroom headroom
	agent    *agent.Agent // nil unless forwarding is openflow or the switch has joined
	network

	// Parts add to these while the switch starts.
	closers    []func() error
	collectors []func(metrics.Sink)

	mu     sync.Mutex // orders reloads and changes of ports
	config Config
}

// Start starts a switch. If it fails, nothing stays changed.
func Start(config Config, log *zap.Logger) (*Switch, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	s := &Switch{log: log, config: config}
	for _, step := range []func() error{
		s.startIdentity, s.startDatapath, s.startPorts, s.startOffload, s.startNeighbors, s.startCore, s.runChains, s.startCapabilities, s.startAuthority, s.startMember, s.startMetrics, s.startAdmin,
	} {
		if err := step(); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	log.Info("the switch is running", zap.String("forwarding", config.forwarding()), zap.Bool("kernel_path", s.datapath.KernelPath()))
	return s, nil
}

// Close stops the switch and restores its interfaces.
func (s *Switch) Close() (err error) {
	for _, stop := range slices.Backward(s.closers) {
		err = errors.Join(err, stop())
	}
	return err
}

func (s *Switch) startDatapath() error {
	c := &s.config
	lock, err := statedir.Lock(c.StateDir)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, lock.Close)
	cpus, err := c.CPUs.parse()
	if err != nil {
		return err
	}
	queues := 0
	for _, p := range c.Ports {
		if link, err := netlink.LinkByName(p.Name); err == nil { // adding the port reports a missing one
			queues += link.Attrs().NumRxQueues
		}
	}
	s.datapath, err = datapath.New(datapath.Config{
		Workers: c.Workers, CPUs: cpus, Flows: c.Flows, Idle: c.FlowIdle, Queues: queues,
		KernelPath: bool(c.KernelPath), BusyPoll: c.BusyPoll, Log: s.log,
	})
	if err == nil {
		s.closers = append(s.closers, s.datapath.Close)
	}
	return err
}

func (s *Switch) startPorts() (err error) {
	c := &s.config
	s.ports, err = ports.New(s.datapath, ports.Config{Backend: cmp.Or(c.Backend, "auto"), BusyPoll: c.BusyPoll, StateDir: c.StateDir, Log: s.log})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.ports.Close)
	s.headroom.ports, s.headroom.log = s.ports, s.log
	_, err = s.addPorts(c.Ports)
	return err
}

// addPorts adds the ports that the switch lacks, or none of them.
func (s *Switch) addPorts(wanted []PortConfig) (added []ports.Status, err error) {
	taken, have := map[flow.Port]bool{}, map[string]bool{}
	for _, p := range s.ports.List() {
		taken[p.Number], have[p.Name] = true, true
	}
	for _, p := range wanted {
		taken[p.Number] = true
	}
	next := flow.Port(1)
	for _, p := range wanted {
		if have[p.Name] {
			continue
		}
		for ; p.Number == 0; next++ {
			if !taken[next] {
				p.Number = next
			}
		}
		// A port must not carry a frame before its VLANs are set.
		s.configureCore(ports.Status{Name: p.Name, Number: p.Number})
		if _, err = s.ports.Add(p.Name, p.Number); err != nil {
			for _, undo := range added {
				err = errors.Join(err, s.ports.Remove(undo.Name))
			}
			return nil, err
		}
		added = append(added, ports.Status{Name: p.Name, Number: p.Number})
	}
	return added, nil
}

func (s *Switch) startCore() error {
	s.datapath.Update(func() { s.learning = learning.New(s.datapath.Cache(), learning.Config{}) })
	if err := s.startChains(s.startFabric()); err != nil {
		return err
	} else if len(s.config.Rewriter) > 0 {
		return s.startRewriter()
	}
	s.startSTP()
	if s.config.forwarding() == "openflow" {
		return s.startOpenFlow()
	}
	s.datapath.SetCore(s.chains.core)
	if s.credentials != nil {
		return s.startOpenFlow() // for the channel alone
	}
	return nil
}

// configureCore gives the core the settings of the present ports and of some
// that are about to be added.
func (s *Switch) configureCore(coming ...ports.Status) {
	if s.learning == nil {
		return
	}
	s.chains.configurePorts(s.config.Ports, coming)
	s.configureFabric(append(s.ports.List(), coming...))
	config := learning.Config{Ageing: s.config.Ageing, AddressLimit: s.config.AddressLimit, Ports: map[flow.Port]learning.Port{}}
	for _, status := range append(s.ports.List(), coming...) {
		if i := slices.IndexFunc(s.config.Ports, func(p PortConfig) bool { return p.Name == status.Name }); i >= 0 {
			config.Ports[status.Number] = s.config.Ports[i].Port
		}
	}
	s.datapath.Update(func() { s.learning.Configure(config) })
}

// reloadable are the keys that a running switch can change.
var reloadable = []string{"version", "ports", "ageing", "address-limit", "chains", "middleboxes", "pause-for-updates", "allow-groups", "location-cache"}

// Reload applies new settings, or leaves the old ones in force. Ports that were
// added by `weir port add` stay.
func (s *Switch) Reload(config Config) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := config.Check(); err != nil {
		return err
	}
	old := s.config
	for key, value := range yamlfile.Keys(&config) {
		if !slices.Contains(reloadable, key) && !reflect.DeepEqual(value.Interface(), yamlfile.Keys(&old)[key].Interface()) {
			return fmt.Errorf("%s changes only with a restart", key)
		}
	}
	if err := s.chains.configure(config.Config); err != nil {
		return err
	}
	s.config = config
	defer s.configureCore()
	if _, err := s.addPorts(config.Ports); err != nil {
		s.config = old
		return errors.Join(err, s.chains.configure(old.Config))
	}
	for _, p := range old.Ports {
		if !slices.ContainsFunc(config.Ports, func(kept PortConfig) bool { return kept.Name == p.Name }) {
			if err := s.ports.Remove(p.Name); err != nil {
				s.log.Warn("removing a port", zap.Error(err))
			}
		}
	}
	return nil
}
