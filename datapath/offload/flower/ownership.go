package flower

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file says where Weir's filters lie, and tells them from those of others.

const (
	// mlx5 in switchdev mode offloads no priority above 16. Weir takes the last
	// three, so that an administrator's filters can come first. It needs three
	// because all filters of one priority must have the same protocol.
	firstPriority, lastPriority = 14, 16

	// legacyPriority is the first of the three where a killed switch of the first
	// release leaves its filters. They have no cookie, and go on forwarding.
	legacyPriority = 22000

	// cookie is on the first action of each of Weir's filters. Others use such low
	// priorities too, so a filter's place does not show whose it is.
	cookie = "weir"
)

var protocols = [...]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_8021Q}

// address is the place of one of Weir's filters.
func address(index int, protocol uint16, handle uint32) *nl.TcMsg {
	priority := uint32(firstPriority + slices.Index(protocols[:], protocol))
	return &nl.TcMsg{Ifindex: int32(index), Handle: handle, Parent: netlink.HANDLE_MIN_INGRESS, Info: priority<<16 | uint32(nl.Swap16(protocol))}
}

// description is the kernel's message about a filter. In a list, one with handle
// 0 stands for a priority, and comes before its filters.
type description struct {
	nl.TcMsg
	attributes []byte
}

// descriptions reads the messages about chain 0, the only one that Weir uses.
func descriptions(messages [][]byte) (list []description) {
	for _, m := range messages {
		if len(m) < nl.SizeofTcMsg {
			continue
		}
		d := description{*nl.DeserializeTcMsg(m), m[nl.SizeofTcMsg:]}
		if chain := nested(d.attributes, nl.TCA_CHAIN); len(chain) < 4 || binary.NativeEndian.Uint32(chain) == 0 {
			list = append(list, d)
		}
	}
	return list
}

func (d description) priority() int    { return int(d.Info >> 16) }
func (d description) protocol() uint16 { return nl.Swap16(uint16(d.Info)) }

func (d description) isFlower() bool {
	return bytes.Equal(nested(d.attributes, nl.TCA_KIND), nl.ZeroTerminated("flower"))
}

// firstAction returns an attribute of a flower filter's first action, or nil.
func (d description) firstAction(attribute uint16) []byte {
	if !d.isFlower() { // other classifiers number their options differently
		return nil
	}
	return nested(d.attributes, nl.TCA_OPTIONS, nl.TCA_FLOWER_ACT, 1, attribute)
}

func (d description) isOurs() bool { return string(d.firstAction(nl.TCA_ACT_COOKIE)) == cookie }

func (d description) isLegacy() bool {
	i := slices.Index(protocols[:], d.protocol())
	return i >= 0 && d.priority() == legacyPriority+i && d.Handle != 0 && d.isFlower()
}

// checkVacant refuses a port where someone else uses one of Weir's priorities.
func checkVacant(port string, others []description) error {
	for _, d := range others {
		if p := d.priority(); p >= firstPriority && p <= lastPriority && d.Handle != 0 {
			return fmt.Errorf("another filter has ingress priority %d, and Weir needs %d to %d; move it, and restart the switch: tc filter show dev %s ingress",
				p, firstPriority, lastPriority, port)
		}
	}
	return nil
}
