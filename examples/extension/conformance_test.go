package main

import (
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/offloadtest"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/porttest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// guest is the socket that QEMU would have.
type guest int

func (g guest) Send(frame []byte) { _, _ = unix.Write(int(g), frame) }

func (g guest) Receive(wait time.Duration) []byte {
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(g), Events: unix.POLLIN}}, int(wait.Milliseconds()))
	frame := make([]byte, 2*maxMTU)
	n, err := unix.Read(int(g), frame)
	if err != nil {
		return nil
	}
	return frame[:n]
}

func connect(t *testing.T, b *board, dir, name string) (port.Device, guest) {
	fd, err := newSocket()
	check(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	check(t, unix.Bind(fd, &unix.SockaddrUnix{Name: filepath.Join(dir, name+".guest")}))
	p, err := b.openPort(port.Request{Name: name, Target: name, StateDir: dir, Changed: func() {}})
	check(t, err)
	check(t, unix.Connect(fd, &unix.SockaddrUnix{Name: filepath.Join(dir, name+".switch")}))
	return p, guest(fd)
}

func TestBackend(t *testing.T) {
	dir := t.TempDir() // a subtest's would be too long for a socket's address
	targets := 0
	porttest.Run(t, 4000, func(t *testing.T) (port.Port, porttest.Wire) {
		targets++
		return connect(t, newBoard(), dir, string(rune('a'+targets)))
	})
}

func TestOffload(t *testing.T) {
	b, dir := newBoard(), t.TempDir()
	seen, stop := make(chan offloadtest.Sighting, 1024), make(chan struct{})
	guests := map[offload.PortNumber]guest{}
	rig := offloadtest.Rig{Device: b, Seen: seen, Inject: func(in offload.PortNumber, frame []byte) { guests[in].Send(frame) }}
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer close(stop)
	for i, name := range []string{"a", "b"} {
		n := offload.PortNumber(i + 1)
		p, g := connect(t, b, dir, name)
		pool, err := port.NewPool(16)
		check(t, err)
		lane, err := p.Open(pool, 0, 1)
		check(t, err)
		t.Cleanup(func() { check(t, p.Close()); check(t, pool.Close()) })
		guests[n] = g
		rig.Ports = append(rig.Ports, offload.Port{Number: n, Name: name, MTU: 1500, Up: true})
		watchers.Go(func() { // as the port's worker and its guest
			for batch := make([]port.Frame, 8); ; {
				for _, f := range batch[:lane.Receive(batch)] {
					seen <- offloadtest.Sighting{Port: n, ToSwitch: true, Frame: slices.Clone(pool.Bytes(f))}
					pool.Put(f)
				}
				if frame := g.Receive(time.Millisecond); frame != nil {
					seen <- offloadtest.Sighting{Port: n, Frame: frame}
				}
				select {
				case <-stop:
					return
				default:
				}
			}
		})
	}
	offloadtest.Run(t, rig)
}
