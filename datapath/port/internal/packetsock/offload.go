package packetsock

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/packet"
)

// offloadLen is the size of struct virtio_net_hdr, which precedes each frame.
const offloadLen = 10

// offload is the work that a frame's sender left for a network card.
type offload struct {
	sum, cut              bool
	size                  int // of each segment's payload
	sumStart, fieldOffset int
}

func readOffload(b []byte) offload {
	return offload{
		sum:         b[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0,
		cut:         b[1] != unix.VIRTIO_NET_HDR_GSO_NONE,
		size:        int(binary.NativeEndian.Uint16(b[4:])),
		sumStart:    int(binary.NativeEndian.Uint16(b[6:])),
		fieldOffset: int(binary.NativeEndian.Uint16(b[8:])),
	}
}

// start has segments cut the frame. The checksum's place tells a tunnel's inner
// transport header from its outer one.
func (o offload) start(segments *packet.Segments, frame []byte) bool {
	if o.sum {
		return segments.ResetAt(frame, o.sumStart, o.size)
	}
	return segments.Reset(frame, o.size)
}

// finish completes the checksum, and reports whether it lies in the frame.
func (o offload) finish(frame []byte) bool {
	field := o.sumStart + o.fieldOffset
	if field+2 > len(frame) {
		return false
	}
	const sctpField = 8 // SCTP asks for its CRC in the same way
	if o.fieldOffset == sctpField {
		var l packet.Layout
		if l.Parse(frame, true); l.Proto == packet.ProtoSCTP {
			l.Seal(frame)
			return true
		}
	}
	packet.FinishAt(frame[o.sumStart:], frame[field:][:2])
	return true
}
