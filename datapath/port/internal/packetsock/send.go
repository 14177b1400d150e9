package packetsock

import (
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/packet"
)

type outbox struct {
	messages  [batch]message
	parts     [batch][2]unix.Iovec
	noOffload [offloadLen]byte
	// tagged is the address for frames with a tag. Left to find their protocol, the kernel
	// takes an IP packet's length for its EtherType when it picks a queue by hash, and
	// the frames of one flow overtake each other.
	tagged unix.RawSockaddrLinklayer
}

func (o *outbox) prepare(index int) {
	o.tagged = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(index), Protocol: networkOrder(unix.ETH_P_802_3)}
	for i := range o.messages {
		o.parts[i][0] = unix.Iovec{Base: &o.noOffload[0], Len: offloadLen}
		o.messages[i].Iov, o.messages[i].Iovlen = &o.parts[i][0], 2
	}
}

// Send implements port.Lane.
func (s *Socket) Send(frames []port.Frame) (n int) {
	for n < len(frames) {
		next := frames[n:min(n+batch, len(frames))]
		for i, f := range next {
			s.out.parts[i][1] = unix.Iovec{Len: uint64(f.Len)}
			frame := s.pool.Bytes(f)
			if len(frame) > 0 {
				s.out.parts[i][1].Base = &frame[0]
			}
			s.out.messages[i].setAddress(nil)
			if len(frame) >= packet.EthernetLen && packet.Ethernet(frame).Type().IsVLAN() {
				s.out.messages[i].setAddress(&s.out.tagged)
			}
		}
		done, errno := transfer(unix.SYS_SENDMMSG, s.fd, s.out.messages[:len(next)])
		if errno == unix.ENETDOWN { // reported once, even if the link is up again
			done, errno = transfer(unix.SYS_SENDMMSG, s.fd, s.out.messages[:len(next)])
		}
		if errno == unix.EAGAIN {
			break
		}
		if errno != 0 { // the first frame was refused
			s.lostOut.Add(1)
			done = 1
		}
		for _, f := range next[:done] {
			s.pool.Put(f)
		}
		n += done
	}
	return n
}
