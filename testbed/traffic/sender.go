package traffic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// sender is a packet socket that only sends.
type sender struct{ fd, ifindex int }

func openSender(name string) (sender, error) {
	device, err := netlink.LinkByName(name)
	if err != nil {
		return sender{}, fmt.Errorf("interface %s: %w", name, err)
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return sender{}, fmt.Errorf("opening a packet socket, which needs root: %w", err)
	}
	s := sender{fd, device.Attrs().Index}
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: s.ifindex}); err != nil {
		s.close()
		return sender{}, fmt.Errorf("binding to %s: %w", name, err)
	}
	return s, nil
}

func (s sender) close() { _ = unix.Close(s.fd) }

// batchSize is the most frames in one system call.
const batchSize = 64

// send hands the kernel 1 to batchSize frames and returns how many it took. A
// full queue is no error.
func (s sender) send(frames ...[]byte) (int, error) {
	var vectors [batchSize]unix.Iovec
	var messages [batchSize]struct { // struct mmsghdr
		unix.Msghdr
		_ uint32
	}
	for i, frame := range frames {
		vectors[i].Base = &frame[0]
		vectors[i].SetLen(len(frame))
		messages[i].Iov = &vectors[i]
		messages[i].SetIovlen(1)
	}
	n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&messages)), uintptr(len(frames)), 0, 0, 0)
	switch errno {
	case 0:
		return int(n), nil
	case unix.EAGAIN, unix.ENOBUFS, unix.EINTR:
		return 0, nil
	case unix.EMSGSIZE:
		return 0, fmt.Errorf("a frame of %d bytes exceeds the interface's MTU", len(frames[0]))
	}
	return 0, fmt.Errorf("sending: %w", errno)
}

// sendFlows sends the first count frames of a load, unless ctx ends first. What
// the interface refuses is offered again.
func (s sender) sendFlows(ctx context.Context, t template, count int) (sent int, err error) {
	var batch [batchSize][]byte
	for i := range batch {
		batch[i] = slices.Clone(t.frame)
	}
	for sent < count && err == nil && ctx.Err() == nil {
		frames := batch[:min(batchSize, count-sent)]
		for i, frame := range frames {
			t.number(frame, sent+i)
		}
		var n int
		n, err = s.send(frames...)
		sent += n
	}
	return sent, err
}

// Generate sends a load out of an interface as fast as the interface takes it,
// until count frames have left or limit has passed. It returns how many left.
func Generate(ctx context.Context, device string, load Load, count int, limit time.Duration) (sent int, err error) {
	if count <= 0 || limit <= 0 {
		return 0, errors.New("the generator needs both a frame count and a time limit")
	}
	t, err := load.template()
	if err != nil {
		return 0, err
	}
	s, err := openSender(device)
	if err != nil {
		return 0, err
	}
	defer s.close()
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	sent, err = s.sendFlows(limited, t, count)
	return sent, cmp.Or(err, context.Cause(ctx))
}
