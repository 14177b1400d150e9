// Package wiretest makes veth pairs in a test's network namespace, and plays
// the host at the far end.
package wiretest

import (
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
)

// Options shape both ends of a pair. Zero values are the kernel's defaults,
// with one queue.
type Options struct {
	MTU, Queues int
	GRO         bool // on the far end, which then accepts frames redirected by XDP
}

// End is the far end of a pair.
type End struct {
	t         testing.TB
	name      string
	fd, index int
}

// virtioHeader is struct virtio_net_hdr, which precedes frames on an End's socket.
type virtioHeader struct {
	Flags, Kind                            uint8
	HeaderLen, Size, SumStart, FieldOffset uint16
}

const virtioLen = 10

// Pair makes the devices name and peer, both up, until the test ends. It
// returns the end at peer.
func Pair(t testing.TB, name, peer string, o Options) *End {
	t.Helper()
	nstest.Require(t)
	e := &End{t: t, name: peer}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = name, o.MTU
	attrs.NumRxQueues, attrs.NumTxQueues = max(o.Queues, 1), max(o.Queues, 1)
	veth := netlink.NewVeth(attrs)
	veth.PeerName = peer
	e.check(netlink.LinkAdd(veth))
	t.Cleanup(func() { _ = netlink.LinkDel(veth) }) // the test may have deleted it
	far, err := netlink.LinkByName(peer)
	e.check(err)
	e.index = far.Attrs().Index
	e.SetGRO(o.GRO)
	e.check(netlink.LinkSetUp(veth))
	e.check(netlink.LinkSetUp(far))
	for _, name := range []string{name, peer} {
		nstest.Eventually(t, name+" is up", func() bool {
			link, err := netlink.LinkByName(name)
			return err == nil && link.Attrs().OperState == netlink.OperUp
		})
	}
	e.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	e.check(err)
	t.Cleanup(func() { unix.Close(e.fd) })
	for _, option := range []int{unix.PACKET_AUXDATA, unix.PACKET_VNET_HDR, unix.PACKET_IGNORE_OUTGOING} {
		e.check(unix.SetsockoptInt(e.fd, unix.SOL_PACKET, option, 1))
	}
	e.check(unix.SetsockoptInt(e.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	e.check(unix.Bind(e.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: far.Attrs().Index}))
	return e
}

func (e *End) check(err error) {
	e.t.Helper()
	if err != nil {
		e.t.Fatalf("%s: %v", e.name, err)
	}
}

// SetGRO turns generic receive offload on or off.
func (e *End) SetGRO(on bool) {
	e.t.Helper()
	e.check(driver.Change(e.name, map[string]bool{"rx-gro": on}))
}

// SetUp gives or takes the other end's carrier.
func (e *End) SetUp(up bool) {
	e.t.Helper()
	link, err := netlink.LinkByName(e.name)
	e.check(err)
	if up {
		e.check(netlink.LinkSetUp(link))
	} else {
		e.check(netlink.LinkSetDown(link))
	}
}

// Send puts a frame on the wire, which loses it if it is full or down.
func (e *End) Send(frame []byte) { e.send(virtioHeader{}, frame) }

// SendOffloaded sends a TCP or UDP frame as a host's stack does, with its
// checksum unfinished and, unless size is 0, still to be cut into payloads of
// that size.
func (e *End) SendOffloaded(frame []byte, size int) {
	frame = slices.Clone(frame)
	var l packet.Layout
	l.Parse(frame, false)
	h := virtioHeader{Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, Size: uint16(size), SumStart: uint16(l.L4), FieldOffset: 16}
	if l.Proto == packet.ProtoUDP {
		h.FieldOffset = 6
	}
	switch {
	case size == 0:
	case l.Proto == packet.ProtoUDP:
		h.Kind = unix.VIRTIO_NET_HDR_GSO_UDP_L4
	case l.Type == packet.TypeIPv4:
		h.Kind = unix.VIRTIO_NET_HDR_GSO_TCPV4
	default:
		h.Kind = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	pseudo := packet.Sum(l.Addresses(frame), uint64(l.Proto)+uint64(l.End-l.L4))
	binary.BigEndian.PutUint16(frame[h.SumStart+h.FieldOffset:], packet.Fold(pseudo))
	e.send(h, frame)
}

// SendUnfinishedAt sends a frame whose checksum is to cover the bytes from start, and to be
// stored at an offset from there.
func (e *End) SendUnfinishedAt(frame []byte, start, offset int) {
	e.send(virtioHeader{Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, SumStart: uint16(start), FieldOffset: uint16(offset)}, frame)
}

func (e *End) send(h virtioHeader, frame []byte) {
	// Left to find the protocol of a tagged frame, the kernel takes its IP length for its
	// EtherType when it hashes the frame to a queue. One flow would then arrive on several
	// queues, as from no card, unless the hash's key happened to hide that.
	var to unix.Sockaddr
	if h == (virtioHeader{}) && len(frame) >= packet.EthernetLen && packet.Ethernet(frame).Type().IsVLAN() {
		to = &unix.SockaddrLinklayer{Ifindex: e.index, Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_802_3})}
	}
	message, err := binary.Append(nil, binary.NativeEndian, h)
	if err == nil {
		err = unix.Sendto(e.fd, append(message, frame...), unix.MSG_DONTWAIT, to)
	}
	if errors.Is(err, unix.ENETDOWN) { // reported once, even if the link is up again
		err = unix.Sendto(e.fd, append(message, frame...), unix.MSG_DONTWAIT, to)
	}
	if err != nil && !slices.Contains([]error{unix.ENOBUFS, unix.EAGAIN, unix.ENETDOWN, unix.ENXIO}, err) {
		e.t.Errorf("%s: sending %d bytes: %v", e.name, len(frame), err)
	}
}

// Receive returns the next frame as it was on the wire, or nil if none comes
// within wait.
func (e *End) Receive(wait time.Duration) []byte {
	var buffer [virtioLen + 66<<10]byte
	var control [64]byte
	for deadline := time.Now().Add(wait); ; {
		n, controlLen, _, _, err := unix.Recvmsg(e.fd, buffer[:], control[:], unix.MSG_DONTWAIT)
		if err == nil {
			frame := buffer[virtioLen:n]
			var aux unix.TpacketAuxdata
			_, err := binary.Decode(control[unix.CmsgLen(0):controlLen], binary.NativeEndian, &aux)
			if err == nil && aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
				return packet.InsertTag(frame, packet.EtherType(aux.Vlan_tpid), aux.Vlan_tci)
			}
			return slices.Clone(frame)
		}
		if errors.Is(err, unix.ENETDOWN) {
			continue
		}
		left := time.Until(deadline)
		if left <= 0 {
			return nil
		}
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(e.fd), Events: unix.POLLIN}}, int(left.Milliseconds())+1)
	}
}
