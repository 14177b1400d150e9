// Package stack decides which core forwards a switch's frames. It builds the cores from
// the switch's settings, puts one mode in force, and changes it when a controller
// announces another. The datapath's features and the MTU toward other switches follow
// from that mode. Nothing outside this package asks which mode it is.
//
// Each mode has a file, and some wrap others:
//
//	closed.go        forwards nothing
//	authority.go     wildcard rules, around rules
//	capabilities.go  encrypted source routes, around rules
//	rules.go         OpenFlow tables, with chains as their NORMAL port
//	chains.go        steers through middleboxes, if there are any, around one of:
//	  learning.go    a bridge
//	  fabric.go      link state and a directory of hosts
//	  rewriter.go    a middlebox's adapter to a legacy switch
//
// A switch that has joined no network keeps the mode that it starts in. For one that has,
// network.go chooses.
package stack

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/ports"
)

// A mode is a way to decide on frames. All its methods but collect run under the
// datapath's lock. While it is not in force it gets no frames and no ticks, and takes every
// port to be down.
type mode interface {
	datapath.Core
	enter()
	// leave forgets all that controllers have told the mode.
	leave()
	needs() needs
	collect(metrics.Sink)
}

// needs is what a mode asks of the switch while it is in force.
type needs struct {
	unwrap, fragments bool // as in datapath.Features
	headroom          int  // the bytes that its headers add between switches
}

// A forwarding is a mode that finds the way to a host by itself, as chains need it.
type forwarding interface {
	mode
	configure(*Settings)
	// setLegs names the ports that lead into a middlebox, whoever is heard through it.
	setLegs([]flow.Port)
	// hosts is the answer to `weir show hosts`.
	hosts() any
}

// Ports is the ports of the switch, as a ports.Set has them.
type Ports interface {
	List() []ports.Status
	Subscribe(func(ports.Event))
	SetMTU(name string, mtu int) error
	Shut(name, why string)
	Reopen(name, why string)
}

// Neighbors is neighbor discovery, as a member.Neighbors runs it. It must not have started.
type Neighbors interface {
	Self() (packet.MAC, string)
	Subscribe(func(neighbor.Change))
	Handle(neighbor.Protocol, func(from neighbor.Key, payload []byte))
	Send(to neighbor.Key, protocol neighbor.Protocol, payload []byte) bool
}

// Config is the parts of the switch that a Stack works with.
type Config struct {
	Datapath  *datapath.Datapath
	Ports     Ports
	Neighbors Neighbors
	// NewAgent makes the OpenFlow agent. It is called once if the switch may need one.
	NewAgent func(normal datapath.Core) (*agent.Agent, error)
	StateDir string
	Log      *zap.Logger
}

// Stack is the cores of one switch. It is safe for concurrent use.
type Stack struct {
	config  Config
	dp      *datapath.Datapath
	cache   *datapath.Cache
	log     *zap.Logger
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	tasks   []func() // that modes run in the background, until ctx ends

	// The modes that the settings can ever lead to are built at the start.
	forwarding   forwarding
	chains       *chains
	rules        *rules
	authority    *authorityMode
	capabilities *capabilities
	messages     control.Mux[Link]
	headroom     headroom

	mu      sync.Mutex // before the datapath's lock; never taken by a callback of Neighbors
	verdict verdict
	links   map[control.Replica]Link // the last that each controller has accepted

	// These change under both locks.
	settings Settings
	mode     mode

	// These are under the datapath's lock.
	up               map[flow.Port]bool
	neighbors        map[flow.Port][]neighbor.Key
	neighborWatchers []func(neighbor.Change)
}

// New builds a switch's cores, and makes them the datapath's.
func New(config Config, settings Settings) (*Stack, error) {
	s := &Stack{
		config: config, dp: config.Datapath, cache: config.Datapath.Cache(), log: config.Log, settings: settings, mode: closed{why: errStarting},
		messages: control.Mux[Link]{}, links: map[control.Replica]Link{}, up: map[flow.Port]bool{}, neighbors: map[flow.Port][]neighbor.Key{},
	}
	s.headroom.init(config.Ports, config.Log)
	s.ctx, s.stop = context.WithCancel(context.Background())
	if err := s.build(); err != nil {
		s.stop()
		return nil, err
	}
	config.Neighbors.Subscribe(s.neighborChanged)
	s.dp.SetCore(dispatcher{s})
	s.change(s.choose())
	s.chains.tick()
	s.fitMTUs()
	for _, task := range append(s.tasks, s.keepFittingMTUs) {
		s.running.Go(task)
	}
	return s, nil
}

func (s *Stack) build() (err error) {
	uses := s.settings.Uses
	switch {
	case uses.Has(combine.Fabric):
		s.forwarding = newFabric(s)
	case uses.Has(combine.Rewriter):
		s.forwarding, err = newRewriter(s)
	default:
		s.forwarding = newLearning(s)
	}
	if err != nil {
		return err
	}
	s.chains = newChains(s)
	s.commit(s.settings)
	if uses.Has(combine.OpenFlow) || uses.Has(combine.Join) {
		if s.rules, err = newRules(s); err != nil {
			return err
		}
	}
	if uses.Has(combine.Join) {
		return s.join()
	}
	return s.chains.startOwn()
}

// Close ends the background work. The mode stays in force until the datapath closes.
func (s *Stack) Close() error {
	s.stop()
	s.running.Wait()
	return nil
}

// FindsNeighbors reports whether the switch must run neighbor discovery. One that need not
// sends no frames of its own, and passes on those of other switches.
func (s *Stack) FindsNeighbors() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.settings.findsNeighbors()
}

// Fault says why the switch forwards nothing, or is nil.
func (s *Stack) Fault() error {
	if c, isClosed := s.inForce().(closed); isClosed {
		return c.why
	}
	return nil
}

// Collect reports the metrics of the mode in force.
func (s *Stack) Collect(m metrics.Sink) { s.inForce().collect(m) }

func (s *Stack) inForce() mode {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mode
}

// update runs work under the datapath's lock, and then gives the datapath the features of
// the mode in force. Some cores turn features on by themselves, and only this turns them off.
func (s *Stack) update(work func()) {
	s.dp.Update(func() {
		work()
		s.setFeatures(s.mode.needs())
	})
}

func (s *Stack) setFeatures(n needs) {
	s.cache.SetFeatures(datapath.Features{Unwrap: n.unwrap, Fragments: n.fragments, Divert: s.settings.findsNeighbors()})
}

// change puts a mode in force. The switch is closed in between, until workers and hardware
// have finished with the old mode's answers. So the new mode never judges a frame that was
// parsed for the old one, and the old one forwards nothing once the new one has begun.
func (s *Stack) change(next mode) {
	s.suspend(next)
	s.resume(next)
}

func (s *Stack) suspend(next mode) {
	s.update(func() {
		for n := range s.up {
			s.mode.Port(n, false)
		}
		s.mode.leave()
		s.mode = closed{errChanging, flow.DropNoRule, next.needs()}
		s.cache.Flush()
	})
	s.dp.Barrier()
}

func (s *Stack) resume(next mode) {
	s.update(func() {
		s.mode = next
		next.enter()
		for _, n := range slices.Sorted(maps.Keys(s.up)) {
			next.Port(n, true)
		}
		s.cache.Flush()
	})
	s.headroom.wake()
}

// dispatcher is the datapath's core for the life of the switch.
type dispatcher struct{ s *Stack }

func (d dispatcher) Decide(q *datapath.Query) { d.s.mode.Decide(q) }
func (d dispatcher) Tick(now time.Duration)   { d.s.mode.Tick(now) }

func (d dispatcher) Port(n flow.Port, up bool) {
	if up {
		d.s.up[n] = true
	} else {
		delete(d.s.up, n)
	}
	d.s.mode.Port(n, up)
}

func (s *Stack) neighborChanged(c neighbor.Change) {
	s.update(func() {
		list := slices.DeleteFunc(s.neighbors[c.Port], func(k neighbor.Key) bool { return k == c.Key })
		if c.Up {
			list = append(list, c.Key)
		}
		s.neighbors[c.Port] = list
		if len(list) == 0 {
			delete(s.neighbors, c.Port)
		}
		for _, watch := range s.neighborWatchers {
			watch(c)
		}
	})
	s.headroom.wake()
}

func (s *Stack) hasNeighbor(n flow.Port) bool { return len(s.neighbors[n]) > 0 }

// notify wakes the goroutine that reads a channel of capacity 1, and never waits.
func notify(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
