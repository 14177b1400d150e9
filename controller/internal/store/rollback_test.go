package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/weirswitch/weir/internal/nstest"
)

const authorities Table[string] = "authority"

// snapshot copies the server's data. A server that starts from the copy has the same
// cluster ID, as has one that etcdctl restored with the same members.
func (e *server) snapshot() (dir string) {
	e.stop()
	dir = e.t.TempDir()
	must(e.t, os.CopyFS(dir, os.DirFS(e.dir)))
	e.start()
	return dir
}

// replace puts other data behind the server's address. prepare, if given, first
// works on that data where no replica can see it.
func (e *server) replace(dir string, prepare func(*Store)) {
	e.stop()
	e.dir = dir
	if public := e.client; prepare != nil {
		e.client = freeAddress(e.t)
		e.start()
		s, err := e.at("net")()
		must(e.t, err)
		prepare(s)
		must(e.t, s.Close())
		e.stop()
		e.client = public
	}
	e.start()
}

// replica is a running store, and what its follower has heard.
type replica struct {
	*Store
	t    *testing.T
	lock sync.Mutex
	view map[string]int
}

func (e *server) replica(number int) *replica {
	r := &replica{Store: opened(e.t, e.at("net")), t: e.t, view: map[string]int{}}
	found(e.t, r.Store, "ours")
	must(e.t, r.Attend(time.Minute, func() Replica { return Replica{Number: number, Instance: "own"} }))
	must(e.t, numbers.Follow(r.Store, func(name string, n *int) {
		r.lock.Lock()
		defer r.lock.Unlock()
		if delete(r.view, name); n != nil {
			r.view[name] = *n
		}
	}))
	return r
}

// found gives a store its certificate authority.
func found(t *testing.T, s *Store, name string) {
	must(t, s.Update(func(tx *Tx) error { authorities.Put(tx, "1", &name); return nil }))
}

func put(s *Store, name string, n int) error {
	return s.Update(func(tx *Tx) error { numbers.Put(tx, name, &n); return nil })
}

func (r *replica) put(name string, n int) {
	nstest.Eventually(r.t, "the store takes a change", func() bool { return put(r.Store, name, n) == nil })
}

func (s *Store) client() *clientv3.Client { return s.shared.member.Load().Client }

// putAsReleased takes a turn as the first release does, without a stamp.
func putAsReleased(t *testing.T, s *Store, name string, n int) (revision int64) {
	answer, err := s.client().Txn(t.Context()).Then(clientv3.OpPut("/net/"+numbers.key(name), fmt.Sprint(n)), clientv3.OpPut("/net/"+turnKey, "")).Commit()
	must(t, err)
	return answer.Header.Revision
}

// expectWhenFresh checks the follower's view once the replica claims to be up to date.
func (r *replica) expectWhenFresh(want string) {
	r.t.Helper()
	start := time.Now()
	nstest.Eventually(r.t, "the copy is fresh", func() bool {
		passed := time.Since(start)
		return r.Standing().Age < passed
	})
	r.lock.Lock()
	defer r.lock.Unlock()
	expect(r.t, r.view, want)
}

// expectRefusal checks that the replica's next verdict on its copy is this one.
func (r *replica) expectRefusal(why string) {
	r.t.Helper()
	start := time.Now()
	nstest.Eventually(r.t, "the replica says: "+why, func() bool {
		passed := time.Since(start)
		s := r.Standing()
		if s.Age < passed {
			r.t.Fatal("the replica takes its copy for fresh")
		}
		return s.Age > time.Hour && strings.Contains(fmt.Sprint(s.Err), why)
	})
	if put(r.Store, "stray", 1) == nil || r.Write([]Change{{"stray", []byte("1")}}) == nil {
		r.t.Error("the replica wrote to a store that is not its own")
	}
}

func TestReplicasFollowARollback(t *testing.T) {
	for name, test := range map[string]struct {
		// since changes the restored store before the replica sees it. last is the
		// revision of the replica's last turn.
		since func(t *testing.T, s *Store, last int64)
		want  string
	}{
		"the store is behind": {nil, "map[changed:1 deleted:1]"},
		"the store has overtaken": {func(t *testing.T, s *Store, _ int64) {
			for n := range 20 {
				must(t, put(s, "later", n))
			}
		}, "map[changed:1 deleted:1 later:19]"},
		"a released replica has drawn level": {func(t *testing.T, s *Store, last int64) {
			for putAsReleased(t, s, "later", 1) < last {
				continue
			}
		}, "map[changed:1 deleted:1 later:1]"},
		"a released replica has overtaken": {func(t *testing.T, s *Store, last int64) {
			for putAsReleased(t, s, "later", 1) < last+3 {
				continue
			}
		}, "map[changed:1 deleted:1 later:1]"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := startEtcd(t)
			r := e.replica(0)
			r.put("changed", 1)
			r.put("deleted", 1)
			snapshot := e.snapshot()
			r.put("changed", 2)
			must(t, r.Update(func(tx *Tx) error { numbers.Delete(tx, "deleted"); return nil }))
			last := putAsReleased(t, r.Store, "added", 1)
			r.expectWhenFresh("map[added:1 changed:2]")
			var prepare func(*Store)
			if test.since != nil {
				prepare = func(s *Store) { test.since(t, s, last) }
			}
			e.replace(snapshot, prepare)
			r.expectWhenFresh(test.want)
			e.replica(1).put("changed", 3)
			r.expectWhenFresh(strings.Replace(test.want, "changed:1", "changed:3", 1))
		})
	}
}

func TestAnUpdateThatChangesNothingIsCheckedToo(t *testing.T) {
	t.Parallel()
	e := startEtcd(t)
	s := opened(t, e.at("net"))
	must(t, put(s, "files", 1))
	snapshot := e.snapshot()
	nstest.Eventually(t, "the store is back", func() bool { return put(s, "files", 2) == nil })
	e.replace(snapshot, nil)
	nstest.Eventually(t, "the store is back", func() bool { return put(s, "files", 2) == nil })
	expect(t, *follow(t, opened(t, e.at("net"))), "[files=2]")
}

func TestAReplicaWaitsForItsOwnNetwork(t *testing.T) {
	deleteAll := func(e *server, r *replica) {
		_, err := r.client().Delete(e.t.Context(), "/net/", clientv3.WithPrefix())
		must(e.t, err)
	}
	for name, test := range map[string]struct {
		lose func(*server, *replica)
		why  string
	}{
		"etcd starts empty":     {func(e *server, _ *replica) { e.replace(e.t.TempDir(), nil) }, "is empty"},
		"the prefix is deleted": {deleteAll, "is empty"},
		"another network": {func(e *server, _ *replica) {
			e.replace(e.t.TempDir(), func(s *Store) { found(e.t, s, "theirs"); must(e.t, put(s, "theirs", 1)) })
		}, "another network"},
		"a restore is under way": {func(e *server, r *replica) {
			must(e.t, r.backend.commit([]Change{{formatKey, []byte(restoring)}}))
		}, "a restore"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := startEtcd(t)
			r := e.replica(0)
			r.put("kept", 1)
			var backup bytes.Buffer
			must(t, r.Backup(&backup))
			r.put("lost", 1)
			test.lose(e, r)
			r.expectRefusal(test.why)
			if r.Backup(new(bytes.Buffer)) == nil {
				t.Error("the copy passed for a backup of the store")
			}
			deleteAll(e, r)
			must(t, opened(t, e.at("net")).Restore(&backup))
			r.expectWhenFresh("map[kept:1]")
			r.put("new", 1)
		})
	}
}

func TestCompactionHidesNoChange(t *testing.T) {
	t.Parallel()
	e := startEtcd(t)
	r := e.replica(0)
	r.put("a", 1)
	e.replace(e.dir, func(s *Store) {
		must(t, s.Update(func(tx *Tx) error { numbers.Delete(tx, "a"); return nil }))
		_, err := s.client().Compact(t.Context(), putAsReleased(t, s, "b", 1))
		must(t, err)
	})
	r.expectWhenFresh("map[b:1]")
}

// A proxy in front of etcd keeps a replica's connection open through a restore. Then only
// the stamps tell the two histories apart.
func TestStampsTellHistoriesApart(t *testing.T) {
	t.Parallel()
	e := startEtcd(t)
	r, other := e.replica(0), opened(t, e.at("net"))
	for name, meet := range map[string]func(){
		"a heartbeat":   func() {},
		"a transaction": func() { r.put("own", 1) },
		"the watch":     func() { must(t, put(other, "other", 1)) },
	} {
		r.expectWhenFresh("map[]")
		r.mu.Lock()
		must(t, r.advance([]Change{{numbers.key("from " + name), []byte("1")}}, turn{r.shared.turn.Load().revision, "of another history"}))
		r.mu.Unlock()
		meet()
		r.expectWhenFresh(map[string]string{"a heartbeat": "map[]", "a transaction": "map[own:1]", "the watch": "map[other:1]"}[name])
		must(t, other.Update(func(tx *Tx) error { numbers.Delete(tx, "own"); numbers.Delete(tx, "other"); return nil }))
	}
	r.mu.Lock()
	must(t, r.advance([]Change{{numbers.key("from ahead"), []byte("1")}}, turn{1 << 20, "of a longer history"}))
	r.mu.Unlock()
	r.expectWhenFresh("map[]")
}

func TestAChangeByHandIsFollowed(t *testing.T) {
	t.Parallel()
	r := startEtcd(t).replica(0)
	r.put("a", 1)
	must(t, r.backend.commit([]Change{{Key: numbers.key("a")}}))
	nstest.Eventually(t, "the record is gone", func() bool {
		r.lock.Lock()
		defer r.lock.Unlock()
		return len(r.view) == 0
	})
}

func TestACopyThatAFollowerRefusedIsNeverFresh(t *testing.T) {
	t.Parallel()
	e := startEtcd(t)
	r := e.replica(0)
	must(t, opened(t, e.at("net")).Update(func(tx *Tx) error { tx.set(numbers.key("a"), []byte("{")); return nil }))
	nstest.Eventually(t, "the copy is given up", func() bool { s := r.Standing(); return s.Age > time.Hour && errors.Is(s.Err, ErrDamaged) })
}

func TestARestoreStopsIfAControllerWrites(t *testing.T) {
	t.Parallel()
	e := startEtcd(t)
	var backup bytes.Buffer
	must(t, e.replica(0).Backup(&backup))
	s, rival := opened(t, e.at("new")), opened(t, e.at("new"))
	s.shared.doubt() // so that its copy stays empty
	found(t, rival, "theirs")
	if err := s.Restore(&backup); err == nil {
		t.Error("two networks were merged")
	}
}
