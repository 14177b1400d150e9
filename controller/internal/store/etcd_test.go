package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

// startEtcd runs a server in the tests' own network namespace, and returns a maker
// of empty stores in it.
func startEtcd(t *testing.T) (fresh func(*testing.T) opener, server *os.Process) {
	nstest.Require(t)
	if _, err := exec.LookPath("etcd"); err != nil {
		t.Skip("needs etcd: apt-get install etcd-server")
	}
	command := exec.Command("etcd", "--data-dir", t.TempDir(), "--heartbeat-interval", "10", "--election-timeout", "100")
	command.Env = append(os.Environ(), "ETCD_UNSUPPORTED_ARCH="+runtime.GOARCH)
	must(t, command.Start())
	t.Cleanup(func() { _ = command.Process.Kill(); _ = command.Wait() })
	stores := 0
	fresh = func(*testing.T) opener {
		stores++
		l, err := ParseLocation(fmt.Sprint("etcd://127.0.0.1/test", stores))
		must(t, err)
		return func() (*Store, error) { return OpenEtcd(l, nil) }
	}
	nstest.Eventually(t, "etcd answers", func() bool {
		s, err := fresh(t)()
		return err == nil && s.Close() == nil
	})
	return fresh, command.Process
}

func opened(t *testing.T, open opener) *Store {
	s, err := open()
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestEtcd(t *testing.T) {
	fresh, _ := startEtcd(t)
	suite(t, fresh)
	t.Run("a newer store is refused", func(t *testing.T) {
		open := fresh(t)
		s := opened(t, open)
		must(t, s.backend.commit([]Change{{formatKey, []byte("2")}}))
		for range 2 {
			if _, err := open(); err == nil || !strings.Contains(err.Error(), "has format 2, from a newer Weir") {
				t.Errorf("got %v", err)
			}
		}
	})
	t.Run("a damaged record is refused", func(t *testing.T) {
		open := fresh(t)
		must(t, opened(t, open).backend.commit([]Change{{numbers.key("a"), []byte("{")}}))
		if err := numbers.Follow(opened(t, open), func(string, *int) {}); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
	})
}

func TestReplicasAgreeAndKnowWhenTheyMayNot(t *testing.T) {
	fresh, server := startEtcd(t)
	open := fresh(t)
	var replicas [3]*Store
	var seen [3]atomic.Int64
	var writers sync.WaitGroup
	var added atomic.Int64
	for i := range replicas {
		s := opened(t, open)
		replicas[i] = s
		must(t, s.Attend(time.Minute, func() Replica { return Replica{Number: i, Instance: "own"} }))
		must(t, numbers.Follow(s, func(_ string, n *int) { seen[i].Store(int64(*n)) }))
		writers.Go(func() {
			for range 30 {
				if s.Update(func(tx *Tx) error { numbers.Put(tx, "n", new(*cmp.Or(numbers.Get(tx, "n"), new(0))+1)); return nil }) == nil {
					added.Add(1)
				}
			}
		})
	}
	writers.Wait()
	nstest.Eventually(t, "every replica has every acknowledged update", func() bool {
		n := seen[0].Load()
		return n >= max(added.Load(), 30) && n == seen[1].Load() && n == seen[2].Load() && len(replicas[0].Standing().Replicas) == 3
	})
	if err := opened(t, open).Attend(time.Minute, func() Replica { return Replica{Number: 1, Instance: "other"} }); !errors.Is(err, ErrTaken) {
		t.Errorf("a second replica 1 got %v", err)
	}
	must(t, server.Signal(syscall.SIGSTOP))
	nstest.Eventually(t, "the copy ages", func() bool { s := replicas[0].Standing(); return s.Age > time.Second && s.Err != nil })
	must(t, server.Signal(syscall.SIGCONT))
	nstest.Eventually(t, "the copy is fresh again", func() bool { return replicas[0].Standing().Age < time.Second })
}

func TestABackupRestoresWholeIntoEitherStore(t *testing.T) {
	inEtcd, _ := startEtcd(t)
	inFile := func(t *testing.T) opener {
		path := filepath.Join(t.TempDir(), "store.db")
		return func() (*Store, error) { return OpenFile(path) }
	}
	first := opened(t, inFile(t))
	must(t, first.Update(func(tx *Tx) error {
		for i := range 1500 {
			numbers.Put(tx, strconv.Itoa(i), &i)
			tx.Log(strconv.Itoa(i), bytes.Repeat([]byte{byte(i)}, i))
		}
		return nil
	}))
	var original bytes.Buffer
	must(t, first.Backup(&original))
	backup := original.Bytes()
	for _, open := range []opener{inEtcd(t), inFile(t)} {
		s, err := open()
		must(t, err)
		must(t, errors.Join(s.Restore(bytes.NewReader(backup)), s.Close()))
		var again bytes.Buffer
		s = opened(t, open)
		must(t, s.Backup(&again))
		if backup = again.Bytes(); !bytes.Equal(backup, original.Bytes()) || s.Restore(bytes.NewReader(backup)) == nil {
			t.Error("the store differs from its backup, or took a second")
		}
	}
	flipped := slices.Clone(backup)
	flipped[len(flipped)/2] ^= 1
	for _, bad := range [][]byte{nil, backup[:len(backup)-3], backup[:len(backup)/2], flipped} {
		if _, err := CheckBackup(bytes.NewReader(bad)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%d bytes gave %v", len(bad), err)
		}
	}
}
