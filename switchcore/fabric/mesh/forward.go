package mesh

import (
	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// Arrival is what Admit leaves to the core.
type Arrival uint8

// The outcomes of Admit.
const (
	Done      Arrival = iota // the answer is complete: passed on, read or dropped
	Plain                    // no fabric header, from a port that faces no switch
	ForUs                    // addressed to this switch; its header is now off
	OnTheTree                // for a group; its header is now off, and Spread passes it on
)

// Admit starts the answer to a query. It drops fabric headers from ports that
// face no switch and plain frames from those that do, forwards frames in transit,
// and hands messages to their handlers. The header that it returns has lost a
// hop, and may be given to Toward with another Dst.
func (m *Mesh) Admit(q *datapath.Query) (packet.Fabric, Arrival) {
	facing, wrapped := m.Facing(q, q.Key.In()), q.Has(packet.InFabric)
	switch {
	case !facing && !wrapped:
		// A header cut short, or behind a tag, must not travel as a host's frame.
		if q.Read(flow.EthType); q.Key.Type() != packet.TypeWeir {
			return packet.Fabric{}, Plain
		}
		fallthrough
	case !facing:
		Refuse(q, flow.DropForged, "only switches may send fabric headers")
		return packet.Fabric{}, Done
	case !wrapped:
		Refuse(q, flow.DropNotWrapped, "this port faces a switch, so it takes only frames with a fabric header")
		return packet.Fabric{}, Done
	}
	q.Read(flow.FabricDst, flow.FabricSrc, flow.FabricHops, flow.FabricPurpose, flow.FabricGroup, flow.FabricEntropy)
	h := packet.ReadFabric(q.Frame)
	if q.Tracing() {
		q.Note("it entered the fabric at %s, and may take %d more hops", m.Name(h.Src), h.Hops)
	}
	if h.Hops == 0 || !h.Src.IsStation() {
		Refuse(q, flow.DropTTL, "its fabric header is spent")
		return h, Done
	}
	h.Hops--
	switch handler := m.handlers[h.Purpose]; {
	case h.Dst == Everyone:
		if !m.upstream(q, h) {
			Refuse(q, flow.DropReversePath, "the group's tree does not lead from there to this port")
			return h, Done
		}
		q.Do(flow.Unwrap(packet.FabricLen))
		return h, OnTheTree
	case h.Dst != m.config.ID:
		q.Do(flow.Unwrap(packet.FabricLen))
		m.Toward(q, h)
	case handler != nil:
		m.read(q, h, handler)
	default:
		q.Do(flow.Unwrap(packet.FabricLen))
		return h, ForUs
	}
	return h, Done
}

// Refuse gives the reason to count if nothing takes the frame, and explains it
// to a trace.
func Refuse(q *datapath.Query, reason flow.Drop, why string) {
	if q.Drop = reason; q.Tracing() {
		q.Note("%s", why)
	}
}

// Consume ends the answer for one frame that the core has read, so that it counts
// as no drop.
func Consume(q *datapath.Query) {
	q.Once = true
	q.Call(consumed{})
}

type consumed struct{}

func (consumed) Run(*datapath.Packet) flow.Drop { return flow.NoDrop }

// start fills in the header of a frame that enters the fabric here.
func (m *Mesh) start(h packet.Fabric) packet.Fabric {
	if h.Src == (packet.MAC{}) {
		h.Src, h.Hops = m.config.ID, hopLimit
	}
	return h
}

// choose picks among equal paths. A lost link moves only its own frames.
func (m *Mesh) choose(n *node, h packet.Fabric) (best flow.Port) {
	key, highest := rendezvous.Score(h.Src.Uint64()<<8|uint64(h.Entropy), h.Dst.Uint64()), uint64(0)
	for _, p := range n.next {
		if s := rendezvous.Score(key, m.config.ID.Uint64()<<16|uint64(p)); s >= highest {
			best, highest = p, s
		}
	}
	return best
}

// Toward wraps the frame and sends it toward h.Dst, which is another switch. If
// h.Src is zero the frame starts here, with the full hop limit. Without a way it
// sets q.Drop, adds no action and returns false.
func (m *Mesh) Toward(q *datapath.Query, h packet.Fabric) bool {
	h = m.start(h)
	n := m.reach(q, h.Dst)
	switch {
	case n == nil || n == m.self:
		Refuse(q, flow.DropNoRoute, "no path leads to the switch that it is for")
		return false
	case h.Hops == 0:
		Refuse(q, flow.DropTTL, "it has no hops left")
		return false
	}
	var b [packet.FabricLen]byte
	out := m.choose(n, h)
	if q.Do(flow.Wrap(h.Append(b[:0])), flow.Output(out)); q.Tracing() {
		q.Note("switch %s is at distance %d, by port %v of %v", m.Name(h.Dst), n.distance, out, n.next)
	}
	return true
}

// A message is a fabric header, an Ethernet header, a length and the payload.
const messageAt = packet.FabricLen + packet.EthernetLen + 2

// Handle makes f the reader of the frames for this switch that have a purpose. It
// runs inside Admit, may send messages and revoke, and must not keep the payload.
func (m *Mesh) Handle(purpose uint8, f func(from packet.MAC, payload []byte)) {
	m.handlers[purpose] = f
}

// Message sends up to MaxMessage bytes to another switch's handler, and reports
// whether they left. They may be lost on the way.
func (m *Mesh) Message(to packet.MAC, purpose uint8, payload []byte) bool {
	n := m.reach(nil, to)
	if n == nil || n == m.self || len(payload) > MaxMessage {
		return false
	}
	h := m.start(packet.Fabric{Dst: to, Purpose: purpose})
	frame := packet.AppendEthernet(h.Append(make([]byte, 0, messageAt+len(payload))), to, h.Src, packet.TypeWeir)
	m.cache.Send(m.choose(n, h), append(be.AppendUint16(frame, uint16(len(payload))), payload...))
	return true
}

func (m *Mesh) read(q *datapath.Query, h packet.Fabric, handler func(packet.MAC, []byte)) {
	if q.Once = true; len(q.Frame) < messageAt || int(be.Uint16(q.Frame[messageAt-2:])) > len(q.Frame)-messageAt {
		Refuse(q, flow.DropMalformed, "the message is cut short")
		return
	}
	if Consume(q); q.Tracing() {
		q.Note("it is a message for this switch")
		return
	}
	handler(h.Src, q.Frame[messageAt:][:be.Uint16(q.Frame[messageAt-2:])])
}
