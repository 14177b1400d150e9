package afxdp

import (
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/packet"
)

func TestEveryDriverCanFillTheChunks(t *testing.T) {
	const mlx5Batch, fullFrame = 64, 1500 + packet.EthernetLen + 2*packet.TagLen
	for queues := 1; queues <= 512; queues++ {
		for _, m := range []mode{{}, {zeroCopy: true}} {
			l := m.layout(queues, true)
			room := l.chunkSize - port.Headroom
			if m.zeroCopy {
				room &^= 1023 // as ixgbe, igc and igb do
			}
			if room < max(fullFrame, port.ChunkData) || l.receive < 2*mlx5Batch || l.receive&(l.receive-1) != 0 {
				t.Fatalf("%d queues, %+v: %+v", queues, m, l)
			}
		}
	}
	if l := (mode{}).layout(64, false); l.bytes() > 512<<10 {
		t.Errorf("one of 64 queues takes %d bytes", l.bytes())
	}
}

func newRing[T any](size int) ring[T] {
	return ring[T]{producer: new(atomic.Uint32), consumer: new(atomic.Uint32), flags: new(atomic.Uint32), entries: make([]T, size)}
}

// ice completes frames that the socket never sent.
func TestACompletionOfAChunkThatWasNotLentIsIgnored(t *testing.T) {
	l := layout{chunkSize: port.ChunkSize, receive: 2, send: 2}
	s := &socket{umem: make([]byte, l.bytes())}
	s.fill.ring, s.completion.ring = newRing[uint64](2), newRing[uint64](8)
	s.tx.ring = newRing[unix.XDPDesc](2)
	s.divide(l)
	s.queueChain(make([]byte, packet.MinFrame))
	sent := s.tx.entries[0].Addr
	s.completion.producer.Store(uint32(copy(s.completion.entries, []uint64{0, s.spare[0], sent, sent, 1 << 40})))
	s.complete()
	if len(s.spare) != l.send || s.spare[1] != sent {
		t.Errorf("the spare chunks are %v", s.spare)
	}
}
