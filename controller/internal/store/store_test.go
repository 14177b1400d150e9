package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
)

const numbers Table[int] = "numbers"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, got any, want string) {
	t.Helper()
	if fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func follow(t *testing.T, s *Store) *[]string {
	heard := new([]string)
	must(t, numbers.Follow(s, func(name string, n *int) { *heard = append(*heard, fmt.Sprint(name, "=", *cmp.Or(n, new(-1)))) }))
	return heard
}

func scanned(t *testing.T, s *Store, from, to string, reverse bool, limit int) (keys string) {
	must(t, s.Scan(from, to, reverse, func(c Change) bool { keys += c.Key + string(c.Value); limit--; return limit != 0 }))
	return keys
}

// An opener opens the same storage each time that it is called.
type opener func() (*Store, error)

// suite is what every backend must do. fresh makes empty storage.
func suite(t *testing.T, fresh func(*testing.T) opener) {
	run := func(name string, test func(t *testing.T, s *Store, reopen func() *Store)) {
		t.Run(name, func(t *testing.T) {
			open := fresh(t)
			s, err := open()
			must(t, err)
			defer func() { must(t, s.Close()) }()
			test(t, s, func() *Store {
				must(t, s.Close())
				s, err = open()
				must(t, err)
				return s
			})
		})
	}
	run("a failed transaction leaves nothing", func(t *testing.T, s *Store, reopen func() *Store) {
		heard := follow(t, s)
		expect(t, s.Update(func(tx *Tx) error {
			numbers.Put(tx, "a", new(1))
			tx.Log("k", []byte("v"))
			expect(t, numbers.Names(tx), "[a]")
			return errors.New("no")
		}), "no")
		s = reopen()
		expect(t, append(*heard, *follow(t, s)...), "[]")
		expect(t, scanned(t, s, "", "z", false, 0), "")
	})
	run("followers hear changes, which last", func(t *testing.T, s *Store, reopen func() *Store) {
		must(t, s.Update(func(tx *Tx) error { numbers.Put(tx, "b", new(2)); numbers.Put(tx, "a", new(1)); return nil }))
		heard := follow(t, s)
		must(t, s.Update(func(tx *Tx) error {
			numbers.Put(tx, "c", new(3))
			numbers.Put(tx, "b", new(2))
			numbers.Delete(tx, "a")
			Table[int]("numbers2").Put(tx, "d", new(4))
			tx.Log("k", []byte("v"))
			return nil
		}))
		expect(t, *heard, "[a=1 b=2 c=3 a=-1]")
		s = reopen()
		expect(t, *follow(t, s), "[b=2 c=3]")
		expect(t, scanned(t, s, "", "z", false, 0), "kv")
	})
	run("transactions lose no update", func(t *testing.T, s *Store, _ func() *Store) {
		var writers sync.WaitGroup
		for range 8 {
			writers.Go(func() {
				expect(t, s.Update(func(tx *Tx) error {
					numbers.Put(tx, "n", new(*cmp.Or(numbers.Get(tx, "n"), new(0))+1))
					return nil
				}), "<nil>")
			})
		}
		writers.Wait()
		expect(t, *follow(t, s), "[n=8]")
	})
	run("the journal scans both ways", func(t *testing.T, s *Store, _ func() *Store) {
		must(t, s.Write([]Change{{"d", []byte{}}, {"b", []byte("1")}, {"c", []byte("2")}, {"a", []byte("0")}}))
		expect(t, scanned(t, s, "b", "d", false, 0), "b1c2")
		expect(t, scanned(t, s, "b", "d", true, 0), "c2b1")
		expect(t, scanned(t, s, "", "z", true, 2), "dc2")
		expect(t, scanned(t, s, "", "a", true, 0), "")
		must(t, s.Write([]Change{{Key: "a"}, {Key: "absent"}}))
		expect(t, scanned(t, s, "", "z", false, 1), "b1")
	})
}

func TestFile(t *testing.T) {
	suite(t, func(t *testing.T) opener {
		path := filepath.Join(t.TempDir(), "store.db")
		return func() (*Store, error) { return OpenFile(path) }
	})
}

func TestBadFileIsRefusedAndLeftAlone(t *testing.T) {
	replace := func(old, with string) func([]byte) []byte {
		return func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(old), []byte(with)) }
	}
	for name, damage := range map[string]func([]byte) []byte{
		"emptied":       func([]byte) []byte { return nil },
		"a stump":       func(b []byte) []byte { return b[:100] },
		"truncated":     func(b []byte) []byte { return b[:4*os.Getpagesize()] },
		"flipped value": replace("123456789", "123456780"),
		"flipped key":   replace("s/numbers/", "t/numbers/"),
		"random":        func(b []byte) []byte { _, _ = rand.NewChaCha8([32]byte{}).Read(b); return b },
		"newer":         nil,
	} {
		t.Run(name, func(t *testing.T) {
			path, want := filepath.Join(t.TempDir(), "store.db"), " is damaged"
			s, err := OpenFile(path)
			must(t, err)
			must(t, s.Update(func(tx *Tx) error { numbers.Put(tx, "a", new(123456789)); return nil }))
			if damage == nil {
				must(t, s.backend.commit([]Change{{formatKey, []byte(strconv.Itoa(Format + 1))}}))
				damage, want = bytes.Clone, "from a newer Weir"
			}
			must(t, s.Close())
			before, err := os.ReadFile(path)
			must(t, err)
			before = damage(before)
			must(t, os.WriteFile(path, before, 0o600))
			for range 2 { // a refusal leaves no lock behind
				if _, err := OpenFile(path); err == nil || strings.Count(err.Error(), want) != 1 || !strings.Contains(err.Error(), path) {
					t.Errorf("got %v, want %q", err, want)
				}
			}
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(before, after) {
				t.Errorf("the file was changed, %v", err)
			}
		})
	}
}
