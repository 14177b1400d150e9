package stack

import (
	"errors"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/switchcore/pipeline"
)

// rules forwards by OpenFlow tables: those of any controller, or of Weir's under
// enforcement: flows.
type rules struct {
	*pipeline.Pipeline
	s        *Stack
	agent    *agent.Agent
	restored bool // the tables were not empty at the start
}

func newRules(s *Stack) (*rules, error) {
	a, err := s.config.NewAgent(s.chains)
	if err != nil {
		return nil, err
	}
	r := &rules{Pipeline: a.Pipeline(), s: s, agent: a}
	s.dp.Update(func() { r.restored = r.Changes() > 0 })
	return r, nil
}

// enter lets tools change the rules unless those enforce a policy.
func (r *rules) enter() {
	uses := r.s.settings.Uses
	r.SetStandalone(uses.Has(combine.Standalone))
	r.agent.SetReadOnly(uses.Has(combine.Join) && r.s.verdict.Enforcement != noEnforcement)
}

// leave also sets the tables aside, since a rule that blocks a host acts before any core,
// and stops tools, since a packet-out needs no core at all.
func (r *rules) leave() {
	r.clear()
	r.SetStandalone(true)
	r.agent.SetReadOnly(true)
}

// clear deletes all rules, groups and meters.
func (r *rules) clear() {
	if err := errors.Join(
		r.FlowMod(&openflow.FlowMod{Command: openflow.FlowDelete, Filter: openflow.Filter{Table: openflow.AllTables, OutGroup: openflow.AnyGroup}}),
		r.GroupMod(&openflow.GroupMod{Command: openflow.Delete, Group: openflow.Group{ID: openflow.AllGroups}}),
		r.MeterMod(&openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: openflow.AllMeters}}),
	); err != nil {
		r.s.log.Error("cannot delete the rules of the last mode", zap.Error(err))
	}
}

// The rules of Weir's controller name transport ports, which only a datagram's first
// fragment has. Another controller gets fragments as OpenFlow describes them.
func (r *rules) needs() needs { return needs{fragments: r.s.settings.Uses.Has(combine.Join)} }

func (*rules) collect(metrics.Sink) {} // the agent has the metrics
