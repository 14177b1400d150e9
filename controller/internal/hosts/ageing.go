package hosts

import (
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/session"
)

// How bindings end: by time, by a reload, or with their port or switch.

// forHosts reports whether hosts can be on a port just now.
func (t *Table) forHosts(at session.End) bool {
	return at.Switch.Up(at.Port) && !at.Switch.FacesSwitch(at.Port) && !t.IsMiddlebox(at)
}

// reviewPort unbinds the hosts of a port that they cannot be on.
func (t *Table) reviewPort(at session.End) {
	if !t.forHosts(at) {
		t.vacate(at)
	}
}

func (t *Table) vacate(at session.End) {
	if port := t.ports[at]; port != nil {
		for h := range port.hosts {
			h.leaving = true
			t.correct(h)
		}
	}
}

// eachPort calls f for the ports of a switch that hosts have used.
func (t *Table) eachPort(s *session.Switch, f func(session.End)) {
	for at := range t.ports {
		if at.Switch == s {
			f(at)
		}
	}
}

// storeCorrections stores what time and reloads have changed, and what failed before.
// It leaves half of the writer's queue to the hosts that are waiting.
func (t *Table) storeCorrections() {
	now := t.Clock.Now()
	for _, h := range t.byMAC {
		if len(t.Writer.queue) >= maxWrites/2 {
			return
		}
		if due := binding.Conformed(*h.stored, t.registry, now); !h.writing && (h.leaving || !due.Same(h.stored) || t.lacksFixed(h)) {
			t.correct(h)
		}
	}
}

func (t *Table) correct(h *Host) {
	mac, place, leaving := h.MAC, h.Place(), h.leaving
	h.writing = true
	t.Writer.propose(func(b binding.Book) {
		if leaving {
			b.Leave(mac, place)
		}
		b.Conform(mac)
	}, func(error) { h.writing = false })
}

// lacksFixed reports a host that has yet to take one of its fixed addresses.
func (t *Table) lacksFixed(h *Host) bool {
	own := t.registry.HostByMAC(h.MAC)
	return own != nil && h.Present() && len(h.Addresses) < binding.MaxAddresses &&
		slices.ContainsFunc(own.IPs, func(ip netip.Addr) bool { return t.byIP[ip] == nil })
}

func placeOf(at session.End) binding.Place {
	return binding.Place{Switch: at.Switch.Name, Port: at.Port, PortName: at.Switch.Ports[at.Port].Name}
}
