package datapath

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// A plan is an answer in the form that workers run. Entries with equal answers
// share one, so a million flows under one rule cost one plan.
type plan struct {
	only     flow.Port // set if the one action is an output
	actions  []flow.Action
	hooks    []Hook
	drop     flow.Drop // set if nothing takes the frame
	accounts []*Account

	hash  uint64
	first table.ID // of its list of entries; 0 once it is out of use
}

// check turns outputs that cannot work into counted drops, and makes the
// answer depend on the ports that it names.
func (q *Query) check() {
	taken := false
	kept := q.Actions[:0]
	for _, a := range q.Actions {
		if n := flow.Port(a.Arg); a.Op == flow.OpOutput && !q.Up(n) {
			if q.Drop = flow.DropPortDown; q.cache.ports[n] == nil {
				q.Drop = flow.DropNoPort
			}
			continue
		}
		taken = taken || a.Op == flow.OpOutput || a.Op == flow.OpHook
		kept = append(kept, a)
	}
	if q.Actions = kept; taken {
		q.Drop = flow.NoDrop
	} else {
		q.Actions, q.Drop = kept[:0], cmp.Or(q.Drop, flow.DropRule)
	}
}

// borrow makes a plan that shares the query's memory.
func (q *Query) borrow() plan {
	p := plan{actions: q.Actions, hooks: q.hooks, drop: q.Drop, accounts: q.accounts}
	if len(p.actions) == 1 && p.actions[0].Op == flow.OpOutput {
		p.only = flow.Port(p.actions[0].Arg)
	}
	return p
}

func (q *Query) plan() *plan {
	p := q.borrow()
	p.actions, p.hooks, p.accounts = slices.Clone(p.actions), slices.Clone(p.hooks), slices.Clone(p.accounts)
	return &p
}

var planSeed = maphash.MakeSeed()

func (c *Cache) intern(q *Query) *plan {
	h := uint64(q.Drop)
	for i := range q.Actions {
		h = h*31 + maphash.Comparable(planSeed, q.Actions[i])
	}
	for _, a := range q.accounts {
		h = h*31 + maphash.Comparable(planSeed, a)
	}
	for _, hook := range q.hooks {
		h = h*31 + maphash.Comparable(planSeed, hook)
	}
	p := c.interned[h]
	if p != nil && p.drop == q.Drop && slices.Equal(p.actions, q.Actions) && slices.Equal(p.accounts, q.accounts) && slices.Equal(p.hooks, q.hooks) {
		return p
	}
	p = q.plan()
	p.hash, c.interned[h] = h, p
	for _, a := range p.accounts {
		if len(a.plans) == cap(a.plans) {
			a.plans = slices.DeleteFunc(a.plans, func(old *plan) bool { return old.first == 0 && old != p })
			a.plans = slices.Grow(a.plans, len(a.plans))
		}
		a.plans = append(a.plans, p)
	}
	return p
}

func (p *plan) credit(packets, bytes uint64, now time.Duration) {
	for _, a := range p.accounts {
		a.Packets += packets
		a.Bytes += bytes
		a.Used = now
	}
}

// shortcut is a plan as the kernel path can run it: replace the first bytes of
// the frame, and send it to one port.
type shortcut struct {
	table.Action
	header [table.HeaderSize]byte
}

var ethernetBits = func() flow.Key {
	mask := flow.MaskOf(flow.EthDst, flow.EthSrc, flow.VLANID, flow.VLANClass)
	mask.SetTraits(packet.ServiceTag | packet.Stacked | packet.Malformed | packet.InFabric | packet.InSteered)
	return mask
}()

func readsIP(reads *flow.Key) bool {
	const ethernetWords = 2
	for i := ethernetWords; i < flow.CachedWords; i++ {
		if reads[i]&^ethernetBits[i] != 0 {
			return true
		}
	}
	return false
}

// shortcut compiles a checked answer for the kernel path. New header bytes are
// taken from this frame, so the fields that they come from count as read.
func (c *Cache) shortcut(q *Query) (s shortcut) {
	if q.Drop != flow.NoDrop {
		s.Verb = table.Drop
		return s
	}
	edits, last := q.Actions[:len(q.Actions)-1], q.Actions[len(q.Actions)-1]
	if last.Op != flow.OpOutput || c.ports[flow.Port(last.Arg)].link.Index == 0 { // the kernel reaches only interfaces
		return s
	}
	verb := table.Forward
	if len(edits) > 0 {
		if verb = table.Edit; !s.edit(q, edits, &c.scratch) {
			return shortcut{}
		}
	}
	if readsIP(&q.Reads) {
		s.Notes |= table.ReadsIP
	}
	out := c.ports[flow.Port(last.Arg)]
	s.Verb, s.Out, s.Index = verb, uint16(last.Arg), uint32(out.link.Index)
	longest := out.maxLen()
	if path := out.path.Load(); path != nil {
		longest, s.Notes = min(longest, path.longest), s.Notes|table.Tunnel
	}
	s.MaxLen = uint16(max(min(longest+int(s.Pop)-int(s.Push), math.MaxUint16), 0))
	return s
}

// edit follows how many bytes of the original are gone (pop), and how many new
// ones stand in their place (push).
func (s *shortcut) edit(q *Query, edits []flow.Action, frame *flow.Frame) bool {
	var l packet.Layout
	l.Parse(q.Frame, q.Key.Traits()&(packet.InFabric|packet.InSteered) != 0)
	if l.Traits&(packet.Malformed|packet.Stacked) != 0 || l.Tag(q.Frame)&flow.VLANPresent != 0 {
		return false
	}
	frame.Load(q.Frame[:min(len(q.Frame), 128)])
	pop, push, wrapped, tags, rewrites := 0, 0, l.L2, (l.Body-l.L2-packet.EthernetLen)/packet.TagLen, false
	for i := range edits {
		a, before := &edits[i], len(frame.Bytes())
		reach := packet.AddressesLen + min(tags, 1)*packet.TagLen
		switch {
		case a.Op == flow.OpWrap:
			reach, wrapped, s.Notes = 0, wrapped+int(a.Len), table.Wraps
		case a.Op == flow.OpUnwrap && int(a.Arg) <= wrapped:
			reach, wrapped, s.Notes = int(a.Arg), wrapped-int(a.Arg), table.Wraps
		case wrapped != 0:
			return false
		case a.Op == flow.OpPushVLAN:
			tags, rewrites = tags+1, true
		case a.Op == flow.OpPopVLAN:
			tags, rewrites = max(tags-1, 0), true
		case a.Op == flow.OpSetField && a.Field >= flow.EthDst && a.Field <= flow.VLANClass && a.Field != flow.EthType:
			rewrites = true
		default:
			return false
		}
		if frame.Apply(a) != flow.NoDrop {
			return false
		}
		pop += max(reach-push, 0)
		push = max(push, reach) + len(frame.Bytes()) - before
	}
	if push > table.HeaderSize || push > 0 && push < 8 {
		return false
	}
	if rewrites {
		q.Reads.Or(&ethernetBits)
	} else if pop > 0 {
		q.Has(packet.InFabric | packet.InSteered)
	}
	s.Pop, s.Push = uint8(pop), uint8(copy(s.header[:push], frame.Bytes()))
	return true
}
