package identity

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyThisNetworksLiveSwitchesVerify(t *testing.T) {
	ours, _ := NewAuthority()
	theirs, _ := NewAuthority()
	now := time.Now()
	made, err := ours.Enroll("s1", now, time.Hour)
	if err != nil {
		t.Fatal(err)
	}
	c, err := parseJoinFile(string(made.JoinFile()))
	if err != nil {
		t.Fatal(err)
	}
	if peer, err := Verify(ours.Root, c.Certificate.Raw, now); err != nil || peer.Name != "s1" || peer.ID != made.ID || !peer.ID.IsStation() {
		t.Errorf("%+v, %v", peer, err)
	}
	_, foreign := Verify(theirs.Root, c.Certificate.Raw, now)
	_, expired := Verify(ours.Root, c.Certificate.Raw, now.Add(2*time.Hour))
	_, root := Verify(ours.Root, ours.Root.Raw, now)
	posing := c.ClientTLS(func(error) {}).VerifyPeerCertificate([][]byte{c.Certificate.Raw}, nil)
	if got := fmt.Sprint([]string{Reason(foreign), Reason(expired), Reason(root), Reason(posing)}); got != "[foreign expired foreign foreign]" {
		t.Error(got)
	}
	other, _ := ours.Enroll("s1", now, time.Hour)
	later, _ := ours.Renew(c.Peer, now.Add(time.Minute), time.Hour)
	if _, err := c.Renewed(other.Certificate.Raw); err == nil {
		t.Error("took another switch's certificate")
	}
	if renewed, err := c.Renewed(later.Raw); err != nil || !renewed.Expires.After(c.Expires) {
		t.Errorf("renewal: %v", err)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestACertificateHoldsFromADayBeforeItsIssueUntilItsEnd(t *testing.T) {
	a, now := must(NewAuthority()), time.Now().Truncate(time.Second)
	c := must(a.Enroll("s1", now, time.Hour))
	for at, want := range map[time.Duration]error{-24*time.Hour - 1: ErrExpired, -24 * time.Hour: nil, time.Hour: nil, time.Hour + 1: ErrExpired} {
		if _, err := Verify(a.Root, c.Certificate.Raw, now.Add(at)); !errors.Is(err, want) {
			t.Errorf("at %v: %v", at, err)
		}
	}
}

func TestOnlyASwitchsCertificateNamesASwitch(t *testing.T) {
	a := must(NewAuthority())
	c := must(a.Enroll("s1", time.Now(), time.Hour))
	signed := func(form x509.Certificate) []byte { return must(a.sign(&form, c.Key, time.Now(), time.Hour)).Raw }
	for name, der := range map[string][]byte{
		"garbage":    {1, 2, 3},
		"no ID":      signed(x509.Certificate{ExtKeyUsage: c.Certificate.ExtKeyUsage}),
		"a server's": signed(x509.Certificate{Subject: c.Certificate.Subject, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}),
	} {
		if _, err := Verify(a.Root, der, time.Now()); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if _, err := peerOf(&x509.Certificate{Subject: c.Certificate.Subject}); err == nil {
		t.Error("a certificate without an Ed25519 key was accepted")
	}
}

func TestARenewalMustBeNewerAndForTheSameSwitch(t *testing.T) {
	a, now := must(NewAuthority()), time.Now()
	c, other := must(a.Enroll("s1", now, time.Hour)), must(a.Enroll("s1", now, time.Hour))
	for name, der := range map[string][]byte{
		"garbage":         {1, 2, 3},
		"older":           must(a.Renew(c.Peer, now.Add(-time.Second), time.Hour)).Raw,
		"another ID":      must(a.Renew(Peer{Name: "s1", ID: other.ID, Key: c.Key}, now, time.Hour)).Raw,
		"another key":     must(a.Renew(Peer{Name: "s1", ID: c.ID, Key: other.Key}, now, time.Hour)).Raw,
		"another network": must(must(NewAuthority()).Renew(c.Peer, now, time.Hour)).Raw,
	} {
		if _, err := c.Renewed(der); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if _, err := c.Renewed(c.Certificate.Raw); err != nil {
		t.Error("one of the same second was refused:", err)
	}
}

func TestABadJoinFileIsRefusedWithTheCause(t *testing.T) {
	c := must(must(NewAuthority()).Enroll("s1", time.Now(), time.Hour))
	good, path := string(c.JoinFile()), filepath.Join(t.TempDir(), "join")
	cases := map[string]string{"hello": "not a join file", strings.Replace(good, "version 1", "version 2", 1): "version 2", good[:len(good)-40]: "cut short"}
	for _, der := range [][]byte{c.Root.Raw, c.Certificate.Raw, must(x509.MarshalPKCS8PrivateKey(c.Private))} {
		cases[strings.Replace(good, base64.StdEncoding.EncodeToString(der)[:64], strings.Repeat("A", 64), 1)] = "damaged"
	}
	for text, want := range cases {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := ReadJoinFile(path); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// handshake gives the error at each end.
func handshake(client, server *tls.Config) (atClient, atServer error) {
	near, far := net.Pipe()
	defer near.Close()
	result := make(chan error, 1)
	go func() { result <- tls.Server(far, server).Handshake(); far.Close() }()
	go func() { time.Sleep(time.Second); far.Close() }() // if both ends write at once
	atClient = tls.Client(near, client).Handshake()
	_, _ = io.Copy(io.Discard, near)
	return atClient, <-result
}

func TestEachEndOfAHandshakeProvesItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		defer time.Sleep(time.Minute)
		ours, theirs := must(NewAuthority()), must(NewAuthority())
		member := func(a *Authority, life time.Duration) *tls.Config {
			return must(a.Enroll("s1", time.Now(), life)).ClientTLS(func(error) {})
		}
		server := func(a *Authority, lastWord error) *tls.Config {
			return must(a.ServerTLS(func(Peer, error) error { return lastWord }))
		}
		if a, b := handshake(member(ours, time.Hour), server(ours, nil)); a != nil || b != nil {
			t.Fatal(a, b)
		}
		if err, _ := handshake(member(ours, time.Hour), server(theirs, nil)); !errors.Is(err, ErrForeign) {
			t.Errorf("another network's controller gives %v", err)
		}
		if _, err := handshake(member(ours, time.Hour), server(ours, ErrRevoked)); !errors.Is(err, ErrRevoked) {
			t.Errorf("a revoked switch gives %v", err)
		}
		for name, change := range map[string]func(*tls.Config){
			"no certificate":   func(c *tls.Config) { c.Certificates = nil },
			"foreign":          func(c *tls.Config) { c.Certificates = member(theirs, time.Hour).Certificates },
			"expired":          func(c *tls.Config) { c.Certificates = member(ours, -time.Hour).Certificates },
			"another protocol": func(c *tls.Config) { c.NextProtos = []string{"weir/0"} },
		} {
			client := member(ours, time.Hour)
			change(client)
			if _, err := handshake(client, server(ours, nil)); err == nil {
				t.Errorf("%s was accepted", name)
			}
		}
		// A resumed session would skip the check of the certificate.
		if s := server(ours, nil); !s.SessionTicketsDisabled || min(s.MinVersion, member(ours, time.Hour).MinVersion) != tls.VersionTLS13 || s.ClientAuth != tls.RequireAnyClientCert {
			t.Error("every handshake must be a full one of TLS 1.3")
		}
	})
}
