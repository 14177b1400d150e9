package afxdp

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// ring is memory shared with the kernel. Its indices only grow, and wrap.
type ring[T any] struct {
	producer, consumer, flags *atomic.Uint32
	entries                   []T // a power of two
	// ours is the index that we write, ahead of what is published. theirs is the
	// kernel's as last read, which spares a shared cache line.
	ours, theirs uint32
}

func (r *ring[T]) at(index uint32) *T { return &r.entries[index&uint32(len(r.entries)-1)] }

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

// outRing is the fill or TX ring: we write the producer index, and the kernel
// the consumer index. It never overflows, because it has an entry for each
// chunk of its direction.
type outRing[T any] struct{ ring[T] }

func (r *outRing[T]) push(entry T) {
	*r.at(r.ours) = entry
	r.ours++
}

func (r *outRing[T]) publish() { r.producer.Store(r.ours) }

// drained reports whether the kernel has taken every entry.
func (r *outRing[T]) drained() bool {
	if r.theirs != r.ours {
		r.theirs = r.consumer.Load()
	}
	return r.theirs == r.ours
}

// inRing is the RX or completion ring: the kernel writes the producer index,
// and we the consumer index.
type inRing[T any] struct{ ring[T] }

// ready is the number of entries to read. It asks the kernel only if fewer
// than want are known.
func (r *inRing[T]) ready(want int) int {
	if int(r.theirs-r.ours) < want {
		r.theirs = r.producer.Load()
	}
	return int(r.theirs - r.ours)
}

func (r *inRing[T]) peek(i int) T { return *r.at(r.ours + uint32(i)) }

func (r *inRing[T]) release(n int) {
	r.ours += uint32(n)
	r.consumer.Store(r.ours)
}
