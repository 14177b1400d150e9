package manager

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/rpc"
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
	coming, err := s.number(c.Ports, c)
	if err != nil {
		return err
	}
	if err := s.addPorts(coming, c); err != nil {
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

// number gives numbers to new ports, and changes nothing. One that asks for none gets the
// lowest that is free, that the file does not give to another, and that would not make it
// take over the role of a port that has gone.
func (s *Switch) number(wanted []PortConfig, file *Config) (coming []ports.Status, err error) {
	owners, reserved := map[flow.Port]string{}, map[flow.Port]bool{}
	for _, p := range s.ports.List() {
		owners[p.Number] = p.Name
	}
	for _, p := range file.Ports {
		reserved[p.Number] = true
	}
	next := flow.Port(1)
	for _, p := range wanted {
		for ; p.Number == 0; next++ {
			last := s.lastNames[next]
			if owners[next] == "" && !reserved[next] && (last == "" || last == p.Name || !s.stack.NamesByNumber(next)) {
				p.Number = next
			}
		}
		if owner := owners[p.Number]; owner != "" {
			return nil, fmt.Errorf("%s: port %v is taken by %s; choose another number, or first run: weir port del %[3]s", p.Name, p.Number, owner)
		}
		coming = append(coming, ports.Status{Name: p.Name, Number: p.Number})
	}
	return coming, nil
}

// addPorts adds all of the file's new ports, or none. It awaits an absent interface if the
// port is optional or was there before, which tells a guest that is shut down from a name
// that is misspelt.
func (s *Switch) addPorts(coming []ports.Status, file *Config) error {
	for i, p := range coming {
		add := s.ports.Add
		if listed, _ := file.port(p.Name); listed.Optional || s.known.has(p.Name) {
			add = s.ports.Await
		}
		if _, err := add(p.Name, p.Number); err != nil {
			return errors.Join(err, s.takeBack(coming[:i]))
		}
	}
	return nil
}

// takeBack removes ports that have never carried a frame.
func (s *Switch) takeBack(added []ports.Status) (err error) {
	for _, p := range added {
		err = errors.Join(err, s.ports.Remove(p.Name))
	}
	return err
}

func (s *Switch) removePort(p ports.Status) error {
	s.lastNames[p.Number] = p.Name
	return s.ports.Remove(p.Name)
}

// addPort is `weir port add`. The port gets its settings, and unless it asks for another its
// number, from the file.
func (s *Switch) addPort(text string) (flow.Port, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var p PortConfig
	if err := p.UnmarshalText([]byte(text)); err != nil {
		return 0, err
	}
	present := s.ports.List()
	if s.closed {
		return 0, errStopped
	} else if slices.ContainsFunc(present, func(other ports.Status) bool { return other.Name == p.Name }) {
		return 0, fmt.Errorf("%s is already a port of this switch", p.Name)
	}
	inFile, listed := s.config.port(p.Name)
	p.Number = cmp.Or(p.Number, inFile.Number)
	coming, err := s.number([]PortConfig{p}, &s.config)
	if err != nil {
		return 0, err
	}
	s.stack.SetPorts(s.config.settings(slices.Concat(present, coming)).Ports)
	n, err := s.ports.Add(p.Name, coming[0].Number)
	if err != nil {
		s.stack.SetPorts(s.config.settings(present).Ports)
	} else if !listed && s.config.features().Has(combine.VLANs) {
		s.log.Warn("the file does not list the new port, so it carries every VLAN", zap.String("port", p.Name))
	}
	return n, err
}

// delPort is `weir port del`. The port keeps its settings until it is gone.
func (s *Switch) delPort(name string) (rpc.None, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, err := s.port(name) // a switch that has stopped has none
	if err != nil {
		return rpc.None{}, err
	}
	err = s.removePort(p)
	s.stack.SetPorts(s.config.settings(s.ports.List()).Ports)
	return rpc.None{}, err
}

func (s *Switch) rememberPorts(also ...ports.Status) {
	if err := s.known.remember(append(s.ports.List(), also...)); err != nil {
		s.log.Warn("recording the ports' names", zap.Error(err))
	}
}
