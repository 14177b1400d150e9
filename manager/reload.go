package manager

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/internal/stack"
	"github.com/weirswitch/weir/manager/ports"
)

// A reload passes no frame that both the old and the new settings would stop:
//
//  1. It checks all that can be checked, and changes nothing.
//  2. It adds the new ports, shut. That may fail, and is undone before they have carried a frame.
//  3. It shuts the ports that go, and has the stack put the new settings in force.
//  4. It removes those ports, and opens the new ones.

// reloadable are the keys that a running switch can change.
var reloadable = []string{"version", "ports", "ageing", "address-limit", "chains", "middleboxes", "pause-for-updates", "allow-groups", "location-cache"}

// These have the names of the controller's calls, so that `weir reload` serves both.
const (
	reloadSettings rpc.Route[rpc.None, rpc.None] = "reload"
	showWarnings   rpc.Route[rpc.None, []string] = "warnings"
)

// ServeReloads makes `weir reload` apply the settings that load returns. Call it at most once.
func (s *Switch) ServeReloads(load func() (Config, error)) {
	rpc.Handle(&s.admin, reloadSettings, func(rpc.None) (rpc.None, error) {
		config, err := load()
		if err == nil {
			err = s.Reload(config)
		}
		if err != nil {
			s.log.Error("the reload failed, and the old settings stay", zap.Error(err))
		} else {
			s.log.Info("reloaded")
		}
		return rpc.None{}, err
	})
	rpc.Handle(&s.admin, showWarnings, func(rpc.None) ([]string, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.warnings(), nil
	})
}

// Reload returns once the new settings are in force, chains included, or leaves the old
// ones. Ports that were added by `weir port add` stay.
func (s *Switch) Reload(config Config) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errStopped
	}
	if err := config.Check(); err != nil {
		return err
	}
	if err := s.checkReloadable(&config); err != nil {
		return err
	}
	plan, err := s.planPorts(&config)
	if err != nil {
		return err
	}
	settings := config.settings(slices.Concat(plan.staying, plan.renamed, plan.coming))
	if err := s.stack.Check(settings); err != nil {
		return err
	}

	defer s.shut(plan.coming)()
	if err := s.addPorts(plan.coming, &config); err != nil {
		return err
	}
	defer s.shut(plan.leaving)()
	if err := s.stack.Configure(settings); err != nil {
		err = errors.Join(err, s.takeBack(plan.coming))
		s.stack.SetPorts(s.config.settings(s.ports.List()).Ports) // before those that were to go open again
		return err
	}
	s.config = config
	for _, p := range plan.leaving {
		if err := s.removePort(p); err != nil {
			s.log.Warn("removing a port", zap.Error(err))
		}
	}
	for _, p := range plan.renamed {
		s.ports.Rename(p.Name)
	}
	s.warn(s.warnings())
	return nil
}

// warnings names the settings in force that have no effect.
func (s *Switch) warnings() []string {
	list := s.config.warnings()
	for _, c := range s.stack.Warnings() {
		list = append(list, c.Error())
	}
	return list
}

func (s *Switch) shut(list []ports.Status) (reopen func()) {
	for _, p := range list {
		s.ports.Shut(p.Name, stack.WhileReloading)
	}
	return func() {
		for _, p := range list {
			s.ports.Reopen(p.Name, stack.WhileReloading)
		}
	}
}

func (s *Switch) checkReloadable(next *Config) error {
	old, values := yamlfile.Keys(&s.config), yamlfile.Keys(next)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(reloadable, key) && !reflect.DeepEqual(values[key].Interface(), old[key].Interface()) {
			return fmt.Errorf("%s changes only with a restart", key)
		}
	}
	if next.Ports == nil && len(s.config.Ports) > 0 {
		return errors.New("the file lists no ports, as if it were cut short; to remove them all, write ports: []")
	}
	return nil
}

// portPlan sorts the ports by what a reload does to them.
type portPlan struct {
	staying, coming, leaving []ports.Status
	// renamed has, under their new names, the ports whose interface was renamed and which
	// the file lists under the new name alone.
	renamed []ports.Status
}

func (s *Switch) planPorts(next *Config) (plan portPlan, err error) {
	list, have := s.ports.List(), map[string]bool{}
	for _, p := range list {
		have[p.Name] = true
	}
	for _, p := range list {
		switch {
		case !next.lists(p.Name) && next.lists(p.Interface) && !have[p.Interface]:
			p.Name, have[p.Interface] = p.Interface, true
			plan.renamed = append(plan.renamed, p)
		case !next.lists(p.Name) && s.config.lists(p.Name):
			plan.leaving = append(plan.leaving, p)
		default:
			plan.staying = append(plan.staying, p)
		}
		// Rules and chains name ports by number, so a new number makes it another port.
		if wanted, _ := next.port(p.Name); wanted.Number != 0 && wanted.Number != p.Number {
			return plan, fmt.Errorf("%s is port %v, and a reload cannot make it port %v\n  first run: weir port del %[1]s", p.Name, p.Number, wanted.Number)
		}
	}
	plan.coming, err = s.number(slices.DeleteFunc(slices.Clone(next.Ports), func(p PortConfig) bool { return have[p.Name] }), next)
	return plan, err
}
