package e2e

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev"
)

// offloaded is a frame as a network stack hands it to its card.
type offloaded struct {
	virtioHeader
	frame []byte
}

// virtioHeader is struct virtio_net_hdr.
type virtioHeader struct {
	Flags, Kind                            uint8
	HeaderLen, Size, SumStart, FieldOffset uint16
}

// A wireEnd is a tap without offloads. A frame written to it may have any length and any
// offloads, and the kernel moves its outer tag beside its bytes, as a VLAN device would.
// Frames read from it are cut, finished and tagged, as they would be on a wire.
type wireEnd struct {
	l  lab
	fd int
}

// newTap makes a wireEnd in a node.
func (l lab) newTap(node, name string) wireEnd {
	w := wireEnd{l: l}
	must(l.t, l.Node(node).Enter(func() error {
		request, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
		if w.fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
			return err
		}
		l.t.Cleanup(func() { unix.Close(w.fd) })
		return unix.IoctlIfreq(w.fd, unix.TUNSETIFF, request)
	}))
	l.sh(node, "ip link set dev "+name+" txqueuelen 10000 up")
	return w
}

// behind makes a wireEnd whose frames leave by a node's device, and that gets all that arrive there.
func (l lab) behind(node, device string) wireEnd {
	w := l.newTap(node, "wire")
	must(l.t, l.Node(node).Enter(func() error {
		return errors.Join(l.redirect(node, "wire", device), l.redirect(node, device, "wire"))
	}))
	return w
}

func (l lab) redirect(node, from, to string) error {
	source, err1 := netlink.LinkByName(from)
	target, err2 := netlink.LinkByName(to)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(target.Attrs().Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return(),
	}})
	if err != nil {
		return err
	}
	defer program.Close()
	hook, err := netdev.AttachIngress(source.Attrs().Index, program)
	if err == nil {
		l.t.Cleanup(func() { _ = l.Node(node).Enter(hook.Close) })
	}
	return err
}

func (w wireEnd) send(o offloaded) { must(w.l.t, w.write(o)) }

func (w wireEnd) write(o offloaded) error {
	message, err := binary.Append(nil, binary.NativeEndian, o.virtioHeader)
	if err == nil {
		_, err = unix.Write(w.fd, append(message, o.frame...))
	}
	return err
}

// receive returns the next frame, or nil if none comes within wait.
func (w wireEnd) receive(wait time.Duration) []byte {
	var buffer [70 << 10]byte
	for deadline := time.Now().Add(wait); ; {
		if n, err := unix.Read(w.fd, buffer[:]); err == nil {
			return slices.Clone(buffer[binary.Size(virtioHeader{}):n])
		}
		left := time.Until(deadline)
		if left <= 0 {
			return nil
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLIN}}, int(left.Milliseconds())+1)
	}
}
