package registry

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/internal/packet"
)

// Service is a kind of traffic: an EtherType, an IP protocol, or a range of a
// protocol's destination ports. For ICMP the ports are types.
type Service struct {
	Type      packet.EtherType // 0 for either version of IP
	AnyProto  bool
	Proto     packet.Proto
	Low, High uint16
}

var protos = map[string]packet.Proto{"tcp": packet.ProtoTCP, "udp": packet.ProtoUDP, "sctp": packet.ProtoSCTP, "icmp": packet.ProtoICMP, "icmp6": packet.ProtoICMPv6}

// UnmarshalText reads tcp, tcp/80, udp/5000-5010, icmp/8, ip/47 or ether/0x88f7.
func (s *Service) UnmarshalText(text []byte) error {
	name, rest, detailed := strings.Cut(strings.ToLower(strings.ReplaceAll(string(text), " ", "")), "/")
	first, last, _ := strings.Cut(rest, "-")
	base := 10
	if name == "ether" {
		base = 0
	}
	low, err1 := strconv.ParseUint(first, base, 16)
	high, err2 := strconv.ParseUint(cmp.Or(last, first), base, 16)
	numbers := err1 == nil && err2 == nil && low <= high
	*s = Service{High: math.MaxUint16}
	switch proto, known := protos[name]; {
	case known && !detailed:
		s.Proto = proto
	case known && numbers:
		s.Proto, s.Low, s.High = proto, uint16(low), uint16(high)
	case name == "ip" && numbers && low == high && low <= math.MaxUint8:
		s.Proto = packet.Proto(low)
	case name == "ether" && numbers && low == high && low > uint64(packet.TypeNone):
		s.Type, s.AnyProto = packet.EtherType(low), true
	default:
		return fmt.Errorf("%q is not a service such as tcp/80, udp/5000-5010, icmp, ip/47 or ether/0x88f7", text)
	}
	return nil
}

// builtIn are the services that need no line in the file, which may redefine them.
var builtIn = map[string]string{
	"arp": "ether/0x0806", "ip": "ether/0x0800 ether/0x86dd", "ipv4": "ether/0x0800", "ipv6": "ether/0x86dd",
	"tcp": "tcp", "udp": "udp", "sctp": "sctp", "icmp": "icmp icmp6", "ping": "icmp/8 icmp6/128",
	"dhcp": "udp/67-68", "dns": "udp/53 tcp/53", "mdns": "udp/5353", "ntp": "udp/123", "snmp": "udp/161-162", "syslog": "udp/514",
	"ssh": "tcp/22", "telnet": "tcp/23", "rdp": "tcp/3389", "http": "tcp/80", "https": "tcp/443 udp/443",
	"smtp": "tcp/25 tcp/465 tcp/587", "imap": "tcp/143 tcp/993", "pop": "tcp/110 tcp/995", "ldap": "tcp/389 tcp/636",
	"smb": "tcp/445", "nfs": "tcp/2049", "ipp": "tcp/631", "sip": "udp/5060 tcp/5060-5061",
}
