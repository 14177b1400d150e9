// Package identity is how switches and the controller prove who they are: one
// certificate authority for a network, and Ed25519 keys.
package identity

import (
	"cmp"
	"crypto/ed25519"
	crand "crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// The controller's certificate has this name and may only serve, and a switch's
// may only be a client, so that neither can pass for the other.
const (
	controllerName = "controller.weir.invalid"
	// Protocol names the control channel, with its version, in the TLS handshake.
	Protocol = "weir/1"

	// A switch without a clock of its own may boot a little in the past.
	backdate = 24 * time.Hour
)

// Peer is a switch as its certificate describes it.
type Peer struct {
	Name string
	// ID is drawn at enrolment. It is the switch's address and its datapath ID.
	ID              packet.MAC
	Key             ed25519.PublicKey
	Issued, Expires time.Time
}

func peerOf(certificate *x509.Certificate) (Peer, error) {
	id, err := packet.ParseMAC(certificate.Subject.SerialNumber)
	key, ok := certificate.PublicKey.(ed25519.PublicKey)
	if err != nil || !ok {
		return Peer{}, errors.New("the certificate is not a switch's")
	}
	return Peer{certificate.Subject.CommonName, id, key, certificate.NotBefore.Add(backdate), certificate.NotAfter}, nil
}

// Why a certificate is refused.
var (
	ErrForeign = errors.New("the certificate is from another network")
	ErrExpired = errors.New("the certificate has expired or is not yet valid")
	ErrRevoked = errors.New("the certificate was revoked")
)

// Reason is a word for a counter: foreign, expired, revoked or other.
func Reason(err error) string {
	for word, cause := range map[string]error{"foreign": ErrForeign, "expired": ErrExpired, "revoked": ErrRevoked} {
		if errors.Is(err, cause) {
			return word
		}
	}
	return "other"
}

func verify(root *x509.Certificate, der []byte, usage x509.ExtKeyUsage, now time.Time) (*x509.Certificate, error) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil || certificate.CheckSignatureFrom(root) != nil || !slices.Equal(certificate.ExtKeyUsage, []x509.ExtKeyUsage{usage}) {
		return nil, ErrForeign
	}
	if now.Before(certificate.NotBefore) || now.After(certificate.NotAfter) {
		return nil, ErrExpired
	}
	return certificate, nil
}

// Verify checks a switch's certificate against a network's root. It does not
// know of revocations.
func Verify(root *x509.Certificate, der []byte, now time.Time) (Peer, error) {
	certificate, err := verify(root, der, x509.ExtKeyUsageClientAuth, now)
	if err != nil {
		return Peer{}, err
	}
	return peerOf(certificate)
}

// Authority issues a network's certificates.
type Authority struct {
	Root *x509.Certificate
	Key  ed25519.PrivateKey
}

const century = 100 * 365 * 24 * time.Hour

// NewAuthority founds a network.
func NewAuthority() (*Authority, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "Weir"}, IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign}
	a := &Authority{Root: template, Key: key}
	a.Root, err = a.sign(template, public, time.Now(), century)
	return a, err
}

func (a *Authority) sign(template *x509.Certificate, key ed25519.PublicKey, now time.Time, life time.Duration) (*x509.Certificate, error) {
	template.NotBefore, template.NotAfter = now.Add(-backdate), now.Add(life)
	der, err := x509.CreateCertificate(crand.Reader, template, a.Root, key, a.Key)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Renew issues a new certificate to a switch, for the key that it has.
func (a *Authority) Renew(p Peer, now time.Time, life time.Duration) (*x509.Certificate, error) {
	return a.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: p.Name, SerialNumber: hex.EncodeToString(p.ID[:])}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}, p.Key, now, life)
}

// NewID draws a unicast, locally administered address.
func NewID() packet.MAC { return packet.MACFrom(rand.Uint64()&^(1<<40) | 2<<40) }

// Enroll makes a new switch.
func (a *Authority) Enroll(name string, now time.Time, life time.Duration) (*Credentials, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	certificate, err := a.Renew(Peer{Name: name, ID: NewID(), Key: public}, now, life)
	if err != nil {
		return nil, err
	}
	return assemble(a.Root, certificate, key)
}

// ServerTLS is the controller's side of the channel. admit hears of each
// certificate, with the error if it is bad, and has the last word on a good one.
func (a *Authority) ServerTLS(admit func(Peer, error) error) (*tls.Config, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	own, err := a.sign(&x509.Certificate{DNSNames: []string{controllerName}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}, public, time.Now(), century)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{Protocol}, SessionTicketsDisabled: true,
		Certificates: []tls.Certificate{{Certificate: [][]byte{own.Raw}, PrivateKey: key}},
		ClientAuth:   tls.RequireAnyClientCert,
		VerifyPeerCertificate: func(chain [][]byte, _ [][]*x509.Certificate) error {
			peer, err := Verify(a.Root, chain[0], time.Now())
			return cmp.Or(admit(peer, err), err)
		},
	}, nil
}

// PeerOf is the switch at the other end of a connection that ServerTLS accepted.
func PeerOf(state tls.ConnectionState) (Peer, error) { return peerOf(state.PeerCertificates[0]) }
