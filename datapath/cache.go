package datapath

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Cache is the flow table as a core sees it: the means to take decisions back,
// and to send frames of its own.
type Cache struct {
	datapath *Datapath
	table    *table.Table
	plans    []*plan // by entry; read by workers
	totals   []total // by entry
	interned map[uint64]*plan
	removed  []table.ID    // out of the index, and waiting for readers to finish
	crowded  chan struct{} // asks for them to be freed soon
	pending  []change
	blocks   map[blockedHost]block
	lastTag  uint32
	tier     atomic.Pointer[tier] // nil without hardware

	ports   map[flow.Port]*portState
	up      []flow.Port
	portSet Account

	fragments flow.Fragments
	query     Query
	scratch   flow.Frame

	decisions, evictions, kernelPackets uint64
}

type total struct{ packets, bytes uint64 }

func (c *Cache) init(d *Datapath, t *table.Table) {
	entries := table.Sizes(d.config.Flows).Entries
	*c = Cache{
		datapath: d, table: t, plans: make([]*plan, entries), totals: make([]total, entries), interned: map[uint64]*plan{},
		crowded: make(chan struct{}, 1), blocks: map[blockedHost]block{}, ports: map[flow.Port]*portState{},
	}
}

// Now is the datapath's clock.
func (c *Cache) Now() time.Duration { return c.datapath.Now() }

func millis(t time.Duration) uint32 { return uint32(t / time.Millisecond) }

// ask puts a query, whose key is set, to a core, and counts its frame.
func (c *Cache) ask(q *Query, frame []byte, decide func(*Query)) {
	q.reset(c, frame, c.Now())
	decide(q)
	q.check()
	if !q.tracing {
		p := q.borrow()
		p.credit(1, uint64(len(frame)), q.Now)
	}
}

func (c *Cache) decide(q *Query) {
	if core := c.datapath.core; core != nil {
		core.Decide(q)
	}
}

// miss decides for a frame that the table lacks, and keeps the answer.
func (c *Cache) miss(q *Query, in *portState, frame []byte) {
	c.decisions++
	key := q.Key // a core that wraps another may change it
	c.ask(q, frame, c.decide)
	c.settle()
	if q.Key = key; q.Once || !q.Reads.Cacheable() || !in.carries() {
		return
	}
	o, reads := c.tier.Load(), q.Reads
	if o != nil && in.offloaded {
		o.complete(q)
	}
	var s shortcut
	if c.datapath.KernelPath() {
		s = c.shortcut(q)
	}
	view := c.widen(in, (*table.Key)(q.Reads[:]))
	if o != nil && in.offloaded {
		if in.entries == 0 {
			in.reads = familyReads{}
		}
		o.depend(in, key.Type(), reads)
	}
	var masked table.Key
	view.Apply(&q.Key, &masked)
	if c.table.Lookup(view.Tag, &masked) != 0 {
		return // another worker was first
	}
	_, evicted := c.table.Insert(view.Tag, &masked, millis(q.Now), func(id table.ID, e *table.Entry) {
		p := c.intern(q)
		e.Action, e.Header, e.In, e.Next = s.Action, s.header, uint16(in.number), p.first
		if p.first != 0 {
			c.table.At(p.first).Prev = id
		}
		p.first, c.plans[id], c.totals[id] = id, p, total{1, uint64(len(frame))}
		in.entries++
		in.inserted++
	})
	if evicted != 0 {
		c.evictions++
		c.retire(evicted)
	}
}

// widen returns a view of the port that holds every bit of reads. A wider view
// needs new entries. Without entries, the view starts afresh.
func (c *Cache) widen(p *portState, reads *table.Key) *table.View {
	view := p.view.Load()
	mask := *reads
	for i := range mask {
		p.recent[i] |= reads[i]
		if p.entries > 0 {
			mask[i] |= view.Mask[i]
		}
	}
	if mask == view.Mask {
		return view
	}
	c.flushPort(p)
	return c.show(p, &mask)
}

func (c *Cache) show(p *portState, mask *table.Key) *table.View {
	// Tags of one port alternate in their lowest bit, which picks the slot of
	// the mask in the kernel path.
	c.lastTag = (c.lastTag + 2) % (1 << 30)
	view := &table.View{Tag: c.lastTag, Mask: *mask}
	if old := p.view.Load(); old != nil {
		view.Tag |= ^old.Tag & 1
	}
	p.view.Store(view)
	for _, s := range p.settings {
		s.Show(view)
	}
	return view
}

// narrow starts afresh on a port that is filling the table under bits that no
// recent decision has read.
func (c *Cache) narrow() {
	const many = 4096
	for _, p := range c.ports {
		if p.inserted > many && p.recent != p.view.Load().Mask {
			c.flushPort(p)
		}
		p.inserted, p.recent = 0, table.Key{}
	}
}

func (c *Cache) remove(id table.ID) {
	c.table.Remove(id)
	c.retire(id)
}

// retire does the bookkeeping for an entry that has left the index.
func (c *Cache) retire(id table.ID) {
	e, p := c.table.At(id), c.plans[id]
	c.collect(id, c.Now())
	if o := c.tier.Load(); o != nil {
		o.retire(id)
	}
	if e.Next != 0 {
		c.table.At(e.Next).Prev = e.Prev
	}
	if e.Prev != 0 {
		c.table.At(e.Prev).Next = e.Next
	} else if p.first = e.Next; p.first == 0 && c.interned[p.hash] == p {
		delete(c.interned, p.hash)
	}
	c.ports[flow.Port(e.In)].entries--
	if c.removed = append(c.removed, id); len(c.removed) == c.datapath.config.Flows/64+16 {
		select {
		case c.crowded <- struct{}{}:
		default:
		}
	}
}

func (c *Cache) free(ids []table.ID) {
	now := c.Now()
	for _, id := range ids {
		c.collect(id, now) // frames that were in flight when it was removed
		c.plans[id] = nil
		c.table.Free(id)
	}
}

// collect moves an entry's counts to its accounts and ports.
func (c *Cache) collect(id table.ID, now time.Duration) {
	e := c.table.At(id)
	packets, bytes := e.Kernel.Take()
	if packets > 0 {
		c.kernelPackets += packets
		if in := c.ports[flow.Port(e.In)]; in != nil {
			in.rx.add(packets, bytes)
		}
		if e.Verb == table.Drop {
			c.datapath.drops[c.plans[id].drop].Add(packets)
		} else if out := c.ports[flow.Port(e.Out)]; out != nil {
			out.tx.add(packets, bytes+packets*uint64(e.Push)-packets*uint64(e.Pop))
		}
	}
	morePackets, moreBytes := e.Workers.Take()
	if packets+morePackets > 0 {
		e.Used = millis(now)
		c.totals[id].packets += packets + morePackets
		c.totals[id].bytes += bytes + moreBytes
		c.plans[id].credit(packets+morePackets, bytes+moreBytes, now)
		if o := c.tier.Load(); o != nil && e.Live() {
			o.saw(id, packets+morePackets)
		}
	}
}

// sweep collects a range of entries, and reports whether more follow.
func (c *Cache) sweep(from, to table.ID) bool {
	now := c.Now()
	for id := from; id < min(to, c.table.End()); id++ {
		if e := c.table.At(id); e.Live() {
			if c.collect(id, now); millis(now)-e.Used > millis(c.datapath.config.Idle) {
				c.remove(id)
			}
		}
	}
	if to < c.table.End() {
		return true
	}
	for host, b := range c.blocks {
		c.collectBlock(host, b)
	}
	return false
}

// Execute runs decide on a frame as a core would on one from port in, which may
// be a reserved port, and has a worker carry out the answer.
func (c *Cache) Execute(in flow.Port, frame []byte, decide func(*Query)) {
	q := &c.query
	var l packet.Layout
	l.Parse(frame, c.datapath.flags.Load()&table.Unwrap != 0)
	q.Key.Extract(frame, &l, in)
	c.ask(q, frame, decide)
	c.datapath.workers[0].post(injection{in: in, frame: slices.Clone(frame), plan: q.plan()})
}

// Send sends a frame out of a port.
func (c *Cache) Send(out flow.Port, frame []byte) {
	c.datapath.workers[0].post(injection{frame: slices.Clone(frame), plan: &plan{only: out}})
}

// Resubmit treats a frame as if it had just arrived on a port, but does not
// count it there. It may be called from anywhere, and keeps the frame.
func (c *Cache) Resubmit(in flow.Port, frame []byte) {
	c.datapath.workers[0].post(injection{in: in, frame: frame})
}
