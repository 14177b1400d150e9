package datapath

import (
	"slices"
	"sync"
	"time"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
)

// Simulator is a datapath without threads, devices or a clock of its own. It has
// the real flow table and runs a real worker's rounds, so a core that forgets to read
// a field or to revoke an answer fails here too. Its ports take frames of up to
// port.MaxFrame bytes. One goroutine drives it and the core, without Update.
type Simulator struct {
	d      *Datapath
	worker *worker
	now    time.Duration
	sent   []Sent
}

// Sent is a frame that leaves a Simulator.
type Sent struct {
	Port  flow.Port
	Frame []byte
}

// NewSimulator makes a switch without ports, whose table holds so many flows.
func NewSimulator(flows int) (*Simulator, error) {
	pool, err := simulatorPools.take()
	if err != nil {
		return nil, err
	}
	simulatorPools.give(pool)
	s := &Simulator{}
	flows = min(max(flows, 16), maxFlows)
	memory, release, err := table.Plain(table.Sizes(flows))
	if err != nil {
		return nil, err
	}
	s.d = &Datapath{config: Config{Workers: 1, Flows: flows, Idle: defaultIdle}, clock: &s.now, release: release}
	// The lanes have no descriptors and the worker never sleeps, so the poller needs no epoll set.
	s.worker = &worker{datapath: s.d, poller: &poller{}, injected: make(chan injection, maxInjected/4)}
	s.d.workers = []*worker{s.worker}
	s.d.cache.init(s.d, table.New(flows, memory))
	return s, nil
}

// Close frees the table.
func (s *Simulator) Close() { s.d.release() }

// Cache is for the core.
func (s *Simulator) Cache() *Cache { return s.d.Cache() }

// SetCore is Datapath.SetCore.
func (s *Simulator) SetCore(core Core) { s.d.SetCore(core) }

// Trace is Datapath.Trace.
func (s *Simulator) Trace(in flow.Port, frame []byte) (Trace, error) { return s.d.Trace(in, frame) }

// Drops is how many frames were dropped for a reason.
func (s *Simulator) Drops(reason flow.Drop) uint64 { return s.d.drops[reason].Load() }

// SetPort adds a port if it is new, and sets its carrier.
func (s *Simulator) SetPort(n flow.Port, up bool) error {
	p, err := s.Cache().state(n)
	if err != nil {
		return err
	}
	if p.device == nil {
		device := &simulatedPort{simulator: s, number: n}
		if _, err := s.worker.attach(p, device); err != nil {
			return err
		}
		p.device = device
	}
	s.d.SetLink(n, Link{Up: up})
	return nil
}

// Tick sets the clock, and calls the core's Tick. It returns what Drain does.
func (s *Simulator) Tick(now time.Duration) []Sent {
	s.now = now
	if s.d.Harvest(); s.d.core != nil {
		s.d.core.Tick(now)
	}
	return s.Drain()
}

// Pass lets a frame arrive. It returns what Drain does.
func (s *Simulator) Pass(in flow.Port, frame []byte) []Sent {
	l := s.worker.lane(in)
	switch {
	case l == nil || !l.state.link.Up:
		s.d.countDrop(flow.DropPortDown)
	case len(frame) > port.MaxFrame:
		s.d.countDrop(flow.DropTooBig)
	default:
		return s.run(l, frame)
	}
	return s.Drain()
}

// Drain returns the frames that have left since the last call, the core's own
// included. The list is valid until the next call; the frames may be kept.
func (s *Simulator) Drain() []Sent { return s.run(nil, nil) }

// run lets a frame arrive on a lane, if there is one, and runs rounds until nothing is left to do.
func (s *Simulator) run(in *lane, frame []byte) []Sent {
	w, c := s.worker, s.Cache()
	s.sent = s.sent[:0]
	if in != nil || len(w.injected) > 0 {
		pool, err := simulatorPools.take()
		if err != nil {
			panic(err) // out of memory
		}
		w.pool = pool
		if in != nil {
			f, _ := pool.Get(len(frame)) // every buffer is free
			copy(pool.Bytes(f), frame)
			device := in.Lane.(*simulatedPort)
			device.arriving, device.ready = f, true
			w.activate(in)
		}
		for more := true; more; more = len(w.injected) > 0 {
			c.settle()
			w.runRound()
		}
		w.pool = nil
		simulatorPools.give(pool)
	}
	c.free(c.removed)
	c.removed = c.removed[:0]
	return s.sent
}

// simulatorPools lends a pool to a Simulator for one call, after which every buffer is free
// again. Hundreds of switches that take turns therefore need one pool between them.
var simulatorPools poolList

type poolList struct {
	mu   sync.Mutex
	idle []*port.Pool
}

func (l *poolList) take() (*port.Pool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := len(l.idle) - 1
	if last < 0 {
		return port.NewPool(poolChunks)
	}
	pool := l.idle[last]
	l.idle = l.idle[:last]
	return pool, nil
}

func (l *poolList) give(pool *port.Pool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = append(l.idle, pool)
}

// simulatedPort is a port of a Simulator, and its only lane. It takes all that it is sent.
type simulatedPort struct {
	simulator *Simulator
	number    flow.Port
	arriving  port.Frame
	ready     bool // that frame is still to be received
}

func (p *simulatedPort) Info() port.Info {
	return port.Info{Name: p.number.String(), Backend: "simulated", Queues: 1}
}

func (p *simulatedPort) Open(*port.Pool, int, int) (port.Lane, error) { return p, nil }

func (p *simulatedPort) Receive(frames []port.Frame) int {
	if !p.ready {
		return 0
	}
	frames[0], p.ready = p.arriving, false
	return 1
}

func (p *simulatedPort) Send(frames []port.Frame) int {
	s := p.simulator
	for _, f := range frames {
		s.sent = append(s.sent, Sent{p.number, slices.Clone(s.worker.pool.Bytes(f))})
		s.worker.pool.Put(f)
	}
	return len(frames)
}

func (*simulatedPort) Busy() bool                        { return false }
func (*simulatedPort) Descriptors() []int                { return nil }
func (*simulatedPort) Held() int                         { return 0 }
func (*simulatedPort) Lost() (receiving, sending uint64) { return 0, 0 }
func (*simulatedPort) Close() error                      { return nil }
