package enforce

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/packet"
)

// Reach explains the verdicts between two ends, and finds their paths. It takes
// the sessions' lock itself, and not for the slow part.
func (b *Base) Reach(q api.ReachQuery) (api.Reachable, error) {
	var (
		p       *policy.Policy
		ends    [2]*hosts.Host
		classes [2]*policy.Class
		names   = [2]string{q.From, q.To}
		present = map[string]*hosts.Host{}
	)
	b.Sessions.Do(func() {
		p = b.Network.Rules
		for h := range b.Hosts.All() {
			if old := present[h.Host]; h.Present() && h.Host != registry.Unregistered && (old == nil || h.MAC.Compare(old.MAC) < 0) {
				present[h.Host] = h
			}
		}
		present[registry.Outside] = present[b.Network.Gateway]
		for i := range names {
			names[i], ends[i], classes[i] = b.resolve(names[i], present)
		}
	})
	explained, err := p.ExplainAs(names[0], names[1], classes, cmp.Or(q.Service, "ip"))
	all := api.Reachable{Cases: []api.ReachCase{}, Incomplete: explained.Incomplete}
	b.Sessions.Do(func() {
		for _, c := range explained.Cases {
			from, to := cmp.Or(ends[0], present[hostIn(c.Source)]), cmp.Or(ends[1], present[hostIn(c.Destination)])
			if c.Port != 0 && ends[0] != nil && c.Verdict.Action > policy.Redirect {
				b.narrowCase(&c, from.Users)
			}
			row := api.ReachCase{Case: c, Path: []api.Step{}}
			switch {
			case c.Verdict.Action <= policy.Redirect:
			case from == nil || !from.Present():
				row.Problem = c.Source + " is not on the network"
			case to == nil || !to.Present():
				row.Problem = c.Destination + " is not on the network"
			default:
				row.Path, row.Problem = b.trace(from.At, to.At, c.Verdict.Waypoints)
			}
			all.Cases = append(all.Cases, row)
		}
	})
	return all, err
}

// resolve turns an address or a host's name into the end that it is now. Other
// text is left to the policy.
func (b *Base) resolve(text string, present map[string]*hosts.Host) (name string, h *hosts.Host, class *policy.Class) {
	h = present[text]
	var mac packet.MAC
	if ip, err := netip.ParseAddr(text); err == nil {
		if fixed := b.Network.HostByIP(ip); fixed != nil {
			text = fixed.Name
		}
		if h = b.Hosts.ByIP(ip); h == nil && ip.IsGlobalUnicast() && !b.Network.Inside(ip) {
			text, h = registry.Outside, present[registry.Outside]
		}
	} else if mac.UnmarshalText([]byte(text)) == nil {
		h = b.Hosts.ByMAC(mac)
	}
	if h == nil {
		return text, nil, nil
	} else if text == registry.Outside {
		return text, h, h.Outside
	} else if len(h.Users) == 0 || !h.Present() {
		return h.Host, h, h.Class
	}
	var users []string
	for _, u := range h.Users {
		users = append(users, u.Name)
	}
	return strings.Join(users, ",") + "@" + h.Host, h, h.Class
}

// hostIn is the HOST of [USERS@]HOST[/POINT...].
func hostIn(end string) string {
	name, _, _ := strings.Cut(end[strings.LastIndex(end, "@")+1:], "/")
	return name
}

// narrowCase denies a case that the directory of services withholds.
func (b *Base) narrowCase(c *policy.Case, users []binding.User) {
	if name := b.Judge.Withheld(hostIn(c.Source), users, directory.Endpoint{Host: hostIn(c.Destination), Proto: c.Proto, Port: c.Port}); name != "" {
		c.Verdict = policy.Outcome{Text: policy.Deny.String(), Rule: &policy.Line{File: "service " + name, Text: "the sender may not acquire " + name}}
	}
}

// trace gives one of the equal ways that a flow may be given, or why there is none.
func (b *Base) trace(from, to session.End, waypoints []string) (steps []api.Step, problem string) {
	for i := range len(waypoints) + 1 {
		box, legs := "", []session.End{to}
		if i < len(waypoints) {
			if box, legs = b.Waypoints.Choose(waypoints[i], 0); legs == nil {
				return []api.Step{}, "no " + waypoints[i] + " is up"
			}
		}
		links, ok := b.Map.Shortest(from.Switch, legs[0].Switch, 0)
		if !ok || !from.Switch.Connected() {
			return []api.Step{}, "no path is known from " + from.Switch.Name + " to " + legs[0].Switch.Name
		}
		steps = append(steps, api.Step{Kind: "switch", Name: from.Switch.Name})
		for _, l := range links {
			steps = append(steps, api.Step{Kind: "switch", Name: b.Map.FarEnd(l).Switch.Name})
		}
		if box != "" {
			steps = append(steps, api.Step{Kind: "middlebox", Name: box})
		}
		from = legs[len(legs)-1]
	}
	return steps, ""
}
