package stack

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/statedir"
)

// How a joined switch gets its chains, keeps them across restarts, and reports on them.

const chainsFile = "chains.json"

// expectConfigs takes up the stored chains, if the network still had chains when last heard of.
func (c *chains) expectConfigs() error {
	s := c.s
	control.Handle(s.messages, control.ChainConfigs, c.receive)
	s.tasks = append(s.tasks, c.keepReporting)
	if !s.verdict.Chains {
		c.discard()
		return nil
	}
	data, err := os.ReadFile(s.path(chainsFile))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	var o chain.Order
	err = cmp.Or(err, json.Unmarshal(data, &o))
	if err == nil && o.Format == chain.Format && o.Active == nil {
		return nil // an earlier release's note that chains are to come
	}
	if err == nil {
		err = c.apply(o)
	}
	if err != nil {
		return fmt.Errorf("%s: %w\n  remove the file; the controller will send the chains again", s.path(chainsFile), err)
	}
	c.received = true
	return nil
}

// receive also serves as an Accept that says Chains, since a controller whose file gains its
// first chains sends them without one.
func (c *chains) receive(_ Link, o chain.Order) error {
	s := c.s
	s.mu.Lock()
	defer s.mu.Unlock()
	v := s.verdict
	v.Chains = true
	if v.refusal(s.settings.Uses) != nil {
		return s.follow(v)
	}
	refused := c.take(o)
	err := s.follow(v)
	if refused == nil && err == nil {
		c.report.Serial, c.report.Refusal = o.Serial, ""
	} else if refused != nil && c.report.Refusal != refused.Error() {
		c.report.Refusal = refused.Error()
		s.log.Error("cannot take the controller's chains", zap.Error(refused))
	}
	notify(c.news)
	return err
}

// take stores the chains first, so that no restart goes back behind what frames have seen.
func (c *chains) take(o chain.Order) error {
	if err := o.Check(); err != nil {
		return err
	}
	data, err := json.Marshal(o)
	if err != nil {
		return err
	}
	if err := statedir.WriteFile(c.s.path(chainsFile), data); err != nil {
		return err
	}
	if err := c.apply(o); err != nil {
		return err
	}
	c.received = true
	return nil
}

// discard forgets the controller's chains, so that they cannot return with a later mode.
func (c *chains) discard() {
	err := os.Remove(c.s.path(chainsFile))
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	if c.received {
		c.received, c.report = false, control.ChainReport{}
		err = errors.Join(err, c.apply(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 1}}))
	}
	if err != nil {
		c.s.log.Error("cannot remove the last chains", zap.Error(err))
	}
}

// keepReporting runs apart from the health checks, since sending may wait.
func (c *chains) keepReporting() {
	for {
		select {
		case <-c.s.ctx.Done():
			return
		case <-c.news:
		}
		c.s.mu.Lock()
		report, links := control.ChainReports.Of(c.report), slices.Collect(maps.Values(c.s.links))
		c.s.mu.Unlock()
		for _, l := range links {
			_ = l.Send(report) // a link that has ended starts afresh with an Accept
		}
	}
}
