package datapath

import (
	"github.com/weirswitch/weir/internal/packet"
)

// A host cannot know that a tunnel lies on its way. The kernel's VXLAN and Geneve devices
// tell it by ICMP when a packet is too big, but only while they are ports of a bridge or of
// Open vSwitch. For a port of Weir's the workers do so.

type tunnelPath struct {
	longest int // the frame that passes unfragmented
	told    int // the frame that senders are asked to keep to, which also fits the port's MTU
}

func newTunnelPath(link Link) *tunnelPath {
	if link.PathMTU == 0 {
		return nil
	}
	return &tunnelPath{link.PathMTU + packet.EthernetLen, min(link.PathMTU, link.MTU) + packet.EthernetLen}
}

// refuseForTunnel reports whether a frame is too big for a tunnel and may not be fragmented.
// The answer to its sender arrives as if from the tunnel, so the core decides on it too.
func (w *worker) refuseForTunnel(out *portState, frame []byte) bool {
	path := out.path.Load()
	if path == nil || len(frame) <= path.longest && (len(frame) <= out.maxLen() || fitsWithoutTag(frame, out.maxLen())) {
		return false
	}
	answer := packet.TooBig(frame, path.told)
	if answer != nil {
		w.post(injection{in: out.number, frame: answer})
	}
	return answer != nil
}
