package stack

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/switchcore/sane"
)

// revocations is the protocol by which a switch pushes a revocation back to its neighbor.
const revocations = linkState + 1

var errNoCapabilities = errors.New("no controller has put this switch under enforcement: capabilities")

// capabilities is enforcement: capabilities. It connects a sane.Core to the controllers and
// the neighbors.
type capabilities struct {
	*sane.Core
	s        *Stack
	pushes   chan pushBack
	lost     atomic.Uint64
	channels map[Link]*sane.Controller // under the datapath's lock
}

type pushBack struct {
	port       flow.Port
	revocation capability.Revocation
}

func newCapabilities(s *Stack) *capabilities {
	c := &capabilities{s: s, pushes: make(chan pushBack, sane.MaxRevoked), channels: map[Link]*sane.Controller{}}
	s.update(func() { c.Core = sane.New(s.cache, s.rules.Pipeline, c.push) })
	control.Handle(s.messages, control.CapabilityTerms, func(l Link, t control.Terms) error {
		return c.whileInForce(func() error { return c.Agree(c.channelOf(l), t) })
	})
	control.Handle(s.messages, control.CapabilityUpdates, func(l Link, update control.CapabilityUpdate) error {
		return c.whileInForce(func() error { return c.Obey(l.Replica(), &update) })
	})
	s.config.Neighbors.Handle(revocations, func(_ neighbor.Key, signed []byte) { s.dp.Update(func() { c.Revoke(signed) }) })
	s.neighborWatchers = append(s.neighborWatchers, func(change neighbor.Change) { c.Face(change.Port, s.hasNeighbor(change.Port)) })
	s.tasks = append(s.tasks, c.keepPushing)
	return c
}

func (c *capabilities) enter() { c.s.rules.enter() }

func (c *capabilities) leave() {
	c.Reset()
	c.s.rules.leave()
}

// The headroom is for the longest capability, since a new MTU may cost the carrier.
func (*capabilities) needs() needs { return needs{fragments: true, headroom: flow.Headroom} }

func (c *capabilities) whileInForce(work func() error) error {
	err := errNoCapabilities
	c.s.dp.Update(func() {
		if c.s.mode == mode(c) {
			err = work()
		}
	})
	return err
}

// channelOf is a link as the core uses it, with a queue, since sending may wait.
// What the queue loses is said again within a second.
func (c *capabilities) channelOf(l Link) *sane.Controller {
	if known := c.channels[l]; known != nil {
		return known
	}
	const maxMessages = 512
	state, outbox := l.TLS(), make(chan control.Message, maxMessages)
	channel := &sane.Controller{
		Replica: l.Replica(),
		Key:     func(epoch uint32) (*capability.Key, error) { return control.ExportKey(&state, l.Replica(), epoch) },
		Send: func(what control.Message) {
			select {
			case outbox <- what:
			default:
				c.lost.Add(1)
			}
		},
	}
	c.channels[l] = channel
	c.s.running.Go(func() {
		for {
			select {
			case what := <-outbox:
				_ = l.Send(what) // fails only as the link ends
			case <-l.Done():
				c.s.dp.Update(func() {
					c.Hangup(channel)
					delete(c.channels, l)
				})
				return
			case <-c.s.ctx.Done():
				return
			}
		}
	})
	return channel
}

// push runs on a worker.
func (c *capabilities) push(port flow.Port, r capability.Revocation) {
	select {
	case c.pushes <- pushBack{port, r}:
	default:
		c.lost.Add(1)
	}
}

func (c *capabilities) keepPushing() {
	for {
		select {
		case <-c.s.ctx.Done():
			return
		case p := <-c.pushes:
			var to []neighbor.Key
			c.s.dp.Update(func() { to = slices.Clone(c.s.neighbors[p.port]) })
			for _, key := range to {
				c.s.config.Neighbors.Send(key, revocations, p.revocation[:])
			}
		}
	}
}

// Capabilities describes the switch's keys and grants.
func (s *Stack) Capabilities() (sane.Status, error) {
	c, inForce := s.inForce().(*capabilities)
	if !inForce {
		return sane.Status{}, errNoCapabilities
	}
	return c.status(), nil
}

func (c *capabilities) status() (all sane.Status) {
	c.s.dp.Update(func() { all = c.Status() })
	return all
}

func (c *capabilities) collect(m metrics.Sink) {
	all := c.status()
	const rekeys = "Changes of keys, by cause."
	m.Gauge("capability_grants", "Flows that enter here and hold capabilities.", all.Grants)
	m.Gauge("capability_revocations", "Entries in the revocation list.", all.Revocations)
	m.Counter("capability_rekeys_total", rekeys, all.Rotations, "cause", "age")
	m.Counter("capability_rekeys_total", rekeys, all.Voids, "cause", "list_full")
	m.Counter("capability_refreshes_total", "Grants that were asked for again.", all.Refreshes)
	m.Counter("capability_grants_refused_total", "Grants that found no room.", all.GrantsRefused)
	m.Counter("capability_revocations_refused_total", "Revocations that were malformed, forged or expired.", all.RevocationsRefused)
	m.Counter("capability_messages_lost_total", "Messages and revocations that found their queue full.", c.lost.Load())
}
