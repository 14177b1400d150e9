package flow

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/weirswitch/weir/internal/packet"
)

func (f Field) format(value []byte) string {
	switch fields[f].notation {
	case macAddress:
		return packet.MAC(value).String()
	case ipAddress:
		addr, _ := netip.AddrFromSlice(value)
		return addr.String()
	case hexadecimal:
		return fmt.Sprintf("%#x", Number(value))
	}
	return strconv.FormatUint(Number(value), 10)
}

// String writes the match as ovs-ofctl reads it.
func (m Match) String() string {
	var parts []string
	for f := range m.Fields() {
		part := f.String() + "=" + f.format(m.Key.Append(nil, f))
		if !m.Mask.Full(f) {
			part += "/" + f.format(m.Mask.Append(nil, f))
		}
		parts = append(parts, part)
	}
	return cmp.Or(strings.Join(parts, ","), "any")
}

// Describe writes the fields of a key that are not zero.
func (k *Key) Describe() string {
	m := Match{Key: *k}
	for f := range fieldCount {
		if f != InPhyPort && m.Ensures(f) && k.Any(f) {
			m.Mask.Fill(f)
		}
	}
	return m.String()
}

var (
	shorthands = map[string]string{
		"ip": "eth_type=0x800", "ipv6": "eth_type=0x86dd", "arp": "eth_type=0x806",
		"icmp": "ip,ip_proto=1", "tcp": "ip,ip_proto=6", "udp": "ip,ip_proto=17", "sctp": "ip,ip_proto=132",
		"icmp6": "ipv6,ip_proto=58", "tcp6": "ipv6,ip_proto=6", "udp6": "ipv6,ip_proto=17", "sctp6": "ipv6,ip_proto=132",
	}
	aliases = map[string]Field{
		"dl_src": EthSrc, "dl_dst": EthDst, "dl_type": EthType, "nw_src": IPv4Src, "nw_dst": IPv4Dst, "nw_proto": IPProto,
		"dl_vlan": VLANID, "vlan": VLANID,
	}
)

// ParseMatch reads a match in the syntax of ovs-ofctl, such as
// "in_port=1,tcp,nw_dst=10.0.0.0/8,tcp_dst=80".
func ParseMatch(text string) (Match, error) {
	var m Match
	var named []Field
	terms := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	for len(terms) > 0 {
		name, value, _ := strings.Cut(terms[0], "=")
		terms = terms[1:]
		if long, ok := shorthands[name]; ok {
			terms = append(strings.Split(long, ","), terms...)
			continue
		}
		f, ok := aliases[name]
		if !ok {
			i := slices.IndexFunc(fields[:], func(info fieldInfo) bool { return info.name == name })
			if i < 0 {
				return m, fmt.Errorf("unknown field %q", name)
			}
			f = Field(i)
		}
		if err := m.parse(f, value); err != nil {
			return m, fmt.Errorf("%s: %w", name, err)
		}
		if name == "dl_vlan" || name == "vlan" {
			m.With(VLANID, m.Key.Get(VLANID)|VLANPresent)
		}
		named = append(named, f)
	}
	for _, f := range named {
		if !m.Ensures(f) {
			return m, fmt.Errorf("%v needs its protocol named too, such as ip, tcp, udp6 or arp", f)
		}
	}
	return m, nil
}

func (m *Match) parse(f Field, text string) error {
	if prefix, err := netip.ParsePrefix(text); err == nil && prefix.Addr().BitLen() == f.Bits() {
		m.WithPrefix(f, prefix)
		return nil
	}
	value, mask, masked := strings.Cut(text, "/")
	err := m.Key.parse(f, value)
	if m.Mask.Fill(f); masked && err == nil {
		err = m.Mask.parse(f, mask)
	}
	m.Key.And(&m.Mask)
	return err
}

func (k *Key) parse(f Field, text string) error {
	switch fields[f].notation {
	case macAddress:
		mac, err := packet.ParseMAC(text)
		k.SetMAC(f, mac)
		return err
	case ipAddress:
		addr, err := netip.ParseAddr(text)
		if err != nil || addr.BitLen() != f.Bits() {
			return fmt.Errorf("%q is not a %d-bit IP address", text, f.Bits())
		}
		k.SetAddr(f, addr)
		return nil
	}
	n, err := strconv.ParseUint(text, 0, f.Bits())
	if err != nil {
		return fmt.Errorf("%q is not a number from 0 to %d", text, f.Max())
	}
	k.Set(f, n)
	return nil
}

// Example builds a frame with the key's fields. TCP opens a connection.
func (k *Key) Example() []byte {
	frame := append(packet.AppendEthernet(nil, k.MAC(EthDst), k.MAC(EthSrc), cmp.Or(k.Type(), packet.TypeNone)), make([]byte, 46)...)
	if k.Type().IsIP() {
		spec := packet.Spec{DstMAC: k.MAC(EthDst), SrcMAC: k.MAC(EthSrc), Proto: k.Proto(), Flags: packet.SYN, Payload: make([]byte, 20)}
		spec.Src, spec.Dst = k.IPs()
		spec.SrcPort, spec.DstPort = k.Ports()
		frame = spec.Frame()
	} else if k.Type() == packet.TypeARP {
		frame = packet.Solicit(packet.Station{IP: netip.IPv4Unspecified()}, netip.IPv4Unspecified())
	}
	if k.Any(VLANID) {
		frame = packet.InsertTag(frame, packet.TypeVLAN, 0)
	}
	f := NewFrame(frame)
	all := Match{Key: *k, Mask: MaskOf(EthType, IPProto, ICMPv6Type, VLANID)}
	for field := range OpenFlowFields {
		if all.Ensures(field) && k.Any(field) {
			set := SetField(field, k.Append(nil, field))
			f.Apply(&set)
		}
	}
	return f.Bytes()
}
