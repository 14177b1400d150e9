package pipeline

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/rendezvous"
)

type group struct {
	openflow.Group
	created time.Duration
	account datapath.Account
	shape   datapath.Account // decisions that read its buckets, if only to watch them
	buckets []datapath.Account
	rules   users
	parents int // references from other groups
}

// children yields each reference that a group makes to another.
func children(g *openflow.Group) iter.Seq[openflow.GroupID] {
	return func(yield func(openflow.GroupID) bool) {
		for _, b := range g.Buckets {
			if g.Type == openflow.GroupFailover || g.Type == openflow.GroupSelect {
				if b.WatchGroup != openflow.AnyGroup && !yield(b.WatchGroup) {
					return
				}
			}
			for _, a := range b.Actions {
				if a.Op == flow.OpGroup && !yield(openflow.GroupID(a.Arg)) {
					return
				}
			}
		}
	}
}

// GroupMod adds, changes or deletes groups.
func (p *Pipeline) GroupMod(m *openflow.GroupMod) error {
	g := p.groups[m.ID]
	switch {
	case m.Command == openflow.Delete && m.ID == openflow.AllGroups:
		for _, g := range p.groups {
			p.setBuckets(g, openflow.Group{ID: g.ID})
		}
		for _, g := range p.groups {
			p.deleteGroup(g)
		}
		return nil
	case m.ID > openflow.MaxGroup:
		return openflow.ErrInvalidGroup
	case m.Command == openflow.Delete && g == nil:
		return nil
	case m.Command == openflow.Delete && g.parents > 0:
		return openflow.ErrChainedGroup
	case m.Command == openflow.Delete:
		p.deleteGroup(g)
		return nil
	case m.Command == openflow.Add && g != nil:
		return openflow.ErrGroupExists
	case m.Command == openflow.Modify && g == nil:
		return openflow.ErrUnknownGroup
	case g == nil && len(p.groups) == MaxGroups:
		return openflow.ErrOutOfGroups
	}
	if err := p.checkGroup(&m.Group); err != nil {
		return err
	}
	if g == nil {
		g = &group{created: p.cache.Now(), rules: users{}}
		p.groups[m.ID] = g
	}
	p.setBuckets(g, m.Group)
	return nil
}

func (p *Pipeline) checkGroup(g *openflow.Group) error {
	if len(g.Buckets) > maxBuckets {
		return openflow.ErrOutOfBuckets
	}
	if g.Type == openflow.GroupIndirect && len(g.Buckets) != 1 {
		return openflow.ErrInvalidGroup
	}
	for _, b := range g.Buckets {
		if err := p.checkActions(b.Actions, false); err != nil {
			return err
		}
		if g.Type == openflow.GroupFailover && b.WatchPort > flow.MaxPort && b.WatchPort != flow.PortAny {
			return openflow.ErrBadWatch
		}
	}
	seen := map[openflow.GroupID]bool{}
	for next := slices.Collect(children(g)); len(next) > 0; next = next[1:] {
		switch id := next[0]; {
		case id == g.ID:
			return openflow.ErrGroupLoop
		case p.groups[id] == nil:
			return openflow.ErrBadWatch
		case !seen[id]:
			seen[id] = true
			next = slices.AppendSeq(next, children(&p.groups[id].Group))
		}
	}
	return nil
}

func (p *Pipeline) setBuckets(g *group, to openflow.Group) {
	p.changes++
	p.cache.Revoke(&g.shape)
	for id := range children(&g.Group) {
		p.groups[id].parents--
	}
	g.Group, g.buckets = to, make([]datapath.Account, len(to.Buckets))
	for id := range children(&g.Group) {
		p.groups[id].parents++
	}
}

func (p *Pipeline) deleteGroup(g *group) {
	for r := range g.rules {
		p.remove(r, openflow.RemovedGroup)
	}
	p.setBuckets(g, openflow.Group{ID: g.ID})
	delete(p.groups, g.ID)
}

// Groups describes the groups, each after those that it refers to.
func (p *Pipeline) Groups() (list []openflow.Group) {
	done := map[openflow.GroupID]bool{}
	var visit func(openflow.GroupID)
	visit = func(id openflow.GroupID) {
		if !done[id] {
			done[id] = true
			for child := range children(&p.groups[id].Group) {
				visit(child)
			}
			list = append(list, p.groups[id].Group)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(p.groups)) {
		visit(id)
	}
	return list
}

// pick lists the values of a map in order: all, or the one asked for.
func pick[K cmp.Ordered, V any](m map[K]*V, id, all K) (list []*V) {
	if id != all && m[id] != nil {
		return []*V{m[id]}
	}
	if id == all {
		for _, key := range slices.Sorted(maps.Keys(m)) {
			list = append(list, m[key])
		}
	}
	return list
}

// GroupStats counts the use of one group, or of AllGroups.
func (p *Pipeline) GroupStats(id openflow.GroupID) (list []openflow.GroupStats) {
	for _, g := range pick(p.groups, id, openflow.AllGroups) {
		s := openflow.GroupStats{ID: g.ID, References: uint32(len(g.rules) + g.parents), Age: p.cache.Now() - g.created, Counts: counts(&g.account)}
		for i := range g.buckets {
			s.Buckets = append(s.Buckets, counts(&g.buckets[i]))
		}
		list = append(list, s)
	}
	return list
}

func (w *walk) group(g *group) {
	w.q.Use(&g.shape)
	w.q.Use(&g.account)
	first, last := 0, len(g.Buckets)-1
	switch g.Type {
	case openflow.GroupFailover:
		first = w.firstLive(g)
		last = first
	case openflow.GroupSelect:
		first = w.weigh(g)
		last = first
	}
	if w.q.Tracing() {
		w.q.Note("group %d: buckets %d to %d of %d", g.ID, first+1, last+1, len(g.Buckets))
	}
	if first < 0 {
		w.q.Drop = flow.DropPortDown
		return
	}
	for i := first; i <= last && w.step(); i++ {
		w.q.Use(&g.buckets[i])
		w.aside(func() {
			w.rule = nil
			w.apply(g.Buckets[i].Actions)
		})
	}
}

func (w *walk) firstLive(g *group) int {
	return slices.IndexFunc(g.Buckets, func(b openflow.Bucket) bool { return w.live(g, &b) })
}

func (w *walk) live(g *group, b *openflow.Bucket) bool {
	if g.Type != openflow.GroupFailover && g.Type != openflow.GroupSelect {
		return true
	}
	byPort, byGroup := b.WatchPort != flow.PortAny && b.WatchPort != 0, b.WatchGroup != openflow.AnyGroup
	if byPort && w.q.Up(b.WatchPort) && w.ports[b.WatchPort]&openflow.PortDown == 0 {
		return true
	}
	if byGroup && w.step() {
		watched := w.groups[b.WatchGroup]
		w.q.Use(&watched.shape)
		return w.firstLive(watched) >= 0
	}
	return !byPort && !byGroup
}

// weigh picks a live bucket by the connection, so that when one fails only its
// own connections move.
func (w *walk) weigh(g *group) int {
	w.q.Reads.Or(&flow.Connection)
	hash, chosen, best := w.current().Hash(&flow.Connection), -1, 0.0
	for i := range g.Buckets {
		b := &g.Buckets[i]
		if score := rendezvous.Weighted(hash, uint64(g.ID)<<32|uint64(i), float64(b.Weight)); (chosen < 0 || score > best) && w.live(g, b) {
			chosen, best = i, score
		}
	}
	return chosen
}
