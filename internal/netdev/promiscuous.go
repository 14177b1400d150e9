package netdev

import (
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// A port is promiscuous by a packet socket's request, not by the device's flag. The kernel
// withdraws such a request when the process ends or the device leaves the namespace,
// where nobody could clear a flag. One socket, which receives nothing, makes all the
// requests of a namespace, because closing each would wait for every CPU.
var requesters struct {
	sync.Mutex
	byNamespace map[uint64]*requester
}

type requester struct{ fd, requests int }

// makePromiscuous has a device receive every frame until undo is called.
func makePromiscuous(id identity) (undo func(), err error) {
	requesters.Lock()
	defer requesters.Unlock()
	r := requesters.byNamespace[id.Namespace]
	if r == nil {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, fmt.Errorf("opening a packet socket: %w", err)
		}
		if r = (&requester{fd: fd}); requesters.byNamespace == nil {
			requesters.byNamespace = map[uint64]*requester{}
		}
		requesters.byNamespace[id.Namespace] = r
	}
	r.requests++
	leave := func() {
		if r.requests--; r.requests == 0 {
			unix.Close(r.fd)
			delete(requesters.byNamespace, id.Namespace)
		}
	}
	request := &unix.PacketMreq{Ifindex: int32(id.Index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(r.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, request); err != nil {
		leave()
		return nil, fmt.Errorf("making it promiscuous: %w", err)
	}
	return func() {
		requesters.Lock()
		defer requesters.Unlock()
		_ = unix.SetsockoptPacketMreq(r.fd, unix.SOL_PACKET, unix.PACKET_DROP_MEMBERSHIP, request) // the device may be gone
		leave()
	}, nil
}
