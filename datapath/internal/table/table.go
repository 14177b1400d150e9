// Package table is the flow table: a cache of decisions that one writer fills
// while the kernel path and any number of workers read it without locks.
//
// Entries lie packed in an array, so that few flows touch few pages. An index
// of 4-slot buckets points at them, and two keyed hash functions give each key
// two buckets. A slot is one word, written atomically: it holds the entry's
// number and a mark of seven hash bits. No bucket holds a mark twice, so a
// reader compares at most two keys.
//
// An entry does not change while it is in the index. Remove takes it out, and
// the writer hands it to Free only after every reader that may have seen it
// has finished. That is all the ordering there is.
//
// Lookup and Blocked may be called from anywhere; the rest is the writer's.
package table

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/internal/flow"
)

// MaxFlows is the largest capacity, set by the 24 bits of an entry's number.
const MaxFlows = 15_000_000

const (
	ways       = 4
	hasIPv6    = 1 << 31 // in a tag: the key has bits in words 4 to 7
	hasWrapper = 1 << 30 // and in words 8 to 11
	markBits   = 0xff000000
	multiplier = 0xd6e8feb86659fd93
)

// ID is an entry's number. Zero is none.
type ID uint32

type bucket [ways]atomic.Uint32

// View is the mask that a port's keys are looked up under. Its tag, below 2^30,
// keeps its entries apart from those of every other view.
type View struct {
	Tag  uint32
	Mask Key
}

// Apply masks a key.
func (v *View) Apply(k *flow.Key, masked *Key) {
	m := &v.Mask
	masked[0], masked[1], masked[2], masked[3] = k[0]&m[0], k[1]&m[1], k[2]&m[2], k[3]&m[3]
	masked[4], masked[5], masked[6], masked[7] = k[4]&m[4], k[5]&m[5], k[6]&m[6], k[7]&m[7]
	masked[8], masked[9], masked[10], masked[11] = k[8]&m[8], k[9]&m[9], k[10]&m[10], k[11]&m[11]
}

// Equal is ==, without the call, and quick to tell flows apart by their ports.
func Equal(k, o *Key) bool {
	return k[2] == o[2] && (k[0]^o[0])|(k[1]^o[1])|(k[3]^o[3])|(k[4]^o[4])|(k[5]^o[5])|(k[6]^o[6])|(k[7]^o[7])|(k[8]^o[8])|(k[9]^o[9])|(k[10]^o[10])|(k[11]^o[11]) == 0
}

// Table is the flow table with its table of blocked hosts.
type Table struct {
	seed     [2 * flow.CachedWords]uint32
	buckets  []bucket
	entries  []Entry
	blocked  []blockedBucket
	capacity int
	live     int
	fresh    ID // entries from here on were never used
	free     []ID
	hand     ID
}

// Sizes gives the arrays for a number of flows. The spare entries stand in for
// removed ones that readers may still hold.
func Sizes(flows int) bpf.Sizes {
	return bpf.Sizes{Buckets: 1 << bits.Len(uint(flows/2)), Entries: flows + flows/16 + 64, Blocked: 1 << blockedBits}
}

// New makes a table in zeroed memory of Sizes(flows).
func New(flows int, m Memory) *Table {
	t := &Table{buckets: cast[bucket](m.Buckets), entries: cast[Entry](m.Entries), blocked: cast[blockedBucket](m.Blocked), capacity: flows, fresh: 1}
	for i := range t.seed {
		t.seed[i] = rand.Uint32() // the runtime's generator is seeded secretly
	}
	return t
}

// Settings prepares a program's memory for reading this table.
func (t *Table) Settings(memory []byte, port flow.Port) *Settings {
	s := &cast[Settings](memory)[0]
	s.number, s.bucketMask, s.seed = uint32(port), uint32(len(t.buckets)-1), t.seed
	return s
}

// Len is the number of entries in the index.
func (t *Table) Len() int { return t.live }

// End is above every number that was ever in use.
func (t *Table) End() ID { return t.fresh }

// At is the entry with this number.
func (t *Table) At(id ID) *Entry { return &t.entries[id] }

// Live reports whether the entry is in the index.
func (e *Entry) Live() bool { return e.slot != 0 }

// mix is one step of the NH hash of UMAC (RFC 4418).
func (t *Table) mix(k *Key, i int) uint64 {
	return uint64(uint32(k[i])+t.seed[2*i]) * uint64(uint32(k[i]>>32)+t.seed[2*i+1])
}

// Place is where a key may be. It has no array in it, so that it is passed in registers.
type Place struct{ first, second, mark, tag uint32 }

// Place hashes a key.
func (t *Table) Place(tag uint32, k *Key) Place {
	h := uint64(tag) + t.mix(k, 0) + t.mix(k, 1) + t.mix(k, 2) + t.mix(k, 3)
	if k[4]|k[5]|k[6]|k[7] != 0 {
		tag, h = tag|hasIPv6, h+t.mix(k, 4)+t.mix(k, 5)+t.mix(k, 6)+t.mix(k, 7)
	}
	if k[8]|k[9]|k[10]|k[11] != 0 {
		tag, h = tag|hasWrapper, h+t.mix(k, 8)+t.mix(k, 9)+t.mix(k, 10)+t.mix(k, 11)
	}
	h = (h ^ h>>32) * multiplier
	mask := uint32(len(t.buckets) - 1)
	return Place{uint32(h>>40) & mask, uint32(h*multiplier>>40) & mask, uint32(h|1<<31) & markBits, tag}
}

// Lookup finds a key's entry, or returns 0.
func (t *Table) Lookup(tag uint32, k *Key) ID { return t.Find(t.Place(tag, k), k) }

// Prefetch reads the buckets and entries that Find will most likely need. Reads that do not
// depend on each other wait for memory together. The result only keeps them from being compiled away.
func (t *Table) Prefetch(places []Place) (sum uint32) {
	for _, p := range places {
		sum += t.buckets[p.first][0].Load()
	}
	for _, p := range places {
		if id := t.buckets[p.first][0].Load() ^ p.mark; id&markBits == 0 {
			sum += t.entries[id].tag
		}
	}
	return sum
}

// Find is Lookup for a key that has been hashed.
func (t *Table) Find(p Place, k *Key) ID {
	for _, at := range [...]uint32{p.first, p.second} {
		b := &t.buckets[at]
		for i := range b {
			id := b[i].Load() ^ p.mark
			if id&markBits != 0 {
				continue
			}
			e := &t.entries[id]
			if e.tag == p.tag && e.Key[0] == k[0] && e.Key[1] == k[1] && e.Key[2] == k[2] && e.Key[3] == k[3] && (p.tag < hasWrapper || e.Key == *k) {
				return ID(id)
			}
		}
	}
	return 0
}

// Insert adds a key that is not in the table. fill completes the entry before
// any reader can see it. To make room, Insert may remove the idlest of a few
// entries, which it returns. The new number is 0 if no entry is free just now.
func (t *Table) Insert(tag uint32, k *Key, now uint32, fill func(ID, *Entry)) (id, evicted ID) {
	if n := len(t.free); n > 0 {
		id, t.free = t.free[n-1], t.free[:n-1]
	} else if int(t.fresh) < len(t.entries) {
		id = t.fresh
		t.fresh++
	} else {
		return 0, 0
	}
	p := t.Place(tag, k)
	slot, evicted := t.choose(p, now)
	if evicted == 0 && t.live == t.capacity {
		evicted = t.idlest(now)
	}
	if evicted != 0 {
		t.Remove(evicted)
	}
	e := &t.entries[id]
	*e = Entry{tag: p.tag, Key: *k, Used: now, slot: slot + 1}
	fill(id, e)
	t.buckets[slot/ways][slot%ways].Store(p.mark | uint32(id))
	t.live++
	return id, evicted
}

// choose prefers the first bucket while it is half empty, since readers look
// there first, and then the emptier. If neither has room it names a victim.
func (t *Table) choose(p Place, now uint32) (slot uint32, victim ID) {
	best := math.MinInt
	for f, at := range [...]uint32{p.first, p.second} {
		b, empty, twin := &t.buckets[at], 0, -1
		for i := range b {
			if word := b[i].Load(); word == 0 {
				empty++
			} else if word&markBits == p.mark {
				twin = i
			}
		}
		for i := range b {
			holder := ID(b[i].Load() &^ markBits)
			score := 1<<40 + empty
			switch {
			case twin >= 0 && i != twin, twin < 0 && empty > 0 && holder != 0:
				continue
			case holder != 0:
				score = t.idle(holder, now)
			case f == 0 && empty > ways/2:
				return at*ways + uint32(i), 0
			}
			if score > best {
				best, slot, victim = score, at*ways+uint32(i), holder
			}
		}
	}
	return slot, victim
}

func (t *Table) idle(id ID, now uint32) int {
	e := &t.entries[id]
	if e.Kernel.word.Load()|e.Workers.word.Load() != 0 {
		return 0
	}
	return 1 + int(now-e.Used)
}

// idlest samples the next few entries under a rotating hand.
func (t *Table) idlest(now uint32) (victim ID) {
	for best, seen := -1, 0; seen < 2*ways; {
		if t.hand = (t.hand + 1) % t.fresh; !t.entries[t.hand].Live() {
			continue
		}
		seen++
		if idle := t.idle(t.hand, now); idle > best {
			best, victim = idle, t.hand
		}
	}
	return victim
}

// Remove takes an entry out of the index.
func (t *Table) Remove(id ID) {
	e := &t.entries[id]
	t.buckets[(e.slot-1)/ways][(e.slot-1)%ways].Store(0)
	e.slot = 0
	t.live--
}

// Free allows a removed entry to be used again.
func (t *Table) Free(id ID) { t.free = append(t.free, id) }
