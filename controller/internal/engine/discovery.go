package engine

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// linkLocal is the controller's IPv6 address among the hosts.
var linkLocal = netip.MustParseAddr("fe80::77:65ff:fe69:7201")

const icmpv6Redirect = 137

// discovery answers ARP and neighbor discovery, and takes multicast reports. It
// reports whether the frame was one of those, none of which is ever forwarded.
func (e *Engine) discovery(h *host, m *miss) bool {
	k, asker := &m.key, packet.Station{MAC: h.MAC, IP: m.src}
	if k.Type() == packet.TypeARP {
		if k.Get(flow.ARPOp) == packet.ARPRequest && !e.seekOwner(m, k.Addr(flow.ARPTargetIP)) {
			e.answer(h, asker, k.Addr(flow.ARPTargetIP))
		}
		return true
	}
	if e.membership(h, m) {
		return true
	}
	if k.Type() != packet.TypeIPv6 || k.Proto() != packet.ProtoICMPv6 {
		return false
	}
	switch kind := k.Get(flow.ICMPv6Type); {
	case kind == packet.ICMPv6Solicit:
		if target := k.Addr(flow.NDTarget); !e.seekOwner(m, target) {
			e.answer(h, asker, target)
		}
	case kind == packet.ICMPv6RouterSolicit:
		e.advertisePrefix(h)
		e.tell(m.frame, func(other *host) bool { return other.outside != nil && other != h })
	case kind == packet.ICMPv6RouterAdvert && h.outside != nil:
		dst := k.MAC(flow.EthDst)
		e.tell(m.frame, func(other *host) bool { return other != h && (dst.IsGroup() || dst == other.MAC) })
	case kind == packet.ICMPv6RouterAdvert, kind == icmpv6Redirect:
		e.refuse(m, dropForbidden)
	case kind != packet.ICMPv6Advert:
		return false
	}
	return true
}

// answer tells a host who has an address, unless that is the host itself.
func (e *Engine) answer(h *host, asker packet.Station, ip netip.Addr) {
	owner, router := packet.Station{IP: ip}, false
	if bound := e.owners[ip]; bound != nil {
		owner.MAC, router = bound.MAC, bound.outside != nil
	} else if fixed := e.registry.HostByIP(ip); fixed != nil && fixed != e.registry.HostByMAC(h.MAC) {
		owner.MAC, router = fixed.MACs[0], fixed.Name == e.registry.Gateway
	} else if ip == e.registry.Addresses.Controller || ip == linkLocal {
		owner.MAC = MAC
	} else if !asker.IP.IsUnspecified() {
		e.askMaker(ip)
	}
	if owner.MAC != (packet.MAC{}) && owner.MAC != h.MAC && ip.BitLen() == asker.IP.BitLen() {
		emit(h.at, packet.Advertise(owner, asker, router))
	}
}

// askMaker asks for an unbound IPv6 address at the host whose MAC address it is
// made from (RFC 4291, appendix A), which may have taken it without a duplicate
// check. The answer binds it, in time for the asker's next try.
func (e *Engine) askMaker(ip netip.Addr) {
	b := ip.As16()
	h := e.hosts[packet.MAC{b[8] ^ 2, b[9], b[10], b[13], b[14], b[15]}]
	if ip.Is6() && b[11] == 0xff && b[12] == 0xfe && h != nil && h.Present() && e.registry.Inside(ip) && e.probes.Take(e.now(), 1) {
		frame := packet.Solicit(packet.Station{MAC: MAC, IP: linkLocal}, ip)
		copy(frame, h.MAC[:])
		emit(h.at, frame)
	}
}

// duplicateCheck handles a host's test of an IPv6 address that it means to use.
func (e *Engine) duplicateCheck(h *host, m *miss) {
	ip := m.key.Addr(flow.NDTarget)
	if e.owners[ip] == nil && binding.Claimable(e.registry, h.MAC, ip) && ip != linkLocal {
		e.claim(h, m, ip)
	} else {
		e.answer(h, packet.Station{MAC: h.MAC, IP: m.src}, ip)
	}
}

// advertisePrefix lets a host choose an address in subnet6 (RFC 4861, 4.2 and
// 4.6.2). The controller does not offer itself as a router.
func (e *Engine) advertisePrefix(h *host) {
	subnet := e.registry.Addresses.Subnet6
	if !subnet.IsValid() {
		return
	}
	const option, onLinkAndAutonomous = 3, 0xc0
	forever := bytes.Repeat([]byte{0xff}, 8)
	emit(h.at, packet.Spec{
		DstMAC: h.MAC, SrcMAC: MAC, Src: linkLocal, Dst: netip.IPv6LinkLocalAllNodes(), Proto: packet.ProtoICMPv6, TTL: 255, SrcPort: packet.ICMPv6RouterAdvert,
		Payload: slices.Concat(make([]byte, 12), []byte{option, 4, byte(subnet.Bits()), onLinkAndAutonomous}, forever, make([]byte, 4), subnet.Addr().AsSlice()),
	}.Frame())
}

// greet makes up for what a host said before it was bound.
func (e *Engine) greet(mac packet.MAC, at session.End) {
	if h := e.hosts[mac]; h != nil && h.at == at {
		e.advertisePrefix(h)
		for _, query := range packet.GroupQueries(mac, MAC, e.registry.Addresses.Controller, linkLocal) {
			emit(at, query)
		}
	}
}
