// Package edge guards the ports of hosts in the modes in which switches decide on
// flows themselves. It holds bindings from the controller, drops what contradicts
// them, answers ARP and neighbor discovery for the hosts that it knows, and hands
// up only what the controller must see. What is left is data, for a core.
//
// Every method follows the rule of datapath.Cache.
package edge

import (
	"net/netip"
	"reflect"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// Host is a bound host. It does not change, but is replaced.
type Host struct {
	control.Host
	account datapath.Account
}

// Edge is a switch's bindings: of its own ports, and any others that it was given.
type Edge struct {
	cache  *datapath.Cache
	self   packet.MAC
	up     datapath.Core
	hosts  map[uint64]*Host
	owners map[netip.Addr]*Host
	inside guard.Inside
	// Answers that found no host or no owner rest on this.
	unknown datapath.Account
}

// New makes an edge without hosts. up is the OpenFlow pipeline, whose rules send
// frames to the controller or block their senders.
func New(cache *datapath.Cache, self packet.MAC, up datapath.Core) *Edge {
	return &Edge{cache: cache, self: self, up: up, hosts: map[uint64]*Host{}, owners: map[netip.Addr]*Host{}}
}

// Len is the number of hosts.
func (e *Edge) Len() int { return len(e.hosts) }

// Apply takes bindings, and revokes the answers that rested on the old ones. It
// calls changed for each host that may now be someone else.
func (e *Edge) Apply(l *control.Edge, changed func(packet.MAC)) {
	if l.Whole {
		listed := make(map[packet.MAC]bool, len(l.Hosts))
		for _, h := range l.Hosts {
			listed[h.MAC] = true
		}
		for _, h := range e.hosts {
			if !listed[h.MAC] {
				e.set(control.Host{MAC: h.MAC})
				changed(h.MAC)
			}
		}
		if !slices.Equal(e.inside, l.Inside) {
			e.inside = l.Inside
			e.cache.Flush()
		}
	}
	for _, h := range l.Hosts {
		if old := e.hosts[h.MAC.Uint64()]; !l.Whole || old == nil || !reflect.DeepEqual(old.Host, h) {
			e.set(h)
			changed(h.MAC)
		}
	}
}

func (e *Edge) set(binding control.Host) {
	e.cache.Revoke(&e.unknown)
	if old := e.hosts[binding.MAC.Uint64()]; old != nil {
		e.cache.Revoke(&old.account)
		delete(e.hosts, old.MAC.Uint64())
		for _, ip := range old.IPs {
			if e.owners[ip] == old {
				delete(e.owners, ip)
			}
		}
	}
	if binding.Port != 0 {
		h := &Host{Host: binding}
		e.hosts[h.MAC.Uint64()] = h
		for _, ip := range h.IPs {
			e.owners[ip] = h
		}
	}
}

// Revoke withdraws the answers about a host.
func (e *Edge) Revoke(mac packet.MAC) {
	if h := e.hosts[mac.Uint64()]; h != nil {
		e.cache.Revoke(&h.account)
	}
}

// Host is the host with an address, or nil. The answer to q goes when that changes.
func (e *Edge) Host(q *datapath.Query, mac packet.MAC) *Host {
	h := e.hosts[mac.Uint64()]
	if h == nil {
		q.Use(&e.unknown)
	} else {
		q.Use(&h.account)
	}
	return h
}

func (h *Host) guarded() guard.Host { return guard.Host{IPs: h.IPs, Gateway: h.Gateway} }

// Right says whether a host may use an address.
func (e *Edge) Right(h *Host, ip netip.Addr) guard.Right { return e.inside.Right(h.guarded(), ip) }

// ReadTuple is the flow of a frame, and notes that the answer depends on it.
func ReadTuple(q *datapath.Query) flow.Tuple {
	switch q.Read(flow.EthSrc, flow.EthDst, flow.EthType); q.Key.Type() {
	case packet.TypeIPv4:
		q.Read(flow.IPv4Src, flow.IPv4Dst, flow.IPProto, flow.SrcPort, flow.DstPort)
	case packet.TypeIPv6:
		q.Read(flow.IPv6Src, flow.IPv6Dst, flow.IPProto, flow.SrcPort, flow.DstPort)
	}
	return q.Key.Tuple()
}

// Admit starts the answer for a frame from a port that faces no switch. If that is
// unicast data from a bound address, it returns the sender and the flow.
// Otherwise it returns nil, and the answer is complete.
func (e *Edge) Admit(q *datapath.Query) (*Host, flow.Tuple) {
	if e.HandUp(q); len(q.Actions) == 0 {
		return nil, flow.Tuple{} // blocked
	}
	up := len(q.Actions)
	q.Actions = q.Actions[:0]
	h, t, forController := e.sort(q)
	if forController {
		q.Actions = q.Actions[:up]
	}
	return h, t
}

// HandUp sends the frame to the controller.
func (e *Edge) HandUp(q *datapath.Query) { e.up.Decide(q) }

// refusals gives the counter and the explanation for each refusal of guard.CheckFrame.
var refusals = [...]struct {
	reason flow.Drop
	why    string
}{
	guard.Malformed: {flow.DropMalformed, "it is malformed"},
	guard.Forged:    {flow.DropForged, "only switches may send encapsulated frames"},
	guard.BadSource: {flow.DropBadSource, "no host can have its source address"},
	guard.Reserved:  {flow.DropReserved, "no bridge forwards to this address"},
	guard.Tagged:    {flow.DropVLAN, "hosts may not send VLAN tags"},
}

// sort applies the source guard. It adds no action to a frame that is for the controller.
func (e *Edge) sort(q *datapath.Query) (_ *Host, t flow.Tuple, forController bool) {
	q.Read(flow.EthSrc, flow.EthDst, flow.EthType, flow.VLANID)
	q.Has(guard.FrameTraits)
	if v := guard.CheckFrame(&q.Key); v != guard.Passed {
		mesh.Refuse(q, refusals[v].reason, refusals[v].why)
		return nil, t, false
	}
	h := e.Host(q, q.Key.MAC(flow.EthSrc))
	if h == nil || h.Switch != e.self || h.Port != q.Key.In() {
		return nil, t, true
	}
	t = ReadTuple(q)
	q.Once = q.Once || t.Type == packet.TypeARP // its addresses are not in the flow table
	switch e.inside.CheckSender(&q.Key, h.guarded()) {
	case guard.Unicast:
		return h, t, false
	case guard.Discovery:
		return nil, t, !e.answer(q, h)
	case guard.Group:
		mesh.Refuse(q, flow.DropGroup, "this mode carries no broadcast or multicast")
		return nil, t, false
	case guard.Unbound:
		// The controller may bind an address that is announced, or one that hosts choose for themselves.
		q.Use(&e.unknown)
		if src := t.SrcAddr(); t.Type != packet.TypeARP && (!src.Is6() || !e.inside.Contains(src) || e.owners[src] != nil) {
			mesh.Refuse(q, flow.DropBadSource, "its IP source is not bound to its sender")
			return nil, t, false
		}
	}
	return nil, t, true
}

// answer tells a bound host who has a bound address, and reports whether it did.
func (e *Edge) answer(q *datapath.Query, h *Host) bool {
	q.Once = true
	sought := guard.Sought(&q.Key)
	owner := e.owners[sought]
	if owner == nil {
		return false
	}
	frame := guard.Answer(&q.Key, owner.MAC, owner.Gateway)
	if frame == nil {
		return false
	}
	mesh.Consume(q)
	if q.Tracing() {
		q.Note("this switch answers that %v is at %v", sought, owner.MAC)
	} else {
		e.cache.Send(h.Port, frame)
	}
	return true
}
