package chain

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// Tuple is a packet's 5-tuple. Protocols without ports have zeros for them.
type Tuple struct {
	Src, Dst         netip.Addr
	SrcPort, DstPort uint16
	Proto            packet.Proto
}

// Reverse is the tuple of a reply.
func (t Tuple) Reverse() Tuple { return Tuple{t.Dst, t.Src, t.DstPort, t.SrcPort, t.Proto} }

// Hash is the same for both directions of a flow, and on both sides of a box
// that rewrites the given fields. Switches must agree on it.
func (t Tuple) Hash(reply bool, rewrites []middlebox.Field) uint64 {
	if reply {
		t = t.Reverse()
	}
	end := func(a netip.Addr, port uint16, addrField, portField middlebox.Field) uint64 {
		b := a.As16()
		if slices.Contains(rewrites, addrField) {
			b = [16]byte{}
		}
		if slices.Contains(rewrites, portField) {
			port = 0
		}
		return rendezvous.Score(rendezvous.Score(binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])), uint64(port))
	}
	return end(t.Src, t.SrcPort, middlebox.Src, middlebox.SrcPort) + end(t.Dst, t.DstPort, middlebox.Dst, middlebox.DstPort) + uint64(t.Proto)
}

// Selector is a set of tuples. An empty field allows everything.
type Selector struct {
	Proto   []Proto  `yaml:"proto" json:"proto,omitempty"`
	Src     []Prefix `yaml:"src" json:"src,omitempty"`
	Dst     []Prefix `yaml:"dst" json:"dst,omitempty"`
	SrcPort []Ports  `yaml:"src-port" json:"src_port,omitempty"`
	Port    []Ports  `yaml:"port" json:"port,omitempty"`
}

// Proto is an IP protocol. ICMP stands for ICMPv6 too.
type Proto packet.Proto

var protoNames = map[string]packet.Proto{"tcp": packet.ProtoTCP, "udp": packet.ProtoUDP, "sctp": packet.ProtoSCTP, "icmp": packet.ProtoICMP}

// UnmarshalText reads a name or a number.
func (p *Proto) UnmarshalText(text []byte) error {
	proto, known := protoNames[string(text)]
	if !known {
		n, err := strconv.ParseUint(string(text), 10, 8)
		if proto = packet.Proto(n); err != nil {
			return fmt.Errorf("%q is not tcp, udp, sctp, icmp or a protocol's number", text)
		}
	}
	*p = Proto(proto)
	return nil
}

// MarshalText writes what UnmarshalText reads.
func (p Proto) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

func (p Proto) String() string {
	for name, proto := range protoNames {
		if proto == packet.Proto(p) {
			return name
		}
	}
	return strconv.Itoa(int(p))
}

// IsICMP reports either version's number. A selector does not tell them apart.
func (p Proto) IsICMP() bool { return p == Proto(packet.ProtoICMP) || p == Proto(packet.ProtoICMPv6) }

func (p Proto) covers(q Proto) bool { return p == q || p.IsICMP() && q.IsICMP() }

// Prefix is a network, or one address.
type Prefix struct{ netip.Prefix }

// UnmarshalText reads ADDRESS or ADDRESS/LENGTH.
func (p *Prefix) UnmarshalText(text []byte) error {
	prefix, err := netip.ParsePrefix(string(text))
	if a, bad := netip.ParseAddr(string(text)); bad == nil {
		prefix, err = a.Prefix(a.BitLen())
	}
	if p.Prefix = prefix.Masked(); err != nil {
		return fmt.Errorf("%q is not an address or a network such as 10.0.0.0/24", text)
	}
	return nil
}

func (p Prefix) covers(q Prefix) bool { return p.Bits() <= q.Bits() && p.Contains(q.Addr()) }

// usableWith reports whether a packet can have this address at one end, and one of the
// list at the other.
func (p Prefix) usableWith(list []Prefix) bool {
	return len(list) == 0 || slices.ContainsFunc(list, func(q Prefix) bool { return q.Addr().Is4() == p.Addr().Is4() })
}

// Ports is a range of transport ports, written 80 or 8000-8099.
type Ports struct{ Low, High uint16 }

// UnmarshalText reads a port or a range.
func (p *Ports) UnmarshalText(text []byte) error {
	first, last, both := strings.Cut(string(text), "-")
	if !both {
		last = first
	}
	low, errLow := strconv.ParseUint(first, 10, 16)
	high, errHigh := strconv.ParseUint(last, 10, 16)
	if *p = (Ports{uint16(low), uint16(high)}); errLow != nil || errHigh != nil || low == 0 || low > high {
		return fmt.Errorf("%q is not a port from 1 to 65535 or a range such as 8000-8099", text)
	}
	return nil
}

// MarshalText writes what UnmarshalText reads.
func (p Ports) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

func (p Ports) String() string {
	if p.Low == p.High {
		return fmt.Sprint(p.Low)
	}
	return fmt.Sprintf("%d-%d", p.Low, p.High)
}

func (p Ports) covers(q Ports) bool { return p.Low <= q.Low && q.High <= p.High }

type span[T any] interface{ covers(T) bool }

func allows[T span[T]](list []T, v T) bool {
	for _, item := range list {
		if item.covers(v) {
			return true
		}
	}
	return len(list) == 0
}

func allowsAll[T span[T]](wide, narrow []T) bool {
	return len(wide) == 0 || len(narrow) > 0 && !slices.ContainsFunc(narrow, func(v T) bool { return !allows(wide, v) })
}

func (s *Selector) covers(o *Selector) bool {
	return allowsAll(s.Proto, o.Proto) && allowsAll(s.Src, o.Src) && allowsAll(s.Dst, o.Dst) && allowsAll(s.SrcPort, o.SrcPort) && allowsAll(s.Port, o.Port)
}

func only4(list []Prefix) bool {
	return len(list) > 0 && !slices.ContainsFunc(list, func(p Prefix) bool { return p.Addr().Is6() })
}

// allowsAddr lets any IPv6 address match a list that names none: it might be
// the same host's.
func allowsAddr(list []Prefix, a netip.Addr) bool {
	return allows(list, Prefix{netip.PrefixFrom(a, a.BitLen())}) || a.Is6() && only4(list)
}

const tupleFields = 5

func (s *Selector) allowsField(field int, t *Tuple) bool {
	switch field {
	case 0:
		return allows(s.Proto, Proto(t.Proto))
	case 1:
		return allows(s.Port, Ports{t.DstPort, t.DstPort})
	case 2:
		return allows(s.SrcPort, Ports{t.SrcPort, t.SrcPort})
	case 3:
		return allowsAddr(s.Dst, t.Dst)
	}
	return allowsAddr(s.Src, t.Src)
}

func (s *Selector) holds(t *Tuple) bool {
	for field := range tupleFields {
		if !s.allowsField(field, t) {
			return false
		}
	}
	return true
}

func (s *Selector) uses(f middlebox.Field) bool {
	return map[middlebox.Field]int{middlebox.Src: len(s.Src), middlebox.Dst: len(s.Dst), middlebox.SrcPort: len(s.SrcPort), middlebox.DstPort: len(s.Port)}[f] > 0
}

// Describe writes the selector for people.
func (s *Selector) Describe() string {
	text := fmt.Sprintf("proto %v src %v src-port %v dst %v port %v", s.Proto, s.Src, s.SrcPort, s.Dst, s.Port)
	return cmp.Or(strings.TrimSpace(strings.NewReplacer("[", "", "]", "").Replace(emptyField.ReplaceAllString(text, ""))), "any")
}

var emptyField = regexp.MustCompile(`\S+ \[\] ?`)
