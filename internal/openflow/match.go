package openflow

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/weirswitch/weir/internal/flow"
)

const (
	matchOXM   = 1
	classBasic = 0x8000

	// WeirID is Weir's experimenter ID: "Weir" in ASCII. No vendor has it: theirs start with a zero byte.
	WeirID = 0x57656972
)

// opensOXM starts flow.Opens, which is experimenter field 0 of WeirID. One byte follows.
var opensOXM = binary.BigEndian.AppendUint32([]byte{0xff, 0xff, 0, 5}, WeirID)

// maskable has the fields that take a mask: those of the specification, and as
// in Open vSwitch, transport ports and neighbor discovery.
const maskable uint64 = 1<<flow.Metadata | 1<<flow.EthDst | 1<<flow.EthSrc | 1<<flow.VLANID | 1<<flow.IPv4Src | 1<<flow.IPv4Dst |
	1<<flow.ARPSenderIP | 1<<flow.ARPTargetIP | 1<<flow.ARPSenderMAC | 1<<flow.ARPTargetMAC | 1<<flow.IPv6Src | 1<<flow.IPv6Dst |
	1<<flow.FlowLabel | 1<<flow.PBBService | 1<<flow.TunnelID | 1<<flow.IPv6Extensions |
	1<<flow.TCPSrc | 1<<flow.TCPDst | 1<<flow.UDPSrc | 1<<flow.UDPDst | 1<<flow.SCTPSrc | 1<<flow.SCTPDst |
	1<<flow.NDTarget | 1<<flow.NDSourceMAC | 1<<flow.NDTargetMAC

// oxm writes a field's header.
func (w writer) oxm(f flow.Field, masked bool) writer {
	if f == flow.Opens {
		return append(w, opensOXM...)
	}
	if masked {
		return append(w, classBasic>>8, 0, byte(f)<<1|1, byte(2*f.Len()))
	}
	return append(w, classBasic>>8, 0, byte(f)<<1, byte(f.Len()))
}

// oxm reads a field. known is false for one that OpenFlow 1.3 does not define.
func (c *cursor) oxm() (f flow.Field, masked bool, payload []byte, known bool) {
	header := c.u32()
	f = flow.Field(header >> 9 & 0x7f)
	return f, header&0x100 != 0, c.take(int(header & 0xff)), header>>16 == classBasic && f < flow.OpenFlowFields
}

// matchField is oxm for a match, which may also hold flow.Opens.
func (c *cursor) matchField() (f flow.Field, masked bool, payload []byte, known bool) {
	if bytes.HasPrefix(c.rest, opensOXM) {
		c.take(len(opensOXM))
		return flow.Opens, false, c.take(1), true
	}
	return c.oxm()
}

func fits(f flow.Field, value []byte) bool { return f.Bits() >= 64 || flow.Number(value) <= f.Max() }

// match writes Weir's other fields too, so that the receiver refuses the match
// rather than take a wider one.
func (w writer) match(m *flow.Match) writer {
	start := len(w)
	w = w.u16(matchOXM).u16(0)
	for f := range m.Fields() {
		masked := !m.Mask.Full(f)
		if w = m.Key.Append(w.oxm(f, masked), f); masked {
			w = m.Mask.Append(w, f)
		}
	}
	return w.end(start).align(start)
}

// match reads into a zero Match. Prerequisites may come in any order.
func (c *cursor) match(m *flow.Match) error {
	kind, n := c.u16(), int(c.u16())
	switch {
	case c.short:
		return ErrBadLength
	case kind != matchOXM:
		return ErrBadMatchType
	case n < 4 || (n+7)&^7-4 > len(c.rest):
		return ErrBadMatchLength
	}
	list := cursor{rest: c.take((n+7)&^7 - 4)[:n-4]}
	var seen uint64
	for len(list.rest) > 0 {
		f, masked, payload, known := list.matchField()
		switch {
		case list.short:
			return ErrBadMatchLength
		case !known:
			return ErrBadField
		case len(payload) != f.Len()*choose(masked, 2, 1):
			return ErrBadMatchLength
		case seen&(1<<f) != 0:
			return ErrDuplicateField
		}
		seen |= 1 << f
		if err := putField(m, f, payload[:f.Len()], payload[f.Len():]); err != nil {
			return err
		}
	}
	for ; seen != 0; seen &= seen - 1 {
		if !m.Ensures(flow.Field(bits.TrailingZeros64(seen))) {
			return ErrBadPrerequisite
		}
	}
	return nil
}

func putField(m *flow.Match, f flow.Field, value, mask []byte) error {
	if len(mask) == 0 {
		m.Mask.Fill(f)
	} else if m.Mask.Put(f, mask); maskable&(1<<f) == 0 && !m.Mask.Full(f) {
		return ErrBadMask
	}
	for i := range mask {
		if value[i]&^mask[i] != 0 {
			return ErrBadWildcards
		}
	}
	m.Key.Put(f, value)
	return check(fits(f, value), ErrBadValue)
}
