package table

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/internal/flow"
)

// The types here lie in memory that the kernel path reads, and mirror the
// structs of bpf/lib/table.h.

// Key is the cached words of a flow key, already masked.
type Key = [flow.CachedWords]uint64

// Verb tells the kernel path what to do with an entry's frames.
type Verb uint8

// The verbs.
const (
	ToWorkers Verb = iota
	Forward
	Edit
	Drop
)

// HeaderSize is the most bytes that the kernel path puts before a frame.
const HeaderSize = 40

// Notes tell the tc program when a frame's offloads matter.
type Notes uint8

// The notes.
const (
	Wraps   Notes = 1 << iota // the edit adds or removes a header of Weir's
	ReadsIP                   // the decision read more than the Ethernet header
	Tunnel                    // the port is a tunnel, where every byte counts
)

// Action is what the kernel path does for an entry.
type Action struct {
	Out       uint16
	MaxLen    uint16 // longer frames go to the workers
	Verb      Verb
	Pop, Push uint8
	Notes     Notes
	Index     uint32 // of Out's interface
}

// Counter holds frames and bytes in one word, so that counting is one atomic
// addition. It must be taken before 2^28 frames or 64 GiB have passed.
type Counter struct{ word atomic.Uint64 }

const frameShift = 36

// Add counts a frame.
func (c *Counter) Add(bytes int) { c.word.Add(1<<frameShift + uint64(bytes)) }

// A Tally gathers consecutive frames for one Counter, which saves an atomic addition for each.
type Tally struct {
	counter *Counter
	word    uint64
}

// Add counts a frame. It reaches c by the next Flush.
func (t *Tally) Add(c *Counter, bytes int) {
	if c != t.counter {
		t.Flush()
		t.counter = c
	}
	t.word += 1<<frameShift + uint64(bytes)
}

// Flush passes on what was gathered.
func (t *Tally) Flush() {
	if t.counter != nil {
		t.counter.word.Add(t.word)
		*t = Tally{}
	}
}

// Take returns the counts and resets them.
func (c *Counter) Take() (frames, bytes uint64) {
	if c.word.Load() == 0 {
		return 0, 0
	}
	word := c.word.Swap(0)
	return word >> frameShift, word & (1<<frameShift - 1)
}

// Entry is three cache lines, of which an IPv4 frame touches the first.
type Entry struct {
	tag uint32
	Action
	Kernel, Workers Counter
	Key             Key
	Header          [HeaderSize]byte

	// The rest belongs to the writer.
	Used       uint32 // in milliseconds, wrapping
	Prev, Next ID     // for a list of the writer's
	slot       uint32 // 1 + its place in the index, or 0 when not there
	In         uint16
	_          [6]byte
}

// Flags turn parts of the kernel path on.
const (
	Bypass     = 1 << iota // every frame goes to the workers
	HasBlocked             // the port has entries in the blocked-host table
	Unwrap                 // look inside Weir's encapsulations
	Divert                 // control frames go to the manager
)

// Settings is one port's part of the kernel path's memory.
type Settings struct {
	Flags      atomic.Uint32
	tag        atomic.Uint32
	number     uint32
	bucketMask uint32
	seed       [2 * flow.CachedWords]uint32
	masks      [2]Key
}

// Show makes the program use a view. The view before the last one must have no
// entries left, since a slow reader may pair its tag with the new mask.
func (s *Settings) Show(v *View) {
	s.masks[v.Tag&1] = v.Mask
	s.tag.Store(v.Tag)
}

// Memory holds a table's three arrays.
type Memory struct{ Buckets, Entries, Blocked []byte }

func cast[T any](memory []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(memory))), len(memory)/int(unsafe.Sizeof(element)))
}

// Plain maps arrays of these sizes without BPF.
func Plain(sizes bpf.Sizes) (m Memory, release func(), err error) {
	a, b := sizes.Entries*int(unsafe.Sizeof(Entry{})), sizes.Blocked*int(unsafe.Sizeof(blockedBucket{}))
	all, err := unix.Mmap(-1, 0, a+b+sizes.Buckets*int(unsafe.Sizeof(bucket{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return m, nil, fmt.Errorf("mapping the flow table: %w", err)
	}
	return Memory{Entries: all[:a], Blocked: all[a : a+b], Buckets: all[a+b:]}, func() { _ = unix.Munmap(all) }, nil
}
