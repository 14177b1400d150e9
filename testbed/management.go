package testbed

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// managementName is the bridge that joins the controllers, etcd and the uplinks.
const managementName = "management"

// firstManaged is the first controller's address. The other nodes' follow it.
var firstManaged = netip.MustParsePrefix("192.0.2.1/24")

// managed names the nodes on the management network.
func (f *File) managed() []string {
	if f.Controller == nil {
		return nil
	}
	return slices.Concat(f.controllers(), f.etcds(), f.Controller.Uplinks)
}

// manages reports whether `link a b` is about the management network of replicas.
func (f *File) manages(a, b string) bool {
	all := append(f.managed(), managementName)
	return f.replicated() && a != b && slices.Contains(all, a) && slices.Contains(all, b) && (!f.isUplink(a) || !f.isUplink(b))
}

func checkManagementStep(s step) error {
	if s.node != managementName && s.peer != managementName && s.arg != "cut" && s.arg != "mend" {
		return errors.New("the way between two nodes on the management bridge can be cut or mended; to unplug one, write \"link NODE management down\"")
	}
	return nil
}

func (l *Lab) addManagement() (err error) {
	if l.management, err = l.newNode(managementName, nil); err != nil {
		return err
	}
	if err := l.management.addBridge(0); err != nil {
		return err
	}
	address, bridge := firstManaged, controllerName
	if l.file.replicated() {
		bridge = managementName
	}
	for _, node := range l.named(l.file.managed()) {
		node.uplink, address = address, netip.PrefixFrom(address.Addr().Next(), address.Bits())
		k := &link{linkSpec: linkSpec{At: l.file.Controller.At, Ends: []string{node.name, bridge}, MTU: 1500}}
		k.ends = [2]end{{node, uplinkDevice}, l.management.nextDevice(node.name)}
		k.pairs = [][2]end{k.ends}
		l.links = append(l.links, k)
		if err := k.plug(); err != nil {
			return err
		}
	}
	return nil
}

// nobody is a MAC address that no node has.
var nobody = net.HardwareAddr{0x02, 0xff, 0xff, 0xff, 0xff, 0xff}

// separate makes two nodes on the management bridge lose each other's packets
// silently, or ends that.
func separate(a, b *Node, apart bool) error {
	misdirect := func(from, to *Node) error {
		return from.change(uplinkDevice, func(link netlink.Link) error {
			entry := &netlink.Neigh{LinkIndex: link.Attrs().Index, IP: to.uplink.Addr().AsSlice(), HardwareAddr: nobody, State: netlink.NUD_PERMANENT}
			if err := from.netlink.NeighSet(entry); err != nil || apart {
				return err
			}
			return from.netlink.NeighDel(entry)
		})
	}
	return cmp.Or(misdirect(a, b), misdirect(b, a))
}
