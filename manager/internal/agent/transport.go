package agent

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/rpc"
)

const (
	defaultPort = "6653" // IANA's
	dialTimeout = 10 * time.Second
	minBackoff  = 250 * time.Millisecond
	maxBackoff  = 8 * time.Second
)

// Target is a controller's address or one to listen on, as Open vSwitch writes it.
type Target struct {
	TLS                    bool
	text, network, address string
}

// ParseController reads tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH.
func ParseController(text string) (Target, error) {
	kind, rest, _ := strings.Cut(text, ":")
	if kind == "unix" && rest != "" {
		return Target{text: text, network: kind, address: rest}, nil
	}
	host, port, err := net.SplitHostPort(rest)
	if err != nil {
		host, port, err = net.SplitHostPort(rest + ":" + defaultPort)
	}
	if n, _ := strconv.Atoi(port); err != nil || host == "" || n < 1 || n > math.MaxUint16 || kind != "tcp" && kind != "ssl" {
		return Target{}, fmt.Errorf("a controller is tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH, not %q", text)
	}
	return Target{kind == "ssl", text, "tcp", net.JoinHostPort(host, port)}, nil
}

// ParseListener reads ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH. IP defaults
// to loopback.
func ParseListener(text string) (Target, error) {
	kind, rest, _ := strings.Cut(text, ":")
	if kind == "punix" && rest != "" {
		return Target{text: text, network: "unix", address: rest}, nil
	}
	port, host, _ := strings.Cut(rest, ":")
	address, err := netip.ParseAddrPort(net.JoinHostPort(cmp.Or(strings.Trim(host, "[]"), "127.0.0.1"), cmp.Or(port, defaultPort)))
	if err != nil || kind != "ptcp" && kind != "pssl" {
		return Target{}, fmt.Errorf("an address to listen on is ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH, not %q", text)
	}
	return Target{kind == "pssl", text, "tcp", address.String()}, nil
}

// LoadTLS reads PEM files for mutual TLS. As in Open vSwitch, a peer is trusted
// if the authority signed its certificate, whatever name that bears.
func LoadTLS(keyFile, certFile, caFile string) (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("reading the key %s and the certificate %s: %w", keyFile, certFile, err)
	}
	text, err := os.ReadFile(caFile)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", caFile)
	}
	return &tls.Config{
		Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, ClientAuth: tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection takes its place, in both directions
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 {
				return errors.New("the peer has no certificate")
			}
			options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
			for _, c := range s.PeerCertificates[1:] {
				options.Intermediates.AddCert(c)
			}
			_, err := s.PeerCertificates[0].Verify(options)
			return err
		},
	}, nil
}

func (a *Agent) prepare(t Target) error {
	if t.TLS && a.config.TLS == nil {
		return fmt.Errorf("%s needs a key and certificates", t.text)
	}
	return a.enter()
}

// secure completes a handshake in bounded time, so that strangers cannot hold a
// listener's places for long.
func (a *Agent) secure(t Target, conn net.Conn, side func(net.Conn, *tls.Config) *tls.Conn) (net.Conn, error) {
	if !t.TLS {
		return conn, nil
	}
	ctx, cancel := context.WithTimeout(a.ctx, dialTimeout)
	defer cancel()
	secured := side(conn, a.config.TLS)
	if err := secured.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return secured, nil
}

type dialer struct {
	name      string
	lastError string // under Agent.mu
}

// Connect keeps a connection to a controller until the agent closes.
func (a *Agent) Connect(t Target) error {
	if err := a.prepare(t); err != nil {
		return err
	}
	d, log := &dialer{name: t.text}, a.config.Log.With(zap.String("controller", t.text))
	a.mu.Lock()
	a.dialed = append(a.dialed, d)
	a.mu.Unlock()
	go func() {
		defer a.running.Done()
		for backoff, reported := minBackoff, false; ; backoff = min(2*backoff, maxBackoff) {
			var since time.Time
			err := a.call(t, func(*Conn) {
				since, reported = time.Now(), false
				log.Info("connected to the controller")
			})
			if !since.IsZero() && time.Since(since) > backoff {
				backoff = minBackoff
			}
			if !reported && a.ctx.Err() == nil {
				reported = true
				log.Warn("no connection to the controller; trying until there is", zap.Error(err))
			}
			a.mu.Lock()
			d.lastError = err.Error()
			a.mu.Unlock()
			// The jitter spreads out the switches that lost one controller together.
			if !a.sleep(backoff - rand.N(backoff/4)) {
				return
			}
		}
	}()
	return nil
}

func (a *Agent) call(t Target, connected func(*Conn)) error {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(a.ctx, t.network, t.address)
	if err != nil {
		return err
	}
	if conn, err = a.secure(t, conn, tls.Client); err != nil {
		return err
	}
	return a.Serve(conn, t.text, Options{Connected: connected})
}

// Listen accepts connections until the agent closes.
func (a *Agent) Listen(t Target) (_ net.Addr, err error) {
	if err := a.prepare(t); err != nil {
		return nil, err
	}
	var listener net.Listener
	if t.network == "unix" {
		listener, err = rpc.ListenUnix(t.address)
	} else {
		listener, err = net.Listen(t.network, t.address)
	}
	if err != nil {
		a.running.Done()
		return nil, fmt.Errorf("%s: %w", t.text, err)
	}
	a.running.Go(func() { a.accept(t, listener) })
	go func() {
		defer a.running.Done()
		<-a.ctx.Done()
		listener.Close()
	}()
	return listener.Addr(), nil
}

func (a *Agent) accept(t Target, listener net.Listener) {
	var open atomic.Int32
	log := a.config.Log.With(zap.String("listener", t.text))
	for {
		conn, err := listener.Accept()
		switch {
		case err != nil:
			if !a.sleep(minBackoff) {
				return
			}
			log.Warn("accepting a connection", zap.Error(err))
		case open.Load() >= MaxAccepted:
			a.rejected.Add(1)
			conn.Close()
		default:
			open.Add(1)
			a.running.Go(func() {
				defer open.Add(-1)
				name := t.text
				if t.network == "tcp" {
					name += " from " + conn.RemoteAddr().String()
				}
				conn, err := a.secure(t, conn, tls.Server)
				if err == nil {
					err = a.Serve(conn, name, Options{Passive: true})
				}
				if !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) && a.ctx.Err() == nil {
					log.Warn("a connection failed", zap.Error(err))
				}
			})
		}
	}
}
