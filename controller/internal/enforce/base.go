package enforce

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/connections"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/middlebox"
)

// Base is what the modes with a policy have in common: bound hosts, verdicts and a map.
// A mode embeds it, and adds to the methods of Mode that it has.
type Base struct {
	*Env
	Network   *Network
	Outcomes  *outcome.Recorder
	Hosts     *hosts.Table
	Edge      *hosts.Edge
	Judge     *connections.Judge
	Map       *paths.Map
	Waypoints *paths.Waypoints
	Flows     Flows
}

// NewBase puts the parts together. It is called under the lock, and Run then without.
func NewBase(env *Env, n *Network) *Base {
	b := &Base{Env: env, Network: n, Flows: noFlows{}, Outcomes: outcome.NewRecorder(env.Clock, env.Note)}
	b.Map, b.Waypoints = paths.NewMap(env.Sessions), paths.NewWaypoints(env.Sessions, n.Registry)
	b.Hosts = hosts.NewTable(hosts.Config{
		Sessions: env.Sessions, Store: env.Store, Clock: env.Clock, Outcomes: b.Outcomes, Log: env.Log, IsMiddlebox: b.Waypoints.HasPort,
	}, n.Registry, n.Rules)
	b.Edge = hosts.NewEdge(b.Hosts)
	b.Judge = &connections.Judge{Hosts: b.Hosts, Registry: n.Registry, Policy: n.Rules, Services: env.Services}
	env.Sessions.Observe(session.Observer{Joined: func(s *session.Switch) {
		if !s.MatchesOpens {
			env.Log.Warn("this switch is of the first release; upgrade it. It may take a SYN for a reply, and with --forwarding learning or fabric it enforces nothing",
				zap.String("switch", s.Name))
		}
	}})
	return b
}

// Run takes the stored bindings, and starts the timers and the services.
func (b *Base) Run() error {
	if err := b.Hosts.Follow(); err != nil {
		return err
	}
	b.Go(b.Hosts.Writer.Run)
	b.Tick(hosts.TickPeriod, b.Edge.Tick)
	Show(b.Env, api.ShowBindings, func() []api.Binding {
		list := []api.Binding{}
		for _, r := range b.Hosts.Bindings() {
			list = append(list, journal.Describe(&r))
		}
		return list
	})
	Show(b.Env, api.ShowConnections, func() []api.Connection { return b.Flows.List(MaxListed) })
	Show(b.Env, api.ShowUsers, b.logins)
	return b.ServeHosts(b)
}

// Try is Mode's.
func (b *Base) Try(*Network) error { return nil }

// Apply is Mode's. It leaves running flows to its caller.
func (b *Base) Apply(n *Network) error {
	b.Network, b.Judge.Registry, b.Judge.Policy = n, n.Registry, n.Rules
	b.Waypoints.Apply(n.Registry)
	b.Hosts.Apply(n.Registry, n.Rules)
	for s := range b.Sessions.Connected() {
		rules.DeleteDenials(s, new(flow.Match))
	}
	return nil
}

// Accept is Mode's.
func (b *Base) Accept(*control.Accept) {}

// Count is Mode's.
func (b *Base) Count(s *api.Status) {
	users := map[string]bool{}
	for h := range b.Hosts.All() {
		if h.Present() {
			s.Hosts++
		}
		for _, u := range h.Users {
			users[u.Name] = true
		}
	}
	s.Users, s.Connections, s.Rules = len(users), b.Flows.Len(), len(b.Network.Rules.Rules())
}

// Collect is Mode's.
func (b *Base) Collect(m metrics.Sink) {
	var s api.Status
	b.Count(&s)
	m.Gauge("controller_hosts", "Hosts bound to a port.", s.Hosts)
	m.Gauge("controller_connections", "Flows that this controller has installed.", s.Connections)
	b.Edge.Collect(m)
	b.Outcomes.Collect(m)
}

func (b *Base) logins() []api.Login {
	list := []api.Login{}
	for _, r := range b.Hosts.Bindings() {
		for _, u := range journal.Describe(&r).Users {
			list = append(list, api.Login{User: u, Host: r.Host, Switch: r.Switch})
		}
	}
	slices.SortStableFunc(list, func(a, b api.Login) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// Boxes is Mode's.
func (b *Base) Boxes() []api.Box {
	list, all := []api.Box{}, b.Network.Middleboxes
	for _, name := range slices.Sorted(maps.Keys(all)) {
		box, fault := all[name], ""
		if !b.Waypoints.Up(name) {
			fault = "a port has no carrier"
		}
		for _, leg := range box.Legs {
			if !b.Sessions.Switch(leg.Switch).Connected() {
				fault = leg.Switch + " is not connected"
			}
		}
		list = append(list, api.Box{
			Name: name, Kind: "waypoint", Type: box.Type, Healthy: fault == "", State: box.State(fault != "", false), Fault: fault, At: Ends(b.Sessions, box.Legs),
		})
	}
	return list
}

// Ends describes a middlebox's ports, as far as their switches have told of them.
func Ends(sessions *session.Set, legs []middlebox.Place) (ends []api.End) {
	for _, leg := range legs {
		at := api.End{Switch: leg.Switch, Name: leg.Port}
		for n, port := range sessions.Switch(leg.Switch).Ports {
			if leg.Is(leg.Switch, n, port.Name) {
				at.Port, at.Name = n, port.Name
			}
		}
		ends = append(ends, at)
	}
	return ends
}

// Names lists switches for a message.
func Names(switches []*session.Switch) string {
	var names []string
	for _, s := range switches {
		names = append(names, s.Name)
	}
	slices.Sort(names)
	return strings.Join(names, ", ")
}
