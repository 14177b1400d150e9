// Package packetsock is a port.Lane on an AF_PACKET socket. It undoes the
// kernel's offloads, so that frames arrive as they would be on a wire.
package packetsock

import (
	"encoding/binary"
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

const (
	batch        = 32       // messages a system call
	socketBuffer = 16 << 20 // bytes that the kernel may queue, each way
)

// Group spreads a device's flows over the sockets that join it.
type Group struct {
	mu      sync.Mutex
	id      int
	members int
}

// Socket is a lane.
type Socket struct {
	Sender
	pool        *port.Pool
	index       int
	group       *Group
	descriptors []int
	in          *inbox

	lostIn, lostOut atomic.Uint64
	mu              sync.Mutex // keeps Lost away from a closed descriptor
	closed          bool
}

// Open makes a socket on a device. It receives its group's share of the frames.
func Open(pool *port.Pool, index int, group *Group) (*Socket, error) {
	s := &Socket{pool: pool, index: index}
	if err := s.open(); err != nil {
		return nil, err
	}
	if err := s.bind(index, group); err != nil {
		s.Close()
		return nil, fmt.Errorf("binding a packet socket: %w", err)
	}
	return s, nil
}

func (s *Socket) bind(index int, group *Group) error {
	for _, option := range []int{unix.PACKET_AUXDATA, unix.PACKET_IGNORE_OUTGOING} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_PACKET, option, 1); err != nil {
			return err
		}
	}
	for forced, capped := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, forced, socketBuffer/2) != nil { // the kernel doubles it
			_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, capped, socketBuffer/2)
		}
	}
	// Until the socket is in its group it would see the others' frames too.
	if err := s.filter(0); err != nil {
		return err
	}
	if err := unix.Bind(s.fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: networkOrder(unix.ETH_P_ALL)}); err != nil {
		return err
	}
	if err := group.join(s.fd); err != nil {
		return err
	}
	s.group, s.in, s.descriptors = group, newInbox(), []int{s.fd}
	return s.filter(math.MaxInt32)
}

func networkOrder(protocol byte) uint16 { return binary.NativeEndian.Uint16([]byte{0, protocol}) }

// filter admits so many bytes of each incoming frame. A fanout group does
// not heed its members' PACKET_IGNORE_OUTGOING.
func (s *Socket) filter(bytes uint32) error {
	const packetType = 0xfffff004 // SKF_AD_OFF + SKF_AD_PKTTYPE
	code := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: packetType},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.PACKET_OUTGOING, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: bytes},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	return unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]})
}

func (g *Group) join(fd int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	request := g.id | unix.PACKET_FANOUT_HASH<<16
	if g.members == 0 {
		request = (unix.PACKET_FANOUT_HASH | unix.PACKET_FANOUT_FLAG_UNIQUEID) << 16
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, request); err != nil {
		return err
	}
	joined, err := unix.GetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
	if err == nil {
		g.id = joined & 0xffff
		g.members++
	}
	return err
}

// Busy reports frames that were read but not yet handed over, for which the
// descriptor does not poll as readable.
func (s *Socket) Busy() bool { return s.in.pending() }

// Descriptors implements port.Lane.
func (s *Socket) Descriptors() []int { return s.descriptors }

// Held is 0, because frames are copied in both directions.
func (s *Socket) Held() int { return 0 }

// Lost implements port.Lane.
func (s *Socket) Lost() (receiving, sending uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		// Reading resets the kernel's counters.
		if stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			s.lostIn.Add(uint64(stats.Drops))
		}
	}
	return s.lostIn.Load(), s.lostOut.Load()
}

// Close implements port.Lane.
func (s *Socket) Close() error {
	s.Lost()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	if g := s.group; g != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.members--
	}
	return s.Sender.Close()
}
