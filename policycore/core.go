// Package policycore is the pswitch of the PLayer paper: it steers frames
// through middleboxes that are off their path, around any switch core.
//
//	in.go     finds a frame's previous hop, its next, and the header for that
//	(inner)   forwards it, seeing the header's addresses as the Ethernet ones
//	out.go    puts the header on toward switches, and takes it off elsewhere
//
// On the way into and out of a box, domains.go keeps a frame in its VLAN or group.
//
// The inner core sees a steered frame with the trait InSteered, and need not
// know more. Its VLAN edits go to the frame inside. A header that it wraps goes
// outside ours, and while that is on, its outputs are left alone.
package policycore

import (
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Options are the settings of a Core.
type Options struct {
	Switch string // this switch's name in places
	// Await drops every frame until the first order, for a switch that expects
	// chains and does not know them yet.
	Await bool
	// Answer receives the frames that a box sends to a chain.ProbeAddress, and
	// its ARP requests for its check's source address. It runs on a worker, and
	// must not block or keep the frame.
	Answer func(box string, leg int, frame []byte)
}

// Port is what the core must be told of a port.
type Port struct {
	Name string
	// Switch says that it leads to other Weir switches. Only such a port may
	// carry encapsulated frames.
	Switch bool
}

// Core is a policy core. Its methods follow the rule of datapath.Cache: call
// them inside Datapath.Update.
type Core struct {
	cache   *datapath.Cache
	inner   datapath.Core
	options Options
	ports   map[flow.Port]Port
	up      map[flow.Port]bool

	order    chain.Order
	steering *steering // nil without chains and boxes
	failed   map[string]bool
	settings datapath.Account
	counts   map[counter]*datapath.Account

	forward, reverse pins
	crossings        crossings
	nextAnnouncement time.Duration
	actions          []flow.Action // the inner core's, while they are rewritten
}

// New wraps a switch core. Until Apply it passes everything through.
func New(cache *datapath.Cache, inner datapath.Core, options Options) *Core {
	return &Core{
		cache: cache, inner: inner, options: options, ports: map[flow.Port]Port{}, up: map[flow.Port]bool{},
		failed: map[string]bool{}, counts: map[counter]*datapath.Account{}, forward: pins{cache: cache}, reverse: pins{cache: cache},
		crossings: crossings{pairs: map[macPair][]*crossing{}, perDomain: map[uint16]int{}, confined: map[string]int{}, peers: map[packet.MAC]peerLeg{}},
	}
}

// Await turns Options.Await on, for a switch that has just heard that there are chains.
func (c *Core) Await() {
	c.options.Await = true
	c.cache.Flush()
}

// SetPort describes a port. The zero Port forgets it.
func (c *Core) SetPort(n flow.Port, p Port) {
	if c.ports[n] == p {
		return
	}
	c.ports[n] = p
	if p == (Port{}) {
		delete(c.ports, n)
	}
	c.rebuild()
}

// Apply carries out an order, which it keeps. On an error nothing changes.
func (c *Core) Apply(o chain.Order) error {
	if err := o.Check(); err != nil {
		return err
	}
	old := c.order
	if old.Active != nil && o.Prepared != nil && old.Active.Version == o.Prepared.Version {
		o.Active, o.Prepared = o.Prepared, nil // a frame of that version has activated it already
	}
	c.order = o
	if old.Active == o.Active && (old.Prepared == nil) == (o.Prepared == nil) && slices.Equal(old.Dead, o.Dead) {
		return nil
	}
	c.rebuild()
	return nil
}

// Order is the order in force. Its Active is nil before the first.
func (c *Core) Order() chain.Order { return c.order }

// SetFailed gives this switch's own verdict on an instance. It takes effect at
// once, with or without a controller. A leg without a carrier needs no verdict.
func (c *Core) SetFailed(box string, failed bool) {
	if c.failed[box] == failed {
		return
	}
	if failed {
		c.failed[box] = true
	} else {
		delete(c.failed, box)
	}
	c.cache.Revoke(&c.settings)
}

// Port tells the inner core, and reconsiders the boxes on the port.
func (c *Core) Port(n flow.Port, up bool) {
	_, known := c.up[n]
	c.up[n] = up
	c.inner.Port(n, up)
	c.nextAnnouncement = 0
	if !known {
		c.rebuild()
	} else if c.steering != nil && len(c.steering.at[n]) > 0 {
		c.cache.Revoke(&c.settings)
	}
}

// Tick announces the boxes' addresses, and forgets idle flows.
func (c *Core) Tick(now time.Duration) {
	c.inner.Tick(now)
	c.forward.expire(now)
	c.reverse.expire(now)
	c.expireCrossings(now)
	if c.steering != nil && now >= c.nextAnnouncement {
		c.nextAnnouncement = now + announcePeriod
		c.announce()
	}
}
