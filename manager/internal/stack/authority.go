package manager

import (
	"cmp"
	"errors"
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/internal/member"
	"github.com/weirswitch/weir/switchcore/authority"
)

// showAuthority is the admin socket's call for enforcement: authority.
const showAuthority rpc.Route[rpc.None, authority.Status] = "authority"

var errNoAuthority = errors.New("no controller has put this switch under enforcement: authority")

// startAuthority readies a joined switch for a controller that asks for that mode.
func (s *Switch) startAuthority() error {
	var core *authority.Core // under the datapath's lock; nil until first needed
	status := func() (all authority.Status, err error) {
		err = errNoAuthority
		s.datapath.Update(func() {
			if core != nil && core.On() {
				all, err = core.Status(), nil
			}
		})
		return all, err
	}
	fresh := func(rpc.None) (authority.Status, error) {
		s.datapath.Harvest()
		return status()
	}
	rpc.Handle(&s.admin, showAuthority, fresh)
	if s.credentials == nil || s.config.forwarding() != "openflow" {
		return nil
	}

	var turning sync.Mutex // each controller's messages have a reader of their own
	startMesh := s.standbyMesh(0)
	s.accepted = append(s.accepted, func(_ *member.Link, w control.Accept) {
		turning.Lock()
		defer turning.Unlock()
		on := w.Enforcement == control.AuthorityMode
		if _, err := status(); on == (err == nil) {
			return
		}
		s.log.Info("the controller's mode has changed", zap.String("enforcement", w.Enforcement))
		s.clearRules()
		if core == nil {
			m := startMesh()
			s.datapath.Update(func() { core = authority.New(s.datapath.Cache(), m, s.agent.Pipeline()) })
		}
		if on {
			s.datapath.SetCore(core)
		}
		s.datapath.Update(func() { core.Turn(on) })
	})
	control.Handle(s.messages, control.AuthorityConfigs, func(l *member.Link, o control.AuthorityConfig) error {
		err := errNoAuthority
		s.datapath.Update(func() {
			if core != nil {
				err = core.Obey(&o)
			}
		})
		if err != nil || !o.Count {
			return err
		}
		all, err := fresh(rpc.None{})
		return cmp.Or(err, l.Send(control.AuthorityCounts.Of(all.Lines)))
	})
	s.collectors = append(s.collectors, func(m metrics.Sink) {
		if all, err := status(); err == nil {
			collectAuthority(m, all)
		}
	})
	return nil
}

// clearRules deletes the OpenFlow rules, groups and meters of another mode.
func (s *Switch) clearRules() {
	s.datapath.Update(func() {
		p := s.agent.Pipeline()
		if err := errors.Join(
			p.FlowMod(&openflow.FlowMod{Command: openflow.FlowDelete, Filter: openflow.Filter{Table: openflow.AllTables, OutGroup: openflow.AnyGroup}}),
			p.GroupMod(&openflow.GroupMod{Command: openflow.Delete, Group: openflow.Group{ID: openflow.AllGroups}}),
			p.MeterMod(&openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: openflow.AllMeters}}),
		); err != nil {
			s.log.Error("cannot delete the rules of the last mode", zap.Error(err))
		}
	})
}

func collectAuthority(m metrics.Sink, all authority.Status) {
	const rules = "Wildcard rules on this switch."
	m.Gauge("authority_rules", rules, all.PartitionRules, "kind", "partition")
	m.Gauge("authority_rules", rules, all.AuthorityRules, "kind", "authority")
	m.Gauge("authority_rules", rules, all.CacheRules, "kind", "cache")
	m.Gauge("authority_requests", "Flows that are remembered, to admit their replies.", all.Requests)
	m.Counter("authority_requests_forgotten_total", "Flows that were forgotten early, to make room.", all.Forgotten)
	m.Counter("authority_redirected_total", "Frames sent to an authority switch.", all.Redirected)
	m.Counter("authority_decided_total", "Frames decided for other switches.", all.Decided)
	m.Counter("authority_cache_rules_refused_total", "Cache rules that were malformed or out of date.", all.RulesRefused)
}
