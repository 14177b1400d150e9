package afxdp

import (
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

// Sizes of a socket's memory, in chunks. All are powers of two, as rings must be.
const (
	// zeroCopyChunk is in bytes. ixgbe, igc and igb round what is left of a chunk after its
	// headroom down to whole KiB, so one of 2,048 would take frames of 1,024 at most.
	zeroCopyChunk = 4096

	// A port's queues share portChunks, within these bounds. The lower is four times
	// what mlx5 posts at once; with less than that batch it receives nothing.
	portChunks             = 4096
	minReceive, maxReceive = 256, 1024
	// zeroCopyReceive also fills the device's own ring.
	zeroCopyReceive = 2048
	sendChunks      = 512
)

type mode struct{ zeroCopy, chained bool }

func (m mode) flags() uint16 {
	flags := uint16(unix.XDP_USE_NEED_WAKEUP | unix.XDP_COPY)
	if m.zeroCopy {
		flags = unix.XDP_USE_NEED_WAKEUP | unix.XDP_ZEROCOPY
	}
	if m.chained {
		flags |= unix.XDP_USE_SG
	}
	return flags
}

// layout divides a UMEM: first the chunks that receive, then those that send.
type layout struct{ chunkSize, receive, send int }

func (l layout) bytes() int { return (l.receive + l.send) * l.chunkSize }

// layout is that of one of a port's sockets.
func (m mode) layout(queues int, sends bool) layout {
	l := layout{chunkSize: port.ChunkSize, receive: min(max(portChunks>>bits.Len(uint(queues-1)), minReceive), maxReceive)}
	if m.zeroCopy {
		l.chunkSize, l.receive = zeroCopyChunk, zeroCopyReceive
	}
	if sends {
		l.send = sendChunks
	}
	return l
}
