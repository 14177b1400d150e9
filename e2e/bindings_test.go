package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestSilentHostIsFound(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= hsrc(a)", "", "", "")
	l.sh("b", "echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6")
	l.do("link s2 b down")
	l.awaitPlace("b", "")
	l.do("link s2 b up", "a reaches b ping", "a reaches d ping6", "a reaches d tcp6 80", "d cannot reach a ping6")
	l.awaitPlace("b", "s2")
	l.do("a runs dig @10.0.0.254 +short AAAA d => fd00::4")
	// A host may choose an IPv6 address for itself, but not an IPv4 one.
	l.sh("a", "ip address add fd00::99/64 dev eth0 nodad && ip address add 10.0.0.99/24 dev eth0")
	l.do("a runs ping -c 1 -W 1 -I fd00::99 fd00::4", "controller runs weir who fd00::99 => 02:00:00:00:00:01")
	l.refused("a", "ping -c 1 -W 0.3 -I 10.0.0.99 10.0.0.4")
}

func TestHostMovesUnlessPinned(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= hsrc([a, c])", "", "", "a s2, c s2")
	l.edit("network.yaml", "  c: {", `  c: {at: "s1:c", `)
	l.do("reload controller", "c reaches b ping")
	flow := l.startTalk("a", "b", 7000)
	for host, n := range map[string]int{"a": 1, "c": 3} {
		l.sh(host, fmt.Sprintf("ip link set eth0 down && ip link set eth1 address %v && ip address add %v/24 dev eth1", packettest.MAC(n), packettest.IP(n)))
	}
	flow.await(t)
	flow.back().await(t)
	l.awaitPlace("a", "s2")
	nstest.Eventually(t, "the pinned host to be refused", func() bool {
		l.refused("c", "ping -c 1 -W 0.2 10.0.0.2")
		return l.dropped("wrong_port") > 0
	})
	l.awaitPlace("c", "")
	l.sh("c", "ip link set eth1 down && ip link set eth0 up")
	l.do("c reaches b ping")
}

func TestLimitsBlockTheAddressAndThenThePort(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= True", "guests: true\nlimits: {host-requests: 100, block: 1s}", "", "")
	exceed := func(host string, mac packet.MAC) {
		t.Helper()
		blocks := func() float64 { return l.metric("controller", `weir_controller_verdicts_total{action="blocked"}`) }
		request := packet.Solicit(packet.Station{MAC: mac, IP: netip.IPv4Unspecified()}, packettest.IP(1))
		before := blocks()
		l.sendUntil(host, "a block", func() bool { return blocks() > before }, slices.Repeat([][]byte{request}, 60)...)
	}
	exceed("b", packettest.MAC(2))
	l.do("b reaches a ping") // once the block has ended

	l.edit("network.yaml", "block: 1s", "block: 1h")
	l.do("reload controller")
	exceed("d", packettest.MAC(4))
	l.do("d cannot reach a ping")
	for _, guest := range []int{11, 12} {
		exceed("c", packettest.MAC(guest))
		l.do("c reaches a ping")
	}
	exceed("c", packettest.MAC(13))
	l.do("c cannot reach a ping", "a reaches b ping")
	wantText(t, l.Node("controller").Log(), "the whole port", "host-requests")
}
