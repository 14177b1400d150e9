package hoststack

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wired joins a stack to the kernel by a tun device that loses some packets.
func wired(t *testing.T) *Stack {
	nstest.Require(t)
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true}
	must(t, netlink.LinkAdd(tun))
	address, _ := netlink.ParseAddr("10.0.0.1/24")
	must(t, errors.Join(netlink.AddrAdd(tun, address), netlink.LinkSetUp(tun)))
	var count atomic.Int64
	lost := func(p []byte) bool { return packet.IPv4(p).Proto() == packet.ProtoTCP && count.Add(1)%97 == 2 }
	s, err := New(Config{IP: netip.MustParseAddr("10.0.0.254"), Send: func(p []byte) {
		if !lost(p) {
			_, _ = tun.Fds[0].Write(p)
		}
	}})
	must(t, err)
	t.Cleanup(func() { s.Close(); _ = netlink.LinkDel(tun); tun.Fds[0].Close() })
	go func() {
		for b := make([]byte, mtu); ; {
			if n, err := tun.Fds[0].Read(b); err != nil {
				return
			} else if !lost(b) {
				s.Deliver(b[:n])
			}
		}
	}()
	return s
}

func TestAgainstLinux(t *testing.T) {
	s := wired(t)
	l, u := s.ListenTCP(80), s.ListenUDP(53)
	go func() {
		if c, err := l.Accept(); err == nil {
			_, _ = io.Copy(c, c)
			c.Close()
		}
	}()
	c, err := net.Dial("tcp", "10.0.0.77:80")
	must(t, err)
	defer c.Close()
	sent := make([]byte, 150_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		_, _ = c.Write(sent)
		_ = c.(*net.TCPConn).CloseWrite()
	}()
	if got, err := io.ReadAll(c); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("%d of %d bytes came back: %v", len(got), len(sent), err)
	}
	if _, err := net.Dial("tcp", "10.0.0.254:81"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a closed port gave %v", err)
	}

	d, err := net.Dial("udp", "10.0.0.254:53")
	must(t, err)
	defer d.Close()
	_, _ = d.Write([]byte("odd"))
	b := make([]byte, 9)
	n, from, err := u.ReadFrom(b)
	must(t, err)
	_, _ = u.WriteTo(b[:n], from)
	if n, err := d.Read(b); string(b[:n]) != "odd" {
		t.Errorf("UDP gave %q, %v", b[:n], err)
	}
	must(t, u.SetReadDeadline(time.Now().Add(tick)))
	if _, _, err := u.ReadFrom(b); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a deadline gave %v", err)
	}
	if out, err := exec.Command("ping", "-c1", "-w60", "10.0.0.254").CombinedOutput(); err != nil {
		t.Errorf("ping: %v\n%s", err, out)
	}
}

func TestLimitsAndDamage(t *testing.T) {
	s, err := New(Config{IP: netip.MustParseAddr("10.0.0.254"), Send: func([]byte) {}})
	must(t, err)
	defer s.Close()
	s.ListenTCP(443)
	syn := func(host byte, port uint16, to netip.Addr) []byte {
		return packet.Spec{Src: netip.AddrFrom4([4]byte{10, 0, 0, host}), Dst: to, SrcPort: port, DstPort: 443, Flags: packet.SYN}.TCPFrame(1000, 1460)
	}
	for port := range uint16(maxHostConns + 1) {
		if s.receive(syn(1, port, s.ip)) != (port < maxHostConns) {
			t.Fatalf("connection %d was misjudged", port)
		}
	}
	if !s.receive(syn(2, 1, s.ip)) || s.receive(syn(2, 2, s.ip.Prev())) {
		t.Error("another host must be served, and at the stack's address only")
	}
	for i := packet.EthernetLen; i < packet.EthernetLen+packet.IPv4Len+packet.TCPLen; i++ {
		frame := syn(3, 1, s.ip)
		if frame[i] ^= 0x10; s.receive(frame) || s.receive(syn(3, 1, s.ip)[:i]) {
			t.Errorf("took a frame that was damaged or cut at %d", i)
		}
	}
	if s.advance(time.Now().Add(timeout)); !s.receive(syn(1, 999, s.ip)) {
		t.Error("half-open connections were kept")
	}
}

// Two ends talk over a wire that loses, repeats and reorders, to readers that stall,
// with sequence numbers that wrap.
func TestStreamsSurviveABadWire(t *testing.T) {
	for seed := range uint64(50) {
		r, now := rand.New(rand.NewPCG(seed, 0)), time.Unix(1, 0)
		var wire [2][]segment
		var end [2]*tcp
		var got [2][]byte
		sent := make([]byte, 80_000)
		_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(sent)
		left, first := [2][]byte{sent, sent}, -r.Uint32N(80_000)
		for i := range end {
			end[i] = accept(segment{seq: first, mss: 1000}, first, now, func(s segment) {
				s.data = bytes.Clone(s.data)
				for range []int{0, 1, 1, 1, 1, 1, 1, 1, 1, 2}[r.IntN(10)] {
					wire[1-i] = slices.Insert(wire[1-i], max(0, len(wire[1-i])-r.IntN(11)/10), s)
				}
			})
			end[i].receive(segment{seq: first + 1, ack: first + 1, flags: packet.ACK, window: 1}, now)
		}
		wire = [2][]segment{}
		for b := make([]byte, receiveBuffer); end[0].state != gone || end[1].state != gone; now = now.Add(tick) {
			for i, e := range end {
				for ; len(wire[i]) > 0 && e.state != gone; wire[i] = wire[i][1:] {
					e.receive(wire[i][0], now)
				}
				if r.IntN(20) == 0 {
					got[i] = append(got[i], b[:e.read(b)]...)
				}
				if left[i] = left[i][e.write(left[i], now):]; len(left[i]) == 0 && len(got[i]) == len(sent) {
					e.close(now)
				}
				e.tick(now)
			}
		}
		if !bytes.Equal(got[0], sent) || !bytes.Equal(got[1], sent) || !end[0].peerDone || !end[1].peerDone {
			t.Fatalf("seed %d: %d and %d bytes arrived; %v, %v", seed, len(got[0]), len(got[1]), end[0].err, end[1].err)
		}
	}
}
