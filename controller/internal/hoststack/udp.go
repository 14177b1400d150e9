package hoststack

import (
	"net"
	"net/netip"
	"syscall"

	"github.com/weirswitch/weir/internal/packet"
)

type datagram struct {
	from netip.AddrPort
	data []byte
}

type socket struct {
	waiter
	s     *Stack
	port  uint16
	queue []datagram
}

// ListenUDP opens a port, and closes any socket that had it.
func (s *Stack) ListenUDP(port uint16) net.PacketConn {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.sockets[port]; old != nil {
		old.shut()
	}
	u := &socket{s: s, port: port}
	u.changed.L, u.closed, s.sockets[port] = &s.mu, s.closed, u
	return u
}

func (u *socket) receive(from netip.AddrPort, data []byte) bool {
	if u.closed || len(u.queue) == queueLen {
		return false
	}
	u.queue = append(u.queue, datagram{from, data})
	u.changed.Broadcast()
	return true
}

func (u *socket) ReadFrom(b []byte) (int, net.Addr, error) {
	u.s.mu.Lock()
	defer u.s.mu.Unlock()
	if err := u.until(&u.readBy, func() bool { return len(u.queue) > 0 }); err != nil {
		return 0, nil, err
	}
	d := u.queue[0]
	u.queue = u.queue[1:]
	return copy(b, d.data), net.UDPAddrFromAddrPort(d.from), nil
}

func (u *socket) WriteTo(b []byte, addr net.Addr) (int, error) {
	to, err := netip.ParseAddrPort(addr.String())
	if err != nil || !to.Addr().Is4() {
		return 0, syscall.EAFNOSUPPORT
	}
	if len(b) > mtu-packet.IPv4Len-packet.UDPLen {
		return 0, syscall.EMSGSIZE
	}
	u.s.mu.Lock()
	defer u.s.mu.Unlock()
	if err := u.until(&u.writeBy, func() bool { return true }); err != nil {
		return 0, err
	}
	u.s.enqueue(u.s.out, packet.Spec{Src: u.s.ip, Dst: to.Addr(), Proto: packet.ProtoUDP, SrcPort: u.port, DstPort: to.Port(), Payload: b}.Frame())
	return len(b), nil
}

func (u *socket) LocalAddr() net.Addr {
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(u.s.ip, u.port))
}

func (u *socket) Close() error {
	u.s.mu.Lock()
	defer u.s.mu.Unlock()
	u.shut()
	return nil
}
