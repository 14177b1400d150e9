package openflow

import (
	"cmp"

	"github.com/weirswitch/weir/internal/flow"
)

// Kind is what a multipart message is about.
type Kind uint16

// The kinds.
const (
	KindDesc Kind = iota
	KindFlows
	KindAggregate
	KindTables
	KindPortStats
	KindQueues
	KindGroupStats
	KindGroups
	KindGroupFeatures
	KindMeterStats
	KindMeters
	KindMeterFeatures
	KindTableFeatures
	KindPorts
)

const (
	moreParts = 1
)

// Request is a multipart request.
type Request struct {
	Kind   Kind
	Filter Filter    // for flows and their aggregate
	Port   flow.Port // for statistics of ports and queues
	ID     uint32    // the queue, group or meter
}

// Append appends the message.
func (m *Request) Append(b []byte, xid uint32) []byte {
	w := begin(b, TypeMultipartRequest, xid).u16(uint16(m.Kind)).pad(6)
	switch f := &m.Filter; m.Kind {
	case KindFlows, KindAggregate:
		w = w.u8(uint8(f.Table)).pad(3).u32(uint32(cmp.Or(f.OutPort, flow.PortAny))).u32(uint32(f.OutGroup)).pad(4).
			u64(f.Cookie).u64(f.CookieMask).match(&f.Match)
	case KindPortStats, KindQueues:
		w = w.u32(uint32(m.Port)).u32(m.ID)
	case KindGroupStats, KindMeterStats, KindMeters:
		w = w.u32(m.ID).pad(4)
	}
	return w.end(len(b))
}

// Decode reads the body. It refuses to set table features, which is the one
// request that may need several parts.
func (m *Request) Decode(body []byte) (err error) {
	c := cursor{rest: body}
	*m = Request{Kind: Kind(c.u16())}
	flags := c.u16()
	c.take(4)
	switch f := &m.Filter; m.Kind {
	case KindFlows, KindAggregate:
		f.Table, f.OutPort, f.OutGroup, f.Cookie, f.CookieMask = TableID(c.take(4)[0]), c.port(), GroupID(c.u64()>>32), c.u64(), c.u64()
		err = c.match(&f.Match)
	case KindPortStats, KindQueues:
		m.Port, m.ID = c.port(), c.u32()
	case KindGroupStats, KindMeterStats, KindMeters:
		m.ID = uint32(c.u64() >> 32)
	case KindTableFeatures:
		err = check(len(c.rest) == 0, ErrTableFeaturesFixed)
	case experimenterType:
		err = ErrBadExperimenter
	default:
		err = check(m.Kind <= KindPorts, ErrBadMultipart)
	}
	return cmp.Or(err, c.done(), check(flags&moreParts == 0, ErrMultipartOverflow))
}

// Reply is one part of a multipart reply, of the kinds that Weir asks for.
type Reply struct {
	Kind      Kind
	More      bool
	Flows     []FlowStats
	Ports     []PortDesc
	PortStats []PortStats
}

// Decode reads the body.
func (m *Reply) Decode(body []byte) (err error) {
	c := cursor{rest: body}
	*m = Reply{Kind: Kind(c.u16()), More: c.u16()&moreParts != 0}
	for c.take(4); len(c.rest) > 0 && err == nil; {
		switch m.Kind {
		case KindFlows:
			m.Flows = append(m.Flows, FlowStats{})
			err = c.flowStats(&m.Flows[len(m.Flows)-1])
		case KindPorts:
			m.Ports = append(m.Ports, c.portDesc())
		case KindPortStats:
			m.PortStats = append(m.PortStats, c.portStats())
		default:
			err = ErrBadMultipart
		}
	}
	return cmp.Or(err, c.enough())
}

// Entry is an item of a multipart reply.
type Entry interface{ entry(writer) writer }

// Parts builds a multipart reply, which it splits between entries.
type Parts struct {
	kind Kind
	xid  uint32
	w    writer
	emit func(Message)
}

// NewParts starts a reply. emit gets each part, and may keep it.
func NewParts(kind Kind, xid uint32, emit func(Message)) *Parts {
	p := &Parts{kind: kind, xid: xid, emit: emit}
	p.w = p.header(nil)
	return p
}

func (p *Parts) header(b []byte) writer {
	return begin(b, TypeMultipartReply, p.xid).u16(uint16(p.kind)).pad(6)
}

// Add adds an entry.
func (p *Parts) Add(e Entry) {
	start := len(p.w)
	if p.w = e.entry(p.w); len(p.w) > MaxMessage {
		full := p.w[:start]
		p.w = p.header(make([]byte, 0, cap(p.w))).bytes(p.w[start:])
		be.PutUint16(full[HeaderLen+2:], moreParts)
		p.emit(Message(full.end(0)))
	}
}

// End emits the last part.
func (p *Parts) End() { p.emit(Message(p.w.end(0))) }

func (s *FlowStats) entry(w writer) writer {
	return w.u16(0).u8(uint8(s.Table)).pad(1).age(s.Age).u16(s.Priority).u16(s.Idle).u16(s.Hard).u16(uint16(s.Flags)).pad(4).
		u64(s.Cookie).counts(s.Counts).match(&s.Match).instructions(&s.Instructions).length(len(w), 0)
}

func (c *cursor) flowStats(s *FlowStats) error {
	item, ok := c.item(0, 56)
	if !ok {
		return ErrBadLength
	}
	s.Table, s.Age, s.Priority, s.Idle, s.Hard = TableID(item.take(4)[2]), item.age(), item.u16(), item.u16(), item.u16()
	s.Flags, s.Cookie, s.Counts = FlowFlags(be.Uint16(item.take(6))), item.u64(), item.counts()
	return cmp.Or(item.match(&s.Match), item.instructions(&s.Instructions))
}

// Aggregate sums the counts of some rules.
type Aggregate struct {
	Counts
	Flows uint32
}

func (a *Aggregate) entry(w writer) writer { return w.counts(a.Counts).u32(a.Flows).pad(4) }

func (t *TableStats) entry(w writer) writer {
	return w.u8(uint8(t.Table)).pad(3).u32(t.Active).u64(t.Lookups).u64(t.Matches)
}

func (g *Group) entry(w writer) writer { return w.u16(0).group(g).length(len(w), 0) }
func (m *Meter) entry(w writer) writer { return w.u16(0).meter(m).length(len(w), 0) }

func (w writer) countList(list []Counts) writer {
	for _, c := range list {
		w = w.counts(c)
	}
	return w
}

func (g *GroupStats) entry(w writer) writer {
	return w.pad(4).u32(uint32(g.ID)).u32(g.References).pad(4).counts(g.Counts).age(g.Age).countList(g.Buckets).length(len(w), 0)
}

func (m *MeterStats) entry(w writer) writer {
	return w.u32(uint32(m.ID)).pad(8).u32(m.Flows).counts(m.Counts).age(m.Age).countList(m.Bands).length(len(w), 4)
}
