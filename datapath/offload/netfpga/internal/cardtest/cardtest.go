// Package cardtest models a NetFPGA-1G with the OpenFlow 1.0 bitfile, for tests.
// It shares no code with the backend: it sees only register accesses, and has
// its own parser and hashes.
package cardtest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"
)

// Card is the model. Queue 2n is port n's wire, and 2n+1 its way to the CPU.
type Card struct {
	mu       sync.Mutex
	words    map[uint32]uint32 // all but the exact table
	sram     []uint32
	rows     [32]row
	failures int
	unfed    time.Duration // since the watchdog last saw an access
}

type row struct {
	action    [40]byte
	mask, key [32]byte
}

// Output is a frame in one of the card's queues.
type Output struct {
	Queue int
	Frame []byte
}

const (
	sramBase  = 0x1000000
	slotWords = 32

	// The watchdog sits on the data path's bus, and sees no access to the core's
	// registers or to the SRAM, which lie below.
	dataPathBase    = 0x2000000
	watchdog        = 0x2000400
	watchdogTimeout = 8600 * time.Millisecond
)

var le, be = binary.LittleEndian, binary.BigEndian

// New makes a card that runs the named design. Its memory is full of rubbish,
// and one wildcard row drops everything.
func New(design string) *Card {
	c := &Card{words: map[uint32]uint32{0x400000: 0x5e461ffe, 0x400004: 0x439725c9, 0x400008: 0x279a22a1, 0x40000c: 0x855f6c53}}
	for i, letter := range []byte(design) {
		c.words[0x40001c+uint32(i/4*4)] |= uint32(letter) << (24 - i%4*8)
	}
	c.sram = slices.Repeat([]uint32{0xa5a5a5a5}, 32768*slotWords)
	c.rows[3].mask = [32]byte(bytes.Repeat([]byte{0xff}, 32))
	return c
}

// Fail makes the next n accesses fail.
func (c *Card) Fail(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failures = n
}

func (c *Card) access(address uint32) (word *uint32, _ error) {
	if c.failures > 0 {
		c.failures--
		return nil, errors.New("bus error")
	}
	if address >= dataPathBase {
		c.unfed = 0
	}
	if i := (address - sramBase) / 4; i < uint32(len(c.sram)) {
		return &c.sram[i], nil
	}
	return nil, nil
}

// Read reads a register. Counters clear, except for the first word's top byte.
func (c *Card) Read(address uint32) (uint32, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	word, err := c.access(address)
	if word == nil {
		return c.words[address], err
	}
	value := *word
	switch address / 4 % slotWords {
	case 8:
		*word &= 0xff000000
	case 9:
		*word = 0
	}
	return value, nil
}

// Write writes a register.
func (c *Card) Write(address, value uint32) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch word, err := c.access(address); {
	case err != nil:
		return err
	case word != nil:
		*word = value
	case address == 0x200106c:
		var staged []byte
		for at := uint32(0x2001000); at < 0x2001068; at += 4 {
			staged = le.AppendUint32(staged, c.words[at])
		}
		c.rows[value] = row{[40]byte(staged), [32]byte(staged[40:]), [32]byte(staged[72:])}
	default:
		c.words[address] = value
	}
	return nil
}

// Close does nothing: the card lives on.
func (*Card) Close() error { return nil }

// Elapse moves the card's clock, which otherwise stands still. If the watchdog
// is on and runs out, it empties both tables.
func (c *Card) Elapse(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unfed += d
	if c.words[watchdog]&1 != 0 && c.unfed >= watchdogTimeout {
		clear(c.sram)
		clear(c.rows[:])
	}
}

// Unfed is the time on the card's clock since the watchdog was last fed.
func (c *Card) Unfed() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.unfed
}

// Hashes divides the key, as one number, by the two polynomials.
func Hashes(key [32]byte) (sums [2]uint32) {
	for i, polynomial := range [2]uint64{0x104c11db7, 0x11edc6f41} {
		var rest uint64
		for _, b := range append(key[:], 0, 0, 0, 0) {
			for bit := 7; bit >= 0; bit-- {
				if rest = rest<<1 | uint64(b>>bit&1); rest>>32 != 0 {
					rest ^= polynomial
				}
			}
		}
		sums[i] = uint32(rest)
	}
	return sums
}

// Key is what the card's parser makes of a frame. It builds the key from the
// highest byte down, as the hardware's bit vector runs.
func Key(queue int, frame []byte) [32]byte {
	frame = append(slices.Clone(frame), make([]byte, 96)...)
	tag, rest := []byte{0xff, 0xff}, frame[12:]
	if be.Uint16(rest) == 0x8100 {
		tag, rest = rest[2:4], rest[4:]
	}
	tos, network, ip := byte(0), make([]byte, 13), rest[2:]
	switch be.Uint16(rest) {
	case 0x0800: // fragments are not recognized
		tos, network[8] = ip[1]&0xfc, ip[9]
		copy(network, ip[12:20])
		if transport := ip[ip[0]&15*4:]; ip[9] == 6 || ip[9] == 17 {
			copy(network[9:], transport)
		} else if ip[9] == 1 {
			network[10], network[12] = transport[0], transport[1]
		}
	case 0x0806:
		copy(network, slices.Concat(ip[14:18], ip[24:28], ip[7:8]))
	}
	key := slices.Concat([]byte{0}, tag, []byte{tos, byte(queue)}, frame[6:12], frame[:6], rest[:2], network)
	slices.Reverse(key)
	return [32]byte(key)
}

// Pass takes a frame from a queue, and returns what comes out.
func (c *Card) Pass(queue int, frame []byte) []Output {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := Key(queue, frame)
	for _, sum := range Hashes(key) {
		words := c.sram[sum&0x7fff*slotWords:]
		var slot []byte
		for _, word := range words[:20] {
			slot = le.AppendUint32(slot, word)
		}
		if slot[31]&0x80 != 0 && bytes.Equal(slot[:31], key[:31]) {
			words[8] = words[8]&0xfe000000 | (words[8]+1)&0x1ffffff
			words[9] += uint32(len(frame))
			return act(slot[40:], frame)
		}
	}
	for _, r := range c.rows {
		differs := byte(0)
		for i := range key {
			differs |= (key[i] ^ r.key[i]) &^ r.mask[i]
		}
		if differs == 0 {
			return act(r.action[:], frame)
		}
	}
	return nil
}

func act(action, frame []byte) (out []Output) {
	frame = slices.Clone(frame)
	flags := le.Uint16(action[2:])
	for i := range 6 {
		if flags&0x10 != 0 {
			frame[6+i] = action[12-i]
		}
		if flags&0x20 != 0 {
			frame[i] = action[18-i]
		}
	}
	if be.Uint16(frame[12:]) == 0x8100 {
		if flags&2 != 0 {
			be.PutUint16(frame[14:], be.Uint16(frame[14:])&0xf000|le.Uint16(action[4:])&0xfff)
		}
		if flags&4 != 0 {
			frame[14] = frame[14]&0x1f | action[6]<<5
		}
		if flags&8 != 0 {
			frame = slices.Delete(frame, 12, 16)
		}
	}
	for queue := range 8 {
		if action[0]>>queue&1 != 0 {
			out = append(out, Output{queue, frame})
		}
	}
	return out
}
