package packetsock

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// message is struct mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// control is the one control message that the socket asks for.
type control struct {
	unix.Cmsghdr
	unix.TpacketAuxdata
}

func (m *message) setControl(c *control) {
	m.Control = (*byte)(unsafe.Pointer(c))
	m.SetControllen(int(unsafe.Sizeof(*c)))
}

func (m *message) setAddress(a *unix.RawSockaddrLinklayer) {
	m.Name, m.Namelen = (*byte)(unsafe.Pointer(a)), unix.SizeofSockaddrLinklayer
}

// transfer is recvmmsg or sendmmsg. Neither blocks, so the scheduler need not know.
func transfer(call uintptr, fd int, messages []message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
