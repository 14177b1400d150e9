// Package combine is the one table of what works with what. Switches and the
// controller list the features that their settings use, and take their refusals
// and warnings from here. The table in docs/combinations.md is printed from it.
package combine

import (
	"iter"
	"math/bits"
	"strings"
)

// Feature is a setting, or a group of settings, that not every network can use.
// Features are never stored or sent, so their order may change.
type Feature uint8

// The features of a switch. One that has joined a network and sets no way of
// forwarding uses none of the first three.
const (
	Learning Feature = iota
	Fabric
	OpenFlow
	Join
	Uplink
	STP
	STPSettings
	VLANs
	Ageing
	Groups
	FabricSettings
	OwnChains
	OwnPause
	ToSwitch
	Name
	Rewriter
	Controllers
	Listen
	Standalone
	KeepRules
	DatapathID
	MissRate
	SSLTargets
	TLSFiles
	Offload
	OffloadLoose

	// The features of a network, which uses exactly one of the first four.

	Flows
	Authority
	Capabilities
	NoEnforcement
	Policy
	Audit
	Waypoints
	Rates
	Services
	HostSettings
	FlowLimits
	AuthoritySettings
	CapabilitySettings
	Chains
	PauseForUpdates
	Middleboxes

	// The keys of a middlebox.

	BoxStandby
	BoxDrain
	BoxHealth
	BoxStateful
	BoxHop
	BoxVLAN
	BoxMAC
	BoxRewriteMAC
	BoxRewrites

	features
)

// names are the features as an operator writes them.
var names = [features]string{
	Learning:       "forwarding: learning",
	Fabric:         "forwarding: fabric",
	OpenFlow:       "forwarding: openflow",
	Join:           "join",
	Uplink:         "uplink",
	STP:            "stp",
	STPSettings:    "stp-priority, or a port's edge or cost",
	VLANs:          "a port's vlan or trunk",
	Ageing:         "ageing or address-limit",
	Groups:         "group, allow-groups or dhcp-server",
	FabricSettings: "relay-weight or location-cache",
	OwnChains:      "chains or middleboxes in a switch's file",
	OwnPause:       "pause-for-updates in a switch's file",
	ToSwitch:       "a port's to-switch",
	Name:           "name",
	Rewriter:       "rewriter",
	Controllers:    "controller",
	Listen:         "listen",
	Standalone:     "fail-mode: standalone",
	KeepRules:      "keep-rules",
	DatapathID:     "datapath-id",
	MissRate:       "miss-rate",
	SSLTargets:     "an ssl: or pssl: target",
	TLSFiles:       "tls-key, tls-cert or tls-ca",
	Offload:        "offload",
	OffloadLoose:   "offload-loose",

	Flows:              "enforcement: flows",
	Authority:          "enforcement: authority",
	Capabilities:       "enforcement: capabilities",
	NoEnforcement:      "enforcement: none",
	Policy:             "policy",
	Audit:              "audit",
	Waypoints:          "waypoint in a rule",
	Rates:              "rate or queue in a rule",
	Services:           "a published service",
	HostSettings:       "the keys for hosts and users",
	FlowLimits:         "host-flows, port-flows or flow-idle",
	AuthoritySettings:  "the authority key",
	CapabilitySettings: "the capabilities key",
	Chains:             "chains in network.yaml",
	PauseForUpdates:    "pause-for-updates",
	Middleboxes:        "middleboxes in network.yaml",

	BoxStandby:    "a middlebox's standby",
	BoxDrain:      "a middlebox's drain",
	BoxHealth:     "a middlebox's health",
	BoxStateful:   "a middlebox's stateful",
	BoxHop:        "a middlebox's hop: mac or rewriter",
	BoxVLAN:       "a middlebox's vlan",
	BoxMAC:        "a middlebox's mac",
	BoxRewriteMAC: "a middlebox's rewrite-mac",
	BoxRewrites:   "a middlebox's rewrites",
}

func (f Feature) String() string { return names[f] }

// Set is some features.
type Set uint64

// Every is all the features.
const Every Set = 1<<features - 1

// Network is the features that are written in a network's files. The others are a switch's.
const Network Set = Every &^ (1<<Flows - 1)

// Forwardings and Enforcements are each the values of one key. Two of the same set
// cannot be written together at all, so the table has no row for them.
const (
	Forwardings  Set = 1<<Learning | 1<<Fabric | 1<<OpenFlow
	Enforcements Set = 1<<Flows | 1<<Authority | 1<<Capabilities | 1<<NoEnforcement
)

// Of makes a set.
func Of(list ...Feature) (s Set) {
	for _, f := range list {
		s |= 1 << f
	}
	return s
}

// Add adds a feature if it is used.
func (s *Set) Add(f Feature, used bool) {
	if used {
		*s |= 1 << f
	}
}

// Has reports whether a feature is in the set.
func (s Set) Has(f Feature) bool { return s>>f&1 != 0 }

// All yields the features in order.
func (s Set) All() iter.Seq[Feature] {
	return func(yield func(Feature) bool) {
		for ; s != 0 && yield(Feature(bits.TrailingZeros64(uint64(s)))); s &= s - 1 {
		}
	}
}

// String names the features as alternatives.
func (s Set) String() string {
	var list []string
	for f := range s.All() {
		list = append(list, f.String())
	}
	return strings.Join(list, ", or ")
}
