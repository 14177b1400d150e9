package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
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

// server is an etcd on loopback.
type server struct {
	t            *testing.T
	dir          string
	client, peer string // its addresses
	command      *exec.Cmd
	stores       int
}

// freeAddress is on a loopback address of its own, so that nothing takes the port while
// the server restarts.
func freeAddress(t *testing.T) string {
	l, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.IntN(250), rand.IntN(250), 1+rand.IntN(250)))
	must(t, err)
	defer l.Close()
	return l.Addr().String()
}

func TestMain(m *testing.M) { nstest.Main(m) }

func startEtcd(t *testing.T) *server {
	if _, err := exec.LookPath("etcd"); err != nil {
		t.Skip("needs etcd: apt-get install etcd-server")
	}
	e := &server{t: t, dir: t.TempDir(), client: freeAddress(t), peer: freeAddress(t)}
	t.Cleanup(e.stop)
	e.start()
	return e
}

func (e *server) start() {
	client, peer := "http://"+e.client, "http://"+e.peer
	e.command = exec.Command("etcd", "--data-dir", e.dir, "--heartbeat-interval", "10", "--election-timeout", "100",
		"--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	e.command.Env = append(os.Environ(), "ETCD_UNSUPPORTED_ARCH="+runtime.GOARCH)
	must(e.t, e.command.Start())
	nstest.Eventually(e.t, "etcd answers", func() bool {
		s, err := e.at("ping")()
		return err == nil && s.Close() == nil
	})
}

func (e *server) stop() {
	if e.command != nil && e.command.Process != nil {
		_ = e.command.Process.Kill()
		_ = e.command.Wait()
	}
}

func (e *server) at(prefix string) opener {
	l, err := ParseLocation("etcd://" + e.client + "/" + prefix)
	must(e.t, err)
	return func() (*Store, error) { return OpenEtcd(l, nil) }
}

// fresh makes an empty store.
func (e *server) fresh(*testing.T) opener {
	e.stores++
	return e.at(fmt.Sprint("test", e.stores))
}

func opened(t *testing.T, open opener) *Store {
	s, err := open()
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestEtcd(t *testing.T) {
	fresh := startEtcd(t).fresh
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
	e := startEtcd(t)
	open, server := e.fresh(t), e.command.Process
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
	inEtcd := startEtcd(t).fresh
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
