package datapath

import (
	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Revoke removes the entries that rest on an account, and brings its counts up
// to date. It costs time for those entries only.
func (c *Cache) Revoke(a *Account) {
	for _, p := range a.plans {
		for p.first != 0 {
			c.remove(p.first)
		}
	}
	a.plans = nil
}

// Collect brings one account's counts up to date.
func (c *Cache) Collect(a *Account) {
	now := c.Now()
	for _, p := range a.plans {
		for id := p.first; id != 0; id = c.table.At(id).Next {
			c.collect(id, now)
		}
	}
}

// Flush removes every entry.
func (c *Cache) Flush() { c.removeIf(func(table.ID, *table.Entry) bool { return true }) }

func (c *Cache) flushPort(p *portState) {
	if p.entries > 0 {
		c.removeIf(func(_ table.ID, e *table.Entry) bool { return flow.Port(e.In) == p.number })
	}
}

func (c *Cache) removeIf(doomed func(table.ID, *table.Entry) bool) {
	for id := table.ID(1); id < c.table.End() && c.table.Len() > 0; id++ {
		if e := c.table.At(id); e.Live() && doomed(id, e) {
			c.remove(id)
		}
	}
}

type change struct {
	match    flow.Match
	affected func([]*Account) bool
}

func (ch *change) affects(p *plan) bool { return ch.affected == nil || ch.affected(p.accounts) }

// Invalidate removes the entries that some frame of the match could hit, as is
// needed for a new rule. If affected is not nil, an entry goes only if that
// returns true for the accounts it used. A match that names whole entries costs
// a lookup. Others share one pass over the table, before the lock is released.
func (c *Cache) Invalidate(m *flow.Match, affected func(used []*Account) bool) {
	if c.table.Len() == 0 {
		return
	}
	if o := c.tier.Load(); o != nil {
		o.expect(m)
	}
	ch, done := change{*m, affected}, true
	if m.Mask.Full(flow.InPort) {
		done = c.invalidateOn(c.ports[m.Key.In()], &ch)
	} else {
		for _, p := range c.ports {
			done = done && c.invalidateOn(p, &ch)
		}
	}
	if !done {
		c.pending = append(c.pending, ch)
	}
}

// invalidateOn tries every key of the port's view that the match allows, and
// reports false if there are too many.
func (c *Cache) invalidateOn(p *portState, ch *change) bool {
	if p == nil || p.entries == 0 {
		return true
	}
	view, known := p.view.Load(), ch.match.Mask
	if ch.match.Ensures(flow.IPv4Src) { // then these words are zero
		known.Fill(flow.IPv6Src)
		known.Fill(flow.IPv6Dst)
	}
	var open [4]struct {
		word int
		bit  uint64
	}
	n := 0
	for i, mask := range view.Mask {
		for rest := mask &^ known[i]; rest != 0; rest &= rest - 1 {
			if n == len(open) {
				return false
			}
			open[n].word, open[n].bit = i, rest&-rest
			n++
		}
	}
	for choice := range 1 << n {
		var key table.Key
		view.Apply(&ch.match.Key, &key)
		for i, o := range open[:n] {
			key[o.word] |= o.bit * uint64(choice>>i&1)
		}
		if id := c.table.Lookup(view.Tag, &key); id != 0 && ch.affects(c.plans[id]) {
			c.remove(id)
		}
	}
	return true
}

// settle carries out the invalidations that need a pass over the table.
func (c *Cache) settle() {
	if len(c.pending) == 0 {
		return
	}
	// The hull holds every match. It rules most entries out at once, and stands
	// in for the matches when there would be too many comparisons.
	hull := c.pending[0].match
	for i := range c.pending {
		for w, mask := range &c.pending[i].match.Mask {
			hull.Mask[w] &= mask &^ (hull.Key[w] ^ c.pending[i].match.Key[w])
		}
	}
	budget := 1 << 21
	var in *portState
	c.removeIf(func(id table.ID, e *table.Entry) bool {
		if in == nil || in.number != flow.Port(e.In) {
			in = c.ports[flow.Port(e.In)]
		}
		view := in.view.Load()
		if !overlaps(&hull, e, view) {
			return false
		}
		if budget -= len(c.pending); budget < 0 {
			return true
		}
		for i := range c.pending {
			if ch := &c.pending[i]; overlaps(&ch.match, e, view) && ch.affects(c.plans[id]) {
				return true
			}
		}
		return false
	})
	clear(c.pending)
	c.pending = c.pending[:0]
}

func overlaps(m *flow.Match, e *table.Entry, view *table.View) bool {
	for i := range e.Key {
		if (e.Key[i]^m.Key[i])&m.Mask[i]&view.Mask[i] != 0 {
			return false
		}
	}
	return (m.Key.In()^flow.Port(e.In))&m.Mask.In() == 0
}

type blockedHost struct {
	port flow.Port
	mac  packet.MAC
}

type block struct {
	slot     *table.Block
	accounts []*Account
}

// Block drops every frame from an address on a port before any decision, and
// counts them in the accounts. It reports false if the table has no room.
func (c *Cache) Block(in flow.Port, mac packet.MAC, accounts ...*Account) bool {
	c.Unblock(in, mac)
	p := c.ports[in]
	if p == nil {
		return false
	}
	slot := c.table.Block(in, mac)
	if slot == nil {
		return false
	}
	c.blocks[blockedHost{in, mac}] = block{slot, accounts}
	if o := c.tier.Load(); o != nil && p.offloaded {
		o.withdrawIf(func(r *resident) bool { return r.in == p && packet.MAC(r.flow.Match.EthSrc) == mac })
	}
	p.blocked.Add(1)
	c.publish(p)
	return true
}

// Unblock undoes Block.
func (c *Cache) Unblock(in flow.Port, mac packet.MAC) {
	host := blockedHost{in, mac}
	if b, ok := c.blocks[host]; ok {
		b.slot.Lift()
		c.collectBlock(host, b)
		delete(c.blocks, host)
		c.ports[in].blocked.Add(-1)
		c.publish(c.ports[in])
	}
}

func (c *Cache) collectBlock(host blockedHost, b block) {
	if packets, bytes := b.slot.Count.Take(); packets > 0 {
		c.ports[host.port].rx.add(packets, bytes)
		c.datapath.drops[flow.DropBlocked].Add(packets)
		(&plan{accounts: b.accounts}).credit(packets, bytes, c.Now())
	}
}
