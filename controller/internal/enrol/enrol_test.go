package enrol

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type rig struct {
	*Office
	t       *testing.T
	changes int
}

func newRig(t *testing.T) *rig {
	s, err := store.OpenFile(filepath.Join(t.TempDir(), "store.db"))
	must(t, err)
	t.Cleanup(func() { s.Close() })
	r := &rig{t: t}
	r.Office, err = Open(s, func() { r.changes++ })
	must(t, err)
	return r
}

// enrolled gives a new switch as its join file describes it.
func (r *rig) enrolled(name string, life time.Duration) identity.Peer {
	text, err := r.Enroll(name, life)
	must(r.t, err)
	path := filepath.Join(r.t.TempDir(), "join")
	must(r.t, os.WriteFile(path, text, 0o600))
	c, err := identity.ReadJoinFile(path)
	must(r.t, err)
	return c.Peer
}

func TestACertificateEndsWithItsRevocationOrItsSuccessor(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"revoked":        func(r *rig) { must(r.t, r.Revoke("s1")) },
		"enrolled again": func(r *rig) { must(r.t, r.Admit(r.enrolled("s1", time.Hour))) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			p, other := r.enrolled("s1", time.Hour), r.enrolled("s2", time.Hour)
			must(t, r.Admit(p))
			before := r.changes
			end(r)
			if r.changes == before {
				t.Error("nobody was told")
			}
			restarted, err := Open(r.store, func() {})
			must(t, err)
			for _, o := range []*Office{r.Office, restarted} {
				_, renewal := o.Renew(p, time.Hour)
				if !errors.Is(o.Admit(p), identity.ErrRevoked) || !errors.Is(renewal, identity.ErrRevoked) {
					t.Errorf("admission gives %v, and renewal %v", o.Admit(p), renewal)
				}
				if !slices.Equal(o.Revoked(), []packet.MAC{p.ID}) || o.Members()["s1"] == p.ID || o.Members()["s2"] != other.ID {
					t.Errorf("revoked %v, members %v", o.Revoked(), o.Members())
				}
				must(t, o.Admit(other))
			}
		})
	}
}

func TestAStrangerIsNeitherAdmittedNorRevoked(t *testing.T) {
	r := newRig(t)
	if r.Admit(identity.Peer{Name: "s1"}) == nil || r.Revoke("s1") == nil {
		t.Error("a switch that was never enrolled counts as a member")
	}
}

func TestARevocationIsListedUntilADayAfterTheLastCertificateEnds(t *testing.T) {
	const day = 24 * time.Hour
	for name, c := range map[string]struct {
		life, renewal, wait time.Duration
		listed              bool
	}{
		"live":                  {life: 9 * day, wait: 2 * day, listed: true},
		"ended a day ago":       {life: time.Hour, wait: time.Hour + day, listed: true},
		"ended earlier":         {life: time.Hour, wait: time.Hour + day + time.Second},
		"renewed for longer":    {life: time.Hour, renewal: 9 * day, wait: 2 * day, listed: true},
		"renewed for less long": {life: 9 * day, renewal: time.Hour, wait: 2 * day, listed: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t)
			p := r.enrolled("s1", c.life)
			if !p.Expires.Equal(time.Now().Add(c.life)) {
				t.Errorf("%s: the certificate lasts until %v", name, p.Expires)
			}
			if c.renewal != 0 {
				renewed, err := r.Renew(p, c.renewal)
				must(t, err)
				if !renewed.NotAfter.Equal(time.Now().Add(c.renewal)) {
					t.Errorf("%s: the renewal lasts until %v", name, renewed.NotAfter)
				}
			}
			must(t, r.Revoke("s1"))
			time.Sleep(c.wait)
			r.enrolled("s2", time.Hour)
			must(t, r.Revoke("s2"))
			if listed := slices.Contains(r.Revoked(), p.ID); listed != c.listed {
				t.Errorf("%s: listed is %v", name, listed)
			}
		})
	}
}

func TestSecretsBelongToOneNetworkAndOnePurpose(t *testing.T) {
	r := newRig(t)
	replica, err := Open(r.store, func() {})
	must(t, err)
	own := r.Secret("a")
	if !bytes.Equal(own, replica.Secret("a")) || bytes.Equal(own, r.Secret("b")) || bytes.Equal(own, newRig(t).Secret("a")) {
		t.Error("only a replica may derive the same secret, and only for the same purpose")
	}
}

func TestADamagedAuthorityIsRefused(t *testing.T) {
	r := newRig(t)
	root, seed := r.authority.Root.Raw, r.authority.Key.Seed()
	for _, damaged := range []any{keys{root, seed[1:]}, keys{root[1:], seed}, "text"} {
		must(t, r.store.Update(func(tx *store.Tx) error { store.Table[any](authorities).Put(tx, "1", &damaged); return nil }))
		if _, err := Open(r.store, func() {}); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("%v gives %v", damaged, err)
		}
	}
}

func TestNothingIsGrantedOrRevokedWithoutTheStore(t *testing.T) {
	r := newRig(t)
	p := r.enrolled("s1", time.Hour)
	must(t, r.store.Close())
	_, enrolment := r.Enroll("s2", time.Hour)
	_, renewal := r.Renew(p, 2*time.Hour)
	if revocation := r.Revoke("s1"); enrolment == nil || renewal == nil || revocation == nil {
		t.Error(enrolment, renewal, revocation)
	}
}
