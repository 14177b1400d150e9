// Package store keeps what a controller must not lose.
//
// There are two kinds of record. State is small: every controller holds all of
// it in memory, changes it in transactions, and follows its changes. The journal
// is large, and is only appended to, scanned and trimmed.
package store

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"
)

// Format is the version of the keys and values, in every backend.
const Format = 1

const (
	statePrefix   = "s/"
	journalPrefix = "j/"
	formatKey     = "format"
)

// Change sets a key, or deletes it if Value is nil.
type Change struct {
	Key   string
	Value []byte
}

// A backend is an ordered map on stable storage.
type backend interface {
	// commit makes all the changes or none. Once it returns they survive a crash.
	commit(changes []Change) error
	// scan yields the records from one key up to another.
	scan(from, to string, reverse bool, yield func(Change) bool) error
	close() error
}

// Store is a controller's view of a backend.
type Store struct {
	backend backend
	shared  *shared // nil for the embedded store

	mu        sync.Mutex // held while a transaction or a follower runs
	state     map[string][]byte
	followers []follower
}

type follower struct {
	prefix string
	hear   func(Change) error
}

// ErrDamaged marks a store or backup that cannot be trusted.
var ErrDamaged = errors.New("is damaged")

// after is the first key that sorts behind every key with this prefix.
func after(prefix string) string { return prefix + "\xff" }

// open checks a backend's format and reads its state.
func open(b backend) (*Store, error) {
	s, format, empty := &Store{backend: b, state: map[string][]byte{}}, "", true
	err := b.scan(statePrefix, after(statePrefix), false, func(c Change) bool {
		s.state[c.Key], empty = c.Value, false
		return true
	})
	if err == nil { // last, since a replica that is making the store writes it first
		err = b.scan(formatKey, after(formatKey), false, func(c Change) bool { format = string(c.Value); return true })
	}
	switch {
	case err != nil:
	case format == "" && empty:
		err = b.commit([]Change{{formatKey, []byte(strconv.Itoa(Format))}})
	default:
		err = checkFormat(format)
	}
	if err != nil {
		return nil, errors.Join(err, b.close())
	}
	return s, nil
}

func checkFormat(text string) error {
	if text == restoring {
		return fmt.Errorf("%w: a restore into it is under way, or was cut short", ErrDamaged)
	}
	format, err := strconv.Atoi(text)
	if err != nil || format < 1 {
		return fmt.Errorf("%w: it does not say its format", ErrDamaged)
	}
	if format > Format {
		return fmt.Errorf("has format %d, from a newer Weir; this one reads format %d", format, Format)
	}
	return nil
}

// Close releases the backend.
func (s *Store) Close() error {
	if s.shared != nil {
		s.leave()
	}
	return s.backend.close()
}

// Tx is a transaction. It sees its own changes.
type Tx struct {
	state   map[string][]byte
	changed map[string][]byte
	order   []string
}

func (tx *Tx) get(key string) []byte {
	if value, ok := tx.changed[key]; ok {
		return value
	}
	return tx.state[key]
}

func (tx *Tx) set(key string, value []byte) {
	if _, ok := tx.changed[key]; !ok {
		tx.order = append(tx.order, key)
	}
	tx.changed[key] = value
}

// Log adds a journal record that is stored together with the changes.
func (tx *Tx) Log(key string, value []byte) { tx.set(journalPrefix+key, value) }

// Update runs a transaction. When it returns nil, the changes are safe and the
// followers have heard them. After an error from etcd they may yet appear.
// change may run more than once, so it must leave
// everything but the transaction alone. No lock that a follower takes may be held.
func (s *Store) Update(change func(*Tx) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for start := time.Now(); ; {
		if err := s.attempt(change); !errors.Is(err, errBehind) || time.Since(start) > updateTimeout {
			return err
		}
	}
}

func (s *Store) attempt(change func(*Tx) error) error {
	if s.shared != nil {
		return s.attemptShared(change)
	}
	changes, err := s.run(change)
	if err != nil || len(changes) == 0 {
		return err
	}
	if err := s.backend.commit(changes); err != nil {
		return err
	}
	return s.deliver(changes)
}

// run lists what a transaction would change.
func (s *Store) run(change func(*Tx) error) ([]Change, error) {
	tx := &Tx{state: s.state, changed: map[string][]byte{}}
	if err := change(tx); err != nil {
		return nil, err
	}
	changes := make([]Change, len(tx.order))
	for i, key := range tx.order {
		changes[i] = Change{key, tx.changed[key]}
	}
	return changes, nil
}

func (s *Store) deliver(changes []Change) (err error) {
	for _, c := range changes {
		if !strings.HasPrefix(c.Key, statePrefix) {
			continue
		}
		if s.state[c.Key] = c.Value; c.Value == nil {
			delete(s.state, c.Key)
		}
		for _, f := range s.followers {
			if strings.HasPrefix(c.Key, f.prefix) {
				err = errors.Join(err, f.hear(c))
			}
		}
	}
	return err
}

// Write appends to the journal, or trims it by records without a value.
func (s *Store) Write(records []Change) error {
	changes := make([]Change, len(records))
	for i, r := range records {
		changes[i] = Change{journalPrefix + r.Key, r.Value}
	}
	if s.shared != nil {
		return s.shared.write(changes)
	}
	return s.backend.commit(changes)
}

// Scan yields the journal's records from one key up to another. yield must not
// call the store.
func (s *Store) Scan(from, to string, reverse bool, yield func(Change) bool) error {
	return s.backend.scan(journalPrefix+from, journalPrefix+to, reverse, func(c Change) bool {
		return yield(Change{c.Key[len(journalPrefix):], c.Value})
	})
}
