package hosts

import (
	"net/netip"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// TickPeriod is how often Edge.Tick must be called.
const TickPeriod = 100 * time.Millisecond

// Miss is a frame that a switch has sent up.
type Miss struct {
	At     session.End
	Frame  []byte // the channel's buffer: whatever keeps it must copy it
	Layout packet.Layout
	Key    flow.Key
	Tuple  flow.Tuple
	// waited is what the frame has waited for already. It may not wait for the same thing twice.
	waited waitKind
}

// Opens reports a frame that opens a connection.
func (m *Miss) Opens() bool { return m.Key.Traits()&packet.Opens != 0 }

// Traffic is a mode's handling of data. It gets only frames that have passed the source guard.
type Traffic interface {
	// Resume is offered each unicast frame first. It takes those of flows that it has
	// decided already, and reports whether it did. It charges for them as it sees fit.
	Resume(from *Host, m *Miss) bool
	// Unicast and Group take the first frames of flows, which have been charged for.
	Unicast(from *Host, m *Miss)
	Group(from *Host, m *Miss)
	// Transit takes a frame from a switch or a middlebox, whose sender is not checked.
	Transit(m *Miss)
	// FindsHosts reports whether Unicast looks for a destination that has not spoken yet.
	// If not, the edge does so when it is asked for that host's address.
	FindsHosts() bool
}

// Edge takes the frames that switches send up.
type Edge struct {
	// Services takes IP packets for DNS and the portal. It is set before the first frame comes.
	Services func(ipPacket []byte)
	Limits   *Limiter
	Waits    *Waits

	table     *Table
	traffic   Traffic
	discovery discovery
	fragments flow.Fragments
	ticks     int
	misses    uint64
}

// NewEdge makes an edge, which does nothing until Start.
func NewEdge(t *Table) *Edge {
	e := &Edge{table: t, Limits: newLimiter(t)}
	e.Waits = newWaits(t, e.Limits, e.take)
	e.discovery = discovery{e}
	t.Watch(e.rebound)
	return e
}

// Start has the edge follow the sessions.
func (e *Edge) Start(traffic Traffic) {
	t := e.table
	e.traffic = traffic
	t.Sessions.Observe(session.Observer{
		Joined: func(s *session.Switch) {
			rules.SendMissesUp(s)
			t.eachPort(s, t.reviewPort)
		},
		Expelled: func(s *session.Switch) { t.eachPort(s, t.vacate) },
		Port:     func(s *session.Switch, n flow.Port, _ bool) { t.reviewPort(session.End{Switch: s, Port: n}) },
		Report: func(s *session.Switch) {
			for _, n := range s.Report.Neighbors {
				t.reviewPort(session.End{Switch: s, Port: n.Port})
			}
		},
		PacketIn: func(s *session.Switch, in *openflow.PacketIn) {
			e.misses++
			e.take(session.End{Switch: s, Port: in.In}, in.Frame, 0)
		},
	})
}

// Tick does what waits for time to pass. It counts ticks rather than reading the
// clock, so that a stalled controller does not mistake its own silence for a host's.
func (e *Edge) Tick() {
	e.ticks++
	e.Waits.tick()
	if e.ticks%int(time.Second/TickPeriod) == 0 {
		e.table.storeCorrections()
	}
}

// Collect reports the edge's metrics.
func (e *Edge) Collect(m metrics.Sink) {
	m.Counter("controller_misses_total", "Frames that switches sent up.", e.misses)
}

// rebound lets a host whose binding has changed try again at once.
func (e *Edge) rebound(h *Host, was *binding.Record) {
	if h.Present() && !was.Same(&h.Record) {
		rules.DeleteDenials(h.At.Switch, new(flow.Match).With(flow.EthSrc, h.MAC.Uint64()))
		e.Waits.found(h.MAC)
	}
}

func (e *Edge) take(at session.End, frame []byte, waited waitKind) {
	t, m := e.table, Miss{At: at, Frame: frame, waited: waited}
	m.Layout.Parse(frame, false)
	m.Key.Extract(frame, &m.Layout, at.Port)
	m.Tuple = m.Key.Tuple()
	h := t.byMAC[m.Tuple.SrcMAC]
	if h != nil && h.At != at {
		h = nil
	}
	switch verdict := guard.CheckFrame(&m.Key); {
	case verdict == guard.Reserved: // LLDP and the like
	case verdict == guard.Malformed || verdict == guard.BadSource:
		t.Outcomes.Drop(outcome.Malformed)
	case !t.forHosts(at) && verdict == guard.Passed:
		e.traffic.Transit(&m)
	case !t.forHosts(at):
		t.Outcomes.Drop(outcome.Stray)
	case verdict != guard.Passed:
		e.refuseFrame(h, &m, verdict)
	case h == nil:
		e.newcomer(&m)
	case m.Layout.Traits&packet.Fragment != 0:
		e.fragment(h, &m)
	default:
		e.fromHost(h, &m)
	}
}

func (e *Edge) refuseFrame(h *Host, m *Miss, verdict guard.Verdict) {
	switch {
	case !e.Limits.Charge(h, m):
	case verdict == guard.Tagged:
		e.Refuse(m, outcome.Tagged)
	default:
		e.Refuse(m, outcome.Forbidden)
	}
}

// fragment gives a fragment the ports of its datagram's first, for which it may have to wait.
func (e *Edge) fragment(h *Host, m *Miss) {
	ready, released, _ := e.fragments.Admit(&m.Key, m.Frame, &m.Layout, e.table.Clock.Elapsed())
	if !ready {
		return
	}
	m.Tuple = m.Key.Tuple()
	e.fromHost(h, m)
	for _, later := range released {
		e.take(m.At, later, m.waited)
	}
}

// newcomer handles a frame from an address that is not bound to its port.
func (e *Edge) newcomer(m *Miss) {
	t, mac, at := e.table, m.Tuple.SrcMAC, m.At
	old, place := t.byMAC[mac], placeOf(at)
	switch {
	case e.Waits.isBinding(mac):
		e.Waits.hold(mac, m)
	case !e.Limits.Charge(nil, m):
	case binding.HostName(t.registry, mac) == "":
		e.Refuse(m, outcome.Unregistered)
		rules.DropFrom(at, mac, rules.DenialTime, rules.Denial)
	case !binding.MayBeAt(t.registry, mac, place):
		e.Refuse(m, outcome.WrongPort)
	case len(t.port(at).hosts) >= t.registry.Limits.PortHosts || old == nil && len(t.byMAC) >= registry.MaxHosts:
		e.Refuse(m, outcome.Limit)
	case m.waited&forPort != 0:
		t.Outcomes.Drop(outcome.Busy)
	case old != nil && m.waited&forOldPort == 0 && e.Waits.challenge(old):
		e.Waits.hold(mac, m)
	default:
		e.Waits.store(forPort, m, func(b binding.Book) { b.Arrive(mac, place) }, func() {
			t.reviewPort(at) // which may have gone meanwhile
			e.discovery.greet(mac, at)
		})
	}
}

// fromHost handles a frame from a host on its own port.
func (e *Edge) fromHost(h *Host, m *Miss) {
	e.Waits.stillThere(h.MAC)
	verdict := e.table.inside.CheckSender(&m.Key, h.Rights)
	if verdict == guard.Unicast && e.traffic.Resume(h, m) || !e.Limits.Charge(h, m) {
		return
	}
	switch verdict {
	case guard.DHCP:
		e.serveDHCP(h, m)
	case guard.Probe:
		e.discovery.probe(h, m)
	case guard.Unbound:
		e.claim(h, m, guard.Source(&m.Key))
	case guard.Discovery:
		e.discovery.take(h, m)
	case guard.ForController:
		if m.Tuple.DstAddr() == e.table.registry.Addresses.Controller {
			e.ToServices(m)
		} else {
			e.table.Outcomes.Drop(outcome.NoHost)
		}
	case guard.Group:
		e.traffic.Group(h, m)
	case guard.Unicast:
		e.traffic.Unicast(h, m)
	}
}

// mayClaim reports whether a host may take an address by using it. A fixed address
// may go from one of its host's interfaces to another.
func (e *Edge) mayClaim(h *Host, ip netip.Addr) bool {
	t := e.table
	return binding.Claimable(t.registry, h.MAC, ip) && ip != guard.ControllerLinkLocal && (t.byIP[ip] == nil || t.registry.HostByIP(ip) != nil)
}

// claim binds an address that a host uses, if it may have it.
func (e *Edge) claim(h *Host, m *Miss, ip netip.Addr) {
	switch mac := h.MAC; {
	case !e.mayClaim(h, ip) || m.waited&forAddress != 0:
		e.Refuse(m, outcome.Spoofed)
	case e.Waits.byMAC[mac] != nil:
		e.Waits.hold(mac, m)
	default:
		e.Waits.store(forAddress, m, func(b binding.Book) { b.Claim(mac, ip) }, func() {})
	}
}

// ToServices passes a frame to DNS and the portal.
func (e *Edge) ToServices(m *Miss) { e.Services(m.Frame[m.Layout.L3:m.Layout.End]) }

// FromServices sends an IP packet of theirs to its host.
func (e *Edge) FromServices(ipPacket []byte) {
	if len(ipPacket) < packet.IPv4Len {
		return
	}
	if h := e.table.byIP[netip.AddrFrom4([4]byte(packet.IPv4(ipPacket).Addresses()[4:]))]; h != nil && h.Present() {
		rules.Emit(h.At, append(packet.AppendEthernet(nil, h.MAC, guard.ControllerMAC, packet.TypeIPv4), ipPacket...))
	}
}

// Refuse drops a frame that the policy never sees, and journals it.
func (e *Edge) Refuse(m *Miss, reason outcome.Reason) {
	sender := m.Tuple.SrcMAC.String()
	if h := e.table.byMAC[m.Tuple.SrcMAC]; h != nil && h.At == m.At {
		sender = h.Host
	}
	e.table.Outcomes.Drop(reason)
	e.table.Outcomes.Note(&m.Tuple, m.At, journal.Verdict{Action: "deny", Reason: reason.String(), SrcHost: sender})
}

// Flood sends a frame once to each port that has a chosen host.
func (e *Edge) Flood(frame []byte, chosen func(*Host) bool) {
	for at, port := range e.table.ports {
		for h := range port.hosts {
			if !chosen(h) {
				continue
			}
			if !e.Limits.takeCopy() {
				e.table.Outcomes.Drop(outcome.Limit)
				return
			}
			rules.Emit(at, frame)
			break
		}
	}
}
