package member

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/outside"
	"github.com/weirswitch/weir/manager/ports"
)

const (
	socketBuffer    = 1 << 20
	controlPriority = 7 // TC_PRIO_CONTROL: the first band of the usual queueing disciplines
)

// socket carries one port's control frames past the datapath, so that no rule
// applies to them and they wait in no queue of the switch's with data.
type socket struct {
	*os.File
	raw   syscall.RawConn
	index int
}

func openSocket(index int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("opening a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	const tagged = 0xfffff030 // SKF_AD_OFF + SKF_AD_VLAN_TAG_PRESENT
	code := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: tagged},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: packet.EthernetLen},
		{Code: unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K, K: uint32(packet.KindData), Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: maxFrame},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	for forced, capped := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, capped, socketBuffer)
		}
	}
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, uint16(packet.TypeWeir)))
	if err := cmp.Or(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]}),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: protocol}),
	); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("setting up a packet socket: %w", err)
	}
	return newSocket(fd, index)
}

// openPortSocket also serves a port of an added backend, which has no interface.
func openPortSocket(dp *datapath.Datapath, p ports.Status) (*socket, error) {
	if p.Index != 0 {
		return openSocket(p.Index)
	}
	fd, err := outside.ControlSocket(dp, p.Number)
	if err != nil {
		return nil, err
	}
	return newSocket(fd, 0)
}

func newSocket(fd, index int) (_ *socket, err error) {
	s := &socket{File: os.NewFile(uintptr(fd), "control frames"), index: index}
	if s.raw, err = s.SyscallConn(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// send never waits.
func (s *socket) send(frame []byte) (sent bool) {
	_ = s.raw.Control(func(fd uintptr) {
		_, err := unix.Write(int(fd), frame)
		sent = err == nil
	})
	return sent
}
