package session

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

// A switch that leaves this much unread, or this many requests unanswered, is
// disconnected. It gets its state afresh when it returns.
const (
	maxUnsent     = 128 << 20
	maxUnanswered = 1 << 18
)

// probeXID marks the request by which a switch shows whether it can match flow.Opens.
const probeXID = math.MaxUint32

// Line is an authenticated connection from a switch.
type Line struct {
	Peer         identity.Peer
	Main, Misses io.ReadWriter
	// Key exports a key for capabilities from the channel, as control.ExportKey does.
	Key func(replica control.Replica, epoch uint32) (*capability.Key, error)
	// Close ends both streams, without waiting.
	Close func(reason string)
}

// Conn is one session of a switch. Its methods belong under the lock.
type Conn struct {
	Line
	owner   *Switch
	miss    openflow.PacketIn
	joined  bool
	unsent  []byte
	wake    chan struct{}
	xid     uint32
	waiting map[uint32]func(*openflow.Reply, bool)
	parts   control.Assembler
}

// Send queues a message for the switch, if it is connected.
func (s *Switch) Send(m openflow.Appender) {
	if s.conn != nil {
		s.conn.send(m, 0)
	}
}

func (c *Conn) send(m openflow.Appender, xid uint32) {
	if len(c.unsent) > maxUnsent || len(c.waiting) > maxUnanswered {
		c.Close("the switch does not keep up")
		return
	}
	if len(c.unsent) == 0 {
		select {
		case c.wake <- struct{}{}:
		default:
		}
	}
	c.unsent = m.Append(c.unsent, xid)
}

// Ask sends a request. answer gets each part of the reply with ok set, or is
// called without it if the switch refuses or leaves.
func (s *Switch) Ask(m openflow.Appender, answer func(part *openflow.Reply, ok bool)) {
	c := s.conn
	if c == nil {
		answer(nil, false)
		return
	}
	c.xid = c.xid%(probeXID-1) + 1
	c.waiting[c.xid] = answer
	c.send(m, c.xid)
}

// Barrier calls done once the switch has carried out all that was sent before.
func (s *Switch) Barrier(done func(ok bool)) {
	s.Ask(openflow.TypeBarrierRequest, func(_ *openflow.Reply, ok bool) { done(ok) })
}

// Drop ends the switch's connection.
func (s *Switch) Drop(reason string) {
	if c := s.conn; c != nil {
		c.Close(reason)
		s.sessions.leave(s, c, errors.New(reason))
	}
}

// Key exports a key from the switch's connection, which must be there.
func (s *Switch) Key(replica control.Replica, epoch uint32) (*capability.Key, error) {
	return s.conn.Key(replica, epoch)
}

// Open starts a session, in place of any other of that switch. admit may refuse it, or
// send a first message. The caller moves the bytes, and calls End in any case; Serve does both.
func (f *Set) Open(line Line, admit func(*Switch) error) (*Conn, error) {
	s := f.Switch(line.Peer.Name)
	s.Drop("the switch connected again")
	c := &Conn{Line: line, owner: s, wake: make(chan struct{}, 1), waiting: map[uint32]func(*openflow.Reply, bool){}}
	s.conn, s.Peer, s.Ports, s.MatchesOpens = c, line.Peer, map[flow.Port]openflow.PortDesc{}, true
	s.Send(openflow.Hello{})
	if err := admit(s); err != nil {
		return c, err
	}
	// This deletes no rule. A switch that lacks the field refuses it, before it lists its ports.
	probe := openflow.FlowMod{Command: openflow.FlowDeleteStrict, Filter: openflow.Filter{OutGroup: openflow.AnyGroup}}
	probe.Match.With(flow.EthType, uint64(packet.TypeIPv4)).With(flow.Opens, 1)
	c.send(&probe, probeXID)
	s.Ask(&openflow.Request{Kind: openflow.KindPorts}, func(part *openflow.Reply, ok bool) { f.described(s, part, ok) })
	return c, nil
}

// Take returns what is to be written to the switch, and keeps a buffer for what follows.
func (c *Conn) Take(buffer []byte) (unsent []byte) {
	unsent, c.unsent = c.unsent, buffer[:0]
	return unsent
}

// End says that the connection has ended.
func (c *Conn) End(cause error) { c.owner.sessions.leave(c.owner, c, cause) }

func (f *Set) described(s *Switch, part *openflow.Reply, ok bool) {
	if !ok {
		return
	}
	for _, p := range part.Ports {
		f.setPort(s, &openflow.PortStatus{PortDesc: p})
	}
	if part.More {
		return
	}
	s.conn.joined, s.Problem, s.behind = true, "", false
	f.log.Info("a switch joined", zap.String("switch", s.Name), zap.Stringer("id", s.Peer.ID))
	for _, o := range f.observers {
		if o.Joined != nil {
			o.Joined(s)
		}
	}
	f.report(s, s.Report)
}

func (f *Set) leave(s *Switch, c *Conn, cause error) {
	if s.conn != c {
		return
	}
	s.conn = nil
	for _, answer := range c.waiting {
		answer(nil, false)
	}
	f.relink(s)
	s.Report = control.Report{}
	if !c.joined { // as when its settings do not suit the network
		if problem := textfile.Printable(channel.Explain(cause)); problem != s.Problem {
			s.Problem = problem
			f.log.Warn("a switch did not join", zap.String("switch", s.Name), zap.String("why", problem))
		}
		return
	}
	f.log.Warn("a switch left", zap.String("switch", s.Name), zap.Error(cause))
	for _, o := range f.observers {
		if o.Left != nil {
			o.Left(s)
		}
	}
}

// Receive takes a message from the switch. After an error the session must end.
func (c *Conn) Receive(m openflow.Message) error {
	s, f := c.owner, c.owner.sessions
	switch {
	case s.conn != c:
		return net.ErrClosed
	case m.Type() == openflow.TypeHello:
		return openflow.CheckHello(m)
	case m.Type() != openflow.TypePacketIn:
		return f.handle(s, m)
	case !c.joined:
		return nil
	}
	if err := c.miss.Decode(m.Body()); err != nil {
		return err
	}
	for _, o := range f.observers {
		if o.PacketIn != nil {
			o.PacketIn(s, &c.miss)
		}
	}
	return nil
}

func (f *Set) handle(s *Switch, m openflow.Message) error {
	decoded, err := openflow.DecodeReply(m)
	if err != nil {
		return fmt.Errorf("a message of type %d: %w", m.Type(), err)
	}
	c := s.conn
	finish := func(part *openflow.Reply, ok bool) {
		if answer := c.waiting[m.XID()]; answer != nil {
			if part == nil || !part.More {
				delete(c.waiting, m.XID())
			}
			answer(part, ok)
		}
	}
	switch body := decoded.(type) {
	case openflow.Type:
		finish(nil, true)
	case *openflow.Reply:
		finish(body, true)
	case *openflow.Failure:
		if m.XID() == probeXID {
			s.MatchesOpens = false
			return nil
		}
		// Adding a group or meter that is there already is how one is ensured.
		if body.Err != openflow.ErrGroupExists && body.Err != openflow.ErrMeterExists {
			f.Errors++
			f.log.Warn("a switch refused a message", zap.String("switch", s.Name), zap.Error(body.Err))
		}
		finish(nil, false)
	case *openflow.Echo:
		if !body.Reply {
			body.Reply = true
			c.send(body, m.XID())
		}
	case *openflow.PortStatus:
		if len(s.Ports) > int(flow.MaxPort) {
			return errors.New("too many ports")
		}
		f.setPort(s, body)
	case *openflow.FlowRemoved:
		for _, o := range f.observers {
			if o.Removed != nil {
				o.Removed(s, body)
			}
		}
	case *openflow.Experimenter:
		l, whole, err := c.parts.Add(body)
		if !whole {
			return err
		}
		return f.Messages.Deliver(s, l)
	}
	return nil
}
