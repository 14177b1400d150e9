package datapath

import (
	"fmt"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Core decides what happens to frames. Its methods run under the datapath's
// lock, so they must not block or call the Datapath's methods.
type Core interface {
	// Decide answers a query. The answer is kept for every frame on that port
	// that agrees in the bits that were read, until the core revokes it.
	Decide(q *Query)
	// Port says that a port can now carry frames, or no longer.
	Port(n flow.Port, up bool)
	// Tick is called four times a second.
	Tick(now time.Duration)
}

// Hook is work on each frame that actions cannot express. It runs on a worker,
// outside the lock, and must not block or keep the frame. Equal hooks are taken
// to do the same, so a hook's type must be comparable.
type Hook interface {
	// Run returns NoDrop to let the frame go on to the next action.
	Run(p *Packet) flow.Drop
}

// Packet is a frame in a worker's hands.
type Packet struct {
	flow.Frame
	In  flow.Port
	Now time.Duration
	// Out, if a hook sets it, is where the frame goes after the last action.
	Out flow.Port
	// Queue, below Queues, is the least priority that it then has.
	Queue uint8

	datapath *Datapath
}

// Count counts the loss of a copy of the frame, which itself goes on.
func (p *Packet) Count(reason flow.Drop) { p.datapath.countDrop(reason) }

// Account stands for something that decisions rest on, such as a rule or a
// learned address. It counts their frames, and Cache.Revoke withdraws them.
type Account struct {
	Packets, Bytes uint64
	Used           time.Duration // when frames were last seen, or up to half a second later
	Rank           uint32        // for the core's own use
	plans          []*plan
}

// Query is one frame's question to a core, and the answer so far.
type Query struct {
	Key   flow.Key
	Frame []byte // read only
	Now   time.Duration

	Reads   flow.Key // the bits of Key that the answer depends on
	Actions []flow.Action
	Drop    flow.Drop // the reason to count if nothing takes the frame
	Once    bool      // the answer holds for this frame only

	hooks    []Hook
	accounts []*Account
	cache    *Cache
	notes    []string
	tracing  bool
}

func (q *Query) reset(c *Cache, frame []byte, now time.Duration) {
	q.Frame, q.Now, q.cache = frame, now, c
	q.Reads, q.Drop, q.Once = flow.Key{}, flow.DropNoRule, false
	q.Actions, q.hooks, q.accounts = q.Actions[:0], q.hooks[:0], q.accounts[:0]
}

// Read notes that the answer depends on these fields.
func (q *Query) Read(fields ...flow.Field) {
	for _, f := range fields {
		q.Reads.Fill(f)
	}
}

// Has reports whether the frame has any of the traits, and notes that it was asked.
func (q *Query) Has(traits packet.Traits) bool {
	q.Reads.SetTraits(q.Reads.Traits() | traits)
	return q.Key.Traits()&traits != 0
}

// Use notes that the answer rests on an account.
func (q *Query) Use(a *Account) { q.accounts = append(q.accounts, a) }

// Do appends actions to the answer.
func (q *Query) Do(actions ...flow.Action) { q.Actions = append(q.Actions, actions...) }

// Call appends a hook to the answer.
func (q *Query) Call(h Hook) {
	q.Do(flow.Action{Op: flow.OpHook, Arg: uint32(len(q.hooks))})
	q.hooks = append(q.hooks, h)
}

// Up reports whether a port carries frames. The answer goes when that changes.
func (q *Query) Up(n flow.Port) bool {
	p := q.cache.ports[n]
	if p == nil {
		q.Use(&q.cache.portSet)
		return false
	}
	q.Use(&p.account)
	return p.carries()
}

// Ports lists the ports that are up, in order. The answer goes when they change.
func (q *Query) Ports() []flow.Port {
	q.Use(&q.cache.portSet)
	return q.cache.up
}

// Tracing reports a query from `weir trace`. A core then explains itself with
// Note, and learns and changes nothing.
func (q *Query) Tracing() bool { return q.tracing }

// Note adds a line to a trace. Call it only when Tracing, since its arguments
// cost allocations.
func (q *Query) Note(format string, args ...any) {
	q.notes = append(q.notes, fmt.Sprintf(format, args...))
}
