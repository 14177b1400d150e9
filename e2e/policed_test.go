package e2e

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// This file has what the tests of flow-by-flow enforcement share.

// policed builds a lab whose controller enforces a policy. The hosts a to d have
// the addresses of packettest's hosts 1 to 4; a and c are on s1, and b and d on s2.
// network and cables add to network.yaml and to the links; more adds hosts.
func policed(t testing.TB, policy, network, more, cables string) lab {
	t.Helper()
	return policedBy("flows", t, policy, network, more, cables)
}

type builder func(t testing.TB, policy, network, more, cables string) lab

// flowByFlow runs a test in each mode in which the controller decides every flow.
func flowByFlow(t *testing.T, test func(*testing.T, builder)) {
	begin(t)
	for _, mode := range []string{"flows", "capabilities"} {
		t.Run(mode, func(t *testing.T) {
			test(t, func(t testing.TB, policy, network, more, cables string) lab {
				return policedBy(mode, t, policy, network, more, cables)
			})
		})
	}
}

func policedBy(mode string, t testing.TB, policy, network, more, cables string) lab {
	t.Helper()
	var hosts, registered string
	for i, name := range []string{"a", "b", "c", "d"} {
		mac, ip, ip6 := packettest.MAC(i+1), packettest.IP(i+1), packettest.IP6(i+1)
		hosts += fmt.Sprintf("  %s: {mac: %q, addresses: [%v/24, %v/64]}\n", name, mac, ip, ip6)
		registered += fmt.Sprintf("  %s: {mac: [%q], ip: [%v, %q]}\n", name, mac, ip, ip6)
	}
	network = "version: 1\npolicy: policy\nenforcement: " + mode + "\nswitches: [s1, s2]\n" +
		"addresses: {subnet: 10.0.0.0/24, subnet6: \"fd00::/64\"}\nhosts:\n" + registered + network + "\n"
	return up(t, `
controller: {uplinks: s1, flags: --metrics %s, config: %q, files: {policy: %q}}
switches:
  s1: {flags: --flows 4096}
  s2: {flags: --flows 4096}
hosts:
%s%s
links: [a s1, b s2, c s1, d s2, s1 s2, %s]
`, metricsPort, network, policy, hosts, more, cables)
}

// edit replaces text in one of the controller's files.
func (l lab) edit(name, old, replacement string) {
	l.t.Helper()
	path := filepath.Join(l.Node("controller").StateDir(), name)
	text, err := os.ReadFile(path)
	must(l.t, err)
	wantText(l.t, string(text), old)
	must(l.t, os.WriteFile(path, []byte(strings.Replace(string(text), old, replacement, 1)), 0o600))
}

func (l lab) dropped(reason string) float64 {
	l.t.Helper()
	return l.metric("controller", fmt.Sprintf("weir_controller_drops_total{reason=%q}", reason))
}

// awaitPlace waits until a host is bound to a switch, or with "" until it is not.
func (l lab) awaitPlace(host, switchName string) {
	l.t.Helper()
	nstest.Eventually(l.t, fmt.Sprintf("%s to be at %q", host, switchName), func() bool {
		at := ""
		for _, b := range show[[]api.Binding](l, "controller", "bindings") {
			if b.Host == host {
				at = b.Switch
			}
		}
		return at == switchName
	})
}

// watch taps a host's eth0. Its result tells whether a frame has had some text.
func (l lab) watch(host string) (saw func(text string) bool) {
	l.t.Helper()
	frames := l.tap(host, "eth0")
	return func(text string) bool {
		return slices.ContainsFunc(frames(), func(frame []byte) bool { return bytes.Contains(frame, []byte(text)) })
	}
}

// sendUntil repeats frames until something holds.
func (l lab) sendUntil(host, what string, holds func() bool, frames ...[]byte) {
	l.t.Helper()
	nstest.Eventually(l.t, what, func() bool {
		must(l.t, l.Node(host).Send(frames...))
		time.Sleep(20 * time.Millisecond)
		return holds()
	})
}

// datagram is UDP between two of policed's hosts, by number.
func datagram(from, to int, port uint16, text string) packet.Spec {
	spec := packettest.Spec(from, to, packet.ProtoUDP, 40000, port)
	spec.Payload = []byte(text)
	return spec
}

// talk is one UDP flow.
type talk struct {
	from, to net.Conn
	sent     uint64
}

func (l lab) dialUDP(host string, local, remote netip.AddrPort) (conn net.Conn) {
	l.t.Helper()
	must(l.t, l.Node(host).Enter(func() (err error) {
		conn, err = net.DialUDP("udp", net.UDPAddrFromAddrPort(local), net.UDPAddrFromAddrPort(remote))
		return err
	}))
	l.t.Cleanup(func() { conn.Close() })
	return conn
}

// newTalk opens the sockets of a flow with the same port at both ends.
func (l lab) newTalk(from, to string, port uint16) *talk {
	l.t.Helper()
	src, err1 := l.Node(from).Address(false)
	dst, err2 := l.Node(to).Address(false)
	must(l.t, cmp.Or(err1, err2))
	here, there := netip.AddrPortFrom(src, port), netip.AddrPortFrom(dst, port)
	return &talk{from: l.dialUDP(from, here, there), to: l.dialUDP(to, there, here)}
}

// startTalk returns a flow that is passing.
func (l lab) startTalk(from, to string, port uint16) *talk {
	l.t.Helper()
	k := l.newTalk(from, to, port)
	k.await(l.t)
	return k
}

func (k *talk) await(t testing.TB) {
	t.Helper()
	nstest.Eventually(t, "the flow to pass", func() bool { return k.passes(silence) })
}

// back is the flow's replies.
func (k *talk) back() *talk { return &talk{from: k.to, to: k.from} }

// silence is how long a test listens for what must not come.
const silence = 200 * time.Millisecond

// passes sends one datagram, and reports whether that very one arrives in time.
func (k *talk) passes(within time.Duration) bool {
	k.sent++
	sent, got := binary.BigEndian.AppendUint64(nil, k.sent), make([]byte, 8)
	_, err := k.from.Write(sent)
	for err = cmp.Or(err, k.to.SetReadDeadline(time.Now().Add(within))); err == nil && !bytes.Equal(got, sent); {
		_, err = k.to.Read(got)
	}
	return err == nil
}

// stopped reports whether two datagrams in a row fail to arrive.
func (k *talk) stopped() bool {
	for range 2 {
		if k.passes(silence) {
			return false
		}
	}
	return true
}

func (k *talk) wantStopped(t testing.TB, why string) {
	t.Helper()
	if !k.stopped() {
		t.Fatalf("a datagram arrived %s", why)
	}
}
