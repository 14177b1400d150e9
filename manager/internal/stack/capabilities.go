package manager

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/internal/member"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/switchcore/sane"
)

// showCapabilities is the admin socket's call for enforcement: capabilities.
const showCapabilities rpc.Route[rpc.None, sane.Status] = "capabilities"

const revocations = linkState + 1

var errNoCapabilities = errors.New("no controller has put this switch under enforcement: capabilities")

// capabilities connects a sane.Core to the controllers and the neighbors.
type capabilities struct {
	*Switch
	core    *sane.Core
	on      atomic.Bool
	turning sync.Mutex // each controller's messages have a reader of their own
	pushes  chan pushBack
	changed chan struct{}
	lost    atomic.Uint64
	running sync.WaitGroup
	// channels is under the datapath's lock.
	channels map[*member.Link]*sane.Controller
}

type pushBack struct {
	port       flow.Port
	revocation capability.Revocation
}

// startCapabilities readies a joined switch for a controller that asks for that
// mode. It comes before startAuthority, whose core must replace the one left here.
func (s *Switch) startCapabilities() error {
	c := &capabilities{Switch: s, pushes: make(chan pushBack, sane.MaxRevoked), changed: make(chan struct{}, 1), channels: map[*member.Link]*sane.Controller{}}
	rpc.Handle(&s.admin, showCapabilities, c.status)
	if s.credentials == nil || s.config.forwarding() != "openflow" {
		return nil
	}
	s.datapath.Update(func() { c.core = sane.New(s.datapath.Cache(), s.agent.Pipeline(), c.push) })
	s.accepted, s.collectors = append(s.accepted, c.accept), append(s.collectors, c.collect)
	control.Handle(s.messages, control.CapabilityTerms, func(l *member.Link, t control.Terms) error {
		return c.whileOn(func() error { return c.core.Agree(c.channelOf(l), t) })
	})
	control.Handle(s.messages, control.CapabilityUpdates, func(l *member.Link, o control.CapabilityUpdate) error {
		return c.whileOn(func() error { return c.core.Obey(l.Replica(), &o) })
	})
	s.neighbors.Handle(revocations, func(_ neighbor.Key, signed []byte) { s.datapath.Update(func() { c.core.Revoke(signed) }) })
	s.neighbors.Subscribe(func(change neighbor.Change) {
		facing := s.neighbors.Facing(change.Port)
		s.datapath.Update(func() { c.core.Face(change.Port, facing) })
		c.wake()
	})
	ctx, stop := context.WithCancel(context.Background())
	c.running.Go(func() { c.keepPushing(ctx) })
	c.running.Go(func() { c.keepHeadroom(ctx) })
	s.closers = append(s.closers, func() error { stop(); c.running.Wait(); return nil })
	return nil
}

func (c *capabilities) whileOn(work func() error) (err error) {
	if !c.on.Load() {
		return errNoCapabilities
	}
	c.datapath.Update(func() { err = work() })
	return err
}

func (c *capabilities) status(rpc.None) (all sane.Status, err error) {
	err = c.whileOn(func() error { all = c.core.Status(); return nil })
	return all, err
}

func (c *capabilities) accept(_ *member.Link, w control.Accept) {
	c.turning.Lock()
	defer c.turning.Unlock()
	on := w.Enforcement == control.CapabilitiesMode
	if c.on.Swap(on) == on {
		return
	}
	c.log.Info("the controller's mode has changed", zap.String("enforcement", w.Enforcement))
	c.clearRules()
	if c.datapath.Update(c.core.Reset); on {
		c.datapath.SetCore(c.core)
		c.wake()
	} else {
		c.datapath.SetCore(c.agent.Pipeline())
	}
}

// channelOf is a link as the core uses it, with a queue, since sending may wait.
// What the queue loses is said again within a second.
func (c *capabilities) channelOf(l *member.Link) *sane.Controller {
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
	c.running.Go(func() {
		for {
			select {
			case what := <-outbox:
				_ = l.Send(what) // fails only as the link ends
			case <-l.Done():
				c.datapath.Update(func() { c.core.Hangup(channel); delete(c.channels, l) })
				return
			}
		}
	})
	return channel
}

func (c *capabilities) push(port flow.Port, r capability.Revocation) {
	select {
	case c.pushes <- pushBack{port, r}:
	default:
		c.lost.Add(1)
	}
}

func (c *capabilities) keepPushing(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case p := <-c.pushes:
			for _, n := range c.neighbors.List() {
				if n.Port == p.port {
					c.neighbors.Send(n.Key, revocations, p.revocation[:])
				}
			}
		}
	}
}

func (c *capabilities) wake() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

// keepHeadroom makes room for the longest capability, since a new MTU may cost the carrier.
func (c *capabilities) keepHeadroom(ctx context.Context) {
	for ticks := time.Tick(time.Second); ; { // a host's port may get a larger MTU at any time
		select {
		case <-ctx.Done():
			return
		case <-c.changed:
		case <-ticks:
		}
		if c.on.Load() {
			c.headroom.ensure(flow.Headroom, c.neighbors.Facing)
		}
	}
}

func (c *capabilities) collect(m metrics.Sink) {
	all, err := c.status(rpc.None{})
	if err != nil {
		return
	}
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
