package datapath

import (
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Simulator is a datapath without workers, devices or a clock of its own. It
// has the real flow table, so a core that forgets to read a field or to revoke
// an answer fails here too. One goroutine drives it and the core, without Update.
type Simulator struct {
	d      *Datapath
	now    time.Duration
	query  Query
	packet Packet
	sent   []Sent
}

// Sent is a frame that leaves a Simulator.
type Sent struct {
	Port  flow.Port
	Frame []byte
}

// NewSimulator makes a switch without ports, whose table holds so many flows.
func NewSimulator(flows int) (*Simulator, error) {
	s := &Simulator{}
	flows = min(max(flows, 16), maxFlows)
	memory, release, err := table.Plain(table.Sizes(flows))
	if err != nil {
		return nil, err
	}
	s.d = &Datapath{config: Config{Flows: flows, Idle: defaultIdle}, clock: &s.now, release: release}
	s.d.workers = []*worker{{datapath: s.d, injected: make(chan injection, maxInjected/4)}} // never run: only its queue is used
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
	c := s.Cache()
	p, err := c.state(n)
	if err == nil && p.link.Up != up {
		was := p.carries()
		p.link.Up, p.dead = up, false
		c.Revoke(&p.account)
		c.follow(p, was)
	}
	return err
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
	s.sent = s.sent[:0]
	s.handle(in, frame)
	return s.finish()
}

// Drain returns the frames that have left since the last call, the core's own
// included. The list is valid until the next call; the frames may be kept.
func (s *Simulator) Drain() []Sent {
	s.sent = s.sent[:0]
	return s.finish()
}

func (s *Simulator) finish() []Sent {
	for injected := s.d.workers[0].injected; len(injected) > 0; {
		if e := <-injected; e.plan != nil {
			s.execute(e.plan, e.in, e.frame)
		} else {
			s.handle(e.in, e.frame)
		}
	}
	c := s.Cache()
	c.free(c.removed)
	c.removed = c.removed[:0]
	return s.sent
}

func (s *Simulator) handle(n flow.Port, frame []byte) {
	c, q, flags := s.Cache(), &s.query, s.d.flags.Load()
	c.settle()
	in := c.ports[n]
	switch {
	case in == nil || !in.link.Up:
		s.d.countDrop(flow.DropPortDown)
		return
	case len(frame) < packet.EthernetLen:
		s.d.countDrop(flow.DropMalformed)
		return
	case flags&table.Divert != 0 && packet.IsControl(frame), in.blocked.Load() > 0 && c.table.Blocked(n, packet.Ethernet(frame).Src()) != nil:
		return
	}
	var l packet.Layout
	l.Parse(frame, flags&table.Unwrap != 0)
	q.Key.Extract(frame, &l, n)
	if l.Traits&packet.Fragment != 0 && s.d.track.Load() {
		ready, released, drop := c.fragments.Admit(&q.Key, frame, &l, s.now)
		for _, held := range released {
			c.Resubmit(n, held)
		}
		if !ready {
			s.d.countDrop(drop)
			return
		}
	}
	var masked table.Key
	view := in.view.Load()
	view.Apply(&q.Key, &masked)
	if id := c.table.Lookup(view.Tag, &masked); id != 0 {
		c.table.At(id).Workers.Add(len(frame))
		s.execute(c.plans[id], n, frame)
		return
	}
	c.miss(q, in, frame)
	answer := q.borrow()
	s.execute(&answer, n, frame)
}

func (s *Simulator) execute(p *plan, in flow.Port, frame []byte) {
	if p.only != 0 {
		s.send(p.only, frame)
		return
	}
	if p.drop != flow.NoDrop {
		s.d.countDrop(p.drop)
		return
	}
	pk := &s.packet
	pk.In, pk.Now, pk.Out, pk.datapath = in, s.now, 0, s.d
	pk.Load(frame)
	var saved [][]byte
	for i := 0; i < len(p.actions); i++ {
		drop := flow.NoDrop
		switch a := &p.actions[i]; a.Op {
		case flow.OpOutput:
			s.send(flow.Port(a.Arg), pk.Bytes())
		case flow.OpQueue:
		case flow.OpHook:
			drop = p.hooks[a.Arg].Run(pk)
		case flow.OpSave:
			saved = append(saved, slices.Clone(pk.Bytes()))
		case flow.OpRestore:
			pk.Load(saved[len(saved)-1])
			saved = saved[:len(saved)-1]
		default:
			drop = pk.Apply(a)
		}
		if drop != flow.NoDrop {
			s.d.countDrop(drop)
			i = nextRestore(p.actions, i) - 1
		}
	}
	if pk.Out != 0 {
		s.send(pk.Out, pk.Bytes())
	}
}

func (s *Simulator) send(out flow.Port, frame []byte) {
	if p := s.Cache().ports[out]; p == nil || !p.link.Up {
		s.d.countDrop(flow.DropPortDown)
		return
	}
	s.sent = append(s.sent, Sent{out, slices.Clone(frame)})
}
