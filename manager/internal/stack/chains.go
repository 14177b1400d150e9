package stack

import (
	"cmp"
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/policycore"
	"github.com/weirswitch/weir/policycore/health"
)

// chains runs the policy core around the switch's way of forwarding. Without chains it passes
// every frame through. They come from the switch's own file, by a rollout with one member, or
// on a joined switch from the controller (chainconfigs.go).
type chains struct {
	s          *Stack
	switchName string // in places such as s1:eth2
	answers    chan answer
	unread     atomic.Uint64 // answers that found the queue full
	news       chan struct{} // the report has changed

	// Under the datapath's lock.
	core *policycore.Core
	// facing has the ports that lead to other switches. It is replaced, never changed.
	facing map[flow.Port]bool

	// Under Stack.mu.
	own      chain.Rollout // which stays zero, and so does nothing, on a joined switch
	received bool          // the core has the controller's chains
	report   control.ChainReport
	watches  map[string]*watch
}

// ownName is a switch's name in its own rollout.
const ownName = "self"

func newChains(s *Stack) *chains {
	_, name := s.config.Neighbors.Self()
	c := &chains{
		s: s, switchName: cmp.Or(s.settings.Name, name), answers: make(chan answer, maxAnswers), news: make(chan struct{}, 1), watches: map[string]*watch{},
	}
	c.core = policycore.New(s.cache, s.forwarding, policycore.Options{Switch: c.switchName, Answer: c.hear})
	s.neighborWatchers = append(s.neighborWatchers, func(neighbor.Change) { c.describePorts() })
	s.tasks = append(s.tasks, c.run)
	return c
}

func (c *chains) Decide(q *datapath.Query) { c.core.Decide(q) }
func (c *chains) Tick(now time.Duration)   { c.core.Tick(now) }
func (c *chains) enter()                   { c.s.forwarding.enter() }
func (c *chains) leave()                   { c.s.forwarding.leave() }

// Port looks for legs again, since the core finds a leg's port when it first hears of that.
func (c *chains) Port(n flow.Port, up bool) {
	c.core.Port(n, up)
	if c.steers() {
		c.describePorts()
	}
}

// steers reports whether there are chains or boxes, or other switches may have begun to use some.
func (c *chains) steers() bool {
	o := c.core.Order()
	return o.Prepared != nil || o.Active != nil && len(o.Active.Chains)+len(o.Active.Boxes) > 0
}

func (c *chains) needs() needs {
	inner := c.s.forwarding.needs()
	if !c.steers() {
		return inner
	}
	return needs{unwrap: true, fragments: true, headroom: max(inner.headroom, packet.SteeredLen)}
}

// describePorts tells the core the ports' names, and which of them may carry encapsulated
// frames. A box that lets discovery through does not make its legs such ports.
func (c *chains) describePorts() {
	for n, p := range c.s.settings.Ports { // first the names, by which the core finds the legs
		c.core.SetPort(n, policycore.Port{Name: p.Name, Switch: c.facing[n]})
	}
	var legs []flow.Port
	isLeg := map[flow.Port]bool{}
	for _, l := range c.core.Legs() {
		if hop := chain.HopOf(l.Box); hop == middlebox.ByPort || hop == middlebox.ByVLAN {
			legs, isLeg[l.Port] = append(legs, l.Port), true
		}
	}
	c.s.forwarding.setLegs(legs)
	c.facing = map[flow.Port]bool{}
	for n, p := range c.s.settings.Ports {
		c.facing[n] = p.ToSwitch || c.s.hasNeighbor(n) && !isLeg[n]
		c.core.SetPort(n, policycore.Port{Name: p.Name, Switch: c.facing[n]})
	}
}

func (c *chains) forgetPort(n flow.Port) { c.core.SetPort(n, policycore.Port{}) }

// apply returns once no frame follows the chains that were there before.
func (c *chains) apply(o chain.Order) (err error) {
	c.s.update(func() {
		err = c.core.Apply(o)
		c.describePorts()
	})
	c.s.dp.Barrier()
	c.s.headroom.wake()
	return err
}

// startOwn puts the chains of the switch's own file in force, in one step.
func (c *chains) startOwn() error {
	if err := c.planOwn(c.s.settings.Chains); err != nil {
		return err
	}
	c.own.Join(ownName)
	return c.roll()
}

// wouldChange returns the error of planOwn, and says whether that would start an update.
func (c *chains) wouldChange(next chain.Config) (bool, error) {
	steps, err := chain.Steps(c.own.Target, next, c.own.Dead)
	return len(steps) > 0, err
}

// planOwn plans the way to the chains of the switch's own file.
func (c *chains) planOwn(next chain.Config) error {
	if c.s.settings.Uses.Has(combine.Join) {
		return nil
	}
	return c.own.Configure(next)
}

// awaitOwn returns once the last step of that plan is in force.
func (c *chains) awaitOwn() error {
	ticker := time.NewTicker(health.Tick / 4)
	defer ticker.Stop()
	for {
		c.s.mu.Lock()
		err := c.roll()
		updating := c.own.Updating()
		c.s.mu.Unlock()
		if err != nil || !updating {
			return err
		}
		select {
		case <-c.s.ctx.Done():
			return errors.New("the switch is stopping")
		case <-ticker.C:
		}
	}
}

// roll moves the switch's own update on.
func (c *chains) roll() error {
	for _, send := range c.own.Tick(c.s.dp.Now()) {
		o := send.Order
		if uses := c.s.settings.Uses; uses.Has(combine.Fabric) || uses.Has(combine.ToSwitch) {
			// Switches that count their own reloads could not agree on a version.
			plan := *o.Active
			plan.Version, o.Active, o.Prepared = 1, &plan, nil
		}
		if err := c.apply(o); err != nil {
			return err
		}
		c.own.Ack(ownName, o.Serial)
	}
	return nil
}

func (c *chains) run() {
	ticker := time.NewTicker(health.Tick)
	defer ticker.Stop()
	for {
		select {
		case <-c.s.ctx.Done():
			return
		case a := <-c.answers:
			c.read(a)
		case <-ticker.C:
			for range len(c.answers) {
				c.read(<-c.answers)
			}
			c.tick()
		}
	}
}

func (c *chains) tick() {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	if err := c.roll(); err != nil {
		c.s.log.Error("cannot apply the chains", zap.Error(err))
	}
	if c.s.mode == mode(c) { // a closed switch sends no probes
		c.check()
	}
}

// Chains describes the chains in force. faults says why the switch holds boxes of its own to be dead.
func (s *Stack) Chains() (status policycore.Status, updating bool, faults map[string]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.chains
	s.dp.Update(func() { status = c.core.Status() })
	faults = map[string]string{}
	maps.Copy(faults, c.report.Faults)
	return status, status.Prepared != 0 || c.own.Updating(), faults
}

func (c *chains) collect(m metrics.Sink) {
	c.s.forwarding.collect(m)
	all, _, _ := c.s.Chains()
	if len(all.Chains)+len(all.Boxes) == 0 {
		return
	}
	m.Gauge("chain_version", "Version of the chains in force.", int(all.Version))
	m.Gauge("chain_pinned_flows", "Flows that are held to an instance.", all.Pinned)
	m.Counter("chain_unpinned_total", "Flows that found the table of held flows full.", all.Unpinned)
	m.Counter("middlebox_answers_dropped_total", "Answers to health checks that found their queue full.", c.unread.Load())
	for _, ch := range all.Chains {
		const help = "Frames that started on a chain here."
		m.Counter("chain_frames_total", help, ch.Requests, "chain", ch.Name, "direction", "request")
		m.Counter("chain_frames_total", help, ch.Replies, "chain", ch.Name, "direction", "reply")
	}
	for _, b := range all.Boxes {
		m.Flag("middlebox_up", "Whether an instance is alive.", b.State != "dead", "middlebox", b.Name)
		m.Counter("middlebox_frames_total", "Frames handed to an instance here.", b.Frames, "middlebox", b.Name)
		m.Counter("middlebox_redirected_total", "Frames for a dead instance that were sent to another.", b.Redirected, "middlebox", b.Name)
	}
}
