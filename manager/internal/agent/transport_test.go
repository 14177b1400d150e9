package agent

import (
	"crypto/ed25519"
	crand "crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// pemFile holds a key, and a certificate that is its own authority.
func pemFile(t *testing.T) string {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	cert, err := x509.CreateCertificate(crand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	path := filepath.Join(t.TempDir(), "all.pem")
	text := slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	must(t, os.WriteFile(path, text, 0o600))
	return path
}

// credentials makes an authority that is also the one certificate it trusts.
func credentials(t *testing.T) *tls.Config {
	path := pemFile(t)
	config, err := LoadTLS(path, path, path)
	must(t, err)
	return config
}

// stranger accepts the switch, but has a certificate from elsewhere.
func stranger(t *testing.T) *tls.Config {
	config := credentials(t)
	config.VerifyConnection = nil
	return config
}

func TestTargets(t *testing.T) {
	for text, want := range map[string]string{
		"tcp:c.example": "c.example:6653", "ssl:[::1]:1": "[::1]:1", "tcp:[::1]": "[::1]:6653", "unix:/a:b": "/a:b",
		"ptcp:7": "127.0.0.1:7", "pssl::[::1]": "[::1]:6653", "punix:a": "a",
		"tcp:": "", "tcp:a:0": "", "udp:a:1": "", "unix:": "", "ptcp:70000": "", "ptcp:1:name": "",
		"tcp:a:65535": "a:65535", "tcp:a:65536": "", "tcp::1": "", "punix:": "", "pudp:1": "",
	} {
		parse := ParseController
		if text[0] == 'p' {
			parse = ParseListener
		}
		if got, err := parse(text); got.address != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %q, %v", text, got.address, err)
		}
	}
}

func (r *rig) listen(text string) func() net.Conn {
	target, err := ParseListener(text)
	must(r.t, err)
	address, err := r.agent.Listen(target)
	must(r.t, err)
	return func() net.Conn {
		conn, err := net.Dial(address.Network(), address.String())
		must(r.t, err)
		return conn
	}
}

func unanswered(p *peer) {
	p.t.Helper()
	if m, err := p.in.Next(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.t.Fatalf("got %x, %v; want the connection closed", m, err)
	}
}

func TestListeners(t *testing.T) {
	config := credentials(t)
	r := newRig(t, Config{TLS: config})
	newPeer(t, r.listen("punix:"+filepath.Join(t.TempDir(), "s"))()).greet()
	dial := r.listen("pssl:0")
	newPeer(t, tls.Client(dial(), config)).greet()
	unanswered(newPeer(t, tls.Client(dial(), stranger(t))))
	dial = r.listen("ptcp:0")
	for range MaxAccepted {
		newPeer(t, dial()).next()
	}
	unanswered(newPeer(t, dial()))
}

func TestTheSwitchCallsAgainAndTrustsOnlyItsAuthority(t *testing.T) {
	config := credentials(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	r := newRig(t, Config{TLS: config})
	target, err := ParseController("ssl:" + listener.Addr().String())
	must(t, err)
	must(t, r.agent.Connect(target))
	accept := func(config *tls.Config) *peer {
		conn, err := listener.Accept()
		must(t, err)
		return newPeer(t, tls.Server(conn, config))
	}
	unanswered(accept(stranger(t)))
	accept(config).greet().Close()
	accept(config).greet()
	equal(t, "connected", r.agent.Controllers()[0].Connected, true)
}
