package neighbor

import (
	"slices"

	"github.com/weirswitch/weir/internal/packet"
)

// A port that faces a revoked switch is barred: it must carry no data, or that switch would
// pass for a host with many addresses. Only a handshake bars a port, and a handshake cannot
// be recorded and played again, so a host without the revoked key cannot shut a port.
//
// Silence lifts no bar, since the revoked switch could simply stop its hellos. Nor does a
// good neighbor on the same segment. A bar is lifted once the revoked switch is no longer
// heard, and either
//
//   - a neighbor on that port has its name or its interface's address, as after a new
//     enrolment, or
//   - the port has lost its carrier since, as when the cable is moved. A far end that does
//     that on purpose gains no more than any host that is plugged in.

// Timers and limits, all chosen.
const (
	// quietTicks without a proof show that a switch has gone. It is over two idleHelloTicks.
	quietTicks = 50
	// A carrier that is missing in the first startTicks does not count as a moved cable,
	// since a card may reset when the switch takes it over.
	startTicks = 200
	// MaxBars is the most that are kept. Beyond it, only a port's first is.
	MaxBars = 1024
)

// Bar says that a port faces a revoked switch. It names the port, since numbers may change
// with a restart.
type Bar struct {
	Port string     `json:"port"`
	ID   packet.MAC `json:"id"`
	Name string     `json:"name"`
	MAC  packet.MAC `json:"mac"` // of that switch's interface
}

type bar struct {
	Bar
	heard     int  // the tick of the last proof
	unplugged bool // since then
}

// Bars lists the bars, the oldest first.
func (m *Machine) Bars() []Bar {
	list := []Bar{}
	for _, b := range m.bars {
		list = append(list, b.Bar)
	}
	return list
}

// RestoreBars takes what Bars gave before a restart.
func (m *Machine) RestoreBars(list []Bar) {
	for _, b := range list {
		m.bars, m.out.Barring = append(m.bars, &bar{Bar: b, heard: m.ticks}), true
	}
}

func (m *Machine) bar(p *port, id packet.MAC, name string, mac packet.MAC) {
	barred := false
	for _, b := range m.bars {
		if b.Port == p.name && b.ID == id {
			b.heard, b.unplugged = m.ticks, false
			return
		}
		barred = barred || b.Port == p.name
	}
	if len(m.bars) < MaxBars || !barred {
		m.RestoreBars([]Bar{{p.name, id, name, mac}})
	}
}

func (m *Machine) renameBars(from, to string) {
	for _, b := range m.bars {
		if b.Port == from && from != to {
			b.Port, m.out.Barring = to, true
		}
	}
}

// named finds a port that has a carrier, or returns nil.
func (m *Machine) named(name string) *port {
	for _, p := range m.ports {
		if p.name == name {
			return p
		}
	}
	return nil
}

func (m *Machine) noteUnplugged() {
	for _, b := range m.bars {
		// A bar that was heard of in this run has had its carrier, so the start is over for it.
		if (m.ticks >= startTicks || b.heard > 0) && m.named(b.Port) == nil {
			b.unplugged = true
		}
	}
}

func (m *Machine) reviewBars() {
	m.noteUnplugged()
	before := len(m.bars)
	m.bars = slices.DeleteFunc(m.bars, m.mayLift)
	m.out.Barring = m.out.Barring || len(m.bars) != before
}

func (m *Machine) mayLift(b *bar) bool {
	p := m.named(b.Port)
	if p == nil || m.ticks-max(b.heard, p.upAt) < quietTicks {
		return false
	}
	for _, s := range p.sessions {
		if s.up && (s.Name == b.Name || s.mac == b.MAC) {
			return true
		}
	}
	return b.unplugged
}
