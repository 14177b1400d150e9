package manager

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/internal/member"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/internal/stack"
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
	Closed  string            `json:"closed"` // why the switch forwards nothing, or empty
}

// JoinConfig is the settings of a switch in a Weir network.
type JoinConfig struct {
	Join    string   `yaml:"join"`
	Uplinks []string `yaml:"uplink"`
}

// network is a switch's part in a Weir network.
type network struct {
	id          packet.MAC
	name        string
	neighbors   *member.Neighbors     // which look for others only if the stack wants it
	credentials *identity.Credentials // nil without --join
	member      *member.Member        // the same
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
	if len(c.Uplinks) > member.MaxUplinks {
		return fmt.Errorf("a switch takes at most %d uplinks", member.MaxUplinks)
	}
	_, err := c.uplinks()
	return err
}

// startIdentity comes first, so that a bad file is found before any port is touched.
func (s *Switch) startIdentity() (err error) {
	if s.config.Join == "" {
		return nil
	}
	if s.credentials, err = member.Load(s.config.Join, s.config.StateDir); err != nil {
		return err
	}
	if time.Now().After(s.credentials.Expires) {
		s.log.Error("the certificate has expired, so the network will refuse this switch: check the clock, or run weir enroll again",
			zap.Time("expired", s.credentials.Expires))
	}
	return nil
}

// startNeighbors prepares discovery, which startMember begins. It comes before the stack,
// since ports that face a revoked switch must be shut before the first frame.
func (s *Switch) startNeighbors() error {
	// Without credentials, an ID that outlasts a restart keeps the switch's share of a fabric's hosts.
	config := neighbor.Config{Credentials: s.credentials, ID: stack.BridgeAddress(s.ports.List()), Name: s.config.Name}
	s.neighbors = member.NewNeighbors(s.datapath, s.ports, config, s.log)
	s.id, s.name = s.neighbors.Self()
	s.closers = append(s.closers, s.neighbors.Close)
	if s.credentials == nil {
		return nil
	}
	return s.neighbors.KeepBars(s.config.StateDir)
}

var errNotJoined = errors.New("this switch is in no Weir network\n  start it with --join FILE")

func (s *Switch) startMember() error {
	if s.credentials != nil {
		if err := s.join(); err != nil {
			return err
		}
	}
	if s.stack.FindsNeighbors() {
		s.collectors = append(s.collectors, s.neighbors.Collect)
		s.neighbors.Start()
	}
	return nil
}

func (s *Switch) join() error {
	uplinks, err := s.config.uplinks()
	if err != nil {
		return err
	}
	s.member, err = member.New(member.Config{
		Credentials: s.credentials, Uplinks: uplinks, StateDir: s.config.StateDir, Neighbors: s.neighbors, Agent: s.agent, Log: s.log,
		Accepted: func(l *member.Link, a control.Accept) error { return s.stack.Accept(l, a) },
		Deliver:  func(l *member.Link, m control.Message) error { return s.stack.Deliver(l, m) },
		Expelled: s.stack.Expel,
	})
	if err != nil {
		return err
	}
	s.closers, s.collectors = append(s.closers, s.member.Close), append(s.collectors, s.member.Collect)
	s.member.Start()
	return nil
}

func (s *Switch) trees(rpc.None) (Trees, error) {
	if s.member == nil {
		return Trees{}, errNotJoined
	}
	all := Trees{ID: s.id, Name: s.name, Trees: s.member.Branches(), Refused: s.member.Refused()}
	if fault := s.stack.Fault(); fault != nil {
		all.Closed = fault.Error()
	}
	return all, nil
}

func (s *Switch) neighborhood(rpc.None) (Neighborhood, error) {
	if !s.stack.FindsNeighbors() {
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
