// Package rstp is the Rapid Spanning Tree Protocol of IEEE 802.1D-2004, clause
// 17, without sockets or clocks. Variables have the standard's names.
//
// Each event runs the machines to rest, tells the Relay the new port states, and
// only then sends, so an agreement never leaves before the blocking that it
// promises. Role selection runs to its end at once, which makes the standard's
// selected and updtInfo needless. A disabled port is simply absent, and every
// link is taken to be point-to-point.
package rstp

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// The standard's defaults and limits. Times are in seconds.
const (
	DefaultPriority = 32768
	PriorityStep    = 4096
	MaxCost         = 200_000_000

	helloTime     = 2
	maxAge        = 20
	forwardDelay  = 15
	migrateTime   = 3
	transmitHold  = 6
	portPriority  = 0x8000
	portBits      = 0x0fff
	costAtOneMbit = 20_000_000
)

// Cost is the path cost for a speed in Mbit/s (17.14). An unknown speed, zero,
// counts as 1 Gbit/s.
func Cost(speed int) uint32 {
	if speed <= 0 {
		speed = 1000
	}
	return uint32(max(costAtOneMbit/speed, 1))
}

// Role is a port's place in the tree.
type Role string

// The roles.
const (
	Root       Role = "root"
	Designated Role = "designated"
	Alternate  Role = "alternate"
	Backup     Role = "backup"
)

// State is what a port does with frames.
type State string

// The states.
const (
	Discarding State = "discarding"
	Learning   State = "learning"
	Forwarding State = "forwarding"
)

// Edge says whether a port leads to hosts only. Any BPDU proves that it does not.
type Edge uint8

// The choices.
const (
	EdgeAuto Edge = iota // if nothing answers a proposal
	EdgeOn
	EdgeOff
)

// UnmarshalText reads auto, on or off.
func (e *Edge) UnmarshalText(text []byte) error {
	switch on, err := yamlfile.ParseBool(string(text)); {
	case string(text) == "auto":
		*e = EdgeAuto
	case err != nil:
		return fmt.Errorf("edge is auto, on or off, not %q", text)
	case on:
		*e = EdgeOn
	default:
		*e = EdgeOff
	}
	return nil
}

// PortConfig is one port's settings.
type PortConfig struct {
	Edge Edge   `yaml:"edge"`
	Cost uint32 `yaml:"cost"`
}

// Relay carries out a Bridge's decisions. It must not call the Bridge.
type Relay interface {
	// SetState reports a change. A new port is Discarding.
	SetState(n flow.Port, s State)
	// Flush forgets the addresses learned on a port.
	Flush(n flow.Port)
	Send(n flow.Port, m BPDU)
}

// Bridge is one bridge's part in the protocol.
type Bridge struct {
	id      BridgeID
	relay   Relay
	ports   []*port // by number
	root    vector
	times   times // to pass on
	changes uint64
}

type origin uint8

const (
	aged origin = iota
	mine
	received
)

type port struct {
	PortConfig
	number flow.Port
	id     uint16
	role   Role
	state  State
	told   State // to the relay

	infoIs origin
	vector vector
	times  times

	agree, agreed, proposed, proposing, sync, synced, reRoot, disputed bool
	operEdge, sendRSTP, newInfo                                        bool

	tc                                        changeState
	rcvdTc, rcvdTcn, rcvdTcAck, tcProp, tcAck bool

	edgeDelayWhile, fdWhile, helloWhen, mdelayWhile, rbWhile, rcvdInfoWhile, rrWhile, tcWhile, txCount int

	sent, heard uint64
}

// New makes a bridge without ports.
func New(id BridgeID, relay Relay) *Bridge {
	b := &Bridge{id: id, relay: relay}
	b.selectRoles()
	return b
}

func (b *Bridge) find(n flow.Port) (int, bool) {
	return slices.BinarySearchFunc(b.ports, n, func(p *port, n flow.Port) int { return cmp.Compare(p.number, n) })
}

// Enable adds a port whose link is up, or changes its settings. The cost must
// not be zero. A bridge has at most 4,095 ports; further ones stay Discarding.
func (b *Bridge) Enable(n flow.Port, config PortConfig) {
	at, found := b.find(n)
	if !found {
		if len(b.ports) == portBits {
			return
		}
		b.ports = slices.Insert(b.ports, at, &port{
			number: n, id: b.freeID(n), state: Discarding, told: Discarding, sendRSTP: true, synced: true,
			fdWhile: b.times.maxAge, mdelayWhile: migrateTime, edgeDelayWhile: migrateTime,
		})
	}
	p := b.ports[at]
	if p.Edge != config.Edge {
		p.operEdge = config.Edge == EdgeOn && p.heard == 0
	}
	p.PortConfig = config
	b.selectRoles()
	b.settle()
}

// freeID prefers the port's own number, which may not fit in twelve bits.
func (b *Bridge) freeID(n flow.Port) uint16 {
	id := uint16(min(n, portBits))
	for slices.ContainsFunc(b.ports, func(p *port) bool { return p.id&portBits == id }) {
		id = cmp.Or(id-1, portBits)
	}
	return portPriority | id
}

// Disable removes a port whose link went down. The relay hears no more of it.
func (b *Bridge) Disable(n flow.Port) {
	if at, found := b.find(n); found {
		b.ports = slices.Delete(b.ports, at, at+1)
		b.selectRoles()
		b.settle()
	}
}

// Tick must be called once a second.
func (b *Bridge) Tick() {
	for _, p := range b.ports {
		for _, t := range []*int{
			&p.edgeDelayWhile, &p.fdWhile, &p.helloWhen, &p.mdelayWhile, &p.rbWhile, &p.rcvdInfoWhile, &p.rrWhile, &p.tcWhile, &p.txCount,
		} {
			*t = max(*t-1, 0)
		}
		if p.infoIs == received && p.rcvdInfoWhile == 0 {
			p.infoIs = aged
		}
	}
	b.selectRoles()
	b.settle()
}

func (b *Bridge) settle() {
	for moved := true; moved; {
		moved = false
		for _, p := range b.ports {
			for b.stepRole(p) || b.stepChange(p) {
				moved = true
			}
		}
	}
	// Ports close before others open, since frames move meanwhile.
	for _, opening := range []bool{false, true} {
		for _, p := range b.ports {
			if p.told != p.state && opening == (p.state == Forwarding) {
				p.told = p.state
				b.relay.SetState(p.number, p.state)
			}
		}
	}
	for _, p := range b.ports {
		b.transmit(p)
	}
}

// transmit is the Port Transmit machine (17.26).
func (b *Bridge) transmit(p *port) {
	notifying := p.role == Root && p.tcWhile != 0
	if p.helloWhen == 0 {
		p.helloWhen, p.newInfo = helloTime, p.newInfo || p.role == Designated || notifying
	}
	if !p.newInfo || p.txCount >= transmitHold {
		return
	}
	p.newInfo = false
	m := BPDU{vector: b.offer(p), times: b.times, flags: flagIf(p.tcWhile != 0, flagChange)}
	switch {
	case p.sendRSTP:
		m.kind = kindRapid
		m.flags |= roleFlags[p.role] | flagIf(p.proposing, flagProposal) | flagIf(p.agree, flagAgreement) |
			flagIf(p.state != Discarding, flagLearning) | flagIf(p.state == Forwarding, flagForwarding)
	case p.role == Designated:
		m.flags |= flagIf(p.tcAck, flagChangeAck)
	case notifying:
		m = BPDU{kind: kindChange}
	default:
		return
	}
	p.tcAck, p.helloWhen = false, helloTime
	p.txCount++
	p.sent++
	b.relay.Send(p.number, m)
}

var roleFlags = map[Role]uint8{Root: flagRoot, Designated: flagDesignated, Alternate: flagAlternate, Backup: flagAlternate}

func flagIf(on bool, flag uint8) uint8 {
	if on {
		return flag
	}
	return 0
}

// Status is a bridge's view of the tree.
type Status struct {
	Bridge  string       `json:"bridge"`
	Root    string       `json:"root"`
	Cost    uint32       `json:"cost"`
	Changes uint64       `json:"topology_changes"`
	Ports   []PortStatus `json:"ports"`
}

// PortStatus describes an enabled port.
type PortStatus struct {
	Number     flow.Port `json:"number"`
	Role       Role      `json:"role"`
	State      State     `json:"state"`
	Cost       uint32    `json:"cost"`
	Edge       bool      `json:"edge"`
	Rapid      bool      `json:"rapid"`      // false toward a neighbor that speaks only STP
	Designated string    `json:"designated"` // the bridge that serves the link
	Sent       uint64    `json:"bpdus_sent"`
	Received   uint64    `json:"bpdus_received"`
}

// Status describes the bridge, with its ports in order.
func (b *Bridge) Status() Status {
	s := Status{b.id.String(), b.root.root.String(), b.root.cost, b.changes, []PortStatus{}}
	for _, p := range b.ports {
		s.Ports = append(s.Ports, PortStatus{p.number, p.role, p.state, p.Cost, p.operEdge, p.sendRSTP, p.vector.bridge.String(), p.sent, p.heard})
	}
	return s
}
