package member

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// Timers, all chosen.
const (
	// A connection that has been silent this long is kept, but another is tried
	// beside it. A restarted controller answers that one; a stalled one answers
	// the old one first.
	redialTicks = 28

	idleProbe     = 200 * time.Millisecond
	quickProbe    = 5 * time.Millisecond // on a new path, and while packet-ins are in doubt
	quickProbes   = 40                   // on one path, before slowing to neighbor.Tick
	reportEvery   = 15 * time.Second
	acceptTimeout = 10 * time.Second
	firstRefusal  = 100 * time.Millisecond // the pause after a failed call; doubles
	lastRefusal   = 1600 * time.Millisecond
	// unsuitedPause follows a call to a controller whose mode the switch cannot follow.
	unsuitedPause = 5 * time.Second
)

// Link is a connection to one controller.
type Link struct {
	replica       control.Replica
	channel       *channel.Conn
	conn          *agent.Conn // set before any reader runs
	started       time.Time
	probe, report chan struct{}
	done          chan struct{}
	accepted      atomic.Bool
	unsuited      atomic.Bool // the switch ended it, since it cannot follow the network's mode
	suspect       atomic.Bool
	quiet         int // ticks since an echo; under Member.mu
	doubt         doubt
	warmAt        time.Time // under share.mu
}

// Replica is the controller's number.
func (l *Link) Replica() control.Replica { return l.replica }

// TLS describes the handshake, and exports keys from it.
func (l *Link) TLS() tls.ConnectionState { return l.channel.TLS() }

// Done is closed when the link has ended and its last reader has returned.
func (l *Link) Done() <-chan struct{} { return l.done }

// Send queues a message, in order with OpenFlow's replies. It waits while the
// queue is full, so it must not be called under the datapath's lock or from a
// callback of Neighbors.
func (l *Link) Send(what control.Message) error { return l.conn.SendAll(what.Append(nil, 0)) }

// wanted reports whether to call, and in which attempt.
func (m *Member) wanted(b *branch) (bool, uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	route, attempt := b.tree.Trying()
	return route != nil && (b.link == nil || b.link.quiet >= redialTicks), attempt
}

// keepCalling keeps a branch connected while it has a path.
func (m *Member) keepCalling(b *branch) {
	var last *Link
	for pause := time.Duration(0); ; {
		select {
		case <-m.ctx.Done():
			return
		case <-b.wake:
		}
		if last != nil && last.unsuited.Load() {
			pause = unsuitedPause
		} else if last != nil && last.accepted.Load() {
			pause = 0
		}
		if wanted, _ := m.wanted(b); !wanted {
			continue
		}
		if last != nil { // connections that end at once must not spin
			select {
			case <-m.ctx.Done():
			case <-time.After(time.Until(last.started.Add(max(pause, firstRefusal)))):
			}
		}
		began := time.Now()
		conn, err := m.call(b)
		notify(b.wake)
		if errors.Is(err, context.Canceled) {
			continue
		}
		if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
			pause = min(max(2*pause, firstRefusal), lastRefusal)
		}
		if err != nil {
			m.failed(b, err)
			last = &Link{started: began}
			continue
		}
		last = m.adopt(b, conn)
	}
}

// call dials, and gives up if the path changes or the old connection recovers.
func (m *Member) call(b *branch) (*channel.Conn, error) {
	wanted, attempt := m.wanted(b)
	if !wanted {
		return nil, context.Canceled
	}
	ctx, cancel := context.WithCancel(m.ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel()
	watcher.Go(func() {
		for ctx.Err() == nil {
			select {
			case <-ctx.Done():
			case <-b.wake:
				if wanted, now := m.wanted(b); !wanted || now != attempt {
					cancel()
				}
			}
		}
	})
	return b.dialer.Dial(ctx, m.credentials.Load().ClientTLS(func(err error) {
		m.refused.add("refused a controller", identity.Reason(err), "", zap.Error(err))
	}))
}

// failed notes why a call or a connection has ended.
func (m *Member) failed(b *branch, err error) {
	if reason, expelled := strings.CutPrefix(channel.PeersReason(err), control.Expelled); expelled {
		m.config.Expelled(textfile.Printable(reason))
		m.hangUp("another replica has expelled the switch") // one that disagrees accepts it again
	}
	text, fresh := textfile.Printable(channel.Explain(err)), false
	m.update(func() { fresh, b.lastError = text != b.lastError, text })
	if fresh && m.ctx.Err() == nil {
		m.config.Log.Warn("no channel to a controller", zap.Uint8("replica", uint8(b.replica)), zap.String("error", text))
	}
}

// adopt serves a new connection, once the one before it has ended.
func (m *Member) adopt(b *branch, conn *channel.Conn) *Link {
	var old *Link
	m.update(func() { old = b.link })
	if old != nil {
		old.channel.Close("it fell silent, and a new connection replaces it")
		<-old.done
	}
	l := &Link{
		replica: b.replica, channel: conn, started: time.Now(),
		probe: make(chan struct{}, 1), report: make(chan struct{}, 1), done: make(chan struct{}),
	}
	m.update(func() { b.link = l })
	m.running.Go(func() {
		defer close(l.done)
		err := m.serve(b, l)
		if closed := conn.Err(); channel.PeersReason(closed) != "" {
			err = closed
		}
		m.failed(b, err)
		m.update(func() {
			b.link = nil
			b.tree.Disconnected()
			m.reportSoon()
		})
	})
	return l
}

func (m *Member) serve(b *branch, l *Link) error {
	defer context.AfterFunc(m.ctx, func() { l.channel.Close("the switch is stopping") })()
	defer time.AfterFunc(acceptTimeout, func() {
		if !l.accepted.Load() {
			l.channel.Close("the controller did not accept the session")
		}
	}).Stop()
	var helpers sync.WaitGroup
	defer helpers.Wait()
	helpers.Go(func() { m.keepProbing(b, l) })
	helpers.Go(func() { m.readEchoes(b, l) })
	helpers.Go(func() { m.keepReporting(b, l) })
	var parts control.Assembler
	return m.config.Agent.Serve(l.channel.Main, fmt.Sprintf("weir:%d", l.replica), agent.Options{
		PacketIns: l.channel.Misses, Choose: m.share.choose,
		Connected:    func(c *agent.Conn) { l.conn = c },
		Disconnected: func(*agent.Conn, error) { m.share.leave(l) },
		Experimenter: func(_ *agent.Conn, _ uint32, part *openflow.Experimenter) error {
			if part.ID != control.Experimenter {
				return openflow.ErrBadExperimenter
			}
			whole, complete, err := parts.Add(part)
			if !complete {
				return err
			}
			if err := m.messages.Deliver(l, whole); err != nil || !l.accepted.Load() {
				return err
			}
			err = m.config.Deliver(l, whole)
			if errors.As(err, new(combine.Conflict)) {
				return m.leave(l, err)
			}
			return err
		},
	})
}

func (m *Member) onAccept(l *Link, w control.Accept) error {
	if w.Replica != l.replica {
		m.refused.add("refused a controller", "replica", "")
		return fmt.Errorf("replica %d answered in the tree of replica %d", w.Replica, l.replica)
	}
	m.setRevoked(l.replica, w.Revoked)
	if err := m.config.Accepted(l, w); err != nil {
		return m.leave(l, err)
	}
	if !l.accepted.Swap(true) {
		m.config.Log.Info("a controller accepted the switch", zap.Uint8("replica", uint8(l.replica)))
		m.share.join(l)
		m.update(func() { m.branches[l.replica].lastError = "" })
	}
	notify(l.probe)
	return nil
}

// leave ends the channels of a switch that cannot follow its network. A controller counts a
// switch as joined once that has described its ports, which it asks for after the Accept. So
// the channel must be closed by the time that this returns.
func (m *Member) leave(l *Link, why error) error {
	l.unsuited.Store(true)
	m.hangUp(why.Error())
	return why
}

// A probe holds the tree's attempt, and the age of the link when it was made.
const probeLen = 16

func (m *Member) keepProbing(b *branch, l *Link) {
	// Sending waits while the connection is congested, and the watch must go on.
	due := make(chan struct{}, 1)
	var sender sync.WaitGroup
	defer sender.Wait()
	defer close(due)
	sender.Go(func() {
		for range due {
			_, attempt := m.wanted(b)
			_ = l.channel.Probe(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, attempt), uint64(time.Since(l.started))))
		}
	})
	for tries, last := 0, uint64(0); ; tries++ {
		m.mu.Lock()
		route, attempt := b.tree.Trying()
		unproven := route != nil && !b.tree.Settled() && l.accepted.Load()
		m.mu.Unlock()
		if attempt != last {
			tries, last = 0, attempt
		}
		if route != nil {
			notify(due)
		}
		pause, wake := idleProbe, l.probe
		if m.share.watch(l, time.Since(l.started), l.channel.RTT()) || unproven && tries < quickProbes {
			pause, wake = quickProbe, nil
		} else if unproven || l.suspect.Load() {
			pause = neighbor.Tick
		}
		select {
		case <-l.channel.Done():
			return
		case <-wake:
		case <-time.After(pause):
		}
	}
}

func (m *Member) readEchoes(b *branch, l *Link) {
	for {
		echo, err := l.channel.Echo()
		if err != nil {
			return
		}
		if len(echo) != probeLen {
			continue
		}
		m.share.answered(l, time.Duration(binary.BigEndian.Uint64(echo[8:])))
		m.update(func() {
			if l.quiet >= redialTicks {
				notify(b.wake)
				m.reportSoon()
			}
			l.quiet = 0
			if route, _ := b.tree.Trying(); route != nil && route.Parent == b.heardFrom && l.accepted.Load() {
				b.tree.Answered(binary.BigEndian.Uint64(echo))
			}
		})
	}
}

func (m *Member) keepReporting(b *branch, l *Link) {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for sent := (*control.Report)(nil); ; {
		select {
		case <-l.channel.Done():
			return
		case <-ticker.C:
			sent = nil
		case <-l.report:
		}
		if r := m.makeReport(b); r != nil && !reflect.DeepEqual(r, sent) {
			sent = r
			_ = l.Send(control.Reports.Of(*r)) // fails only as the link ends
		}
	}
}

// makeReport returns nil while the branch has no proven path.
func (m *Member) makeReport(b *branch) *control.Report {
	m.mu.Lock()
	defer m.mu.Unlock()
	if b.proven == nil {
		return nil
	}
	r := &control.Report{Neighbors: []control.Neighbor{}, Parent: m.parent(b.proven), Depth: len(b.proven.Above)}
	all := slices.Concat(slices.Collect(maps.Values(m.around))...)
	slices.SortFunc(all, func(a, b neighbor.Neighbor) int { return a.Compare(b.Key) })
	for _, n := range all {
		r.Neighbors = append(r.Neighbors, describe(n))
	}
	for _, other := range m.branches {
		if l := other.link; l != nil && l.accepted.Load() && l.quiet < redialTicks {
			r.Replicas = append(r.Replicas, int(other.replica))
		}
	}
	return r
}
