package guard

import (
	"net/netip"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Sought is the address that an ARP request or a neighbor solicitation asks for.
// It is invalid for any other frame.
func Sought(k *flow.Key) netip.Addr {
	switch {
	case k.Type() == packet.TypeARP && k.Get(flow.ARPOp) == packet.ARPRequest:
		return k.Addr(flow.ARPTargetIP)
	case k.Type() == packet.TypeIPv6 && k.Proto() == packet.ProtoICMPv6 && k.Get(flow.ICMPv6Type) == packet.ICMPv6Solicit:
		return k.Addr(flow.NDTarget)
	}
	return netip.Addr{}
}

// Answer is the frame that tells the sender of such a question who has the address.
// It is nil if that is the sender itself, which would take an answer for a conflict.
func Answer(k *flow.Key, owner packet.MAC, router bool) []byte {
	asker := packet.Station{MAC: k.MAC(flow.EthSrc), IP: Source(k)}
	if owner == asker.MAC {
		return nil
	}
	return packet.Advertise(packet.Station{MAC: owner, IP: Sought(k)}, asker, router)
}
