// Package authority is the switch core of DIFANE (Yu et al., SIGCOMM 2010). The
// policy is wildcard rules on authority switches, and no flow waits for the
// controller.
//
//	decide.go    a frame's way: ingress, authority, egress
//	rules.go     partition, authority and cache rules
//	requests.go  what the egress remembers, to admit replies
//
// Every method follows the rule of datapath.Cache.
package authority

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/internal/edge"
)

// maxGenerations is the old, the present and the next, and one from a controller that has gone.
const maxGenerations = 4

// Core decides by authority rules while it is on, and otherwise leaves all to the pipeline.
type Core struct {
	cache    *datapath.Cache
	mesh     *mesh.Mesh
	pipeline datapath.Core

	edge        *edge.Edge    // nil while off
	generations []*generation // the oldest first
	active      *generation   // nil until a configuration names one
	lines       map[string]*datapath.Account
	requests    requests
	counts      Counts
}

// Counts is what a switch has done in its three roles.
type Counts struct {
	Redirected   uint64 `json:"redirected"`    // frames sent to an authority
	Decided      uint64 `json:"decided"`       // frames decided for other switches
	RulesSent    uint64 `json:"rules_sent"`    // to their caches
	RulesCached  uint64 `json:"rules_cached"`  // here
	RulesRefused uint64 `json:"rules_refused"` // as malformed or out of date
	Forgotten    uint64 `json:"forgotten"`     // requests that had to make room
}

// New makes a core that is off. pipeline is the switch's OpenFlow tables.
func New(cache *datapath.Cache, m *mesh.Mesh, pipeline datapath.Core) *Core {
	c := &Core{cache: cache, mesh: m, pipeline: pipeline}
	m.Handle(purposeCache, c.takeRules)
	return c
}

// On reports whether the core decides.
func (c *Core) On() bool { return c.edge != nil }

// Turn starts or stops the core. Either way it forgets all that it was told.
func (c *Core) Turn(on bool) {
	*c = Core{cache: c.cache, mesh: c.mesh, pipeline: c.pipeline, counts: c.counts, lines: map[string]*datapath.Account{}}
	if c.cache.Flush(); !on {
		c.cache.StopUnwrapping()
		return
	}
	c.cache.Enable(datapath.Features{Unwrap: true, Fragments: true})
	c.edge, c.requests = edge.New(c.cache, c.mesh.ID(), c.pipeline), newRequests(maxRequests)
}

// Port is datapath.Core's.
func (c *Core) Port(n flow.Port, up bool) {
	c.mesh.Port(n, up)
	c.pipeline.Port(n, up)
}

// Tick is datapath.Core's.
func (c *Core) Tick(now time.Duration) {
	c.mesh.Tick(now)
	c.pipeline.Tick(now)
}

func (c *Core) generation(id uint64) *generation {
	if i := slices.IndexFunc(c.generations, func(e *generation) bool { return e.id == id }); i >= 0 {
		return c.generations[i]
	}
	return nil
}

// Obey applies a configuration. No answer that it makes wrong outlives the call.
func (c *Core) Obey(o *control.AuthorityConfig) error {
	if !c.On() {
		return errors.New("authority rules came before the switch entered that mode")
	}
	if o.Prepare != nil && c.generation(o.Prepare.ID) == nil {
		e, err := newGeneration(o.Prepare, c.line)
		if err != nil {
			return err
		}
		if c.generations = append(c.generations, e); len(c.generations) > maxGenerations {
			i := slices.IndexFunc(c.generations, func(e *generation) bool { return e != c.active })
			c.generations = slices.Delete(c.generations, i, i+1)
			c.pruneLines()
		}
	}
	c.edge.Apply(&o.Edge, func(mac packet.MAC) {
		for _, e := range c.generations {
			delete(e.members, mac.Uint64())
		}
	})
	for _, m := range o.Members {
		if e, classes := c.generation(m.Generation), (classes{m.Class, m.Outside}); e != nil && e.members[m.MAC.Uint64()] != classes {
			if e.members[m.MAC.Uint64()] = classes; e == c.active {
				c.edge.Revoke(m.MAC)
			}
		}
	}
	if e := c.generation(o.Use); o.Use != 0 && e != c.active {
		c.active = e
		c.cache.Flush()
	}
	if o.Retire {
		c.generations = slices.DeleteFunc(c.generations, func(e *generation) bool { return e != c.active })
		c.pruneLines()
	}
	return nil
}

// line is the counter of a line of the policy, which lasts from generation to generation.
func (c *Core) line(name string) *datapath.Account {
	if c.lines[name] == nil {
		c.lines[name] = new(datapath.Account)
	}
	return c.lines[name]
}

func (c *Core) pruneLines() {
	used := map[*datapath.Account]bool{}
	for _, e := range c.generations {
		for _, a := range e.lines {
			used[a] = true
		}
	}
	maps.DeleteFunc(c.lines, func(_ string, a *datapath.Account) bool { return !used[a] })
}

// Status is a switch's rules and counters.
type Status struct {
	Edition        uint16 `json:"edition"`
	Hosts          int    `json:"hosts"`
	PartitionRules int    `json:"partition_rules"`
	AuthorityRules int    `json:"authority_rules"`
	CacheRules     int    `json:"cache_rules"`
	Requests       int    `json:"requests"`
	Counts
	// Lines are the frames that were decided here, as of the last harvest.
	Lines []control.LineCount `json:"lines"`
}

// Status describes the generation in use.
func (c *Core) Status() Status {
	s := Status{Counts: c.counts, Lines: []control.LineCount{}}
	if c.On() {
		s.Hosts, s.Requests = c.edge.Len(), c.requests.Len()
	}
	if e := c.active; e != nil {
		s.Edition, s.PartitionRules = uint16(e.id), len(e.parts)
		for set, cache := range e.cached {
			s.CacheRules += cache.Len()
			for _, p := range e.parts {
				if p.held() {
					s.AuthorityRules += p.tables[set].Len()
				}
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.lines)) {
		if a := c.lines[name]; a.Packets > 0 {
			s.Lines = append(s.Lines, control.LineCount{Line: name, Packets: a.Packets, Bytes: a.Bytes})
		}
	}
	return s
}
