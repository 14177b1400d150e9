package table

import (
	"math/bits"
	"sync/atomic"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

const blockedBits = 10

// MaxBlocked is the number of slots for blocked hosts.
const MaxBlocked = ways << blockedBits

type blockedBucket [ways]Block

// Block is an entry of Ethane's second table: a source address on a port.
type Block struct {
	key   atomic.Uint64
	Count Counter
}

func blockKey(port flow.Port, mac packet.MAC) uint64 {
	return bits.ReverseBytes64(mac.Uint64())>>16 | uint64(port)<<48
}

func (t *Table) findBlock(key, holding uint64) *Block {
	for f := range 2 {
		b := &t.blocked[key*(uint64(t.seed[2*f+1])<<32|uint64(t.seed[2*f])|1)>>(64-blockedBits)]
		for i := range b {
			if b[i].key.Load() == holding {
				return &b[i]
			}
		}
	}
	return nil
}

// Blocked finds a host's entry, or returns nil.
func (t *Table) Blocked(port flow.Port, mac packet.MAC) *Block {
	key := blockKey(port, mac)
	return t.findBlock(key, key)
}

// Block adds a host that is not in the table, or returns nil without room.
func (t *Table) Block(port flow.Port, mac packet.MAC) *Block {
	key := blockKey(port, mac)
	b := t.findBlock(key, 0)
	if b != nil {
		b.Count.Take()
		b.key.Store(key)
	}
	return b
}

// Lift removes the entry.
func (b *Block) Lift() { b.key.Store(0) }
