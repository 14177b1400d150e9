package manager

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/policycore"
	"github.com/weirswitch/weir/policycore/health"
)

// showChains is the admin socket's call for chains.
const showChains rpc.Route[rpc.None, Chains] = "chains"

// Chains is the chains in force on a switch.
type Chains struct {
	policycore.Status
	Updating bool              `json:"updating"`
	Faults   map[string]string `json:"faults"` // why this switch holds boxes of its own to be dead
}

// chains runs the policy core. Its orders come from the switch's own rollout or,
// on a joined switch, from the controller (orders.go).
type chains struct {
	s       *Switch
	core    *policycore.Core // like marked, under the datapath's lock
	marked  map[string]bool  // the ports with to-switch
	answers chan answer
	unread  atomic.Uint64 // answers that found the queue full
	news    chan struct{} // the report has changed
	// As the operator gave them, on a joined switch.
	stateDir, forwarding string

	mu       sync.Mutex // before the datapath's lock
	rollout  *chain.Rollout
	steering bool // there are chains or boxes
	report   control.ChainReport
	watches  map[string]*watch
	ordered  bool // the controller's order is in force
}

// ownName is a switch's name in its own rollout.
const ownName = "self"

// startChains wraps a switch core, before any frame can reach that.
func (s *Switch) startChains(inner datapath.Core) error {
	c := &chains{s: s, answers: make(chan answer, maxAnswers), news: make(chan struct{}, 1), watches: map[string]*watch{}}
	s.chains, c.core = c, policycore.New(s.datapath.Cache(), inner, policycore.Options{Switch: cmp.Or(s.config.Name, s.name), Answer: c.hear})
	s.configureCore()
	s.collectors = append(s.collectors, c.collect)
	rpc.Handle(&s.admin, showChains, func(rpc.None) (Chains, error) { return c.status(), nil })
	if s.credentials != nil {
		return c.expectOrders()
	}
	c.rollout = new(chain.Rollout)
	if err := c.configure(s.config.Config); err != nil {
		return err
	}
	c.rollout.Join(ownName)
	return c.roll()
}

// runChains comes once the cores are in place.
func (s *Switch) runChains() error {
	c := s.chains
	s.datapath.Update(c.takeOver)
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	c.tick()
	running.Go(func() { c.run(ctx) })
	running.Go(func() { c.tell(ctx) })
	s.closers = append(s.closers, func() error { stop(); running.Wait(); return nil })
	return nil
}

func (c *chains) run(ctx context.Context) {
	ticker := time.NewTicker(health.Tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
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
	c.mu.Lock()
	if err := c.roll(); err != nil {
		c.s.log.Error("cannot apply the chains", zap.Error(err))
	}
	steering := c.steering
	c.check()
	c.mu.Unlock()
	if steering {
		var facing map[flow.Port]bool
		c.withPorts(func(list []ports.Status, found map[flow.Port]bool) { facing = c.describe(list, found) })
		c.s.headroom.ensure(packet.SteeredLen, func(n flow.Port) bool { return facing[n] })
	}
}

// withPorts runs f under the datapath's lock, with the ports and which have neighbors.
func (c *chains) withPorts(f func([]ports.Status, map[flow.Port]bool), coming ...ports.Status) {
	list, found := append(c.s.ports.List(), coming...), map[flow.Port]bool{}
	for _, p := range list {
		found[p.Number] = c.s.neighbors != nil && c.s.neighbors.Facing(p.Number)
	}
	c.s.datapath.Update(func() { f(list, found) })
}

// describe tells the core of the ports, and returns which face switches. A box
// that lets discovery through does not make its legs such ports.
func (c *chains) describe(list []ports.Status, facing map[flow.Port]bool) map[flow.Port]bool {
	var legs []flow.Port
	for _, l := range c.core.Legs() {
		if chain.HopOf(l.Box) == middlebox.ByPort || chain.HopOf(l.Box) == middlebox.ByVLAN {
			delete(facing, l.Port)
			legs = append(legs, l.Port)
		}
	}
	if c.s.mesh != nil {
		c.s.mesh.Ignore(legs)
	}
	for _, p := range list {
		facing[p.Number] = facing[p.Number] || c.marked[p.Name]
		c.core.SetPort(p.Number, policycore.Port{Name: p.Name, Switch: facing[p.Number]})
	}
	return facing
}

// configurePorts must come before a new port's first frame, since chains name ports.
func (c *chains) configurePorts(config []PortConfig, coming []ports.Status) {
	c.withPorts(func(list []ports.Status, found map[flow.Port]bool) {
		c.marked = map[string]bool{}
		for _, p := range config {
			c.marked[p.Name] = p.ToSwitch
		}
		c.describe(list, found)
	}, coming...)
}

// configure plans the way to the chains of the switch's own file.
func (c *chains) configure(config chain.Config) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rollout == nil {
		return nil
	}
	return c.rollout.Configure(config)
}

// roll moves the switch's own update on.
func (c *chains) roll() error {
	if c.rollout == nil {
		return nil
	}
	for _, send := range c.rollout.Tick(c.s.datapath.Now()) {
		if err := c.apply(send.Order); err != nil {
			return err
		}
		c.rollout.Ack(ownName, send.Order.Serial)
	}
	return nil
}

func (c *chains) apply(o chain.Order) (err error) {
	c.withPorts(func(list []ports.Status, found map[flow.Port]bool) {
		if c.rollout != nil && (c.s.fabric != nil || slices.Contains(slices.Collect(maps.Values(c.marked)), true)) {
			// Switches that count their own reloads could not agree on a version.
			plan := *o.Active
			plan.Version, o.Active, o.Prepared = 1, &plan, nil
		}
		if err = c.core.Apply(o); err == nil {
			c.steering = o.Prepared != nil || len(o.Active.Chains)+len(o.Active.Boxes) > 0
			c.describe(list, found)
		}
	})
	c.s.datapath.Barrier()
	return err
}

func (c *chains) status() (all Chains) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.s.datapath.Update(func() { all.Status = c.core.Status() })
	all.Updating, all.Faults = all.Prepared != 0 || c.rollout != nil && c.rollout.Updating(), map[string]string{}
	maps.Copy(all.Faults, c.report.Faults)
	return all
}

func (c *chains) collect(m metrics.Sink) {
	all := c.status()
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
