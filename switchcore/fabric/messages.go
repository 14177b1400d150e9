package fabric

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// A message is a version, a type, a serial number and entries. One message at a
// time is under way to each switch, until it is acknowledged. What waits is not
// the entries but their topics, and an entry is written when it is sent, so that
// a repetition never brings old news.
const (
	version    = 1
	headerLen  = 1 + 1 + 4
	entryLen   = 1 + 6 + 16 + 6 + 2 + 4
	maxEntries = (mesh.MaxMessage - headerLen) / entryLen
)

// The types of message.
const (
	reliable = iota + 1
	acknowledgement
	unreliable
)

// Timers and limits, all chosen.
const (
	resendAfter = 200 * time.Millisecond
	giveUpAfter = 10 * time.Second // without a path; by then the other side has noticed too
	maxQueued   = 4 * (maxHosts + maxAddresses)
	hintRate    = 20000 // a second
)

var be = binary.BigEndian

type verb uint8

const (
	claim     verb = iota + 1 // to a relay: this is here
	withdraw                  // to a relay: it is not, or is no longer yours to keep
	moved                     // from a relay: another switch has it now
	contested                 // from a relay: your host took this address from another
	hint                      // to a sender's switch: where the host is, or zero
)

type topic struct {
	verb  verb
	key   key
	group Group
}

type entry struct {
	topic
	mac, at packet.MAC
	idle    time.Duration // since the host was heard
}

func (e entry) append(b []byte) []byte {
	var ip [16]byte
	if e.key.ip.IsValid() {
		ip = e.key.ip.As16()
	} else {
		e.mac = e.key.mac
	}
	b = append(append(append(append(b, byte(e.verb)), e.mac[:]...), ip[:]...), e.at[:]...)
	return be.AppendUint32(be.AppendUint16(b, uint16(e.group)), uint32(min(max(e.idle.Milliseconds(), 0), math.MaxUint32)))
}

func readEntry(b []byte) entry {
	e := entry{topic{verb: verb(b[0]), group: Group(be.Uint16(b[29:]))}, packet.MAC(b[1:]), packet.MAC(b[23:]), time.Duration(be.Uint32(b[31:])) * time.Millisecond}
	if ip := [16]byte(b[7:]); ip == [16]byte{} {
		e.key.mac = e.mac
	} else {
		e.key.ip = netip.AddrFrom16(ip).Unmap()
	}
	return e
}

type outbox struct {
	waiting map[topic]struct{}
	sent    []topic
	serial  uint32
	due     time.Duration
	reached time.Duration // when there last was a path
}

// queue has a switch, which may be this one, told the state of a topic.
func (c *Core) queue(to packet.MAC, t topic) {
	if to == c.mesh.ID() {
		if e, ok := c.write(to, t); ok {
			c.apply(to, e)
		}
		return
	} else if !to.IsStation() {
		return
	} else if c.queued >= maxQueued {
		c.counts.Overflowed++
		return
	}
	o := c.outboxes[to]
	if o == nil {
		o = &outbox{waiting: map[topic]struct{}{}, reached: c.cache.Now()}
		c.outboxes[to] = o
	}
	c.queued -= len(o.waiting)
	o.waiting[t] = struct{}{}
	if c.queued += len(o.waiting); len(o.sent) == 0 {
		c.transmit(to, o)
	}
}

func (c *Core) transmit(to packet.MAC, o *outbox) {
	for t := range o.waiting {
		if len(o.sent) == maxEntries {
			break
		}
		o.sent = append(o.sent, t)
		delete(o.waiting, t)
		c.queued--
	}
	if len(o.sent) == 0 {
		delete(c.outboxes, to)
		return
	}
	c.serial++
	o.serial, o.due = c.serial, c.cache.Now()+resendAfter
	b := be.AppendUint32([]byte{version, reliable}, o.serial)
	for _, t := range o.sent {
		if e, ok := c.write(to, t); ok {
			b = e.append(b)
		}
	}
	c.mesh.Message(to, message, b)
}

func (c *Core) resend(now time.Duration) {
	for to, o := range c.outboxes {
		switch {
		case c.reachable(to):
			if o.reached = now; now >= o.due {
				c.counts.Resent++
				c.transmit(to, o)
			}
		case now-o.reached > giveUpAfter:
			c.queued -= len(o.waiting)
			delete(c.outboxes, to)
		}
	}
}

// write gives what there is to tell a switch of a topic now.
func (c *Core) write(to packet.MAC, t topic) (entry, bool) {
	e, now := entry{topic: t}, c.cache.Now()
	if t.verb != claim {
		r := c.find(t.key, t.group)
		if r == nil {
			return e, false
		}
		e.mac, e.at = r.mac, r.at
		return e, (r.at == to) == (t.verb == contested)
	}
	if h := c.hosts[t.key.mac]; h != nil && h.relays.has(to) {
		e.mac, e.group, e.idle = h.mac, h.group, now-h.from.Used
	} else if a := c.addresses[scoped{t.key.ip, t.group}]; a != nil && a.relays.has(to) {
		e.mac, e.idle = a.host.mac, now-a.seen
	} else {
		e.verb = withdraw
	}
	return e, true
}

func (c *Core) receive(from packet.MAC, b []byte) {
	if len(b) < headerLen || b[0] != version || (len(b)-headerLen)%entryLen != 0 || b[1] < reliable || b[1] > unreliable {
		c.counts.Malformed++
		return
	}
	switch o := c.outboxes[from]; {
	case b[1] == reliable:
		c.mesh.Message(from, message, append([]byte{version, acknowledgement}, b[2:headerLen]...))
	case b[1] == acknowledgement && o != nil && o.serial == be.Uint32(b[2:]):
		o.sent = o.sent[:0]
		c.transmit(from, o)
	}
	for raw := range slices.Chunk(b[headerLen:], entryLen) {
		c.apply(from, readEntry(raw))
	}
}

func (c *Core) apply(from packet.MAC, e entry) {
	a := c.addresses[scoped{e.key.ip, e.group}]
	switch e.verb {
	case claim:
		c.counts.Registered++
		c.enrol(from, e)
	case withdraw:
		c.erase(e.key, func(r record) bool { return r.at == from && (r.group == e.group || !e.key.ip.IsValid()) })
	case moved:
		if a != nil {
			c.unbind(a)
		} else if h := c.hosts[e.key.mac]; h != nil {
			c.counts.Moved++
			c.forget(h)
			c.locate(h.mac, e.at)
		}
	case contested:
		if a != nil {
			c.announce(a)
		}
	case hint:
		if e.key.mac.IsStation() {
			c.locate(e.key.mac, e.at)
		}
	default:
		c.counts.Malformed++
	}
}

// hint tells the switch where a frame entered where its destination is. If that is
// lost, the next frame draws another.
func (c *Core) hint(j *journey, at packet.MAC) {
	e := entry{topic: topic{verb: hint, key: j.to}, at: at}
	switch ingress := cmp.Or(j.header.Src, c.mesh.ID()); {
	case j.Tracing() || j.to.ip.IsValid():
	case ingress == c.mesh.ID():
		c.apply(ingress, e)
	case c.hints.Take(j.Now, 1):
		c.mesh.Message(ingress, message, e.append(be.AppendUint32([]byte{version, unreliable}, 0)))
	}
}
