package controller

import (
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
