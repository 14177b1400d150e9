package flower

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
)

// card models tc's ingress filters on an mlx5 in switchdev mode, whose firmware
// cannot ignore flow levels. It sees only netlink requests, and forwards nothing.
type card struct{ filters []cardFilter }

const mlx5MaxPriority = 16

type cardFilter struct {
	index              int32
	chain, handle      uint32
	priority, protocol uint16
	kind               string
	cookie             []byte // of the first action
	packets            uint32 // of 100 bytes each
}

func (f cardFilter) sharesPriority(other cardFilter) bool {
	return f.index == other.index && f.chain == other.chain && f.priority == other.priority
}

// describe makes the kernel's message for a filter, or with handle 0, for its priority.
func (f cardFilter) describe() []byte {
	header := nl.TcMsg{Ifindex: f.index, Handle: f.handle, Info: uint32(f.priority)<<16 | uint32(nl.Swap16(f.protocol))}
	message := slices.Concat(header.Serialize(), kind(f.kind).Serialize(), nl.NewRtAttr(nl.TCA_CHAIN, nl.Uint32Attr(f.chain)).Serialize())
	if f.handle == 0 {
		return message
	}
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	action := options.AddRtAttr(nl.TCA_FLOWER_ACT, nil).AddRtAttr(1, nil)
	basic := binary.NativeEndian.AppendUint64(nil, 100*uint64(f.packets))
	action.AddRtAttr(nl.TCA_ACT_STATS, nil).AddRtAttr(nl.TCA_STATS_BASIC, binary.NativeEndian.AppendUint32(basic, f.packets))
	if f.cookie != nil {
		action.AddRtAttr(nl.TCA_ACT_COOKIE, f.cookie)
	}
	return append(message, options.Serialize()...)
}

func (c *card) request(request, flags int, parts ...nl.NetlinkRequestData) (replies [][]byte, _ error) {
	header := parts[0].(*nl.TcMsg)
	at := cardFilter{index: header.Ifindex, handle: header.Handle, priority: uint16(header.Info >> 16), protocol: nl.Swap16(uint16(header.Info))}
	named := func(f cardFilter) bool {
		return f.sharesPriority(at) && f.protocol == at.protocol && (at.handle == 0 || f.handle == at.handle)
	}
	switch {
	case request == unix.RTM_NEWQDISC:
	case request == unix.RTM_NEWTFILTER:
		return nil, c.add(at, parts[2].Serialize())
	case flags&unix.NLM_F_DUMP != 0:
		return c.dump(at.index), nil
	case !slices.ContainsFunc(c.filters, named):
		return nil, unix.ENOENT
	case request == unix.RTM_DELTFILTER:
		c.filters = slices.DeleteFunc(c.filters, named)
	default:
		replies = append(replies, c.filters[slices.IndexFunc(c.filters, named)].describe())
	}
	return replies, nil
}

func (c *card) add(f cardFilter, options []byte) error {
	f.kind, f.cookie = "flower", nested(options, nl.TCA_OPTIONS, nl.TCA_FLOWER_ACT, 1, nl.TCA_ACT_COOKIE)
	inHardware := binary.NativeEndian.Uint32(nested(options, nl.TCA_OPTIONS, nl.TCA_FLOWER_FLAGS)) == skipSoftware
	if inHardware && f.priority > mlx5MaxPriority {
		return fmt.Errorf("%w: priority %d is beyond mlx5's %d", unix.EOPNOTSUPP, f.priority, mlx5MaxPriority)
	}
	for _, other := range c.filters {
		if other.sharesPriority(f) && (other.protocol != f.protocol || other.kind != f.kind) {
			return unix.EINVAL
		}
		if other.sharesPriority(f) && other.handle == f.handle {
			return unix.EEXIST
		}
	}
	c.filters = append(c.filters, f)
	return nil
}

func (c *card) dump(index int32) (replies [][]byte) {
	for i, f := range c.filters {
		if f.index != index {
			continue
		}
		if !slices.ContainsFunc(c.filters[:i], f.sharesPriority) {
			priority := f
			priority.handle = 0
			replies = append(replies, priority.describe())
		}
		replies = append(replies, f.describe())
	}
	return replies
}

// open starts a device on ports 1 and 2, and returns those that it takes.
func (c *card) open(t *testing.T) (offload.Device, []offload.PortNumber) {
	t.Helper()
	d, err := Open(false, zap.NewNop())
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	d.(*device).request, d.(*device).suits = c.request, func(offload.Port) error { return nil }
	own, err := d.SetPorts([]offload.Port{{Number: 1, Index: 1}, {Number: 2, Index: 2}})
	must(t, err)
	return d, own
}
