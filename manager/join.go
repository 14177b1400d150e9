package manager

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/internal/member"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// The admin socket's calls for a switch in a Weir network.
const (
	ShowNeighbors rpc.Route[rpc.None, Neighborhood] = "neighbors"
	ShowTree      rpc.Route[rpc.None, Trees]        = "tree"
)

// Neighborhood is a switch's neighbors, and the frames that it did not believe.
type Neighborhood struct {
	ID        packet.MAC        `json:"id"`
	Name      string            `json:"name"`
	Neighbors []NeighborInfo    `json:"neighbors"`
	Refused   map[string]uint64 `json:"refused"`
}

// NeighborInfo is a neighbor, and the interface that leads to it.
type NeighborInfo struct {
	neighbor.Neighbor
	Interface string `json:"interface"`
}

// Trees is a switch's way to each controller, and the controllers that it did
// not believe.
type Trees struct {
	ID      packet.MAC        `json:"id"`
	Name    string            `json:"name"`
	Trees   []member.Branch   `json:"trees"`
	Refused map[string]uint64 `json:"refused"`
}

// JoinConfig is the settings of a switch in a Weir network.
type JoinConfig struct {
	Join    string   `yaml:"join"`
	Uplinks []string `yaml:"uplink"`
}

// network is a switch's part in a Weir network. Start steps between
// startNeighbors and startMember add readers and callbacks to it.
type network struct {
	id          packet.MAC
	name        string
	credentials *identity.Credentials // nil without --join
	neighbors   *member.Neighbors     // nil unless the switch looks for neighbors
	messages    control.Mux[*member.Link]
	accepted    []func(*member.Link, control.Accept) // called like readers
	member      atomic.Pointer[member.Member]        // nil until startMember
}

func (c *JoinConfig) uplinks() (list []string, err error) {
	for _, text := range c.Uplinks {
		address, err := member.ParseUplink(text)
		if err != nil {
			return nil, err
		} else if slices.Contains(list, address) {
			return nil, fmt.Errorf("%s is named twice", text)
		}
		list = append(list, address)
	}
	return list, nil
}

func (c *Config) checkJoin() error {
	switch {
	case c.Join == "" && len(c.Uplinks) > 0:
		return errors.New("--uplink needs --join\n  make the file on the controller: weir enroll NAME")
	case c.Join != "" && (c.DatapathID != "" || len(c.Controllers) > 0):
		return errors.New("--join gives the switch its id and its controllers, so leave out --datapath-id and --controller")
	case len(c.Uplinks) > member.MaxUplinks:
		return fmt.Errorf("a switch takes at most %d uplinks", member.MaxUplinks)
	}
	_, err := c.uplinks()
	return err
}

// startIdentity comes first, so that a bad file is found before any port is touched.
func (s *Switch) startIdentity() (err error) {
	if s.messages = (control.Mux[*member.Link]{}); s.config.Join == "" {
		return nil
	}
	if s.credentials, err = member.Load(s.config.Join, s.config.StateDir); err != nil {
		return err
	}
	if s.id, s.name = s.credentials.ID, s.credentials.Name; time.Now().After(s.credentials.Expires) {
		s.log.Error("the certificate has expired, so the network will refuse this switch: check the clock, or run weir enroll again",
			zap.Time("expired", s.credentials.Expires))
	}
	return nil
}

// startNeighbors comes before the core, which must never see a control frame.
func (s *Switch) startNeighbors() error {
	if s.credentials != nil {
		s.findNeighbors()
	}
	return nil
}

// findNeighbors prepares discovery, which startMember begins. Without
// credentials it is open, under s.id and s.name if they are set.
func (s *Switch) findNeighbors() {
	if s.neighbors != nil {
		return
	}
	s.neighbors = member.NewNeighbors(s.datapath, s.ports, neighbor.Config{Credentials: s.credentials, ID: s.id, Name: s.name}, s.log)
	s.id, s.name = s.neighbors.Self()
	s.closers, s.collectors = append(s.closers, s.neighbors.Close), append(s.collectors, s.neighbors.Collect)
}

var errNotJoined = errors.New("this switch is in no Weir network\n  start it with --join FILE")

func (s *Switch) startMember() error {
	rpc.Handle(&s.admin, ShowNeighbors, s.neighborhood)
	rpc.Handle(&s.admin, ShowTree, func(rpc.None) (Trees, error) {
		if m := s.member.Load(); m != nil {
			return Trees{s.id, s.name, m.Branches(), m.Refused()}, nil
		}
		return Trees{}, errNotJoined
	})
	if s.credentials != nil {
		if err := s.join(); err != nil {
			return err
		}
	}
	if s.neighbors != nil {
		s.neighbors.Start()
	}
	return nil
}

func (s *Switch) join() error {
	// A controller's rules name ports, which only a datagram's first fragment has.
	s.datapath.Update(func() { s.datapath.Cache().Enable(datapath.Features{Fragments: true}) })
	uplinks, err := s.config.uplinks()
	if err != nil {
		return err
	}
	m, err := member.New(member.Config{
		Credentials: s.credentials, Uplinks: uplinks, StateDir: s.config.StateDir, Neighbors: s.neighbors, Agent: s.agent, Messages: s.messages, Log: s.log,
		Accepted: func(l *member.Link, w control.Accept) {
			for _, f := range s.accepted {
				f(l, w)
			}
		},
	})
	if err != nil {
		return err
	}
	s.member.Store(m)
	s.closers, s.collectors = append(s.closers, m.Close), append(s.collectors, m.Collect)
	m.Start()
	return nil
}

func (s *Switch) neighborhood(rpc.None) (Neighborhood, error) {
	if s.neighbors == nil {
		return Neighborhood{}, errNotJoined
	}
	names := map[flow.Port]string{}
	for _, p := range s.ports.List() {
		names[p.Number] = p.Name
	}
	all := Neighborhood{s.id, s.name, []NeighborInfo{}, s.neighbors.Refused()}
	for _, n := range s.neighbors.List() {
		all.Neighbors = append(all.Neighbors, NeighborInfo{n, names[n.Port]})
	}
	return all, nil
}
