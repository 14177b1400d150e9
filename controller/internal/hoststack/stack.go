// Package hoststack is the controller as a small IPv4 host inside its network. Its
// packets travel over the control channel and it has no privileges, so it carries
// its own ICMP echo, UDP and passive-open TCP. It does not reassemble fragments.
package hoststack

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// Limits, all chosen.
const (
	queueLen     = 1024 // packets, in each direction and for each UDP port
	backlog      = 256  // connections that wait for Accept, for each port
	maxConns     = 4096
	maxHostConns = 64
	mtu          = 1500
	tick         = 50 * time.Millisecond // the grain of timers and deadlines
)

// webPort is served at every address, so that any web request can be redirected.
const webPort = 80

// Config describes a stack.
type Config struct {
	IP netip.Addr
	// Send takes over a packet. It is called on a goroutine of the stack's own,
	// with no lock held.
	Send func(ipPacket []byte)
}

// Stack is one host.
type Stack struct {
	ip      netip.Addr
	in, out chan []byte // frames whose Ethernet addresses are zero
	done    chan struct{}
	dropped atomic.Uint64

	mu        sync.Mutex // also guards every listener, connection and socket
	closed    bool
	listeners map[uint16]*listener
	sockets   map[uint16]*socket
	conns     map[netip.Addr]map[ends]*conn // by remote address
	connCount int
}

// New starts a stack.
func New(config Config) (*Stack, error) {
	if !config.IP.Is4() || config.Send == nil {
		return nil, fmt.Errorf("a stack needs an IPv4 address and a way to send; it has the address %v", config.IP)
	}
	s := &Stack{
		ip: config.IP, in: make(chan []byte, queueLen), out: make(chan []byte, queueLen), done: make(chan struct{}),
		listeners: map[uint16]*listener{}, sockets: map[uint16]*socket{}, conns: map[netip.Addr]map[ends]*conn{},
	}
	go s.run()
	go s.transmit(config.Send)
	return s, nil
}

// Deliver queues a copy of a packet whose source the caller has checked. It never
// blocks and takes no lock.
func (s *Stack) Deliver(ipPacket []byte) {
	if len(ipPacket) > mtu {
		s.dropped.Add(1)
		return
	}
	frame := packet.AppendEthernet(make([]byte, 0, packet.EthernetLen+len(ipPacket)), packet.MAC{}, packet.MAC{}, packet.TypeIPv4)
	s.enqueue(s.in, append(frame, ipPacket...))
}

// Dropped counts the packets that were malformed, unwanted or beyond a limit.
func (s *Stack) Dropped() uint64 { return s.dropped.Load() }

// Close ends every listener, connection and socket. It does not wait for Send, so
// the caller may hold a lock that Send takes.
func (s *Stack) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.closed = true
	close(s.done)
	for _, l := range s.listeners {
		l.shut()
	}
	for _, u := range s.sockets {
		u.shut()
	}
	for c := range s.everyConn {
		c.tcp.abort(net.ErrClosed)
		c.settle()
	}
}

func (s *Stack) enqueue(queue chan<- []byte, frame []byte) {
	select {
	case queue <- frame:
	default:
		s.dropped.Add(1)
	}
}

func (s *Stack) transmit(send func([]byte)) {
	for {
		select {
		case <-s.done:
			return
		case frame := <-s.out:
			ip := packet.IPv4(packet.Ethernet(frame).Payload())
			send(ip[:ip.TotalLen()])
		}
	}
}

func (s *Stack) run() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-s.done:
			return
		case frame := <-s.in:
			if !s.receive(frame) {
				s.dropped.Add(1)
			}
		case <-ticker.C:
			s.advance(time.Now())
		}
	}
}

func (s *Stack) advance(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.everyConn {
		c.tcp.tick(now)
		if c.tcp.state == gone || c.overdue(now) {
			c.settle()
		}
	}
	for _, u := range s.sockets {
		if u.overdue(now) {
			u.changed.Broadcast()
		}
	}
}

// receive reports whether the frame was of use.
func (s *Stack) receive(frame []byte) bool {
	var l packet.Layout
	l.Parse(frame, false)
	if l.L4 == 0 || l.Traits&(packet.Fragment|packet.Malformed) != 0 || l.Proto != packet.ProtoTCP && l.Proto != packet.ProtoUDP && l.Proto != packet.ProtoICMP {
		return false
	}
	if l.FinishChecksum(frame); !l.IntactIPv4(frame) {
		return false
	}
	h := l.Transport(frame)
	from, to := l.Endpoints(frame)
	if !unicast(from.Addr()) || !unicast(to.Addr()) || to.Addr() != s.ip && (l.Proto != packet.ProtoTCP || to.Port() != webPort) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch l.Proto {
	case packet.ProtoTCP:
		return s.receiveTCP(ends{to, from}, h)
	case packet.ProtoUDP:
		u := s.sockets[to.Port()]
		return u != nil && u.receive(from, h[packet.UDPLen:])
	default:
		if h[0] != packet.ICMPEcho {
			return false
		}
		s.enqueue(s.out, packet.Spec{Src: s.ip, Dst: from.Addr(), Proto: packet.ProtoICMP, SrcPort: packet.ICMPEchoReply, Payload: h[packet.ICMPLen:]}.Frame())
		return true
	}
}

func unicast(a netip.Addr) bool { return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() }
