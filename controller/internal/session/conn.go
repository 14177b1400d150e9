package session

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
)

// A switch that leaves this much unread, or this many requests unanswered, is
// disconnected. It gets its state afresh when it returns.
const (
	maxUnsent     = 128 << 20
	maxUnanswered = 1 << 18
)

// Line is an authenticated connection from a switch.
type Line struct {
	Peer         identity.Peer
	Main, Misses io.ReadWriter
	TLS          tls.ConnectionState
	// Close ends both streams, without waiting.
	Close func(reason string)
}

type conn struct {
	Line
	joined   bool
	unsent   []byte
	wake     chan struct{}
	xid      uint32
	waiting  map[uint32]func(*openflow.Reply, bool)
	messages control.Assembler
}

// Send queues a message for the switch, if it is connected.
func (s *Switch) Send(m openflow.Appender) {
	if s.conn != nil {
		s.conn.send(m, 0)
	}
}

func (c *conn) send(m openflow.Appender, xid uint32) {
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
	c.xid = c.xid%math.MaxUint32 + 1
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

// TLS is the state of the switch's connection, which must be there.
func (s *Switch) TLS() *tls.ConnectionState { return &s.conn.TLS }

// Serve runs a connection until it ends. It takes the place of any other from
// that switch. admit runs under the lock, and may refuse it or send a first message.
func (f *Set) Serve(line Line, admit func(*Switch) error) {
	c := &conn{Line: line, wake: make(chan struct{}, 1), waiting: map[uint32]func(*openflow.Reply, bool){}}
	var s *Switch
	var err error
	f.Do(func() {
		s = f.Switch(line.Peer.Name)
		s.Drop("the switch connected again")
		s.conn, s.Peer, s.Ports = c, line.Peer, map[flow.Port]openflow.PortDesc{}
		s.Send(openflow.Hello{})
		if err = admit(s); err == nil {
			s.Ask(&openflow.Request{Kind: openflow.KindPorts}, func(part *openflow.Reply, ok bool) { f.described(s, part, ok) })
		}
	})
	var helpers sync.WaitGroup
	stop := make(chan struct{})
	if err == nil {
		helpers.Go(func() { f.write(c, stop) })
		helpers.Go(func() { c.Close(f.read(s, c, line.Misses).Error()) })
		err = f.read(s, c, line.Main)
	}
	c.Close(err.Error())
	close(stop)
	f.Do(func() { f.leave(s, c, err) })
	helpers.Wait()
}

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
	s.conn.joined = true
	f.log.Info("a switch joined", zap.String("switch", s.Name), zap.Stringer("id", s.Peer.ID))
	for _, o := range f.observers {
		if o.Joined != nil {
			o.Joined(s)
		}
	}
	f.report(s, s.Report)
}

func (f *Set) leave(s *Switch, c *conn, cause error) {
	if s.conn != c {
		return
	}
	s.conn = nil
	for _, answer := range c.waiting {
		answer(nil, false)
	}
	f.relink(s)
	if s.Report = (control.Report{}); !c.joined {
		return
	}
	f.log.Warn("a switch left", zap.String("switch", s.Name), zap.Error(cause))
	for _, o := range f.observers {
		if o.Left != nil {
			o.Left(s)
		}
	}
}

func (f *Set) write(c *conn, stop <-chan struct{}) {
	var batch []byte
	for {
		select {
		case <-stop:
			return
		case <-c.wake:
		}
		if cap(batch) > 1<<20 {
			batch = nil
		}
		f.Do(func() { batch, c.unsent = c.unsent, batch[:0] })
		var err error
		if f.Gate != nil {
			err = f.Gate()
		}
		if err == nil {
			_, err = c.Main.Write(batch)
		}
		if err != nil {
			c.Close(err.Error())
			return
		}
	}
}

func (f *Set) read(s *Switch, c *conn, stream io.Reader) error {
	in := openflow.NewReader(stream)
	var miss openflow.PacketIn
	for {
		m, err := in.Next()
		if err != nil {
			return err
		}
		f.Lock()
		switch {
		case s.conn != c:
			err = net.ErrClosed
		case m.Type() == openflow.TypeHello:
			err = openflow.CheckHello(m)
		case m.Type() != openflow.TypePacketIn:
			err = f.handle(s, m)
		case c.joined:
			err = miss.Decode(m.Body())
			for _, o := range f.observers {
				if o.PacketIn != nil && err == nil {
					o.PacketIn(s, &miss)
				}
			}
		}
		f.Unlock()
		if err != nil {
			return err
		}
	}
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
		l, whole, err := c.messages.Add(body)
		if !whole {
			return err
		}
		return f.Messages.Deliver(s, l)
	}
	return nil
}
