// Package virtio does the work that a frame's sender left for a network card. Packet
// sockets and taps describe that work in a struct virtio_net_hdr before the frame.
package virtio

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/packet"
)

// HeaderLen is the size of struct virtio_net_hdr.
const HeaderLen = 10

// Work is what a header asks for.
type Work struct {
	sum, cut              bool
	size                  int // of each segment's payload
	sumStart, fieldOffset int
}

// ReadWork reads a header.
func ReadWork(b []byte) Work {
	return Work{
		sum:         b[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0,
		cut:         b[1] != unix.VIRTIO_NET_HDR_GSO_NONE,
		size:        int(binary.NativeEndian.Uint16(b[4:])),
		sumStart:    int(binary.NativeEndian.Uint16(b[6:])),
		fieldOffset: int(binary.NativeEndian.Uint16(b[8:])),
	}
}

// Tagged is the same work on a frame that has been given a VLAN tag.
func (w Work) Tagged() Work {
	w.sumStart += packet.TagLen
	return w
}

// finish completes the checksum, and reports whether it lies in the frame.
func (w Work) finish(frame []byte) bool {
	field := w.sumStart + w.fieldOffset
	if field+2 > len(frame) {
		return false
	}
	const sctpField = 8 // SCTP asks for its CRC in the same way
	if w.fieldOffset == sctpField {
		var l packet.Layout
		if l.Parse(frame, true); l.Proto == packet.ProtoSCTP {
			l.Seal(frame)
			return true
		}
	}
	packet.FinishAt(frame[w.sumStart:], frame[field:][:2])
	return true
}

// Card turns one frame at a time into those that a card would put on the wire.
type Card struct {
	// What is left of the frame is in one of these.
	whole    []byte
	segments packet.Segments
}

// Load starts on a frame, which must stay as it is while Pending. It reports false if the
// work cannot be done.
func (c *Card) Load(w Work, frame []byte) bool {
	switch {
	case len(frame) > port.MaxFrame:
		return false
	case w.cut && w.sum: // the checksum's place tells a tunnel's inner transport header from its outer one
		return c.segments.ResetAt(frame, w.sumStart, w.size)
	case w.cut:
		return c.segments.Reset(frame, w.size)
	case w.sum && !w.finish(frame):
		return false
	}
	c.whole = frame
	return true
}

func (c *Card) nextLen() int { return len(c.whole) + c.segments.NextLen() }

// Pending reports frames that Unload has yet to hand over.
func (c *Card) Pending() bool { return c.nextLen() > 0 }

// Unload stores as many frames as there is room for, in frames and in the pool.
func (c *Card) Unload(pool *port.Pool, frames []port.Frame) (n int) {
	for ; n < len(frames) && c.Pending(); n++ {
		f, ok := pool.Get(c.nextLen())
		if !ok {
			break
		}
		if frames[n] = f; c.whole != nil {
			copy(pool.Bytes(f), c.whole)
			c.whole = nil
		} else {
			c.segments.Next(pool.Bytes(f))
		}
	}
	return n
}
