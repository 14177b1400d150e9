// Package manager runs a switch: it checks the settings, puts the datapath, its ports, its
// cores and its channels to controllers together, and answers the admin socket. Which core
// forwards is the business of package stack alone.
package manager

import (
	"errors"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/stack"
	"github.com/weirswitch/weir/manager/ports"
)

// Switch is a running switch.
type Switch struct {
	log      *zap.Logger
	datapath *datapath.Datapath
	ports    *ports.Set
	known    *knownPorts
	admin    rpc.Server
	stack    *stack.Stack
	agent    *agent.Agent // made when the stack asks for one
	network

	// Parts add to these while the switch starts.
	closers    []func() error
	collectors []func(metrics.Sink)

	mu     sync.Mutex // orders reloads and changes of ports
	config Config
	// lastNames has the port that was last removed from each number.
	lastNames map[flow.Port]string
	closed    bool
}

// Start starts a switch. If it fails, nothing stays changed.
func Start(config Config, log *zap.Logger) (*Switch, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	s := &Switch{log: log, config: config, lastNames: map[flow.Port]string{}}
	s.warn(config.warnings())
	for _, step := range []func() error{
		s.startIdentity, s.startDatapath, s.startPorts, s.startOffload, s.startNeighbors, s.startStack, s.startOpenFlow, s.startMember, s.startMetrics, s.startAdmin,
	} {
		if err := step(); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	log.Info("the switch is running", zap.String("forwarding", config.forwarding()), zap.Bool("kernel_path", s.datapath.KernelPath()))
	return s, nil
}

func (s *Switch) warn(warnings []string) {
	for _, text := range warnings {
		s.log.Warn(text)
	}
}

var errStopped = errors.New("the switch has stopped")

// Close stops the switch and restores its interfaces.
func (s *Switch) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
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
	config, err := c.datapath()
	if err != nil {
		return err
	}
	config.Log = s.log
	s.datapath, err = datapath.New(config)
	if err == nil {
		s.closers = append(s.closers, s.datapath.Close)
	}
	return err
}

// startStack lets the first frames through. Until then the datapath has no core, and drops all.
func (s *Switch) startStack() (err error) {
	s.stack, err = stack.New(stack.Config{
		Datapath: s.datapath, Ports: s.ports, Neighbors: s.neighbors, NewAgent: s.newAgent, StateDir: s.config.StateDir, Log: s.log,
	}, s.config.settings(s.ports.List()))
	if err == nil {
		s.closers, s.collectors = append(s.closers, s.stack.Close), append(s.collectors, s.stack.Collect)
	}
	return err
}
