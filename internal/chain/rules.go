package chain

import (
	"fmt"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
)

// Hop is a step of a path: a type, and whether it is crossed as a reply. The
// zero Hop is the frame's destination.
type Hop struct {
	Type  string
	Reply bool
}

// Path is one direction of a chain.
type Path struct {
	Name  string
	Reply bool
	Hops  []Hop

	chain    *Chain
	selector Selector
	rank     int // how many paths are at least as wide
}

func (p *Path) hop(i int) Hop {
	if i < len(p.Hops) {
		return p.Hops[i]
	}
	return Hop{}
}

func (p *Path) String() string {
	if p.Reply {
		return fmt.Sprintf("the replies of chain %q", p.Name)
	}
	return fmt.Sprintf("chain %q", p.Name)
}

func (p *Path) segment() bool { return p.chain.After != "" }

func (p *Path) starts() []Location {
	if p.Reply {
		return p.chain.To
	}
	return p.chain.From
}

func (p *Path) startsAt(o *Origin) bool {
	switch {
	case !p.Reply && p.segment():
		return false
	case len(p.starts()) > 0:
		return o.in(p.starts())
	}
	return !p.Reply || !o.in(p.chain.From)
}

func (p *Path) covers(q *Path) bool {
	wide, narrow := p.starts(), q.starts()
	return p.selector.covers(&q.selector) &&
		(len(wide) == 0 || len(narrow) > 0 && !slices.ContainsFunc(narrow, func(l Location) bool { return !slices.Contains(wide, l) }))
}

// Rules finds a frame's next hop from its previous hop and its tuple.
type Rules struct {
	paths []*Path                   // segments first, then the narrower
	types map[string]*middlebox.Box // an instance of each
}

// Compile derives the rules of a set of chains.
func Compile(chains map[string]*Chain, boxes map[string]*middlebox.Box) *Rules {
	r := &Rules{types: map[string]*middlebox.Box{}}
	for _, name := range names(boxes) {
		r.types[TypeOf(name, boxes[name])] = boxes[name]
	}
	for _, name := range names(chains) {
		c := chains[name]
		there := &Path{Name: name, chain: c, selector: c.Selector}
		back := &Path{Name: name, Reply: true, chain: c, selector: Selector{c.Proto, c.Dst, c.Src, c.Port, c.SrcPort}}
		for i, t := range c.Via {
			there.Hops, back.Hops = append(there.Hops, Hop{t, false}), append(back.Hops, Hop{c.Via[len(c.Via)-1-i], true})
		}
		if c.After != "" {
			back.Hops = append(back.Hops, Hop{c.After, true})
		}
		r.paths = append(r.paths, there, back)
	}
	for _, p := range r.paths {
		for _, q := range r.paths {
			if q.Reply == p.Reply && q.covers(p) {
				p.rank++
			}
		}
		if p.segment() {
			p.rank += len(r.paths)
		}
	}
	slices.SortStableFunc(r.paths, func(p, q *Path) int { return q.rank - p.rank })
	return r
}

// Class is the paths whose selectors hold a tuple.
type Class struct {
	rules *Rules
	paths []*Path
	v6    bool
	// opening marks a frame that can only start an exchange.
	opening bool
}

// Classify finds a tuple's class.
func (r *Rules) Classify(t Tuple) Class {
	c := Class{rules: r, v6: t.Src.Is6()}
	for _, p := range r.paths {
		if p.selector.holds(&t) {
			c.paths = append(c.paths, p)
		}
	}
	// IPv6 that has a chain for its own addresses is nobody else's twin.
	if c.v6 && slices.ContainsFunc(c.paths, func(p *Path) bool { return !c.twin(p) && len(p.selector.Src)+len(p.selector.Dst) > 0 }) {
		c.paths = slices.DeleteFunc(c.paths, c.twin)
	}
	return c
}

// twin reports IPv6 that matches a path in all but its IPv4 addresses.
func (c Class) twin(p *Path) bool { return c.v6 && (only4(p.selector.Src) || only4(p.selector.Dst)) }

// Selected reports whether any chain could apply, wherever the frame entered.
func (c Class) Selected() bool { return len(c.paths) > 0 }

// Requests reports whether the tuple is a request on some chain through a type.
func (c Class) Requests(boxType string) bool {
	return slices.ContainsFunc(c.paths, func(p *Path) bool { return slices.Contains(p.Hops, Hop{Type: boxType}) })
}

// pick prefers a request to a reply, so that a host cannot choose its chain by
// its source port, unless the reply's selector is strictly narrower.
func (c Class) pick(applies func(*Path) bool) *Path {
	var request, reply *Path
	for _, p := range c.paths {
		if p.Reply && reply == nil && applies(p) {
			reply = p
		} else if !p.Reply && request == nil && applies(p) {
			request = p
		}
	}
	if request == nil || reply != nil && reply.narrower(request) && (!c.opening || !reply.evades(request)) {
		return reply
	}
	return request
}

func (p *Path) narrower(q *Path) bool {
	return q.selector.covers(&p.selector) && !p.selector.covers(&q.selector)
}

// crossesAll reports whether p crosses every type that q does.
func (p *Path) crossesAll(q *Path) bool {
	return !slices.ContainsFunc(q.Hops, func(h Hop) bool {
		return !slices.ContainsFunc(p.Hops, func(own Hop) bool { return own.Type == h.Type })
	})
}

// evades reports whether posing as one of these replies would get a request past a box.
// Where each path has a box that the other lacks, the request's boxes count only if it was
// the sender's choice of source port that made the frame look like a reply.
func (p *Path) evades(request *Path) bool {
	return !p.crossesAll(request) && (len(p.selector.SrcPort) > 0 || request.crossesAll(p))
}

// Opening is the class of a frame that can only start an exchange, such as a SYN without
// ACK. It does not get past a box by looking like a reply.
func (c Class) Opening() Class {
	c.opening = true
	return c
}

// DependsOnOpening reports whether Opening could change a step.
func (c Class) DependsOnOpening() bool {
	return slices.ContainsFunc(c.paths, func(p *Path) bool {
		return p.Reply && slices.ContainsFunc(c.paths, func(q *Path) bool { return !q.Reply && p.narrower(q) && p.evades(q) })
	})
}

// Step is where a frame goes next. Without a Path, no chain applies.
type Step struct {
	Path *Path
	Next Hop
	Drop flow.Drop
	// Rival is the path that the frame could not be told from.
	Rival *Path
}

// Start is the first step of a frame from a host. Boxes do not remember where a
// frame entered, so one that would later pass for another chain's is dropped.
func (c Class) Start(o *Origin) Step {
	p := c.pick(func(p *Path) bool { return p.startsAt(o) })
	if o.Relayed && c.Selected() && (p == nil || !o.in(p.starts())) {
		p = c.pick(func(p *Path) bool { return p.Reply || !p.segment() })
		if p == nil || len(c.paths) > 1 && (p.Reply || len(p.starts()) > 0) {
			return Step{Path: c.paths[0], Drop: flow.DropChainConflict}
		}
	}
	if p == nil {
		return Step{}
	}
	return c.begin(p)
}

func (c Class) begin(p *Path) Step {
	if c.twin(p) {
		return Step{Path: p, Drop: flow.DropNoChain}
	}
	for i, h := range p.Hops {
		b, last := c.rules.types[h.Type], i == len(p.Hops)-1
		if b == nil || last && (len(b.Rewrites) > 0 || p.Reply && p.segment()) {
			break
		}
		if q, next := c.leave(h); next != p.hop(i+1) && (!last || q.chain.After != h.Type) {
			return Step{Path: p, Drop: flow.DropChainConflict, Rival: q}
		}
	}
	return Step{Path: p, Next: p.hop(0)}
}

func (c Class) leave(h Hop) (*Path, Hop) {
	b := c.rules.types[h.Type]
	after := func(p *Path) int { // the index of the hop that follows h, or -1
		switch i := slices.Index(p.Hops, Hop{h.Type, p.Reply}); {
		case b == nil, len(b.Legs) == 2 && p.Reply != h.Reply, p.Reply && p.chain.After == h.Type:
		case p.chain.After == h.Type:
			return 0
		case i >= 0:
			return i + 1
		}
		return -1
	}
	if p := c.pick(func(p *Path) bool { return after(p) >= 0 }); p != nil {
		return p, p.hop(after(p))
	}
	return nil, Hop{}
}

// Leave is the step of a frame that comes out of a hop. A one-legged box does
// not show the direction, so h.Reply is then ignored. A box with an address of
// its own is a host too: what no chain expects from it starts at o.
func (c Class) Leave(h Hop, o *Origin) Step {
	p, next := c.leave(h)
	switch b := c.rules.types[h.Type]; {
	case p != nil && p.chain.After == h.Type:
		return c.begin(p)
	case p != nil:
		return Step{Path: p, Next: next}
	case b != nil && !b.Transparent():
		return c.Start(o)
	}
	return Step{Drop: flow.DropNoChain}
}
