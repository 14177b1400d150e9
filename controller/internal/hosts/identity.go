package hosts

import (
	"net/netip"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/guard"
)

// Who a host is to the policy.

// Identity describes a host that is present.
func (t *Table) Identity(h *Host) policy.Identity {
	return policy.Identity{Host: h.Host, Users: h.Users, Points: t.registry.PointsAt(h.Switch, h.Port, h.PortName)}
}

// Beyond is the identity of the addresses beyond a gateway.
func Beyond(gateway policy.Identity) policy.Identity {
	return policy.Identity{Host: registry.Outside, Points: gateway.Points}
}

func (t *Table) classify(h *Host, p *policy.Policy) {
	id := t.Identity(h)
	h.Class = p.Class(id)
	if h.Rights.Gateway {
		h.Outside = p.Class(Beyond(id))
	}
}

// Under is a copy of a host that is present, as another policy would see it.
func (t *Table) Under(h *Host, p *policy.Policy) *Host {
	twin := &Host{Record: h.Record, Rights: h.Rights, At: h.At}
	t.classify(twin, p)
	return twin
}

// ClassOf is who an address at a host is to the policy. It is nil if the host is nil
// or away, or has no right to the address.
func (t *Table) ClassOf(h *Host, ip netip.Addr) *policy.Class {
	if h == nil {
		return nil
	}
	switch t.inside.Right(h.Rights, ip) {
	case guard.Own:
		return h.Class
	case guard.Routes:
		return h.Outside
	}
	return nil
}

// NameOf is what the journal calls an address at a host.
func (h *Host) NameOf(ip netip.Addr) string {
	if h.Rights.Gateway && ip.IsValid() && !h.Has(ip) {
		return registry.Outside
	}
	return h.Host
}
