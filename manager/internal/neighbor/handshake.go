package neighbor

import (
	"crypto/ecdh"
	"crypto/ed25519"
	crand "crypto/rand"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/textfile"
)

// The handlers of frames return the reason for a refusal, or "".

func (m *Machine) hello(p *port) {
	m.emit(p, append(m.header(p, kindHello, Group, end{}).start(runLen), p.run[:]...))
}

func (m *Machine) step(p *port) bool { return p.steps.Take(time.Duration(m.ticks)*Tick, 1) }

// attempt finds or starts a handshake. It is nil if the port is over its limits.
func (m *Machine) attempt(p *port, peer end) *attempt {
	a := p.attempts[peer]
	if a == nil && len(p.attempts) >= MaxPerPort || !m.step(p) {
		return nil
	}
	if a == nil {
		key, err := ecdh.X25519().GenerateKey(crand.Reader)
		if err != nil {
			return nil
		}
		a = &attempt{key: key, started: m.ticks}
		p.attempts[peer] = a
	}
	return a
}

func (m *Machine) onHello(p *port, h header, body []byte) string {
	if len(body) != runLen {
		return "malformed"
	}
	if s := p.sessions[h.from]; s != nil && s.run == [runLen]byte(body) {
		return ""
	}
	a := m.attempt(p, h.from)
	if a == nil {
		return "limit"
	}
	m.emit(p, append(m.header(p, kindChallenge, h.src, h.from).start(shareLen), a.key.PublicKey().Bytes()...))
	return ""
}

func (m *Machine) onChallenge(p *port, h header, body []byte) string {
	if len(body) != shareLen {
		return "malformed"
	}
	if s := p.sessions[h.from]; s != nil && s.theirs == [shareLen]byte(body) && s.up {
		return "" // overtaken by the proof
	}
	a := m.attempt(p, h.from)
	if a == nil {
		return "limit"
	}
	m.prove(p, h, a, body, 0)
	return ""
}

// prove signs both shares, and with them the addresses and ports of both ends.
func (m *Machine) prove(p *port, asker header, a *attempt, theirs []byte, flags uint8) {
	c, who, signatureLen := m.config.Credentials, []byte(m.config.Name), 0
	if c != nil {
		who, signatureLen = c.Certificate.Raw, ed25519.SignatureSize
	}
	h, body := m.header(p, kindProof, asker.src, asker.from), slices.Concat(a.key.PublicKey().Bytes(), theirs, p.run[:], who)
	h.flags |= flags
	frame := append(h.start(len(body)+signatureLen), body...)
	if c != nil {
		frame = append(frame, ed25519.Sign(c.Private, append([]byte(signedContext), frame...))...)
	}
	m.emit(p, frame)
}

func (m *Machine) onProof(p *port, h header, frame []byte, now time.Time) string {
	const fixed = 2*shareLen + runLen
	body := frame[headerLen:]
	if len(body) < fixed {
		return "malformed"
	}
	theirs, ours := [shareLen]byte(body), [shareLen]byte(body[shareLen:])
	a, old := p.attempts[h.from], p.sessions[h.from]
	switch {
	case old != nil && old.theirs == theirs && old.ours == ours:
		return "" // both ends began at once
	case a == nil || [shareLen]byte(a.key.PublicKey().Bytes()) != ours:
		return "replayed"
	case old == nil && len(p.sessions) >= MaxPerPort || !m.step(p):
		return "limit"
	}
	peer, reason := m.identify(h, frame, body[fixed:], now)
	if reason == "revoked" { // it has signed this attempt's share, so this is no recording
		m.bar(p, peer.ID, peer.Name, h.src)
	}
	if reason != "" {
		a.refused = true
		return reason
	}
	s := &session{
		Neighbor: Neighbor{Key{p.number, h.from.id, h.from.port}, peer.Name}, port: p, mac: h.src, heard: m.ticks,
		run: [runLen]byte(body[2*shareLen:]), ours: ours, theirs: theirs, signer: peer.Key, expires: peer.Expires,
	}
	if s.derive(a.key) != nil {
		return "malformed"
	}
	if old != nil && old.run != s.run {
		m.drop(old, "restarted")
	} else if old != nil {
		s.up = old.up
	}
	delete(p.attempts, h.from)
	p.sessions[h.from] = s
	if h.flags&flagFinal == 0 {
		m.prove(p, h, a, theirs[:], flagFinal)
	}
	m.keepAlive(s)
	return ""
}

// identify checks the end of a proof: a certificate and a signature, or a name.
func (m *Machine) identify(h header, frame, who []byte, now time.Time) (peer identity.Peer, reason string) {
	c := m.config.Credentials
	if c == nil {
		return identity.Peer{Name: textfile.Printable(string(who[:min(len(who), maxName)]))}, ""
	}
	if len(who) < ed25519.SignatureSize {
		return peer, "malformed"
	}
	signed := len(frame) - ed25519.SignatureSize
	peer, err := identity.Verify(c.Root, who[:len(who)-ed25519.SignatureSize], now)
	switch {
	case err != nil:
		return peer, identity.Reason(err)
	case peer.ID != h.from.id || !ed25519.Verify(peer.Key, append([]byte(signedContext), frame[:signed]...), frame[signed:]):
		return peer, "forged"
	case m.revoked[peer.ID]:
		return peer, "revoked"
	}
	return peer, ""
}
