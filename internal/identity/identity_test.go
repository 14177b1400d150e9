package identity

import (
	"fmt"
	"testing"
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
