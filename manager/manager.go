// Package manager runs a switch: it puts the datapath, its ports and a core
// together, and answers the admin socket.
package manager

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"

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
	known    *knownPorts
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
	s.datapath, err = datapath.New(datapath.Config{
		Workers: c.Workers, CPUs: cpus, Flows: c.Flows, Idle: c.FlowIdle,
		KernelPath: bool(c.KernelPath), BusyPoll: c.BusyPoll, Log: s.log,
	})
	if err == nil {
		s.closers = append(s.closers, s.datapath.Close)
	}
	return err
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
	settings := map[string]learning.Port{}
	for _, p := range s.config.Ports {
		settings[p.Name] = p.Port
	}
	for _, status := range append(s.ports.List(), coming...) {
		if port, listed := settings[status.Name]; listed {
			config.Ports[status.Number] = port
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
	if _, err := s.addPorts(config.Ports, s.mayBeAbsent); err != nil {
		s.config = old
		return errors.Join(err, s.chains.configure(old.Config))
	}
	for _, p := range s.ports.List() {
		if lists(old.Ports, p.Name) && !lists(config.Ports, p.Name) {
			if err := s.ports.Remove(p.Name); err != nil {
				s.log.Warn("removing a port", zap.Error(err))
			}
		}
	}
	return nil
}
