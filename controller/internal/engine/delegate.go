package engine

import (
	"net/netip"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
)

// What the engine does in place of connections when Config.Rebound is set.

// Presence is a host as the modes that leave flows to the switches need it.
type Presence struct {
	MAC      packet.MAC
	At       session.End // zero once it has gone
	IPs      []netip.Addr
	Identity policy.Identity
	Gateway  bool
}

// Outside is who the addresses beyond a gateway are to the policy.
func (p *Presence) Outside() policy.Identity {
	return policy.Identity{Host: registry.Outside, Points: p.Identity.Points}
}

// Binding is the host as switches are told of it. One whose switch has not been
// heard from counts as gone.
func (p *Presence) Binding() control.Host {
	if p.At.Switch == nil || p.At.Switch.Peer.ID == (packet.MAC{}) {
		return control.Host{MAC: p.MAC}
	}
	return control.Host{MAC: p.MAC, Switch: p.At.Switch.Peer.ID, Port: p.At.Port, IPs: p.IPs, Gateway: p.Gateway}
}

func (e *Engine) announce(h *host) {
	if e.Rebound == nil {
		return
	}
	p := Presence{MAC: h.MAC, At: h.at, Gateway: h.outside != nil}
	if h.Present() {
		p.Identity = policy.Identity{Host: h.Host, Users: h.Users, Points: e.registry.PointsAt(h.Switch, h.Port, h.PortName)}
		for _, a := range h.Addresses {
			p.IPs = append(p.IPs, a.IP)
		}
	}
	e.Rebound(p)
}

// handedUp takes data: HTTP that the policy redirects, or what a host sent before
// its switch knew of it.
func (e *Engine) handedUp(from *host, m *miss, t tuple) {
	if v, _, bound := e.decide(&t, from, e.hosts[t.DstMAC]); bound && v.Action == policy.Redirect && t.IsHTTP() {
		e.Station(m.frame[m.layout.L3:m.layout.End])
	} else {
		e.drops[dropStray]++
	}
}

// seekOwner holds a question for a silent host's address until that host is
// found, and reports whether it did. No data will come here to start the search.
func (e *Engine) seekOwner(m *miss, ip netip.Addr) bool {
	var mac packet.MAC
	if e.Rebound == nil || m.src.IsUnspecified() {
		return false
	} else if h := e.owners[ip]; h != nil {
		mac = h.MAC
	} else if fixed := e.registry.HostByIP(ip); fixed != nil {
		mac = fixed.MACs[0]
	} else {
		return false
	}
	if h := e.hosts[mac]; h != nil && h.Present() {
		return false
	}
	e.seek(mac, m)
	return true
}
