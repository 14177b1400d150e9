package controller

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/controller/internal/users"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

// The samples are what version 1 of each format looked like. Never write them again.

// openSamples copies them to a folder that is also the controller's state folder.
func openSamples(t *testing.T, network string) *consoleRig {
	dir, err := os.MkdirTemp("", "weir") // short, for the socket
	r := &consoleRig{t: t, dir: dir, client: new(http.Client), Controller: &Controller{options: Options{
		File: filepath.Join(dir, network), StateDir: dir, Listen: "127.0.0.1:0",
	}}}
	r.must(err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	r.must(os.CopyFS(dir, os.DirFS("testdata/v1")))
	return r
}

func (r *consoleRig) start() {
	var err error
	r.Controller, err = Start(context.Background(), r.options, zap.NewNop())
	r.must(err)
	r.t.Cleanup(func() { r.must(r.Close()) })
}

func (r *consoleRig) sample(name string) []byte {
	data, err := os.ReadFile(filepath.Join(r.dir, name))
	r.must(err)
	return data
}

func (r *consoleRig) finds(value any, wanted ...string) {
	r.t.Helper()
	text, err := json.Marshal(value)
	r.must(err)
	for _, want := range wanted {
		if !strings.Contains(string(text), want) {
			r.t.Errorf("%s is not in %s", want, text)
		}
	}
}

func overSocket[In, Out any](r *consoleRig, route rpc.Route[In, Out], in In, wanted ...string) {
	r.t.Helper()
	out, err := rpc.Call(r.t.Context(), statedir.Socket(r.dir), route, in)
	r.must(err)
	r.finds(out, wanted...)
}

func TestSampleStore(t *testing.T) {
	r := openSamples(t, "policy.yaml")
	packed, err := gzip.NewReader(bytes.NewReader(r.sample("store.db.gz")))
	r.must(err)
	data, err := io.ReadAll(packed)
	r.must(err)
	r.write("store.db", string(data))
	r.holdsTheSampleNetwork()
}

func TestSampleBackup(t *testing.T) {
	r := openSamples(t, "policy.yaml")
	_, err := Restore(r.options, filepath.Join(r.dir, "policy.backup"))
	r.must(err)
	r.holdsTheSampleNetwork()
}

func (r *consoleRig) holdsTheSampleNetwork() {
	records, err := Backup(r.t.Context(), r.options, filepath.Join(r.dir, "again")) // reads every record
	if r.must(err); records != 33 {
		r.t.Errorf("%d records, want 33", records)
	}
	// What a running controller would let expire is read before it starts.
	r.must(withStore(r.options, func(s *store.Store) error {
		return s.Update(func(tx *store.Tx) error {
			r.finds(binding.Records.Get(tx, "02:00:00:00:00:02"), `"host":"web","switch":"s1","port":2`, `"ip":"10.0.0.2"`)
			return nil
		})
	}))
	r.start()
	made := time.Date(2026, 12, 20, 1, 39, 30, 0, time.UTC)
	overSocket(r, api.ListTokens, rpc.None{}, `"name":"ops","admin":true`)
	overSocket(r, api.ListServices, api.DirectoryName{Name: "lab"}, `{"name":"lab.wiki","host":"web","port":"tcp/80"}`)
	overSocket(r, api.ShowTopology, rpc.None{}, `"name":"s1","id":"da:cb:f9:22:ac:12"`)
	overSocket(r, api.SearchJournal, api.JournalQuery{Action: "allow", To: made}, `"src_host":"desk","dst_host":"web"`)
	overSocket(r, api.SearchJournal, api.JournalQuery{Action: "deny", To: made}, `"src_host":"web","dst_host":"desk"`)
	overSocket(r, api.Who, api.WhoQuery{Subject: "10.0.0.1", At: made}, `"host":"desk"`)
}

func TestSampleChains(t *testing.T) {
	r := openSamples(t, "chains.yaml")
	_, err := Restore(r.options, filepath.Join(r.dir, "chains.backup"))
	r.must(err)
	var stored chain.Rollout
	r.must(withStore(r.options, func(s *store.Store) error {
		return s.Update(func(tx *store.Tx) error {
			return json.Unmarshal(*store.Table[json.RawMessage]("chains").Get(tx, "rollout"), &stored)
		})
	}))
	r.finds(stored.Active, `"via":["firewall"]`, `"interval_ns":2000000000`)
	r.start()
	overSocket(r, api.ShowChains, rpc.None{}, `"version":1,"updating":`, `"name":"inbound"`)
}

func TestSampleSharedFilesAndPasswords(t *testing.T) {
	r := openSamples(t, "policy.yaml")
	n, err := r.loadBundle(r.sample("files.gz"))
	r.must(err)
	if n.files["passwords"] != string(r.sample("passwords")) {
		t.Errorf("the shared files are %q", n.files)
	}
	accounts, err := users.New(n.Registry, r.from(n.files))
	r.must(err)
	for password, right := range map[string]bool{"made up for a test": true, "another": false} {
		if _, err := accounts.Authenticate(t.Context(), "alice", password); right != (err == nil) {
			t.Errorf("%q: %v", password, err)
		}
	}
}
