package controller

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/metrics"
)

// Times, all chosen.
const (
	chainTick = 50 * time.Millisecond
	// The ticks for which a switch may be away before its boxes count as dead:
	// after it has left, and after the controller has started.
	awayTicks, startTicks = 20, 200
	// updateTimeout is how long a reload waits for all the steps of an update.
	updateTimeout = 20 * time.Second
)

const rollouts store.Table[json.RawMessage] = "chains"

const rolloutKey = "rollout"

// chains hands out chains. It belongs under the sessions' lock.
type chains struct {
	chain.Rollout // without an Active until a file has had chains
	reports       map[string]control.ChainReport
	grace         map[string]int // ticks left to each switch that is away
	faults        map[string]string
	stored        string // tells states apart, to store only changes
}

func (c *Controller) startChains() error {
	n, ch := c.network.Load(), &c.chains
	show(c, api.ShowChains, c.showChains)
	if n.Enforcement != registry.None {
		// The switches will drop their plans, so a later rollout must not build on them.
		return c.store.Update(func(tx *store.Tx) error { rollouts.Delete(tx, rolloutKey); return nil })
	}
	if err := c.store.Update(func(tx *store.Tx) error {
		data := rollouts.Get(tx, rolloutKey)
		if data == nil {
			return nil
		} else if err := json.Unmarshal(*data, &ch.Rollout); err != nil || ch.Format != chain.Format {
			return errors.Join(errors.New("the stored chains are damaged, or from another version of Weir"), err)
		}
		return nil
	}); err != nil {
		return err
	}
	ch.reports, ch.grace = map[string]control.ChainReport{}, map[string]int{}
	for _, name := range n.Switches {
		ch.grace[name] = startTicks
	}
	for _, box := range ch.Dead { // until their switches say otherwise
		if b := ch.Active.Boxes[box]; b != nil {
			r := control.ChainReport{Faults: map[string]string{box: "it was dead when the controller stopped"}}
			maps.Copy(r.Faults, ch.reports[b.Legs[0].Switch].Faults)
			ch.reports[b.Legs[0].Switch] = r
		}
	}
	if err := c.configureChains(n); err != nil {
		return err
	} else if ch.Active == nil {
		c.log.Info("there is no policy and there are no chains, so switches forward nothing; to let them learn, write chains: {} or pass them --forwarding learning")
	}
	c.sessions.Observe(session.Observer{
		Joined: func(s *session.Switch) {
			if ch.Active != nil {
				ch.Join(s.Name)
			}
		},
		Left: func(s *session.Switch) { ch.Leave(s.Name); ch.grace[s.Name] = awayTicks },
	})
	control.Handle(c.sessions.Messages, control.ChainReports, func(s *session.Switch, r control.ChainReport) error {
		if len(r.Faults) > 2*chain.MaxBoxes {
			return errors.New("too many middleboxes")
		}
		ch.reports[s.Name] = r
		ch.Ack(s.Name, r.Serial)
		return nil
	})
	c.collectors = append(c.collectors, c.collectChains)
	c.every(chainTick, c.rollChains)
	return nil
}

// configureChains plans the way to a file's chains. On an error nothing changes.
func (c *Controller) configureChains(n *network) error {
	ch := &c.chains
	first := ch.Active == nil
	if first && n.Chains == nil {
		return nil
	}
	err := ch.Configure(n.ChainConfig())
	if first && err == nil {
		for s := range c.sessions.Connected() {
			ch.Join(s.Name)
		}
	}
	return err
}

// awaitChains returns once every switch has the latest chains, or some is too slow.
func (c *Controller) awaitChains() {
	for range updateTimeout / chainTick {
		var busy, stuck bool
		c.sessions.Do(func() {
			waiting := c.chains.Waiting()
			busy = c.chains.Updating() || len(waiting) > 0
			stuck = slices.ContainsFunc(waiting, func(name string) bool { return !c.sessions.Switch(name).Connected() })
		})
		if !busy || c.ctx.Err() != nil {
			return
		} else if stuck {
			break
		}
		time.Sleep(chainTick)
	}
	c.log.Warn("the chains are waiting for a switch; see: weir show chains")
}

// rollChains stores each state before any switch hears of it.
func (c *Controller) rollChains() {
	var (
		ch    = &c.chains
		sends []chain.Send
		state string
		data  json.RawMessage
		err   error
	)
	c.sessions.Do(func() {
		if ch.Active == nil {
			return
		}
		for name := range ch.Switches {
			if !c.network.Load().HasSwitch(name) {
				ch.Forget(name)
			}
		}
		c.judgeBoxes()
		sends = ch.Tick(time.Since(c.started))
		if state = fmt.Sprint(ch.Serial, slices.Sorted(maps.Keys(ch.Switches))); state != ch.stored {
			data, err = json.Marshal(&ch.Rollout)
		}
	})
	if data != nil {
		err = c.store.Update(func(tx *store.Tx) error { rollouts.Put(tx, rolloutKey, &data); return nil })
	}
	if err != nil {
		c.log.Error("cannot store the chains, so they do not change", zap.Error(err))
		return
	}
	c.sessions.Do(func() {
		ch.stored = state
		for _, send := range sends {
			c.sessions.Switch(send.To).Send(control.ChainConfigs.Of(send.Order))
		}
	})
}

// judgeBoxes believes only a box's own switches. One that is away may still
// forward, so its boxes are given up only where others can take over.
func (c *Controller) judgeBoxes() {
	ch := &c.chains
	for name, left := range ch.grace {
		ch.grace[name] = max(left-1, 0)
	}
	faults, away, served := map[string]string{}, map[string]string{}, map[string]bool{}
	for name, b := range ch.Active.Boxes {
		for _, leg := range b.Legs {
			if fault := ch.reports[leg.Switch].Faults[name]; fault != "" {
				faults[name] = fault
			} else if !c.sessions.Switch(leg.Switch).Connected() && ch.grace[leg.Switch] == 0 {
				away[name] = leg.Switch + " is not connected"
			}
		}
		if faults[name] == "" && away[name] == "" && !b.Drain {
			served[chain.TypeOf(name, b)] = true
		}
	}
	for name, b := range ch.Active.Boxes {
		if away[name] != "" && served[chain.TypeOf(name, b)] {
			faults[name] = away[name]
		}
		ch.SetDead(name, faults[name] != "")
	}
	ch.faults = faults
}

func (c *Controller) showChains() api.Chains {
	ch := &c.chains
	plan := cmp.Or(ch.Active, &chain.Plan{})
	all := api.Chains{
		Version: plan.Version, Updating: ch.Updating(), Waiting: append([]string{}, ch.Waiting()...),
		Refusals: map[string]string{}, Chains: []api.Chain{}, Boxes: []api.Middlebox{}, Faults: map[string]string{},
	}
	maps.Copy(all.Faults, ch.faults)
	for name, r := range ch.reports {
		if r.Refusal != "" {
			all.Refusals[name] = r.Refusal
		}
	}
	instances := map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(plan.Boxes)) {
		b := plan.Boxes[name]
		kind := chain.TypeOf(name, b)
		instances[kind] = append(instances[kind], name)
		all.Boxes = append(all.Boxes, api.Middlebox{Name: name, Type: kind, At: b.Legs, State: b.State(ch.faults[name] != "", slices.Contains(plan.Idle, name))})
	}
	for _, name := range slices.Sorted(maps.Keys(plan.Chains)) {
		each := plan.Chains[name]
		row := api.Chain{Name: name, From: each.Start(), Selector: each.Describe(), Hops: []api.Hop{}}
		for _, kind := range each.Via {
			row.Hops = append(row.Hops, api.Hop{Type: kind, Instances: instances[kind]})
		}
		all.Chains = append(all.Chains, row)
	}
	return all
}

func (c *Controller) collectChains(m metrics.Sink) {
	all := c.showChains()
	m.Gauge("controller_chain_version", "Version of the chains in force.", int(all.Version))
	m.Gauge("controller_chain_waiting", "Switches that have not confirmed the chains.", len(all.Waiting))
	for _, b := range all.Boxes {
		m.Flag("controller_middlebox_up", "Whether an instance is alive.", b.State != "dead", "middlebox", b.Name)
	}
}
