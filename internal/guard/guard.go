// Package guard is the source guard. It answers one question, for the controller and
// the switches alike: may this port, MAC address and IP address speak?
//
// A frame from a host's port is checked in two steps. CheckFrame needs only the frame.
// If that passes and the sender is bound to the port, CheckSender goes on with the binding.
package guard

import (
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// The controller's addresses among the hosts.
var (
	ControllerMAC       = packet.MAC{0x02, 'w', 'e', 'i', 'r', 1}
	ControllerLinkLocal = netip.MustParseAddr("fe80::77:65ff:fe69:7201")
)

// Verdict says what a frame is, or why it is refused.
type Verdict uint8

// The verdicts of CheckFrame.
const (
	Passed    Verdict = iota
	Malformed         // a header is cut short or contradicts itself
	Forged            // it has a header that only switches may send
	BadSource         // no host can have its source address
	Reserved          // no bridge forwards to its destination
	Tagged            // hosts send no VLAN tags
)

// The verdicts of CheckSender.
const (
	DHCP          Verdict = Tagged + 1 + iota // from a client or a server, whatever its IP source
	Probe                                     // ARP, neighbor discovery or a group report from a host without an address
	Unbound                                   // the sender has no right to its IP source, or none yet
	Discovery                                 // ARP, neighbor discovery or a group report, which is never forwarded
	ForController                             // for DNS or the portal
	Group                                     // data for a broadcast or multicast address
	Unicast                                   // data for one host
)

// FrameTraits are the traits that CheckFrame reads. It also reads the Ethernet header.
const FrameTraits = packet.Malformed | packet.InFabric | packet.InSteered

// CheckFrame judges a frame by itself.
func CheckFrame(k *flow.Key) Verdict {
	switch sender := k.MAC(flow.EthSrc); {
	case k.Traits()&packet.Malformed != 0:
		return Malformed
	// A reader that does not unwrap sees the header's EtherType, and not the trait.
	case k.Traits()&(packet.InFabric|packet.InSteered) != 0 || k.Type() == packet.TypeWeir || k.Type() == packet.TypeSteered:
		return Forged
	case !sender.IsStation() || sender == ControllerMAC:
		return BadSource
	case k.MAC(flow.EthDst).IsLinkLocal():
		return Reserved
	case k.Get(flow.VLANID) != 0:
		return Tagged
	}
	return Passed
}

// Host is what the guard needs to know of a binding.
type Host struct {
	IPs     []netip.Addr
	Gateway bool
}

// Inside is the prefixes of the addresses that are not beyond the gateway.
type Inside []netip.Prefix

// Contains reports whether an address is the network's own. Link-local addresses always are.
func (in Inside) Contains(ip netip.Addr) bool {
	return ip.IsLinkLocalUnicast() || slices.ContainsFunc(in, func(p netip.Prefix) bool { return p.Contains(ip) })
}

// Right is a host's right to an IP address.
type Right uint8

// The rights.
const (
	NoRight Right = iota
	Own
	Routes // it is the gateway, and the address lies beyond it
)

// Right says whether a host may use an address. Frames without IP have the invalid address, which all may use.
func (in Inside) Right(h Host, ip netip.Addr) Right {
	switch {
	case !ip.IsValid() || slices.Contains(h.IPs, ip):
		return Own
	case h.Gateway && ip.IsGlobalUnicast() && !ip.Is4In6() && !in.Contains(ip):
		return Routes
	}
	return NoRight
}

// Source is the IP address that a frame's sender uses or claims, if there is one.
func Source(k *flow.Key) netip.Addr {
	if k.Type() == packet.TypeARP {
		return k.Addr(flow.ARPSenderIP)
	}
	src, _ := k.IPs()
	return src
}

// CheckSender judges a frame that has passed CheckFrame, from a host on its own port.
// It reads the frame's tuple, and for ARP the sender's address.
func (in Inside) CheckSender(k *flow.Key, h Host) Verdict {
	src, dst := Source(k), k.MAC(flow.EthDst)
	switch {
	case isDHCP(k):
		return DHCP
	case src.IsUnspecified() && isDiscovery(k):
		return Probe
	case in.Right(h, src) == NoRight:
		return Unbound
	case isDiscovery(k):
		return Discovery
	case dst == ControllerMAC:
		return ForController
	case dst.IsGroup():
		return Group
	}
	return Unicast
}

func isDHCP(k *flow.Key) bool {
	const server, client = 67, 68
	_, port := k.Ports()
	return k.Type() == packet.TypeIPv4 && k.Proto() == packet.ProtoUDP && (port == server || port == client)
}

func isDiscovery(k *flow.Key) bool {
	// ICMPv6 types: MLD's query, report and done, then RFC 4861's five, and MLDv2's report.
	const firstMLD, redirect, reportV2 = 130, 137, 143
	switch k.Type() {
	case packet.TypeIPv4:
		return k.Proto() == packet.ProtoIGMP
	case packet.TypeIPv6:
		kind := k.Get(flow.ICMPv6Type)
		return k.Proto() == packet.ProtoICMPv6 && (kind >= firstMLD && kind <= redirect || kind == reportV2)
	}
	return k.Type() == packet.TypeARP
}
