package datapath

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/flow"
)

const forever time.Duration = -1

// poller tells a worker which ports have frames, at a cost that does not grow with
// those that have none. Only ring may be called from another goroutine.
type poller struct {
	epoll  int
	bell   int // an eventfd, watched as port 0
	events [batchSize]unix.EpollEvent
	ready  []flow.Port
}

func newPoller() (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("making an epoll set: %w", err)
	}
	p := &poller{epoll: epoll, ready: make([]flow.Port, 0, batchSize)}
	if p.bell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return nil, errors.Join(fmt.Errorf("making an eventfd: %w", err), unix.Close(epoll))
	}
	if err := p.watch(0, []int{p.bell}); err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func (p *poller) close() error { return errors.Join(unix.Close(p.bell), unix.Close(p.epoll)) }

func (p *poller) watch(n flow.Port, descriptors []int) error {
	for i, fd := range descriptors {
		event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd), Pad: int32(n)}
		if err := unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &event); err != nil {
			p.forget(descriptors[:i])
			return fmt.Errorf("watching a descriptor: %w", err)
		}
	}
	return nil
}

func (p *poller) forget(descriptors []int) {
	for _, fd := range descriptors {
		_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, fd, nil) // fails only if it is closed, and so forgotten
	}
}

// ring ends the current or next wait.
func (p *poller) ring() {
	_, _ = unix.Write(p.bell, []byte{1, 7: 0}) // fails only if it has been rung already
}

// wait returns the ports whose descriptors are readable. A signal may end it early.
func (p *poller) wait(timeout time.Duration) []flow.Port {
	millis := 0
	if timeout == forever {
		millis = -1
	} else if timeout > 0 { // too short for epoll_wait
		spec := unix.NsecToTimespec(int64(timeout))
		_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(p.epoll), Events: unix.POLLIN}}, &spec, nil)
	}
	n, _ := unix.EpollWait(p.epoll, p.events[:], millis)
	p.ready = p.ready[:0]
	for _, e := range p.events[:max(n, 0)] {
		if e.Pad == 0 {
			var count [8]byte
			_, _ = unix.Read(p.bell, count[:])
			continue
		}
		if e.Events&(unix.EPOLLERR|unix.EPOLLHUP) != 0 { // a device went down; reading the error clears it
			_, _ = unix.GetsockoptInt(int(e.Fd), unix.SOL_SOCKET, unix.SO_ERROR)
		}
		p.ready = append(p.ready, flow.Port(e.Pad))
	}
	return p.ready
}
