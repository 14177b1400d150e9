package store

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// Table is the part of the state whose keys start with a name, and whose values
// are a type as JSON.
type Table[T any] string

func (t Table[T]) key(name string) string { return statePrefix + string(t) + "/" + name }

func (t Table[T]) decode(c Change) (*T, error) {
	if c.Value == nil {
		return nil, nil
	}
	value := new(T)
	if err := json.Unmarshal(c.Value, value); err != nil {
		return nil, fmt.Errorf("the record %q %w: %w", c.Key, ErrDamaged, err)
	}
	return value, nil
}

// Get returns a copy of a value, or nil. Follow has refused any that is damaged.
func (t Table[T]) Get(tx *Tx, name string) *T {
	value, _ := t.decode(Change{Value: tx.get(t.key(name))})
	return value
}

// Has reports whether there is a value.
func (t Table[T]) Has(tx *Tx, name string) bool { return tx.get(t.key(name)) != nil }

// Put stores a value.
func (t Table[T]) Put(tx *Tx, name string, value *T) {
	data, err := json.Marshal(value)
	if err != nil {
		panic(err) // records hold plain data
	}
	if !bytes.Equal(data, tx.get(t.key(name))) {
		tx.set(t.key(name), data)
	}
}

// Delete removes a value if there is one.
func (t Table[T]) Delete(tx *Tx, name string) {
	if t.Has(tx, name) {
		tx.set(t.key(name), nil)
	}
}

// Names lists the table's names in order. It takes time for all of the state.
func (t Table[T]) Names(tx *Tx) (names []string) {
	prefix := t.key("")
	for _, layer := range []map[string][]byte{tx.state, tx.changed} {
		for key := range layer {
			if name, ok := strings.CutPrefix(key, prefix); ok && tx.get(key) != nil {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Follow tells hear of each value there is, and then of each change in order,
// whoever makes it. A deleted value is nil. hear must not call the store.
func (t Table[T]) Follow(s *Store, hear func(name string, value *T)) error {
	f := follower{t.key(""), func(c Change) error {
		value, err := t.decode(c)
		if err == nil {
			hear(c.Key[len(t.key("")):], value)
		}
		return err
	}}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range t.Names(&Tx{state: s.state}) {
		if err := f.hear(Change{t.key(name), s.state[t.key(name)]}); err != nil {
			return err
		}
	}
	s.followers = append(s.followers, f)
	return nil
}
