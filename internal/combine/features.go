// Package combine is the one table of what works with what. Switches and the
// controller list the features that their settings use, and take their refusals
// and warnings from here. The table in docs/combinations.md is printed from it.
package combine

import (
	"iter"
	"math/bits"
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
	STP
	VLANs
	Groups
	OwnChains
	Rewriter
	Offload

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
	Learning:  "forwarding: learning",
	Fabric:    "forwarding: fabric",
	OpenFlow:  "forwarding: openflow",
	Join:      "join",
	STP:       "stp",
	VLANs:     "a port's vlan or trunk",
	Groups:    "group, allow-groups or dhcp-server",
	OwnChains: "chains or middleboxes in a switch's file",
	Rewriter:  "rewriter",
	Offload:   "offload",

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
