// Package hosts is the controller's work on hosts, in every mode that has a policy.
//
// A Table holds the bindings. An Edge takes the frames that switches send up, in these steps:
//
//	edge.go       may this port, MAC and IP address speak? If new, they are bound
//	limits.go     is the sender asking too much?
//	discovery.go  ARP, neighbor discovery and group reports
//	dhcp.go       leases
//
// What is left is data, which goes to the mode's Traffic. Everything runs under the
// sessions' lock, except where a method says otherwise.
package hosts

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
)

// Config connects a table to the rest of the controller.
type Config struct {
	Sessions *session.Set
	Store    *store.Store
	Clock    *clock.Clock
	Outcomes *outcome.Recorder
	Log      *zap.Logger
	// IsMiddlebox reports a port that belongs to a middlebox, and so has no hosts.
	IsMiddlebox func(session.End) bool
}

// Host is a binding. Only its Table changes it.
type Host struct {
	// Record is the stored record as the registry in force allows it, which the
	// store comes to agree with.
	binding.Record
	Rights guard.Host  // its addresses, as the source guard takes them
	At     session.End // zero while it is away
	// Class is who it is to the policy, and Outside who the addresses beyond the gateway are.
	// Both are nil while it is away.
	Class, Outside *policy.Class

	stored  *binding.Record
	leaving bool // it cannot be on its port, and the store has yet to say so
	writing bool // a correction waits for the store

	flows                int // that it has asked for
	requests, broadcasts throttle.Bucket
	blockedUntil         time.Duration
}

// Table is the bindings, as this controller follows them in the store.
type Table struct {
	Config
	Writer   *Writer
	registry *registry.Registry
	policy   *policy.Policy
	inside   guard.Inside

	byMAC     map[packet.MAC]*Host
	byIP      map[netip.Addr]*Host
	ports     map[session.End]*port
	listeners map[netip.Addr]map[*Host]bool
	watchers  []func(h *Host, was *binding.Record)
}

// port is a port that hosts have used.
type port struct {
	hosts map[*Host]bool
	portLimits
}

// NewTable makes a table, which is empty until Follow.
func NewTable(config Config, r *registry.Registry, p *policy.Policy) *Table {
	t := &Table{
		Config: config, byMAC: map[packet.MAC]*Host{}, byIP: map[netip.Addr]*Host{},
		ports: map[session.End]*port{}, listeners: map[netip.Addr]map[*Host]bool{},
	}
	t.Writer = newWriter(t)
	t.Apply(r, p)
	return t
}

// Watch has f told of each record that the store gives, once the table has it. Apply tells nobody.
func (t *Table) Watch(f func(h *Host, was *binding.Record)) { t.watchers = append(t.watchers, f) }

// Follow takes the stored bindings, and each later change. Call it without the lock.
func (t *Table) Follow() error {
	return binding.Records.Follow(t.Store, func(name string, r *binding.Record) {
		if mac, err := packet.ParseMAC(name); err == nil {
			t.Sessions.Do(func() { t.update(mac, r) })
		}
	})
}

// Apply puts a new registry and policy in force. Any host may now be someone else, or away.
func (t *Table) Apply(r *registry.Registry, p *policy.Policy) {
	t.registry, t.policy, t.inside = r, p, r.InsidePrefixes()
	for _, h := range t.byMAC {
		t.index(h, h.stored)
	}
	for at, port := range t.ports {
		port.setLimits(&r.Limits)
		if t.IsMiddlebox(at) {
			t.vacate(at)
		}
	}
	t.storeCorrections()
}

// update takes a record from the store, or nil for one that was deleted.
func (t *Table) update(mac packet.MAC, r *binding.Record) {
	h := t.byMAC[mac]
	if h == nil {
		h = new(Host)
		t.byMAC[mac] = h
	}
	was := h.Record
	t.index(h, cmp.Or(r, &binding.Record{MAC: mac}))
	if r == nil {
		delete(t.byMAC, mac)
	}
	h.leaving = h.leaving && h.Place() == was.Place()
	for _, watcher := range t.watchers {
		watcher(h, &was)
	}
}

// index sets a host's record, and all that follows from it.
func (t *Table) index(h *Host, stored *binding.Record) {
	t.unindex(h)
	h.stored, h.Record = stored, binding.Conformed(*stored, t.registry, t.Clock.Now())
	h.Rights = guard.Host{}
	for _, a := range h.Addresses {
		t.byIP[a.IP], h.Rights.IPs = h, append(h.Rights.IPs, a.IP)
	}
	for _, group := range h.Listens {
		if t.listeners[group] == nil {
			t.listeners[group] = map[*Host]bool{}
		}
		t.listeners[group][h] = true
	}
	h.At, h.Class, h.Outside = session.End{}, nil, nil
	if !h.Present() {
		return
	}
	h.At, h.Rights.Gateway = session.End{Switch: t.Sessions.Switch(h.Switch), Port: h.Port}, h.Host == t.registry.Gateway
	t.port(h.At).hosts[h] = true
	t.classify(h, t.policy)
	h.setLimits(&t.registry.Limits)
}

func (t *Table) unindex(h *Host) {
	for _, ip := range h.Rights.IPs {
		if t.byIP[ip] == h {
			delete(t.byIP, ip)
		}
	}
	for _, group := range h.Listens {
		delete(t.listeners[group], h)
		if len(t.listeners[group]) == 0 {
			delete(t.listeners, group)
		}
	}
	if h.Present() {
		delete(t.port(h.At).hosts, h)
	}
}

func (t *Table) port(at session.End) *port {
	p := t.ports[at]
	if p == nil {
		p = &port{hosts: map[*Host]bool{}}
		p.setLimits(&t.registry.Limits)
		t.ports[at] = p
	}
	return p
}

// ByMAC is the host with an address, or nil.
func (t *Table) ByMAC(mac packet.MAC) *Host { return t.byMAC[mac] }

// ByIP is the host that has an address, or nil.
func (t *Table) ByIP(ip netip.Addr) *Host { return t.byIP[ip] }

// All yields the hosts, present or away.
func (t *Table) All() iter.Seq[*Host] { return maps.Values(t.byMAC) }

// Listeners yields the hosts that have joined a multicast group.
func (t *Table) Listeners(group netip.Addr) iter.Seq[*Host] { return maps.Keys(t.listeners[group]) }

// Bindings lists what is bound, by host.
func (t *Table) Bindings() []binding.Record {
	list := make([]binding.Record, 0, len(t.byMAC))
	for _, h := range t.byMAC {
		list = append(list, h.Record)
	}
	slices.SortFunc(list, func(a, b binding.Record) int { return cmp.Or(cmp.Compare(a.Host, b.Host), a.MAC.Compare(b.MAC)) })
	return list
}
