package netdev

import (
	"cmp"
	"net"

	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/internal/packet"
)

// tunnelHeader is the length of VXLAN's header, and of Geneve's without options.
const tunnelHeader = 8

// PathMTU is the largest packet that fits through a tunnel unfragmented, going by the route to
// its remote end. Without such a route it is all that the device takes. It is 0 for other devices.
func (d Device) PathMTU() int {
	if d.Kind != "vxlan" && d.Kind != "geneve" {
		return 0
	}
	unknown := d.MTU + 2*packet.TagLen
	link, _ := netlink.LinkByIndex(d.Index) // nil if it has just gone
	var remote net.IP
	switch link := link.(type) {
	case *netlink.Vxlan:
		remote = link.Group
	case *netlink.Geneve:
		remote = link.Remote
	}
	if remote == nil || remote.IsUnspecified() {
		return unknown
	}
	routes, err := netlink.RouteGet(remote)
	if err != nil || len(routes) == 0 {
		return unknown
	}
	underlay, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil {
		return unknown
	}
	outer := packet.IPv6Len
	if remote.To4() != nil {
		outer = packet.IPv4Len
	}
	return max(cmp.Or(routes[0].MTU, underlay.Attrs().MTU)-outer-packet.UDPLen-tunnelHeader-packet.EthernetLen, 1)
}
