package pipeline

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/classifier"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// Rule is an entry of a table.
type Rule struct {
	entry        classifier.Rule[*Rule]
	instructions openflow.Instructions
	account      datapath.Account
	cookie       uint64
	created      time.Duration
	table        openflow.TableID
	idle, hard   uint16
	flags        openflow.FlowFlags

	due   time.Duration
	timer int                     // 1 + its place among the timers, or 0
	ban   *classifier.Rule[*Rule] // set if it drops one address on one port
}

type table struct {
	rules           classifier.Classifier[*Rule]
	masks           map[flow.Port]*maskSet // of the rules for a port; under 0, for any
	lookups, misses datapath.Account
	rewritten       datapath.Account // decisions that came with a changed frame
}

// maskSet gives the bits that a set of rules can read.
type maskSet struct {
	uses  map[flow.Key]int
	union flow.Key
	stale bool
}

func (t *table) countMask(m *flow.Match, change int) {
	in := m.Key.In()
	if t.masks == nil {
		t.masks = map[flow.Port]*maskSet{}
	}
	s := t.masks[in]
	if s == nil {
		s = &maskSet{uses: map[flow.Key]int{}}
		t.masks[in] = s
	}
	s.union.Or(&m.Mask)
	if s.uses[m.Mask] += change; s.uses[m.Mask] == 0 {
		delete(s.uses, m.Mask)
		s.stale = true
	}
	if len(s.uses) == 0 {
		delete(t.masks, in)
	}
}

func (s *maskSet) addTo(reads *flow.Key) {
	if s == nil {
		return
	}
	if s.stale {
		s.union, s.stale = flow.Key{}, false
		for mask := range s.uses {
			s.union.Or(&mask)
		}
	}
	reads.Or(&s.union)
}

// FlowMod adds, changes or deletes rules.
func (p *Pipeline) FlowMod(m *openflow.FlowMod) error {
	deleting := m.Command >= openflow.FlowDelete
	if m.Table >= openflow.Tables && (!deleting || m.Table != openflow.AllTables) {
		return openflow.ErrFlowBadTable
	}
	if !deleting {
		if err := p.checkInstructions(m); err != nil {
			return err
		}
	}
	if m.Command == openflow.FlowAdd {
		return p.add(m)
	}
	filter, strict := m.Filter, int32(-1)
	if !deleting {
		filter.OutPort, filter.OutGroup = flow.PortAny, openflow.AnyGroup
	}
	if m.Command == openflow.FlowModifyStrict || m.Command == openflow.FlowDeleteStrict {
		strict = int32(m.Priority)
	}
	for _, r := range p.choose(&filter, strict) {
		if deleting {
			p.remove(r, openflow.RemovedDelete)
		} else {
			p.instruct(r, m)
		}
	}
	return nil
}

func (p *Pipeline) add(m *openflow.FlowMod) error {
	t, priority, now := &p.tables[m.Table], int32(m.Priority), p.cache.Now()
	if m.Flags&openflow.CheckOverlap != 0 {
		for other := range t.rules.Overlapping(&m.Match, priority) {
			if other.Priority == priority {
				return openflow.ErrFlowOverlap
			}
		}
	}
	var r *Rule
	if old := t.rules.Find(&m.Match, priority); old != nil {
		r = old.Value
	} else if p.rules == MaxRules {
		return openflow.ErrFlowTableFull
	} else {
		r = &Rule{table: m.Table}
		r.entry = classifier.Rule[*Rule]{Priority: priority, Value: r, Match: m.Match}
		r.account.Rank = rank(m.Table, m.Priority)
		t.rules.Insert(&r.entry)
		t.countMask(&m.Match, 1)
		p.rules++
		p.invalidateFor(r)
	}
	p.instruct(r, m)
	r.cookie, r.idle, r.hard, r.flags, r.created, r.account.Used = m.Cookie, m.Idle, m.Hard, m.Flags, now, now
	p.timers.set(r)
	return nil
}

// rank tells the account of a rule from all others, and orders those of a table.
func rank(t openflow.TableID, priority uint16) uint32 { return (uint32(t)+1)<<16 | uint32(priority) }

// invalidateFor takes back the decisions that a new rule could have won.
func (p *Pipeline) invalidateFor(r *Rule) {
	t, own := &p.tables[r.table], r.account.Rank
	p.cache.Revoke(&t.rewritten)
	p.cache.Invalidate(&r.entry.Match, func(used []*datapath.Account) bool {
		return slices.Contains(used, &t.lookups) &&
			!slices.ContainsFunc(used, func(a *datapath.Account) bool { return a.Rank>>16 == own>>16 && a.Rank > own })
	})
}

// instruct gives a rule the instructions of a flow-mod.
func (p *Pipeline) instruct(r *Rule, m *openflow.FlowMod) {
	p.release(r)
	if m.Flags&openflow.ResetCounts != 0 {
		r.account.Packets, r.account.Bytes = 0, 0
	}
	r.instructions = m.Instructions
	p.refer(r, true)
	if in := &r.instructions; r.table == 0 && r.entry.Match.Mask == banMask && len(in.Apply)+len(in.Write) == 0 && in.Goto == 0 && in.Meter == 0 {
		r.ban = &classifier.Rule[*Rule]{Priority: r.entry.Priority, Value: r, Match: r.entry.Match}
		p.bans.Insert(r.ban)
	}
	if r.table == 0 {
		p.reviewBans(&r.entry.Match)
	}
}

// release undoes what a rule's instructions set up.
func (p *Pipeline) release(r *Rule) {
	p.changes++
	p.cache.Revoke(&r.account)
	p.refer(r, false)
	if r.ban != nil {
		p.bans.Remove(r.ban)
		r.ban = nil
		p.cache.Unblock(r.entry.Match.Key.In(), r.entry.Match.Key.MAC(flow.EthSrc))
	}
}

// users is the rules that name a group or meter.
type users map[*Rule]struct{}

func (p *Pipeline) refer(r *Rule, on bool) {
	note := func(u users) {
		if u[r] = struct{}{}; !on {
			delete(u, r)
		}
	}
	if m := p.meters[r.instructions.Meter]; m != nil {
		note(m.rules)
	}
	for a := range r.actions() {
		if a.Op == flow.OpGroup {
			note(p.groups[openflow.GroupID(a.Arg)].rules)
		}
	}
}

func (r *Rule) actions() iter.Seq[*flow.Action] {
	return func(yield func(*flow.Action) bool) {
		for _, list := range [...][]flow.Action{r.instructions.Apply, r.instructions.Write} {
			for i := range list {
				if !yield(&list[i]) {
					return
				}
			}
		}
	}
}

func (r *Rule) has(op flow.Op, arg uint32) bool {
	for a := range r.actions() {
		if a.Op == op && a.Arg == arg {
			return true
		}
	}
	return false
}

func (p *Pipeline) remove(r *Rule, reason openflow.RemovedReason) {
	t := &p.tables[r.table]
	p.release(r)
	t.rules.Remove(&r.entry)
	t.countMask(&r.entry.Match, -1)
	p.timers.stop(r)
	if p.rules--; r.table == 0 {
		p.reviewBans(&r.entry.Match)
	}
	if r.flags&openflow.SendRemoved != 0 && p.config.Removed != nil {
		p.config.Removed(&openflow.FlowRemoved{FlowStats: r.Stats(p.cache.Now()), Reason: reason})
	}
}

var banMask = flow.MaskOf(flow.InPort, flow.EthSrc)

// reviewBans keeps in the blocked-host table just those bans within a match
// that no other rule outranks.
func (p *Pipeline) reviewBans(within *flow.Match) {
	if p.bans.Len() == 0 {
		return
	}
	for ban := range p.bans.Overlapping(within, 0) {
		if p.bans.Lookup(&ban.Match.Key) != ban {
			continue // the same host has a higher ban, which speaks for both
		}
		in, mac, alone := ban.Match.Key.In(), ban.Match.Key.MAC(flow.EthSrc), !p.standalone
		for other := range p.tables[0].rules.Overlapping(&ban.Match, ban.Priority) {
			if alone = alone && other.Value == ban.Value; !alone {
				break
			}
		}
		if alone {
			p.cache.Block(in, mac, &ban.Value.account, &p.tables[0].lookups) // without room, the rule still drops
		} else {
			p.cache.Unblock(in, mac)
		}
	}
}

// choose lists the rules that a filter picks: all within its match, or if strict
// is not negative the one with that match and priority.
func (p *Pipeline) choose(f *openflow.Filter, strict int32) (list []*Rule) {
	take := func(e *classifier.Rule[*Rule]) {
		if e == nil {
			return
		}
		r := e.Value
		if (r.cookie^f.Cookie)&f.CookieMask == 0 && f.Match.Covers(&e.Match) &&
			(f.OutPort == 0 || f.OutPort == flow.PortAny || r.has(flow.OpOutput, uint32(f.OutPort))) &&
			(f.OutGroup == openflow.AnyGroup || r.has(flow.OpGroup, uint32(f.OutGroup))) {
			list = append(list, r)
		}
	}
	tables := p.tables[:]
	if f.Table != openflow.AllTables {
		tables = tables[f.Table:][:1]
	}
	for i := range tables {
		if rules := &tables[i].rules; strict >= 0 {
			take(rules.Find(&f.Match, strict))
		} else if rules.Len() > 0 {
			for e := range rules.Overlapping(&f.Match, 0) {
				take(e)
			}
		}
	}
	return list
}

// Flows lists the rules that a filter picks, by table and falling priority.
func (p *Pipeline) Flows(f *openflow.Filter) ([]*Rule, error) {
	if f.Table >= openflow.Tables && f.Table != openflow.AllTables {
		return nil, openflow.ErrBadTable
	}
	list := p.choose(f, -1)
	slices.SortStableFunc(list, func(a, b *Rule) int { return cmp.Compare(a.account.Rank^0xffff, b.account.Rank^0xffff) })
	return list, nil
}

// Stats describes the rule. The result shares its lists of actions, which are
// never changed in place.
func (r *Rule) Stats(now time.Duration) openflow.FlowStats {
	return openflow.FlowStats{
		Table: r.table, Priority: uint16(r.entry.Priority), Idle: r.idle, Hard: r.hard, Flags: r.flags, Cookie: r.cookie,
		Age: now - r.created, Match: r.entry.Match, Instructions: r.instructions, Counts: counts(&r.account),
	}
}

func counts(a *datapath.Account) openflow.Counts {
	return openflow.Counts{Packets: a.Packets, Bytes: a.Bytes}
}

// Tables describes every table.
func (p *Pipeline) Tables() []openflow.TableStats {
	list := make([]openflow.TableStats, len(p.tables))
	for i := range list {
		t := &p.tables[i]
		list[i] = openflow.TableStats{Table: openflow.TableID(i), Active: uint32(t.rules.Len()), Lookups: t.lookups.Packets, Matches: t.lookups.Packets - t.misses.Packets}
	}
	return list
}
