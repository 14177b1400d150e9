package hoststack

import (
	"cmp"
	crand "crypto/rand"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

type ends struct{ local, remote netip.AddrPort }

type listener struct {
	waiter
	s     *Stack
	port  uint16
	ready []*conn
}

type conn struct {
	waiter
	ends
	s       *Stack
	tcp     *tcp
	writing sync.Mutex // keeps each Write in one piece
}

// ListenTCP opens a port, and closes any listener that had it. Port 80 takes
// connections to every address.
func (s *Stack) ListenTCP(port uint16) net.Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.listeners[port]; old != nil {
		old.shut()
	}
	l := &listener{s: s, port: port}
	l.changed.L, l.closed, s.listeners[port] = &s.mu, s.closed, l
	return l
}

func (s *Stack) everyConn(yield func(*conn) bool) {
	for _, ofHost := range s.conns {
		for _, c := range ofHost {
			if !yield(c) {
				return
			}
		}
	}
}

func (s *Stack) sendTCP(e ends, out segment) {
	s.enqueue(s.out, packet.Spec{
		Src: e.local.Addr(), Dst: e.remote.Addr(), SrcPort: e.local.Port(), DstPort: e.remote.Port(),
		Seq: out.seq, Ack: out.ack, Flags: out.flags, Payload: out.data,
	}.TCPFrame(out.window, out.mss))
}

func (s *Stack) receiveTCP(e ends, h packet.TCP) bool {
	if h.HeaderLen() < packet.TCPLen || h.HeaderLen() > len(h) {
		return false
	}
	in := segment{seq: h.Seq(), ack: h.Ack(), flags: h.Flags(), window: h.Window(), mss: h.MSS(), data: h[h.HeaderLen():]}
	opens := in.flags&(packet.SYN|packet.ACK|packet.RST|packet.FIN) == packet.SYN
	c, l := s.conns[e.remote.Addr()][e], s.listeners[e.local.Port()]
	if c != nil && opens && c.tcp.state == finished {
		c.forget()
		c = nil
	}
	switch {
	case c != nil:
		before := c.tcp.state
		if c.tcp.receive(in, time.Now()); before == opening && c.tcp.state == open && !l.offer(c) {
			c.tcp.abort(syscall.ECONNREFUSED)
			s.dropped.Add(1)
		}
		c.settle()
		return true
	case opens && l != nil && !l.closed:
		return s.admit(e, in)
	case opens:
		s.sendTCP(e, segment{ack: in.seq + 1, flags: packet.RST | packet.ACK})
	case in.flags&(packet.ACK|packet.RST) == packet.ACK:
		s.sendTCP(e, segment{seq: in.ack, flags: packet.RST})
	}
	return false
}

// admit starts a connection if the limits allow, for which a host's finished ones make way.
func (s *Stack) admit(e ends, syn segment) bool {
	host := e.remote.Addr()
	full := func() bool { return len(s.conns[host]) >= maxHostConns || s.connCount >= maxConns }
	for _, c := range s.conns[host] {
		if full() && c.tcp.state == finished {
			c.forget()
		}
	}
	if full() {
		return false
	}
	var initial [4]byte
	_, _ = crand.Read(initial[:]) // never fails
	c := &conn{ends: e, s: s, tcp: accept(syn, binary.BigEndian.Uint32(initial[:]), time.Now(), func(out segment) { s.sendTCP(e, out) })}
	c.changed.L = &s.mu
	if s.conns[host] == nil {
		s.conns[host] = map[ends]*conn{}
	}
	s.conns[host][e] = c
	s.connCount++
	return true
}

func (l *listener) offer(c *conn) bool {
	if l.closed || len(l.ready) == backlog {
		return false
	}
	l.ready = append(l.ready, c)
	l.changed.Broadcast()
	return true
}

func (l *listener) Accept() (net.Conn, error) {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	if err := l.until(&l.readBy, func() bool { return len(l.ready) > 0 }); err != nil {
		return nil, err
	}
	c := l.ready[0]
	l.ready = slices.Delete(l.ready, 0, 1)
	return c, nil
}

func (l *listener) Addr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(l.s.ip, l.port))
}

func (l *listener) shut() {
	l.waiter.shut()
	for _, c := range l.ready {
		c.tcp.abort(net.ErrClosed)
	}
	l.ready = nil
}

func (l *listener) Close() error {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	l.shut()
	return nil
}

// settle acts on a change of state.
func (c *conn) settle() {
	if c.changed.Broadcast(); c.tcp.state == gone {
		c.forget()
	}
}

func (c *conn) forget() {
	host := c.remote.Addr()
	delete(c.s.conns[host], c.ends)
	if c.s.connCount--; len(c.s.conns[host]) == 0 {
		delete(c.s.conns, host)
	}
}

func (c *conn) Read(b []byte) (int, error) {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	t := c.tcp
	switch err := c.until(&c.readBy, func() bool { return len(t.received) > 0 || t.peerDone || t.err != nil }); {
	case err != nil:
		return 0, err
	case len(t.received) > 0:
		return t.read(b), nil
	case t.peerDone:
		return 0, io.EOF
	default:
		return 0, t.err
	}
}

func (c *conn) Write(b []byte) (n int, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	for t := c.tcp; n < len(b); n += t.write(b[n:], time.Now()) {
		err = c.until(&c.writeBy, func() bool { return len(t.unacked) < sendBuffer || t.err != nil })
		if err = cmp.Or(err, t.err); err != nil {
			break
		}
	}
	return n, err
}

func (c *conn) Close() error {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	c.shut()
	c.tcp.close(time.Now())
	return nil
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }
