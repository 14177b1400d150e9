package connections

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/openflow"
)

// A switch keeps its rules while it has no controller. The sweep goes through the
// rules that this controller has no record of, from before a restart or from a
// replica that has gone. Flows that are still allowed are installed again over
// their old rules, so they never stop, and what remains is deleted.

// Times in ticks, all chosen.
const (
	sweepTicks = 2  // after the last switch joined
	startTicks = 30 // after a start, for those that have not joined yet
	// For this long after a start, an allowed flow whose path is not known yet
	// keeps its old rules, and the sweep comes back to it.
	graceTicks = 300
)

type sweeper struct {
	table    *Table
	ticks    int
	replicas map[*session.Switch][]int // that each switch last reported
	due      map[*session.Switch]bool
	dueAt    int
	running  *sweep
	// unchecked says that rules are due or being read that the policy in force has not judged.
	unchecked bool
}

// sweep is one pass over some switches.
type sweep struct {
	*sweeper
	switches  map[*session.Switch]bool
	reading   int      // switches that have yet to list all their rules
	stranded  bool     // an allowed flow had no path
	deletions []func() // of all the old rules, by their owner
	urgent    []func() // of just those that must not wait for the stranded
}

// Sweeping reports whether some connected switch may still hold rules that the policy in force forbids.
func (t *Table) Sweeping() bool { return t.sweeper.unchecked }

// soon has a switch swept.
func (w *sweeper) soon(s *session.Switch) {
	w.unchecked = true
	w.again(s)
}

func (w *sweeper) again(s *session.Switch) {
	if w.due == nil {
		w.due, w.dueAt = map[*session.Switch]bool{}, w.ticks+sweepTicks
	}
	w.due[s] = true
}

// startOver makes sure that a new policy judges the old rules that are still there.
func (w *sweeper) startOver() {
	if w.running != nil {
		for s := range w.running.switches {
			w.again(s)
		}
	}
	w.unchecked = w.due != nil
}

// reported sweeps a switch that has lost a replica.
func (w *sweeper) reported(s *session.Switch) {
	if slices.ContainsFunc(w.replicas[s], func(r int) bool { return !slices.Contains(s.Report.Replicas, r) }) {
		w.soon(s)
	}
	if w.replicas == nil {
		w.replicas = map[*session.Switch][]int{}
	}
	w.replicas[s] = s.Report.Replicas
}

// orphaned reports whether it falls to this controller to deal with a rule.
func (w *sweeper) orphaned(s *session.Switch, cookie uint64) bool {
	if kind := rules.KindOf(cookie); kind != rules.Flow && kind != rules.Tree {
		return false
	}
	self, owner, live := int(w.table.Replica), int(uint8(cookie>>replicaShift)), s.Report.Replicas
	if owner == self {
		return cookie&ownerBits != w.table.rules.owners[s]
	}
	return len(live) > 0 && live[0] == self && !slices.Contains(live, owner)
}

func (w *sweeper) tick() {
	t := w.table
	w.ticks++
	if w.due == nil || w.running != nil || w.ticks < w.dueAt {
		return
	}
	if w.ticks < startTicks && slices.ContainsFunc(t.Judge.Registry.Switches, func(name string) bool { return !t.Sessions.Switch(name).Connected() }) {
		w.dueAt = w.ticks + sweepTicks
		return
	}
	p := &sweep{sweeper: w, switches: w.due, reading: len(w.due)}
	w.running, w.due = p, nil
	for s := range p.switches {
		p.read(s)
	}
}

func (p *sweep) read(s *session.Switch) {
	owners := map[uint64]bool{}
	s.Ask(&openflow.Request{Kind: openflow.KindFlows, Filter: openflow.Filter{OutGroup: openflow.AnyGroup}}, func(part *openflow.Reply, ok bool) {
		for i := 0; ok && i < len(part.Flows); i++ {
			if rule := &part.Flows[i]; p.orphaned(s, rule.Cookie) {
				p.takeOver(s, rule, owners)
			}
		}
		if ok && part.More {
			return
		}
		p.reading--
		if p.reading == 0 {
			p.table.Sessions.Barrier(p.finish) // by then the flows that were taken over have their rules
		}
	})
}

func (p *sweep) finish() {
	p.running, p.unchecked = nil, p.due != nil
	if p.stranded {
		p.deletions = p.urgent
	}
	for _, send := range p.deletions {
		send()
	}
	for s := range p.switches {
		if s.Connected() && !p.due[s] {
			delete(p.table.outOfReach, s)
		}
		if p.stranded {
			p.again(s)
		}
	}
}

// reopen opens an old rule's flow again if it is allowed. It reports whether the rule must
// stay for now, since the flow is plainly allowed and has no path yet.
func (p *sweep) reopen(rule *openflow.FlowStats) (spared bool) {
	t, request := p.table, requestOf(&rule.Match, rule.Cookie)
	if c, _ := t.Find(&request, false); c != nil || rules.KindOf(rule.Cookie) != rules.Flow {
		return false
	}
	t.remember(&request)
	from, to := t.Judge.Hosts.ByMAC(request.SrcMAC), t.Judge.Hosts.ByMAC(request.DstMAC)
	r := t.Judge.Decide(&request, from, to)
	if !r.Permits() || t.Edge.Limits.Full() || t.carrier.Withholds(&request) {
		return false
	}
	t.open(&request, from, to, r.Verdict, Request, nil)
	return t.byRequest[request] == nil && r.Action == policy.Allow && !r.OneWay && p.ticks < graceTicks
}

// takeOver reopens an old rule's flow, and notes what is then left to delete.
func (p *sweep) takeOver(s *session.Switch, rule *openflow.FlowStats, owners map[uint64]bool) {
	later := func(list *[]func(), m openflow.Appender) { *list = append(*list, func() { s.Send(m) }) }
	if p.reopen(rule) {
		p.stranded = true
	} else if p.ticks < graceTicks {
		// By its cookie too, so that a new rule in its place stays.
		later(&p.urgent, &openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: rule.Priority,
			Filter: openflow.Filter{Match: rule.Match, Cookie: rule.Cookie, CookieMask: ownerBits, OutGroup: openflow.AnyGroup}})
	}
	if owner := rule.Cookie & ownerBits; !owners[owner] {
		owners[owner] = true
		later(&p.deletions, &openflow.FlowMod{Command: openflow.FlowDelete, Filter: openflow.Filter{Cookie: owner, CookieMask: ownerBits, OutGroup: openflow.AnyGroup}})
	}
	c, _ := p.table.Find(new(requestOf(&rule.Match, rule.Cookie)), false)
	if id := rule.Instructions.Meter; id != 0 && (c == nil || !slices.Contains(c.meters[:], id)) {
		later(&p.deletions, &openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: id}})
	}
}
