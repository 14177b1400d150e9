package engine

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"
	"unique"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
	"github.com/weirswitch/weir/internal/throttle"
)

// Under enforcement: capabilities each leg of a way is one hop, at the switch
// where it enters. That hop's rule only meters the flow and watches for it to go
// idle. Its output to LOCAL stands for "under your grant", and its output to the
// controller is the request that the switch makes while it has none.

// maxOutstanding bounds the unexpired capabilities remembered for a connection.
// Beyond it the oldest are revoked.
const maxOutstanding = 256

// grantor is the engine's state in that mode.
type grantor struct {
	issuer          *capability.Issuer
	paused          map[tuple]time.Duration // flows that the operator revoked, until when
	offenders       map[packet.MAC]*offender
	warnings        throttle.Bucket
	issued, revoked uint64
}

// course is a leg's path, and a second that shares no link with it.
type course [2]struct {
	links [capability.MaxHops - 1]route.Link
	n     int
}

// ticket is a capability that was issued.
type ticket struct {
	id     capability.ID
	expiry capability.Time
	way    int
	hop    hop
	backup bool
	exit   *session.Switch
	at     time.Duration
}

func (e *Engine) startGrantor() {
	e.grantor = &grantor{issuer: capability.NewIssuer(int(e.Replica)), paused: map[tuple]time.Duration{}, offenders: map[packet.MAC]*offender{}}
	e.grantor.warnings.Set(0.1, 1)
	control.Handle(e.Sessions.Messages, control.CapabilityKeys, e.keyed)
	control.Handle(e.Sessions.Messages, control.CapabilityRefreshes, e.refresh)
}

func (e *Engine) sendTerms(s *session.Switch) {
	if c := &e.registry.Capabilities; e.grantor != nil {
		s.Send(control.CapabilityTerms.Of(control.Terms{
			Now: time.Duration(time.Now().UnixNano()), Lifetime: c.Lifetime, Rekey: c.Rekey, Signer: e.Signer.Public().(ed25519.PublicKey),
		}))
	}
}

// tickGrantor runs every second.
func (e *Engine) tickGrantor() {
	if e.grantor == nil {
		return
	}
	for s := range e.Sessions.Connected() {
		e.sendTerms(s)
	}
	now := e.now()
	maps.DeleteFunc(e.grantor.paused, func(_ tuple, until time.Duration) bool { return now >= until })
	maps.DeleteFunc(e.grantor.offenders, func(_ packet.MAC, o *offender) bool { return now >= o.until })
}

// keyed takes a switch's new key. After a plain rotation the old one lasts as long
// as its capabilities do; otherwise those through the switch are issued again.
func (e *Engine) keyed(s *session.Switch, k control.Keying) error {
	state := e.switches[s]
	if !s.Connected() || state.key != nil && state.keying == k {
		return nil
	}
	key, err := control.ExportKey(s.TLS(), e.Replica, k.Epoch)
	if err != nil {
		return err
	}
	void := state.key == nil || state.keying.Voids != k.Voids
	if state.key, state.keying = key, k; void {
		e.regrant(func(h *hop) bool { return h.crosses(s) })
	}
	return nil
}

func (e *Engine) regrant(stale func(*hop) bool) {
	for _, c := range e.connections {
		for way := range c.ways {
			for i := range c.ways[way].hops {
				if h := &c.ways[way].hops[i]; stale(h) {
					e.grant(c, way, h)
				}
			}
		}
	}
}

// reviewGrants follows a reload.
func (e *Engine) reviewGrants(old *registry.Registry) {
	if e.grantor == nil {
		return
	}
	e.tickGrantor()
	if slices.ContainsFunc(e.registry.Switches, func(name string) bool { return old.ChecksPayloads(name) != e.registry.ChecksPayloads(name) }) ||
		old.Capabilities.Lifetime != e.registry.Capabilities.Lifetime {
		e.regrant(func(*hop) bool { return true })
	}
}

// refresh renews grants, but none twice in a quarter of its life.
func (e *Engine) refresh(s *session.Switch, due []control.Entrance) error {
	for _, each := range due {
		c, way := e.find(tuple{each.Flow})
		at := session.End{Switch: s, Port: each.Port}
		if c == nil || slices.ContainsFunc(c.tickets, func(t ticket) bool {
			return t.way == way && t.hop.at == at && e.now()-t.at < e.registry.Capabilities.Lifetime/4
		}) {
			continue
		}
		if i := slices.IndexFunc(c.ways[way].hops, func(h hop) bool { return h.at == at }); i >= 0 {
			e.grant(c, way, &c.ways[way].hops[i])
		}
	}
	return nil
}

// entrance is the one hop of a leg along links, or nil if they are too many.
func (e *Engine) entrance(key legKey, links []route.Link, hash uint64) []hop {
	var c course
	if c[0].n = copy(c[0].links[:], links); c[0].n < len(links) {
		e.cannotIssue(capability.ErrTooLong)
		return nil
	}
	if len(links) > 0 {
		second, _ := e.graph.Avoiding(key.from, key.to, hash, func(l route.Link) bool {
			return slices.ContainsFunc(links, func(used route.Link) bool { return linkName(used) == linkName(l) })
		})
		if len(second) < capability.MaxHops {
			c[1].n = copy(c[1].links[:], second)
		}
	}
	return []hop{{at: session.End{Switch: e.Sessions.At(int(key.from))}, course: unique.Make(c)}}
}

// linkName is the same in both directions.
func linkName(l route.Link) uint64 {
	a, b := uint64(l.From)<<16|uint64(l.Out), uint64(l.To)<<16|uint64(l.In)
	return min(a, b)<<32 | max(a, b)
}

func (h *hop) path(backup bool) []route.Link {
	c := h.course.Value()
	if backup {
		return c[1].links[:c[1].n]
	}
	return c[0].links[:c[0].n]
}

func (h *hop) crosses(s *session.Switch) bool {
	reaches := func(l route.Link) bool { return l.To == node(s) }
	return h.at.Switch == s || slices.ContainsFunc(h.path(false), reaches) || slices.ContainsFunc(h.path(true), reaches)
}

func entranceOf(c *connection, way int, h *hop) control.Entrance {
	return control.Entrance{Port: h.at.Port, Flow: c.tupleFor(way).Tuple}
}

func order(s *session.Switch, o control.CapabilityUpdate) { s.Send(control.CapabilityUpdates.Of(o)) }

// announceCut lets the edges take their second routes before any is issued anew.
func (e *Engine) announceCut(l route.Link) {
	for s := range e.Sessions.Connected() {
		order(s, control.CapabilityUpdate{Cut: linkName(l)})
	}
}

// grant sends a hop new capabilities. If none can be made it keeps what it has.
func (e *Engine) grant(c *connection, way int, h *hop) {
	now, g := capability.At(time.Now()), control.Grant{Entrance: entranceOf(c, way, h)}
	c.tickets = slices.DeleteFunc(c.tickets, func(t ticket) bool { return t.expiry < now })
	expiry := now + capability.Time(e.registry.Capabilities.Lifetime/time.Second)
	for _, backup := range []bool{false, true} {
		links := h.path(backup)
		steps, exit := e.steps(h, links, c.verdict.Queue)
		if steps == nil || backup && len(links) == 0 {
			continue
		}
		issued, err := e.grantor.issuer.Issue(steps, &g.Flow, expiry)
		if err != nil {
			e.cannotIssue(err)
			continue
		}
		r := control.Route{Capability: issued, Out: steps[0].Out}
		for _, l := range links {
			r.Links = append(r.Links, linkName(l))
		}
		g.Routes, c.tickets = append(g.Routes, r), append(c.tickets, ticket{issued.ID(), expiry, way, *h, backup, exit, e.now()})
		e.grantor.issued++
	}
	if len(g.Routes) > 0 {
		order(h.at.Switch, control.CapabilityUpdate{Grant: &g})
	}
	if excess := len(c.tickets) - maxOutstanding; excess > 0 {
		e.revokeTickets(c.tickets[:excess])
		c.tickets = slices.Delete(c.tickets, 0, excess)
	}
}

// steps is a path as the issuer takes it, or nil until every switch has a key.
func (e *Engine) steps(h *hop, links []route.Link, queue uint8) (steps []capability.Hop, exit *session.Switch) {
	for at := h.at; ; links = links[1:] {
		state := e.switches[at.Switch]
		if state == nil || state.key == nil {
			return nil, nil
		}
		step := capability.Hop{Key: state.key, In: at.Port, Out: h.out, Flags: capability.Flags(queue << control.QueueShift)}
		if e.registry.ChecksPayloads(at.Switch.Name) {
			step.Flags |= capability.Check
		}
		if len(links) == 0 {
			return append(steps, step), at.Switch
		}
		step.Out = links[0].Out
		steps, at = append(steps, step), session.End{Switch: e.Sessions.At(int(links[0].To)), Port: links[0].In}
	}
}

func (e *Engine) cannotIssue(err error) {
	if e.grantor.warnings.Take(e.now(), 1) {
		e.Log.Warn("cannot issue a capability", zap.Error(err))
	}
}

// Capabilities lists up to about limit of the capabilities in use.
func (e *Engine) Capabilities(limit int) api.Capabilities {
	all := api.Capabilities{Issued: e.grantor.issued, Revoked: e.grantor.revoked, List: []api.Capability{}, Barred: e.barredList()}
	for _, c := range e.connections {
		if len(all.List) >= limit {
			break
		}
		for i, t := range c.tickets {
			if !slices.Contains(c.ways[t.way].hops, t.hop) ||
				slices.ContainsFunc(c.tickets[i+1:], func(u ticket) bool { return u.way == t.way && u.hop == t.hop && u.backup == t.backup }) {
				continue
			}
			f := c.tupleFor(t.way)
			row := api.Capability{
				ID: t.name(), From: e.nameOf(c.ends[t.way], f.SrcAddr()), To: e.nameOf(c.ends[1-t.way], f.DstAddr()), Proto: f.Proto,
				Src: netip.AddrPortFrom(f.SrcAddr(), f.SrcPort), Dst: netip.AddrPortFrom(f.DstAddr(), f.DstPort),
				Path: e.pathNames(&t.hop, t.backup), Backup: t.backup, Expires: time.Unix(int64(t.expiry), 0),
			}
			all.List = append(all.List, row)
		}
	}
	slices.SortFunc(all.List, func(a, b api.Capability) int {
		return cmp.Or(a.Src.Compare(b.Src), a.Dst.Compare(b.Dst), cmp.Compare(a.ID, b.ID))
	})
	return all
}

func (t *ticket) name() string { return fmt.Sprintf("%016x", uint64(t.id)) }

func (e *Engine) pathNames(h *hop, backup bool) []string {
	names := []string{h.at.Switch.Name}
	for _, l := range h.path(backup) {
		names = append(names, e.Sessions.At(int(l.To)).Name)
	}
	return names
}
