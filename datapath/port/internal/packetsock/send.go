package packetsock

import (
	"fmt"
	"math"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/virtio"
	"github.com/weirswitch/weir/internal/packet"
)

// Sender is a packet socket that sends batches of frames to any device, through its qdisc.
type Sender struct {
	fd       int
	messages [batch]message
	parts    [batch][2]unix.Iovec
	noWork   [virtio.HeaderLen]byte
	// Frames with a tag have an address of their own. Left to find their protocol, the kernel
	// takes an IP packet's length for its EtherType when it picks a queue by hash, and the
	// frames of one flow overtake each other.
	plain, tagged unix.RawSockaddrLinklayer
}

// NewSender makes a Sender for many ports. The frames that one's qdisc holds take no room
// from the others, since only the qdiscs' own limits apply.
func NewSender() (*Sender, error) {
	s := &Sender{}
	if err := s.open(); err != nil {
		return nil, err
	}
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, math.MaxInt32/2) // with less, Transmit gives EAGAIN sooner
	return s, nil
}

func (s *Sender) open() (err error) {
	if s.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
		return fmt.Errorf("opening a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	if err := unix.SetsockoptInt(s.fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		unix.Close(s.fd)
		return fmt.Errorf("setting up a packet socket: %w", err)
	}
	s.plain.Family, s.tagged.Family, s.tagged.Protocol = unix.AF_PACKET, unix.AF_PACKET, networkOrder(unix.ETH_P_802_3)
	for i := range s.messages {
		s.parts[i][0] = unix.Iovec{Base: &s.noWork[0], Len: virtio.HeaderLen}
		s.messages[i].Iov, s.messages[i].Iovlen = &s.parts[i][0], 2
	}
	return nil
}

// Close closes the socket.
func (s *Sender) Close() error { return unix.Close(s.fd) }

// Transmit sends the first frames to a device and returns them to the pool, or gives the
// reason why the very first was refused.
func (s *Sender) Transmit(index int, pool *port.Pool, frames []port.Frame) (sent int, refusal unix.Errno) {
	frames = frames[:min(batch, len(frames))]
	s.plain.Ifindex, s.tagged.Ifindex = int32(index), int32(index)
	for i, f := range frames {
		frame, to := pool.Bytes(f), &s.plain
		if len(frame) >= packet.EthernetLen && packet.Ethernet(frame).Type().IsVLAN() {
			to = &s.tagged
		}
		s.messages[i].setAddress(to)
		if s.parts[i][1] = (unix.Iovec{Len: uint64(f.Len)}); f.Len > 0 {
			s.parts[i][1].Base = &frame[0]
		}
	}
	sent, refusal = transfer(unix.SYS_SENDMMSG, s.fd, s.messages[:len(frames)])
	for _, f := range frames[:sent] {
		pool.Put(f)
	}
	return sent, refusal
}

// Send implements port.Lane.
func (s *Socket) Send(frames []port.Frame) (n int) {
	for n < len(frames) {
		sent, refusal := s.Transmit(s.index, s.pool, frames[n:])
		if refusal == unix.ENETDOWN { // reported once, even if the link is up again
			sent, refusal = s.Transmit(s.index, s.pool, frames[n:])
		}
		if refusal == unix.EAGAIN {
			break
		}
		if n += sent; refusal != 0 {
			s.lostOut.Add(1)
			s.pool.Put(frames[n])
			n++
		}
	}
	return n
}
