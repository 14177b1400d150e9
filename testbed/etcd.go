package testbed

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	crand "crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"
)

const (
	etcdMembers            = 3
	etcdPort, etcdPeerPort = 2379, 2380
	// Each replica and each member has these files in its state directory.
	storeCA, storeCert, storeKey = "store-ca.pem", "store-cert.pem", "store-key.pem"
)

// etcds names the members of the replicas' store, if the lab has replicas.
func (f *File) etcds() []string {
	if !f.replicated() {
		return nil
	}
	return numbered("etcd", etcdMembers)
}

func (f *File) isEtcd(name string) bool { return slices.Contains(f.etcds(), name) }

func (f *File) checkEtcd() error {
	if _, err := exec.LookPath("etcd"); err != nil && f.replicated() {
		return errors.New("a lab with replicas runs etcd, which is not on PATH\n  install it: apt install etcd-server")
	}
	return nil
}

func (n *Node) endpoint(port uint16) string {
	return netip.AddrPortFrom(n.uplink.Addr(), port).String()
}

// storeSettings are the lines of network.yaml that lead to the lab's etcd.
func (l *Lab) storeSettings() string {
	var hosts []string
	for _, n := range l.named(l.file.etcds()) {
		hosts = append(hosts, n.endpoint(etcdPort))
	}
	return fmt.Sprintf("\nstore: etcd://%s/weir\nstore-ca: %s\nstore-cert: %s\nstore-key: %s\n", strings.Join(hosts, ","), storeCA, storeCert, storeKey)
}

func (l *Lab) etcdCommand(n *Node) []string {
	var cluster []string
	for _, member := range l.named(l.file.etcds()) {
		cluster = append(cluster, member.name+"=https://"+member.endpoint(etcdPeerPort))
	}
	clients, peers := "https://"+n.endpoint(etcdPort), "https://"+n.endpoint(etcdPeerPort)
	args := []string{
		"env", "ETCD_UNSUPPORTED_ARCH=" + runtime.GOARCH, // without which 3.4 refuses arm64
		"etcd", "--name", n.name, "--data-dir", l.path(n.name, "data"), "--initial-cluster", strings.Join(cluster, ","),
		"--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
		"--heartbeat-interval", "50", "--election-timeout", "400", "--pre-vote", "--logger", "zap", "--log-level", "error",
	}
	for _, side := range []string{"--", "--peer-"} {
		args = append(args, side+"client-cert-auth", side+"trusted-ca-file", l.path(n.name, storeCA),
			side+"cert-file", l.path(n.name, storeCert), side+"key-file", l.path(n.name, storeKey))
	}
	return args
}

// startEtcd gives the members and the replicas their certificates, and runs the
// members until they have a leader.
func (l *Lab) startEtcd(ctx context.Context) error {
	members := l.named(l.file.etcds())
	ca, err := certify(&x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}, "lab", nil)
	if err != nil {
		return err
	}
	var own *tls.Certificate
	for _, n := range slices.Concat(members, l.named(l.file.controllers())) {
		if own, err = n.certifyForStore(ca); err != nil {
			return err
		}
	}
	config := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{*own}, MinVersion: tls.VersionTLS12}
	config.RootCAs.AddCert(ca.Leaf)
	if err := together(members, func(n *Node) error { return n.Start(ctx) }); err != nil {
		return err
	}
	return together(members, func(n *Node) error {
		client := n.httpClient(config)
		err := l.retry(ctx, func(ctx context.Context) error {
			_, err := get(ctx, client, "https://"+n.endpoint(etcdPort)+"/health")
			return err
		})
		if err != nil {
			return fmt.Errorf("%s found no leader: %w\n%s", n.name, err, lastLines(n.Log()))
		}
		return nil
	})
}

// httpClient makes a new connection from inside the node for each request.
func (n *Node) httpClient(config *tls.Config) *http.Client {
	return &http.Client{Timeout: n.lab.options.Patience, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: config, DialContext: n.dial}}
}

func (n *Node) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = n.Enter(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

func (n *Node) certifyForStore(ca *tls.Certificate) (*tls.Certificate, error) {
	own, err := certify(&x509.Certificate{
		IPAddresses: []net.IP{n.uplink.Addr().AsSlice()}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, n.name, ca)
	if err != nil {
		return nil, err
	}
	key, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
	write := func(name, kind string, der []byte) error {
		return os.WriteFile(n.lab.path(n.name, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
	}
	return own, cmp.Or(err, write(storeCA, "CERTIFICATE", ca.Leaf.Raw), write(storeCert, "CERTIFICATE", own.Leaf.Raw), write(storeKey, "PRIVATE KEY", key))
}

// certify makes a key and its certificate, which signs itself if ca is nil.
func certify(template *x509.Certificate, name string, ca *tls.Certificate) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), crand.Reader)
	if err != nil {
		return nil, err
	}
	template.Subject, template.BasicConstraintsValid = pkix.Name{Organization: []string{name}}, true
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	ca = cmp.Or(ca, &tls.Certificate{Leaf: template, PrivateKey: key})
	der, err := x509.CreateCertificate(crand.Reader, template, ca.Leaf, key.Public(), ca.PrivateKey)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}
