package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
)

// offender is a sender whose flows the operator has revoked.
type offender struct {
	name    string
	strikes int
	barred  bool
	until   time.Duration // when all this is forgotten
}

// revoke closes a connection, and voids any copies of its capabilities.
func (e *Engine) revoke(c *connection) {
	e.close(c)
	e.revokeTickets(c.tickets)
	c.tickets = nil
}

// revokeTickets tells each capability's last switch, which pushes back from there.
func (e *Engine) revokeTickets(tickets []ticket) {
	now, due := capability.At(time.Now()), map[*session.Switch][][]byte{}
	for _, t := range tickets {
		if t.expiry >= now {
			r := capability.Revoke(e.Signer, t.id, t.expiry)
			due[t.exit] = append(due[t.exit], r[:])
			e.grantor.revoked++
		}
	}
	for s, list := range due {
		order(s, control.CapabilityUpdate{Revocations: list})
	}
}

// Revoke carries out an operator's command. It is one strike for each sender,
// however many flows it ends. The gateway speaks for the world, and gets none.
func (e *Engine) Revoke(r api.Revocation) (api.Revoked, error) {
	settings, senders, flows := &e.registry.Capabilities, map[*host]bool{}, 0
	for _, c := range e.connections {
		from := c.ends[request]
		if e.nameOf(from, c.SrcAddr()) != r.Subject && !slices.ContainsFunc(c.tickets, func(t ticket) bool { return t.name() == r.Subject }) ||
			r.To != "" && e.nameOf(c.ends[reply], c.DstAddr()) != r.To {
			continue
		}
		e.withdraw(c)
		e.grantor.paused[c.tuple] = e.now() + settings.Pause
		senders[from] = true
		flows++
	}
	if flows == 0 {
		return api.Revoked{}, fmt.Errorf("no such flow of %q holds a capability\n  list them: weir show capabilities", r.Subject)
	}
	for h := range senders {
		if h.outside == nil {
			e.strike(h)
		}
	}
	return api.Revoked{Flows: flows, Barred: e.barredList()}, nil
}

func (e *Engine) withdraw(c *connection) {
	e.revoke(c)
	e.noteVerdict("revoked", c.tuple, c.at[request], c.ends[request], c.ends[reply], &policy.Verdict{})
}

func (e *Engine) strike(h *host) {
	settings, o := &e.registry.Capabilities, e.grantor.offenders[h.MAC]
	if o == nil {
		o = &offender{name: h.Host, until: e.now() + settings.Penalty}
		e.grantor.offenders[h.MAC] = o
	}
	if o.strikes++; o.strikes < settings.Strikes {
		return
	}
	o.barred, o.until = true, e.now()+settings.Penalty
	e.Log.Warn("a sender was revoked too often, and loses access", zap.String("host", h.Host), zap.Duration("for", settings.Penalty))
	for c := range h.connections {
		if c.ends[request] == h {
			e.withdraw(c)
		}
	}
}

// Pardon forgets a host's strikes, and lets its revoked flows start again.
func (e *Engine) Pardon(name string) error {
	before := len(e.grantor.offenders)
	for mac, o := range e.grantor.offenders {
		if o.name == name {
			delete(e.grantor.offenders, mac)
			maps.DeleteFunc(e.grantor.paused, func(t tuple, _ time.Duration) bool { return t.SrcMAC == mac })
		}
	}
	if len(e.grantor.offenders) == before {
		return fmt.Errorf("%q has not been revoked lately, so there is nothing to pardon", name)
	}
	return nil
}

func (e *Engine) barred(mac packet.MAC) bool {
	o := e.grantor.offenders[mac]
	return o != nil && o.barred
}

// withheld reports a flow that a revocation keeps from starting, or from being
// woken by its replies.
func (e *Engine) withheld(t tuple) bool {
	if e.grantor == nil {
		return false
	}
	back := t.reversed()
	return e.now() < max(e.grantor.paused[t], e.grantor.paused[back]) || e.barred(t.SrcMAC) || e.barred(t.DstMAC) && e.dormant.has(back, e.now())
}

func (e *Engine) barredList() []api.Barred {
	list := []api.Barred{}
	for _, o := range e.grantor.offenders {
		if o.barred {
			list = append(list, api.Barred{Host: o.name, Until: e.started.Add(o.until)})
		}
	}
	slices.SortFunc(list, func(a, b api.Barred) int { return cmp.Compare(a.Host, b.Host) })
	return list
}
