package netdev

import (
	"encoding/binary"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// family is the kernel's generic netlink family for devices.
type family struct {
	id      int
	changes int // the multicast group that tells of changes, or 0
}

// findFamily reports whether the kernel has the family (Linux 6.3).
func findFamily() (f family, found bool) {
	all := ask(unix.GENL_ID_CTRL, unix.CTRL_CMD_GETFAMILY, nl.NewRtAttr(unix.CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated(familyName)))
	id := all[unix.CTRL_ATTR_FAMILY_ID]
	if len(id) != 2 {
		return f, false
	}
	f.id = int(binary.NativeEndian.Uint16(id))
	for _, nested := range attributes(all[unix.CTRL_ATTR_MCAST_GROUPS]) {
		group := attributes(nested)
		if id := group[unix.CTRL_ATTR_MCAST_GRP_ID]; len(id) == 4 && unix.ByteSliceToString(group[unix.CTRL_ATTR_MCAST_GRP_NAME]) == familyChanges {
			f.changes = int(binary.NativeEndian.Uint32(id))
		}
	}
	return f, true
}

// ask returns the attributes of the reply to a generic netlink command, or none.
// It writes the header itself: the library fills the two reserved bytes from
// whatever memory follows its own.
func ask(id int, command byte, argument *nl.RtAttr) map[uint16][]byte {
	const version = 1
	request := nl.NewNetlinkRequest(id, 0)
	request.AddRawData(append([]byte{command, version, 0, 0}, argument.Serialize()...))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 || len(replies[0]) < genericHeadSize {
		return nil
	}
	return attributes(replies[0][genericHeadSize:])
}

func attributes(data []byte) map[uint16][]byte {
	list, _ := nl.ParseRouteAttr(data) // none on failure
	byType := map[uint16][]byte{}
	for _, a := range list {
		byType[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return byType
}
