// Package health finds out whether a middlebox works, from the switch that it is
// plugged into. A switch has no IP stack on its ports, so a Checker is a state
// machine on frames. It counts ticks and never reads a clock: a switch that is
// kept from running blames no box for it.
package health

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// Tick is how often Checker.Tick is meant to be called.
const Tick = 100 * time.Millisecond

// All chosen, to find a dead box in 0.6 s.
const (
	timeout = 5           // probes in a row without an answer that make a box dead
	proof   = 3           // answers that make it alive again
	memory  = 2 * timeout // rounds for which a late answer still counts
)

// Method is a way to check a box. The caller watches the carrier, whatever the method.
type Method uint8

// The methods.
const (
	Carrier Method = iota
	ICMP           // it answers an echo request
	TCP            // it accepts a connection
	HTTP           // it answers a GET with a status of 2xx or 3xx
	Through        // an echo request sent into its first leg comes out of its last
)

// Check says how to check one box.
type Check struct {
	Method Method
	From   netip.Addr     // the probes' source, which nobody else may use
	To     netip.AddrPort // their destination
	Path   string         // for HTTP
	MAC    packet.MAC     // the probes' destination address; zero to ask for it, except for Through
}

// Checker checks one box. Frames that it returns go into the box's first leg.
type Checker struct {
	check   Check
	self    packet.MAC
	peer    packet.MAC
	salt    uint32
	round   uint16
	silent  int // ticks since the last answer
	answers int // since it was last silent for too long
	dead    bool
}

// New starts a check. Answers come to the address self, and the salt should be
// random. The box has the benefit of the doubt until its probes have failed.
func New(check Check, self packet.MAC, salt uint32) *Checker {
	return &Checker{check: check, self: self, peer: check.MAC, salt: salt}
}

// Fault says why the box is dead. It is empty for a box that is alive.
func (c *Checker) Fault() string {
	switch {
	case !c.dead:
		return ""
	case c.check.Method == Through:
		return "probes do not come through"
	case c.check.Method == HTTP:
		return "no good answer to HTTP"
	}
	return "no answer to probes"
}

// Tick judges the probes so far, and returns the next.
func (c *Checker) Tick() (frames [][]byte) {
	if c.check.Method == Carrier {
		return nil
	}
	if c.silent++; c.silent > timeout {
		c.dead, c.answers, c.silent = true, 0, timeout
	}
	c.round++
	if c.check.Method == Through {
		return [][]byte{c.echo().Frame()}
	}
	// The question also teaches the box our address, so it need never broadcast for it.
	if !c.peer.IsStation() || c.silent > 1 || c.round == 1 {
		frames = append(frames, packet.Solicit(c.station(), c.check.To.Addr()))
	}
	switch {
	case !c.peer.IsStation():
		return frames
	case c.check.Method == ICMP:
		return append(frames, c.echo().Frame())
	}
	return append(frames, c.segment(c.round, 0, 0, packet.SYN, nil))
}

// Receive takes a frame that the box sent to our address, and returns the
// answer, or nil. last says that it came out of the box's last leg.
func (c *Checker) Receive(frame []byte, last bool) []byte {
	var l packet.Layout
	if l.Parse(frame, false); c.check.Method == Carrier || l.L3 == 0 || l.Traits&(packet.Malformed|packet.Fragment) != 0 {
		return nil
	}
	sender := packet.Ethernet(frame).Src()
	switch discovery := l.Discovery(frame); {
	case c.check.Method == Through:
		// Any probe will do, since the switch at the first leg may have sent it.
		if last && l.Proto.IsICMP(l.Type) && packet.Ethernet(frame).Dst() == c.check.MAC {
			c.answered()
		}
	case l.Type == packet.TypeARP:
		arp := packet.ARP(frame[l.L3:])
		return c.resolve(packet.Station{MAC: sender, IP: arp.SenderIP()}, arp.Op() == packet.ARPRequest && arp.TargetIP() == c.check.From)
	case discovery != nil:
		addresses := l.Addresses(frame)
		source, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
		return c.resolve(packet.Station{MAC: sender, IP: source}, bytes.Equal(discovery.Target(), c.check.From.AsSlice()))
	case c.check.Method == ICMP:
		c.hearEcho(&l, frame)
	case l.Proto == packet.ProtoTCP && l.L4 != 0:
		return c.hearSegment(&l, frame)
	}
	return nil
}

func (c *Checker) station() packet.Station { return packet.Station{MAC: c.self, IP: c.check.From} }

func (c *Checker) resolve(sender packet.Station, asksForUs bool) []byte {
	if sender.IP == c.check.To.Addr() && !c.check.MAC.IsStation() {
		c.peer = sender.MAC
	}
	if asksForUs && sender.IP.Is4() == c.check.From.Is4() {
		return packet.Advertise(c.station(), sender, false)
	}
	return nil
}

func (c *Checker) recent(round uint16) bool { return c.round-round < memory }

func (c *Checker) answered() {
	c.silent, c.answers = 0, min(c.answers+1, proof)
	c.dead = c.dead && c.answers < proof
}
