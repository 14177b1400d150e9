package datapath

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/flow"
)

const forever time.Duration = -1

// poller tells a worker which ports have frames, at a cost that does not grow with
// those that have none. Only ring may be called from another goroutine.
//
// Most ports are in an epoll set. The kernel tells that set of every frame that a member
// receives or sends, even while the worker is awake, which costs a busy port a fifth of its
// rate. So the few hot ports are taken out of it, and named in each call of poll instead.
type poller struct {
	epoll  int
	bell   int // an eventfd, watched as port 0
	events [batchSize]unix.EpollEvent
	ready  []flow.Port

	polled []unix.PollFd // the epoll set, and then the hot ports' descriptors
	owners []flow.Port   // of those
}

func newPoller() (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("making an epoll set: %w", err)
	}
	p := &poller{epoll: epoll, polled: []unix.PollFd{{Fd: int32(epoll), Events: unix.POLLIN}}, owners: []flow.Port{0}}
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
			p.unwatch(descriptors[:i])
			return fmt.Errorf("watching a descriptor: %w", err)
		}
	}
	return nil
}

// unwatch takes descriptors out of the epoll set, if they are in it.
func (p *poller) unwatch(descriptors []int) {
	for _, fd := range descriptors {
		_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, fd, nil)
	}
}

// heat moves a port from the epoll set to those that are polled by name.
func (p *poller) heat(n flow.Port, descriptors []int) {
	p.unwatch(descriptors)
	for _, fd := range descriptors {
		p.polled, p.owners = append(p.polled, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}), append(p.owners, n)
	}
}

// unheat stops polling a port by name.
func (p *poller) unheat(n flow.Port) {
	for at := slices.Index(p.owners, n); at > 0; at = slices.Index(p.owners, n) {
		p.polled, p.owners = slices.Delete(p.polled, at, at+1), slices.Delete(p.owners, at, at+1)
	}
}

// ring ends the current or next wait.
func (p *poller) ring() {
	_, _ = unix.Write(p.bell, []byte{1, 7: 0}) // fails only if it has been rung already
}

// wait returns the ports whose descriptors are readable. A signal may end it early.
func (p *poller) wait(timeout time.Duration) []flow.Port {
	p.ready = p.ready[:0]
	if len(p.polled) == 1 && timeout == forever {
		p.readSet(-1)
		return p.ready
	}
	var limit *unix.Timespec
	if timeout != forever {
		limit = new(unix.NsecToTimespec(int64(timeout)))
	}
	if n, _ := unix.Ppoll(p.polled, limit, nil); n <= 0 {
		return nil
	}
	if p.polled[0].Revents != 0 {
		p.readSet(0)
	}
	for i, e := range p.polled[1:] {
		if e.Revents != 0 {
			p.note(p.owners[1+i], e.Fd, e.Revents&(unix.POLLERR|unix.POLLHUP) != 0)
		}
	}
	return p.ready
}

func (p *poller) readSet(millis int) {
	n, _ := unix.EpollWait(p.epoll, p.events[:], millis)
	for _, e := range p.events[:max(n, 0)] {
		if e.Pad != 0 {
			p.note(flow.Port(e.Pad), e.Fd, e.Events&(unix.EPOLLERR|unix.EPOLLHUP) != 0)
		} else {
			var count [8]byte
			_, _ = unix.Read(p.bell, count[:])
		}
	}
}

func (p *poller) note(n flow.Port, fd int32, failed bool) {
	if failed { // a device went down; reading the error clears it
		_, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR)
	}
	p.ready = append(p.ready, n)
}
