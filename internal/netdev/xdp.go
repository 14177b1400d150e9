package netdev

import (
	"encoding/binary"

	"github.com/vishvananda/netlink/nl"
)

// XDPFeatures says what a driver can do now: enum netdev_xdp_act.
type XDPFeatures uint64

// The features that matter to a port.
const (
	XDPRedirect     XDPFeatures = 1 << 1 // runs programs that redirect frames
	XDPTransmit     XDPFeatures = 1 << 2 // NDO_XMIT: sends frames redirected to it
	XDPZeroCopy     XDPFeatures = 1 << 3
	XDPReceiveLong  XDPFeatures = 1 << 5 // multi-buffer frames
	XDPTransmitLong XDPFeatures = 1 << 6
)

// From linux/netdev.h.
const (
	familyName      = "netdev"
	familyChanges   = "mgmt"
	commandGet      = 1
	attributeIndex  = 1
	attributeXDP    = 3
	genericHeadSize = 4
)

// XDPFeatures asks the kernel, and reports whether it knows (Linux 6.3).
func (d Device) XDPFeatures() (XDPFeatures, bool) {
	f, found := findFamily()
	if !found {
		return 0, false
	}
	if value := ask(f.id, commandGet, nl.NewRtAttr(attributeIndex, nl.Uint32Attr(uint32(d.Index))))[attributeXDP]; len(value) == 8 {
		return XDPFeatures(binary.NativeEndian.Uint64(value)), true
	}
	return 0, true
}

// SingleBufferMTU is the largest MTU at which drivers keep a frame in one piece.
const SingleBufferMTU = 3000

// AcceptsRedirects reports whether XDP can send frames out of a device that has a
// program attached in its driver, and why.
func (d Device) AcceptsRedirects() (bool, string) {
	features, known := d.XDPFeatures()
	switch {
	case !known && d.Driver != "veth" && d.MTU <= SingleBufferMTU:
		return true, "its driver runs XDP"
	case !known:
		return false, "this kernel does not say whether it accepts redirected frames (Linux 6.3)"
	case features&XDPTransmit == 0 && d.Driver == "veth":
		return false, "its veth peer has neither GRO nor XDP on"
	case features&XDPTransmit == 0:
		return false, "its driver does not accept redirected frames"
	case features&XDPTransmitLong == 0 && d.MTU > SingleBufferMTU:
		return false, "its driver does not accept redirected jumbo frames"
	}
	return true, "it accepts redirected frames"
}
