package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// maxChanges bounds the devices that a Watcher keeps apart.
const maxChanges = 4096

// Changes say which devices are worth another look.
type Changes struct {
	All     bool // messages were lost
	ByIndex map[int]Change
	Names   map[string]bool
}

// Change is what a look at a device may no longer show.
type Change struct {
	Left    bool // it was deleted or left the namespace, though it may be back
	Filters bool // a tc qdisc or filter was deleted
}

// Watcher tells that devices have changed: their existence, name, carrier, MTU, XDP
// features or tc filters.
type Watcher struct {
	changed chan struct{}
	files   []*os.File
	readers sync.WaitGroup

	mu      sync.Mutex
	changes Changes
}

// Watch starts a Watcher in the calling thread's network namespace.
func Watch() (*Watcher, error) {
	w := &Watcher{changed: make(chan struct{}, 1)}
	w.Take()
	err := w.listen(unix.NETLINK_ROUTE, w.noteRoute, unix.RTNLGRP_LINK, unix.RTNLGRP_TC)
	if f, _ := findFamily(); f.changes != 0 {
		err = errors.Join(err, w.listen(unix.NETLINK_GENERIC, w.noteFeatures, f.changes))
	}
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("watching interfaces: %w", err)
	}
	return w, nil
}

func (w *Watcher) listen(protocol int, note func(syscall.NetlinkMessage), groups ...int) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), "netlink")
	w.files = append(w.files, file)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20) // with less, messages are lost sooner
	for _, group := range groups {
		if err := unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group); err != nil {
			return err
		}
	}
	w.readers.Go(func() {
		for buffer := make([]byte, 64<<10); ; {
			n, err := file.Read(buffer)
			if err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			messages, parseErr := syscall.ParseNetlinkMessage(buffer[:n])
			w.record(messages, note, err != nil || parseErr != nil)
		}
	})
	return nil
}

func (w *Watcher) record(messages []syscall.NetlinkMessage, note func(syscall.NetlinkMessage), lost bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	c := &w.changes
	if c.All = c.All || lost || len(c.ByIndex)+len(c.Names) > 2*maxChanges; !c.All {
		for _, m := range messages {
			note(m)
		}
	}
	if c.All || len(c.ByIndex) > 0 {
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
}

func (w *Watcher) noteRoute(m syscall.NetlinkMessage) {
	if len(m.Data) < unix.SizeofIfInfomsg {
		return
	}
	header := nl.DeserializeIfInfomsg(m.Data) // a tc message has its index in the same place
	change := w.changes.ByIndex[int(header.Index)]
	switch m.Header.Type {
	case unix.RTM_NEWLINK:
		w.changes.Names[unix.ByteSliceToString(attributes(m.Data[unix.SizeofIfInfomsg:])[unix.IFLA_IFNAME])] = true
	case unix.RTM_DELLINK: // a bridge tells so of a port that it lets go, in a family of its own
		change.Left = change.Left || header.Family == unix.AF_UNSPEC
	case unix.RTM_DELQDISC, unix.RTM_DELTFILTER:
		change.Filters = true
	default:
		return
	}
	w.changes.ByIndex[int(header.Index)] = change
}

func (w *Watcher) noteFeatures(m syscall.NetlinkMessage) {
	if len(m.Data) < genericHeadSize {
		return
	}
	if value := attributes(m.Data[genericHeadSize:])[attributeIndex]; len(value) == 4 {
		index := int(binary.NativeEndian.Uint32(value))
		if _, noted := w.changes.ByIndex[index]; !noted {
			w.changes.ByIndex[index] = Change{}
		}
	}
}

// Take returns the changes since the last call.
func (w *Watcher) Take() Changes {
	w.mu.Lock()
	defer w.mu.Unlock()
	taken := w.changes
	w.changes = Changes{ByIndex: map[int]Change{}, Names: map[string]bool{}}
	return taken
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
