package manager

import (
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/manager/ports"
)

func (s *Switch) startPorts() (err error) {
	c := &s.config
	if s.known, err = readKnownPorts(c.StateDir); err != nil {
		return err
	}
	s.ports, err = ports.New(s.datapath, ports.Config{Backend: c.Backend, ZeroCopy: c.ZeroCopy, BusyPoll: c.BusyPoll, StateDir: c.StateDir, Log: s.log})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.ports.Close)
	s.headroom.ports, s.headroom.log = s.ports, s.log
	if _, err = s.addPorts(c.Ports, s.mayBeAbsent); err != nil {
		return err
	}
	// An awaited interface becomes known when it appears, and one that is added does so
	// off the path of `weir port add`, since the record is synced to disk.
	s.ports.Subscribe(func(e ports.Event) {
		if e.Status.Present && !s.known.has(e.Status.Name) {
			s.rememberPorts(e.Status)
		}
	})
	s.rememberPorts()
	return nil
}

// mayBeAbsent tells a guest that is shut down from a name that is misspelt.
func (s *Switch) mayBeAbsent(p PortConfig) bool { return p.Optional || s.known.has(p.Name) }

func lists(list []PortConfig, name string) bool {
	return slices.ContainsFunc(list, func(p PortConfig) bool { return p.Name == name })
}

// addPorts adds the ports that the switch lacks, or none of them. A port whose interface
// was renamed, and which is wanted under the new name alone, takes that name.
func (s *Switch) addPorts(wanted []PortConfig, mayBeAbsent func(PortConfig) bool) ([]ports.Status, error) {
	taken, have := map[flow.Port]bool{}, map[string]bool{}
	var renamed []ports.Status
	for _, p := range s.ports.List() {
		taken[p.Number], have[p.Name] = true, true
		if p.Interface != p.Name && lists(wanted, p.Interface) && lists(s.config.Ports, p.Interface) && !lists(wanted, p.Name) {
			renamed, have[p.Interface] = append(renamed, ports.Status{Name: p.Interface, Number: p.Number}), true
		}
	}
	for _, p := range wanted {
		taken[p.Number] = true
	}
	var coming []ports.Status
	var awaited []bool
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
		coming, awaited = append(coming, ports.Status{Name: p.Name, Number: p.Number}), append(awaited, mayBeAbsent(p))
	}
	// A port must not carry a frame before its VLANs are set.
	if len(coming)+len(renamed) > 0 {
		s.configureCore(slices.Concat(coming, renamed)...)
	}
	for i, p := range coming {
		add := s.ports.Add
		if awaited[i] {
			add = s.ports.Await
		}
		if _, err := add(p.Name, p.Number); err != nil {
			for _, undo := range coming[:i] {
				err = errors.Join(err, s.ports.Remove(undo.Name))
			}
			return nil, err
		}
	}
	for _, p := range renamed {
		s.ports.Rename(p.Name)
	}
	return coming, nil
}

func (s *Switch) rememberPorts(also ...ports.Status) {
	if err := s.known.remember(append(s.ports.List(), also...)); err != nil {
		s.log.Warn("recording the ports' names", zap.Error(err))
	}
}
