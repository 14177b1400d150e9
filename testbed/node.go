package testbed

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/packet"
)

// bridgeDevice is the bridge inside a bridge node or a wire.
const bridgeDevice = "br0"

// Node is a host, a switch, a bridge, a controller or a member of etcd.
type Node struct {
	Place
	lab     *Lab
	name    string
	host    *hostSpec // nil unless it is a host
	gro     bool
	bridge  int // the index of bridgeDevice, if it has one
	netlink *netlink.Handle
	devices []string     // in the order of the links
	uplink  netip.Prefix // its address on the management network, if any
	dhcp    atomic.Pointer[dhcpClient]
	leased  *netlink.Addr // belongs to the running DHCP client

	mu        sync.Mutex
	processes []*process
	servers   map[service]*server
}

// Hosts use their addresses at once, and resolve neighbors for the usual three
// seconds but in finer steps, so that a lost request delays a lab less.
var (
	hostSysctls = map[string]string{
		"ipv6/conf/default/accept_dad":        "0",
		"ipv6/conf/default/keep_addr_on_down": "1",
	}
	neighborSysctls = map[string]string{"retrans_time_ms": "200", "mcast_solicit": "15", "ucast_solicit": "15"}
	// Without IPv6, an interface with no address sends nothing by itself.
	silentSysctls = map[string]string{"ipv6/conf/default/disable_ipv6": "1"}
)

func (l *Lab) addNode(name string) error {
	var host *hostSpec
	bridge, isBridge := l.file.Bridges[name]
	gro := bridge.GRO
	if spec, ok := l.file.Hosts[name]; ok {
		spec.MAC = cmp.Or(spec.MAC, packet.MACFrom(0x02<<40+uint64(len(l.nodes)+1)))
		host, gro = &spec, spec.GRO
	}
	if err := os.Mkdir(l.path(name), 0o700); err != nil {
		return err
	}
	n, err := l.newNode(name, host)
	if err != nil {
		return err
	}
	n.gro, l.nodes[name] = gro, n
	if isBridge {
		return n.addBridge(0)
	}
	return nil
}

func (l *Lab) newNode(name string, host *hostSpec) (n *Node, err error) {
	n = &Node{lab: l, name: name, host: host, servers: map[service]*server{}}
	n.Place = Place{stateDir: l.path(name), binDir: l.path(".bin")}
	n.spaces, err = l.keeper.spaces.derive(func() error {
		if err := unix.Sethostname([]byte(name)); err != nil {
			return os.NewSyscallError("sethostname", err)
		}
		// sysfs shows the interfaces of the namespace that mounted it.
		if err := unix.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
			return fmt.Errorf("mounting /sys: %w", err)
		}
		if host == nil {
			return setSysctls(silentSysctls)
		}
		return cmp.Or(setSysctls(hostSysctls), privateEtc(l.path(name, ".etc")))
	})
	if err != nil {
		return nil, err
	}
	err = n.Enter(func() (err error) {
		if n.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		return n.change("lo", n.netlink.LinkSetUp)
	})
	if err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

// addBridge makes a bridge that also forwards the link-local groups in mask.
func (n *Node) addBridge(mask uint16) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false), GroupFwdMask: &mask}
	bridge.Name, bridge.Flags = bridgeDevice, net.FlagUp
	if err := n.netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("making a Linux bridge: %w", err)
	}
	n.bridge = bridge.Index
	return nil
}

// change applies a netlink request to one of the node's interfaces.
func (n *Node) change(device string, request func(netlink.Link) error) error {
	link, err := n.netlink.LinkByName(device)
	if err == nil {
		err = request(link)
	}
	if err != nil {
		return fmt.Errorf("%s on %s: %w", device, n.name, err)
	}
	return nil
}

// Name is the node's name in the lab file.
func (n *Node) Name() string { return n.name }

// Address returns the address that a host's eth0 has now, in one family.
func (n *Node) Address(v6 bool) (found netip.Addr, err error) {
	family, label := netlink.FAMILY_V4, "IPv4"
	if v6 {
		family, label = netlink.FAMILY_V6, "IPv6"
	}
	err = n.change(firstDevice, func(link netlink.Link) error {
		list, err := n.netlink.AddrList(link, family)
		for _, entry := range list {
			if address, _ := netip.AddrFromSlice(entry.IP); address.IsGlobalUnicast() {
				found = address.Unmap()
				return nil
			}
		}
		return cmp.Or(err, fmt.Errorf("no %s address", label))
	})
	return found, err
}

// Send transmits whole frames from a host's eth0.
func (n *Node) Send(frames ...[]byte) error {
	return n.change(firstDevice, func(link netlink.Link) error {
		return n.Enter(func() error {
			fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				return os.NewSyscallError("socket", err)
			}
			// Closing a packet socket waits for the kernel for tens of milliseconds.
			defer func() { go unix.Close(fd) }()
			for _, frame := range frames {
				if err := unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index}); err != nil {
					return os.NewSyscallError("sendto", err)
				}
			}
			return nil
		})
	})
}

func (n *Node) close() {
	n.kill()
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range n.servers {
		s.close()
	}
	if n.netlink != nil {
		n.netlink.Close()
	}
	n.spaces.close()
}
