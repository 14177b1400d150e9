package channel

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
)

// Limits on connections that have not been accepted yet, all chosen.
const (
	maxPending     = 512
	maxPendingHost = 128 // through one IP address
	retryAbove     = 32  // then a caller must first show that it can be reached
	openingTime    = 5 * time.Second

	// What a switch has sent can no longer be put in a fair order, so the window
	// starts small. QUIC widens it only for a reader that keeps up.
	upWindow, maxUpWindow = 32 << 10, 256 << 10

	socketBuffer = 4 << 20
)

// Listener is a controller's end of all its channels.
type Listener struct {
	socket    net.PacketConn
	transport *quic.Transport
	opened    chan *Conn
	ctx       context.Context
	stop      context.CancelCauseFunc
	running   sync.WaitGroup
	refused   atomic.Uint64

	mu      sync.Mutex
	pending int
	byHost  map[string]int
}

type releaseKey struct{}

// Listen serves channels on a UDP socket, which Close closes.
func Listen(conn net.PacketConn, replica control.Replica, tls *tls.Config) (*Listener, error) {
	if replica >= control.MaxReplicas {
		return nil, fmt.Errorf("replicas are numbered from 0 to %d, not %d", control.MaxReplicas-1, replica)
	}
	if udp, ok := conn.(*net.UDPConn); ok { // the kernel grants what it can
		_, _ = udp.SetReadBuffer(socketBuffer), udp.SetWriteBuffer(socketBuffer)
	}
	l := &Listener{socket: conn, opened: make(chan *Conn), byHost: map[string]int{}}
	l.transport = &quic.Transport{
		Conn: &routed{PacketConn: conn, replica: replica}, ConnContext: l.reserve, VerifySourceAddress: l.busy,
		DisableVersionNegotiationPackets: true,
	}
	listener, err := l.transport.Listen(tls, config(2*time.Second, upWindow, maxUpWindow, 2))
	if err != nil {
		return nil, err
	}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	l.running.Go(func() {
		for {
			q, err := listener.Accept(l.ctx)
			if err != nil {
				l.stop(err)
				return
			}
			l.running.Go(func() { l.serve(q) })
		}
	})
	return l, nil
}

func (l *Listener) busy(net.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.pending >= retryAbove
}

// reserve counts a connection as pending until it is accepted or ends.
func (l *Listener) reserve(ctx context.Context, info *quic.ClientInfo) (context.Context, error) {
	host, _, _ := net.SplitHostPort(info.RemoteAddr.(address).root.String())
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending >= maxPending || l.byHost[host] >= maxPendingHost {
		l.refused.Add(1)
		return nil, errors.New("too many handshakes")
	}
	l.pending++
	l.byHost[host]++
	release := sync.OnceFunc(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.pending--
		if l.byHost[host]--; l.byHost[host] == 0 {
			delete(l.byHost, host)
		}
	})
	context.AfterFunc(ctx, release)
	return context.WithValue(ctx, releaseKey{}, release), nil
}

// serve hands a connection to Accept, and then echoes its probes.
func (l *Listener) serve(q *quic.Conn) {
	c := &Conn{quic: q}
	defer c.Close("the controller is stopping")
	late := time.AfterFunc(openingTime, func() { c.Close("the channel was not opened in time") })
	defer late.Stop()
	if err := c.acceptStreams(l.ctx); err != nil {
		l.refused.Add(1)
		c.Close(err.Error())
		return
	}
	select {
	case l.opened <- c:
	case <-c.Done():
	case <-l.ctx.Done():
	}
	late.Stop()
	q.Context().Value(releaseKey{}).(func())()
	defer context.AfterFunc(l.ctx, func() { c.Close("the controller is stopping") })()
	for {
		probe, err := q.ReceiveDatagram(l.ctx)
		if err != nil || q.SendDatagram(probe) != nil {
			return
		}
	}
}

func (c *Conn) acceptStreams(ctx context.Context) (err error) {
	defer context.AfterFunc(ctx, func() { c.Close("the controller is stopping") })()
	accept := func(want byte) (io.ReadWriteCloser, error) {
		s, err := c.quic.AcceptStream(ctx)
		if err != nil {
			return nil, err
		}
		var first [1]byte
		if _, err := io.ReadFull(s, first[:]); err != nil || first[0] != want {
			return nil, cmp.Or(err, errors.New("a stream of an unknown kind"))
		}
		return stream{s, c}, nil
	}
	if c.Main, err = accept(mainStream); err != nil {
		return err
	}
	if c.Misses, err = accept(missesStream); err != nil {
		return err
	}
	c.Peer, err = identity.PeerOf(c.TLS())
	return err
}

// Accept returns the next switch that has proved who it is and opened its streams.
func (l *Listener) Accept(ctx context.Context) (*Conn, error) {
	select {
	case c := <-l.opened:
		return c, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-l.ctx.Done():
		return nil, context.Cause(l.ctx)
	}
}

// Refused counts callers that were over the limits or never opened their streams.
func (l *Listener) Refused() uint64 { return l.refused.Load() }

// Close ends every channel, telling its switch, and closes the socket.
func (l *Listener) Close() error {
	l.stop(net.ErrClosed)
	l.running.Wait()
	return errors.Join(l.transport.Close(), l.socket.Close())
}

// address is a switch as the controller reaches it.
type address struct {
	root  net.Addr
	route string
}

func (address) Network() string  { return "weir" }
func (a address) String() string { return a.root.String() + "/" + hex.EncodeToString([]byte(a.route)) }

// routed takes QUIC's packets out of their envelopes, and puts them in.
type routed struct {
	net.PacketConn
	sized
	replica control.Replica
	in      [MaxEnvelope + 1]byte
}

func (r *routed) ReadFrom(p []byte) (int, net.Addr, error) {
	for {
		n, root, err := r.PacketConn.ReadFrom(r.in[:])
		if err != nil {
			return 0, nil, err
		}
		switch e, ok := Open(r.in[:n]); {
		case ok && e.Purpose == Question:
			_, _ = r.PacketConn.WriteTo(Envelope{Purpose: Answer, Replica: r.replica}.Append(nil), root)
		case ok && e.Purpose == Packet && e.Replica == r.replica:
			return copy(p, e.Payload), address{root, string(e.Route)}, nil
		}
	}
}

// WriteTo treats a failure as a loss, where QUIC would end the connection.
func (r *routed) WriteTo(p []byte, to net.Addr) (int, error) {
	a := to.(address)
	var out [MaxEnvelope]byte
	_, _ = r.PacketConn.WriteTo(Envelope{Packet, r.replica, []byte(a.route), p}.Append(out[:0]), a.root)
	return len(p), nil
}
