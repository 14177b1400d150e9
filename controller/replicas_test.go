package controller

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/nstest"
)

// replicaRig is a controller whose store is an etcd on loopback.
type replicaRig struct {
	*Controller
	t        *testing.T
	dir      string
	location store.Location
}

func (r *replicaRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *replicaRig) freeURL() string {
	l, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.1:0", 1+rand.IntN(250), rand.IntN(250)))
	r.must(err)
	defer l.Close()
	return "http://" + l.Addr().String()
}

func (r *replicaRig) write(name, text string) {
	r.must(os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o600))
}

func startReplicaRig(t *testing.T) (r *replicaRig, etcd *os.Process) {
	if _, err := exec.LookPath("etcd"); err != nil {
		t.Skip("needs etcd: apt-get install etcd-server")
	}
	t.Parallel()
	dir, err := os.MkdirTemp("", "weir") // short, for the socket
	r = &replicaRig{t: t, dir: dir}
	r.must(err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	client, peer := r.freeURL(), r.freeURL()
	server := exec.Command("etcd", "--data-dir", t.TempDir(), "--heartbeat-interval", "10", "--election-timeout", "100",
		"--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	server.Env = append(os.Environ(), "ETCD_UNSUPPORTED_ARCH="+runtime.GOARCH)
	r.must(server.Start())
	t.Cleanup(func() { _ = server.Process.Kill(); _ = server.Wait() })
	address := strings.Replace(client, "http", "etcd", 1)
	r.location, err = store.ParseLocation(address)
	r.must(err)
	r.write("network.yaml", "version: 1\npolicy: policy\nswitches: [s1]\naddresses: {subnet: 10.0.0.0/24}\nstale-after: 2s\nstore: "+address+"\n")
	r.write("policy", "")
	nstest.Eventually(t, "the controller starts", func() bool {
		r.Controller, err = Start(t.Context(), Options{File: filepath.Join(dir, "network.yaml"), StateDir: dir, Listen: "127.0.0.1:0"}, zap.NewNop())
		if !strings.Contains(fmt.Sprint(err), "cannot be reached") {
			r.must(err)
		}
		return err == nil
	})
	t.Cleanup(func() { _ = r.Close() })
	return r, server.Process
}

func (r *replicaRig) openStore() *store.Store {
	s, err := store.OpenEtcd(r.location, nil)
	r.must(err)
	return s
}

func TestAReloadFailsWhileAReplicaLacksItsFiles(t *testing.T) {
	r, _ := startReplicaRig(t)
	stuck, old := r.openStore(), r.self().Files
	r.must(stuck.Attend(time.Minute, func() store.Replica { return store.Replica{Number: 3, Instance: "stuck", Files: old} }))
	r.write("policy", "# changed\n")
	if err := r.Reload(); !strings.Contains(fmt.Sprint(err), "replica 3 has not taken them") {
		t.Errorf("the reload returned %v", err)
	}
	r.must(stuck.Close())
	r.must(r.Reload())
	if err := r.awaitReplicas(old); err == nil {
		t.Error("files that have been replaced count as in force")
	}
}

func TestAReplicaIsNotReadyOnAnotherNetworksStore(t *testing.T) {
	r, _ := startReplicaRig(t)
	s := r.openStore()
	defer s.Close()
	const authorities store.Table[map[string]any] = "authority"
	r.must(s.Update(func(tx *store.Tx) error {
		if !authorities.Has(tx, "1") {
			t.Error("the certificate authority is not where the store looks for it")
		}
		authorities.Put(tx, "1", &map[string]any{})
		return nil
	}))
	nstest.Eventually(t, "the replica gives up", func() bool { return strings.Contains(fmt.Sprint(r.ready()), "another network") })
}

func TestAReplicaIsNotReadyWithoutEtcd(t *testing.T) {
	r, etcd := startReplicaRig(t)
	nstest.Eventually(t, "the replica is ready", func() bool { return r.ready() == nil })
	r.must(etcd.Kill())
	nstest.Eventually(t, "the copy is stale", func() bool { return r.ready() != nil })
	if age := r.store.Standing().Age; age < r.storage.StaleAfter || age > 2*r.storage.StaleAfter+5*time.Second {
		t.Errorf("the replica gave up at an age of %v", age)
	}
	if r.Reload() == nil {
		t.Error("a reload of the same files succeeded without the store")
	}
}

func TestEtcdIsReachedInTheClearOnlyOnLoopback(t *testing.T) {
	local, far := store.Location{Endpoints: []string{"127.0.0.1:2379"}}, store.Location{Endpoints: []string{"192.0.2.1:2379"}}
	if config, err := storeTLS(registry.Storage{}, far); err != nil || config == nil || config.InsecureSkipVerify || config.MinVersion < tls.VersionTLS12 {
		t.Error(config, err)
	}
	for _, s := range []registry.Storage{{StoreCA: "testdata/v1/passwords"}, {StoreCA: "absent"}, {StoreCert: "testdata/v1/passwords"}} {
		if _, err := storeTLS(s, local); err == nil {
			t.Errorf("%+v was accepted", s)
		}
	}
}

func TestOnlyAFreshStandingConfirmsFiles(t *testing.T) {
	with := func(age time.Duration, files string) store.Standing {
		return store.Standing{Age: age, Replicas: []store.Replica{{Files: "new"}, {Files: files}}}
	}
	for i, s := range []store.Standing{with(5, "new"), with(5, ""), with(6, "new"), with(5, "old")} {
		if err := unconfirmed(s, "new", 5); (err == nil) != (i < 2) {
			t.Errorf("%+v gives %v", s, err)
		}
	}
}

func TestAReplicaLetsGoOfItsSwitchesWhenItIsNotReady(t *testing.T) {
	r, _ := startReplicaRig(t)
	switches := &consoleRig{Controller: r.Controller, t: t}
	p := switches.enrolled("s1")
	c := switches.dial(p)
	r.must(c.refused)
	s := r.openStore()
	defer s.Close()
	r.must(s.Update(func(tx *store.Tx) error { store.Table[int]("authority").Put(tx, "1", new(0)); return nil }))
	nstest.Eventually(t, "the switch is dropped", func() (dropped bool) {
		r.sessions.Do(func() { dropped = c.closed != "" })
		return dropped
	})
	if switches.dial(p).refused == nil {
		t.Error("the switch got in again")
	}
}

func TestAReplicaStoresOnlyWhatAllCanAdoptAndStopsAtWhatItCannot(t *testing.T) {
	r, _ := startReplicaRig(t)
	old := r.network.Load()
	r.write("policy", "# changed\n")
	r.must(r.Reload())
	current := r.network.Load()
	moved, err := r.trial(map[string]string{mainFile: strings.Replace(old.files[mainFile], "10.0.0.0", "10.0.1.0", 1)})
	r.must(err)
	if r.publish(old, old) == nil || r.publish(moved, nil) == nil || r.network.Load() != current || r.ctx.Err() != nil {
		t.Fatal("an edit of older files, or a change that needs a restart, was stored")
	}
	r.write("policy", "# not published\n")
	if r.must(r.startNetwork()); r.network.Load().Version != current.Version {
		t.Error("a replica's own files displaced the store's")
	}
	r.must(r.store.Update(func(tx *store.Tx) error { bundles.Put(tx, bundleKey, &[]byte{1}); return nil }))
	if !errors.Is(r.ready(), store.ErrDamaged) {
		t.Errorf("with unreadable files the replica has %v", r.ready())
	}
}

func TestOnlyTheLongestServingReplicaActsAlone(t *testing.T) {
	r, _ := startReplicaRig(t)
	second := &Controller{options: r.options, storage: r.storage, store: r.openStore(), log: zap.NewNop(), sessions: session.New(zap.NewNop())}
	defer second.store.Close()
	second.options.Replica, second.options.StateDir = 1, filepath.Join(r.dir, "b")
	second.ctx, second.fail = context.WithCancelCause(t.Context())
	r.must(errors.Join(os.Mkdir(second.options.StateDir, 0o700), second.store.Attend(time.Minute, func() store.Replica { return store.Replica{Number: 1} })))
	second.network.Store(r.network.Load())
	r.must(second.ready())
	second.network.Store(&network{kind: kinds[registry.None]})
	if err := second.ready(); !errors.Is(err, errStandby) {
		t.Fatalf("the later replica has %v", err)
	}
	r.must(second.startReplica())
	if err := second.awaitTurn(); !strings.Contains(fmt.Sprint(err), "took over") {
		t.Errorf("a replica that is not first goes on, with %v", err)
	}
	second.running.Wait()
}

func TestTwoControllersCannotShareAReplicaNumber(t *testing.T) {
	r, _ := startReplicaRig(t)
	options := r.options
	options.StateDir = filepath.Join(r.dir, "b")
	if _, err := Start(t.Context(), options, zap.NewNop()); !errors.Is(err, store.ErrTaken) {
		t.Errorf("the second gives %v", err)
	}
}
