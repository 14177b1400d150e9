package openflow

import (
	"cmp"
	"math"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// PortState is what a port's link is doing.
type PortState uint32

// The states.
const (
	LinkDown PortState = 1 << iota
	PortBlocked
	PortLive
)

// PortDesc describes a port.
type PortDesc struct {
	Number flow.Port
	MAC    packet.MAC
	Name   string // at most 15 bytes travel
	Config PortConfig
	State  PortState
	Kbps   uint32
}

// rateFeature is the feature bit for a speed at full duplex.
func rateFeature(kbps uint32) uint32 {
	const other = 1 << 10
	rates := map[uint32]uint32{1e4: 1 << 1, 1e5: 1 << 3, 1e6: 1 << 5, 1e7: 1 << 6, 4e7: 1 << 7, 1e8: 1 << 8, 1e9: 1 << 9}
	return choose(kbps == 0, 0, cmp.Or(rates[kbps], other))
}

func (p *PortDesc) entry(w writer) writer {
	return w.u32(uint32(p.Number)).pad(4).bytes(p.MAC[:]).pad(2).text(p.Name, 16).u32(uint32(p.Config)).u32(uint32(p.State)).
		u32(rateFeature(p.Kbps)).pad(12).u32(p.Kbps).u32(0)
}

func (c *cursor) portDesc() PortDesc {
	p := PortDesc{Number: flow.Port(c.u64() >> 32), MAC: packet.MAC(c.take(8))}
	p.Name, _, _ = strings.Cut(string(c.take(16)), "\x00")
	p.Config, p.State = PortConfig(c.u32()), PortState(c.u32())
	c.take(16)
	p.Kbps = uint32(c.u64() >> 32)
	return p
}

// PortReason is what happened to a port.
type PortReason uint8

// The reasons.
const (
	PortAdded PortReason = iota
	PortDeleted
	PortModified
)

// PortStatus reports a change of a port.
type PortStatus struct {
	Reason PortReason
	PortDesc
}

// Append appends the message.
func (m *PortStatus) Append(b []byte, xid uint32) []byte {
	return m.entry(begin(b, TypePortStatus, xid).u8(uint8(m.Reason)).pad(7)).end(len(b))
}

// Decode reads the body.
func (m *PortStatus) Decode(body []byte) error {
	c := cursor{rest: body}
	*m = PortStatus{PortReason(c.take(8)[0]), c.portDesc()}
	return c.done()
}

// PortMod changes the settings in Mask.
type PortMod struct {
	Port         flow.Port
	MAC          packet.MAC
	Config, Mask PortConfig
	Advertise    uint32
}

// Append appends the message.
func (m *PortMod) Append(b []byte, xid uint32) []byte {
	return begin(b, TypePortMod, xid).u32(uint32(m.Port)).pad(4).bytes(m.MAC[:]).pad(2).
		u32(uint32(m.Config)).u32(uint32(m.Mask)).u32(m.Advertise).pad(4).end(len(b))
}

// Decode reads the body.
func (m *PortMod) Decode(body []byte) error {
	c := cursor{rest: body}
	*m = PortMod{flow.Port(c.u64() >> 32), packet.MAC(c.take(8)), PortConfig(c.u32()), PortConfig(c.u32()), uint32(c.u64() >> 32)}
	return cmp.Or(c.done(), check(m.Config&m.Mask&^(PortDown|PortNoReceive|PortNoForward|PortNoPacketIn) == 0, ErrPortModBadConfig))
}

// Unknown stands for a count that the switch does not keep.
const Unknown = math.MaxUint64

// PortStats counts a port's frames. Errors are sent as Unknown.
type PortStats struct {
	Port                 flow.Port
	Rx, Tx               Counts
	RxDropped, TxDropped uint64
	Age                  time.Duration
}

func (p *PortStats) entry(w writer) writer {
	w = w.u32(uint32(p.Port)).pad(4).u64(p.Rx.Packets).u64(p.Tx.Packets).u64(p.Rx.Bytes).u64(p.Tx.Bytes).u64(p.RxDropped).u64(p.TxDropped)
	for range 6 {
		w = w.u64(Unknown)
	}
	return w.age(p.Age)
}

func (c *cursor) portStats() (p PortStats) {
	p.Port = flow.Port(c.u64() >> 32)
	p.Rx.Packets, p.Tx.Packets, p.Rx.Bytes, p.Tx.Bytes, p.RxDropped, p.TxDropped = c.u64(), c.u64(), c.u64(), c.u64(), c.u64(), c.u64()
	c.take(6 * 8)
	p.Age = c.age()
	return p
}

// AllQueues asks for every queue.
const AllQueues = 0xffffffff

// QueueStats counts a queue's frames.
type QueueStats struct {
	Port  flow.Port
	Queue uint32
	Counts
	Errors uint64
	Age    time.Duration
}

func (q *QueueStats) entry(w writer) writer {
	return w.u32(uint32(q.Port)).u32(q.Queue).u64(q.Bytes).u64(q.Packets).u64(q.Errors).age(q.Age)
}

// QueueConfig is decoded from a request for the queues of Port, and appended as
// the answer: each of Ports has queues 0 to Queues-1, without rates.
type QueueConfig struct {
	Port   flow.Port
	Ports  []flow.Port
	Queues uint32
}

// Decode reads the request's body.
func (m *QueueConfig) Decode(body []byte) error {
	c := cursor{rest: body}
	m.Port = flow.Port(c.u64() >> 32)
	return c.done()
}

// Append appends the answer, with as many queues as a message holds.
func (m *QueueConfig) Append(b []byte, xid uint32) []byte {
	w := begin(b, TypeQueueConfigReply, xid).u32(uint32(m.Port)).pad(4)
	for _, port := range m.Ports {
		for q := uint32(0); q < m.Queues && len(w)-len(b)+16 <= MaxMessage; q++ {
			w = w.u32(q).u32(uint32(port)).u16(16).pad(6)
		}
	}
	return w.end(len(b))
}
