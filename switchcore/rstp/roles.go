package rstp

import "slices"

// stepRole makes one move of the Port Role Transitions machine (17.29), and
// reports whether there was one.
func (b *Bridge) stepRole(p *port) bool {
	switch p.role {
	case Designated:
		return b.stepDesignated(p)
	case Root:
		return b.stepAgreement(p) || b.stepRoot(p)
	}
	p.fdWhile, p.rrWhile = b.delay(p), 0
	if p.role == Backup {
		p.rbWhile = 2 * helloTime
	}
	if !p.synced || p.sync || p.reRoot {
		p.synced, p.sync, p.reRoot = true, false, false
		return true
	}
	return b.stepAgreement(p)
}

// delay is the time in each state on the way to Forwarding, without an agreement.
func (b *Bridge) delay(p *port) int {
	if p.sendRSTP {
		return helloTime
	}
	return b.times.forwardDelay
}

// stepAgreement answers a proposal once no other port could close a loop.
func (b *Bridge) stepAgreement(p *port) bool {
	switch {
	case p.proposed && !p.agree:
		for _, each := range b.ports {
			each.sync = true
		}
		p.proposed = false
	case p.proposed, !p.agree && !slices.ContainsFunc(b.ports, func(o *port) bool { return !o.synced && o.role != Root }):
		p.proposed, p.sync, p.agree, p.newInfo = false, false, true, true
	default:
		return false
	}
	return true
}

func (b *Bridge) stepRoot(p *port) bool {
	p.rrWhile = b.times.forwardDelay
	recentRoot := func(o *port) bool { return o != p && o.rrWhile != 0 }
	switch {
	case p.state == Forwarding:
		p.reRoot = false
		return false
	case !p.reRoot:
		for _, each := range b.ports {
			each.reRoot = true
		}
	case p.fdWhile == 0 || p.rbWhile == 0 && !slices.ContainsFunc(b.ports, recentRoot):
		b.advance(p)
	default:
		return false
	}
	return true
}

func (b *Bridge) stepDesignated(p *port) bool {
	switch {
	case p.state != Forwarding && !p.agreed && !p.proposing && !p.operEdge:
		p.proposing, p.edgeDelayWhile, p.newInfo = true, migrateTime, true
	case !p.operEdge && p.Edge != EdgeOff && p.proposing && p.sendRSTP && p.edgeDelayWhile == 0: // 17.25
		p.operEdge = true
	case !p.synced && (p.state == Discarding || p.agreed || p.operEdge), p.sync && p.synced:
		p.rrWhile, p.synced, p.sync = 0, true, false
	case p.reRoot && p.rrWhile == 0:
		p.reRoot = false
	case (p.sync || p.reRoot || p.disputed) && !p.operEdge && p.state != Discarding:
		p.state, p.disputed, p.fdWhile = Discarding, false, b.delay(p)
	case (p.fdWhile == 0 || p.agreed || p.operEdge) && !p.reRoot && !p.sync && p.state != Forwarding:
		if b.advance(p); p.state == Forwarding {
			p.agreed = p.sendRSTP
		}
	default:
		return false
	}
	return true
}

func (b *Bridge) advance(p *port) {
	if p.state == Discarding {
		p.state, p.fdWhile = Learning, b.delay(p)
	} else {
		p.state, p.fdWhile = Forwarding, 0
	}
}

type changeState uint8

const (
	tcInactive changeState = iota
	tcLearning
	tcActive
)

// stepChange makes one move of the Topology Change machine (17.31).
func (b *Bridge) stepChange(p *port) bool {
	inTree := p.role == Root || p.role == Designated
	if p.tc != tcActive {
		p.rcvdTc, p.rcvdTcn, p.rcvdTcAck, p.tcProp = p.rcvdTc && p.state == Forwarding, false, false, false
	}
	switch {
	case p.tc == tcInactive && p.state != Discarding, p.tc == tcActive && (!inTree || p.operEdge):
		p.tc = tcLearning
	case p.tc == tcLearning && !inTree:
		p.tc, p.tcWhile, p.tcAck = tcInactive, 0, false
		b.relay.Flush(p.number)
	case p.tc == tcLearning && p.state == Forwarding && !p.operEdge:
		p.tc, p.newInfo = tcActive, true
		b.changes++
		b.announceChange(p)
		b.spreadChange(p)
	case p.tc != tcActive:
		return false
	case p.rcvdTc || p.rcvdTcn:
		if p.rcvdTcn {
			b.announceChange(p)
		}
		p.rcvdTc, p.rcvdTcn, p.tcAck = false, false, p.role == Designated
		b.spreadChange(p)
	case p.tcProp:
		p.tcProp = false
		b.announceChange(p)
		b.relay.Flush(p.number)
	case p.rcvdTcAck:
		p.rcvdTcAck, p.tcWhile = false, 0
	default:
		return false
	}
	return true
}

// announceChange is newTcWhile (17.21.7).
func (b *Bridge) announceChange(p *port) {
	if p.tcWhile != 0 {
		return
	}
	if p.tcWhile, p.newInfo = helloTime+1, true; !p.sendRSTP {
		p.tcWhile = b.times.maxAge + b.times.forwardDelay
	}
}

func (b *Bridge) spreadChange(from *port) {
	for _, p := range b.ports {
		p.tcProp = p.tcProp || p != from
	}
}
