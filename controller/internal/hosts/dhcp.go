package hosts

import (
	"bytes"
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
)

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip.To4())
	return addr
}

// serveDHCP is the network's DHCP server (RFC 2131). It answers only after the lease
// is stored, and goes by the frame's source, never by what the message claims.
func (e *Edge) serveDHCP(h *Host, m *Miss) {
	var request *dhcpv4.DHCPv4
	if body := m.Layout.Transport(m.Frame); body != nil {
		request, _ = dhcpv4.FromBytes(body[packet.UDPLen:])
	}
	if request == nil || request.OpCode != dhcpv4.OpcodeBootRequest || !bytes.Equal(request.ClientHWAddr, h.MAC[:]) {
		e.Refuse(m, outcome.Forbidden)
		return
	}
	mac, at, has := h.MAC, h.At, addrOf(request.ClientIPAddr)
	wanted := cmp.Or(addrOf(request.RequestedIPAddress()), has)
	if server := addrOf(request.ServerIdentifier()); server.IsValid() && server != e.table.registry.Addresses.Controller {
		e.table.Outcomes.Drop(outcome.NoHost) // it is for another server
		return
	}
	if !e.Limits.ChargeBroadcast(h) {
		return
	}
	switch kind := request.MessageType(); kind {
	case dhcpv4.MessageTypeRelease, dhcpv4.MessageTypeDecline:
		e.table.Writer.propose(func(b binding.Book) { b.Release(mac, wanted) }, func(error) {})
	case dhcpv4.MessageTypeInform:
		e.replyDHCP(at, request, dhcpv4.MessageTypeAck, netip.Addr{})
	case dhcpv4.MessageTypeDiscover, dhcpv4.MessageTypeRequest:
		const maxName = 64
		firm, name := kind == dhcpv4.MessageTypeRequest, request.HostName()
		name = strings.ToValidUTF8(name[:min(len(name), maxName)], "?")
		var ip netip.Addr
		e.table.Writer.propose(func(b binding.Book) { ip = b.Lease(mac, wanted, firm, name) }, func(err error) {
			switch {
			case err != nil:
			case ip.IsValid() && firm:
				e.replyDHCP(at, request, dhcpv4.MessageTypeAck, ip)
			case ip.IsValid():
				e.replyDHCP(at, request, dhcpv4.MessageTypeOffer, ip)
			case firm:
				e.replyDHCP(at, request, dhcpv4.MessageTypeNak, ip)
			default:
				e.table.Outcomes.Drop(outcome.PoolEmpty)
				e.table.Log.Warn("the address pool is empty; widen it in the network's file", zap.Stringer("mac", mac))
			}
		})
	}
}

func (e *Edge) replyDHCP(at session.End, request *dhcpv4.DHCPv4, kind dhcpv4.MessageType, ip netip.Addr) {
	r, a := e.table.registry, &e.table.registry.Addresses
	self, mac := net.IP(a.Controller.AsSlice()), packet.MAC(request.ClientHWAddr)
	reply, err := dhcpv4.NewReplyFromRequest(request, dhcpv4.WithMessageType(kind), dhcpv4.WithOption(dhcpv4.OptServerIdentifier(self)))
	if err != nil {
		return
	}
	if kind != dhcpv4.MessageTypeNak {
		reply.ClientIPAddr = request.ClientIPAddr
		reply.UpdateOption(dhcpv4.OptSubnetMask(net.CIDRMask(a.Subnet.Bits(), 32)))
		reply.UpdateOption(dhcpv4.OptDNS(self))
		reply.UpdateOption(dhcpv4.OptDomainName(r.DNS.Domain))
		if gateway := r.Hosts[r.Gateway]; gateway != nil && gateway != r.HostByMAC(mac) {
			reply.UpdateOption(dhcpv4.OptRouter(gateway.IPs[slices.IndexFunc(gateway.IPs, netip.Addr.Is4)].AsSlice()))
		}
	}
	if ip.IsValid() {
		reply.YourIPAddr = ip.AsSlice()
		reply.UpdateOption(dhcpv4.OptIPAddressLeaseTime(a.Lease))
	}
	// The frame is for the one host, even when the IP packet is a broadcast.
	dst := addrOf(request.ClientIPAddr)
	if !dst.IsValid() || dst.IsUnspecified() || kind == dhcpv4.MessageTypeNak {
		dst = netip.AddrFrom4([4]byte{255, 255, 255, 255})
	}
	rules.Emit(at, packet.Spec{DstMAC: mac, SrcMAC: guard.ControllerMAC, Src: a.Controller, Dst: dst, Proto: packet.ProtoUDP,
		SrcPort: dhcpv4.ServerPort, DstPort: dhcpv4.ClientPort, Payload: reply.ToBytes()}.Frame())
}
