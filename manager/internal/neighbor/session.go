package neighbor

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"time"

	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
)

// session is the keys of one link. It is up once the peer has used them, which
// shows that the peer has accepted us too.
type session struct {
	Neighbor
	port         *port
	mac          packet.MAC
	run          [runLen]byte
	ours, theirs [shareLen]byte
	signer       ed25519.PublicKey
	expires      time.Time // zero for an open switch
	up           bool
	heard        int
	showUntil    int // the tick until which keep-alives carry our certificate

	out, in cipher.AEAD
	sent    uint64
	window  window
}

func (s *session) derive(key *ecdh.PrivateKey) error {
	theirs, err := ecdh.X25519().NewPublicKey(s.theirs[:])
	if err != nil {
		return err
	}
	secret, err := key.ECDH(theirs)
	if err != nil {
		return err
	}
	direction := func(from, to [shareLen]byte) (cipher.AEAD, error) {
		key, err := hkdf.Key(sha256.New, secret, append(from[:], to[:]...), "weir neighbor link 1", 32)
		if err != nil {
			return nil, err
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, err
		}
		return cipher.NewGCM(block)
	}
	if s.out, err = direction(s.ours, s.theirs); err == nil {
		s.in, err = direction(s.theirs, s.ours)
	}
	return err
}

// window remembers which of the last 64 counters were seen.
type window struct{ top, seen uint64 }

// admit reports whether a counter is new, and notes it.
func (w *window) admit(n uint64) bool {
	if n > w.top {
		w.seen, w.top = w.seen<<(n-w.top), n
	}
	bit := uint64(1) << (w.top - n) // 0 if it is too old
	fresh := bit&^w.seen != 0
	w.seen |= bit
	return fresh
}

func nonce(counter uint64) []byte { return be.AppendUint64(make([]byte, 4, 12), counter) }

func (m *Machine) seal(s *session, protocol Protocol, payload []byte) []byte {
	s.sent++
	b := m.header(s.port, kindSealed, s.mac, end{s.ID, s.PeerPort}).start(counterLen + 1 + len(payload) + tagLen)
	b = append(be.AppendUint64(b, s.sent), protocol)
	sealed := s.out.Seal(b[len(b):], nonce(s.sent), payload, b) // into the room that start left
	return pad(b[:len(b)+len(sealed)])
}

func (m *Machine) keepAlive(s *session) {
	var certificate []byte
	if m.ticks < s.showUntil {
		certificate = m.config.Credentials.Certificate.Raw
	}
	m.emit(s.port, m.seal(s, keepAlive, certificate))
}

func (m *Machine) onSealed(p *port, h header, frame []byte, now time.Time) string {
	const plain = headerLen + counterLen + 1
	if len(frame) < plain+tagLen {
		return "malformed"
	}
	s, counter, protocol := p.sessions[h.from], be.Uint64(frame[headerLen:]), frame[plain-1]
	if s == nil {
		return "stranger"
	}
	payload, err := s.in.Open(nil, nonce(counter), frame[plain:], frame[:plain])
	if err != nil {
		return "forged"
	}
	if !s.window.admit(counter) {
		return "replayed"
	}
	if protocol == goodbye {
		m.drop(s, "goodbye")
		return ""
	}
	if s.heard, s.mac = m.ticks, h.src; !s.up {
		s.up = true
		m.out.Changes = append(m.out.Changes, Change{Neighbor: s.Neighbor, Up: true})
	}
	if protocol != keepAlive {
		m.out.Messages = append(m.out.Messages, Message{s.Key, protocol, payload})
	} else if c := m.config.Credentials; c != nil && len(payload) > 0 && m.step(p) {
		if peer, err := identity.Verify(c.Root, payload, now); err == nil && peer.ID == s.ID && peer.Key.Equal(s.signer) {
			s.expires = peer.Expires
		}
	}
	return ""
}

// dismiss tells the peer too, which may still hear us when we cannot hear it.
func (m *Machine) dismiss(s *session, why string) {
	m.emit(s.port, m.seal(s, goodbye, nil))
	m.drop(s, why)
}

func (m *Machine) drop(s *session, why string) {
	delete(s.port.sessions, end{s.ID, s.PeerPort})
	if s.up {
		m.out.Changes = append(m.out.Changes, Change{Neighbor: s.Neighbor, Why: why})
	}
}
