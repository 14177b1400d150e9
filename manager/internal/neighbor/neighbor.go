// Package neighbor finds the switches at the other ends of a switch's links,
// and carries authenticated messages to them.
//
// A hello proves nothing: it only draws a challenge. Each side then signs the
// other's fresh key share, and the shares give keys for that one link. All that
// follows is sealed and numbered, so a recording is of no use on any port.
//
// A Machine has no sockets and no clock. It counts ticks, so a process that
// stalls does not blame its neighbors for the silence.
package neighbor

import (
	"cmp"
	"crypto/ecdh"
	crand "crypto/rand"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
)

// Tick is how often Machine.Tick is to be called.
const Tick = 50 * time.Millisecond

// Timers and limits, all chosen.
const (
	helloTicks     = 4
	idleHelloTicks = 20  // on a port that has had no neighbor for a while
	eagerTicks     = 100 // that while
	deadTicks      = 20
	partingTicks   = 10
	lldpTicks      = 100

	// MaxPerPort is the most neighbors on one port, and the most handshakes.
	MaxPerPort = 32
	// Handshake steps on one port: each costs at most a few public-key operations.
	stepRate, stepBurst = 100, 4 * MaxPerPort
)

// Protocol says whom a message is for.
type Protocol = byte

// The protocols. Those below Tree are the machine's own.
const (
	keepAlive Protocol = iota
	goodbye
	Tree
	Upward
	Downward
	// FirstFree and those above it are for other packages.
	FirstFree Protocol = 16
)

// Key names a link to a neighbor. Two cables to one switch are two neighbors.
type Key struct {
	Port     flow.Port  `json:"port"`
	ID       packet.MAC `json:"id"`
	PeerPort flow.Port  `json:"peer_port"`
}

// Compare orders keys by port first.
func (k Key) Compare(o Key) int {
	return cmp.Or(cmp.Compare(k.Port, o.Port), k.ID.Compare(o.ID), cmp.Compare(k.PeerPort, o.PeerPort))
}

// Neighbor is a switch that is heard on a port, and hears us.
type Neighbor struct {
	Key
	Name string `json:"name"`
}

// Change is the coming or going of a neighbor.
type Change struct {
	Neighbor
	Up  bool
	Why string // it went: carrier, silent, goodbye, restarted, revoked or expired
}

// Message is what a neighbor sent.
type Message struct {
	From     Key
	Protocol Protocol
	Payload  []byte
}

// Refusal is a frame that was not believed. docs/protocols.md lists the reasons.
type Refusal struct {
	Port    flow.Port
	Claimed packet.MAC
	Reason  string
}

// Frame is to be sent.
type Frame struct {
	Port flow.Port
	Data []byte
}

// Output is the work that calls have left. Changes come before Messages.
type Output struct {
	Frames   []Frame
	Changes  []Change
	Messages []Message
	Refusals []Refusal
	// Barring says that Bars has changed. That is to be acted on before Changes, so that a
	// port which has lost a revoked neighbor never passes for a host's.
	Barring bool
}

// Config says who a switch is. Without Credentials it is open: it believes any
// other open switch, and no enrolled switch believes it.
type Config struct {
	Credentials *identity.Credentials
	ID          packet.MAC // of an open switch; random if zero
	Name        string     // of an open switch
}

// Machine is one switch's side of the protocol. It is not safe for concurrent use.
type Machine struct {
	config  Config
	ports   map[flow.Port]*port
	revoked map[packet.MAC]bool
	bars    []*bar
	ticks   int
	out     Output
}

type port struct {
	number   flow.Port
	name     string
	mac      packet.MAC
	run      [runLen]byte // drawn when the port comes up, so that peers notice a restart
	upAt     int
	busyAt   int // when it last had a session
	steps    throttle.Bucket
	attempts map[end]*attempt
	sessions map[end]*session
	parting  map[end]*session // with revoked switches; see Revoke
}

// attempt is a challenge that awaits its proof. It is good for one.
type attempt struct {
	key     *ecdh.PrivateKey
	started int
	refused bool // a proof came, and was counted under its own reason
}

// New makes a machine without ports.
func New(c Config) *Machine {
	if c.Credentials != nil {
		c.ID, c.Name = c.Credentials.ID, c.Credentials.Name
	}
	c.ID = cmp.Or(c.ID, identity.NewID())
	c.Name = cmp.Or(c.Name[:min(len(c.Name), maxName)], c.ID.String())
	return &Machine{config: c, ports: map[flow.Port]*port{}}
}

// Self is the switch's ID and name.
func (m *Machine) Self() (packet.MAC, string) { return m.config.ID, m.config.Name }

// Take returns the work that has gathered.
func (m *Machine) Take() (out Output) {
	out, m.out = m.out, Output{}
	return out
}

// PortUp starts discovery on a port, if it is not running there already.
func (m *Machine) PortUp(n flow.Port, name string, mac packet.MAC) {
	if p := m.ports[n]; p != nil {
		m.renameBars(p.name, name)
		p.name, p.mac = name, mac
		return
	}
	p := &port{number: n, name: name, mac: mac, upAt: m.ticks, busyAt: m.ticks, attempts: map[end]*attempt{}, sessions: map[end]*session{}, parting: map[end]*session{}}
	_, _ = crand.Read(p.run[:])
	p.steps.Set(stepRate, stepBurst)
	m.ports[n] = p
	m.hello(p)
	m.emit(p, lldp(m.config.ID, m.config.Name, p))
}

// PortDown drops a port's neighbors at once.
func (m *Machine) PortDown(n flow.Port) {
	if p := m.ports[n]; p != nil {
		for _, s := range p.sessions {
			m.drop(s, "carrier")
		}
		delete(m.ports, n)
		m.noteUnplugged()
	}
}

// Leave tells every neighbor that the switch is stopping.
func (m *Machine) Leave() {
	for s := range m.sessions {
		m.dismiss(s, "goodbye")
	}
	clear(m.ports)
}

// Renew takes a newer certificate, and shows it to the neighbors.
func (m *Machine) Renew(c *identity.Credentials) {
	m.config.Credentials = c
	for s := range m.sessions {
		s.showUntil = m.ticks + 2*deadTicks // a neighbor that misses all of these is gone
		m.keepAlive(s)
	}
}

// Revoke replaces the set of switches that are not to be believed, and bars the ports that
// face one. Nothing more is taken from such a neighbor. Downward messages still reach it for
// a moment, since the controller's word that it is expelled may be just behind this news.
func (m *Machine) Revoke(ids []packet.MAC) {
	m.revoked = map[packet.MAC]bool{}
	for _, id := range ids {
		m.revoked[id] = true
	}
	for s := range m.sessions {
		if m.revoked[s.ID] {
			m.refuse(s.port, s.ID, "revoked")
			m.bar(s.port, s.ID, s.Name, s.mac)
			m.drop(s, "revoked")
			s.heard, s.port.parting[end{s.ID, s.PeerPort}] = m.ticks, s
		}
	}
}

func (m *Machine) sessions(yield func(*session) bool) {
	for _, p := range m.ports {
		for _, s := range p.sessions {
			if !yield(s) {
				return
			}
		}
	}
}

// List gives the neighbors in order.
func (m *Machine) List() []Neighbor {
	list := []Neighbor{}
	for s := range m.sessions {
		if s.up {
			list = append(list, s.Neighbor)
		}
	}
	slices.SortFunc(list, func(a, b Neighbor) int { return a.Compare(b.Key) })
	return list
}

// Facing reports whether a port has a neighbor.
func (m *Machine) Facing(n flow.Port) bool {
	if p := m.ports[n]; p != nil {
		for _, s := range p.sessions {
			if s.up {
				return true
			}
		}
	}
	return false
}

// Seal makes the frame that carries a message out of to.Port. It is nil if there
// is no such neighbor or the payload is over MaxPayload.
func (m *Machine) Seal(to Key, protocol Protocol, payload []byte) []byte {
	if p := m.ports[to.Port]; p != nil && protocol >= Tree && len(payload) <= MaxPayload {
		if s := p.sessions[end{to.ID, to.PeerPort}]; s != nil && s.up {
			return m.seal(s, protocol, payload)
		}
		if s := p.parting[end{to.ID, to.PeerPort}]; s != nil && protocol == Downward {
			return m.seal(s, protocol, payload)
		}
	}
	return nil
}

// Tick sends what is due and drops who is silent. The time is for certificates.
func (m *Machine) Tick(now time.Time) {
	m.ticks++
	m.reviewBars()
	for _, p := range m.ports {
		age := m.ticks - p.upAt
		for peer, a := range p.attempts {
			if m.ticks-a.started >= deadTicks {
				delete(p.attempts, peer)
				if !a.refused {
					m.refuse(p, peer.id, "unproven")
				}
			}
		}
		for peer, s := range p.parting {
			if m.ticks-s.heard >= partingTicks {
				m.emit(p, m.seal(s, goodbye, nil))
				delete(p.parting, peer)
			}
		}
		for _, s := range p.sessions {
			p.busyAt = m.ticks
			switch {
			case m.ticks-s.heard >= deadTicks:
				m.dismiss(s, "silent")
			case !s.expires.IsZero() && now.After(s.expires):
				m.refuse(p, s.ID, "expired")
				m.dismiss(s, "expired")
			case age%helloTicks == 0 || !s.up:
				m.keepAlive(s)
			}
		}
		// A device may lose the first frames after its carrier comes.
		if age < helloTicks || age%idleHelloTicks == 0 || age%helloTicks == 0 && m.ticks-p.busyAt < eagerTicks {
			m.hello(p)
		}
		if age%lldpTicks == 0 || age == idleHelloTicks {
			m.emit(p, lldp(m.config.ID, m.config.Name, p))
		}
	}
}

// Receive takes a frame, which it does not keep.
func (m *Machine) Receive(n flow.Port, frame []byte, now time.Time) {
	p := m.ports[n]
	if p == nil {
		return
	}
	h, frame, ok := parse(frame)
	var reason string
	switch open := h.flags&flagOpen != 0; {
	case !ok:
		reason = "malformed"
	case h.from.id == m.config.ID || h.kind != kindHello && h.to != (end{m.config.ID, n}):
		if !m.Facing(n) { // on a segment that switches share, such frames are usual
			reason = "misdirected"
		}
	case open != (m.config.Credentials == nil):
		reason = "mode"
	case h.kind == kindHello:
		reason = m.onHello(p, h, frame[headerLen:])
	case h.kind == kindChallenge:
		reason = m.onChallenge(p, h, frame[headerLen:])
	case h.kind == kindProof:
		reason = m.onProof(p, h, frame, now)
	case h.kind == kindSealed:
		reason = m.onSealed(p, h, frame, now)
	default:
		reason = "version"
	}
	if reason != "" {
		m.refuse(p, h.from.id, reason)
	}
}

func (m *Machine) refuse(p *port, claimed packet.MAC, reason string) {
	m.out.Refusals = append(m.out.Refusals, Refusal{p.number, claimed, reason})
}

func pad(frame []byte) []byte { return append(frame, make([]byte, max(0, minFrame-len(frame)))...) }

func (m *Machine) emit(p *port, frame []byte) {
	m.out.Frames = append(m.out.Frames, Frame{p.number, pad(frame)})
}

func (m *Machine) header(p *port, kind packet.Kind, dst packet.MAC, to end) header {
	h := header{dst: dst, src: p.mac, kind: kind, from: end{m.config.ID, p.number}, to: to}
	if m.config.Credentials == nil {
		h.flags = flagOpen
	}
	return h
}
