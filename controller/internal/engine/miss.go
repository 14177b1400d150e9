package engine

import (
	"net/netip"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// miss is a frame from a switch, parsed.
type miss struct {
	at     session.End
	frame  []byte // the channel's buffer: whatever keeps it must copy it
	layout packet.Layout
	key    flow.Key
	src    netip.Addr // the IP address that the sender uses or claims, if any
	// again is set for a frame that has waited once, and may not wait for the
	// same thing twice.
	again waitKind
}

func (m *miss) sender() packet.MAC { return m.key.MAC(flow.EthSrc) }

func (e *Engine) packetIn(s *session.Switch, in *openflow.PacketIn) {
	e.misses++
	e.take(session.End{Switch: s, Port: in.In}, in.Frame, 0)
}

func (e *Engine) take(at session.End, frame []byte, again waitKind) {
	m := miss{at: at, frame: frame, again: again}
	m.layout.Parse(frame, false)
	m.key.Extract(frame, &m.layout, at.Port)
	switch {
	case m.layout.Traits&packet.Malformed != 0 || !m.sender().IsStation() || m.sender() == MAC:
		e.drops[dropMalformed]++
		return
	case m.key.MAC(flow.EthDst).IsLinkLocal():
		return // LLDP and the like, which no bridge forwards
	case !e.forHosts(at):
		e.stray(&m)
		return
	}
	h := e.hosts[m.sender()]
	if h != nil && h.at != at {
		h = nil
	}
	var released [][]byte
	if m.layout.Traits&packet.Fragment != 0 {
		var ready bool
		if h != nil { // only a bound host's fragments are worth holding
			ready, released, _ = e.fragments.Admit(&m.key, frame, &m.layout, e.now())
		}
		if h != nil && !ready {
			return
		}
	}
	if h == nil {
		e.newcomer(&m)
	} else {
		e.fromHost(h, &m)
	}
	for _, later := range released {
		e.take(at, later, again)
	}
}

// newcomer handles a frame from an address that is not bound to its port.
func (e *Engine) newcomer(m *miss) {
	mac, place := m.sender(), placeOf(m.at)
	old := e.hosts[mac]
	switch {
	case e.waiting[mac] != nil && e.waiting[mac].kind != forProbe:
		e.hold(mac, m)
	case !e.charge(nil, m):
	case binding.HostName(e.registry, mac) == "":
		e.refuse(m, dropUnregistered)
		e.block(m.at, mac, denialTime, kindDenial)
	case !binding.MayBeAt(e.registry, mac, place):
		e.refuse(m, dropWrongPort)
	case len(e.port(m.at).hosts) >= e.registry.Limits.PortHosts || old == nil && len(e.hosts) >= registry.MaxHosts:
		e.refuse(m, dropLimit)
	case m.again&forStore != 0:
		e.drops[dropBusy]++
	case old != nil && m.again&forOldPort == 0 && e.challenge(old):
		e.hold(mac, m)
	default:
		at := m.at
		e.store(m, func(b binding.Book) { b.Arrive(mac, place) }, func() { e.greet(mac, at) })
	}
}

// fromHost handles a frame from a host on its own port.
func (e *Engine) fromHost(h *host, m *miss) {
	if w := e.waiting[h.MAC]; w != nil && w.kind == forOldPort {
		e.dropWait(h.MAC, dropSpoofed) // it is still here, so the other was not it
	}
	if m.layout.Tagged() {
		if e.charge(h, m) {
			e.refuse(m, dropTagged)
		}
		return
	}
	t := tupleOf(&m.key)
	if c, way := e.find(t); c != nil && e.resume(c, way, m) || !e.charge(h, m) {
		return
	}
	m.src, _ = m.key.IPs()
	nd := m.layout.Discovery(m.frame)
	switch {
	case m.key.Type() == packet.TypeARP:
		m.src = m.key.Addr(flow.ARPSenderIP)
	case nd != nil && m.src.IsUnspecified():
		e.duplicateCheck(h, m)
		return
	}
	switch {
	case isDHCP(&m.key):
		e.dhcp(h, m)
	case m.src.IsUnspecified() && e.discovery(h, m):
	case e.classFor(h, m.src) == nil:
		e.claim(h, m, m.src)
	case e.discovery(h, m):
	case e.Rebound != nil && m.key.MAC(flow.EthDst) != MAC:
		e.handedUp(h, m, t)
	case m.key.MAC(flow.EthDst).IsGroup():
		e.toGroup(h, m, t)
	case m.key.MAC(flow.EthDst) == MAC:
		e.toStation(m)
	default:
		e.request(h, m, t)
	}
}

// claim binds an address that a host uses, if it may have it.
func (e *Engine) claim(h *host, m *miss, ip netip.Addr) {
	mac, owner := h.MAC, e.owners[ip]
	switch {
	case !binding.Claimable(e.registry, mac, ip) || ip == linkLocal || owner != nil && e.registry.HostByIP(ip) == nil || m.again&forAddress != 0:
		e.refuse(m, dropSpoofed)
	case e.waiting[mac] != nil:
		e.hold(mac, m)
	default:
		e.storeAs(forAddress, m, func(b binding.Book) { b.Claim(mac, ip) }, func() {})
	}
}

func (e *Engine) toStation(m *miss) {
	if _, dst := m.key.IPs(); dst == e.registry.Addresses.Controller {
		e.Station(m.frame[m.layout.L3:m.layout.End])
	} else {
		e.drops[dropNoHost]++
	}
}

// refuse drops a frame that the policy never sees, and journals it.
func (e *Engine) refuse(m *miss, reason int) {
	e.drops[reason]++
	v := describe(tupleOf(&m.key), m.at)
	v.Action, v.Reason = "deny", dropNames[reason]
	if h := e.hosts[m.sender()]; h != nil && h.at == m.at {
		v.SrcHost = h.Host
	} else {
		v.SrcHost = m.sender().String()
	}
	e.note(v)
}

func describe(t tuple, at session.End) journal.Verdict {
	return journal.Verdict{
		Time: time.Now(), Src: netip.AddrPortFrom(t.SrcAddr(), t.SrcPort), Dst: netip.AddrPortFrom(t.DstAddr(), t.DstPort),
		Type: t.Type, Proto: t.Proto, Switch: at.Switch.Name, Port: at.Port,
	}
}

func (e *Engine) note(v journal.Verdict) {
	e.verdicts[v.Action]++
	e.Note(v)
}
