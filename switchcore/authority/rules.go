package authority

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
	"github.com/weirswitch/weir/internal/wildcard"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// Limits on caching, all chosen.
const (
	maxCached = 512 // rules of each set at an ingress
	// An authority sends one ingress so many rules a second, and repeats one no sooner.
	sendRate, sendBurst = 2000, 200
	resendAfter         = 5 * time.Millisecond
)

// classes is who a host is to a generation, and who the addresses beyond it are.
type classes struct{ own, outside uint16 }

// generation is the rules of one control.Generation. Cache rules belong to it, and so go with it.
type generation struct {
	id      uint64
	members map[uint64]classes
	lines   []*datapath.Account
	names   []string
	locator *wildcard.Table
	parts   []part
	cached  [control.RuleSets]*wildcard.Cache[uint32]
	clients map[packet.MAC]*client
}

type part struct {
	wildcard.Box
	authorities []packet.MAC
	tables      [control.RuleSets]*wildcard.Table // nil unless this switch is one of them
}

func (p *part) held() bool { return p.tables[control.Access] != nil }

// client is an ingress switch, as an authority knows it.
type client struct {
	budget throttle.Bucket
	last   wildcard.Box
	sent   time.Duration
}

// ruling is the action of each rule set for a point.
type ruling [control.RuleSets]uint32

func (r ruling) verdict() uint32 { return r[control.Access] }

func newGeneration(l *control.Generation, line func(string) *datapath.Account) (*generation, error) {
	e := &generation{id: l.ID, names: l.Lines, members: map[uint64]classes{}, clients: map[packet.MAC]*client{}}
	boxes := make([]wildcard.Partition, len(l.Parts))
	for i, each := range l.Parts {
		p := part{Box: each.Box, authorities: each.Authorities}
		for set, rules := range each.Rules {
			if slices.ContainsFunc(rules, func(r wildcard.Rule) bool { return !e.valid(set, r.Action) || !p.Covers(&r.Box) }) {
				return nil, errors.New("an authority rule has an unknown action, or lies outside its partition")
			}
			if len(each.Rules[control.Access]) > 0 {
				p.tables[set] = wildcard.NewTable(rules)
			}
		}
		e.parts, boxes[i].Box = append(e.parts, p), p.Box
	}
	e.locator = wildcard.Locator(boxes)
	for set := range e.cached {
		e.cached[set] = wildcard.NewCache[uint32](maxCached)
	}
	for _, name := range l.Lines {
		e.lines = append(e.lines, line(name))
	}
	return e, nil
}

func (e *generation) valid(set int, action uint32) bool {
	return set == control.Access && action <= control.Allow || set == control.Measurement && int(action) < len(e.names)
}

// partOf applies the partition rules.
func (e *generation) partOf(p *wildcard.Point) *part {
	if i, ok := e.locator.Lookup(p); ok {
		return &e.parts[i]
	}
	return nil
}

// rule applies the authority rules, if this switch holds them.
func (p *part) rule(point *wildcard.Point) (r ruling, ok bool) {
	if p == nil || !p.held() {
		return r, false
	}
	for set, table := range p.tables {
		if r[set], ok = table.Lookup(point); !ok {
			break
		}
	}
	return r, ok
}

// recall applies the cache rules.
func (e *generation) recall(p *wildcard.Point) (r ruling, ok bool) {
	for set, cache := range e.cached {
		entry := cache.Lookup(p)
		if entry == nil {
			return r, false
		}
		r[set] = entry.Value
	}
	return r, true
}

// rulesMessage carries a safe rule of each set to an ingress, in network byte order.
type rulesMessage struct {
	Version    uint8
	Generation uint64
	Rules      [control.RuleSets]struct {
		Action uint32
		Lo, Hi [control.Dimensions]uint32
	}
}

const messageVersion = 1

// offer caches safe rules for a point at the switch that asked about it.
func (c *Core) offer(e *generation, p *part, point *wildcard.Point, ingress packet.MAC, now time.Duration) {
	to := e.clients[ingress]
	if to == nil {
		if len(e.clients) == mesh.MaxSwitches {
			clear(e.clients)
		}
		to = &client{sent: now - resendAfter}
		to.budget.Set(sendRate, sendBurst)
		e.clients[ingress] = to
	}
	if now-to.sent < resendAfter && to.last.Holds(point) || !to.budget.Take(now, 1) {
		return
	}
	m := rulesMessage{Version: messageVersion, Generation: e.id}
	to.last, to.sent = p.Box, now
	for set, table := range p.tables {
		safe, _ := table.Safe(point) // which has just been looked up
		to.last.Clip(&safe.Box)
		r := &m.Rules[set]
		r.Action = safe.Action
		for d := range control.Dimensions {
			r.Lo[d], r.Hi[d] = uint32(safe.Lo[d]), uint32(safe.Hi[d])
		}
	}
	if payload, err := binary.Append(nil, binary.BigEndian, &m); err == nil && c.mesh.Message(ingress, purposeCache, payload) {
		c.counts.RulesSent++
	}
}

// takeRules believes an authority only about its own partition.
func (c *Core) takeRules(from packet.MAC, payload []byte) {
	var m rulesMessage
	_, err := binary.Decode(payload, binary.BigEndian, &m)
	e := c.generation(m.Generation)
	if err != nil || m.Version != messageVersion || e == nil {
		c.counts.RulesRefused++
		return
	}
	for set, r := range m.Rules {
		var box wildcard.Box
		for d := range control.Dimensions {
			box.Lo[d], box.Hi[d] = uint64(r.Lo[d]), uint64(r.Hi[d])
		}
		if p := e.partOf(&box.Lo); p == nil || box.Empty() || !p.Covers(&box) || !slices.Contains(p.authorities, from) || !e.valid(set, r.Action) {
			c.counts.RulesRefused++
			continue
		}
		e.cached[set].Put(box, r.Action)
		c.counts.RulesCached++
	}
}
