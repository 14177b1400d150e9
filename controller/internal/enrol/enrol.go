// Package enrol keeps the network's certificate authority, and which switches
// belong to it.
package enrol

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

type keys struct {
	Root []byte `json:"root"`
	Seed []byte `json:"seed"`
}

// Member is an enrolled switch.
type Member struct {
	ID      packet.MAC `json:"id"`
	Expires time.Time  `json:"expires"` // its last certificate
}

const (
	authorities store.Table[keys]   = "authority"
	members     store.Table[Member] = "switch"
	revoked     store.Table[Member] = "revoked"
)

// Office issues and revokes certificates. It is safe for concurrent use.
type Office struct {
	store     *store.Store
	authority *identity.Authority

	mu      sync.Mutex
	members map[string]Member
	revoked map[string]packet.MAC
}

// Open makes the authority if the store has none. changed is called after each
// enrolment and revocation, and may use Admit, Member and Revoked.
func Open(s *store.Store, changed func()) (*Office, error) {
	o := &Office{store: s, members: map[string]Member{}, revoked: map[string]packet.MAC{}}
	fresh, err := identity.NewAuthority()
	if err != nil {
		return nil, err
	}
	var kept *keys
	if err := s.Update(func(tx *store.Tx) error {
		if !authorities.Has(tx, "1") {
			authorities.Put(tx, "1", &keys{fresh.Root.Raw, fresh.Key.Seed()})
		}
		kept = authorities.Get(tx, "1")
		return nil
	}); err != nil {
		return nil, err
	}
	if kept == nil || len(kept.Seed) != ed25519.SeedSize {
		return nil, fmt.Errorf("the certificate authority %w", store.ErrDamaged)
	}
	o.authority = &identity.Authority{Key: ed25519.NewKeyFromSeed(kept.Seed)}
	if o.authority.Root, err = x509.ParseCertificate(kept.Root); err != nil {
		return nil, fmt.Errorf("the certificate authority %w: %w", store.ErrDamaged, err)
	}
	follow := func(note func(string, *Member)) func(string, *Member) {
		return func(name string, m *Member) {
			o.mu.Lock()
			note(name, m)
			o.mu.Unlock()
			changed()
		}
	}
	return o, errors.Join(
		members.Follow(s, follow(func(name string, m *Member) {
			if delete(o.members, name); m != nil {
				o.members[name] = *m
			}
		})),
		revoked.Follow(s, follow(func(name string, m *Member) {
			if delete(o.revoked, name); m != nil {
				o.revoked[name] = m.ID
			}
		})))
}

// ServerTLS is identity.Authority's.
func (o *Office) ServerTLS(admit func(identity.Peer, error) error) (*tls.Config, error) {
	return o.authority.ServerTLS(admit)
}

// Secret derives a key that every replica of this network, and no one else, has.
func (o *Office) Secret(purpose string) []byte {
	mac := hmac.New(sha256.New, o.authority.Key.Seed())
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Enroll makes a switch's join file, and revokes any earlier one of that name.
func (o *Office) Enroll(name string, life time.Duration) ([]byte, error) {
	c, err := o.authority.Enroll(name, time.Now(), life)
	if err != nil {
		return nil, err
	}
	return c.JoinFile(), o.store.Update(func(tx *store.Tx) error {
		revoke(tx, name)
		members.Put(tx, name, &Member{c.ID, c.Expires})
		return nil
	})
}

// Revoke shuts a switch out.
func (o *Office) Revoke(name string) error {
	return o.store.Update(func(tx *store.Tx) error {
		if !revoke(tx, name) {
			return fmt.Errorf("no switch %q is enrolled%s", name, textfile.Suggest(name, slices.Values(members.Names(tx))))
		}
		return nil
	})
}

// revoke also shortens the list by the certificates that have run out.
func revoke(tx *store.Tx, name string) bool {
	m := members.Get(tx, name)
	if m == nil {
		return false
	}
	for _, id := range revoked.Names(tx) {
		if time.Since(revoked.Get(tx, id).Expires) > 24*time.Hour {
			revoked.Delete(tx, id)
		}
	}
	members.Delete(tx, name)
	revoked.Put(tx, m.ID.String(), m)
	return true
}

// Renew issues a new certificate to a switch that is still a member.
func (o *Office) Renew(p identity.Peer, life time.Duration) (*x509.Certificate, error) {
	certificate, err := o.authority.Renew(p, time.Now(), life)
	if err != nil {
		return nil, err
	}
	return certificate, o.store.Update(func(tx *store.Tx) error {
		m := members.Get(tx, p.Name)
		if m == nil || m.ID != p.ID {
			return identity.ErrRevoked
		}
		if certificate.NotAfter.After(m.Expires) {
			m.Expires = certificate.NotAfter
		}
		members.Put(tx, p.Name, m)
		return nil
	})
}

// Member looks a switch up by name.
func (o *Office) Member(name string) (Member, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	m, ok := o.members[name]
	return m, ok
}

// Admit refuses a switch whose certificate is good but no longer its name's.
func (o *Office) Admit(p identity.Peer) error {
	if m, ok := o.Member(p.Name); !ok || m.ID != p.ID {
		return identity.ErrRevoked
	}
	return nil
}

// Revoked lists the switches that others must not take for neighbors.
func (o *Office) Revoked() []packet.MAC {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.SortedFunc(maps.Values(o.revoked), packet.MAC.Compare)
}

// Members gives the ID of each enrolled switch, by its name.
func (o *Office) Members() map[string]packet.MAC {
	o.mu.Lock()
	defer o.mu.Unlock()
	ids := map[string]packet.MAC{}
	for name, m := range o.members {
		ids[name] = m.ID
	}
	return ids
}
