package portal

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"math/big"
	"net"
	"net/netip"
	"time"
)

// SelfSigned makes a certificate from a secret. The same arguments give the same
// bytes, so an exception made in a browser outlives a restart and suits every replica.
func SelfSigned(name string, ip netip.Addr, secret []byte) (*tls.Certificate, error) {
	if len(secret) < 16 {
		return nil, errors.New("the portal's secret must have at least 16 bytes")
	}
	seed, err := hkdf.Key(sha256.New, secret, nil, "weir portal key 1", 32)
	if err != nil {
		return nil, err
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), seed)
	if err != nil {
		return nil, err
	}
	// Browsers refuse two certificates with one issuer and serial number.
	serial, err := hkdf.Key(sha256.New, secret, nil, "weir portal serial 1 "+name+" "+ip.String(), 16)
	if err != nil {
		return nil, err
	}
	form := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(serial), Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(2120, 1, 1, 0, 0, 0, 0, time.UTC),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, BasicConstraintsValid: true,
	}
	if ip.IsValid() {
		form.IPAddresses = []net.IP{ip.AsSlice()}
	}
	der, err := x509.CreateCertificate(nil, form, form, key.Public(), key) // no randomness: RFC 6979
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}
