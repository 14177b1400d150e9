package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestServiceDirectory(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= hsrc(a)\nallow() <= hsrc(c)\n", "groups: {team: [a, d]}", "", "")
	service := func(args string) string { return l.sh("controller", "weir service "+args) }
	const dig = " runs dig @10.0.0.254 lab.feed.weir.internal"
	heard := l.watch("b")
	feed := netip.AddrPortFrom(packettest.IP(2), 7000)
	var server net.Conn
	must(t, l.Node("b").Enter(func() (err error) {
		server, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(feed))
		return err
	}))
	defer server.Close()
	dial := func(host string) *talk {
		return &talk{from: l.dialUDP(host, netip.MustParseAddrPort("0.0.0.0:0"), feed), to: server}
	}
	kept, doomed := dial("a"), dial("c")
	doomed.sent = 1 << 32 // so that the server tells their datagrams apart
	kept.await(t)
	doomed.await(t)

	service("acl lab team --grant lookup,acquire")
	service("acl lab b --grant publish")
	service("publish --as b lab.feed b udp/7000")
	doomed.wantStopped(t, "without the acquire right")
	kept.await(t)
	l.do("a"+dig+" +short => 10.0.0.2", "a"+dig+" +short AAAA => fd00::2", "a"+dig+" +short SRV => 0 0 7000 lab.feed.weir.internal", "c"+dig+" => NXDOMAIN",
		"c reaches b udp 7001", "controller runs weir show journal => service lab.feed")
	l.do("d" + dig + " +short => 10.0.0.2")
	stranger := dial("d")
	stranger.sent = 2 << 32
	stranger.wantStopped(t, "with the right, but against the policy")
	broadcast := func(port uint16, text string) []byte {
		s := datagram(3, 2, port, text)
		s.DstMAC, s.Dst = packet.MAC{255, 255, 255, 255, 255, 255}, netip.MustParseAddr("10.0.0.255")
		return s.Frame()
	}
	l.sendUntil("c", "a broadcast", func() bool { return heard("open port") }, broadcast(7000, "published port"), broadcast(7002, "open port"))
	if heard("published port") {
		t.Error("a broadcast reached the service without the acquire right")
	}

	wantText(t, service("acl lab.feed a --deny acquire"), "team", "lookup,acquire")
	kept.wantStopped(t, "after a denial")
	l.do("kill controller")
	state := l.Node("controller").StateDir()
	wantText(t, l.sh("controller", fmt.Sprintf("! timeout 30 weir controller -c %s/network.yaml --state-dir %[1]s --enforcement authority 2>&1", state)), "weir service unpublish")
	l.changeMode("flows", "capabilities")
	wantText(t, service("list --as a"), "lab.feed", "udp/7000")
	service("unpublish lab.feed")
	doomed.await(t)
	service("publish lab.feed b udp/7000")
	doomed.wantStopped(t, "under capabilities, without the acquire right")
	service("unpublish lab.feed")

	l.do("kill controller")
	l.changeMode("capabilities", "authority")
	wantText(t, l.sh("controller", "! weir service publish lab.feed b udp/7000 2>&1"), "cannot guard")
}
