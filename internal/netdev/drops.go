package netdev

import (
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// SendDrops counts the frames that a device was given and did not send. Either count
// may start again from 0.
type SendDrops struct{ Qdisc, Driver uint64 }

// AllSendDrops reads the counts of every device, by index.
func AllSendDrops() (map[int]SendDrops, error) {
	links, err := whole(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	qdiscs, err := qdiscDrops()
	all := map[int]SendDrops{}
	for _, link := range links {
		all[link.Attrs().Index] = SendDrops{qdiscs[link.Attrs().Index], driverDrops(link)}
	}
	return all, err
}

// SendDropsOf reads the counts of one device.
func SendDropsOf(index int) (drops SendDrops, err error) {
	request, header := nl.NewNetlinkRequest(unix.RTM_GETLINK, 0), nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	request.AddData(header)
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil || len(replies) == 0 {
		return drops, err
	}
	link, err := netlink.LinkDeserialize(nil, replies[0])
	if err != nil {
		return drops, err
	}
	drops.Driver = driverDrops(link)
	// The kernel lists the qdiscs of all devices or none, so a device without one is spared that.
	if unix.ByteSliceToString(attributes(replies[0][unix.SizeofIfInfomsg:])[unix.IFLA_QDISC]) == "noqueue" {
		return drops, nil
	}
	byIndex, err := qdiscDrops()
	drops.Qdisc = byIndex[index]
	return drops, err
}

func driverDrops(link netlink.Link) uint64 {
	if s := link.Attrs().Statistics; s != nil {
		return s.TxDropped
	}
	return 0
}

func qdiscDrops() (map[int]uint64, error) {
	qdiscs, err := whole(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) })
	byIndex := map[int]uint64{}
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
			byIndex[a.LinkIndex] = uint64(a.Statistics.Queue.Drops)
		}
	}
	return byIndex, err
}

// Namespace is the cookie of the calling thread's network namespace.
func Namespace() (uint64, error) {
	id, err := identify(0)
	return id.Namespace, err
}
