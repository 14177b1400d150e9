package member

import (
	"crypto/hmac"
	"encoding/binary"
	"hash"
	"slices"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/internal/tree"
)

// An upward message is the ID of the switch that it started from, and an
// envelope. A downward message is an envelope.

const originLen = len(packet.MAC{})

// A full envelope must fit a message.
const _ = uint(neighbor.MaxPayload - originLen - channel.MaxEnvelope)

// sealer makes return records, which only this switch can read or make. A record
// is a tag over the neighbor and the records before it, and the neighbor's port
// masked by a hash of that tag.
type sealer struct{ mac hash.Hash }

const tagLen = channel.RecordLen - 2

func (s sealer) sum(domain byte, parts ...[]byte) []byte {
	s.mac.Reset()
	s.mac.Write([]byte{domain})
	for _, part := range parts {
		s.mac.Write(part)
	}
	return s.mac.Sum(nil)
}

func (s sealer) tag(child neighbor.Key, before []byte) []byte {
	ports := binary.BigEndian.AppendUint32(nil, uint32(child.Port)<<16|uint32(child.PeerPort))
	return s.sum(0, ports, child.ID[:], before)[:tagLen]
}

func (s sealer) mask(tag []byte) uint16 { return binary.BigEndian.Uint16(s.sum(1, tag)) }

// push adds a record to a route.
func (s sealer) push(route []byte, child neighbor.Key) []byte {
	tag := s.tag(child, route)
	return binary.BigEndian.AppendUint16(slices.Concat(route, tag), uint16(child.Port)^s.mask(tag))
}

// pop opens the last record of a route, if it names one of these neighbors.
func (s sealer) pop(route []byte, around map[flow.Port][]neighbor.Neighbor) (rest []byte, child neighbor.Key, ok bool) {
	rest, record := route[:len(route)-channel.RecordLen], route[len(route)-channel.RecordLen:]
	tag := record[:tagLen]
	for _, n := range around[flow.Port(binary.BigEndian.Uint16(record[tagLen:])^s.mask(tag))] {
		if hmac.Equal(tag, s.tag(n.Key, rest)) {
			return rest, n.Key, true
		}
	}
	return nil, child, false
}

func (m *Member) drop(reason string) { m.dropped.add("", reason, "") }

// originate sends one of the switch's own packets.
func (m *Member) originate(b *branch, packet []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	route, _ := b.tree.Trying()
	m.sendUp(route, m.id, channel.Envelope{Replica: b.replica, Payload: packet})
}

func (m *Member) sendUp(r *tree.Route, origin packet.MAC, e channel.Envelope) {
	if r == nil {
		m.drop("no_path")
		return
	}
	message := e.Append(append(make([]byte, 0, originLen+channel.MaxEnvelope), origin[:]...))
	if r.Parent.Port != 0 {
		m.config.Neighbors.Send(r.Parent, neighbor.Upward, message)
	} else if !m.uplinks[r.Parent.PeerPort].send(message[originLen:]) {
		m.drop("uplink")
	}
}

func (m *Member) onUpward(from neighbor.Key, message []byte) {
	e, ok := channel.Open(message[min(originLen, len(message)):])
	switch {
	case !ok || e.Purpose != channel.Packet:
		m.drop("malformed")
	case packet.MAC(message) == m.id || len(e.Route) == channel.MaxRecords*channel.RecordLen:
		m.drop("loop") // so a path through the switch's own child is never proven
	default:
		m.mu.Lock()
		defer m.mu.Unlock()
		e.Route = m.sealer.push(e.Route, from)
		m.relayed.Add(1)
		m.sendUp(m.branches[e.Replica].proven, packet.MAC(message), e)
	}
}

func (m *Member) onDownward(from neighbor.Key, message []byte) {
	e, ok := channel.Open(message)
	if !ok || e.Purpose != channel.Packet {
		m.drop("malformed")
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if b := m.branches[e.Replica]; len(e.Route) == 0 {
		b.heardFrom = from
		if !b.dialer.Deliver(e.Payload) {
			m.drop("queue_full")
		}
		return
	}
	rest, child, ok := m.sealer.pop(e.Route, m.around)
	if !ok {
		rest, child, ok = m.sealer.pop(e.Route, m.parting)
	}
	if !ok {
		m.drop("bad_record")
		return
	}
	e.Route = rest
	m.relayed.Add(1)
	m.config.Neighbors.Send(child, neighbor.Downward, e.Append(make([]byte, 0, len(message))))
}
