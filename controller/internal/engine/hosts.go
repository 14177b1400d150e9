package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
)

// host is the engine's view of a binding.
type host struct {
	// Record is the stored record as the registry in force allows it, which the
	// store comes to agree with.
	binding.Record
	stored *binding.Record

	at      session.End // zero while away
	class   *policy.Class
	outside *policy.Class // set for the gateway

	connections  map[*connection]struct{} // at either end
	opened       int                      // those that it asked for
	requests     throttle.Bucket
	broadcasts   throttle.Bucket
	blockedUntil time.Duration
	tidying      bool
}

// rebind takes a record from the store.
func (e *Engine) rebind(mac packet.MAC, r *binding.Record) {
	h := e.hosts[mac]
	if h == nil {
		h = &host{connections: map[*connection]struct{}{}}
		e.hosts[mac] = h
	}
	old := h.Record
	if e.adopt(h, cmp.Or(r, &binding.Record{MAC: mac})); r == nil {
		delete(e.hosts, mac)
	}
	same := old.Same(&h.Record)
	e.fell(func(t *tree) bool {
		group := t.DstAddr()
		is, was := slices.Contains(h.Listens, group), slices.Contains(old.Listens, group)
		return is != was || !same && (is || t.from == h)
	})
	if same {
		return
	}
	e.announce(h)
	for c := range h.connections {
		e.recheck(c)
	}
	if h.Present() {
		e.deleteKind(h.at.Switch, kindDenial, *new(flow.Match).With(flow.EthSrc, mac.Uint64()))
	}
	if w := e.waiting[mac]; w != nil && w.kind == forProbe && h.Present() {
		e.endWait(mac)
	}
}

// adopt sets a host's record, and the indexes that follow from it.
func (e *Engine) adopt(h *host, stored *binding.Record) {
	for _, a := range h.Addresses {
		if e.owners[a.IP] == h {
			delete(e.owners, a.IP)
		}
	}
	for _, group := range h.Listens {
		if delete(e.listeners[group], h); len(e.listeners[group]) == 0 {
			delete(e.listeners, group)
		}
	}
	if h.Present() {
		delete(e.port(h.at).hosts, h)
	}
	h.stored, h.Record = stored, binding.Conformed(*stored, e.registry, time.Now())
	for _, a := range h.Addresses {
		e.owners[a.IP] = h
	}
	for _, group := range h.Listens {
		if e.listeners[group] == nil {
			e.listeners[group] = map[*host]bool{}
		}
		e.listeners[group][h] = true
	}
	if h.at, h.class, h.outside = (session.End{}), nil, nil; !h.Present() {
		return
	}
	h.at = session.End{Switch: e.Sessions.Switch(h.Switch), Port: h.Port}
	e.port(h.at).hosts[h] = true
	e.identify(h)
	limits := &e.registry.Limits
	h.requests.Set(float64(limits.HostRequests), float64(limits.HostRequests))
	h.broadcasts.Set(float64(limits.Broadcasts), float64(limits.Broadcasts))
}

// identify works out who a host that is present is to the policy.
func (e *Engine) identify(h *host) {
	points := e.registry.PointsAt(h.Switch, h.Port, h.PortName)
	h.class = e.policy.Class(policy.Identity{Host: h.Host, Users: h.Users, Points: points})
	if h.Host == e.registry.Gateway {
		h.outside = e.policy.Class(policy.Identity{Host: registry.Outside, Points: points})
	}
}

// classFor is who an address at a host is to the policy, or nil if the host has
// no right to it. Frames without IP have an invalid address.
func (e *Engine) classFor(h *host, ip netip.Addr) *policy.Class {
	switch {
	case h == nil:
		return nil
	case !ip.IsValid() || h.Has(ip):
		return h.class
	case ip.IsGlobalUnicast() && !ip.Is4In6() && !e.registry.Inside(ip):
		return h.outside
	}
	return nil
}

// tidy stores what time and reloads have changed.
func (e *Engine) tidy() {
	now := time.Now()
	for mac, h := range e.hosts {
		if r := binding.Conformed(*h.stored, e.registry, now); !h.tidying && (!r.Same(h.stored) || e.lacksFixed(h)) && len(e.clerk.errands) < maxInjected/2 {
			h.tidying = true
			e.propose(func(b binding.Book) { b.Conform(mac) }, func(error) { h.tidying = false })
		}
	}
}

func (e *Engine) lacksFixed(h *host) bool {
	own := e.registry.HostByMAC(h.MAC)
	return own != nil && h.Present() && len(h.Addresses) < binding.MaxAddresses &&
		slices.ContainsFunc(own.IPs, func(ip netip.Addr) bool { return e.owners[ip] == nil })
}

func placeOf(at session.End) binding.Place {
	return binding.Place{Switch: at.Switch.Name, Port: at.Port, PortName: at.Switch.Ports[at.Port].Name}
}

// forHosts reports whether hosts can be on a port just now.
func (e *Engine) forHosts(at session.End) bool {
	return at.Switch.Up(at.Port) && !at.Switch.FacesSwitch(at.Port) && !e.boxPorts[at]
}

// vacate unbinds the hosts of a port that they cannot be on.
func (e *Engine) vacate(at session.End) {
	if port := e.ports[at]; port != nil && !e.forHosts(at) {
		for h := range port.hosts {
			mac, place := h.MAC, h.Place()
			e.propose(func(b binding.Book) { b.Leave(mac, place) }, func(error) {})
		}
	}
}

func (e *Engine) portChanged(s *session.Switch, n flow.Port, _ bool) {
	e.findBoxes()
	e.vacate(session.End{Switch: s, Port: n})
}

// Bindings lists what is bound, by host.
func (e *Engine) Bindings() []binding.Record {
	list := make([]binding.Record, 0, len(e.hosts))
	for _, h := range e.hosts {
		list = append(list, h.Record)
	}
	slices.SortFunc(list, func(a, b binding.Record) int { return cmp.Or(cmp.Compare(a.Host, b.Host), a.MAC.Compare(b.MAC)) })
	return list
}

// ByIP is the binding that has an address, or nil.
func (e *Engine) ByIP(ip netip.Addr) *binding.Record {
	if h := e.owners[ip]; h != nil {
		r := h.Record
		return &r
	}
	return nil
}

// ByMAC is the binding of a MAC address, or nil.
func (e *Engine) ByMAC(mac packet.MAC) *binding.Record {
	if h := e.hosts[mac]; h != nil {
		r := h.Record
		return &r
	}
	return nil
}

// Send sends an IP packet of the controller's services to its host.
func (e *Engine) Send(ipPacket []byte) {
	if len(ipPacket) < packet.IPv4Len {
		return
	}
	if h := e.owners[netip.AddrFrom4([4]byte(packet.IPv4(ipPacket).Addresses()[4:]))]; h != nil && h.Present() {
		emit(h.at, append(packet.AppendEthernet(nil, h.MAC, MAC, packet.TypeIPv4), ipPacket...))
	}
}

func emit(at session.End, frame []byte) {
	at.Switch.Send(&openflow.PacketOut{In: flow.PortController, Actions: []flow.Action{flow.Output(at.Port)}, Frame: frame})
}

// MayResolve reports whether a host may look up outside names. A name can carry
// data, so the policy must not deny it both DNS and HTTP to the outside.
func (e *Engine) MayResolve(ip netip.Addr) bool {
	h := e.owners[ip]
	if h == nil || !h.Present() {
		return false
	}
	const anyPort, dns, http = 49152, 53, 80
	f := policy.Flow{Src: h.class, Dst: e.policy.Class(policy.Identity{Host: registry.Outside}), Type: packet.TypeIPv4, Proto: packet.ProtoUDP, SrcPort: anyPort, DstPort: dns}
	if e.registry.Audit || e.policy.Decide(f).Action != policy.Deny {
		return true
	}
	f.Proto, f.DstPort = packet.ProtoTCP, http
	return e.policy.Decide(f).Action != policy.Deny
}
