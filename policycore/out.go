package policycore

import (
	"cmp"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
)

// passage is what the in stage tells the out stage.
type passage struct {
	steered   bool
	header    packet.Steered
	tuple     chain.Tuple // set if the header's source is a stateful box
	wrapped   bool        // the header is on the frame
	stale     bool        // its version forbids delivery
	unsteered bool        // it lacks the header that it should have, which forbids delivery
	notice    bool        // an announcement, which is for switches only
}

// layers is what is around the frame at some point in a list of actions.
type layers struct {
	wrapped bool
	outer   int // bytes of the inner core's headers
}

// pass has the inner core decide, and rewrites its actions.
func (c *Core) pass(q *datapath.Query, p *passage) {
	in, now := q.Key.In(), layers{wrapped: p.wrapped}
	if q.Has(packet.InFabric) {
		now.outer = packet.FabricLen
	}
	var to *leg
	pair := macPair{src: q.Key.MAC(flow.EthSrc), dst: q.Key.MAC(flow.EthDst)}
	if p.steered {
		p.notice = q.Key.Type() == typeNotice
		q.Key.SetMAC(flow.EthDst, p.header.Dst)
		q.Key.SetMAC(flow.EthSrc, p.header.Src)
		q.Key.SetSteered(p.header)
		q.Key.SetTraits(q.Key.Traits() | packet.InSteered)
		if to = c.steering.legs[p.header.Dst]; to != nil && q.Tracing() {
			q.Note("it is steered to leg %d of middlebox %s, at %v", to.index+1, to.box.name, to.box.Legs[to.index])
		}
	}
	start := len(q.Actions)
	c.inner.Decide(q)
	c.actions, q.Actions = append(c.actions[:0], q.Actions[start:]...), q.Actions[:start]
	if to != nil && to.port == in && q.Drop == flow.DropSamePort && !p.wrapped {
		// Two boxes may share a port. Any edits were for the other ports of a flood.
		c.actions = append(c.actions[:0], flow.Output(in))
	}
	setHeader := func(on bool) {
		on = on && p.steered
		if now.outer > 0 || now.wrapped == on {
			return
		}
		now.wrapped = on
		if on {
			var b [packet.SteeredLen]byte
			q.Do(flow.Wrap(p.header.Append(b[:0])))
		} else {
			q.Do(flow.Unwrap(packet.SteeredLen))
		}
	}
	var saved []layers
	for _, a := range c.actions {
		switch n := flow.Port(a.Arg); {
		case a.Op == flow.OpSave:
			saved = append(saved, now)
		case a.Op == flow.OpRestore:
			now, saved = saved[len(saved)-1], saved[:len(saved)-1]
		case a.Op == flow.OpUnwrap:
			now.outer -= int(a.Arg)
		case a.Op == flow.OpWrap:
			setHeader(true)
			now.outer += int(a.Len)
		case a.Op == flow.OpHook:
			setHeader(true)
		case a.Op != flow.OpOutput:
			setHeader(now.wrapped && !a.Edits())
		case now.outer > 0:
		case to != nil && to.port == n:
			pair.box = to.box.name
			if domain, _ := c.domain(q); c.deliverable(q, p) && c.enterBox(q, to, pair, domain) {
				setHeader(to.box.hop == middlebox.ByRewriter)
				q.Do(append(to.edits(false), a)...)
				c.count(q, counter{box: to.box.name})
				c.noteTag(q, to)
			}
			return
		case to != nil && to.local, c.steering.closed(n):
			q.Drop = cmp.Or(p.refusal(), flow.DropNoChain)
			continue
		case c.ports[n].Switch:
			setHeader(true)
		case !c.wants(n, p, q.Key.MAC(flow.EthDst)):
			q.Drop = flow.DropNoChain
			continue
		case !c.deliverable(q, p):
			continue
		default:
			setHeader(false)
		}
		q.Do(a)
	}
}

// wants reports whether a port that faces no switch should see a frame that is
// not steered to a box there.
func (c *Core) wants(n flow.Port, p *passage, dst packet.MAC) bool {
	if p.notice || chain.Assigned(dst) {
		return false
	}
	legs := c.steering.at[n]
	return len(legs) == 0 || legs[0].box.hop != middlebox.ByPort || dst.IsGroup() || dst == legs[0].box.MACs[legs[0].index]
}

func (p *passage) refusal() flow.Drop {
	switch {
	case p.stale:
		return flow.DropChainVersion
	case p.unsteered:
		return flow.DropChainConflict
	}
	return flow.NoDrop
}

// deliverable is the last check before a host or a box, where replies begin.
func (c *Core) deliverable(q *datapath.Query, p *passage) bool {
	if reason := p.refusal(); reason != flow.NoDrop {
		drop(q, reason, "it was not steered under chains that this switch can accept")
		return false
	}
	if from := c.steering.legs[p.header.Src]; from != nil && from.box.Stateful && c.alive(from.box) {
		if key := (pinKey{from.box.kind, p.tuple.Reverse()}); c.reverse.put(q, key, from.box.name) {
			c.forward.revoke(key)
		}
	}
	return true
}
