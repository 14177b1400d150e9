package authority

import (
	"errors"
	"maps"
	"slices"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

// Kind is the mode.
var Kind = enforce.Kind{Load: load, Check: check, Start: start}

func load(n *enforce.Network, read registry.Reader) error {
	if err := enforce.LoadPolicy(n, read); err != nil {
		return err
	}
	return checkFit(n.Registry, n.Rules)
}

func check(r *registry.Registry, read registry.Reader) (policy.Report, error) {
	report, err := enforce.CheckPolicy(r, read)
	if err != nil || len(report.Errors) > 0 {
		return report, err
	}
	p, err := policy.Load(r, read)
	if err != nil {
		return report, err
	}
	return report, checkFit(r, p)
}

type mode struct {
	*enforce.Base
	planner *planner
	// outOfReach has the absent switches whose hosts are still under files that were replaced.
	outOfReach map[*session.Switch]bool
}

func start(env *enforce.Env, n *enforce.Network) (enforce.Mode, error) {
	m := &mode{outOfReach: map[*session.Switch]bool{}}
	env.Sessions.Do(func() {
		m.Base = enforce.NewBase(env, n)
		m.Edge.Start(m)
		m.planner = newPlanner(env.Sessions, n.Registry, n.Rules, env.Log)
		m.Hosts.Watch(func(h *hosts.Host, was *binding.Record) {
			if !was.Same(&h.Record) {
				m.planner.rebound(m.presenceOf(h))
			}
		})
		reached := func(s *session.Switch) { delete(m.outOfReach, s) }
		env.Sessions.Observe(session.Observer{Joined: reached, Expelled: reached})
	})
	env.Tick(tickPeriod, m.planner.tick)
	rpc.Handle(env.Admin, api.ShowAuthority, func(rpc.None) (all api.Authority, _ error) {
		env.Sessions.Do(m.planner.askForCounts)
		_ = env.Confirm() // a switch that is too slow is shown with its last counts
		env.Sessions.Do(func() { all = m.planner.status() })
		return all, nil
	})
	return m, m.Run()
}

func (m *mode) presenceOf(h *hosts.Host) presence {
	if !h.Present() {
		return presence{mac: h.MAC}
	}
	return presence{mac: h.MAC, at: h.At, rights: h.Rights, identity: m.Hosts.Identity(h)}
}

func (m *mode) Try(n *enforce.Network) error {
	return checkFit(n.Registry, n.Rules, m.planner.identities()...)
}

func (m *mode) Apply(n *enforce.Network) error {
	for h := range m.Hosts.All() {
		// A switch that this controller has never seen may as well be turned off.
		if s := h.At.Switch; h.Present() && n.Version != m.Network.Version && n.HasSwitch(s.Name) && !s.Connected() && s.Ports != nil {
			m.outOfReach[s] = true
		}
	}
	err := m.Base.Apply(n)
	m.planner.apply(n.Registry, n.Rules)
	for h := range m.Hosts.All() {
		m.planner.rebound(m.presenceOf(h))
	}
	return err
}

func (m *mode) Progress() (busy bool, err error) {
	err = enforce.OutOfReach(slices.Collect(maps.Keys(m.outOfReach)))
	for range m.Sessions.Connected() {
		return !m.planner.settled(), errors.Join(m.planner.problem, err)
	}
	return false, err
}

func (m *mode) Collect(sink metrics.Sink) {
	m.Base.Collect(sink)
	all := m.planner.status()
	sink.Gauge("controller_authority_partitions", "Partitions of the rules in force.", len(all.Partitions))
	sink.Flag("controller_authority_placed", "Whether the rules that the network needs fit its authority switches.", all.Problem == "")
}

// The methods of hosts.Traffic. The switches forward data themselves. What comes up is HTTP
// that the policy redirects, or what a host sent before its switch knew of it.

func (m *mode) Unicast(from *hosts.Host, miss *hosts.Miss) {
	if r := m.Judge.Decide(&miss.Tuple, from, m.Hosts.ByMAC(miss.Tuple.DstMAC)); r.Redirects(&miss.Tuple) {
		m.Edge.ToServices(miss)
	} else {
		m.Outcomes.Drop(outcome.Stray)
	}
}

func (m *mode) Group(*hosts.Host, *hosts.Miss)     { m.Outcomes.Drop(outcome.Stray) }
func (m *mode) Transit(*hosts.Miss)                { m.Outcomes.Drop(outcome.Stray) }
func (*mode) Resume(*hosts.Host, *hosts.Miss) bool { return false }
func (*mode) FindsHosts() bool                     { return false }
