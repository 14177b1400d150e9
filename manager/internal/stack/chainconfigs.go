package manager

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager/internal/member"
)

// How a joined switch gets its chains. Unless --forwarding says otherwise it
// forwards by the controller's rules, and so not at all, until it holds an order.
// Only a controller that enforces no policy sends one.

func (c *chains) orderFile() string { return filepath.Join(c.stateDir, "chains.json") }

func (c *chains) expectOrders() error {
	c.stateDir, c.forwarding = c.s.config.StateDir, c.s.config.Forwarding
	c.s.accepted = append(c.s.accepted, c.accept)
	control.Handle(c.s.messages, control.ChainConfigs, func(_ *member.Link, o chain.Order) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if err := c.obey(o); err == nil {
			c.report.Serial, c.report.Refusal = o.Serial, ""
		} else if c.report.Refusal != err.Error() {
			c.report.Refusal = err.Error()
			c.s.log.Error("cannot take the controller's chains", zap.Error(err))
		}
		c.announce()
		return nil
	})
	data, err := os.ReadFile(c.orderFile())
	if errors.Is(err, os.ErrNotExist) || c.forwarding == "openflow" {
		return nil
	}
	var o chain.Order
	switch err = cmp.Or(err, json.Unmarshal(data, &o)); {
	case err != nil:
	case o.Format == chain.Format && o.Active == nil:
		c.s.datapath.Update(c.core.Await)
	default:
		err = c.apply(o)
		c.ordered = true
	}
	if err != nil {
		return fmt.Errorf("%s: %w\n  remove the file; the controller will send the chains again", c.orderFile(), err)
	}
	return nil
}

func (c *chains) store(o chain.Order) error {
	data, err := json.Marshal(o)
	if err != nil {
		return err
	}
	return statedir.WriteFile(c.orderFile(), data)
}

// obey stores an order first, so that no restart goes back behind what frames have seen.
func (c *chains) obey(o chain.Order) error {
	if c.forwarding == "openflow" {
		return errors.New("this network has chains, which a switch with --forwarding openflow cannot follow; leave that out")
	}
	if err := o.Check(); err != nil {
		return err
	}
	if err := c.store(o); err != nil {
		return err
	}
	if err := c.apply(o); err != nil {
		return err
	}
	c.ordered = true
	c.s.datapath.Update(c.takeOver)
	return nil
}

// takeOver lets the policy core decide in place of the rules while there is an order.
func (c *chains) takeOver() {
	if c.s.credentials != nil && c.forwarding == "" {
		c.s.agent.Pipeline().SetStandalone(c.ordered)
	}
}

func (c *chains) accept(_ *member.Link, w control.Accept) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	switch {
	case w.Chains && !c.ordered && (c.forwarding == "learning" || c.forwarding == "fabric"):
		c.s.datapath.Update(c.core.Await)
		err = c.store(chain.Order{Format: chain.Format})
	case !w.Chains && c.ordered && c.forwarding == "":
		c.ordered = false
		c.s.datapath.Update(c.takeOver)
		err = errors.Join(os.Remove(c.orderFile()), c.apply(chain.Order{Format: chain.Format, Active: &chain.Plan{Version: 1}}))
	case !w.Chains && c.ordered:
		c.s.log.Warn("the network has no chains now, but --forwarding "+c.forwarding+" keeps the last; leave that out, or remove the file and restart", zap.String("file", c.orderFile()))
	}
	if err != nil {
		c.s.log.Error("cannot store the chains", zap.Error(err))
	}
}

func (c *chains) announce() {
	select {
	case c.news <- struct{}{}:
	default:
	}
}

// tell sends the reports, apart from the health checks, since sending may wait.
func (c *chains) tell(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.news:
		}
		c.mu.Lock()
		report := control.ChainReports.Of(c.report)
		c.mu.Unlock()
		if m := c.s.member.Load(); m != nil {
			m.Broadcast(report)
		}
	}
}
