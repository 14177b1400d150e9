package netdev

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// Watcher tells that some device has changed: its existence, carrier, MTU or
// XDP features. It does not tell how, so a lost message does no harm.
type Watcher struct {
	changed chan struct{}
	files   []*os.File
	readers sync.WaitGroup
}

// Watch starts a Watcher in the calling thread's network namespace.
func Watch() (*Watcher, error) {
	w := &Watcher{changed: make(chan struct{}, 1)}
	err := w.listen(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK)
	if f, _ := findFamily(); f.changes != 0 {
		err = errors.Join(err, w.listen(unix.NETLINK_GENERIC, f.changes))
	}
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("watching interfaces: %w", err)
	}
	return w, nil
}

func (w *Watcher) listen(protocol, group int) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), "netlink")
	w.files = append(w.files, file)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group); err != nil {
		return err
	}
	w.readers.Go(func() {
		var start [unix.NLMSG_HDRLEN]byte
		for {
			if _, err := file.Read(start[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			select {
			case w.changed <- struct{}{}:
			default:
			}
		}
	})
	return nil
}

// Changed delivers a value after one or more changes.
func (w *Watcher) Changed() <-chan struct{} { return w.changed }

// Close stops the Watcher.
func (w *Watcher) Close() {
	for _, file := range w.files {
		file.Close()
	}
	w.readers.Wait()
}
