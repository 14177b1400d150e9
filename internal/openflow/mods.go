package openflow

import (
	"cmp"

	"github.com/weirswitch/weir/internal/flow"
)

// maxModBody leaves room to describe a rule or a group in one multipart reply.
const maxModBody = MaxMessage - 64

// Append appends the message.
func (m *FlowMod) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeFlowMod, xid).u64(m.Cookie).u64(m.CookieMask).u8(uint8(m.Table)).u8(uint8(m.Command)).
		u16(m.Idle).u16(m.Hard).u16(m.Priority).u32(NoBuffer).u32(uint32(cmp.Or(m.OutPort, flow.PortAny))).u32(uint32(m.OutGroup)).
		u16(uint16(m.Flags)).pad(2).match(&m.Match).instructions(&m.Instructions).end(len(b))
}

// Decode reads the body. Only a deletion keeps OutPort and OutGroup, and it has
// no instructions.
func (m *FlowMod) Decode(body []byte) error {
	*m = FlowMod{}
	c := cursor{rest: body}
	m.Cookie, m.CookieMask, m.Table, m.Command = c.u64(), c.u64(), TableID(c.u8()), FlowCommand(c.u8())
	m.Idle, m.Hard, m.Priority = c.u16(), c.u16(), c.u16()
	buffer := c.u32()
	m.OutPort, m.OutGroup, m.Flags = c.port(), GroupID(c.u32()), FlowFlags(c.u32()>>16)
	switch err := c.match(&m.Match); {
	case err != nil:
		return err
	case m.Command > FlowDeleteStrict:
		return ErrFlowBadCommand
	case m.Command >= FlowDelete:
		return nil
	case m.Flags >= NoByteCounts<<1:
		return ErrFlowBadFlags
	case len(body) > maxModBody:
		return ErrTooManyActions
	}
	m.OutPort, m.OutGroup = flow.PortAny, AnyGroup
	return cmp.Or(c.instructions(&m.Instructions), check(buffer == NoBuffer, ErrBufferUnknown))
}

func (w writer) group(g *Group) writer {
	w = w.u8(uint8(g.Type)).pad(1).u32(uint32(g.ID))
	for _, b := range g.Buckets {
		w = w.u16(0).u16(b.Weight).u32(uint32(b.WatchPort)).u32(uint32(b.WatchGroup)).pad(4).actions(b.Actions).length(len(w), 0)
	}
	return w
}

// Append appends the message.
func (m *GroupMod) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeGroupMod, xid).u16(uint16(m.Command)).group(&m.Group).end(len(b))
}

// Decode reads the body. A deletion has no buckets.
func (m *GroupMod) Decode(body []byte) (err error) {
	c := cursor{rest: body}
	*m = GroupMod{Command(c.u16()), Group{Type: GroupType(c.u16() >> 8), ID: GroupID(c.u32())}}
	switch {
	case c.short:
		return ErrBadLength
	case m.Command > Delete:
		return ErrGroupBadCommand
	case m.Command == Delete:
		return nil
	case m.Type > GroupFailover:
		return ErrGroupBadType
	case len(body) > maxModBody:
		return ErrOutOfBuckets
	}
	for len(c.rest) > 0 {
		item, ok := c.item(0, 16)
		if !ok {
			return ErrBadBucket
		}
		b := Bucket{Weight: uint16(item.u32()), WatchPort: item.port(), WatchGroup: GroupID(item.u32())}
		if b.Actions, err = decodeActions(item.rest[4:]); err != nil {
			return err
		}
		m.Buckets = append(m.Buckets, b)
	}
	return nil
}

func (w writer) meter(m *Meter) writer {
	w = w.u16(uint16(m.Flags)).u32(uint32(m.ID))
	for _, b := range m.Bands {
		w = w.u16(uint16(b.Type)).u16(16).u32(b.Rate).u32(b.Burst).u8(b.Precedence).pad(3)
	}
	return w
}

// Append appends the message.
func (m *MeterMod) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeMeterMod, xid).u16(uint16(m.Command)).meter(&m.Meter).end(len(b))
}

// Decode reads the body. A deletion has no bands.
func (m *MeterMod) Decode(body []byte) error {
	c := cursor{rest: body}
	*m = MeterMod{Command(c.u16()), Meter{Flags: MeterFlags(c.u16()), ID: MeterID(c.u32())}}
	switch {
	case c.short:
		return ErrBadLength
	case m.Command > Delete:
		return ErrMeterBadCommand
	case m.Command == Delete:
		return nil
	case m.Flags >= MeterStatistics<<1, m.Flags&MeterKbps != 0 && m.Flags&MeterPackets != 0:
		return ErrMeterBadFlags
	}
	for len(c.rest) > 0 {
		item, ok := c.item(2, 16)
		if !ok {
			return ErrBadLength
		}
		b := Band{Type: BandType(item.u32() >> 16), Rate: item.u32(), Burst: item.u32()}
		if precedence := uint8(item.u32() >> 24); b.Type == BandRemark {
			b.Precedence = precedence
		} else if b.Type != BandDrop {
			return ErrMeterBadBand
		}
		if err := item.done(); err != nil {
			return err
		}
		m.Bands = append(m.Bands, b)
	}
	return nil
}

// Append appends the message.
func (m *PacketOut) Append(b []byte, xid uint32) []byte {
	w := begin(b, TypePacketOut, xid).u32(NoBuffer).u32(uint32(m.In)).pad(8)
	start := len(w)
	w = w.actions(m.Actions)
	be.PutUint16(w[start-8:], uint16(len(w)-start))
	return w.bytes(m.Frame).end(len(b))
}

// Decode reads the body.
func (m *PacketOut) Decode(body []byte) (err error) {
	c := cursor{rest: body}
	buffer, in := c.u32(), c.port()
	actions := c.take(int(c.u64() >> 48))
	if c.short {
		return ErrBadLength
	}
	m.In, m.Frame = in, c.rest
	m.Actions, err = decodeActions(actions)
	return cmp.Or(err, check(buffer == NoBuffer, ErrBufferUnknown))
}

// Append appends the message, with as much of the frame as a message holds.
func (m *PacketIn) Append(b []byte, xid uint32) []byte {
	w := begin(b, TypePacketIn, xid).u32(NoBuffer).u16(uint16(min(len(m.Frame), 0xffff))).u8(uint8(m.Reason)).u8(uint8(m.Table)).u64(m.Cookie)
	start := len(w)
	w = w.u16(matchOXM).u16(0).oxm(flow.InPort, false).u32(uint32(m.In))
	if m.Metadata != 0 {
		w = w.oxm(flow.Metadata, false).u64(m.Metadata)
	}
	if m.Tunnel != 0 {
		w = w.oxm(flow.TunnelID, false).u64(m.Tunnel)
	}
	w = w.end(start).align(start).pad(2)
	return w.bytes(m.Frame[:min(len(m.Frame), MaxMessage-len(w)+len(b))]).end(len(b))
}

// Decode reads the body, and passes over fields that PacketIn does not hold.
func (m *PacketIn) Decode(body []byte) error {
	c := cursor{rest: body}
	c.take(6)
	*m = PacketIn{Reason: PacketInReason(c.u8()), Table: TableID(c.u8()), Cookie: c.u64()}
	kind, n := c.u16(), int(c.u16())
	list := cursor{rest: c.take(max(n, 4) - 4)}
	c.take(-n&7 + 2)
	for len(list.rest) > 0 {
		switch f, masked, value, known := list.oxm(); {
		case !known || masked || len(value) != f.Len():
		case f == flow.InPort:
			m.In = flow.Port(flow.Number(value))
		case f == flow.Metadata:
			m.Metadata = flow.Number(value)
		case f == flow.TunnelID:
			m.Tunnel = flow.Number(value)
		}
	}
	m.Frame = c.rest
	return cmp.Or(c.enough(), check(kind == matchOXM, ErrBadMatchType), check(n >= 4 && !list.short, ErrBadMatchLength))
}

// Append appends the message.
func (m *FlowRemoved) Append(b []byte, xid uint32) []byte {
	return begin(b, TypeFlowRemoved, xid).u64(m.Cookie).u16(m.Priority).u8(uint8(m.Reason)).u8(uint8(m.Table)).age(m.Age).
		u16(m.Idle).u16(m.Hard).counts(m.Counts).match(&m.Match).end(len(b))
}

// Decode reads the body.
func (m *FlowRemoved) Decode(body []byte) error {
	*m = FlowRemoved{}
	c := cursor{rest: body}
	m.Cookie, m.Priority, m.Reason, m.Table, m.Age = c.u64(), c.u16(), RemovedReason(c.u8()), TableID(c.u8()), c.age()
	m.Idle, m.Hard, m.Counts = c.u16(), c.u16(), c.counts()
	return cmp.Or(c.match(&m.Match), c.done())
}
