// Package sane is the switch core of SANE (Casado et al., USENIX Security 2006).
// Between switches every frame carries a capability, of which each switch checks
// and removes one layer.
//
//	sane.go     keys, clocks and the revocation list: all that transit holds
//	grants.go   the capabilities that an edge holds for its hosts
//	decide.go   a frame's way
//
// Every method follows the rule of datapath.Cache.
package sane

import (
	"crypto/ed25519"
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/throttle"
)

const (
	// MaxRevoked is the length of the revocation list. One more makes the switch rekey.
	MaxRevoked = 1024
	// pushRate is how often a second one revocation is pushed back while frames come.
	pushRate = 50
)

// Controller is the secure channel to one replica. Neither function may block.
type Controller struct {
	Replica control.Replica
	Key     func(epoch uint32) (*capability.Key, error)
	Send    func(control.Message)
}

// issuer is what the switch knows of a replica. It outlasts the channel.
type issuer struct {
	channel *Controller
	terms   control.Terms
	epoch   uint32
	keyedAt time.Duration
}

// view is what workers read. It is replaced, never changed.
type view struct {
	ring    *capability.Ring
	signers [capability.Replicas]ed25519.PublicKey
	offsets [capability.Replicas]time.Duration // from the datapath's clock to each replica's
	revoked map[capability.ID]*revoked
}

type revoked struct {
	capability.Revocation
	pushes throttle.Bucket
}

func (v *view) clock(id capability.ID, now time.Duration) capability.Time {
	return capability.Time((now + v.offsets[min(id.Replica(), capability.Replicas-1)]) / time.Second)
}

// Core forwards by capabilities alone. Without keys it forwards nothing.
type Core struct {
	cache    *datapath.Cache
	pipeline datapath.Core
	pushBack func(flow.Port, capability.Revocation)

	view    atomic.Pointer[view]
	issuers [capability.Replicas]issuer
	facing  map[flow.Port]bool
	sides   datapath.Account // every answer rests on which ports face switches
	grants  map[control.Entrance]*grant
	swept   time.Duration
	counts  Counts
}

// Counts is what a switch has done apart from forwarding.
type Counts struct {
	Rotations          uint64 `json:"rotations"`           // of keys, by age
	Voids              uint64 `json:"voids"`               // of all keys, for a full revocation list
	Refreshes          uint64 `json:"refreshes"`           // grants asked for again
	GrantsRefused      uint64 `json:"grants_refused"`      // for want of room
	RevocationsRefused uint64 `json:"revocations_refused"` // malformed, forged or expired
}

// New makes a core. pipeline is the switch's OpenFlow tables. Workers call
// pushBack, which must not block, to send a revocation to the switch on a port.
func New(cache *datapath.Cache, pipeline datapath.Core, pushBack func(flow.Port, capability.Revocation)) *Core {
	c := &Core{cache: cache, pipeline: pipeline, pushBack: pushBack, facing: map[flow.Port]bool{}}
	c.Reset()
	return c
}

// Reset forgets all that controllers have said.
func (c *Core) Reset() {
	for at := range c.grants {
		c.forget(at)
	}
	c.issuers, c.grants = [capability.Replicas]issuer{}, map[control.Entrance]*grant{}
	c.view.Store(&view{ring: new(capability.Ring)})
}

func (c *Core) change(edit func(*view)) {
	v := *c.view.Load()
	edit(&v)
	c.view.Store(&v)
}

// Face says whether a port leads to an authenticated switch.
func (c *Core) Face(n flow.Port, facing bool) {
	if c.facing[n] == facing {
		return
	}
	if c.facing[n] = facing; !facing {
		delete(c.facing, n)
	}
	c.cache.Revoke(&c.sides)
}

// Agree takes a replica's terms. The first on a channel brings a new key.
func (c *Core) Agree(from *Controller, t control.Terms) error {
	if from.Replica >= capability.Replicas || t.Lifetime < time.Second || t.Rekey < t.Lifetime {
		return errors.New("the terms for capabilities make no sense")
	}
	i := &c.issuers[from.Replica]
	i.terms = t
	c.change(func(v *view) { v.offsets[from.Replica], v.signers[from.Replica] = t.Now-c.cache.Now(), t.Signer })
	if i.channel != from {
		i.channel = from
		return c.rekey(i)
	}
	c.announce(i)
	return nil
}

// Hangup says that a channel has ended. Its keys last, and are no longer rotated.
func (c *Core) Hangup(from *Controller) {
	if i := &c.issuers[from.Replica]; i.channel == from {
		i.channel = nil
	}
}

func (c *Core) rekey(i *issuer) error {
	key, err := i.channel.Key(i.epoch + 1)
	if err != nil {
		return err
	}
	i.epoch, i.keyedAt = i.epoch+1, c.cache.Now()
	c.change(func(v *view) { v.ring = v.ring.With(key) })
	c.announce(i)
	return nil
}

func (c *Core) announce(i *issuer) {
	i.channel.Send(control.CapabilityKeys.Of(control.Keying{Epoch: i.epoch, Voids: c.counts.Voids}))
}

// Revoke takes a revocation, from a controller or a neighbor.
func (c *Core) Revoke(signed []byte) {
	v := c.view.Load()
	r, reason := capability.ReadRevocation(signed, &v.signers, 0)
	switch {
	case reason != capability.OK || v.clock(r.ID(), c.cache.Now()) >= r.Expiry():
		c.counts.RevocationsRefused++
	case v.revoked[r.ID()] != nil:
	case len(v.revoked) == MaxRevoked:
		c.void()
	default:
		entry, list := &revoked{Revocation: r}, make(map[capability.ID]*revoked, len(v.revoked)+1)
		entry.pushes.Set(pushRate, 1)
		maps.Copy(list, v.revoked)
		list[r.ID()] = entry
		c.change(func(v *view) { v.revoked = list })
	}
}

// void ends every capability through this switch, and so needs no list (SANE, 6.1).
func (c *Core) void() {
	c.counts.Voids++
	c.change(func(v *view) { v.ring, v.revoked = new(capability.Ring), nil })
	for r := range c.issuers {
		if i := &c.issuers[r]; i.channel != nil && c.rekey(i) != nil {
			i.channel = nil // its next terms try again, and report the error
		}
	}
}

// Port is datapath.Core's.
func (c *Core) Port(n flow.Port, up bool) { c.pipeline.Port(n, up) }

// Tick is datapath.Core's.
func (c *Core) Tick(now time.Duration) {
	if c.pipeline.Tick(now); now-c.swept < time.Second/2 {
		return
	}
	c.swept = now
	for r := range c.issuers {
		if i := &c.issuers[r]; i.channel != nil && now-i.keyedAt >= i.terms.Rekey && c.rekey(i) == nil {
			c.counts.Rotations++
		}
	}
	c.change(func(v *view) {
		v.revoked = maps.Clone(v.revoked)
		// A second later than the capability, since new terms may set the clock back.
		maps.DeleteFunc(v.revoked, func(id capability.ID, r *revoked) bool { return v.clock(id, now) > r.Expiry() })
	})
	c.sweepGrants(now)
}

// Status is a switch's keys, lists and counters.
type Status struct {
	Keys        []KeyStatus `json:"keys"`
	Grants      int         `json:"grants"`
	Revocations int         `json:"revocations"`
	Counts
}

// KeyStatus describes the newest key that is shared with a replica.
type KeyStatus struct {
	Replica int    `json:"replica"`
	Epoch   uint32 `json:"epoch"`
	AgeMS   int64  `json:"age_ms"`
}

// Status describes the core.
func (c *Core) Status() Status {
	s := Status{Keys: []KeyStatus{}, Grants: len(c.grants), Revocations: len(c.view.Load().revoked), Counts: c.counts}
	for r, i := range c.issuers {
		if i.epoch != 0 {
			s.Keys = append(s.Keys, KeyStatus{r, i.epoch, (c.cache.Now() - i.keyedAt).Milliseconds()})
		}
	}
	return s
}
