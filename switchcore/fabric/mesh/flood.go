package mesh

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
)

// A message is a series of records. Each starts with its kind, whose low four
// bits are the version.
const (
	kindAdvert = 0x11
	kindAck    = 0x21

	ackLen    = 1 + 6 + 8
	advertLen = ackLen + 2 + 4 + 4 // before the name, links and tags
	linkLen   = 10
	tagLen    = 4
	maxBatch  = 1400
)

// Timers and limits, all chosen.
const (
	lifetime      = 20 * time.Minute
	refreshPeriod = 5 * time.Minute
	resendAfter   = 200 * time.Millisecond
	maxResent     = 512 // to one neighbor in one tick
	maxSequence   = 1 << 63
)

var be = binary.BigEndian

// node is a switch, as its latest advertisement describes it.
type node struct {
	id       packet.MAC
	number   route.Node
	sequence uint64
	expires  time.Duration
	body     []byte // the record after its lifetime

	boot   uint32 // changes with a restart
	weight uint8
	name   string
	links  []Peer
	tags   []Tag

	distance  int // -1 if it cannot be reached
	restarted bool
	listed    bool // scratch for recount
	next      []flow.Port
	account   datapath.Account
}

type adjacency struct {
	unacked map[*node]time.Duration // when to send again
	fresh   []*node                 // to send now
	acks    []byte
}

func (a *adjacency) offer(n *node) {
	if due, waiting := a.unacked[n]; !waiting || due != 0 {
		a.unacked[n], a.fresh = 0, append(a.fresh, n)
	}
}

// originate advertises this switch, if it has changed or always is set.
func (m *Mesh) originate(always bool) {
	var links []byte
	for _, p := range m.order {
		if m.facing[p.Port] == 1 && m.Facing(nil, p.Port) && !m.down[p.Port] && len(links) < maxLinks*linkLen {
			links = be.AppendUint16(append(be.AppendUint16(links, uint16(p.Port)), p.ID[:]...), uint16(p.PeerPort))
		}
	}
	c := &m.config
	body := append(be.AppendUint32(nil, uint32(c.Sequence)), c.Weight, byte(len(c.Name)), byte(len(links)/linkLen), byte(len(m.tags)))
	body = append(append(body, c.Name...), links...)
	for _, t := range m.tags {
		body = be.AppendUint32(body, uint32(t))
	}
	if always || !bytes.Equal(body, m.self.body) {
		m.counts.Originated++
		m.refresh = m.now + refreshPeriod
		m.install(m.self, m.self.sequence+1, lifetime, body)
	}
}

// install takes a checked advertisement, and offers it to every neighbor.
func (m *Mesh) install(n *node, sequence uint64, life time.Duration, body []byte) {
	n.sequence, n.expires, n.body = sequence, m.now+life, slices.Clone(body)
	boot, weight, rest := be.Uint32(body), max(body[4], 1), body[8+int(body[5]):]
	links, tags := make([]Peer, body[6]), make([]Tag, body[7])
	for i := range links {
		links[i], rest = Peer{flow.Port(be.Uint16(rest)), packet.MAC(rest[2:]), flow.Port(be.Uint16(rest[8:]))}, rest[linkLen:]
	}
	for i := range tags {
		tags[i] = Tag(be.Uint32(rest[i*tagLen:]))
	}
	n.restarted = n.restarted || n.distance >= 0 && boot != n.boot
	m.reweighted = m.reweighted || weight != n.weight || n.restarted
	m.retagged = m.retagged || !slices.Equal(tags, n.tags)
	n.boot, n.weight, n.name, n.tags = boot, weight, string(body[8:][:body[5]]), tags
	m.relink(n, links)
	for _, a := range m.peers {
		a.offer(n)
	}
}

// Receive takes a neighbor's message, which it does not keep.
func (m *Mesh) Receive(from Peer, payload []byte) {
	a := m.peers[from]
	if a == nil {
		return
	}
	for len(payload) > 0 {
		size := recordLen(payload)
		if size == 0 {
			m.counts.Malformed++
			break
		}
		id, sequence := packet.MAC(payload[1:]), be.Uint64(payload[7:])
		if payload[0] == kindAdvert {
			m.consider(a, id, sequence, time.Duration(be.Uint16(payload[ackLen:]))*time.Second, payload[ackLen+2:size])
		} else if n := m.nodes[id]; n != nil && n.sequence == sequence && a.unacked[n] != 0 {
			delete(a.unacked, n)
		}
		payload = payload[size:]
	}
	m.settle()
}

// recordLen is the length of the first record, or 0 if that is not valid.
func recordLen(b []byte) int {
	switch {
	case len(b) < ackLen || !packet.MAC(b[1:]).IsStation() || be.Uint64(b[7:]) >= maxSequence:
		return 0
	case b[0] == kindAck:
		return ackLen
	case b[0] != kindAdvert || len(b) < advertLen:
		return 0
	}
	name, links, tags := int(b[advertLen-3]), int(b[advertLen-2]), int(b[advertLen-1])
	size := advertLen + name + links*linkLen + tags*tagLen
	if name > maxName || links > maxLinks || tags > MaxTags || size > len(b) {
		return 0
	}
	return size
}

func (m *Mesh) consider(from *adjacency, id packet.MAC, sequence uint64, life time.Duration, body []byte) {
	from.acks = be.AppendUint64(append(append(from.acks, kindAck), id[:]...), sequence)
	n, order := m.nodes[id], 1
	if n != nil {
		order = cmp.Or(cmp.Compare(sequence, n.sequence), bytes.Compare(body, n.body))
	}
	switch {
	case order < 0:
		from.offer(n)
	case order == 0:
		delete(from.unacked, n)
	case n == m.self:
		// It is from before a restart. The answer waits for the next tick, so that
		// two switches with one ID cannot outbid each other at full speed.
		n.sequence, m.refresh = sequence, 0
	case life > 0:
		if n == nil {
			if n = m.add(id); n == nil {
				m.counts.Overflowed++
				return
			}
		}
		m.counts.Accepted++
		m.install(n, sequence, min(life, lifetime), body)
		delete(from.unacked, n)
	}
}

// flush sends what has gathered for the neighbors.
func (m *Mesh) flush() {
	for _, p := range m.order {
		a := m.peers[p]
		var batch []byte
		room := func(n int) {
			if len(batch)+n > maxBatch && len(batch) > 0 {
				m.config.Send(p, batch)
				batch = nil
			}
		}
		for _, n := range a.fresh {
			if due, waiting := a.unacked[n]; !waiting || due != 0 {
				continue
			}
			a.unacked[n] = m.now + resendAfter
			room(ackLen + 2 + len(n.body))
			// Each hop costs a second, so that no advertisement circles for ever.
			life := max((n.expires-m.now)/time.Second-1, 0)
			batch = be.AppendUint64(append(append(batch, kindAdvert), n.id[:]...), n.sequence)
			batch = append(be.AppendUint16(batch, uint16(life)), n.body...)
		}
		for ack := range slices.Chunk(a.acks, ackLen) {
			room(ackLen)
			batch = append(batch, ack...)
		}
		room(maxBatch)
		a.fresh, a.acks = a.fresh[:0], a.acks[:0]
	}
}

// Tick is datapath.Core's. It resends, refreshes and ages advertisements.
func (m *Mesh) Tick(now time.Duration) {
	if m.now = now; now >= m.refresh {
		m.originate(true)
	}
	if now >= m.nextScan {
		m.nextScan = now + 10*time.Second
		for _, n := range m.numbered {
			if n != nil && now >= n.expires {
				m.remove(n)
			}
		}
	}
	for _, a := range m.peers {
		for n, due := range a.unacked {
			if due != 0 && due <= now && len(a.fresh) < maxResent {
				m.counts.Resent++
				a.offer(n)
			}
		}
	}
	m.settle()
}
