package port

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Sizes of buffers. Most frames fit in a chunk; a longer one lives in one of a
// few large buffers, which hold a frame of the largest MTU that Linux allows.
const (
	Headroom  = 256 // the kernel's XDP_PACKET_HEADROOM
	ChunkSize = 2048
	ChunkData = ChunkSize - Headroom
	MaxFrame  = largeSize - Headroom

	largeSize  = 65 << 10
	largeCount = 512
)

// Frame is Len bytes at offset At of a Pool's memory.
type Frame struct{ At, Len uint32 }

// Pool holds one worker's buffers, so that forwarding moves a Frame and not its
// bytes. It is not safe for concurrent use.
type Pool struct {
	memory       []byte
	boundary     uint32 // chunks lie below, large buffers above
	chunks       []uint32
	large        []uint32
	reservations int
}

// NewPool maps memory for this many chunks. It becomes resident as it is used.
func NewPool(chunks int) (*Pool, error) {
	memory, err := unix.Mmap(-1, 0, chunks*ChunkSize+largeCount*largeSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("mapping %d frame buffers: %w", chunks, err)
	}
	p := &Pool{memory: memory, boundary: uint32(chunks * ChunkSize)}
	for i := range chunks {
		p.chunks = append(p.chunks, uint32((chunks-1-i)*ChunkSize))
	}
	for i := range largeCount {
		p.large = append(p.large, p.boundary+uint32((largeCount-1-i)*largeSize))
	}
	return p, nil
}

// Close unmaps the memory.
func (p *Pool) Close() error { return unix.Munmap(p.memory) }

// Chunks is the memory of the chunks, for a backend that lets its device use them.
func (p *Pool) Chunks() []byte { return p.memory[:p.boundary] }

// IsChunk reports whether the frame lies in Chunks.
func (p *Pool) IsChunk(f Frame) bool { return f.At < p.boundary }

// Get takes a buffer for a frame of n bytes, with Headroom before it.
func (p *Pool) Get(n int) (Frame, bool) {
	free := &p.chunks
	if n > ChunkData {
		free = &p.large
	}
	last := len(*free) - 1
	if last < 0 || n > MaxFrame {
		return Frame{}, false
	}
	at := (*free)[last]
	*free = (*free)[:last]
	return Frame{at + Headroom, uint32(n)}, true
}

// Put frees the buffer that f lies in.
func (p *Pool) Put(f Frame) {
	if p.IsChunk(f) {
		p.chunks = append(p.chunks, p.Base(f))
	} else {
		p.large = append(p.large, p.Base(f))
	}
}

// Base is the offset of the buffer that f lies in.
func (p *Pool) Base(f Frame) uint32 {
	if p.IsChunk(f) {
		return f.At &^ (ChunkSize - 1)
	}
	return f.At - (f.At-p.boundary)%largeSize
}

// Bytes is the frame's content.
func (p *Pool) Bytes(f Frame) []byte { return p.memory[f.At : f.At+f.Len : f.At+f.Len] }

// Free is the number of buffers in the pool now.
func (p *Pool) Free() int { return len(p.chunks) + len(p.large) }

// FreeLike is the number of free buffers of the size that f lies in.
func (p *Pool) FreeLike(f Frame) int {
	if p.IsChunk(f) {
		return len(p.chunks)
	}
	return len(p.large)
}

// Size is the number of buffers, free or not.
func (p *Pool) Size() int { return int(p.boundary/ChunkSize) + largeCount }

// Reserve notes that n more receive queues, or fewer if n is negative, keep
// chunks in a device.
func (p *Pool) Reserve(n int) { p.reservations += n }

// Share is how many chunks one receive queue may keep in its device. The
// shares come to half of the pool, and the rest is for frames on their way.
func (p *Pool) Share() int { return int(p.boundary/ChunkSize) / 2 / max(p.reservations, 1) }
