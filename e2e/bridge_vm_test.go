//go:build vm

package e2e

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
)

// These kinds of port need the drivers and cards of the machines that `make test-vm` boots.
func init() {
	portKinds = append(portKinds,
		portKind{"bond", 1500, func(l lab, host string, _ int) wireEnd {
			l.sh("s1", fmt.Sprintf(`ip link add name p%s type bond mode active-backup
				ip link set dev %[1]s down; ip link set dev %[1]s master p%[1]s; ip link set dev p%[1]s up`, host))
			return l.behind(host, "eth0")
		}},
		portKind{"VLAN", 1500, func(l lab, host string, mtu int) wireEnd {
			const end = "ip link add name %s link %s mtu %d up type vlan id 77"
			l.sh("s1", fmt.Sprintf(end, "p"+host, host, mtu))
			l.sh(host, fmt.Sprintf(end, "tagged", "eth0", 9000))
			return l.behind(host, "tagged")
		}},
		portKind{"virtio_net", 1500, plugCards(0)},
		portKind{"e1000e", 1500, plugCards(2)},
	)
}

// plugCards gives the switch the machine's ports first and first+1, and the hosts their testers.
func plugCards(first int) func(lab, string, int) wireEnd {
	return func(l lab, host string, _ int) wireEnd {
		n := first + int(host[0]-'a')
		l.borrow("s1", fmt.Sprint("port", n), "p"+host)
		l.borrow(host, fmt.Sprint("tester", n), "tester")
		l.sh(host, "ip link set dev tester promisc on")
		return l.behind(host, "tester")
	}
}

// borrow moves one of the machine's cards into a node, under another name, until the test ends.
func (l lab) borrow(node, card, name string) {
	const ownNamespace = "/proc/thread-self/ns/net"
	move := func(from, to string, namespace *os.File) error {
		link, err := netlink.LinkByName(from)
		if err != nil {
			return err
		}
		return errors.Join(netlink.LinkSetDown(link), netlink.LinkSetName(link, to), netlink.LinkSetNsFd(link, int(namespace.Fd())))
	}
	home, err := os.Open(ownNamespace)
	must(l.t, err)
	var there *os.File
	must(l.t, l.Node(node).Enter(func() (err error) { there, err = os.Open(ownNamespace); return err }))
	defer there.Close()
	must(l.t, move(card, name, there))
	l.t.Cleanup(func() {
		defer home.Close()
		must(l.t, l.Node(node).Enter(func() error { return move(name, card, home) }))
	})
	l.sh(node, "ip link set dev "+name+" up")
}
