package channel

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/nstest"
)

// client is a switch behind a relay whose record the test can change.
type client struct {
	*Dialer
	tls    *tls.Config
	record atomic.Uint64
}

func (c *client) route() []byte { return binary.BigEndian.AppendUint64(nil, c.record.Load()) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func start(t *testing.T) (*Listener, *client) {
	authority := must(identity.NewAuthority())
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	l := must(Listen(socket, 2, must(authority.ServerTLS(func(identity.Peer, error) error { return nil }))))
	udp := must(net.Dial("udp", socket.LocalAddr().String()))
	c := &client{tls: must(authority.Enroll("s1", time.Now(), time.Hour)).ClientTLS(func(error) {})}
	c.Dialer = NewDialer(func(p []byte) { _, _ = udp.Write(Envelope{Packet, 2, c.route(), p}.Append(nil)) })
	go func() {
		for b := make([]byte, MaxEnvelope); ; {
			n, err := udp.Read(b)
			if err != nil {
				return
			}
			if e, ok := Open(b[:n]); ok && bytes.Equal(e.Route, c.route()) {
				c.Deliver(e.Payload)
			}
		}
	}()
	t.Cleanup(func() { _, _, _ = l.Close(), c.Close(), udp.Close() })
	return l, c
}

func (c *client) dial(t *testing.T) (conn *Conn) {
	nstest.Eventually(t, "the call goes through", func() bool {
		conn, _ = c.Dial(t.Context(), c.tls)
		return conn != nil
	})
	return conn
}

func pass(t *testing.T, from io.Writer, to io.Reader) {
	t.Helper()
	must(from.Write([]byte("ping")))
	got := make([]byte, 4)
	if _, err := io.ReadFull(to, got); err != nil || string(got) != "ping" {
		t.Fatal(got, err)
	}
}

func TestAChannelOutlivesItsRoute(t *testing.T) {
	l, c := start(t)
	near := c.dial(t)
	far := must(l.Accept(t.Context()))
	if far.Peer.Name != "s1" {
		t.Error(far.Peer)
	}
	for range 6 {
		c.record.Add(1)
		pass(t, near.Misses, far.Misses)
		pass(t, far.Main, near.Main)
	}
	l.Close()
	<-near.Done()
}

func TestUnreadMissesDoNotHoldUpTheMainStream(t *testing.T) {
	l, c := start(t)
	near := c.dial(t)
	far := must(l.Accept(t.Context()))
	go func() { _, _ = near.Misses.Write(make([]byte, 16*maxUpWindow)) }() // ends with the channel
	for range 100 {
		pass(t, near.Main, far.Main)
	}
}

func TestAPeerWithoutStreamsHoldsUpNobody(t *testing.T) {
	l, c := start(t)
	var mute *quic.Conn
	nstest.Eventually(t, "the call goes through", func() bool {
		mute, _ = c.transport.Dial(t.Context(), c.pipe, c.tls, config(time.Minute, downWindow, downWindow, -1))
		return mute != nil
	})
	near := c.dial(t)
	pass(t, near.Main, must(l.Accept(t.Context())).Main)
	_ = mute.CloseWithError(0, "")
	nstest.Eventually(t, "nothing is pending", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.pending == 0 && len(l.byHost) == 0
	})
}

func TestOneHostCannotTakeEveryHandshake(t *testing.T) {
	l := &Listener{byHost: map[string]int{}}
	for host := range byte(8) {
		for range 2 * maxPendingHost {
			_, _ = l.reserve(t.Context(), &quic.ClientInfo{RemoteAddr: address{root: &net.UDPAddr{IP: net.IP{192, 0, 2, host}}}})
		}
		if want := min(int(host+1)*maxPendingHost, maxPending); l.pending != want || !l.busy(nil) {
			t.Fatalf("%d are pending, want %d", l.pending, want)
		}
	}
}

func TestOnlyTheOtherEndGivesAPeersReason(t *testing.T) {
	l, c := start(t)
	near := c.dial(t)
	far := must(l.Accept(t.Context()))
	far.Close("expelled: revoked")
	<-near.Done()
	<-far.Done()
	if got, own := PeersReason(near.Err()), PeersReason(far.Err()); got != "expelled: revoked" || own != "" {
		t.Errorf("the reasons are %q and %q", got, own)
	}
}

func TestAnEnvelopeIsOpenedOnlyWithinItsLimits(t *testing.T) {
	full := Envelope{Answer, control.MaxReplicas - 1, make([]byte, MaxRecords*RecordLen), make([]byte, packetSize)}.Append(nil)
	if _, ok := Open(full); !ok {
		t.Error("the largest envelope was refused")
	}
	for name, b := range map[string][]byte{
		"no header": full[:headerLen-1], "half a route": full[:headerLen+MaxRecords*RecordLen-1], "another version": {version + 1, 0, 0, 0},
		"purpose": Envelope{Purpose: Answer + 1}.Append(nil), "replica": Envelope{Replica: control.MaxReplicas}.Append(nil),
		"route": Envelope{Route: make([]byte, (MaxRecords+1)*RecordLen)}.Append(nil), "payload": Envelope{Payload: make([]byte, packetSize+1)}.Append(nil),
	} {
		if _, ok := Open(b); ok {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestOnlyThisReplicasPacketsReachQUIC(t *testing.T) {
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer socket.Close()
	udp := must(net.Dial("udp", socket.LocalAddr().String()))
	defer udp.Close()
	for _, e := range []Envelope{
		{Packet, 1, nil, []byte("other")}, {Answer, 0, nil, []byte("answer")}, {Packet, 0, make([]byte, MaxRecords*RecordLen), make([]byte, packetSize+1)}, {Packet, 0, nil, []byte("ours")},
	} {
		must(udp.Write(e.Append(nil)))
	}
	b := make([]byte, 9)
	if n, _, err := (&routed{PacketConn: socket}).ReadFrom(b); string(b[:n]) != "ours" {
		t.Errorf("read %q, %v", b[:n], err)
	}
	if _, err := Listen(socket, control.MaxReplicas, new(tls.Config)); err == nil {
		t.Error("a replica beyond the last may listen")
	}
}

func TestADialersInboxIsBounded(t *testing.T) {
	d := NewDialer(func([]byte) {})
	for i := range inboxPackets + 1 {
		if d.Deliver(nil) != (i < inboxPackets) {
			t.Fatalf("packet %d was misjudged", i)
		}
	}
}

func TestHandshakesCountByHostUntilTheyEnd(t *testing.T) {
	l, _ := start(t)
	synctest.Test(t, func(t *testing.T) {
		ctx, end := context.WithCancel(t.Context())
		for i := range maxPendingHost + 1 {
			if l.transport.VerifySourceAddress(nil) != (i >= retryAbove) {
				t.Errorf("with %d pending, a retry was misjudged", i)
			}
			from := address{&net.UDPAddr{IP: net.IP{127, 0, 0, 1}, Port: i}, fmt.Sprint(i)}
			if _, err := l.transport.ConnContext(ctx, &quic.ClientInfo{RemoteAddr: from}); (err == nil) != (i < maxPendingHost) {
				t.Errorf("handshake %d gives %v", i, err)
			}
		}
		end()
		if synctest.Wait(); l.pending != 0 || len(l.byHost) != 0 {
			t.Errorf("%d are still pending", l.pending)
		}
	})
}

func TestAPeerGetsItsTwoStreamsAndNoOthers(t *testing.T) {
	l, c := start(t)
	near := c.dial(t)
	must(l.Accept(t.Context()))
	_, third := near.quic.OpenStream()
	if _, oneWay := near.quic.OpenUniStream(); third == nil || oneWay == nil {
		t.Error("a further stream was allowed")
	}
	for _, kinds := range [][]byte{{missesStream, missesStream}, {mainStream, mainStream}} {
		var q *quic.Conn
		nstest.Eventually(t, "the call goes through", func() bool {
			q, _ = c.transport.Dial(t.Context(), c.pipe, c.tls, config(time.Minute, downWindow, downWindow, -1))
			return q != nil
		})
		for _, kind := range kinds {
			if s, err := q.OpenStream(); err == nil {
				_, _ = s.Write([]byte{kind})
			}
		}
		if <-q.Context().Done(); PeersReason(context.Cause(q.Context())) != "a stream of an unknown kind" {
			t.Errorf("%s gives %v", kinds, context.Cause(q.Context()))
		}
	}
}

// wire is the controller's socket in memory, so that a test can have its own clock.
type wire struct{ *pipe }

func (w wire) SetReadDeadline(at time.Time) error {
	if at.IsZero() {
		return nil
	}
	return w.Close()
}

func TestAChannelThatIsNotUsedEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		authority, socket := must(identity.NewAuthority()), NewDialer(nil)
		var cut atomic.Bool
		d := NewDialer(func(p []byte) { _ = cut.Load() || socket.Deliver(Envelope{Payload: p}.Append(nil)) })
		defer d.Close()
		socket.pipe.send = func(b []byte) { e, _ := Open(b); d.Deliver(e.Payload) }
		l := must(Listen(wire{socket.pipe}, 0, must(authority.ServerTLS(func(identity.Peer, error) error { return nil }))))
		defer l.Close()
		own := must(authority.Enroll("s1", time.Now(), time.Hour)).ClientTLS(func(error) {})

		must(d.Dial(t.Context(), own))
		far := must(l.Accept(t.Context()))
		if synctest.Wait(); l.busy(nil) || len(l.byHost) != 0 {
			t.Error("an accepted channel counts as pending")
		}
		mute := must(d.transport.Dial(t.Context(), d.pipe, own, config(time.Minute, downWindow, downWindow, -1)))
		if time.Sleep(6 * time.Second); mute.Context().Err() == nil || far.Err() != nil {
			t.Errorf("only the channel without streams must end: %v, %v", mute.Context().Err(), far.Err())
		}
		cut.Store(true)
		if time.Sleep(6 * time.Second); far.Err() == nil {
			t.Error("a silent switch keeps its channel")
		}
	})
}

func TestASwitchCannotSendMoreThanIsRead(t *testing.T) {
	c := config(time.Second, upWindow, maxUpWindow, 2)
	if c.InitialStreamReceiveWindow != upWindow || c.MaxStreamReceiveWindow != maxUpWindow || c.MaxConnectionReceiveWindow != 4*maxUpWindow || c.HandshakeIdleTimeout != time.Second || c.Allow0RTT {
		t.Errorf("%+v", c)
	}
}
