package capabilities

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/connections"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/route"
	"github.com/weirswitch/weir/internal/throttle"
)

// maxOutstanding bounds the unexpired capabilities remembered for a connection.
// Beyond it the oldest are revoked.
const maxOutstanding = 256

// grantor issues capabilities, and takes them back.
type grantor struct {
	*enforce.PerFlow
	issuer          *capability.Issuer
	signer          ed25519.PrivateKey            // of revocations
	keys            map[*session.Switch]switchKey // of those that have said which, in this session
	tickets         map[*connections.Connection][]ticket
	warnings        throttle.Bucket
	issued, revoked uint64
}

type switchKey struct {
	key    *capability.Key
	keying control.Keying
}

// ticket is a capability that was issued, and may not have expired.
type ticket struct {
	id        capability.ID
	expiry    capability.Time
	direction connections.Direction
	hop       paths.Hop
	backup    bool
	exit      *session.Switch
	issued    time.Duration
}

func (t *ticket) name() string { return fmt.Sprintf("%016x", uint64(t.id)) }

func newGrantor(env *enforce.Env, p *enforce.PerFlow, signer ed25519.PrivateKey) *grantor {
	g := &grantor{
		PerFlow: p, issuer: capability.NewIssuer(int(env.Replica)), signer: signer,
		keys: map[*session.Switch]switchKey{}, tickets: map[*connections.Connection][]ticket{},
	}
	g.warnings.Set(0.1, 1)
	control.Handle(env.Sessions.Messages, control.CapabilityKeys, g.keyed)
	control.Handle(env.Sessions.Messages, control.CapabilityRefreshes, g.refresh)
	env.Sessions.Observe(session.Observer{Link: g.linkChanged, Joined: func(s *session.Switch) {
		delete(g.keys, s)
		g.sendTerms(s)
	}})
	return g
}

func (g *grantor) sendTerms(s *session.Switch) {
	c := &g.Network.Capabilities
	s.Send(control.CapabilityTerms.Of(control.Terms{
		Now: time.Duration(g.Clock.Now().UnixNano()), Lifetime: c.Lifetime, Rekey: c.Rekey, Signer: g.signer.Public().(ed25519.PublicKey),
	}))
}

func (g *grantor) sendTermsToAll() {
	for s := range g.Sessions.Connected() {
		g.sendTerms(s)
	}
}

// linkChanged lets the edges take their second routes before any is issued anew.
func (g *grantor) linkChanged(l session.Link, up bool) {
	if up {
		return
	}
	for s := range g.Sessions.Connected() {
		update(s, control.CapabilityUpdate{Cut: paths.LinkName(paths.LinkOf(l))})
	}
}

// keyed takes a switch's new key. After a plain rotation the old one lasts as long
// as its capabilities do; otherwise those through the switch are issued again.
func (g *grantor) keyed(s *session.Switch, k control.Keying) error {
	old, known := g.keys[s]
	if !s.Connected() || known && old.keying == k {
		return nil
	}
	key, err := s.Key(g.Replica, k.Epoch)
	if err != nil {
		return err
	}
	g.keys[s] = switchKey{key, k}
	if !known || old.keying.Voids != k.Voids {
		g.reissue(func(h *paths.Hop) bool { return g.Map.Crosses(h, s) })
	}
	return nil
}

func (g *grantor) reissue(stale func(*paths.Hop) bool) {
	for c := range g.Connections.All() {
		for _, d := range connections.Directions {
			for i := range c.Hops[d] {
				if h := &c.Hops[d][i]; stale(h) {
					g.grant(c, d, h)
				}
			}
		}
	}
}

// refresh renews grants, but none twice in a quarter of its life.
func (g *grantor) refresh(s *session.Switch, due []control.Entrance) error {
	recently := g.Clock.Elapsed() - g.Network.Capabilities.Lifetime/4
	for _, each := range due {
		c, d := g.Connections.Find(&each.Flow, false)
		at := session.End{Switch: s, Port: each.Port}
		if c == nil || slices.ContainsFunc(g.tickets[c], func(t ticket) bool { return t.direction == d && t.hop.At == at && t.issued > recently }) {
			continue
		}
		if i := slices.IndexFunc(c.Hops[d], func(h paths.Hop) bool { return h.At == at }); i >= 0 {
			g.grant(c, d, &c.Hops[d][i])
		}
	}
	return nil
}

// grant sends a hop new capabilities. If none can be made it keeps what it has.
func (g *grantor) grant(c *connections.Connection, d connections.Direction, h *paths.Hop) {
	now, grant := capability.At(g.Clock.Now()), control.Grant{Entrance: entranceOf(c, d, h)}
	tickets := slices.DeleteFunc(g.tickets[c], func(t ticket) bool { return t.expiry < now })
	expiry := now + capability.Time(g.Network.Capabilities.Lifetime/time.Second)
	for _, backup := range []bool{false, true} {
		links := h.Route(backup)
		steps, exit := g.steps(h, links, c.Verdict.Queue)
		if steps == nil || backup && len(links) == 0 {
			continue
		}
		issued, err := g.issuer.Issue(steps, &grant.Flow, expiry)
		if err != nil {
			g.cannotIssue(err)
			continue
		}
		r := control.Route{Capability: issued, Out: steps[0].Out}
		for _, l := range links {
			r.Links = append(r.Links, paths.LinkName(l))
		}
		grant.Routes, tickets = append(grant.Routes, r), append(tickets, ticket{issued.ID(), expiry, d, *h, backup, exit, g.Clock.Elapsed()})
		g.issued++
	}
	if len(grant.Routes) > 0 {
		update(h.At.Switch, control.CapabilityUpdate{Grant: &grant})
	}
	excess := max(len(tickets)-maxOutstanding, 0)
	g.revoke(tickets[:excess])
	g.tickets[c] = slices.Delete(tickets, 0, excess)
}

// steps is a path as the issuer takes it, or nil until every switch has a key.
func (g *grantor) steps(h *paths.Hop, links []route.Link, queue uint8) (steps []capability.Hop, exit *session.Switch) {
	for at := h.At; ; at, links = g.Map.FarEnd(links[0]), links[1:] {
		known, ok := g.keys[at.Switch]
		if !ok {
			return nil, nil
		}
		step := capability.Hop{Key: known.key, In: at.Port, Out: h.Out, Flags: capability.Flags(queue << control.QueueShift)}
		if g.Network.ChecksPayloads(at.Switch.Name) {
			step.Flags |= capability.Check
		}
		if len(links) == 0 {
			return append(steps, step), at.Switch
		}
		step.Out = links[0].Out
		steps = append(steps, step)
	}
}

func (g *grantor) cannotIssue(err error) {
	if g.warnings.Take(g.Clock.Elapsed(), 1) {
		g.Log.Warn("cannot issue a capability", zap.Error(err))
	}
}

// revoke tells each capability's last switch, which pushes back from there.
func (g *grantor) revoke(tickets []ticket) {
	if len(tickets) == 0 {
		return
	}
	now, due := capability.At(g.Clock.Now()), map[*session.Switch][][]byte{}
	for _, t := range tickets {
		if t.expiry >= now {
			r := capability.Revoke(g.signer, t.id, t.expiry)
			due[t.exit] = append(due[t.exit], r[:])
			g.revoked++
		}
	}
	for s, list := range due {
		update(s, control.CapabilityUpdate{Revocations: list})
	}
}

// list describes up to about limit of the capabilities in use.
func (g *grantor) list(limit int) api.Capabilities {
	all := api.Capabilities{Issued: g.issued, Revoked: g.revoked, List: []api.Capability{}}
	for c, tickets := range g.tickets {
		if len(all.List) >= limit {
			break
		}
		for i, t := range tickets {
			renews := func(u ticket) bool { return u.direction == t.direction && u.hop == t.hop && u.backup == t.backup }
			if slices.Contains(c.Hops[t.direction], t.hop) && !slices.ContainsFunc(tickets[i+1:], renews) {
				all.List = append(all.List, g.describe(c, &t))
			}
		}
	}
	slices.SortFunc(all.List, func(a, b api.Capability) int {
		return cmp.Or(a.Src.Compare(b.Src), a.Dst.Compare(b.Dst), cmp.Compare(a.ID, b.ID))
	})
	return all
}

func (g *grantor) describe(c *connections.Connection, t *ticket) api.Capability {
	f := c.Flow(t.direction)
	row := api.Capability{
		ID: t.name(), From: c.Name(t.direction), To: c.Name(t.direction.Other()), Proto: f.Proto,
		Src: netip.AddrPortFrom(f.SrcAddr(), f.SrcPort), Dst: netip.AddrPortFrom(f.DstAddr(), f.DstPort),
		Path: []string{t.hop.At.Switch.Name}, Backup: t.backup, Expires: time.Unix(int64(t.expiry), 0),
	}
	for _, l := range t.hop.Route(t.backup) {
		row.Path = append(row.Path, g.Map.FarEnd(l).Switch.Name)
	}
	return row
}
