package hoststack

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// idle is a stack that runs only when the test calls it.
func idle() *Stack {
	return &Stack{
		ip: netip.MustParseAddr("10.0.0.254"), in: make(chan []byte, 2), out: make(chan []byte, queueLen), done: make(chan struct{}),
		listeners: map[uint16]*listener{}, sockets: map[uint16]*socket{}, conns: map[netip.Addr]map[ends]*conn{},
	}
}

// from is the ends of a host's connection to port 443.
func (s *Stack) from(host, port int) ends {
	return ends{netip.AddrPortFrom(s.ip, 443), netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 1, byte(host >> 8), byte(host)}), uint16(port))}
}

func (s *Stack) hears(e ends, flags uint8, seq, ack uint32) bool {
	return s.receive(packet.Spec{Src: e.remote.Addr(), Dst: e.local.Addr(), SrcPort: e.remote.Port(), DstPort: e.local.Port(), Flags: flags, Seq: seq, Ack: ack}.TCPFrame(1000, 1460))
}

func (s *Stack) connect(e ends) *conn {
	s.hears(e, packet.SYN, 0, 0)
	c := s.conns[e.remote.Addr()][e]
	s.hears(e, packet.ACK, 1, c.tcp.high)
	return c
}

func TestOnlyWhatTheStackServesIsTaken(t *testing.T) {
	s, ip := idle(), netip.MustParseAddr
	s.ListenTCP(webPort)
	s.ListenUDP(webPort)
	must(t, errors.Join(s.ListenTCP(81).Close(), s.ListenUDP(81).Close()))
	const tcp, udp, icmp = packet.ProtoTCP, packet.ProtoUDP, packet.ProtoICMP
	for _, c := range []struct {
		from, to string
		proto    packet.Proto
		port     uint16
		flags    uint8
		taken    bool
	}{
		{"10.0.0.1", "192.0.2.1", tcp, 80, packet.SYN, true}, {"169.254.0.1", "10.0.0.254", udp, 80, 0, true}, {"10.0.0.1", "10.0.0.254", icmp, packet.ICMPEcho, 0, true},
		{"10.0.0.1", "192.0.2.1", udp, 80, 0, false}, {"10.0.0.1", "192.0.2.1", icmp, packet.ICMPEcho, 0, false}, {"10.0.0.1", "224.0.0.1", tcp, 80, packet.SYN, false},
		{"0.0.0.0", "10.0.0.254", udp, 80, 0, false}, {"255.255.255.255", "10.0.0.254", udp, 80, 0, false}, {"224.0.0.1", "10.0.0.254", udp, 80, 0, false},
		{"10.0.0.1", "10.0.0.254", icmp, packet.ICMPEchoReply, 0, false}, {"10.0.0.1", "10.0.0.254", packet.ProtoSCTP, packet.ICMPEcho << 8, 0, false},
		{"10.0.0.1", "10.0.0.254", tcp, 81, packet.SYN, false}, {"10.0.0.1", "10.0.0.254", udp, 81, 0, false},
		{"10.0.0.1", "10.0.0.254", tcp, 82, packet.SYN, false}, {"10.0.0.1", "10.0.0.254", udp, 82, 0, false},
		{"10.0.0.2", "10.0.0.254", tcp, 80, packet.SYN | packet.ACK, false}, {"10.0.0.2", "10.0.0.254", tcp, 80, packet.SYN | packet.FIN, false}, {"10.0.0.2", "10.0.0.254", tcp, 80, packet.SYN | packet.RST, false},
	} {
		spec := packet.Spec{Src: ip(c.from), Dst: ip(c.to), Proto: c.proto, SrcPort: c.port, DstPort: c.port, Flags: c.flags}
		if c.proto == icmp {
			spec.DstPort = 0
		}
		if s.receive(spec.Frame()) != c.taken {
			t.Errorf("%+v was misjudged", c)
		}
	}
	before := len(s.out)
	if s.hears(s.from(1, 1), packet.RST|packet.ACK, 0, 0); len(s.out) != before {
		t.Error("a reset was answered")
	}
	for _, words := range []byte{4, 6} {
		header := make(packet.TCP, packet.TCPLen)
		header[12], header[13] = words<<4, packet.SYN
		if s.receiveTCP(ends{netip.AddrPortFrom(s.ip, webPort), s.from(1, 1).remote}, header) {
			t.Errorf("a header of %d words was taken", words)
		}
	}
}

func TestAFragmentIsNotTaken(t *testing.T) {
	s := idle()
	s.ListenUDP(53)
	frame := packet.Spec{Src: s.ip.Prev(), Dst: s.ip, Proto: packet.ProtoUDP, DstPort: 53}.Frame()
	header := frame[packet.EthernetLen:]
	// Set "more fragments", and take as much from the TTL, which keeps the checksum.
	header[6], header[8] = header[6]+0x20, header[8]-0x20
	if s.receive(frame) {
		t.Error("the first fragment was taken for a datagram")
	}
}

func TestPacketsAndQueuesAreBounded(t *testing.T) {
	s := idle()
	for i, size := range []int{mtu + 1, mtu, 1, 1} {
		if s.Deliver(make([]byte, size)); len(s.in) != min(i, cap(s.in)) {
			t.Errorf("after packet %d, %d wait", i, len(s.in))
		}
	}
	u := s.ListenUDP(53).(*socket)
	for i := range queueLen + 1 {
		if u.receive(netip.AddrPort{}, nil) != (i < queueLen) {
			t.Fatalf("datagram %d was misjudged", i)
		}
	}
	const most = mtu - packet.IPv4Len - packet.UDPLen
	to := net.UDPAddrFromAddrPort(s.from(1, 1).remote)
	_, fits := u.WriteTo(make([]byte, most), to)
	_, long := u.WriteTo(make([]byte, most+1), to)
	_, v6 := u.WriteTo(nil, &net.UDPAddr{IP: net.IPv6loopback})
	s.Close()
	if _, closed := u.WriteTo(nil, to); fits != nil || long == nil || v6 == nil || closed == nil {
		t.Error(fits, long, v6, closed)
	}
}

func TestConnectionsAreBoundedInAllAndFreedWhenTheyEnd(t *testing.T) {
	s := idle()
	s.ListenTCP(443)
	for host := range maxConns + 1 {
		if s.hears(s.from(host, 1), packet.SYN, 0, 0) != (host < maxConns) {
			t.Fatalf("connection %d was misjudged", host)
		}
	}
	if s.hears(s.from(0, 1), packet.RST, 1, 0); s.connCount != maxConns-1 {
		t.Error("a reset freed no place")
	}
	if s.advance(time.Now().Add(openTimeout)); s.connCount != 0 || len(s.conns) != 0 {
		t.Errorf("%d connections of %d hosts are left", s.connCount, len(s.conns))
	}
}

func TestOnlyAFinishedConnectionMakesWay(t *testing.T) {
	s := idle()
	s.ListenTCP(443)
	var last *conn
	for port := range maxHostConns {
		last = s.connect(s.from(1, port))
	}
	if s.hears(last.ends, packet.SYN, 5000, 0); s.conns[last.remote.Addr()][last.ends] != last {
		t.Error("a SYN displaced an open connection")
	}
	last.tcp.state = finished
	if !s.hears(s.from(1, 998), packet.SYN, 0, 0) || s.hears(s.from(1, 999), packet.SYN, 0, 0) {
		t.Error("exactly one more must get in")
	}
}

func TestTheBacklogIsBoundedAndEndsWithItsListener(t *testing.T) {
	s := idle()
	l := s.ListenTCP(443)
	for host := range backlog + 1 {
		if c := s.connect(s.from(host, 1)); (c.tcp.state == open) != (host < backlog) {
			t.Fatalf("connection %d was misjudged", host)
		}
	}
	late := s.from(0, 2)
	s.hears(late, packet.SYN, 0, 0)
	must(t, l.Close())
	s.connect(late)
	if s.advance(time.Now()); s.connCount != 0 {
		t.Errorf("%d connections outlive their listener", s.connCount)
	}
}

func TestInitialSequenceNumbersDiffer(t *testing.T) {
	s := idle()
	s.ListenTCP(443)
	if a, b, c := s.connect(s.from(1, 1)).tcp.una, s.connect(s.from(1, 2)).tcp.una, s.connect(s.from(1, 3)).tcp.una; a == b && b == c {
		t.Error("they can be guessed")
	}
}

var began = time.Unix(1, 0)

// established expects the sequence number 1, and sends 101 next.
func established() (c *tcp, sent *[]segment) {
	sent = new([]segment)
	c = accept(segment{}, 100, began, func(s segment) { *sent = append(*sent, s) })
	c.receive(segment{seq: 1, ack: 101, flags: packet.ACK, window: 65535}, began)
	*sent = nil
	return c, sent
}

func TestASegmentOutsideTheConversationChangesNothing(t *testing.T) {
	data, una := []byte("x"), uint32(101)
	for name, c := range map[string]struct {
		segment
		answers int
	}{
		"an inexact reset":     {segment{seq: receiveBuffer, flags: packet.RST}, 1},
		"a distant reset":      {segment{seq: receiveBuffer + 1, flags: packet.RST}, 0},
		"a SYN":                {segment{seq: 1, ack: una, flags: packet.SYN | packet.ACK, data: data}, 1},
		"no ACK":               {segment{seq: 1, ack: una, data: data}, 0},
		"an ACK of the future": {segment{seq: 1, ack: una + 1, flags: packet.ACK, data: data}, 1},
		"an ancient ACK":       {segment{seq: 1, ack: una - sendBuffer - 1, flags: packet.ACK, data: data}, 1},
		"beyond the window":    {segment{seq: receiveBuffer + 2, ack: una, flags: packet.ACK}, 1},
	} {
		end, sent := established()
		end.receive(c.segment, began)
		if end.state != open || len(end.received) != 0 || end.una != una || end.peerWindow != 65535 || len(*sent) != c.answers {
			t.Errorf("%s leaves %+v, with %d answers", name, end, len(*sent))
		}
	}
	for _, ack := range []uint32{100, 102} {
		half := accept(segment{}, 100, began, func(segment) {})
		if half.receive(segment{seq: 1, ack: ack, flags: packet.ACK, data: data}, began); half.state != opening || len(half.received) != 0 {
			t.Errorf("a guess of %d was taken", ack)
		}
	}
}

func TestBuffersAndSegmentsAreBounded(t *testing.T) {
	c, sent := established()
	if c.receive(segment{seq: 1, ack: 101, flags: packet.ACK | packet.FIN, window: 65535, data: make([]byte, receiveBuffer+1)}, began); len(c.received) != receiveBuffer || c.peerDone {
		t.Errorf("%d bytes were taken", len(c.received))
	}
	*sent = nil
	if n := c.write(make([]byte, sendBuffer+1), began); n != sendBuffer || len(*sent) != initialWindow {
		t.Errorf("%d bytes were taken, and %d segments sent", n, len(*sent))
	}
	c, sent = established()
	c.peerWindow = 10
	if c.write(make([]byte, 11), began); len(*sent) != 1 || len((*sent)[0].data) != 10 {
		t.Errorf("a window of 10 drew %v", *sent)
	}
	for offered, want := range map[uint16]int{1: leastMSS, 9000: ourMSS} {
		if got := accept(segment{mss: offered}, 0, began, func(segment) {}).mss; got != want {
			t.Errorf("an MSS of %d gives %d", offered, got)
		}
	}
}

func TestAConnectionLastsOnlyWhileItProgresses(t *testing.T) {
	later := began.Add(time.Second)
	hears := func(c *tcp, flags uint8, data string) {
		c.receive(segment{seq: c.expected, ack: c.high, flags: flags | packet.ACK, window: 9, data: []byte(data)}, later)
	}
	for name, c := range map[string]struct {
		then func(*tcp)
		ends time.Time
	}{
		"empty segments":       {func(c *tcp) { hears(c, 0, "") }, began.Add(time.Minute)},
		"data":                 {func(c *tcp) { hears(c, 0, "x") }, later.Add(time.Minute)},
		"data after its FIN":   {func(c *tcp) { hears(c, packet.FIN, ""); hears(c, 0, "x") }, began.Add(time.Minute)},
		"data after the close": {func(c *tcp) { c.closing = true; hears(c, 0, "x") }, began.Add(time.Minute)},
		"finished":             {func(c *tcp) { c.close(began); hears(c, packet.FIN, "") }, later.Add(5 * time.Second)},
	} {
		end, _ := established()
		c.then(end)
		end.tick(c.ends.Add(-1))
		early := end.state == gone
		if end.tick(c.ends); early || end.state != gone {
			t.Errorf("%s: the connection does not end at %v", name, c.ends.Sub(began))
		}
	}
	retries := 0
	half := accept(segment{}, 0, began, func(segment) { retries++ })
	for now := began; now.Sub(began) <= 10*time.Second; now = now.Add(tick) {
		half.tick(now)
	}
	if retries != 7 || half.state != gone {
		t.Errorf("a silent caller got %d segments, and is in state %d", retries, half.state)
	}
}

func TestADeadlineFreesAReaderAndAWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := idle()
		s.ListenTCP(443)
		c, u := s.connect(s.from(1, 1)), s.ListenUDP(53)
		go s.run()
		defer s.Close()
		for i, wait := range []func() error{
			func() error {
				_ = c.SetReadDeadline(time.Now().Add(time.Second))
				_, err := c.Read(make([]byte, 1))
				return err
			},
			func() error {
				_ = c.SetDeadline(time.Time{})
				_ = c.SetWriteDeadline(time.Now().Add(time.Second))
				_, err := c.Write(make([]byte, sendBuffer+1))
				return err
			},
			func() error { _ = u.SetDeadline(time.Now().Add(time.Second)); _, _, err := u.ReadFrom(nil); return err },
		} {
			start := time.Now()
			if err := wait(); !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) > time.Second+tick {
				t.Errorf("wait %d gives %v after %v", i, err, time.Since(start))
			}
		}
	})
}

func TestAcceptFreesAPlaceAndAResetFreesTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := idle()
		l, e := s.ListenTCP(443), s.from(1, 1)
		s.connect(e)
		c, err := l.Accept()
		if must(t, err); len(l.(*listener).ready) != 0 {
			t.Error("an accepted connection still waits")
		}
		_, err = c.Write(make([]byte, sendBuffer))
		must(t, err)
		s.hears(e, packet.RST, 1, 0)
		_, reading := c.Read(make([]byte, 1))
		_, writing := c.Write([]byte{1})
		must(t, c.Close())
		if _, closed := c.Read(nil); !errors.Is(reading, syscall.ECONNRESET) || !errors.Is(writing, syscall.ECONNRESET) || !errors.Is(closed, net.ErrClosed) {
			t.Error(reading, writing, closed)
		}
	})
}

func TestANewStacksQueuesAreBounded(t *testing.T) {
	s, err := New(Config{IP: idle().ip, Send: func([]byte) {}})
	must(t, err)
	defer s.Close()
	if max(cap(s.in), cap(s.out)) > 1024 {
		t.Errorf("they hold %d and %d packets", cap(s.in), cap(s.out))
	}
	if _, err := New(Config{IP: netip.IPv6Loopback(), Send: func([]byte) {}}); err == nil {
		t.Error("a stack has an IPv6 address")
	}
}
