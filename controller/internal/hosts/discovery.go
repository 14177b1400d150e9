package hosts

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
)

// discovery answers ARP and neighbor discovery, and takes multicast reports.
type discovery struct{ *Edge }

// probe takes a frame from a host that has no address yet.
func (d discovery) probe(h *Host, m *Miss) {
	// Testing an IPv6 address for duplicates is how a host announces that it means to use it.
	if ip := guard.Sought(&m.Key); ip.Is6() && d.table.byIP[ip] == nil && d.mayClaim(h, ip) {
		d.claim(h, m, ip)
	} else {
		d.take(h, m)
	}
}

func (d discovery) take(h *Host, m *Miss) {
	if ip := guard.Sought(&m.Key); ip.IsValid() {
		d.answer(h, m, ip)
		return
	}
	if m.Key.Type() == packet.TypeARP || d.membership(h, m) {
		return
	}
	switch kind := m.Key.Get(flow.ICMPv6Type); {
	case kind == packet.ICMPv6Advert:
	case kind == packet.ICMPv6RouterSolicit:
		d.advertisePrefix(h)
		d.Flood(m.Frame, func(other *Host) bool { return other.Rights.Gateway && other != h })
	case kind == packet.ICMPv6RouterAdvert && h.Rights.Gateway:
		dst := m.Tuple.DstMAC
		d.Flood(m.Frame, func(other *Host) bool { return other != h && (dst.IsGroup() || dst == other.MAC) })
	default: // a redirect, or another host that plays the router
		d.Refuse(m, outcome.Forbidden)
	}
}

// ownerOf says who has an address, or may. The MAC address is zero if nobody does.
func (d discovery) ownerOf(ip netip.Addr, asker *Host) (mac packet.MAC, router bool) {
	r := d.table.registry
	switch bound, fixed := d.table.byIP[ip], r.HostByIP(ip); {
	case bound != nil:
		return bound.MAC, bound.Host == r.Gateway
	case fixed != nil && fixed != r.HostByMAC(asker.MAC):
		return fixed.MACs[0], fixed.Name == r.Gateway
	case ip == r.Addresses.Controller || ip == guard.ControllerLinkLocal:
		return guard.ControllerMAC, false
	}
	return packet.MAC{}, false
}

// answer tells a host who has an address.
func (d discovery) answer(h *Host, m *Miss, ip netip.Addr) {
	mac, router := d.ownerOf(ip, h)
	owner, probing := d.table.byMAC[mac], guard.Source(&m.Key).IsUnspecified()
	switch {
	case mac == packet.MAC{}:
		if !probing {
			d.askMaker(ip)
		}
	case !probing && !d.traffic.FindsHosts() && mac != guard.ControllerMAC && (owner == nil || !owner.Present()):
		d.Waits.Seek(mac, m)
	default:
		if frame := guard.Answer(&m.Key, mac, router); frame != nil {
			rules.Emit(h.At, frame)
		}
	}
}

// askMaker asks for an unbound IPv6 address at the host whose MAC address it is
// made from (RFC 4291, appendix A), which may have taken it without a duplicate
// check. The answer binds it, in time for the asker's next try.
func (d discovery) askMaker(ip netip.Addr) {
	t, b := d.table, ip.As16()
	h := t.byMAC[packet.MAC{b[8] ^ 2, b[9], b[10], b[13], b[14], b[15]}]
	if ip.Is6() && b[11] == 0xff && b[12] == 0xfe && h != nil && h.Present() && t.inside.Contains(ip) && d.Limits.takeProbe() {
		rules.Emit(h.At, t.solicit(h.MAC, ip))
	}
}

// advertisePrefix lets a host choose an address in subnet6 (RFC 4861, 4.2 and
// 4.6.2). The controller does not offer itself as a router.
func (d discovery) advertisePrefix(h *Host) {
	subnet := d.table.registry.Addresses.Subnet6
	if !subnet.IsValid() {
		return
	}
	const option, onLinkAndAutonomous = 3, 0xc0
	forever := bytes.Repeat([]byte{0xff}, 8)
	rules.Emit(h.At, packet.Spec{
		DstMAC: h.MAC, SrcMAC: guard.ControllerMAC, Src: guard.ControllerLinkLocal, Dst: netip.IPv6LinkLocalAllNodes(),
		Proto: packet.ProtoICMPv6, TTL: 255, SrcPort: packet.ICMPv6RouterAdvert,
		Payload: slices.Concat(make([]byte, 12), []byte{option, 4, byte(subnet.Bits()), onLinkAndAutonomous}, forever, make([]byte, 4), subnet.Addr().AsSlice()),
	}.Frame())
}

// greet makes up for what a host said before it was bound.
func (d discovery) greet(mac packet.MAC, at session.End) {
	if h := d.table.byMAC[mac]; h != nil && h.At == at {
		d.advertisePrefix(h)
		for _, query := range packet.GroupQueries(mac, guard.ControllerMAC, d.table.registry.Addresses.Controller, guard.ControllerLinkLocal) {
			rules.Emit(at, query)
		}
	}
}

// IsRouted reports a multicast group whose listeners are known. The others are local,
// and treated as broadcasts, since hosts need not announce them (RFC 4541).
func IsRouted(group netip.Addr) bool {
	return group.IsMulticast() && !group.IsLinkLocalMulticast() && !group.IsInterfaceLocalMulticast()
}

// membership takes an IGMP or MLD message, and reports whether the frame was one.
func (d discovery) membership(h *Host, m *Miss) bool {
	mac, changes := h.MAC, map[netip.Addr]bool{}
	is := m.Layout.Membership(m.Frame, func(group netip.Addr, joined bool) {
		if IsRouted(group) && joined != slices.Contains(h.Listens, group) && len(changes) < binding.MaxListens {
			changes[group] = joined
		}
	})
	if len(changes) > 0 && d.Limits.ChargeBroadcast(h) {
		d.table.Writer.propose(func(b binding.Book) {
			for group, joined := range changes {
				b.Listen(mac, group, joined)
			}
		}, func(error) {})
	}
	return is
}
