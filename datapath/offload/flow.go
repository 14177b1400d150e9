package offload

import (
	"net/netip"
	"strings"
)

// Flow is a decision for the frames of a match. Flows compare with ==.
type Flow struct {
	Match Match
	Edits Edits
	Out   PortNumber // 0 drops the frames; never Match.In
}

// MAC is an Ethernet address.
type MAC [6]byte

// EtherType is the type of what follows a frame's VLAN tag, if it has one.
type EtherType uint16

// Only IP is offloaded, so a device that matches the EtherType never takes ARP
// or the switches' control frames.
const (
	IPv4 EtherType = 0x0800
	IPv6 EtherType = 0x86dd
)

// Protocol is an IP protocol.
type Protocol uint8

// The protocols whose headers have a SrcPort and a DstPort.
const (
	ICMP   Protocol = 1
	TCP    Protocol = 6
	UDP    Protocol = 17
	ICMPv6 Protocol = 58
	SCTP   Protocol = 132
)

// Match is the frames that arrive on a port, have these values in the whole of
// each of Fields, and have none of the traits in Exclude. Other values are zero.
type Match struct {
	In      PortNumber
	Fields  Fields // holds Base; with a port, Proto too
	Exclude Traits

	EthDst, EthSrc   MAC
	EthType          EtherType
	Tagged           bool // part of the field VLAN: false matches only frames without a tag
	VLAN             uint16
	Priority         uint8
	DSCP             uint8 // from 0 to 63
	Proto            Protocol
	IPSrc, IPDst     netip.Addr
	SrcPort, DstPort uint16 // for ICMP and ICMPv6, the type and the code
}

// Present is the fields that frames of the match have.
func (m Match) Present() Fields {
	present := Base | DSCP | Proto | IPSrc | IPDst
	if m.Tagged {
		present |= Priority
	}
	switch m.Proto {
	case ICMP, TCP, UDP, ICMPv6, SCTP:
		present |= SrcPort | DstPort
	}
	return present
}

// Edits change a frame's Ethernet header before it leaves. The zero value
// changes nothing.
type Edits struct {
	PushTag bool   // add an IEEE 802.1Q tag of zeros, before Set; only to untagged frames
	PopTag  bool   // remove the tag; only from tagged frames, and never with PushTag
	Set     Fields // some of EthDst, EthSrc, VLAN and Priority

	EthDst, EthSrc MAC
	VLAN           uint16
	Priority       uint8
}

// Fields is a set of header fields.
type Fields uint16

// The fields.
const (
	EthDst Fields = 1 << iota
	EthSrc
	EthType
	VLAN // whether there is a tag, and its identifier
	Priority
	DSCP
	Proto
	IPSrc
	IPDst
	SrcPort
	DstPort

	// Base is matched by every flow.
	Base = EthDst | EthSrc | EthType | VLAN
	// AllFields is every field.
	AllFields = DstPort<<1 - 1
)

func (f Fields) String() string {
	return names(uint16(f), "eth_dst", "eth_src", "eth_type", "vlan_vid", "vlan_pcp", "ip_dscp", "ip_proto", "ip_src", "ip_dst", "tp_src", "tp_dst")
}

// Traits are ways in which a frame can be unusual. A flow excludes those for
// which the switch might decide otherwise.
type Traits uint16

// The traits.
const (
	Fragment   Traits = 1 << iota // any fragment, the first included
	Options                       // IPv4 options or IPv6 extension headers
	Malformed                     // a header is cut short or contradicts itself
	Stacked                       // more than one VLAN tag
	ServiceTag                    // the outer tag is IEEE 802.1ad's
)

func (t Traits) String() string {
	return names(uint16(t), "fragments", "IP options", "malformed headers", "stacked tags", "service tags")
}

func names(set uint16, all ...string) string {
	var list []string
	for i, name := range all {
		if set>>i&1 != 0 {
			list = append(list, name)
		}
	}
	return strings.Join(list, ", ")
}
