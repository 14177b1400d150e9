package flow

// Drop is the reason why a frame went no further. Each has a counter.
type Drop uint8

// The reasons.
const (
	NoDrop Drop = iota
	DropMalformed
	DropBlocked
	DropRule
	DropNoRule
	DropSamePort
	DropNoPort
	DropPortDown
	DropTooBig
	DropQueueFull
	DropNoBuffer
	DropNoHeadroom
	DropTTL
	DropReserved
	DropBadSource
	DropVLAN
	DropAddressLimit
	DropFragment
	DropMeter
	DropMissQueue
	DropTooComplex
	DropSTP
	DropForged
	DropNoInstance
	DropNoChain
	DropChainConflict
	DropChainVersion
	DropRedirects
	DropNoPlan
	DropNotWrapped
	DropNoRoute
	DropReversePath
	DropUnknownHost
	DropGroup
	DropUnsettled
	DropNoCapability
	DropUnknownKey
	DropForgedCapability
	DropExpired
	DropRevoked
	DropWrongPort
	DropWrongService
	DropTampered
	DropNotSent
	Drops // the number of reasons
)

var dropNames = [Drops]string{
	NoDrop:            "none",
	DropMalformed:     "malformed",
	DropBlocked:       "blocked_host",
	DropRule:          "rule",
	DropNoRule:        "no_rule",
	DropSamePort:      "same_port",
	DropNoPort:        "no_port",
	DropPortDown:      "port_down",
	DropTooBig:        "too_big",
	DropQueueFull:     "queue_full",
	DropNotSent:       "not_sent",
	DropNoBuffer:      "no_buffer",
	DropNoHeadroom:    "no_headroom",
	DropTTL:           "ttl",
	DropReserved:      "reserved",
	DropBadSource:     "bad_source",
	DropVLAN:          "vlan",
	DropAddressLimit:  "address_limit",
	DropFragment:      "fragment",
	DropMeter:         "meter",
	DropMissQueue:     "miss_queue",
	DropTooComplex:    "too_complex",
	DropForged:        "forged_header",
	DropNoInstance:    "no_middlebox",
	DropNoChain:       "no_chain",
	DropChainConflict: "chain_conflict",
	DropChainVersion:  "chain_version",
	DropRedirects:     "redirect_limit",
	DropNoPlan:        "no_chain_plan",
	DropNotWrapped:    "no_fabric_header",
	DropNoRoute:       "no_route",
	DropReversePath:   "reverse_path",
	DropUnknownHost:   "unknown_host",
	DropGroup:         "group",
	DropUnsettled:     "unsettled_port",
	DropSTP:           "stp",

	DropNoCapability:     "no_capability",
	DropUnknownKey:       "capability_key",
	DropForgedCapability: "capability_forged",
	DropExpired:          "capability_expired",
	DropRevoked:          "capability_revoked",
	DropWrongPort:        "capability_port",
	DropWrongService:     "capability_service",
	DropTampered:         "capability_payload",
}

func (d Drop) String() string { return dropNames[d] }
