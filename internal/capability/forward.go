package capability

import (
	"crypto/sha256"
	"crypto/subtle"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Attach puts a capability on a host's frame, and takes the frame's Ethernet
// and IP addresses out, from the checksums too. A refused frame is unchanged.
// ARP is refused, since its body is nothing but hosts' addresses.
func Attach(f *flow.Frame, c Capability) Reason {
	frame := f.Bytes()
	var l packet.Layout
	if l.Parse(frame, false); l.Traits&packet.Malformed != 0 || !c.Valid() {
		return Malformed
	}
	at, n := addressesIn(l.Type)
	if n != int(c[atAddresses]) || l.Type == packet.TypeARP {
		return WrongService
	}
	if c.Overhead() > f.Start {
		return NoRoom
	}
	if n != 0 {
		var zero [32]byte
		l.FinishChecksum(frame)
		setAddresses(frame, &l, zero[:n])
		f.Remove(l.L3+at, n)
	}
	f.Start += packet.AddressesLen
	end, tags, _ := extent(c)
	payload := f.Bytes()
	header := f.Insert(0, end+tags*tagLen)
	copy(header, c[:end])
	if tags != 0 {
		sum := sha256.Sum256(payload)
		for i := range tags {
			tag := tagKey(c[end+i*len(tagKey{}):]).tag(&sum)
			copy(header[end+i*tagLen:], tag[:])
		}
	}
	return OK
}

func setAddresses(frame []byte, l *packet.Layout, both []byte) {
	l.SetAddress(frame, both[:len(both)/2], false)
	l.SetAddress(frame, both[len(both)/2:], true)
}

// Step is what a switch learns from its layer.
type Step struct {
	ID      ID
	Expiry  Time
	In, Out flow.Port // a revocation is pushed back through In
	Flags   Flags
	Last    bool // the frame is the host's own again
}

// Peel checks and removes the outermost layer of a frame that came in by a
// port. The last layer restores the host's frame. The caller then looks for the
// ID among its revocations and sends the frame to Out. A refused frame is
// spoiled. Peel does not allocate, and workers may share a ring.
func Peel(f *flow.Frame, ring *Ring, in flow.Port, now Time) (Step, Reason) {
	b := f.Bytes()
	end, tags, ok := extent(b)
	payload := end + tags*tagLen
	if !ok || len(b) < payload+2 {
		return Step{}, Malformed
	}
	key := ring.find(b[atID], b[headerLen])
	if key == nil {
		return Step{}, UnknownKey
	}
	last, inner := b[atCounts]&15 == 1, headerLen+layerLen
	if last {
		inner = end
	}
	nonce, sealed := b[atNonce:headerLen], b[headerLen+1:inner]
	plain, err := key.layers.Open(sealed[:0], nonce, sealed, b[inner:end])
	if err != nil {
		return Step{}, Forged
	}
	id, expiry := Named(b)
	s := Step{id, expiry, flow.Port(be.Uint16(plain)), flow.Port(be.Uint16(plain[2:])), Flags(plain[4]), last}
	switch {
	case now >= expiry:
		return s, Expired
	case in != s.In:
		return s, WrongPort
	case s.Flags&Check != 0:
		sum := sha256.Sum256(b[payload:])
		if tag := key.tagKey(nonce).tag(&sum); subtle.ConstantTimeCompare(tag[:], b[end:payload][:min(tagLen, payload-end)]) != 1 {
			return s, Tampered
		}
		if !last {
			b[atCounts] -= 1 << 4
			f.Remove(end, tagLen)
			b = f.Bytes()
		}
	}
	if last {
		return s, restore(f, payload, plain[stepLen:])
	}
	b[atCounts]--
	*(*[headerLen]byte)(b[layerLen:]) = [headerLen]byte(b)
	f.Start += layerLen
	return s, OK
}

// restore gives a payload the addresses of the innermost layer, and checks that
// the rest of it belongs to that flow.
func restore(f *flow.Frame, payload int, named []byte) Reason {
	var service [serviceLen + 32]byte // a copy, since the frame grows over the layer
	addresses := service[serviceLen:copy(service[:], named)]
	f.Start += payload - packet.AddressesLen
	copy(f.Bytes(), service[:packet.AddressesLen])
	var l packet.Layout
	if l.Parse(f.Bytes(), false); l.Type != packet.Ethernet(service[:]).Type() || l.Type == packet.TypeARP {
		return WrongService
	}
	at, n := addressesIn(l.Type)
	if len(f.Bytes()) < l.Body+at {
		return Malformed
	}
	if n != 0 {
		clear(f.Insert(l.Body+at, n))
		l.Parse(f.Bytes(), false)
	}
	if l.Traits&packet.Malformed != 0 {
		return Malformed
	}
	if n != 0 {
		if !serves(f.Bytes(), &l, packet.Proto(service[packet.EthernetLen]), be.Uint32(service[packet.EthernetLen+1:])) {
			return WrongService
		}
		setAddresses(f.Bytes(), &l, addresses)
	}
	return OK
}

// serves compares protocol and ports. A later fragment has no ports, and in
// IPv6 no protocol either, but is of no use without a first one that had both.
func serves(frame []byte, l *packet.Layout, proto packet.Proto, ports uint32) bool {
	if l.Traits&packet.LaterFragment != 0 {
		return l.Proto == proto || l.Type == packet.TypeIPv6
	}
	var has uint32
	switch h := l.Transport(frame); {
	case l.L4 == 0:
	case l.Proto.HasPorts():
		has = be.Uint32(h)
	case l.Proto.IsICMP(l.Type):
		has = uint32(h[0])<<16 | uint32(h[1])
	}
	return l.Proto == proto && has == ports
}
