package enforce

import (
	"fmt"
	"slices"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/connections"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
)

// Flows is the flows that a controller has decided on, as its operator asks about them.
type Flows interface {
	Len() int
	List(limit int) []api.Connection
	// WouldRevoke counts those that another policy would close.
	WouldRevoke(p *policy.Policy) int
}

// noFlows is the Flows of a mode that leaves them to the switches.
type noFlows struct{}

func (noFlows) Len() int                       { return 0 }
func (noFlows) List(int) []api.Connection      { return []api.Connection{} }
func (noFlows) WouldRevoke(*policy.Policy) int { return 0 }

// PerFlow is a Base in which the controller decides on each flow.
type PerFlow struct {
	*Base
	Connections *connections.Table
}

// NewPerFlow is NewBase, with the mode's way of carrying frames.
func NewPerFlow(env *Env, n *Network, carrier connections.Carrier) PerFlow {
	b := NewBase(env, n)
	table := connections.NewTable(connections.Config{
		Sessions: env.Sessions, Clock: env.Clock, Outcomes: b.Outcomes, Log: env.Log, Replica: env.Replica,
		Edge: b.Edge, Judge: b.Judge, Map: b.Map, Waypoints: b.Waypoints,
	}, carrier)
	b.Flows = table
	b.Edge.Start(connections.Traffic{Table: table})
	return PerFlow{b, table}
}

// Run is Base's.
func (p PerFlow) Run() error {
	p.Tick(hosts.TickPeriod, p.Connections.Tick)
	return p.Base.Run()
}

// Apply is Mode's.
func (p PerFlow) Apply(n *Network) error {
	err := p.Base.Apply(n)
	p.Connections.Recheck()
	return err
}

// Progress is Mode's.
func (p PerFlow) Progress() (busy bool, err error) {
	return p.Connections.Sweeping(), OutOfReach(slices.Collect(p.Connections.OutOfReach()))
}

// OutOfReach is the error for absent switches that may still carry what is now forbidden, or nil if there are none.
func OutOfReach(switches []*session.Switch) error {
	if len(switches) == 0 {
		return nil
	}
	return fmt.Errorf("not connected, and so still forwarding by the old rules: %s\n  a switch gets the new ones when it returns; if it is gone for good: weir revoke NAME", Names(switches))
}
