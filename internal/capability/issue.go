package capability

import (
	crand "crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Hop is one switch on a route. The first In and the last Out face the hosts.
type Hop struct {
	Key     *Key
	In, Out flow.Port
	Flags   Flags
}

// Capability is what the edge holds: the header, and then a key for each
// integrity tag. The keys are secret, so it travels only in the secure channel.
type Capability []byte

// Valid reports whether c is well formed, as ID and Expiry require.
func (c Capability) Valid() bool {
	end, tags, ok := extent(c)
	return ok && len(c) == end+tags*len(tagKey{})
}

// ID names the capability.
func (c Capability) ID() ID { return ID(be.Uint64(c[atID:])) }

// Expiry is the first second in which switches refuse it.
func (c Capability) Expiry() Time { return Time(be.Uint32(c[atExpiry:])) }

// Overhead is how much Attach adds to a frame.
func (c Capability) Overhead() int { return Overhead(int(c[atCounts]&15), int(c[atCounts]>>4)) }

// Issuer makes one replica's capabilities. It is safe for concurrent use.
//
// A layer's nonce is the ID's 56-bit serial, the expiry and the layer's depth.
// The serial never repeats in an Issuer, and the depth tells two visits to one
// switch apart. A restart draws new secrets. Should one be kept by mistake, the
// serial still starts at random, and must meet an old one with the same expiry.
type Issuer struct {
	replica int
	serial  atomic.Uint64
}

// NewIssuer starts issuing for a replica. A process needs only one.
func NewIssuer(replica int) *Issuer {
	var start [8]byte
	crand.Read(start[:])
	i := &Issuer{replica: replica}
	i.serial.Store(be.Uint64(start[:]))
	return i
}

// ErrTooLong is returned for a route whose Overhead exceeds flow.Headroom.
var ErrTooLong = fmt.Errorf("the route does not fit in a capability, which holds %d switches, and fewer if they check payloads: add a shorter path, or use `enforcement: flows`", MaxHops)

// Issue makes a capability that carries one direction of a flow along a route.
func (i *Issuer) Issue(route []Hop, t *flow.Tuple, expiry Time) (Capability, error) {
	checks, err := i.admit(route)
	if err != nil {
		return nil, err
	}
	_, addresses := addressesIn(t.Type)
	end := headerLen + len(route)*layerLen + serviceLen + addresses
	c := make(Capability, end+checks*len(tagKey{}))
	copy(c, prefix[:])
	c[atAddresses] = byte(addresses)
	be.PutUint64(c[atID:], i.serial.Add(1))
	c[atID] = byte(i.replica)
	be.PutUint32(c[atExpiry:], uint32(expiry))
	nonce, inner, tags := c[atNonce:headerLen], end, 0
	for n, hop := range slices.Backward(route) {
		at := headerLen + n*layerLen
		c[at] = hop.Key.epoch
		step := be.AppendUint16(be.AppendUint16(c[at+1:at+1], uint16(hop.In)), uint16(hop.Out))
		if step = append(step, byte(hop.Flags)); inner == end {
			step = appendService(step, t, addresses/2)
		}
		tags += int(hop.Flags & Check)
		c[atCounts] = byte(tags<<4 | (len(route) - n))
		if hop.Flags&Check != 0 {
			key := hop.Key.tagKey(nonce)
			copy(c[len(c)-tags*len(key):], key[:])
		}
		hop.Key.layers.Seal(step[:0], nonce, step, c[inner:end])
		inner = at
	}
	return c, nil
}

func (i *Issuer) admit(route []Hop) (checks int, err error) {
	if len(route) == 0 {
		return 0, errors.New("a capability needs at least one switch")
	}
	for n, hop := range route {
		if hop.Key == nil || hop.Key.replica != i.replica {
			return 0, fmt.Errorf("switch %d of the route has no key from replica %d", n+1, i.replica)
		}
		if max(hop.In, hop.Out) > math.MaxUint16 {
			return 0, fmt.Errorf("switch %d of the route: port %d does not fit in 16 bits", n+1, max(hop.In, hop.Out))
		}
		checks += int(hop.Flags & Check)
	}
	if Overhead(len(route), checks) > flow.Headroom {
		return 0, ErrTooLong
	}
	return checks, nil
}

// appendService writes a flow whose IP addresses have n bytes each.
func appendService(b []byte, t *flow.Tuple, n int) []byte {
	b = append(packet.AppendEthernet(b, t.DstMAC, t.SrcMAC, t.Type), byte(t.Proto))
	b = be.AppendUint16(be.AppendUint16(b, t.SrcPort), t.DstPort)
	return append(append(b, t.Src[16-n:]...), t.Dst[16-n:]...)
}
