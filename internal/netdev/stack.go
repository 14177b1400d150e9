package netdev

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Devices are stacked: a VLAN or macvlan device on its card, a bond or bridge on its
// members. A port takes every frame that arrives, so those above it hear nothing.

// maxStack is the kernel's limit on the height of a stack.
const maxStack = 8

// lowerOf is the index of the one device that a link is stacked on in this namespace, or 0.
func lowerOf(link netlink.Link) int {
	a := link.Attrs()
	switch link := link.(type) {
	case *netlink.Veth, *netlink.Netkit: // their link is a peer
		return 0
	case *netlink.Vxlan:
		return link.VtepDevIndex
	}
	if a.NetNsID >= 0 || a.ParentIndex == a.Index {
		return 0
	}
	return a.ParentIndex
}

// whole repeats a dump that a change has interrupted.
func whole[T any](dump func() ([]T, error)) (list []T, err error) {
	for range 10 {
		if list, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			return list, err
		}
	}
	return list, nil // on a machine this busy, the last try has to do
}

// carries finds a global address of the machine's that is on the device or on one above
// it, and names its holder. It walks down from the addresses, since those are few.
func (d Device) carries() (holder, address string, err error) {
	addresses, err := whole(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return "", "", err
	}
	seen := map[int]bool{}
	for _, a := range addresses {
		if a.Scope != unix.RT_SCOPE_UNIVERSE || seen[a.LinkIndex] {
			continue
		}
		seen[a.LinkIndex] = true
		link, err := netlink.LinkByIndex(a.LinkIndex)
		if isMissing(err) {
			continue
		} else if err != nil {
			return "", "", err
		}
		if below, err := allBelow(link, maxStack); err != nil || a.LinkIndex == d.Index || slices.Contains(below, d.Index) {
			return link.Attrs().Name, a.IPNet.String(), err
		}
	}
	return "", "", nil
}

// Stacked reports whether the device may rest on others.
func (d Device) Stacked() bool { return d.Lower != 0 || hasMembers(d.Kind) }

// hasMembers is true of any kind that is not known to lack them.
func hasMembers(kind string) bool {
	return !slices.Contains([]string{"", "device", "veth", "netkit", "tuntap", "vxlan", "vlan", "macvlan"}, kind)
}

// Below lists the indexes of the devices that one rests on, directly or not.
func Below(index int) []int {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return nil
	}
	below, _ := allBelow(link, maxStack) // fails only if the kernel is out of memory
	return below
}

func allBelow(link netlink.Link, height int) (indexes []int, err error) {
	if height == 0 {
		return nil, nil
	}
	next, err := linksBelow(link)
	for _, lower := range next {
		more, failure := allBelow(lower, height-1)
		indexes, err = append(append(indexes, lower.Attrs().Index), more...), errors.Join(err, failure)
	}
	return indexes, err
}

func linksBelow(link netlink.Link) ([]netlink.Link, error) {
	if index := lowerOf(link); index != 0 {
		lower, err := netlink.LinkByIndex(index)
		if isMissing(err) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		return []netlink.Link{lower}, nil
	}
	if !hasMembers(link.Type()) {
		return nil, nil
	}
	return whole(func() (members []netlink.Link, err error) {
		request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_DUMP)
		request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
		request.AddData(nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(link.Attrs().Index))))
		messages, dumpErr := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
		for _, m := range messages {
			member, err := netlink.LinkDeserialize(nil, m)
			if err != nil {
				return nil, err
			}
			members = append(members, member)
		}
		return members, dumpErr
	})
}
