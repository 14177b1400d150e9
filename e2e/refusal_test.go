package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/testbed"
)

// wantTopology waits until the controller's links and tree are these again, and
// no other switch is connected.
func (l lab) wantTopology(want testbed.Topology) {
	l.t.Helper()
	nstest.Eventually(l.t, "the tree is as it was", func() bool {
		got := l.topology()
		return slices.Equal(got.Links, want.Links) && slices.EqualFunc(got.Switches, want.Switches, func(a, b testbed.Member) bool {
			return a.Name == b.Name && a.Connected == b.Connected && a.Parent == b.Parent
		})
	})
}

func reason(metric, why string) string { return fmt.Sprintf("%s{reason=%q}", metric, why) }

func (l lab) awaitNeighborRefusal(node, why string) {
	l.t.Helper()
	l.awaitRefusal(node, reason("weir_neighbor_refusals_total", why), why)
}

func TestBadCertificatesAreRefused(t *testing.T) {
	begin(t)
	// x tries both ways in: as a root over UDP, and as a neighbor of s2.
	l := up(t, `
controller: {uplinks: [s1, x], flags: --metrics %s}
switches:
  s1: {flags: --flows 4096}
  s2: {flags: %q}
  x: {flags: %[2]q, stopped: true}
links: [s1 s2, x s2]
`, metricsPort, member)
	before := l.topology()
	refused := func(why string, err error) {
		t.Helper()
		l.awaitNeighborRefusal("s2", why)
		l.awaitRefusal("controller", reason("weir_controller_refused_total", why), err.Error())
		l.wantTopology(before)
		l.do("kill x")
	}

	time.Sleep(time.Until(l.enroll("x", time.Second)) + time.Millisecond)
	l.do("start x")
	refused("expired", identity.ErrExpired)

	foreign := l.enrollWith(newAuthority(t), "x")
	l.do("start x")
	// To x it is the controller that is foreign.
	l.awaitRefusal("x", reason("weir_controller_refusals_total", "foreign"), "refused a controller")
	l.callTrustingly("x", foreign)
	refused("foreign", identity.ErrForeign)
	if strings.Contains(l.Node("s2").Log(), `"name": "x"`) || strings.Contains(l.Node("controller").Log(), `joined	{"switch": "x"`) {
		t.Error("x got in for a while")
	}

	l.enroll("x", time.Hour)
	l.do("start x", "topology matches", "controller runs weir revoke x")
	refused("revoked", identity.ErrRevoked)
}

// callTrustingly shows a certificate to the lab's controller without checking
// the controller's, which a real switch would do first.
func (l lab) callTrustingly(node string, credentials *identity.Credentials) {
	var socket net.Conn
	must(l.t, l.Node(node).Enter(func() (err error) { socket, err = net.Dial("udp4", "192.0.2.1:6654"); return err }))
	dialer := channel.NewDialer(func(packet []byte) { _, _ = socket.Write(channel.Envelope{Payload: packet}.Append(nil)) })
	defer dialer.Close()
	defer background(l.t, func(context.Context) {
		buffer := make([]byte, channel.MaxEnvelope)
		n, _ := socket.Read(buffer)
		if envelope, ok := channel.Open(buffer[:n]); ok {
			dialer.Deliver(envelope.Payload)
		}
	})()
	defer socket.Close()
	config := credentials.ClientTLS(nil)
	config.VerifyPeerCertificate = nil
	nstest.Eventually(l.t, "the controller judges the certificate", func() bool {
		if conn, err := dialer.Dial(l.t.Context(), config); err == nil {
			<-conn.Done()
		}
		return l.metric("controller", reason("weir_controller_refused_total", "foreign")) > 0
	})
}

func TestHostCannotPassForTheRoot(t *testing.T) {
	begin(t)
	l := up(t, duo)
	// Record all that the root says to s2: hellos, its proof, and its place in the tree.
	frames := l.tap("s1", "s2")
	l.do("restart s2", "topology matches")
	before := l.topology()
	var recorded, forged [][]byte
	for _, frame := range frames() {
		const toPort = packet.EthernetLen + 18 // see docs/protocols.md
		if packet.IsControl(frame) && len(recorded) < 100 {
			readdressed := bytes.Clone(frame)
			binary.BigEndian.PutUint16(readdressed[toPort:], 1)
			recorded, forged = append(recorded, frame), append(forged, readdressed)
		}
	}
	for _, attempt := range []struct {
		frames  [][]byte
		reasons []string
	}{{recorded, []string{"misdirected", "unproven"}}, {forged, []string{"replayed", "stranger"}}} {
		stop := background(t, func(context.Context) {
			if err := l.Node("a").Send(attempt.frames...); err != nil && !errors.Is(err, unix.ENOBUFS) {
				t.Error(err)
			}
			time.Sleep(100 * time.Millisecond)
		})
		for _, why := range attempt.reasons {
			l.awaitNeighborRefusal("s2", why)
		}
		l.wantTopology(before)
		for _, neighbor := range show[struct{ Neighbors []struct{ Interface string } }](l, "s2", "neighbors").Neighbors {
			if neighbor.Interface != "s1" {
				t.Errorf("s2 has a neighbor on %s", neighbor.Interface)
			}
		}
		stop()
	}
}
