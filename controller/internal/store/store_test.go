package store

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/bbolt"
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

func TestOnlyAWholeBackupPasses(t *testing.T) {
	const heading, record, count = `{"weir_backup":1}` + "\n", `{"key":"cy9h"}` + "\n", `{"records":1}` + "\n" // the key is s/a
	packed := func(text string) []byte {
		var b bytes.Buffer
		w := gzip.NewWriter(&b)
		_, err := w.Write([]byte(text))
		must(t, errors.Join(err, w.Close()))
		return b.Bytes()
	}
	good := packed(heading + record + count)
	_, err := CheckBackup(bytes.NewReader(good))
	must(t, err)
	for name, data := range map[string][]byte{
		"not gzip": []byte(heading), "no checksum": good[:len(good)-4], "no count": packed(heading + record), "no heading": packed(record + record + count),
		"newer": packed(`{"weir_backup":2}` + "\n" + record + count), "wrong count": packed(heading + record + record + count),
		"two counts": packed(heading + record + count + `{"records":2}`), "after the count": packed(heading + record + count + record),
		"foreign key": packed(heading + `{"key":"dA=="}` + "\n" + count), "bad value": packed(heading + `{"key":"cy9h","value":1}` + "\n" + count),
		"long line": packed(heading + strings.Repeat(" ", maxLine) + record + count),
	} {
		if _, err := CheckBackup(bytes.NewReader(data)); err == nil {
			t.Errorf("%s passed", name)
		}
	}
}

func file(t *testing.T) (s *Store, path string) {
	path = filepath.Join(t.TempDir(), "store.db")
	return opened(t, func() (*Store, error) { return OpenFile(path) }), path
}

// watched is a backend that shows each commit first to a test, which may fail it.
type watched struct {
	backend
	before func([]Change) error
}

func (w watched) commit(changes []Change) error {
	if err := w.before(changes); err != nil {
		return err
	}
	return w.backend.commit(changes)
}

func TestARestoreNeedsAnEmptyStoreAndGoesInBoundedParts(t *testing.T) {
	source, _ := file(t)
	var records []Change
	for i := range 2 * restoreRecords {
		records = append(records, Change{fmt.Sprint("a", i), []byte{1}})
	}
	for i := range 4 {
		records = append(records, Change{fmt.Sprint("b", i), make([]byte, restoreBytes/2)})
	}
	var backup bytes.Buffer
	must(t, errors.Join(source.Write(records), source.Backup(&backup)))
	withState, _ := file(t)
	must(t, withState.Update(func(tx *Tx) error { numbers.Put(tx, "a", new(1)); return nil }))
	for _, used := range []*Store{source, withState} {
		if used.Restore(bytes.NewReader(backup.Bytes())) == nil {
			t.Error("a store in use was restored into")
		}
	}
	for _, failAt := range []int{0, 3} {
		s, path := file(t)
		commits := 0
		s.backend = watched{s.backend, func(changes []Change) error {
			size := 0
			for _, c := range changes {
				size += len(c.Value)
			}
			if len(changes) > restoreRecords || size > restoreBytes {
				t.Errorf("a commit has %d records and %d bytes", len(changes), size)
			}
			commits++
			return map[int]error{failAt: io.EOF}[commits]
		}}
		restoring := s.Restore(bytes.NewReader(backup.Bytes()))
		must(t, s.Close())
		again, opening := OpenFile(path)
		if opening == nil {
			must(t, again.Close())
		}
		if (restoring == nil) != (failAt == 0) || errors.Is(opening, ErrDamaged) != (failAt != 0) {
			t.Errorf("failing at %d: %v, and then %v", failAt, restoring, opening)
		}
	}
}

func TestFollowersHearNothingThatWasNotStored(t *testing.T) {
	s, _ := file(t)
	heard := follow(t, s)
	s.backend = watched{s.backend, func([]Change) error { return io.EOF }}
	expect(t, s.Update(func(tx *Tx) error { numbers.Put(tx, "a", new(1)); return nil }), "EOF")
	expect(t, append(*heard, *follow(t, s)...), "[]")
}

func TestADeletedValueIsGoneAndAJournalRecordIsNotHeld(t *testing.T) {
	s, _ := file(t)
	must(t, s.Update(func(tx *Tx) error { numbers.Put(tx, "a", new(1)); tx.Log("k", []byte("v")); return nil }))
	must(t, s.Update(func(tx *Tx) error {
		numbers.Delete(tx, "a")
		expect(t, fmt.Sprint(numbers.Names(tx), numbers.Has(tx, "a"), numbers.Get(tx, "a")), "[] false <nil>")
		return nil
	}))
	expect(t, s.state, "map[]")
}

func TestAValueOfAnotherTypeIsNotHeard(t *testing.T) {
	s, _ := file(t)
	heard := follow(t, s)
	err := s.Update(func(tx *Tx) error { Table[string](numbers).Put(tx, "a", new("one")); return nil })
	if later := numbers.Follow(s, func(string, *int) {}); !errors.Is(err, ErrDamaged) || !errors.Is(later, ErrDamaged) || len(*heard) != 0 {
		t.Error(err, later, *heard)
	}
}

func TestAFileIsPrivateAndMustBeWeirs(t *testing.T) {
	for name, change := range map[string]func(*Store) error{
		"no format": func(s *Store) error { return s.backend.commit([]Change{{Key: formatKey}, {"s/a", []byte("1")}}) },
		"format 0":  func(s *Store) error { return s.backend.commit([]Change{{formatKey, []byte("0")}}) },
		"no checksum": func(s *Store) error {
			return s.backend.(*bolt).db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(bucket).Put([]byte("s/a"), []byte("1")) })
		},
		"another program's": func(s *Store) error {
			return s.backend.(*bolt).db.Update(func(tx *bbolt.Tx) error {
				_, err := tx.CreateBucket([]byte("other"))
				return errors.Join(err, tx.DeleteBucket(bucket))
			})
		},
	} {
		s, path := file(t)
		must(t, errors.Join(change(s), s.Close()))
		if _, err := OpenFile(path); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s gives %v", name, err)
		}
		if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
			t.Error(info, err)
		}
	}
	if err := guard(func() error { panic("a bad page") }); !errors.Is(err, ErrDamaged) {
		t.Errorf("a panic gives %v", err)
	}
}

func TestAFileHasOneUser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, path := file(t)
		if _, err := OpenFile(path); !strings.Contains(fmt.Sprint(err), "in use") {
			t.Error(err)
		}
	})
}

func TestATransactionThatNeverGetsItsTurnGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := file(t)
		tries := 0
		err := s.Update(func(*Tx) error {
			time.Sleep(1250 * time.Millisecond)
			if tries++; tries > 9 {
				return nil
			}
			return errBehind
		})
		expect(t, fmt.Sprint(tries, errors.Is(err, errBehind)), "5 true")
	})
}

func TestALocationIsLocalOnlyIfEveryEndpointIs(t *testing.T) {
	for text, want := range map[string]string{
		"etcd://localhost,127.0.0.1,[::1]:1/p": "local", "etcd://127.0.0.1,192.0.2.1": "far", "etcd://localhost.example": "far",
		"localhost": "refused", "etcd://": "refused", "etcd://u@a": "refused", "etcd://a:b:c": "refused", "etcd://:1,a": "refused",
	} {
		l, err := ParseLocation(text)
		got := map[bool]string{true: "local", false: "far"}[l.Local()]
		if err != nil {
			got = "refused"
		}
		expect(t, text+" "+got, text+" "+want)
	}
}
