package identity

import (
	"cmp"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/textfile"
)

// Credentials are what a switch holds. They do not change: Renewed makes new ones.
type Credentials struct {
	Peer
	Root, Certificate *x509.Certificate
	Private           ed25519.PrivateKey
}

func assemble(root, certificate *x509.Certificate, key ed25519.PrivateKey) (*Credentials, error) {
	peer, err := peerOf(certificate)
	if err != nil {
		return nil, err
	}
	if !peer.Key.Equal(key.Public()) || certificate.CheckSignatureFrom(root) != nil {
		return nil, errors.New("the key and the certificates do not belong together")
	}
	return &Credentials{peer, root, certificate, key}, nil
}

// Renewed returns the credentials with a newer certificate for the same switch.
func (c *Credentials) Renewed(der []byte) (*Credentials, error) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	renewed, err := assemble(c.Root, certificate, c.Private)
	if err == nil && (renewed.ID != c.ID || renewed.Issued.Before(c.Issued)) {
		return nil, errors.New("the certificate is older, or for another switch")
	}
	return renewed, err
}

const (
	joinHeading = "Weir join file, version "
	joinVersion = 1
)

// JoinFile is the text that `weir switch --join` reads. It holds the private key.
func (c *Credentials) JoinFile() []byte {
	key, _ := x509.MarshalPKCS8PrivateKey(c.Private) // fails only for other kinds of key
	return slices.Concat(fmt.Appendf(nil, "%s%d\nSwitch %s. Keep this file secret.\n", joinHeading, joinVersion, c.Name),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Root.Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Certificate.Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
}

// ReadJoinFile reads what JoinFile wrote.
func ReadJoinFile(path string) (*Credentials, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	c, err := parseJoinFile(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n  make a new one on the controller: weir enroll NAME", path, err)
	}
	return c, nil
}

func parseJoinFile(text string) (*Credentials, error) {
	var version int
	if _, err := fmt.Sscanf(text, joinHeading+"%d", &version); err != nil {
		return nil, errors.New("this is not a join file")
	}
	if version != joinVersion {
		return nil, fmt.Errorf("this join file has version %d, and this program reads version %d", version, joinVersion)
	}
	var parts [3][]byte
	rest := []byte(text)
	for i := range parts {
		var block *pem.Block
		if block, rest = pem.Decode(rest); block == nil {
			return nil, errors.New("the join file is cut short")
		}
		parts[i] = block.Bytes
	}
	root, err1 := x509.ParseCertificate(parts[0])
	certificate, err2 := x509.ParseCertificate(parts[1])
	key, err3 := x509.ParsePKCS8PrivateKey(parts[2])
	private, ok := key.(ed25519.PrivateKey)
	if cmp.Or(err1, err2, err3) != nil || !ok {
		return nil, errors.New("the join file is damaged")
	}
	return assemble(root, certificate, private)
}

// ClientTLS is the switch's side of the channel. refused hears why a
// controller's certificate was not accepted.
func (c *Credentials) ClientTLS(refused func(error)) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{Protocol}, ServerName: controllerName,
		Certificates: []tls.Certificate{{Certificate: [][]byte{c.Certificate.Raw}, PrivateKey: c.Private}},
		// The callback stands in for the usual check, to tell its causes apart.
		InsecureSkipVerify: true,
		VerifyPeerCertificate: func(chain [][]byte, _ [][]*x509.Certificate) error {
			_, err := verify(c.Root, chain[0], x509.ExtKeyUsageServerAuth, time.Now())
			if err != nil {
				refused(err)
			}
			return err
		},
	}
}
