// Package channel is the secure channel between a switch and Weir's controller:
// QUIC with mutual TLS, in datagrams that carry their own return route.
//
// A route is the peer's address to QUIC. When the tree changes, the controller
// sees a peer that has moved, validates the new route and keeps the connection.
package channel

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/weirswitch/weir/internal/identity"
)

// DefaultPort is the controller's UDP port.
const DefaultPort = 6654

const (
	// The least that QUIC allows, which leaves the most room for a route.
	packetSize = 1200
	// A switch does not wait this long to call again; see member.
	idleTimeout = 4 * time.Second
	keepAlive   = time.Second

	// The first byte of each stream.
	mainStream   = 'M'
	missesStream = 'P'
)

func config(handshake time.Duration, window, maxWindow uint64, streams int64) *quic.Config {
	return &quic.Config{
		HandshakeIdleTimeout: handshake, MaxIdleTimeout: idleTimeout, KeepAlivePeriod: keepAlive,
		InitialPacketSize: packetSize, DisablePathMTUDiscovery: true, EnableDatagrams: true,
		MaxIncomingStreams: streams, MaxIncomingUniStreams: -1,
		InitialStreamReceiveWindow: window, MaxStreamReceiveWindow: maxWindow,
		// Room for both streams, so that one left unread cannot stop the other.
		InitialConnectionReceiveWindow: 4 * maxWindow, MaxConnectionReceiveWindow: 4 * maxWindow,
	}
}

// Conn is either end of a channel. Closing a stream closes all of it.
type Conn struct {
	// Peer is the switch. It is set at the controller's end.
	Peer identity.Peer
	// Main carries OpenFlow both ways, starting with hellos. Misses carries only
	// packet-ins, upward.
	Main, Misses io.ReadWriteCloser

	quic *quic.Conn
}

// Close ends the channel at once, and tells the peer why.
func (c *Conn) Close(reason string) { _ = c.quic.CloseWithError(0, reason) }

// Err is why the channel has ended, or nil.
func (c *Conn) Err() error { return context.Cause(c.quic.Context()) }

// PeersReason is what the other end gave to Close, if that is the cause of an error.
func PeersReason(err error) string {
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok && closed.Remote {
		return closed.ErrorMessage
	}
	return ""
}

// Explain is why a channel ended, in one line: in the other end's own words, if it gave any.
func Explain(err error) string {
	return strings.ReplaceAll(cmp.Or(PeersReason(err), err.Error()), "\n  ", "; ")
}

// TLS describes the handshake, and exports keys from it.
func (c *Conn) TLS() tls.ConnectionState { return c.quic.ConnectionState().TLS }

// RTT is the smoothed round-trip time.
func (c *Conn) RTT() time.Duration { return c.quic.ConnectionStats().SmoothedRTT }

// Done is closed when the channel ends.
func (c *Conn) Done() <-chan struct{} { return c.quic.Context().Done() }

type stream struct {
	io.ReadWriter
	conn *Conn
}

func (s stream) Close() error {
	s.conn.Close("closed")
	return nil
}

// sized keeps QUIC from warning that it cannot enlarge a socket's buffers.
type sized struct{}

func (sized) SetReadBuffer(int) error  { return nil }
func (sized) SetWriteBuffer(int) error { return nil }
