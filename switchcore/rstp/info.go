package rstp

import (
	"math"

	"github.com/weirswitch/weir/internal/flow"
)

// Receive takes a BPDU: the Port Receive, Protocol Migration and Port
// Information machines (17.23, 17.24, 17.27).
func (b *Bridge) Receive(n flow.Port, m BPDU) {
	at, found := b.find(n)
	if !found {
		return
	}
	p, rapid := b.ports[at], m.kind == kindRapid
	p.heard++
	p.operEdge, p.edgeDelayWhile = false, migrateTime
	if p.mdelayWhile == 0 && p.sendRSTP != rapid {
		p.sendRSTP, p.mdelayWhile, p.newInfo = rapid, migrateTime, true
	}
	switch role := m.flags & flagRole; {
	case m.kind == kindChange:
		p.rcvdTcn = true
	case m.vector.sameSender(b.offer(p)): // its own, reflected
	case !rapid || role == flagDesignated:
		p.hearDesignated(&m)
	case role != 0 && m.vector.compare(p.vector) >= 0:
		p.agreed = m.has(flagAgreement)
		p.proposing = p.proposing && !p.agreed
		p.hearChange(&m)
	}
	b.selectRoles()
	b.settle()
}

func (p *port) hearDesignated(m *BPDU) {
	order := m.vector.compare(p.vector)
	if order > 0 && !m.vector.sameSender(p.vector) {
		// A worse bridge that opens its end cannot be hearing this one.
		if p.role == Designated && m.has(flagLearning) {
			p.disputed, p.agreed = true, false
		}
		return
	}
	// The ranges of 17.14, but with the shorter forward delay that Linux allows.
	t := times{m.times.age, min(max(m.times.maxAge, 6), 40), min(max(m.times.hello, 1), 10), min(max(m.times.forwardDelay, 2), 30)}
	if order != 0 || t != p.times {
		p.agreed, p.proposing, p.disputed = false, false, false
		p.agree = p.agree && p.infoIs == received && order <= 0
		p.infoIs, p.vector, p.times = received, m.vector, t
	}
	p.proposed = p.proposed || m.has(flagProposal)
	p.hearChange(m)
	if p.rcvdInfoWhile = 3 * t.hello; t.age >= t.maxAge {
		p.infoIs = aged
	}
}

func (p *port) hearChange(m *BPDU) {
	p.rcvdTc, p.rcvdTcAck = p.rcvdTc || m.has(flagChange), p.rcvdTcAck || m.has(flagChangeAck)
}

// offer is the designated priority vector: what the bridge can give a link.
func (b *Bridge) offer(p *port) vector { return vector{b.root.root, b.root.cost, b.id, p.id} }

func (b *Bridge) isOwn(v vector) bool { return (v.bridge^b.id)&addressBits == 0 }

// selectRoles is updtRolesTree (17.21.25) and the UPDATE that follows it.
func (b *Bridge) selectRoles() {
	var rootPort *port
	b.root, b.times = vector{root: b.id, bridge: b.id}, times{0, maxAge, helloTime, forwardDelay}
	for _, p := range b.ports {
		if p.infoIs != received || b.isOwn(p.vector) {
			continue
		}
		path := p.vector
		path.cost += min(p.Cost, math.MaxUint32-path.cost)
		if order := path.compare(b.root); order < 0 || order == 0 && rootPort != nil && p.id < rootPort.id {
			rootPort, b.root, b.times = p, path, times{p.times.age + 1, p.times.maxAge, helloTime, p.times.forwardDelay}
		}
	}
	for _, p := range b.ports {
		switch offer := b.offer(p); {
		case p == rootPort:
			p.role = Root
		case p.infoIs == received && offer.compare(p.vector) >= 0:
			if p.role, p.state = Alternate, Discarding; b.isOwn(p.vector) {
				p.role = Backup
			}
		case p.infoIs != mine || p.vector != offer || p.times != b.times:
			p.proposing, p.proposed, p.agree = false, false, false
			p.agreed = p.agreed && p.infoIs == mine && offer.compare(p.vector) <= 0
			p.synced = p.synced && p.agreed
			p.role, p.infoIs, p.vector, p.times, p.newInfo = Designated, mine, offer, b.times, true
		}
	}
}
