package channel

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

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
