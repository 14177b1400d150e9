package console

import (
	crand "crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/store"
)

const maxTokens = 1000

var tokenName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}$`)

// A token has 128 random bits, so a fast hash is enough.
type record struct {
	api.Token
	Hash string `json:"sha256"`
}

const table store.Table[record] = "tokens"

func hashOf(secret string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(secret))) }

// Tokens follows the tokens in a store, whichever replica changes them.
type Tokens struct {
	store  *store.Store
	mu     sync.Mutex
	byName map[string]record
}

// OpenTokens starts to follow.
func OpenTokens(s *store.Store) (*Tokens, error) {
	t := &Tokens{store: s, byName: map[string]record{}}
	return t, table.Follow(s, func(name string, r *record) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if delete(t.byName, name); r != nil {
			t.byName[name] = *r
		}
	})
}

// Create returns a new token, which cannot be shown again.
func (t *Tokens) Create(q api.TokenRequest) (string, error) {
	if !tokenName.MatchString(q.Name) {
		return "", errors.New("a token's name is up to 64 letters, digits and _.@-, and starts with a letter or digit")
	} else if q.Lifetime <= 0 {
		return "", errors.New("a token's lifetime must be more than 0")
	}
	secret, now := "weir1_"+crand.Text(), time.Now()
	if err := t.store.Update(func(tx *store.Tx) error {
		if old := table.Get(tx, q.Name); old != nil && now.Before(old.Expires) {
			return fmt.Errorf("there is a token %s already; to replace it, first run: weir token revoke %[1]s", q.Name)
		} else if old == nil && len(table.Names(tx)) >= maxTokens {
			return fmt.Errorf("there are %d tokens already; revoke some", maxTokens)
		}
		table.Put(tx, q.Name, &record{api.Token{Name: q.Name, Admin: q.Admin, Created: now, Expires: now.Add(q.Lifetime)}, hashOf(secret)})
		return nil
	}); err != nil {
		return "", err
	}
	return secret, nil
}

// Revoke forgets a token.
func (t *Tokens) Revoke(name string) error {
	return t.store.Update(func(tx *store.Tx) error {
		if !table.Has(tx, name) {
			return fmt.Errorf("there is no token %q; see: weir token list", name)
		}
		table.Delete(tx, name)
		return nil
	})
}

// List gives the tokens by name, expired ones too.
func (t *Tokens) List() []api.Token {
	t.mu.Lock()
	defer t.mu.Unlock()
	list := []api.Token{}
	for _, name := range slices.Sorted(maps.Keys(t.byName)) {
		list = append(list, t.byName[name].Token)
	}
	return list
}

// find compares hashes, so its timing tells nothing of a token.
func (t *Tokens) find(secret string, now time.Time) (api.Token, bool) {
	hash := hashOf(secret)
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.byName {
		if r.Hash == hash {
			return r.Token, now.Before(r.Expires)
		}
	}
	return api.Token{}, false
}
