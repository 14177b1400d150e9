package flow

import (
	"iter"
	"math/bits"
	"net"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/packet"
)

// Match is a set of keys: those that equal Key in the bits of Mask. Key has no
// bit outside Mask. The zero Match holds every key.
type Match struct{ Key, Mask Key }

// Exact is the match of the keys that equal k under mask.
func Exact(k, mask *Key) Match {
	m := Match{*k, *mask}
	m.Key.And(mask)
	return m
}

// With requires a value of a field of at most 64 bits.
func (m *Match) With(f Field, value uint64) *Match {
	m.Key.Set(f, value)
	m.Mask.Fill(f)
	return m
}

// WithPrefix requires an address field to lie in a prefix of its family.
func (m *Match) WithPrefix(f Field, prefix netip.Prefix) *Match {
	m.Key.SetAddr(f, prefix.Masked().Addr())
	copy(m.Mask.Slice(f), net.CIDRMask(prefix.Bits(), f.Bits()))
	return m
}

// WithTraits requires the traits in mask to be as in value.
func (m *Match) WithTraits(value, mask packet.Traits) *Match {
	m.Key.SetTraits(m.Key.Traits()&^mask | value&mask)
	m.Mask.SetTraits(m.Mask.Traits() | mask)
	return m
}

// Holds reports whether k is in the set.
func (m *Match) Holds(k *Key) bool {
	for i := range k {
		if k[i]&m.Mask[i] != m.Key[i] {
			return false
		}
	}
	return true
}

// Overlaps reports whether some key is in both sets.
func (m *Match) Overlaps(other *Match) bool {
	for i := range m.Key {
		if (m.Key[i]^other.Key[i])&m.Mask[i]&other.Mask[i] != 0 {
			return false
		}
	}
	return true
}

// Covers reports whether every key of other is in the set.
func (m *Match) Covers(other *Match) bool {
	for i := range m.Key {
		if m.Mask[i]&^other.Mask[i] != 0 || other.Key[i]&m.Mask[i] != m.Key[i] {
			return false
		}
	}
	return true
}

// Ensures reports whether every frame in the set has the field, which is
// OpenFlow's rule of prerequisites.
func (m *Match) Ensures(f Field) bool {
	switch f {
	case VLANClass:
		return m.Key.Get(VLANID)&VLANPresent != 0
	case InPhyPort:
		return m.Mask.Full(InPort)
	case ICMPType, ICMPCode:
		if !m.Ensures(IPv4Src) {
			return false
		}
	case ICMPv6Type, ICMPv6Code:
		if !m.Ensures(IPv6Src) {
			return false
		}
	}
	info := &fields[f]
	return info.values == nil ||
		m.Mask.Full(info.needs) && slices.Contains(info.values, m.Key.Get(info.needs)) && m.Ensures(info.needs)
}

// Fields yields the fields that the match constrains, in OpenFlow's order.
func (m *Match) Fields() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		sure, doubtful := uint64(0), uint64(1<<fieldCount-1)
		if m.Mask.Full(EthType) && m.Mask.Full(IPProto) {
			for i := range commonStacks {
				if c := &commonStacks[i]; c.kind == m.Key.Type() && c.proto == m.Key.Proto() {
					sure, doubtful = c.fields, 1<<VLANClass|1<<InPhyPort
				}
			}
		}
		for rest := (sure | doubtful) &^ (1<<SrcPort | 1<<DstPort); rest != 0; rest &= rest - 1 {
			if f := Field(bits.TrailingZeros64(rest)); m.Mask.Any(f) && (sure>>f&1 != 0 || m.Ensures(f)) && !yield(f) {
				return
			}
		}
	}
}

type stack struct {
	kind   packet.EtherType
	proto  packet.Proto
	fields uint64
}

// commonStacks holds what Ensures says of TCP and UDP, since a controller encodes
// several such matches for every flow.
var commonStacks = func() (list []stack) {
	for _, kind := range []packet.EtherType{packet.TypeIPv4, packet.TypeIPv6} {
		for _, proto := range []packet.Proto{packet.ProtoTCP, packet.ProtoUDP} {
			s, m := stack{kind: kind, proto: proto}, new(Match).With(EthType, uint64(kind)).With(IPProto, uint64(proto))
			for f := range fieldCount {
				if m.Ensures(f) {
					s.fields |= 1 << f
				}
			}
			list = append(list, s)
		}
	}
	return list
}()

// Range yields the fewest (value, mask) pairs that cover the 16-bit numbers
// from low to high.
func Range(low, high uint16) iter.Seq2[uint16, uint16] {
	return func(yield func(value, mask uint16) bool) {
		for at := int(low); at <= int(high); {
			size := 1 << min(bits.TrailingZeros16(uint16(at)), bits.Len(uint(int(high)-at+1))-1)
			if !yield(uint16(at), ^uint16(size-1)) {
				return
			}
			at += size
		}
	}
}
