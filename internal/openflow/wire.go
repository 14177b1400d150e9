package openflow

import (
	"time"

	"github.com/weirswitch/weir/internal/flow"
)

// writer appends numbers in network order.
type writer []byte

func (w writer) u8(n uint8) writer     { return append(w, n) }
func (w writer) u16(n uint16) writer   { return be.AppendUint16(w, n) }
func (w writer) u32(n uint32) writer   { return be.AppendUint32(w, n) }
func (w writer) u64(n uint64) writer   { return be.AppendUint64(w, n) }
func (w writer) bytes(b []byte) writer { return append(w, b...) }
func (w writer) pad(n int) writer      { return append(w, make([]byte, n)...) }

// align pads what was written since start to a multiple of 8 bytes.
func (w writer) align(start int) writer { return w.pad((start - len(w)) & 7) }

// text writes a string in n bytes, the last of them zero.
func (w writer) text(s string, n int) writer {
	s = s[:min(len(s), n-1)]
	return append(w, s...).pad(n - len(s))
}

func (w writer) age(d time.Duration) writer {
	return w.u32(uint32(d / time.Second)).u32(uint32(d % time.Second))
}

func (w writer) counts(c Counts) writer { return w.u64(c.Packets).u64(c.Bytes) }

// length stores, offset bytes after start, how much was written since start.
func (w writer) length(start, offset int) writer {
	be.PutUint16(w[start+offset:], uint16(len(w)-start))
	return w
}

// end completes a message, or anything else that starts with a type and a length.
func (w writer) end(start int) writer { return w.length(start, 2) }

// begin starts a message, to be completed by end(len(b)).
func begin(b []byte, t Type, xid uint32) writer { return t.Append(b, xid) }

// cursor reads numbers in network order. Past the end it yields zeros and
// remembers that, so a decoder checks once.
type cursor struct {
	rest  []byte
	short bool
}

var zeros [16]byte

// take returns n bytes, or if there are too few, at most 16 zeros.
func (c *cursor) take(n int) []byte {
	if n > len(c.rest) {
		c.rest, c.short = nil, true
		return zeros[:min(n, len(zeros))]
	}
	b := c.rest[:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) u8() uint8       { return c.take(1)[0] }
func (c *cursor) u16() uint16     { return be.Uint16(c.take(2)) }
func (c *cursor) u32() uint32     { return be.Uint32(c.take(4)) }
func (c *cursor) u64() uint64     { return be.Uint64(c.take(8)) }
func (c *cursor) port() flow.Port { return flow.Port(c.u32()) }
func (c *cursor) counts() Counts  { return Counts{c.u64(), c.u64()} }

func (c *cursor) age() time.Duration {
	return time.Duration(c.u32())*time.Second + time.Duration(c.u32())
}

// enough fails if the cursor has read past the end.
func (c *cursor) enough() error { return check(!c.short, ErrBadLength) }

// done fails unless the cursor stands exactly at the end.
func (c *cursor) done() error { return check(!c.short && len(c.rest) == 0, ErrBadLength) }

// item takes a structure that has its length at this offset. The length must
// be a multiple of 8, and not below least.
func (c *cursor) item(offset, least int) (item cursor, ok bool) {
	if len(c.rest) < least {
		return item, false
	}
	n := int(be.Uint16(c.rest[offset:]))
	if n < least || n%8 != 0 || n > len(c.rest) {
		return item, false
	}
	return cursor{rest: c.take(n)}, true
}

func check(ok bool, otherwise Error) error {
	if ok {
		return nil
	}
	return otherwise
}

func choose[T any](first bool, a, b T) T {
	if first {
		return a
	}
	return b
}
