package capabilities

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/connections"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// penalties is what follows from an operator's revocations.
type penalties struct {
	enforce.PerFlow
	grants    *grantor
	paused    map[flow.Tuple]time.Duration // flows that were revoked, until when
	offenders map[packet.MAC]*offender
}

// offender is a sender whose flows the operator has revoked.
type offender struct {
	name    string
	strikes int
	barred  bool
	until   time.Duration // when all this is forgotten
}

func newPenalties(p enforce.PerFlow, g *grantor) *penalties {
	return &penalties{p, g, map[flow.Tuple]time.Duration{}, map[packet.MAC]*offender{}}
}

func (p *penalties) expire() {
	now := p.Clock.Elapsed()
	maps.DeleteFunc(p.paused, func(_ flow.Tuple, until time.Duration) bool { return now >= until })
	maps.DeleteFunc(p.offenders, func(_ packet.MAC, o *offender) bool { return now >= o.until })
}

// revoke carries out an operator's command. It is one strike for each sender,
// however many flows it ends. The gateway speaks for the world, and gets none.
func (p *penalties) revoke(r api.Revocation) (api.Revoked, error) {
	senders, flows := map[*hosts.Host]bool{}, 0
	for c := range p.Connections.All() {
		named := c.Name(connections.Request) == r.Subject || slices.ContainsFunc(p.grants.tickets[c], func(t ticket) bool { return t.name() == r.Subject })
		if !named || r.To != "" && c.Name(connections.Reply) != r.To {
			continue
		}
		p.Connections.Revoke(c, new(policy.Verdict))
		p.paused[c.Tuple] = p.Clock.Elapsed() + p.Network.Capabilities.Pause
		senders[c.Senders[connections.Request]] = true
		flows++
	}
	if flows == 0 {
		return api.Revoked{}, fmt.Errorf("no such flow of %q holds a capability\n  list them: weir show capabilities", r.Subject)
	}
	for h := range senders {
		if !h.Rights.Gateway {
			p.strike(h)
		}
	}
	return api.Revoked{Flows: flows, Barred: p.barredList()}, nil
}

func (p *penalties) strike(h *hosts.Host) {
	settings, o := &p.Network.Capabilities, p.offenders[h.MAC]
	until := p.Clock.Elapsed() + settings.Penalty
	if o == nil {
		o = &offender{name: h.Host, until: until}
		p.offenders[h.MAC] = o
	}
	o.strikes++
	if o.strikes < settings.Strikes {
		return
	}
	o.barred, o.until = true, until
	p.Log.Warn("a sender was revoked too often, and loses access", zap.String("host", h.Host), zap.Duration("for", settings.Penalty))
	for c := range p.Connections.Of(h) {
		if c.Senders[connections.Request] == h {
			p.Connections.Revoke(c, new(policy.Verdict))
		}
	}
}

// pardon forgets a host's strikes, and lets its revoked flows start again.
func (p *penalties) pardon(name string) error {
	before := len(p.offenders)
	for mac, o := range p.offenders {
		if o.name == name {
			delete(p.offenders, mac)
			maps.DeleteFunc(p.paused, func(t flow.Tuple, _ time.Duration) bool { return t.SrcMAC == mac })
		}
	}
	if len(p.offenders) == before {
		return fmt.Errorf("%q has not been revoked lately, so there is nothing to pardon", name)
	}
	return nil
}

func (p *penalties) barred(mac packet.MAC) bool {
	o := p.offenders[mac]
	return o != nil && o.barred
}

func (p *penalties) withholds(t *flow.Tuple) bool {
	back := t.Reversed()
	return p.Clock.Elapsed() < max(p.paused[*t], p.paused[back]) || p.barred(t.SrcMAC) || p.barred(t.DstMAC) && p.Connections.Dormant(&back)
}

func (p *penalties) barredList() []api.Barred {
	list := []api.Barred{}
	for _, o := range p.offenders {
		if o.barred {
			list = append(list, api.Barred{Host: o.name, Until: p.Clock.Start.Add(o.until)})
		}
	}
	slices.SortFunc(list, func(a, b api.Barred) int { return cmp.Compare(a.Host, b.Host) })
	return list
}
