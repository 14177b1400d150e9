package flow

import (
	"slices"

	"github.com/weirswitch/weir/internal/packet"
)

// Headroom is the space before a frame that actions may grow it into.
const Headroom = 256

// Frame is a frame in a buffer with room in front, for actions to edit.
type Frame struct {
	Buffer []byte // ends where the frame ends
	Start  int
}

// NewFrame copies data into a buffer of its own.
func NewFrame(data []byte) Frame {
	var f Frame
	f.Load(data)
	return f
}

// Load replaces the frame by a copy of data, reusing the buffer.
func (f *Frame) Load(data []byte) {
	f.Buffer = append(slices.Grow(f.Buffer[:0], Headroom+len(data))[:Headroom], data...)
	f.Start = Headroom
}

// Bytes is the frame.
func (f *Frame) Bytes() []byte { return f.Buffer[f.Start:] }

// Insert opens n bytes at an offset and returns them, or nil without room.
func (f *Frame) Insert(at, n int) []byte {
	if n > f.Start {
		return nil
	}
	f.Start -= n
	b := f.Bytes()
	copy(b[:at], b[n:])
	return b[at : at+n]
}

// Remove closes n bytes at an offset.
func (f *Frame) Remove(at, n int) {
	b := f.Bytes()
	copy(b[n:], b[:at])
	f.Start += n
}

// Apply carries out an action that edits. An action on a header that the
// frame lacks does nothing. The result is NoDrop if the frame goes on.
func (f *Frame) Apply(a *Action) Drop {
	frame := f.Bytes()
	switch a.Op {
	case OpWrap:
		return f.put(0, a.Value())
	case OpUnwrap:
		if len(frame) < int(a.Arg)+packet.EthernetLen {
			return DropMalformed
		}
		f.Start += int(a.Arg)
		return NoDrop
	}
	var l packet.Layout
	if l.Parse(frame, false); l.Body == 0 {
		return DropMalformed
	}
	switch a.Op {
	case OpSetField:
		setField(frame, &l, a.Field, a.Value())
	case OpPushVLAN:
		var tag [packet.TagLen]byte
		be.PutUint32(tag[:], a.Arg<<16|uint32(l.Tag(frame)&(packet.TagID|packet.TagClass)))
		return f.put(packet.AddressesLen, tag[:])
	case OpPopVLAN:
		if l.Tagged() {
			f.Remove(packet.AddressesLen, packet.TagLen)
		}
	case OpPushMPLS:
		return f.pushMPLS(&l, packet.EtherType(a.Arg))
	case OpPopMPLS:
		if l.Type.IsMPLS() && l.L3 != 0 {
			l.SetType(frame, packet.EtherType(a.Arg))
			f.Remove(l.L3, packet.MPLSLen)
			f.pad(len(frame))
		}
	case OpPushPBB:
		return f.pushPBB(&l, packet.EtherType(a.Arg))
	case OpPopPBB:
		if l.Type == packet.TypePBB && l.L3 != 0 {
			f.Start += l.L3 + packet.TagLen
			f.pad(len(frame))
		}
	default:
		return changeTTL(frame, &l, a)
	}
	return NoDrop
}

// pad keeps a frame that has shrunk from becoming a runt, as a network card
// would and a virtual one does not. It never grows past its former length.
func (f *Frame) pad(former int) {
	if n := len(f.Bytes()); n < packet.MinFrame {
		clear(f.Insert(n, min(former, packet.MinFrame)-n))
	}
}

func (f *Frame) put(at int, header []byte) Drop {
	room := f.Insert(at, len(header))
	if room == nil {
		return DropNoHeadroom
	}
	copy(room, header)
	return NoDrop
}

// pushMPLS takes the new entry's fields from the old one, or its TTL from IP,
// as OpenFlow 1.3 section 5.12.1 says.
func (f *Frame) pushMPLS(l *packet.Layout, t packet.EtherType) Drop {
	frame := f.Bytes()
	value := uint32(packet.MPLSBottom)
	if hops, ok := l.Outer(frame); ok && l.Type.IsMPLS() {
		value = be.Uint32(frame[l.L3:]) &^ packet.MPLSBottom
	} else if ok {
		value |= uint32(hops.TTL())
	}
	l.SetType(frame, t)
	var entry [packet.MPLSLen]byte
	be.PutUint32(entry[:], value)
	return f.put(l.Body, entry[:])
}

func (f *Frame) pushPBB(l *packet.Layout, t packet.EtherType) Drop {
	frame := f.Bytes()
	tag := uint32(l.Tag(frame)&packet.TagClass) << 16
	if l.Type == packet.TypePBB && l.L3 != 0 {
		tag |= be.Uint32(frame[l.L3:]) & packet.PBBService
	}
	var header [packet.PBBLen]byte
	eth := packet.Ethernet(frame)
	return f.put(0, be.AppendUint32(packet.AppendEthernet(header[:0], eth.Dst(), eth.Src(), t), tag))
}

func changeTTL(frame []byte, l *packet.Layout, a *Action) Drop {
	outer, ok := l.Outer(frame)
	if !ok {
		return NoDrop
	}
	inner, nested := outer.Inner()
	mpls := l.Type.IsMPLS()
	switch {
	case a.Op == OpCopyTTLOut && nested:
		outer.SetTTL(inner.TTL())
	case a.Op == OpCopyTTLIn && nested:
		inner.SetTTL(outer.TTL())
	case a.Op == OpSetMPLSTTL && mpls, a.Op == OpSetTTL && !mpls:
		outer.SetTTL(uint8(a.Arg))
	case a.Op == OpDecMPLSTTL && mpls, a.Op == OpDecTTL && !mpls:
		if outer.TTL() <= 1 {
			return DropTTL
		}
		outer.SetTTL(outer.TTL() - 1)
	}
	return NoDrop
}

func setField(frame []byte, l *packet.Layout, f Field, value []byte) {
	n := Number(value)
	if info := &fields[f]; info.needs == EthType && !slices.Contains(info.values, uint64(l.Type)) ||
		info.needs == IPProto && info.values[0] != uint64(l.Proto) {
		return
	}
	switch f {
	case EthDst, EthSrc:
		copy(frame[fields[f].at:], value)
	case EthType:
		l.SetType(frame, packet.EtherType(n))
	case VLANID:
		l.SetTag(frame, uint16(n), packet.TagID)
	case VLANClass:
		l.SetTag(frame, uint16(n), packet.TagClass)
	case DSCP:
		l.SetTOS(frame, uint8(n<<2), 0xfc)
	case ECN:
		l.SetTOS(frame, uint8(n), 3)
	case IPProto:
		l.SetProto(frame, packet.Proto(n))
	case IPv4Src, IPv4Dst, IPv6Src, IPv6Dst:
		l.SetAddress(frame, value, f == IPv4Dst || f == IPv6Dst)
	case TCPSrc, TCPDst, UDPSrc, UDPDst, SCTPSrc, SCTPDst:
		l.SetPort(frame, uint16(n), f == TCPDst || f == UDPDst || f == SCTPDst)
	case ICMPType, ICMPCode, ICMPv6Type, ICMPv6Code:
		l.SetICMP(frame, uint8(n), f == ICMPCode || f == ICMPv6Code)
	case ARPOp, ARPSenderIP, ARPTargetIP, ARPSenderMAC, ARPTargetMAC:
		l.SetARP(frame, [...]packet.ARPPart{packet.ARPOp, packet.ARPSenderIP, packet.ARPTargetIP, packet.ARPSenderMAC, packet.ARPTargetMAC}[f-ARPOp], value)
	case FlowLabel:
		l.SetFlowLabel(frame, uint32(n))
	case NDTarget, NDSourceMAC, NDTargetMAC:
		if nd := l.Discovery(frame); nd != nil && f == NDTarget {
			l.SetInTransport(frame, nd.Target(), value)
		} else if nd != nil && fields[f].values[0] == uint64(nd[0]) {
			l.SetInTransport(frame, nd.LinkAddress(), value)
		}
	case MPLSLabel, MPLSClass, MPLSBottom, PBBService:
		l.SetShim(frame, uint32(n), [...]uint32{packet.MPLSLabel, packet.MPLSClass, packet.MPLSBottom, packet.PBBService}[f-MPLSLabel])
	}
}
