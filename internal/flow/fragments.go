package flow

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// Limits of a Fragments, chosen to hold a few 64 KiB datagrams in any order.
const (
	maxDatagrams  = 4096
	maxHeldFrames = 256
	fragmentLife  = 2 * time.Second
)

// Fragments gives every fragment the protocol and ports of its datagram's
// first, so that one rule decides them all. A fragment that overtook the first
// waits for it. The zero value is ready; it is not safe for concurrent use.
type Fragments struct {
	young, old map[datagram]*pieces // swapped every fragmentLife, or when full
	swapped    time.Duration
	held       int
	// Expired counts held fragments whose first never came.
	Expired uint64
}

type datagram struct {
	in       Port
	sender   packet.MAC
	src, dst netip.Addr
	id       uint32
	proto    packet.Proto // IPv4 only: IPv6 names it in the first fragment alone
}

type pieces struct {
	transport uint64 // word 2 of the first fragment's key, under transportBits
	known     bool
	held      [][]byte
}

const transportBits = 1<<40 - 1 | uint64(packet.Opens)<<48

// Admit takes a fragment. If ready, its key is complete, and released holds
// the frames that waited for it. If not, it is held, or dropped for the reason
// given.
func (t *Fragments) Admit(k *Key, frame []byte, l *packet.Layout, now time.Duration) (ready bool, released [][]byte, drop Drop) {
	if now-t.swapped > fragmentLife || len(t.young) >= maxDatagrams || t.young == nil {
		for _, p := range t.old {
			t.held -= len(p.held)
			t.Expired += uint64(len(p.held))
		}
		t.young, t.old, t.swapped = map[datagram]*pieces{}, t.young, now
	}
	id := datagram{in: k.In(), sender: k.MAC(EthSrc), id: l.FragmentID}
	if id.src, id.dst = k.IPs(); id.src.Is4() {
		id.proto = l.Proto
	}
	p := cmp.Or(t.young[id], t.old[id])
	if p == nil {
		p = new(pieces)
		t.young[id] = p
	}
	switch {
	case l.Traits&packet.LaterFragment == 0:
		released = p.held
		t.held -= len(released)
		*p = pieces{transport: k[2] & transportBits, known: true}
	case p.known:
		k[2] = k[2]&^transportBits | p.transport
	case t.held == maxHeldFrames:
		return false, nil, DropFragment
	default:
		p.held = append(p.held, slices.Clone(frame))
		t.held++
	}
	return p.known, released, NoDrop
}
