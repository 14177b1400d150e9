package identity

import (
	"crypto/x509"
	"testing"
	"time"
)

// FuzzJoinFile changes the text, and also the certificate inside its base64.
func FuzzJoinFile(f *testing.F) {
	a, err := NewAuthority()
	if err != nil {
		f.Fatal(err)
	}
	c, err := a.Enroll("s1", time.Now(), time.Hour)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(c.JoinFile()), c.Certificate.Raw)
	f.Fuzz(func(t *testing.T, text string, der []byte) {
		changed := *c
		changed.Certificate = &x509.Certificate{Raw: der}
		if got, err := parseJoinFile(string(changed.JoinFile())); err == nil && (got.ID != c.ID || got.Name != c.Name) {
			t.Errorf("the switch became %s", got.Name)
		}
		if got, err := parseJoinFile(text); err == nil && !got.Key.Equal(got.Private.Public()) {
			t.Error("the key is not the certificate's")
		}
	})
}
