// Package names is the controller's DNS server: the names of hosts, the journal
// for those who may ask it, and a relay for all other names.
package names

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/zap"
)

// Limits, all chosen. A query beyond one gets SERVFAIL.
const (
	maxSlow     = 512 // queries that wait for an upstream server or the journal
	maxHostSlow = 64
	maxDatagram = 1232
	tcpTimeout  = 10 * time.Second
)

// ErrRefused is Who's answer to an asker who may not read the journal.
var ErrRefused = errors.New("not allowed to ask the journal")

// Config connects the server to the controller. Its functions are called concurrently.
type Config struct {
	// Zone gives the domain, and upstream servers as ADDRESS or ADDRESS:PORT.
	Zone func() (domain string, upstream []string)
	// Lookup takes a name in lower case, relative to the domain. It may hold dots.
	Lookup func(asker netip.Addr, name string) (addrs []netip.Addr, exists bool)
	// Service, if set, is asked about a name that Lookup lacks. Its answer depends on the asker.
	Service func(asker netip.Addr, name string) (addrs []netip.Addr, port uint16, exists bool)
	// Reverse gives a name relative to the domain, empty if the address is unused.
	Reverse    func(ip netip.Addr) (host string, ours bool)
	MayForward func(asker netip.Addr) bool
	// Who takes a subject in lower case, with a MAC address in its form with colons.
	// The time is the present one unless the query names another.
	Who func(asker netip.Addr, subject string, at time.Time) ([]string, error)
	Log *zap.Logger
}

type server struct {
	Config
	udp  net.PacketConn
	tcp  net.Listener
	stop context.CancelFunc

	mu       sync.Mutex
	slow     int
	hostSlow map[netip.Addr]int
}

// Serve answers queries until the result is closed, which closes udp and tcp. The
// listener must limit connections.
func Serve(udp net.PacketConn, tcp net.Listener, config Config) io.Closer {
	ctx, stop := context.WithCancel(context.Background())
	s := &server{Config: config, udp: udp, tcp: tcp, stop: stop, hostSlow: map[netip.Addr]int{}}
	s.Log = cmp.Or(s.Log, zap.NewNop())
	for _, serve := range []func(context.Context) error{s.serveUDP, s.serveTCP} {
		go func() {
			if err := serve(ctx); !errors.Is(err, net.ErrClosed) {
				s.Log.Error("DNS stopped", zap.Error(err))
			}
		}()
	}
	return s
}

func (s *server) Close() error {
	s.stop()
	return errors.Join(s.udp.Close(), s.tcp.Close())
}

func (s *server) serveUDP(ctx context.Context) error {
	buffer := make([]byte, dns.DefaultMsgSize)
	for {
		n, from, err := s.udp.ReadFrom(buffer)
		if err != nil {
			return err
		}
		s.handle(ctx, bytes.Clone(buffer[:n]), from, func(reply []byte) { _, _ = s.udp.WriteTo(reply, from) }) // the asker retries
	}
}

func (s *server) serveTCP(ctx context.Context) error {
	for {
		c, err := s.tcp.Accept()
		if err != nil {
			return err
		}
		go s.converse(ctx, &dns.Conn{Conn: c})
	}
}

func (s *server) converse(ctx context.Context, c *dns.Conn) {
	defer c.Close()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	replies := make(chan []byte, 1)
	for c.SetDeadline(time.Now().Add(tcpTimeout)) == nil {
		query, err := c.ReadMsgHeader(nil)
		if err != nil || !s.handle(ctx, query, c.RemoteAddr(), func(reply []byte) { replies <- reply }) {
			return
		}
		if _, err := c.Write(<-replies); err != nil {
			return
		}
	}
}

// handle reports whether the bytes are a query. If so it calls send once, now or later.
func (s *server) handle(ctx context.Context, wire []byte, from net.Addr, send func([]byte)) bool {
	q := &query{network: from.Network()}
	if q.Unpack(wire) != nil || q.Response {
		return false
	}
	peer, _ := netip.ParseAddrPort(from.String())
	q.asker = peer.Addr().Unmap()
	reply, later := s.answer(ctx, q)
	switch {
	case later == nil:
		send(q.pack(reply))
	case !s.occupy(q.asker, 1):
		send(q.pack(q.reply(dns.RcodeServerFailure)))
	default:
		go func() {
			reply := later()
			s.occupy(q.asker, -1)
			send(q.pack(reply))
		}()
	}
	return true
}

// occupy takes or gives back a place among the slow queries.
func (s *server) occupy(asker netip.Addr, n int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.slow+n > maxSlow || s.hostSlow[asker]+n > maxHostSlow {
		return false
	}
	s.slow += n
	if s.hostSlow[asker] += n; s.hostSlow[asker] == 0 {
		delete(s.hostSlow, asker)
	}
	return true
}

type query struct {
	dns.Msg
	asker   netip.Addr
	network string // "udp" or "tcp"
	domain  string // in lower case, with the final dot
}

func (q *query) reply(code int) *dns.Msg { return new(dns.Msg).SetRcode(&q.Msg, code) }

// pack fits a reply to what the asker can take.
func (q *query) pack(reply *dns.Msg) []byte {
	size := dns.MinMsgSize
	if opt := q.IsEdns0(); opt != nil {
		size = min(int(opt.UDPSize()), maxDatagram)
		reply.SetEdns0(maxDatagram, opt.Do())
	}
	if q.network == "tcp" {
		size = dns.MaxMsgSize
	}
	reply.Truncate(size)
	wire, err := reply.Pack()
	if err != nil {
		wire, _ = q.reply(dns.RcodeServerFailure).Pack() // holds only a question that was unpacked
	}
	return wire
}
