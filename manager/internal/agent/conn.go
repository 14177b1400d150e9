package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// A connection has a reader, which answers echoes and queues the rest; an
// executor, which applies that in order; and a writer. Each waits only for its
// own peer, so a slow controller holds up nothing but itself.

const (
	queueBytes   = 1 << 20  // of requests, and of replies, before their source waits
	overrunBytes = 64 << 20 // of replies and events, before the connection ends
	turnBytes    = 32 << 10 // taken from a queue at a time
	errorBytes   = 64       // of a request that its error quotes; from the specification

	silentProbes   = 3  // periods of silence that end a connection
	passiveTimeout = 12 // times as long, since a tool may be writing to a pager
)

var (
	errSilent  = errors.New("the peer does not answer echo requests")
	errOverrun = errors.New("the peer does not read its events")
)

// Options adapt a connection. The callbacks run on its executor, one at a time
// and outside the datapath's lock.
type Options struct {
	// Passive marks a peer such as ovs-ofctl, whose presence does not end
	// standalone mode.
	Passive bool
	// PacketIns, if set, carries the packet-ins, so that they delay nothing
	// else. It gets no hello, and is closed with the connection.
	PacketIns io.WriteCloser
	// Choose, if set, makes the connection one of a group that share the
	// packet-ins. One member's Choose is asked, on a worker, and names the member
	// that gets the frame, or nil.
	Choose func(*openflow.PacketIn) *Conn
	// Connected is called after the hellos, and then Disconnected at the end.
	Connected    func(*Conn)
	Disconnected func(*Conn, error)
	// Experimenter may keep the message. An openflow.Error that it returns is
	// sent to the peer, and any other error ends the connection.
	Experimenter func(c *Conn, xid uint32, m *openflow.Experimenter) error
}

// Conn is a connection to a controller.
type Conn struct {
	agent   *Agent
	name    string
	options Options
	stream  io.ReadWriteCloser
	started time.Time
	ctx     context.Context
	abort   context.CancelCauseFunc

	requests, echoes, replies *spool
	misses                    misses

	heard   atomic.Bool
	mute    atomic.Pointer[error] // why writing failed
	role    atomic.Uint32
	async   atomic.Pointer[openflow.Async]
	missLen uint16 // the executor's
}

// Serve speaks OpenFlow on a stream until either side ends it, closes the
// stream, and says why it ended: io.EOF if the peer simply left. Closing the
// stream must interrupt its reads and writes.
func (a *Agent) Serve(stream io.ReadWriteCloser, name string, options Options) error {
	const defaultMissLen = 128
	wake := make(chan struct{}, 1)
	c := &Conn{
		agent: a, name: name, options: options, stream: stream, started: time.Now(), missLen: defaultMissLen,
		requests: newSpool(queueBytes, make(chan struct{}, 1)), echoes: newSpool(turnBytes, wake), replies: newSpool(queueBytes, wake),
		misses: misses{wake: wake, ports: map[flow.Port]*portQueue{}},
	}
	if err := a.enter(); err != nil {
		c.shut()
		return err
	}
	defer a.running.Done()
	c.role.Store(uint32(openflow.RoleEqual))
	c.async.Store(&openflow.DefaultAsync)
	c.ctx, c.abort = context.WithCancelCause(a.ctx)
	c.echoes.put(openflow.Hello{}, 0)

	var helpers, writer sync.WaitGroup
	if options.PacketIns != nil {
		c.misses.wake = make(chan struct{}, 1)
		helpers.Go(c.writePacketIns)
	}
	helpers.Go(c.watch)
	writer.Go(c.write)
	err := c.converse(&helpers)
	c.replies.close()
	writer.Wait() // a last error, or answers to a peer that closed only its half
	c.abort(err)
	helpers.Wait()
	return err
}

func (c *Conn) converse(helpers *sync.WaitGroup) error {
	in := openflow.NewReader(c.stream)
	hello, err := in.Next()
	if err != nil {
		return cmp.Or(context.Cause(c.ctx), err)
	}
	if err := openflow.CheckHello(hello); err != nil {
		const cure = "Weir speaks OpenFlow 1.3 only; give ovs-ofctl -O OpenFlow13"
		m := (&openflow.Failure{Err: openflow.ErrIncompatible, Data: []byte(cure)}).Append(nil, hello.XID())
		m[0] = max(1, min(hello.Version(), openflow.Version)) // so that an older peer can read it
		c.replies.copy(m)
		return fmt.Errorf("%w: %s", err, cure)
	}
	c.heard.Store(true)
	c.agent.setReady(c, true)
	ended := make(chan error, 1)
	helpers.Go(func() {
		ended <- c.read(in)
		c.requests.close()
	})
	if c.options.Connected != nil {
		c.options.Connected(c)
	}
	c.execute()
	err = <-ended
	err = cmp.Or(context.Cause(c.ctx), err)
	c.agent.setReady(c, false)
	if c.options.Disconnected != nil {
		c.options.Disconnected(c, err)
	}
	return err
}

func (c *Conn) read(in openflow.Reader) error {
	for {
		m, err := in.Next()
		if errors.Is(err, openflow.ErrBadLength) {
			c.refuse(m, err)
		}
		if err != nil {
			return err
		}
		c.heard.Store(true)
		switch t := m.Type(); {
		case t == openflow.TypeEchoRequest && m.Version() == openflow.Version:
			c.echoes.wait()
			c.echoes.put(&openflow.Echo{Reply: true, Data: m.Body()}, m.XID())
		case t == openflow.TypeError: // never answered, or two peers could trade errors for ever
			var f openflow.Failure
			if f.Decode(m.Body()) == nil {
				c.agent.config.Log.Warn("a controller reports an error", zap.String("controller", c.name), zap.Error(f.Err))
			}
		case t != openflow.TypeEchoReply && t != openflow.TypeHello:
			c.requests.copy(m)
		}
	}
}

// write sends echoes, then replies, then packet-ins, a turn of each at a time.
func (c *Conn) write() {
	for b := []byte(nil); c.ctx.Err() == nil; {
		replies, more := c.replies.take()
		echoes, _ := c.echoes.take()
		if b = append(append(b[:0], echoes...), replies...); more && c.options.PacketIns == nil {
			b = c.misses.take(b)
		}
		switch {
		case len(b) > 0:
			if _, err := c.stream.Write(b); err != nil {
				// What the peer sent before it left is still to be read and applied.
				c.mute.Store(&err)
				c.echoes.close()
				c.replies.close()
				return
			}
		case !more:
			return
		default:
			<-c.replies.wake
		}
	}
}

func (c *Conn) writePacketIns() {
	for b := []byte(nil); c.ctx.Err() == nil; {
		if b = c.misses.take(b[:0]); len(b) == 0 {
			select {
			case <-c.misses.wake:
			case <-c.ctx.Done():
			}
		} else if _, err := c.options.PacketIns.Write(b); err != nil {
			c.abort(err)
		}
	}
}

// watch probes a silent peer, and shuts the connection when it is aborted.
func (c *Conn) watch() {
	defer c.shut()
	period := c.agent.config.Probe
	if c.options.Passive {
		period *= passiveTimeout
	}
	for silent := 0; ; {
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(period):
		}
		if err := c.mute.Load(); err != nil {
			c.abort(*err)
		} else if c.heard.Swap(false) {
			silent = 0
		} else if silent++; silent == silentProbes {
			c.abort(errSilent)
		} else if slices.Contains(c.agent.conns(), c) {
			c.echoes.put(&openflow.Echo{}, 0)
		}
	}
}

func (c *Conn) shut() {
	c.requests.close()
	c.echoes.close()
	c.replies.close()
	c.stream.Close()
	if c.options.PacketIns != nil {
		c.options.PacketIns.Close()
	}
}

// Role is the controller's present role.
func (c *Conn) Role() openflow.Role { return openflow.Role(c.role.Load()) }

// Close ends the connection, and does not wait for that.
func (c *Conn) Close() { c.abort(net.ErrClosed) }

// Send queues an experimenter message, in order with replies. It waits while
// the queue is full, so it must not be called under the datapath's lock.
func (c *Conn) Send(xid uint32, m *openflow.Experimenter) error {
	if len(m.Data) > openflow.MaxExperimenterData {
		return openflow.ErrBadLength
	}
	if !c.replies.wait() {
		return net.ErrClosed
	}
	c.replies.put(m, xid)
	return nil
}

// SendAll is Send for whole messages laid end to end, which stay together.
func (c *Conn) SendAll(messages []byte) error {
	if !c.replies.wait() {
		return net.ErrClosed
	}
	c.replies.add(func(b []byte) []byte { return append(b, messages...) })
	return nil
}

// refuse answers a request with its error.
func (c *Conn) refuse(m openflow.Message, err error) {
	var code openflow.Error
	if !errors.As(err, &code) {
		c.abort(err)
		return
	}
	c.agent.refused.Add(1)
	c.agent.config.Log.Debug("refused a message", zap.String("controller", c.name), zap.Uint8("type", uint8(m.Type())), zap.Error(err))
	c.replies.put(&openflow.Failure{Err: code, Data: m[:min(len(m), errorBytes)]}, m.XID())
}

func (c *Conn) wants(masks [2]uint32, reason uint8) bool {
	if c.Role() == openflow.RoleSlave {
		return masks[1]>>reason&1 != 0
	}
	return masks[0]>>reason&1 != 0
}

// event never waits. A controller that missed an event would hold a wrong
// picture of the switch, so one too far behind must connect afresh.
func (c *Conn) event(m openflow.Appender) {
	if c.ctx.Err() == nil && c.replies.put(m, 0) > overrunBytes {
		c.agent.overruns.Add(1)
		c.abort(errOverrun)
	}
}
