package engine

import (
	"math/rand/v2"
	"slices"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// A switch keeps its rules while it has no controller. The sweep goes through the
// rules that this controller has no record of, from before a restart or from a
// replica that has gone. Flows that are still allowed are installed again over
// their old rules, so they never stop, and what remains is deleted.

const (
	sweepTicks = 2  // after the last switch joined
	startTicks = 30 // after a start, for those that have not joined yet
	// For this long after a start, an allowed flow whose path is not known yet
	// keeps its old rules, and the sweep comes back to it.
	graceTicks = 300
)

type sweeper struct {
	due     map[*session.Switch]bool
	at      int
	running bool
	// Of the sweep that is running:
	stranded bool     // an allowed flow had no path
	denied   []func() // delete just the rules that must not wait for it
}

func (e *Engine) sweepSoon(s *session.Switch) {
	if e.Rebound != nil {
		return // a switch drops the rules of flows as it enters such a mode
	}
	if e.sweep.due == nil {
		e.sweep.due, e.sweep.at = map[*session.Switch]bool{}, e.ticks+sweepTicks
	}
	e.sweep.due[s] = true
}

func (e *Engine) joined(s *session.Switch) {
	e.switches[s] = &switchState{owner: uint64(e.Replica)<<replicaShift | uint64(rand.Uint32())<<epochShift, groups: map[openflow.GroupID]bool{}}
	s.Send(&openflow.FlowMod{Priority: priorityMiss, Instructions: openflow.Instructions{Apply: []flow.Action{flow.Output(flow.PortController)}}})
	e.sendTerms(s)
	e.findBoxes()
	for at := range e.ports {
		if at.Switch == s {
			e.vacate(at)
		}
	}
	for _, c := range e.connections {
		for i := range c.ways {
			w := &c.ways[i]
			e.install(c, i, slices.DeleteFunc(slices.Clone(w.hops), func(h hop) bool { return h.at.Switch != s }))
			w.idle = w.idle && c.at[i].Switch != s
		}
	}
	e.sweepSoon(s)
}

func (e *Engine) reported(s *session.Switch) {
	for _, n := range s.Report.Neighbors {
		e.vacate(session.End{Switch: s, Port: n.Port})
	}
	state := e.switches[s]
	if slices.ContainsFunc(state.replicas, func(r int) bool { return !slices.Contains(s.Report.Replicas, r) }) {
		e.sweepSoon(s)
	}
	state.replicas = s.Report.Replicas
}

// orphaned reports whether it falls to this controller to deal with a rule.
func (e *Engine) orphaned(s *session.Switch, cookie uint64) bool {
	if kind := kindOf(cookie); kind != kindFlow && kind != kindTree {
		return false
	}
	owner, live := int(uint8(cookie>>replicaShift)), s.Report.Replicas
	if owner == int(e.Replica) {
		return cookie&ownerBits != e.switches[s].owner
	}
	return len(live) > 0 && live[0] == int(e.Replica) && !slices.Contains(live, owner)
}

func (e *Engine) tickSweep() {
	if e.sweep.due == nil || e.sweep.running || e.ticks < e.sweep.at {
		return
	}
	if e.ticks < startTicks && slices.ContainsFunc(e.registry.Switches, func(name string) bool { return !e.Sessions.Switch(name).Connected() }) {
		e.sweep.at = e.ticks + sweepTicks
		return
	}
	due := e.sweep.due
	e.sweep = sweeper{running: true}
	var deletions []func()
	reading := 1
	done := func() {
		if reading--; reading > 0 {
			return
		}
		e.Sessions.Barrier(func() { // by now the flows that were taken over have their rules
			if e.sweep.stranded {
				deletions = e.sweep.denied
				for s := range due {
					e.sweepSoon(s)
				}
			}
			for _, send := range deletions {
				send()
			}
			e.sweep.running, e.sweep.denied = false, nil
		})
	}
	for s := range due {
		reading++
		seen := map[uint64]bool{}
		s.Ask(&openflow.Request{Kind: openflow.KindFlows, Filter: openflow.Filter{OutGroup: openflow.AnyGroup}}, func(part *openflow.Reply, ok bool) {
			for i := 0; ok && i < len(part.Flows); i++ {
				if rule := &part.Flows[i]; e.orphaned(s, rule.Cookie) {
					deletions = append(deletions, e.takeOver(s, rule, seen)...)
				}
			}
			if !ok || !part.More {
				done()
			}
		})
	}
	done()
}

// takeOver reopens an old rule's flow if it is allowed, and returns what is then
// left to delete.
func (e *Engine) takeOver(s *session.Switch, rule *openflow.FlowStats, seen map[uint64]bool) (deletions []func()) {
	t := tupleOf(&rule.Match.Key)
	if rule.Cookie&cookieReply != 0 {
		t = t.reversed()
	}
	known, _ := e.find(t)
	spared := false
	if from, to := e.hosts[t.SrcMAC], e.hosts[t.DstMAC]; kindOf(rule.Cookie) == kindFlow && known == nil {
		e.dormant.add(t, e.now())
		if v, _, bound := e.decide(&t, from, to); bound && permits(&v) && len(e.connections) < maxConnections {
			e.open(t, from, to, v, request, nil)
			if spared = e.connections[t] == nil && v.Action == policy.Allow && !v.OneWay && e.ticks < graceTicks; spared {
				e.sweep.stranded = true
			}
		}
	}
	if !spared && e.ticks < graceTicks {
		// By its cookie too, so that a new rule in its place stays.
		m := &openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: rule.Priority,
			Filter: openflow.Filter{Match: rule.Match, Cookie: rule.Cookie, CookieMask: ownerBits, OutGroup: openflow.AnyGroup}}
		e.sweep.denied = append(e.sweep.denied, func() { s.Send(m) })
	}
	if owner := rule.Cookie & ownerBits; !seen[owner] {
		seen[owner] = true
		deletions = append(deletions, func() {
			s.Send(&openflow.FlowMod{Command: openflow.FlowDelete, Filter: openflow.Filter{Cookie: owner, CookieMask: ownerBits, OutGroup: openflow.AnyGroup}})
		})
	}
	if id := rule.Instructions.Meter; id != 0 && (known == nil || id != known.ways[request].meter && id != known.ways[reply].meter) {
		deletions = append(deletions, func() { s.Send(&openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: id}}) })
	}
	return deletions
}
