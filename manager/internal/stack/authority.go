package stack

import (
	"cmp"
	"errors"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/switchcore/authority"
)

var errNoAuthority = errors.New("no controller has put this switch under enforcement: authority")

// authorityMode is enforcement: authority.
type authorityMode struct {
	*authority.Core
	s     *Stack
	layer *meshLayer
}

func newAuthority(s *Stack) *authorityMode {
	a := &authorityMode{s: s, layer: newMeshLayer(s, 0)}
	s.update(func() { a.Core = authority.New(s.cache, a.layer.mesh, s.rules.Pipeline) })
	control.Handle(s.messages, control.AuthorityConfigs, a.configure)
	return a
}

func (a *authorityMode) enter() {
	a.s.rules.enter()
	a.layer.start()
	a.Turn(true)
}

func (a *authorityMode) leave() {
	a.Turn(false)
	a.layer.stop()
	a.s.rules.leave()
}

func (*authorityMode) needs() needs {
	return needs{unwrap: true, fragments: true, headroom: meshHeadroom}
}

func (a *authorityMode) configure(from Link, config control.AuthorityConfig) (err error) {
	a.s.dp.Update(func() { err = a.Obey(&config) }) // which refuses while the mode is not in force
	if err != nil || !config.Count {
		return err
	}
	status, err := a.s.Authority()
	return cmp.Or(err, from.Send(control.AuthorityCounts.Of(status.Lines)))
}

// Authority describes the switch's wildcard rules, with fresh counts.
func (s *Stack) Authority() (authority.Status, error) {
	a, inForce := s.inForce().(*authorityMode)
	if !inForce {
		return authority.Status{}, errNoAuthority
	}
	s.dp.Harvest()
	return a.status(), nil
}

func (a *authorityMode) status() (all authority.Status) {
	a.s.dp.Update(func() { all = a.Status() })
	return all
}

func (a *authorityMode) collect(m metrics.Sink) {
	a.layer.collect(m)
	all := a.status()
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
