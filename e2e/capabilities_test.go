package e2e

import (
	"bytes"
	"cmp"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	rawsocket "github.com/mdlayher/packet"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/switchcore/sane"
	"github.com/weirswitch/weir/testbed"
)

func TestOfficeUnderCapabilities(t *testing.T) {
	begin(t)
	output, status := run(t, "lab", "test", "--enforcement", "capabilities", "../examples/office/lab.yaml")
	if status != 0 {
		t.Fatal(output)
	}
}

// capableDiamond joins a on s1 to b on s4, through s2 or s3.
func capableDiamond(t testing.TB, settings string) lab {
	t.Helper()
	return up(t, `
controller:
  uplinks: s1
  files: {policy: "allow() <= hsrc(a)"}
  config: |
    version: 1
    policy: policy
    enforcement: capabilities
    capabilities: %s
    limits: {flow-idle: 1h}
    switches: [s1, s2, s3, s4]
    addresses: {subnet: 10.0.0.0/24}
    hosts: {a: {mac: "02:00:00:00:00:01", ip: 10.0.0.1}, b: {mac: "02:00:00:00:00:02", ip: 10.0.0.2}}
switches: {s1: {flags: --flows 4096}, s2: {flags: --flows 4096}, s3: {flags: --flows 4096}, s4: {flags: --flows 4096}}
hosts:
  a: {mac: "02:00:00:00:00:01", addresses: 10.0.0.1/24}
  b: {mac: "02:00:00:00:00:02", addresses: 10.0.0.2/24}
links: [a s1, b s4, s1 s2, s1 s3, s2 s4, s3 s4]
`, settings)
}

func (l lab) keys(node string) sane.Status { return show[sane.Status](l, node, "capabilities") }

// capabilityOf is the one that a uses first for its only flow of a protocol.
func (l lab) capabilityOf(proto packet.Proto) (found api.Capability) {
	l.t.Helper()
	nstest.Eventually(l.t, "a to hold a capability", func() bool {
		for _, c := range show[api.Capabilities](l, "controller", "capabilities").List {
			if c.From == "a" && c.Proto == proto && !c.Backup {
				found = c
			}
		}
		return found.ID != ""
	})
	return found
}

// awaitDrop sends a frame out of any interface until a switch counts it for a reason.
func (l lab) awaitDrop(node, device string, frame []byte, at, reason string) {
	l.t.Helper()
	var conn *rawsocket.Conn
	must(l.t, l.Node(node).Enter(func() error {
		link, err := net.InterfaceByName(device)
		if err == nil {
			conn, err = rawsocket.Listen(link, rawsocket.Raw, 0, nil)
		}
		return err
	}))
	defer conn.Close()
	before := l.stats(at).Drops[reason]
	nstest.Eventually(l.t, at+" to count "+reason, func() bool {
		_, err := conn.WriteTo(frame, &rawsocket.Addr{HardwareAddr: frame[:6]})
		return err == nil && l.stats(at).Drops[reason] > before
	})
}

// s2 uses AF_PACKET, so that a tap sees what it receives.
func TestCapabilitiesOnTheWire(t *testing.T) {
	begin(t)
	l := up(t, `
controller:
  uplinks: s1
  files: {policy: "allow() <= hsrc(a)"}
  config: |
    version: 1
    policy: policy
    enforcement: capabilities
    capabilities: {lifetime: 1h, integrity: [s2], pause: 1h}
    limits: {flow-idle: 1h}
    switches: [s1, s2]
    addresses: {subnet: 10.0.0.0/24}
    hosts: {a: {mac: "02:00:00:00:00:01", ip: 10.0.0.1}, b: {mac: "02:00:00:00:00:02", ip: 10.0.0.2}}
switches: {s1: {flags: --flows 4096}, s2: {flags: --flows 4096 --backend afpacket}}
hosts:
  a: {mac: "02:00:00:00:00:01", addresses: 10.0.0.1/24}
  b: {mac: "02:00:00:00:00:02", addresses: 10.0.0.2/24}
links: [a s1, b s2, s1 s2]
`)
	wire, saw := l.tap("s2", "s1"), l.watch("b")
	const text = "under a capability"
	var genuine []byte
	l.sendUntil("a", "a frame to cross", func() bool {
		for _, frame := range wire() {
			if bytes.HasSuffix(frame, []byte(text)) {
				genuine = frame
			}
		}
		return genuine != nil && saw(text)
	}, datagram(1, 2, 7000, text).Frame())
	id := l.capabilityOf(packet.ProtoUDP).ID
	l.do("a runs ping -c 1 -W 1 -M do -s 1472 10.0.0.2", "a reaches b tcp 80")
	for _, frame := range wire() {
		if packet.IsControl(frame) || packet.Ethernet(frame).Src().IsStation() && packet.Ethernet(frame).Dst().IsLinkLocal() {
			continue
		}
		for host := 1; host <= 2; host++ {
			// The IP address with a neighbor, since four bytes may turn up in a cipher text.
			mac, ips := packettest.MAC(host), slices.Concat(packettest.IP(host).AsSlice(), packettest.IP(3-host).AsSlice())
			if bytes.Contains(frame, mac[:]) || bytes.Contains(frame, ips) {
				t.Fatalf("a host's address shows between the switches: %x", frame)
			}
		}
	}
	changed := func(at int) []byte {
		frame := slices.Clone(genuine)
		frame[at] ^= 1
		return frame
	}
	const inLayer = 32
	l.awaitDrop("s1", "s2", changed(inLayer), "s2", "capability_forged")
	l.awaitDrop("s1", "s2", changed(len(genuine)-1), "s2", "capability_payload")
	l.awaitDrop("s1", "s2", datagram(1, 2, 7000, "bare").Frame(), "s2", "no_capability")
	l.awaitDrop("a", "eth0", genuine, "s1", "forged_header")
	wantText(t, l.sh("controller", "weir capability revoke "+id), "flows revoked: 1")
	held := l.keys("s1").Revocations // as the last switch of the replies
	nstest.Eventually(t, "the revocation to be pushed back", func() bool {
		l.awaitDrop("s1", "s2", genuine, "s2", "capability_revoked")
		return l.keys("s1").Revocations > held
	})
	if saw("bare") || saw(string(changed(len(genuine) - 1)[len(genuine)-len(text):])) {
		t.Error("a refused frame arrived")
	}
}

func TestTransferSurvivesRefreshRekeyingAndACut(t *testing.T) {
	begin(t)
	l := capableDiamond(t, "{lifetime: 4s, rekey: 4s, integrity: [s2, s3]}")
	l.do("a reaches b ping")
	var listener net.Listener
	var client net.Conn
	must(t, l.Node("b").Enter(func() (err error) { listener, err = net.Listen("tcp4", ":7000"); return err }))
	defer listener.Close()
	must(t, l.Node("a").Enter(func() (err error) {
		client, err = net.DialTimeout("tcp4", "10.0.0.2:7000", testbed.DefaultPatience)
		return err
	}))
	defer client.Close()
	server, err := listener.Accept()
	must(t, err)
	defer server.Close()
	sent, got, random := make([]byte, 8000), make([]byte, 8000), rand.NewChaCha8([32]byte{9})
	transfer := func() {
		_, _ = random.Read(sent) // never fails
		_, err := client.Write(sent)
		must(t, cmp.Or(err, server.SetReadDeadline(time.Now().Add(testbed.DefaultPatience))))
		if _, err := io.ReadFull(server, got); err != nil || !bytes.Equal(got, sent) {
			t.Fatalf("the transfer broke: %v", err)
		}
	}
	first := l.capabilityOf(packet.ProtoTCP)
	middle := first.Path[1]
	rotations := l.keys(middle).Rotations
	nstest.Eventually(t, "a refresh, a new key, and the first capability to expire", func() bool {
		transfer()
		time.Sleep(100 * time.Millisecond)
		return time.Now().After(first.Expires) && l.keys(middle).Rotations > rotations && l.keys("s1").Refreshes > 0
	})
	if n, rules := l.keys(middle).Grants, l.sh(middle, "weir show rules"); n != 0 || strings.Contains(rules, "7000") {
		t.Errorf("a transit switch holds %d grants, and these rules:\n%s", n, rules)
	}
	wantText(t, l.sh("s1", "weir show rules"), "7000")
	l.do("link s4 " + middle + " down")
	for range 10 {
		transfer()
	}
}

func TestEdgeHoldsASecondRoute(t *testing.T) {
	begin(t)
	l := capableDiamond(t, "{lifetime: 1h}")
	flow := l.startTalk("a", "b", 7000)
	nstest.Eventually(t, "two routes each way", func() bool { return len(show[api.Capabilities](l, "controller", "capabilities").List) == 4 })
	middle := l.capabilityOf(packet.ProtoUDP).Path[1]
	l.sh("controller", "weir reload") // which waits for the switches
	l.do("kill controller", "link s1 "+middle+" down")
	flow.await(t)
	l.do("link s1 " + middle + " up")
	for _, modes := range [][2]string{{"capabilities", "authority"}, {"authority", "capabilities"}, {"capabilities", "flows"}} {
		l.changeMode(modes[0], modes[1])
		l.do("a reaches b ping", "b cannot reach a udp 9", "kill controller")
	}
}

func TestRevocationAndLossOfAccess(t *testing.T) {
	begin(t)
	l := policedBy("capabilities", t, "allow() <= hsrc(a)\nallow() <= hsrc(c)\n", "capabilities: {lifetime: 1h, pause: 1h, strikes: 2}\nlimits: {flow-idle: 1h}", "", "")
	toB, toD, doomed := l.startTalk("a", "b", 7000), l.startTalk("a", "d", 7001), l.startTalk("c", "d", 7002)
	l.edit("policy", "allow() <= hsrc(c)", "")
	l.sh("controller", "weir reload")
	doomed.wantStopped(t, "after the reload")
	if l.keys("s2").Revocations == 0 {
		t.Error("the last switch got no revocation")
	}
	l.sh("controller", "weir capability revoke a --to b")
	toB.wantStopped(t, "after its revocation")
	toB.back().wantStopped(t, "as a reply, after the revocation")
	toD.await(t)
	other := l.startTalk("a", "c", 7003)
	wantText(t, l.sh("controller", "weir capability revoke a --to d"), "a has lost access until")
	other.wantStopped(t, "from a sender that was revoked too often")
	l.do("a cannot reach b ping", "controller runs weir show journal --action deny => revoked")
	wantText(t, l.refused("controller", "weir capability revoke c"), "no such flow")
	wantText(t, l.refused("controller", "weir capability pardon c"), "nothing to pardon")
	l.sh("controller", "weir capability pardon a")
	l.do("a reaches b tcp 80")
}

// BenchmarkCapabilityRevocation runs from the call to the controller until the first switch
// has confirmed, as all others have, that the flow is gone.
func BenchmarkCapabilityRevocation(b *testing.B) {
	needRoot(b)
	l, port, worst := capableDiamond(b, "{pause: 1h, strikes: 1000000}"), uint16(7000), time.Duration(0)
	for b.Loop() {
		b.StopTimer()
		port++
		flow := l.startTalk("a", "b", port)
		b.StartTimer()
		start := time.Now()
		_, err := rpc.Call(b.Context(), statedir.Socket(l.Node("controller").StateDir()), api.RevokeCapabilities, api.Revocation{Subject: "a"})
		worst = max(worst, time.Since(start))
		must(b, err)
		b.StopTimer()
		if flow.passes(20 * time.Millisecond) {
			b.Fatal("a datagram arrived after the revocation")
		}
		b.StartTimer()
	}
	reportWorst(b, worst)
}
