package control

import (
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/wildcard"
)

// Messages of enforcement: authority.
const (
	// AuthorityConfigs go down, after an Accept that names the mode.
	AuthorityConfigs Kind[AuthorityConfig] = 70
	// AuthorityCounts go up after an order that asks for them.
	AuthorityCounts Kind[[]LineCount] = 71
)

// AuthorityMode is the mode's name in an Accept.
const AuthorityMode = "authority"

// AuthorityConfig is carried out in one step, in the order of its fields.
type AuthorityConfig struct {
	Prepare *Generation `json:"prepare,omitempty"`
	// A host that Edge changes leaves its classes, until Members names it again.
	Edge    Edge     `json:"edge,omitzero"`
	Members []Member `json:"members,omitempty"`
	// Use is the generation by which frames from hosts are decided from now on.
	Use uint64 `json:"use,omitempty"`
	// Retire drops every other generation.
	Retire bool `json:"retire,omitempty"`
	Count  bool `json:"count,omitempty"`
}

// Generation is one compiled and partitioned policy. Frames name it by the low 16
// bits of its ID.
type Generation struct {
	ID    uint64   `json:"id"`
	Parts []Part   `json:"parts"`
	Lines []string `json:"lines"` // the actions of Measurement index this
}

// The rule sets of a partition. Routing is the third, and is the bindings.
const (
	Access      = iota // its actions are the verdicts below
	Measurement        // its actions are lines of the policy
	RuleSets
)

// The verdicts.
const (
	Deny uint32 = iota
	Redirect
	OneWay
	Allow
)

// Part is a partition rule. Only its authorities are sent its rules.
type Part struct {
	wildcard.Box
	Authorities []packet.MAC              `json:"authorities"`
	Rules       [RuleSets][]wildcard.Rule `json:"rules,omitzero"`
}

// Member gives a host its classes in a generation. They count from 1; 0 is denied.
type Member struct {
	Generation uint64     `json:"edition"`
	MAC        packet.MAC `json:"mac"`
	Class      uint16     `json:"party"`
	Outside    uint16     `json:"outside,omitempty"` // of the addresses beyond a gateway
}

// LineCount is the frames that a line of the policy has decided.
type LineCount struct {
	Line    string `json:"line"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// The dimensions of the rules. For ICMP the type is the destination port.
const (
	SrcClass = iota
	DstClass
	Traffic
	SrcPort
	DstPort
	Dimensions
)

// FlowSpace holds every flow.
func FlowSpace() wildcard.Box { return wildcard.Space(16, 16, 17, 16, 16) }

// TrafficOf is a coordinate: the EtherTypes, then IPv4's protocols, then IPv6's.
func TrafficOf(t packet.EtherType, proto packet.Proto) uint64 {
	switch t {
	case packet.TypeIPv4:
		return 1<<16 + uint64(proto)
	case packet.TypeIPv6:
		return 1<<16 + 1<<8 + uint64(proto)
	}
	return uint64(t)
}
