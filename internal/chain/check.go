package chain

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

// Check finds what is wrong with a configuration: boxes that cannot work,
// loops, conflicts between chains, and holes that traffic would fall into. It
// does not know which switches and ports exist.
func (c Config) Check() error {
	if err := c.wellFormed(); err != nil {
		return err
	}
	r := Compile(c.Chains, c.Boxes)
	var errs []error
	for _, name := range names(c.Boxes) {
		b := c.Boxes[name]
		if t := TypeOf(name, b); len(c.Chains) > 0 && !alike(b, r.types[t]) {
			errs = append(errs, b.At.Errorf("middlebox %q differs from another of type %q; give them the same number of legs, rewrites and stateful, and a mac to all or none", name, t))
		}
	}
	for _, name := range names(c.Chains) {
		if err := c.checkChain(c.Chains[name], r); err != nil {
			errs = append(errs, c.Chains[name].At.Errorf("chain %q %w", name, err))
		}
	}
	if len(errs) > 0 {
		return errors.Join(errs...)
	}
	return r.conflicts()
}

// wellFormed is the part of Check that holds for every step of an update too.
func (c Config) wellFormed() error {
	if len(c.Chains) > MaxChains || len(c.Boxes) > MaxBoxes {
		return fmt.Errorf("there can be at most %d chains and %d middleboxes", MaxChains, MaxBoxes)
	}
	for name, ch := range c.Chains {
		if ch == nil || len(ch.Via) > MaxHops {
			return fmt.Errorf("chain %q needs a via of at most %d types", name, MaxHops)
		}
	}
	all := names(c.Boxes)
	for i, name := range all {
		b := c.Boxes[name]
		if b == nil || name == "" {
			return fmt.Errorf("middlebox %q needs a name and its ports, as in fw1: {at: [s1:3, s1:4]}", name)
		}
		if err := checkBox(b); err != nil {
			return b.At.Errorf("middlebox %q %w", name, err)
		}
		for _, other := range all[:i] {
			if Address(other, 0) == Address(name, 0) {
				return b.At.Errorf("middleboxes %q and %q would be assigned the same address; rename one", other, name)
			}
			if collide(b, c.Boxes[other]) {
				return b.At.Errorf("middleboxes %q and %q share a port; tell them apart with vlan: or hop: mac", other, name)
			}
		}
	}
	return nil
}

func checkBox(b *middlebox.Box) error {
	legs, hop, check := len(b.Legs), HopOf(b), b.Health.Check
	switch {
	case legs < 1 || legs > 2:
		return errors.New("needs one or two ports, as in at: [s1:3, s1:4]")
	case !b.Transparent() && len(b.MACs) != legs, slices.ContainsFunc(b.MACs, func(m packet.MAC) bool { return !m.IsStation() || Assigned(m) }):
		return errors.New("needs one unicast mac of its own for each leg, or none")
	case b.Transparent() && (hop == middlebox.ByMAC || b.RewriteMAC):
		return errors.New("needs its mac for hop: mac or rewrite-mac")
	case hop == middlebox.ByRewriter && !b.Transparent():
		return errors.New("has a mac of its own, so it needs no rewriter; use hop: mac")
	case (hop == middlebox.ByVLAN) != (len(b.VLANs) > 0), hop == middlebox.ByVLAN && len(b.VLANs) != legs,
		slices.ContainsFunc(b.VLANs, func(v uint16) bool { return v < 1 || v > maxVLAN }):
		return fmt.Errorf("needs hop: vlan together with one vlan from 1 to %d for each leg", maxVLAN)
	case legs == 2 && legsCollide(b, 0, b, 1):
		return errors.New("has both legs on one port; give each a vlan")
	case (check == middlebox.ICMP || check == middlebox.TCP || check == middlebox.HTTP) && !b.Health.Address.IsValid():
		return fmt.Errorf("needs an address for its %s check", check)
	case b.Health.Address.BitLen() != b.Health.Source.BitLen():
		return errors.New("needs both an address and a source for its check, of one IP version; the source is a spare address that the box can answer")
	case check == middlebox.TCP && b.Health.Port == 0:
		return errors.New("needs a port for its tcp check")
	}
	return nil
}

func legsCollide(a *middlebox.Box, i int, b *middlebox.Box, j int) bool {
	x, y := HopOf(a), HopOf(b)
	switch {
	case a.Legs[i] != b.Legs[j]:
		return false
	case x == middlebox.ByVLAN && y == x:
		return a.VLANs[i] == b.VLANs[j]
	case x == middlebox.ByMAC && y == x:
		return a.MACs[i] == b.MACs[j]
	}
	return x == middlebox.ByPort || y == middlebox.ByPort || x == middlebox.ByVLAN || y == middlebox.ByVLAN
}

func collide(a, b *middlebox.Box) bool {
	for i := range a.Legs {
		for j := range b.Legs {
			if legsCollide(a, i, b, j) {
				return true
			}
		}
	}
	return false
}

// alike reports whether one box could take over from the other.
func alike(a, b *middlebox.Box) bool { return sameKind(a, b) && a.Stateful == b.Stateful }

func sameKind(a, b *middlebox.Box) bool {
	return len(a.Legs) == len(b.Legs) && a.Transparent() == b.Transparent() && slices.Equal(a.Rewrites, b.Rewrites)
}

func (c *Chain) types() []string {
	if c.After == "" {
		return c.Via
	}
	return append([]string{c.After}, c.Via...)
}

func (c Config) checkChain(ch *Chain, r *Rules) error {
	types := ch.types()
	for i, t := range types {
		if r.types[t] == nil {
			return fmt.Errorf("names %q, which is no middlebox's type%s", t, textfile.Suggest(t, maps.Keys(r.types)))
		}
		if slices.Contains(types[:i], t) {
			return fmt.Errorf("is a loop: it crosses %q twice; give the second crossing a type of its own", t)
		}
	}
	switch {
	case ch.Via == nil:
		return errors.New("needs via: with the types to cross, or via: [] for none")
	case ch.After != "" && len(ch.From) > 0:
		return errors.New("has both from and after; keep one")
	case len(ch.Port)+len(ch.SrcPort) > 0 && slices.ContainsFunc(ch.Proto, func(p Proto) bool { return !packet.Proto(p).HasPorts() }):
		return errors.New("names ports for a protocol that has none")
	case len(ch.Via) > 0 && len(ch.Src) > 0 && !slices.ContainsFunc(ch.Src, func(p Prefix) bool { return p.usableWith(ch.Dst) }):
		return errors.New("matches no packet, since its src and dst are of different IP versions; write a chain for each version")
	case len(ch.Via) > 0 && slices.ContainsFunc(slices.Concat(ch.Src, ch.Dst), func(p Prefix) bool { return p.Addr().Is4In6() }):
		return errors.New("has an address that starts with ::ffff:, which no IPv4 packet matches; write it as IPv4")
	case ch.After != "" && c.leadsTo(ch, ch.After, map[*Chain]bool{}):
		return fmt.Errorf("is a loop: the segments after it lead back to %q", ch.After)
	case ch.After != "" && r.types[ch.After].Transparent() && !c.anyChain(func(o *Chain) bool { return slices.Contains(o.Via, ch.After) }):
		return fmt.Errorf("starts after %q, but no chain leads there", ch.After)
	}
	for _, l := range slices.Concat(ch.From, ch.To) {
		if l.Place.Switch == "" && r.types[l.Place.Port] != nil {
			return fmt.Errorf("has the type %q where a port belongs; write after: %[1]s", l.Place.Port)
		}
	}
	for i, t := range ch.Via {
		b := r.types[t]
		if !slices.ContainsFunc(b.Rewrites, ch.uses) {
			continue
		}
		if i < len(ch.Via)-1 || b.Transparent() && !c.anyChain(func(o *Chain) bool { return o.After == t }) {
			return fmt.Errorf("has a hole: %q rewrites what it selects by; end it there and go on in a chain with after: %[1]s", t)
		}
	}
	return nil
}

func (c Config) anyChain(is func(*Chain) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(c.Chains)), is)
}

func (c Config) leadsTo(from *Chain, target string, seen map[*Chain]bool) bool {
	seen[from] = true
	return slices.Contains(from.Via, target) || c.anyChain(func(next *Chain) bool {
		return !seen[next] && slices.Contains(from.Via, next.After) && c.leadsTo(next, target, seen)
	})
}

// conflicts tries every kind of frame from every origin. A request that merely
// resembles a reply, say from port 80 to port 80, is no fault of the file.
func (r *Rules) conflicts() error {
	tuples, err := samples(r.paths)
	found := map[string]error{}
	report := func(p, q *Path, problem string) {
		found[min(p.Name, q.Name)+"\x00"+max(p.Name, q.Name)] = p.chain.At.Errorf("%v and %v (line %d) conflict: %s", p, q, q.chain.At.Line, problem)
	}
	judge := func(c Class, s Step, applies func(*Path) bool) {
		p, q := s.Path, s.Rival
		if p == nil || c.twin(p) {
			return
		}
		if q != nil && !c.twin(q) && (p.Reply == q.Reply || p.selector.covers(&q.selector) || q.selector.covers(&p.selector)) {
			report(p, q, "their frames look alike on leaving a box, but go different ways; narrow src or dst, or use another type or two legs")
		}
		for _, q := range c.paths {
			if q.Reply == p.Reply && q.segment() == p.segment() && !c.twin(q) && applies(q) && !slices.Equal(p.Hops, q.Hops) && (!q.covers(p) || p.covers(q)) {
				report(p, q, "some frames match both and neither is narrower; narrow one, or add a chain for the overlap")
			}
		}
	}
	for _, t := range tuples {
		c := r.Classify(t)
		for _, o := range origins(c.paths) {
			judge(c, c.Start(&o), func(p *Path) bool { return p.startsAt(&o) })
		}
		for _, p := range c.paths {
			if after := p.chain.After; after != "" && !p.Reply {
				judge(c, c.Leave(Hop{Type: after}, &Origin{}), func(q *Path) bool { return q.chain.After == after })
			}
		}
	}
	errs := []error{err}
	for _, pair := range names(found)[:min(len(found), 10)] {
		errs = append(errs, found[pair])
	}
	return errors.Join(errs...)
}
