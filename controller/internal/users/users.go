// Package users checks passwords, against the password file and an LDAP directory.
package users

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
)

const (
	maxName = 256
	timeout = 10 * time.Second // for one login
)

// ErrRefused is a wrong name or password. It does not say which.
var ErrRefused = errors.New("wrong name or password")

// Directory is the users of one registry. It is safe for concurrent use.
type Directory struct {
	accounts map[string]hash
	decoy    hash // the dearest hash, computed for unknown names
	ldap     *ldapServer
}

// New checks the hashes and reads the files that LDAP needs. It does not connect.
func New(r *registry.Registry, read registry.Reader) (*Directory, error) {
	d := &Directory{accounts: map[string]hash{}}
	for _, name := range slices.Sorted(maps.Keys(r.Accounts)) {
		h, err := parseHash(r.Accounts[name])
		if err != nil {
			return nil, fmt.Errorf("%[1]s: the password of %[2]s %[3]w\n  set it again: weir passwd -f %[1]s %[2]s", r.Path(r.Users.File), name, err)
		}
		if d.accounts[name] = h; h.memory*h.passes > d.decoy.memory*d.decoy.passes {
			d.decoy = h
		}
	}
	if r.Users.LDAP != nil {
		var err error
		if d.ldap, err = newLDAP(r, read); err != nil {
			return nil, r.Users.LDAP.At.Errorf("ldap: %w", err)
		}
	}
	return d, nil
}

// Authenticate gives the user with this name and password, leaving Expires to the
// caller. An error other than ErrRefused means that it could not tell. A name in
// the password file belongs to that file alone.
func (d *Directory) Authenticate(ctx context.Context, name, password string) (binding.User, error) {
	if name == "" || len(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) ||
		strings.EqualFold(name, registry.Unauthenticated) || password == "" || len(password) > MaxPassword {
		return binding.User{}, ErrRefused
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	h, local := d.accounts[name]
	if !local {
		h = d.decoy
	}
	if len(d.accounts) > 0 {
		if ok, err := h.matches(ctx, password); err != nil {
			return binding.User{}, err
		} else if ok && local {
			return binding.User{Name: name}, nil
		}
	}
	if local || d.ldap == nil {
		return binding.User{}, ErrRefused
	}
	user, err := d.ldap.authenticate(ctx, name, password)
	if _, taken := d.accounts[user.Name]; taken {
		return binding.User{}, ErrRefused
	}
	return user, err
}
