package packetsock

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/virtio"
	"github.com/weirswitch/weir/internal/packet"
)

// messageSize holds an IP packet of 64 KiB with the headers before it.
const messageSize = 66 << 10

// inbox holds one batch of messages until the caller has taken every frame.
type inbox struct {
	messages    [batch]message
	parts       [batch]unix.Iovec
	controls    [batch]control
	memory      []byte
	next, count int
	card        virtio.Card // has the current message
}

func newInbox() *inbox {
	in := &inbox{memory: make([]byte, batch*messageSize)}
	for i := range in.messages {
		in.parts[i] = unix.Iovec{Base: &in.memory[i*messageSize], Len: messageSize}
		in.messages[i].Iov, in.messages[i].Iovlen = &in.parts[i], 1
		in.messages[i].setControl(&in.controls[i])
	}
	return in
}

func (in *inbox) pending() bool { return in.next < in.count || in.card.Pending() }

// Receive implements port.Lane.
func (s *Socket) Receive(frames []port.Frame) (n int) {
	in := s.in
	// Reads are limited, so that a flood of bad messages cannot hold the worker.
	for reads := len(frames)/batch + 1; n < len(frames); {
		switch {
		case in.card.Pending():
			if n += in.card.Unload(s.pool, frames[n:]); in.card.Pending() {
				return n
			}
		case in.next < in.count:
			if !in.open(in.next) {
				s.lostIn.Add(1)
			}
			in.next++
		case reads == 0:
			return n
		default:
			var errno unix.Errno
			in.next = 0
			in.count, errno = transfer(unix.SYS_RECVMMSG, s.fd, in.messages[:])
			if errno == unix.EINVAL { // an offload that the kernel cannot describe
				s.lostIn.Add(1)
			}
			if reads--; in.count < batch {
				reads = 0
			}
		}
	}
	return n
}

// open makes message i the current one, and reports whether it is usable.
func (in *inbox) open(i int) bool {
	m, aux := &in.messages[i], &in.controls[i]
	if m.Flags&unix.MSG_TRUNC != 0 || m.length < virtio.HeaderLen+packet.EthernetLen {
		return false
	}
	data := in.memory[i*messageSize:][:m.length]
	work, frame := virtio.ReadWork(data), data[virtio.HeaderLen:]
	if aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		// The addresses move back over the offload header, which has been read.
		frame = data[virtio.HeaderLen-packet.TagLen:]
		copy(frame, data[virtio.HeaderLen:][:packet.AddressesLen])
		binary.BigEndian.PutUint32(frame[packet.AddressesLen:], uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
		work = work.Tagged()
	}
	return in.card.Load(work, frame)
}
