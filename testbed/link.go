package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
)

const (
	firstDevice = "eth0"
	// wireGroups are the link-local groups that a Linux bridge can be told to pass.
	wireGroups = 0xfff8
)

// end is one interface.
type end struct {
	node   *Node
	device string
}

// link is a veth pair. A cuttable one is two pairs and a bridge between them,
// because XDP bypasses every way of dropping frames on a single pair.
type link struct {
	linkSpec
	ends  [2]end
	wire  *Node
	pairs [][2]end

	down, cut bool // guarded by Lab.cabling
}

// nextDevice names the interface for a new link to peer.
func (n *Node) nextDevice(peer string) end {
	name := peer
	if n.host != nil {
		name = "eth" + strconv.Itoa(len(n.devices))
	}
	for i := 2; slices.Contains(n.devices, name); i++ {
		name = peer + "." + strconv.Itoa(i)
	}
	n.devices = append(n.devices, name)
	return end{n, name}
}

func (l *Lab) addLink(spec linkSpec) (err error) {
	a, b := l.nodes[spec.Ends[0]], l.nodes[spec.Ends[1]]
	k := &link{linkSpec: spec, ends: [2]end{a.nextDevice(b.name), b.nextDevice(a.name)}}
	k.MTU = cmp.Or(k.MTU, max(l.file.Hosts[a.name].MTU, l.file.Hosts[b.name].MTU), 1500)
	k.pairs = [][2]end{k.ends}
	l.links = append(l.links, k)
	if k.Cuttable {
		if k.wire, err = l.newNode("wire", nil); err != nil {
			return err
		}
		k.wire.gro = true // lets a switch use the kernel path toward it
		k.pairs = [][2]end{{k.ends[0], k.wire.nextDevice(a.name)}, {k.ends[1], k.wire.nextDevice(b.name)}}
		if err := k.wire.addBridge(wireGroups); err != nil {
			return err
		}
	}
	return k.plug()
}

// lastIndex numbers the first end of each pair. Linux reports carrier up to a
// second late if both ends have the same index.
var lastIndex atomic.Int32

func (k *link) plug() error {
	for _, pair := range k.pairs {
		near, far := pair[0], pair[1]
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.Index, veth.MTU = near.device, 10000+int(lastIndex.Add(1)), int(k.MTU)
		veth.NumRxQueues, veth.NumTxQueues = max(int(k.Queues), 1), max(int(k.Queues), 1)
		veth.PeerName, veth.PeerNamespace = far.device, netlink.NsFd(far.node.spaces.net().Fd())
		if err := near.node.netlink.LinkAdd(veth); err != nil {
			return fmt.Errorf("making a veth pair with MTU %d: %w", k.MTU, err)
		}
		if err := near.configure(); err != nil {
			return err
		}
		if err := far.configure(); err != nil {
			return err
		}
	}
	return nil
}

func (e end) change(request func(netlink.Link) error) error { return e.node.change(e.device, request) }

// primary returns the host's settings if this is its first interface.
func (e end) primary() *hostSpec {
	if e.device != firstDevice {
		return nil
	}
	return e.node.host
}

func (e end) configure() error {
	n := e.node
	err := e.change(func(link netlink.Link) error {
		failures := []error{n.Enter(e.tune)}
		if n.bridge != 0 {
			failures = append(failures, n.netlink.LinkSetMasterByIndex(link, n.bridge))
		}
		if e.device == uplinkDevice && n.uplink.IsValid() {
			failures = append(failures, n.netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(n.uplink)}))
		}
		if host := e.primary(); host != nil {
			failures = append(failures, n.netlink.LinkSetHardwareAddr(link, host.MAC[:]))
			if host.MTU != 0 {
				failures = append(failures, n.netlink.LinkSetMTU(link, int(host.MTU)))
			}
			for _, address := range host.Addresses {
				failures = append(failures, n.netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NODAD}))
			}
		}
		return cmp.Or(failures...)
	})
	if err != nil {
		return err
	}
	return e.raise()
}

// tune sets what netlink cannot, from inside the node.
func (e end) tune() error {
	if e.node.host != nil {
		for name, value := range neighborSysctls {
			name = "/neigh/" + e.device + "/" + name
			if err := setSysctls(map[string]string{"ipv4" + name: value, "ipv6" + name: value}); err != nil {
				return err
			}
		}
	}
	if !e.node.gro {
		return nil
	}
	return driver.Change(e.device, map[string]bool{"rx-gro": true})
}

// raise sets the interface up and adds the routes, which going down removes.
func (e end) raise() error {
	return e.change(func(link netlink.Link) error {
		if err := e.node.netlink.LinkSetUp(link); err != nil || e.primary() == nil {
			return err
		}
		for _, r := range e.primary().Routes {
			err := e.node.netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(r.to.Masked()), Gw: r.via.AsSlice()})
			if err != nil {
				return fmt.Errorf("route to %v via %v: %w", r.to, r.via, err)
			}
		}
		return nil
	})
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func (k *link) awaitCarrier(ctx context.Context) error {
	return k.ends[0].node.lab.retry(ctx, func(context.Context) error {
		return k.eachEnd(func(e end) error {
			return e.change(func(link netlink.Link) error {
				if link.Attrs().OperState != netlink.OperUp {
					return errors.New("no carrier")
				}
				return nil
			})
		})
	})
}

func (k *link) eachEnd(visit func(end) error) (err error) {
	for _, pair := range k.pairs {
		err = cmp.Or(err, visit(pair[0]), visit(pair[1]))
	}
	return err
}

// setLinks changes every link between two nodes.
func (l *Lab) setLinks(ctx context.Context, a, b, state string) error {
	l.cabling.Lock()
	defer l.cabling.Unlock()
	if l.file.manages(a, b) && a != managementName && b != managementName {
		return separate(l.nodes[a], l.nodes[b], state == "cut")
	}
	for _, k := range l.links {
		if k.joins(a, b) {
			if err := k.set(ctx, k.ends[slices.Index(k.Ends, a)], state); err != nil {
				return err
			}
		}
	}
	return nil
}

func (k *link) set(ctx context.Context, first end, state string) (err error) {
	switch state {
	case "down":
		k.down = true
		if k.wire == nil {
			return first.change(first.node.netlink.LinkSetDown)
		}
		return cmp.Or(k.pairs[0][1].change(k.wire.netlink.LinkSetDown), k.pairs[1][1].change(k.wire.netlink.LinkSetDown))
	case "cut", "mend":
		port := k.pairs[0][1]
		if k.wire == nil && port.node != port.node.lab.management {
			return errors.New("this link cannot fail silently; give it \"cuttable: true\" in the lab file")
		}
		k.cut = state == "cut"
		master := map[string]int{"cut": 0, "mend": port.node.bridge}[state]
		return port.change(func(link netlink.Link) error { return port.node.netlink.LinkSetMasterByIndex(link, master) })
	case "replace":
		for _, pair := range k.pairs {
			if err := pair[0].change(pair[0].node.netlink.LinkDel); err != nil {
				return err
			}
		}
		k.cut, err = false, k.plug()
	case "up":
		err = k.eachEnd(end.raise)
	}
	if err != nil {
		return err
	}
	k.down, err = false, k.awaitCarrier(ctx)
	for _, e := range k.ends {
		e.node.replugged()
	}
	return err
}
