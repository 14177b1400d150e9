package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/testbed"
)

func overIPv6(spec packet.Spec, from, to int) packet.Spec {
	spec.Src, spec.Dst = packettest.IP6(from), packettest.IP6(to)
	return spec
}

func withTag(frame []byte, vlan byte) []byte {
	return slices.Concat(frame[:12], []byte{0x81, 0, 0, vlan}, frame[12:])
}

// withOptions puts four bytes of IPv4 options before the transport header. Read
// as ports, they would be 257 and 256.
func withOptions(frame []byte) []byte {
	const start, end = 14, 14 + packet.IPv4Len
	frame = slices.Concat(frame[:end], []byte{1, 1, 1, 0}, frame[end:])
	header := frame[start : end+4]
	header[0], header[10], header[11] = header[0]+1, 0, 0
	binary.BigEndian.PutUint16(header[2:], uint16(len(frame)-start))
	binary.BigEndian.PutUint16(header[10:], ^packet.Fold(packet.Sum(header, 0)))
	return frame
}

func TestNoFrameOfADeniedFlowArrives(t *testing.T) { flowByFlow(t, testNoFrameOfADeniedFlowArrives) }

func testNoFrameOfADeniedFlowArrives(t *testing.T, policed builder) {
	l := policed(t, "allow() <= hsrc(a)\nallow() <= hsrc(c) ^ tpdst(\"udp/256\")\n", "", "", "")
	l.do("a reaches b ping", "a reaches b ping6", "a reaches c ping", "c reaches b udp 256", "c reaches b udp6 256")
	saw := l.watch("b")
	// The borrowed addresses are those of a flow whose rules are in place.
	l.sendUntil("a", "a's own flow", func() bool { return saw("genuine") }, datagram(1, 2, 256, "genuine").Frame())
	borrowed := func(text string, mac, ip int) packet.Spec {
		spec := datagram(ip, 2, 256, text) // which either host may send under its own name
		spec.SrcMAC = packettest.MAC(mac)
		return spec
	}
	long := func(text string) packet.Spec { return datagram(3, 2, 9, strings.Repeat(text, 100)) }
	backward := func(frames [][]byte) [][]byte { slices.Reverse(frames); return frames }
	broadcast := datagram(3, 2, 9, "#broadcast")
	broadcast.DstMAC = packet.MAC{255, 255, 255, 255, 255, 255}
	denied := map[string][][]byte{
		"#plain":     {datagram(3, 2, 9, "#plain").Frame()},
		"#ipv6":      {overIPv6(datagram(3, 2, 9, "#ipv6"), 3, 2).Frame()},
		"#ip":        {borrowed("#ip", 3, 1).Frame(), overIPv6(borrowed("#ip", 3, 1), 1, 2).Frame()},
		"#mac":       {borrowed("#mac", 1, 3).Frame()},
		"#both":      {borrowed("#both", 1, 1).Frame()},
		"#unknown":   {borrowed("#unknown", 9, 1).Frame()},
		"#tag":       {withTag(datagram(3, 2, 9, "#tag").Frame(), 0), withTag(datagram(3, 2, 9, "#tag").Frame(), 1)},
		"#options":   {withOptions(datagram(3, 2, 9, "#options").Frame())},
		"#broadcast": {broadcast.Frame()},
		"#pieces":    packettest.Fragments(long("#pieces").Frame(), 1, 256),
		"#backward":  backward(packettest.Fragments(long("#backward").Frame(), 2, 256)),
		"#six":       backward(packettest.Fragments(overIPv6(long("#six"), 3, 2).Frame(), 3, 256)),
	}
	for round := range 3 { // the first meets the controller, and the others its rules
		for _, frames := range denied {
			must(t, l.Node("c").Send(frames...))
		}
		fence := datagram(3, 2, 256, fmt.Sprint("fence ", round))
		fence.SrcPort += uint16(round)
		l.sendUntil("c", "an allowed frame with options", func() bool { return saw(string(fence.Payload)) }, withOptions(fence.Frame()))
	}
	l.do("a reaches b ping", "c cannot reach b ping", "c cannot reach b ping6", "c cannot reach b tcp6 256")
	for text := range denied {
		if saw(text) {
			t.Errorf("%s arrived", text)
		}
	}
	for _, reason := range []string{"spoofed", "tagged", "unregistered"} {
		if l.dropped(reason) == 0 {
			t.Errorf("no drop counted as %s", reason)
		}
	}
}

func TestFragmentsArriveInAnyOrder(t *testing.T) { flowByFlow(t, testFragmentsArriveInAnyOrder) }

func testFragmentsArriveInAnyOrder(t *testing.T, policed builder) {
	l := policed(t, `allow() <= hsrc(a) ^ tpdst("udp/7000-7999")`, "", "", "")
	l.do("a reaches b udp 7000 size 20000", "a reaches b udp6 7000 size 20000")
	port, id := uint16(7000), uint16(0)
	for _, v6 := range []bool{false, true} {
		for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
			port++
			spec := datagram(1, 2, port, strings.Repeat("x", 700))
			if v6 {
				spec = overIPv6(spec, 1, 2)
			}
			conn := l.dialUDP("b", netip.AddrPortFrom(spec.Dst, port), netip.AddrPortFrom(spec.Src, spec.SrcPort))
			for range 2 { // as a flow's first datagram, and then by its rules
				id++
				pieces := packettest.Fragments(spec.Frame(), id, 256)
				must(t, l.Node("a").Send(pieces[order[0]], pieces[order[1]], pieces[order[2]]))
				must(t, conn.SetReadDeadline(time.Now().Add(testbed.DefaultPatience)))
				if n, err := conn.Read(make([]byte, 1000)); n != len(spec.Payload) {
					t.Fatalf("order %v to %v: %d bytes, %v", order, spec.Dst, n, err)
				}
			}
		}
	}
}

func TestRepliesAndRelatedErrors(t *testing.T) { flowByFlow(t, testRepliesAndRelatedErrors) }

func testRepliesAndRelatedErrors(t *testing.T, policed builder) {
	l := policed(t, `allow() <= hsrc(a) ^ tpdst("udp/7000-7999")`, "", "", "")
	flow := l.newTalk("a", "b", 7000)
	flow.back().wantStopped(t, "before any request")
	flow.await(t)
	flow.back().await(t)
	l.do("b cannot reach a udp 7001", "b cannot reach a ping")
	for _, ip := range []func(int) netip.Addr{packettest.IP, packettest.IP6} {
		conn := l.dialUDP("a", netip.AddrPortFrom(ip(1), 7002), netip.AddrPortFrom(ip(2), 7002))
		nstest.Eventually(t, "port unreachable", func() bool {
			_, err1 := conn.Write([]byte("anyone?"))
			must(t, conn.SetReadDeadline(time.Now().Add(silence)))
			_, err2 := conn.Read(make([]byte, 1))
			return errors.Is(errors.Join(err1, err2), syscall.ECONNREFUSED)
		})
	}
	saw, before := l.watch("a"), l.dropped("forbidden")
	unrelated := packettest.Spec(2, 1, packet.ProtoICMP, 3, 3)
	unrelated.Payload = append(make([]byte, 4), datagram(1, 2, 7003, "never sent").Frame()[14:]...)
	l.sendUntil("b", "the error to be refused", func() bool { return l.dropped("forbidden") > before }, unrelated.Frame())
	if saw("never sent") {
		t.Error("an error about no flow arrived")
	}
}

func TestReloadAndAudit(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= hsrc(a)\nallow() <= hsrc(c)\n", "audit: false", "", "")
	kept, doomed := l.startTalk("a", "b", 7000), l.startTalk("c", "d", 7000)
	l.edit("policy", "allow() <= hsrc(c)", "allow() <= hsrc(nobody)")
	wantText(t, l.refused("controller", "weir reload"), "policy:2:", "nobody")
	l.edit("policy", "allow() <= hsrc(nobody)", "expect allow c -> d ping")
	wantText(t, l.refused("controller", "weir reload"), "policy:2:")
	l.do("c reaches d tcp 80", "b cannot reach a ping")
	doomed.await(t)

	l.edit("policy", "expect allow c -> d ping", "")
	l.do("reload controller")
	doomed.wantStopped(t, "after the reload")
	doomed.back().wantStopped(t, "as a reply after the reload")
	kept.await(t)
	l.do("controller runs weir show journal --action revoked => 10.0.0.3:7000")

	l.edit("network.yaml", "audit: false", "audit: true")
	l.do("reload controller", "b reaches a tcp 81", "controller runs weir show journal --action would_deny => 10.0.0.1:81")
	doomed.await(t)
	l.edit("network.yaml", "audit: true", "audit: false")
	l.do("reload controller")
	doomed.wantStopped(t, "after the audit")
}

func TestRate(t *testing.T) { flowByFlow(t, testRate) }

func testRate(t *testing.T, policed builder) {
	l := policed(t, "allow() <= hsrc(a)\nrate(\"8kbit/s\") <= hsrc(c)\n", "", "", "")
	l.do("a reaches b tcp 7 size 1MB")
	if n := l.stats("s1").Drops["meter"]; n != 0 {
		t.Fatalf("%d frames of a flow without a rate were metered", n)
	}
	saw, frame := l.watch("d"), datagram(3, 4, 9, strings.Repeat("bulk", 300)).Frame()
	l.sendUntil("c", "some to arrive and some to be dropped", func() bool { return saw("bulk") && l.stats("s1").Drops["meter"] > 0 },
		slices.Repeat([][]byte{frame}, 20)...)
}

func TestMulticastAndBroadcast(t *testing.T) { flowByFlow(t, testMulticastAndBroadcast) }

func testMulticastAndBroadcast(t *testing.T, policed builder) {
	l := policed(t, "allow() <= hsrc(a) ^ hdst([b, c])", "", "", "")
	l.do("a reaches b ping", "a reaches c ping", "d runs dig @10.0.0.254 +short d => 10.0.0.4")
	group := netip.MustParseAddrPort("239.1.1.1:7000")
	for _, host := range []string{"b", "d"} {
		must(t, l.Node(host).Enter(func() error {
			device, err := net.InterfaceByName("eth0")
			if err != nil {
				return err
			}
			conn, err := net.ListenMulticastUDP("udp4", device, net.UDPAddrFromAddrPort(group))
			if err == nil {
				t.Cleanup(func() { conn.Close() })
			}
			return err
		}))
	}
	b, c, d := l.watch("b"), l.watch("c"), l.watch("d")
	spec := datagram(1, 2, group.Port(), "")
	spec.Dst, spec.DstMAC = group.Addr(), packet.MAC{1, 0, 0x5e, 1, 1, 1}
	for round := range 5 { // from the controller at first, and then down the tree
		spec.Payload = fmt.Append(nil, "multicast ", round)
		l.sendUntil("a", "the listener to hear", func() bool { return b(string(spec.Payload)) }, spec.Frame())
	}
	spec.Dst, spec.DstMAC, spec.Payload = netip.MustParseAddr("10.0.0.255"), packet.MAC{255, 255, 255, 255, 255, 255}, []byte("broadcast")
	l.sendUntil("a", "b and c to hear", func() bool { return b("broadcast") && c("broadcast") }, spec.Frame())
	l.sendUntil("a", "broadcasts to be limited", func() bool { return l.dropped("limit") > 0 }, slices.Repeat([][]byte{spec.Frame()}, 30)...)
	if c("multicast") || d("multicast") || d("broadcast") {
		t.Errorf("multicast to a host that never joined: %t; to a denied host: %t, and broadcast: %t", c("multicast"), d("multicast"), d("broadcast"))
	}
}

func TestGateway(t *testing.T) { flowByFlow(t, testGateway) }

func testGateway(t *testing.T, policed builder) {
	l := policed(t, "allow() <= hsrc(a) ^ hdst(outside)\nallow() <= hsrc(outside) ^ hdst(c)\n", "gateway: d", "", "")
	// The outside is an address on the gateway's loopback.
	const outside = "198.51.100.1"
	l.sh("d", "ip address add "+outside+"/32 dev lo")
	for _, host := range []string{"a", "b", "c"} {
		l.sh(host, "ip route add default via 10.0.0.4")
	}
	l.do("a runs ping -c 1 -W 1 "+outside, "d runs ping -c 1 -W 1 -I "+outside+" 10.0.0.3", "a cannot reach d ping", "d cannot reach c ping")
	l.refused("b", "ping -c 1 -W 0.3 "+outside)
	l.refused("d", "ping -c 1 -W 0.3 -I "+outside+" 10.0.0.1")
	// Only the gateway speaks for the outside.
	saw, spec := l.watch("c"), datagram(2, 3, 9, "from outside")
	spec.Src = netip.MustParseAddr(outside)
	l.sendUntil("b", "the source to be refused", func() bool { return l.dropped("spoofed") > 0 }, spec.Frame())
	if saw("from outside") {
		t.Error("a host passed for the outside")
	}
}

func TestWaypoints(t *testing.T) { flowByFlow(t, testWaypoints) }

func testWaypoints(t *testing.T, policed builder) {
	const bridge = "ip link add box type bridge mcast_snooping 0 && ip link set eth0 master box && ip link set eth1 master box && ip link set box up"
	// first is on b's switch and second on a's, so a flow crosses the link three times.
	l := policed(t, "waypoint(first, second) <= hsrc(a)\nallow() <= hsrc(c)\n", `middleboxes:
  first: {at: ["s2:first", "s2:first.2"]}
  second: {at: ["s1:second", "s1:second.2"]}`, "  first: {}\n  second: {}", "first s2, first s2, second s1, second s1")
	first, second, b := l.watch("first"), l.watch("second"), l.watch("b")
	l.sendUntil("a", "the first box to be reached", func() bool { return first("#1") }, datagram(1, 2, 9, "#1").Frame())
	l.sh("second", bridge)
	l.do("a cannot reach b ping")
	if second("#1") || b("#1") {
		t.Fatal("a frame got past a box that forwards nothing")
	}
	l.sh("first", bridge)
	l.sendUntil("a", "a frame to pass both", func() bool { return first("#2") && second("#2") && b("#2") }, datagram(1, 2, 9, "#2").Frame())
	l.sendUntil("b", "its reply to pass both", func() bool { return first("#3") && second("#3") }, func() []byte {
		reply := datagram(2, 1, 40000, "#3")
		reply.SrcPort = 9
		return reply.Frame()
	}())
	l.do("a reaches b tcp 7 size 1MB", "a reaches b ping6", "a reaches c ping", "c reaches b ping")
	flow := l.startTalk("a", "b", 7000)
	l.do("link s1 second down")
	flow.wantStopped(t, "with no second box alive")
	l.do("a cannot reach b ping", "c reaches b ping", "link s1 second up")
	flow.await(t)
}
