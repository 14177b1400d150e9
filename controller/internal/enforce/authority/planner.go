package authority

import (
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
)

// tickPeriod is how often tick must be called.
const tickPeriod = 20 * time.Millisecond

// Times in ticks, all chosen.
const (
	// After a start the switches keep their old rules until all have joined, or for
	// this long after the first.
	startTicks = 150
	// A stage goes on without a switch that takes longer. Its messages stay in order.
	stageTicks = 50
	// An old generation stays this long for the frames that are on their way.
	lingerTicks = 100
)

// planner keeps the switches' rules up to date. It belongs under the sessions' lock.
//
// A new generation goes out in the stages of the paper's section 4.1: every switch
// prepares it, then every switch uses it, then the old one is retired.
type planner struct {
	sessions *session.Set
	log      *zap.Logger
	registry *registry.Registry
	policy   *policy.Policy
	hosts    map[packet.MAC]presence
	changed  map[packet.MAC]bool // hosts that the switches have yet to hear of
	counts   map[*session.Switch][]control.LineCount

	ticks, lastID     uint64
	acting            bool // it has stopped waiting for the switches after a start
	old, active, next *generation
	stage             func() // what comes next in an update, at the latest in tick due
	due               uint64 // without a stage, when to retire the old generations
	// What is out of date: who and what is inside, the rules, and their places.
	whole, recompile, replace bool
	problem                   error
}

// newPlanner makes a planner and has it follow the sessions.
func newPlanner(f *session.Set, r *registry.Registry, p *policy.Policy, log *zap.Logger) *planner {
	pl := &planner{
		sessions: f, log: log, hosts: map[packet.MAC]presence{}, changed: map[packet.MAC]bool{},
		counts: map[*session.Switch][]control.LineCount{}, lastID: uint64(rand.Uint32()) << 16,
	}
	pl.lastID += uint64(rand.N(1 << 16)) // so that frames tell its generations from an earlier controller's
	pl.apply(r, p)
	f.Observe(session.Observer{
		Joined: pl.joined,
		Left:   func(s *session.Switch) { pl.replace = true; delete(pl.counts, s) },
		Link:   func(session.Link, bool) { pl.replace = true },
	})
	control.Handle(f.Messages, control.AuthorityCounts, func(s *session.Switch, counts []control.LineCount) error {
		pl.counts[s] = counts
		return nil
	})
	return pl
}

// apply starts the update to a new registry and policy.
func (pl *planner) apply(r *registry.Registry, p *policy.Policy) {
	pl.registry, pl.policy, pl.whole, pl.recompile = r, p, true, true
}

// settled reports whether the switches use the latest policy and bindings.
func (pl *planner) settled() bool {
	return !pl.whole && !pl.recompile && !pl.replace && pl.stage == nil
}

// rebound takes news of a host, and passes it on at once.
func (pl *planner) rebound(h presence) {
	pl.hosts[h.mac] = h
	if h.at.Switch == nil {
		delete(pl.hosts, h.mac)
	}
	if pl.acting {
		pl.changed[h.mac] = true
		if !pl.whole {
			pl.flush()
		}
	}
}

func (pl *planner) sorted() []packet.MAC {
	return slices.SortedFunc(maps.Keys(pl.hosts), packet.MAC.Compare)
}

func (pl *planner) identities() (ids []policy.Identity) {
	for _, mac := range pl.sorted() {
		h := pl.hosts[mac]
		ids = append(ids, h.identity)
		if h.rights.Gateway {
			ids = append(ids, hosts.Beyond(h.identity))
		}
	}
	return ids
}

func (pl *planner) generations() []*generation {
	return slices.DeleteFunc([]*generation{pl.old, pl.active, pl.next}, func(e *generation) bool { return e == nil })
}

// describe gives the configuration for some hosts, and notes a class that has no rules yet.
func (pl *planner) describe(macs []packet.MAC) (o control.AuthorityConfig) {
	generations := pl.generations()
	for _, mac := range macs {
		h, present := pl.hosts[mac]
		h.mac = mac
		o.Edge.Hosts = append(o.Edge.Hosts, h.binding())
		if !present {
			continue
		}
		for i, e := range generations {
			m, known := e.member(&h)
			o.Members = append(o.Members, m)
			pl.recompile = pl.recompile || !known && i == len(generations)-1
		}
	}
	return o
}

func (pl *planner) everything() control.AuthorityConfig {
	o := pl.describe(pl.sorted())
	o.Edge.Whole, o.Edge.Inside = true, pl.registry.InsidePrefixes()
	return o
}

func (pl *planner) tell(o control.AuthorityConfig) {
	l := control.AuthorityConfigs.Of(o)
	for s := range pl.sessions.Connected() {
		s.Send(l)
	}
}

func (pl *planner) flush() {
	if pl.whole {
		pl.tell(pl.everything())
	} else if len(pl.changed) > 0 {
		pl.tell(pl.describe(slices.SortedFunc(maps.Keys(pl.changed), packet.MAC.Compare)))
	}
	pl.whole = false
	clear(pl.changed)
}

func (pl *planner) joined(s *session.Switch) {
	pl.replace = true
	if !pl.acting {
		return
	}
	for _, e := range pl.generations() {
		s.Send(control.AuthorityConfigs.Of(control.AuthorityConfig{Prepare: e.seenBy(s.Peer.ID)}))
	}
	o := pl.everything()
	if pl.active != nil {
		o.Use = pl.active.id
	}
	s.Send(control.AuthorityConfigs.Of(o))
	for mac, h := range pl.hosts {
		if h.at.Switch == s { // whose id may be new
			pl.changed[mac] = true
		}
	}
}

// tick moves an update on, or starts one.
func (pl *planner) tick() {
	if pl.ticks > 0 || len(slices.Collect(pl.sessions.Connected())) > 0 {
		pl.ticks++
	}
	absent := func(name string) bool { return !pl.sessions.Switch(name).Connected() }
	if !pl.acting && pl.ticks < startTicks && slices.ContainsFunc(pl.registry.Switches, absent) {
		return
	}
	pl.acting = true
	pl.flush()
	if pl.stage != nil && pl.ticks >= pl.due {
		pl.advance()
	}
	if pl.stage == nil && (pl.recompile || pl.replace) {
		pl.update()
	}
	if pl.stage == nil && pl.due != 0 && pl.ticks >= pl.due {
		pl.old, pl.due = nil, 0
		pl.tell(control.AuthorityConfig{Retire: true})
	}
}

func (pl *planner) advance() {
	stage := pl.stage
	pl.stage, pl.due = nil, 0
	stage()
}

// confirmed goes on to a stage once the switches have done what they were told.
func (pl *planner) confirmed(stage func()) {
	id, active := pl.lastID, pl.active
	pl.stage, pl.due = stage, pl.ticks+stageTicks
	pl.sessions.Barrier(func() {
		if pl.stage != nil && pl.lastID == id && pl.active == active {
			pl.advance()
		}
	})
}

// plan works out the generation that the network needs.
func (pl *planner) plan() (e *generation, err error) {
	e = new(generation)
	if pl.active != nil && !pl.recompile && pl.problem == nil {
		e.ruleBook = pl.active.ruleBook
	} else if e.ruleBook, err = compile(pl.registry, pl.policy, pl.identities()); err != nil {
		return nil, err
	}
	switches := slices.SortedFunc(pl.sessions.Connected(), func(a, b *session.Switch) int { return cmp.Compare(a.Name, b.Name) })
	eligible := slices.DeleteFunc(slices.Clone(switches), func(s *session.Switch) bool { return !pl.registry.MayBeAuthority(s.Name) })
	if len(eligible) == 0 {
		return nil, errors.New("no switch that may be an authority is connected")
	}
	if e.parts, err = e.split(pl.registry, len(eligible)); err == nil {
		place(e.parts, pl.registry, switches)
	}
	return e, err
}

func (pl *planner) update() {
	e, err := pl.plan()
	if err != nil && (pl.problem == nil || pl.problem.Error() != err.Error()) {
		pl.log.Error("cannot place the rules; flows that the rules in force do not cover are denied", zap.Error(err))
	}
	pl.problem, pl.recompile, pl.replace = err, false, false
	switch {
	case err != nil && pl.active != nil && (pl.active.policy == pl.policy || pl.active.policy == nil), err == nil && e.same(pl.active):
		return
	case err != nil: // an old policy must not outlive its reload
		e = &generation{ruleBook: new(ruleBook)}
	}
	pl.lastID++
	e.id, pl.next = pl.lastID, e
	var o control.AuthorityConfig
	for _, mac := range pl.sorted() {
		m, _ := e.member(new(pl.hosts[mac]))
		o.Members = append(o.Members, m)
	}
	for s := range pl.sessions.Connected() {
		o.Prepare = e.seenBy(s.Peer.ID)
		s.Send(control.AuthorityConfigs.Of(o))
	}
	pl.confirmed(pl.use)
}

func (pl *planner) use() {
	pl.old, pl.active, pl.next = pl.active, pl.next, nil
	pl.tell(control.AuthorityConfig{Use: pl.active.id})
	pl.confirmed(func() { pl.due = pl.ticks + lingerTicks })
}

// askForCounts has the switches send their counters.
func (pl *planner) askForCounts() { pl.tell(control.AuthorityConfig{Count: true}) }

// status describes the generation in use, with the counters as of the last askForCounts.
func (pl *planner) status() api.Authority {
	all := api.Authority{Updating: !pl.settled(), Partitions: []api.Partition{}, Lines: []control.LineCount{}}
	if pl.problem != nil {
		all.Problem = pl.problem.Error()
	}
	e := pl.active
	if e == nil {
		return all
	}
	all.Edition, all.Parties = uint16(e.id), len(e.numbers)
	names := map[packet.MAC]string{}
	for _, name := range pl.registry.Switches {
		names[pl.sessions.Switch(name).Peer.ID] = name
	}
	for _, part := range e.parts {
		row := api.Partition{Rules: len(part.Rules[control.Access]) + len(part.Rules[control.Measurement])}
		for _, id := range part.Authorities {
			row.Authorities = append(row.Authorities, cmp.Or(names[id], id.String()))
		}
		all.Partitions = append(all.Partitions, row)
	}
	rows := map[string]int{}
	for i, line := range e.lines {
		rows[line], all.Lines = i, append(all.Lines, control.LineCount{Line: line})
	}
	for _, counts := range pl.counts {
		for _, n := range counts {
			if i, ok := rows[n.Line]; ok {
				all.Lines[i].Packets += n.Packets
				all.Lines[i].Bytes += n.Bytes
			}
		}
	}
	return all
}
