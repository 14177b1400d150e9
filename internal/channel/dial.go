package channel

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	inboxPackets = 512
	downWindow   = 1 << 20
	// Short, since calling afresh is quicker than QUIC's growing pauses.
	dialSilence = time.Second
)

// Dialer is a switch's end of its channels to one controller. It knows nothing
// of the way there.
type Dialer struct {
	transport *quic.Transport
	pipe      *pipe
}

// NewDialer makes a dialer whose packets leave through send, which must neither
// block nor keep them.
func NewDialer(send func(packet []byte)) *Dialer {
	p := &pipe{send: send, inbox: make(chan []byte, inboxPackets), closed: make(chan struct{})}
	return &Dialer{&quic.Transport{Conn: p}, p}
}

// Deliver takes a copy of a packet from the controller, or reports a full queue.
func (d *Dialer) Deliver(packet []byte) bool {
	select {
	case d.pipe.inbox <- slices.Clone(packet):
		return true
	default:
		return false
	}
}

// Dial opens a channel. A controller that refuses the switch says so afterwards,
// by closing it.
func (d *Dialer) Dial(ctx context.Context, tls *tls.Config) (*Conn, error) {
	q, err := d.transport.Dial(ctx, d.pipe.LocalAddr(), tls, config(dialSilence, downWindow, downWindow, -1))
	if err != nil {
		return nil, err
	}
	c := &Conn{quic: q}
	open := func(kind byte) io.ReadWriteCloser {
		s, failed := q.OpenStream()
		if failed == nil {
			_, failed = s.Write([]byte{kind})
		}
		err = cmp.Or(err, failed)
		return stream{s, c}
	}
	if c.Main, c.Misses = open(mainStream), open(missesStream); err != nil {
		c.Close(err.Error())
		return nil, err
	}
	return c, nil
}

// Close drops the dialer's channels without a word.
func (d *Dialer) Close() error { return errors.Join(d.pipe.Close(), d.transport.Close()) }

// Probe sends a few bytes, once, for the controller to echo. It waits while the
// connection is congested.
func (c *Conn) Probe(token []byte) error { return c.quic.SendDatagram(token) }

// Echo waits for a probe to come back, or for the channel to end.
func (c *Conn) Echo() ([]byte, error) { return c.quic.ReceiveDatagram(context.Background()) }

// pipe is a net.PacketConn with one peer. QUIC sets a deadline only to stop its
// reader, which closing does too.
type pipe struct {
	sized
	send   func([]byte)
	inbox  chan []byte
	closed chan struct{}
	once   sync.Once
}

func (p *pipe) ReadFrom(b []byte) (int, net.Addr, error) {
	select {
	case packet := <-p.inbox:
		return copy(b, packet), p, nil
	case <-p.closed:
		return 0, nil, net.ErrClosed
	}
}

func (p *pipe) WriteTo(b []byte, _ net.Addr) (int, error) {
	p.send(b)
	return len(b), nil
}

func (p *pipe) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (p *pipe) LocalAddr() net.Addr            { return p }
func (*pipe) Network() string                  { return "weir" }
func (p *pipe) String() string                 { return fmt.Sprintf("tree %p", p) }
func (*pipe) SetDeadline(time.Time) error      { return nil }
func (*pipe) SetReadDeadline(time.Time) error  { return nil }
func (*pipe) SetWriteDeadline(time.Time) error { return nil }
