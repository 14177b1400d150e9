package packetsock

import (
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
)

type outbox struct {
	messages  [batch]message
	parts     [batch][2]unix.Iovec
	noOffload [offloadLen]byte
}

func (o *outbox) prepare() {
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
			if f.Len > 0 {
				s.out.parts[i][1].Base = &s.pool.Bytes(f)[0]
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
