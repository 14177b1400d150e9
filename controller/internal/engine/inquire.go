package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/packet"
)

// Questions from the console. None changes what the network does.

// Counts gives the hosts that are present, their distinct users, and the flows.
func (e *Engine) Counts() (hosts, users, connections int) {
	names := map[string]bool{}
	for _, h := range e.hosts {
		if h.Present() {
			hosts++
		}
		for _, u := range h.Users {
			names[u.Name] = true
		}
	}
	return hosts, len(names), len(e.connections)
}

// BoxUp reports whether all of a middlebox's ports have carrier.
func (e *Engine) BoxUp(name string) bool { return e.boxes[name] != nil }

// WouldRevoke counts the flows, and those that another policy would close.
func (e *Engine) WouldRevoke(p *policy.Policy) (running, revoked int) {
	defer func(old *policy.Policy) { e.policy = old }(e.policy)
	e.policy = p
	twins := map[*host]*host{}
	twin := func(h *host) *host {
		if twins[h] == nil {
			twins[h] = &host{Record: h.Record}
			e.identify(twins[h])
		}
		return twins[h]
	}
	for _, c := range e.connections {
		if v, _, bound := e.decide(&c.tuple, twin(c.ends[request]), twin(c.ends[reply])); !bound || !v.Same(c.verdict) {
			revoked++
		}
	}
	return len(e.connections), revoked
}

// Reach explains the verdicts between two ends, and finds their paths. It takes
// the sessions' lock itself, and not for the slow part.
func (e *Engine) Reach(q api.ReachQuery) (api.Reachable, error) {
	var (
		p       *policy.Policy
		hosts   [2]*host
		classes [2]*policy.Class
		names   = [2]string{q.From, q.To}
		present = map[string]*host{}
	)
	e.Sessions.Do(func() {
		p = e.policy
		for _, h := range e.hosts {
			if old := present[h.Host]; h.Present() && h.Host != registry.Unregistered && (old == nil || h.MAC.Compare(old.MAC) < 0) {
				present[h.Host] = h
			}
		}
		present[registry.Outside] = present[e.registry.Gateway]
		for i := range names {
			names[i], hosts[i], classes[i] = e.resolve(names[i], present)
		}
	})
	explained, err := p.ExplainAs(names[0], names[1], classes, cmp.Or(q.Service, "ip"))
	all := api.Reachable{Cases: []api.ReachCase{}, Incomplete: explained.Incomplete}
	e.Sessions.Do(func() {
		for _, c := range explained.Cases {
			from, to := cmp.Or(hosts[0], present[hostIn(c.Source)]), cmp.Or(hosts[1], present[hostIn(c.Destination)])
			if c.Port != 0 && hosts[0] != nil && c.Verdict.Action > policy.Redirect {
				e.narrowCase(&c, hostIn(c.Source), from.Users)
			}
			row := api.ReachCase{Case: c, Path: []api.Step{}}
			switch {
			case c.Verdict.Action <= policy.Redirect:
			case from == nil || !from.Present():
				row.Problem = c.Source + " is not on the network"
			case to == nil || !to.Present():
				row.Problem = c.Destination + " is not on the network"
			default:
				row.Path, row.Problem = e.trace(from.at, to.at, c.Verdict.Waypoints)
			}
			all.Cases = append(all.Cases, row)
		}
	})
	return all, err
}

// resolve turns an address or a host's name into the end that it is now. Other
// text is left to the policy.
func (e *Engine) resolve(text string, present map[string]*host) (name string, h *host, class *policy.Class) {
	h = present[text]
	var mac packet.MAC
	if ip, err := netip.ParseAddr(text); err == nil {
		if fixed := e.registry.HostByIP(ip); fixed != nil {
			text = fixed.Name
		}
		if h = e.owners[ip]; h == nil && ip.IsGlobalUnicast() && !e.registry.Inside(ip) {
			text, h = registry.Outside, present[registry.Outside]
		}
	} else if mac.UnmarshalText([]byte(text)) == nil {
		h = e.hosts[mac]
	}
	if h == nil {
		return text, nil, nil
	} else if text == registry.Outside {
		return text, h, h.outside
	} else if len(h.Users) == 0 || !h.Present() {
		return h.Host, h, h.class
	}
	var users []string
	for _, u := range h.Users {
		users = append(users, u.Name)
	}
	return strings.Join(users, ",") + "@" + h.Host, h, h.class
}

// hostIn is the HOST of [USERS@]HOST[/POINT...].
func hostIn(end string) string {
	name, _, _ := strings.Cut(end[strings.LastIndex(end, "@")+1:], "/")
	return name
}

// narrowCase does for a case what narrow does for a flow.
func (e *Engine) narrowCase(c *policy.Case, sender string, users []binding.User) {
	if e.Services == nil {
		return
	} else if sender == registry.Outside {
		users = nil
	}
	if name := e.Services.Withheld(e.registry, sender, users, directory.Endpoint{Host: hostIn(c.Destination), Proto: c.Proto, Port: c.Port}); name != "" {
		c.Verdict = policy.Outcome{Text: policy.Deny.String(), Rule: &policy.Line{File: "service " + name, Text: "the sender may not acquire " + name}}
	}
}

// trace gives one of the equal ways that plan chooses among, or why there is none.
func (e *Engine) trace(from, to session.End, waypoints []string) (steps []api.Step, problem string) {
	for i := range len(waypoints) + 1 {
		legs := []session.End{to}
		if i < len(waypoints) {
			if legs = e.chooseBox(waypoints[i], 0); legs == nil {
				return []api.Step{}, "no " + waypoints[i] + " is up"
			}
		}
		links, ok := e.graph.Path(node(from.Switch), node(legs[0].Switch), 0, nil)
		if !ok && from.Switch != legs[0].Switch || !from.Switch.Connected() {
			return []api.Step{}, "no path is known from " + from.Switch.Name + " to " + legs[0].Switch.Name
		}
		steps = append(steps, api.Step{Kind: "switch", Name: from.Switch.Name})
		for _, l := range links {
			steps = append(steps, api.Step{Kind: "switch", Name: e.Sessions.At(int(l.To)).Name})
		}
		for name, ends := range e.boxes {
			if slices.Equal(ends, legs) {
				steps = append(steps, api.Step{Kind: "middlebox", Name: name})
			}
		}
		from = legs[len(legs)-1]
	}
	return steps, ""
}
