package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/switchcore/fabric"
)

// fabricRing is switches s1 to sN in a ring. configs holds the files of some, and
// hosts and cables the rest of the lab.
func fabricRing(t testing.TB, n int, configs map[string]string, hosts, cables string) lab {
	t.Helper()
	needRoot(t)
	var switches string
	for i := range n {
		name := fmt.Sprint("s", i+1)
		switches += fmt.Sprintf("%s: {flags: --forwarding fabric --flows 4096, config: %q},", name, "name: "+name+"\n"+configs[name])
		cables += fmt.Sprintf(", %s s%d", name, (i+1)%n+1)
	}
	l := up(t, "switches: {%s}\nhosts: {%s}\nlinks: [%s]\n", switches, hosts, cables)
	l.awaitFabric(n, n)
	return l
}

// awaitFabric waits until s1 to sN all see every switch and link, and have settled.
func (l lab) awaitFabric(switches, links int) {
	l.t.Helper()
	for i := range switches {
		name := fmt.Sprint("s", i+1)
		nstest.Eventually(l.t, name+" sees the whole fabric", func() bool {
			s, ends := show[fabric.Status](l, name, "fabric"), 0
			for _, other := range s.Switches {
				ends += other.Links
			}
			return ends == 2*links && len(s.Unsettled)+len(s.Barred) == 0
		})
	}
}

func (l lab) mac(host string) (mac packet.MAC) {
	l.t.Helper()
	must(l.t, l.Node(host).Enter(func() error {
		link, err := net.InterfaceByName("eth0")
		if err == nil {
			mac = packet.MAC(link.HardwareAddr)
		}
		return err
	}))
	return mac
}

var broadcasts atomic.Int64

// broadcast sends a frame from a host to all, and returns its unique text.
func (l lab) broadcast(host string) string {
	l.t.Helper()
	text := fmt.Sprintf("<broadcast %40d>", broadcasts.Add(1))
	must(l.t, l.Node(host).Send(append(packet.AppendEthernet(nil, packet.Broadcast, l.mac(host), 0x9000), text...)))
	return text
}

func copies(frames [][]byte, text string) int {
	return len(slices.DeleteFunc(frames, func(frame []byte) bool { return !bytes.Contains(frame, []byte(text)) }))
}

// strays lists the ARP, IPv4, solicitations and unicast in a host's capture that
// were not meant for it. A host that takes part in DHCP may hear its broadcasts.
func strays(frames [][]byte, own packet.MAC, leasing bool) (list []string) {
	for _, frame := range frames {
		k, e := flow.KeyOf(frame, 1), packet.Ethernet(frame)
		solicits := k.Proto() == packet.ProtoICMPv6 && k.Get(flow.ICMPv6Type) == packet.ICMPv6Solicit
		switch {
		case e.Src() == own || e.Dst() == own || leasing && k.Proto() == packet.ProtoUDP && e.Dst() == packet.Broadcast:
		case k.Type() == packet.TypeARP || k.Type() == packet.TypeIPv4 || solicits || !e.Dst().IsGroup() && k.Type() != packet.TypeWeir:
			list = append(list, fmt.Sprintf("%v > %v, type %v", e.Src(), e.Dst(), k.Type()))
		}
	}
	return list
}

func TestFabricFloodsNothingBetweenKnownHosts(t *testing.T) {
	begin(t)
	l := example(t, "fabric")
	hosts := []string{"a", "b", "c", "printer", "server"}
	var everyPair []string
	for i, from := range hosts {
		l.do(from + " runs ip -4 address => 10.0.0.")
		for _, to := range hosts[:i] {
			everyPair = append(everyPair, from+" reaches "+to+" ping", to+" reaches "+from+" ping")
		}
	}
	everyPair = append(everyPair, "server reaches printer ping6")
	l.do(everyPair...)
	// A switch that is starved of CPU drops out for a moment, and then hosts are
	// searched for. So one clean round is enough; a network that floods has none.
	nstest.Eventually(t, "a round without flooding", func() bool {
		l.awaitFabric(8, 10)
		taps := map[string]func() [][]byte{}
		for _, host := range hosts {
			taps[host] = l.tap(host, "eth0")
			l.sh(host, "ip neighbor flush all")
		}
		l.do("stop a", "a runs ip -4 address flush eth0; rm $WEIR_STATE_DIR/leases", "start a", "a runs ip -4 address => 10.0.0.")
		l.do(everyPair...)
		last := l.broadcast("b")
		time.Sleep(silence)
		clean := true
		for host, frames := range taps {
			found, n := strays(frames(), l.mac(host), host == "a" || host == "server"), copies(frames(), last)
			if len(found) > 0 || n != 1 {
				t.Logf("%s has %d copies of a broadcast, and heard %q", host, n, found)
				clean = false
			}
		}
		return clean
	})
}

// wanderers is a ring of six. The host a talks to b, whose twin has b's addresses
// on another switch. Neither speaks unless told to, but b answers a search.
type wanderers struct {
	lab
	toB, toTwin *talk
	addresses   int
}

func newWanderers(t testing.TB) *wanderers {
	l := fabricRing(t, 6, nil, "a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}, twin: {}", "a s1, b s3, twin s5")
	for _, host := range []string{"b", "twin"} {
		l.sh(host, "echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6")
	}
	l.sh("twin", "echo 8 >/proc/sys/net/ipv4/conf/eth0/arp_ignore && ip address add 10.0.0.2/24 dev eth0")
	w := &wanderers{lab: l, toB: l.newTalk("a", "b", 7000)}
	w.toTwin = &talk{from: w.toB.from, to: l.dialUDP("twin", netip.MustParseAddrPort("10.0.0.2:7000"), netip.MustParseAddrPort("10.0.0.1:7000"))}
	w.rename()
	w.toB.await(t)
	return w
}

// rename gives b and its twin a MAC address that a's switch has not cached, has b
// register it, and returns its first relay.
func (w *wanderers) rename() (relay string) {
	w.addresses++
	mac := packettest.MAC(100 + w.addresses)
	for _, host := range []string{"b", "twin"} {
		w.sh(host, fmt.Sprintf("ip link set eth0 address %v && ip neighbor replace 10.0.0.1 lladdr %v dev eth0", mac, w.mac("a")))
	}
	w.sh("a", fmt.Sprintf("ip neighbor replace 10.0.0.2 lladdr %v dev eth0", mac))
	own := packet.Station{MAC: mac, IP: netip.MustParseAddr("10.0.0.2")}
	w.sendUntil("b", "b is registered", func() bool {
		for _, h := range show[[]fabric.Host](w.lab, "s3", "hosts") {
			if h.MAC == mac {
				relay = h.Relays[0]
			}
		}
		return relay != ""
	}, packet.Solicit(own, own.IP))
	return relay
}

// relay renames b until its first relay is neither a's switch nor its own. It
// returns that switch, and the steps that set its ports down or up.
func (w *wanderers) relay() (name string, ports func(state string) []string) {
	for name == "" || name == "s1" || name == "s3" {
		name = w.rename()
	}
	n := int(name[1] - '0')
	return name, func(state string) []string {
		return []string{fmt.Sprintf("link %s s%d %s", name, n%6+1, state), fmt.Sprintf("link %s s%d %s", name, (n+4)%6+1, state)}
	}
}

// speak has the receiver of a flow send one datagram.
func (k *talk) speak(t testing.TB) {
	_, err := k.to.Write([]byte{0})
	must(t, err)
}

// attract has the receiver speak until the flow comes to it.
func (k *talk) attract(t testing.TB) {
	t.Helper()
	nstest.Eventually(t, "the flow follows the host", func() bool {
		k.speak(t)
		return k.passes(silence)
	})
}

func TestFabricRecovers(t *testing.T) {
	begin(t)
	w := newWanderers(t)
	w.do("link s2 s3 down")
	w.toB.await(t)
	w.do("link s2 s3 up")
	w.awaitFabric(6, 6)

	// The old port stays up, so only the host's own frame tells of the move.
	w.toTwin.attract(t)
	w.toB.attract(t)

	relay, ports := w.relay()
	w.do("kill " + relay)
	w.do(ports("down")...)
	w.toB.await(t)
}

func TestFabricGroupsAndSilentHosts(t *testing.T) {
	begin(t)
	const allow = "allow-groups: [[2, 4]]\n"
	l := fabricRing(t, 3, map[string]string{
		"s1": allow + "ports: [{name: a, group: 2}, {name: near, group: 3}, s2, s3]",
		"s2": allow + "ports: [{name: b, group: 2}, {name: far, group: 3}, s1, s3]",
		"s3": allow + "ports: [{name: friend, group: 4}, {name: silent, group: 2}, s1, s2]",
	}, `a: {addresses: [10.0.0.1/24, "fd00::1/64"]}, b: {addresses: [10.0.0.2/24, "fd00::2/64"]}, near: {addresses: 10.0.0.3/24},
  far: {addresses: 10.0.0.4/24}, friend: {addresses: 10.0.0.5/24}, silent: {}`, "a s1, near s1, b s2, far s2, friend s3, silent s3")

	l.sh("silent", "echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6 && ip link set eth0 address 02:00:00:00:00:77 && ip address add 10.0.0.77/24 dev eth0")
	if hosts := l.sh("s3", "weir show hosts"); strings.Contains(hosts, ":77") {
		t.Fatalf("the silent host has spoken:\n%s", hosts)
	}
	l.do("a reaches silent ping", "s3 runs weir show hosts => 10.0.0.77",
		"a reaches b ping6", "near reaches far ping", "a reaches friend ping", "friend reaches b udp 7",
		"a reaches b ping size 1472", "a reaches b tcp 5000 size 1MB", "a reaches b udp6 7 size 6000",
		"a cannot reach far ping", "a cannot reach near udp 7", "far cannot reach friend ping")

	b, outsiders := l.watch("b"), map[string]func(string) bool{"near": l.watch("near"), "far": l.watch("far"), "friend": l.watch("friend")}
	nstest.Eventually(t, "a broadcast reaches the group", func() bool {
		l.broadcast("a")
		return b("<broadcast")
	})
	time.Sleep(silence)
	for host, saw := range outsiders {
		if saw("<broadcast") {
			t.Errorf("%s heard a broadcast of another group", host)
		}
	}
}

func TestChainOnAFabric(t *testing.T) {
	begin(t)
	const config = "middleboxes: {box: {at: [\"s3:box\", \"s3:box.2\"]}}\nchains: {web: {dst: 10.0.0.2, proto: tcp, port: 5000, via: box}}"
	l := fabricRing(t, 4, map[string]string{"s1": config, "s2": config, "s3": config, "s4": config},
		"a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}, box: {}", "a s1, b s2, box s3, box s3")
	l.sh("box", `ip link add br0 type bridge && for leg in eth0 eth1; do
		ip link set $leg master br0 && ip link set $leg type bridge_slave learning off; done && ip link set br0 up`)
	tap := l.tap("box", "eth1")
	l.do("a reaches b udp 7", "a reaches b tcp 5000 size 1MB")
	crossed := map[uint16]bool{}
	nstest.Eventually(t, "requests and replies cross the box", func() bool {
		for _, s := range sightings(tap(), "") {
			if s.dst.Addr() == netip.MustParseAddr("10.0.0.2") {
				crossed[s.dst.Port()] = true
			} else if s.src.Port() == 5000 {
				crossed[0] = true
			}
		}
		return crossed[5000] && crossed[0]
	})
	if crossed[7] {
		t.Error("traffic outside the chain crossed the box")
	}
	l.do("link box s3 down", "a cannot reach b tcp 5000", "a reaches b udp 7")
}

func TestRaisedMTUReturnsWithAPortAndNeverAddsUp(t *testing.T) {
	begin(t)
	l := up(t, `
switches: {s1: {flags: --forwarding fabric}, s2: {flags: --forwarding fabric}, s3: {flags: --forwarding fabric}}
hosts: {a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}}
links: [a s1, b s2, s1 s2, s1 s3]`)
	const raised = "s1 runs ip link show s2 => mtu 1535"
	l.do(raised, "s1 runs ip link show s3 => mtu 1535", "s1 runs weir port del s2", "s1 runs weir port add s2", raised,
		"kill s3", "restart s1", "a reaches b ping size 1472", raised)
}
