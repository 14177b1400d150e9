package controller

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

// fakeMode answers as the test says, in front of a real mode.
type fakeMode struct {
	enforce.Mode
	try, apply, problem error
	busy                bool
	applied             int
}

func (m *fakeMode) Try(*enforce.Network) error   { return m.try }
func (m *fakeMode) Apply(*enforce.Network) error { m.applied++; return m.apply }
func (m *fakeMode) Progress() (bool, error)      { return m.busy, m.problem }

func (r *consoleRig) fake(m *fakeMode) { r.sessions.Do(func() { m.Mode, r.mode = r.mode, m }) }

func TestARefusedReloadLeavesTheOldFilesInForce(t *testing.T) {
	for name, change := range map[string]func(*consoleRig){
		"a bad policy":     func(r *consoleRig) { r.write("more.policy", "alow") },
		"another mode":     func(r *consoleRig) { r.editNetwork("hosts:", "enforcement: none\nhosts:") },
		"another address":  func(r *consoleRig) { r.editNetwork("/24", "/24, controller: 10.0.0.9") },
		"the mode objects": func(r *consoleRig) { r.fake(&fakeMode{try: io.EOF}) },
		"the mode fails":   func(r *consoleRig) { r.fake(&fakeMode{apply: io.EOF}) },
	} {
		r := newConsoleRig(t, "0", "")
		old := r.network.Load()
		change(r)
		if err := r.Reload(); err == nil || r.network.Load() != old {
			t.Errorf("%s: the reload gives %v", name, err)
		}
		if text := r.sample("more.policy"); strings.HasPrefix(name, "the mode") && (r.save(map[string]string{"more.policy": ""}) == nil || !bytes.Equal(text, r.sample("more.policy"))) {
			t.Errorf("%s: an edit was saved", name)
		}
	}
}

func TestAnUpdateThatDoesNotEndIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &Controller{ctx: t.Context(), sessions: session.New(zap.NewNop()), mode: &fakeMode{busy: true}}
		start := time.Now()
		if err := c.settle(); !errors.Is(err, errNotInForce) || time.Since(start).Round(time.Second) != 20*time.Second {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

func TestAChangeOfTheDirectoryRechecksFlowsOrStopsTheController(t *testing.T) {
	for _, failure := range []error{nil, io.EOF} {
		r, m := newConsoleRig(t, "0", ""), &fakeMode{apply: failure}
		r.fake(m)
		publish := func(e *directory.Edit) error { return e.Publish("a", "tcp/1") }
		if r.editServices(api.DirectoryName{Name: "x", As: "a"}, publish) == nil {
			t.Error("a host without the right published")
		}
		r.must(r.editServices(api.DirectoryName{Name: "x"}, publish))
		if m.applied != 1 || !errors.Is(context.Cause(r.ctx), failure) {
			t.Errorf("%d rechecks, and %v", m.applied, context.Cause(r.ctx))
		}
		for as, ok := range map[string]bool{"a": true, "nobody": false} {
			if list, err := r.listServices(api.DirectoryName{Name: "x", As: as}); len(list) != 0 || (err == nil) != ok {
				t.Errorf("%s sees %v, %v", as, list, err)
			}
		}
	}
}

func TestAModeThatCannotKeepServicesClosedRefusesThem(t *testing.T) {
	publish := func(r *consoleRig) error {
		_, err := rpc.Call(t.Context(), statedir.Socket(r.options.StateDir), api.Publish, api.Publication{DirectoryName: api.DirectoryName{Name: "x"}, Host: "a", Port: "tcp/1"})
		return err
	}
	if publish(newConsoleRig(t, "0", "authority")) == nil {
		t.Error("a service was published")
	}
	r := newConsoleRig(t, "0", "")
	r.must(errors.Join(publish(r), r.Close()))
	r.closers, r.options.Enforcement = nil, "authority"
	if _, err := Start(t.Context(), r.options, zap.NewNop()); !strings.Contains(fmt.Sprint(err), "published services") {
		t.Errorf("the start gives %v", err)
	}
}

func TestAControllerDoesNotStartOnBadOptions(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	if _, err := Start(t.Context(), r.options, zap.NewNop()); !strings.Contains(fmt.Sprint(err), "another weir") {
		t.Errorf("a folder in use gives %v", err)
	}
	if err := withStore(r.options, nil); !strings.Contains(fmt.Sprint(err), "another weir") {
		t.Errorf("a store in use gives %v", err)
	}
	r.must(r.Close())
	r.closers = nil
	for want, change := range map[string]func(*Options){
		"--replica":                 func(o *Options) { o.Replica = control.MaxReplicas },
		"enforcement is one of":     func(o *Options) { o.Enforcement = "some" },
		"write the store as":        func(o *Options) { o.Store = "elsewhere" },
		"needs --console-cert":      func(o *Options) { o.Console.Key = "key" },
		"the console's certificate": func(o *Options) { o.Console.Cert = filepath.Join(r.dir, "private") },
		"more.policy":               func(*Options) { r.write("more.policy", "alow") },
	} {
		r.write("more.policy", "")
		options := r.options
		change(&options)
		if _, err := Start(t.Context(), options, zap.NewNop()); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestSharedFilesAreBoundedAndNameNoOthers(t *testing.T) {
	noise := make([]byte, maxBundle+maxBundle/16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for size, fits := range map[int]bool{maxBundle - maxBundle/16: true, len(noise): false} {
		if _, err := (files{"f": base64.StdEncoding.EncodeToString(noise[:size])}).pack(); (err == nil) != fits {
			t.Errorf("%d bytes give %v", size, err)
		}
	}
	if _, err := unpack(noise); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("noise gives %v", err)
	}
	r := newConsoleRig(t, "0", "")
	if _, err := r.trial(map[string]string{"more.policy": `include "private"`}); !strings.Contains(fmt.Sprint(err), "not among the files") {
		t.Errorf("a further file gives %v", err)
	}
	if (files{"f": "a"}).version() == (files{"f": "b"}).version() {
		t.Error("two texts have one version")
	}
}

func TestASaveKeepsTheFilesMode(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	path := filepath.Join(r.dir, "more.policy")
	r.must(errors.Join(os.Chmod(path, 0o640), r.save(map[string]string{"more.policy": ""})))
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o640 {
		t.Error(info, err)
	}
}

func TestNeitherAnEmptyNorADamagedBackupIsUsed(t *testing.T) {
	r := openSamples(t, "policy.yaml")
	whole, path := r.sample("policy.backup"), filepath.Join(r.dir, "cut")
	r.write("cut", string(whole[:len(whole)-4]))
	if _, err := Restore(r.options, path); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("the restore gives %v", err)
	}
	if _, err := Backup(t.Context(), r.options, path); !strings.Contains(fmt.Sprint(err), "holds no network") || len(r.sample("cut")) != len(whole)-4 {
		t.Errorf("the backup gives %v", err)
	}
	if left, _ := filepath.Glob(filepath.Join(r.dir, ".backup-*")); len(left) != 0 {
		t.Errorf("%v is left", left)
	}
}

func TestAnotherModesStateIsWithdrawnAtTheStart(t *testing.T) {
	r := openSamples(t, "chains.yaml")
	_, err := Restore(r.options, filepath.Join(r.dir, "chains.backup"))
	r.must(err)
	r.must(withStore(r.options, func(s *store.Store) error {
		return s.Update(func(tx *store.Tx) error { bundles.Put(tx, bundleKey, &[]byte{1}); return nil })
	}))
	r.options.File = filepath.Join(r.dir, "policy.yaml")
	r.start()
	r.must(r.store.Update(func(tx *store.Tx) error {
		if store.Table[any]("chains").Has(tx, "rollout") || bundles.Has(tx, bundleKey) {
			t.Error("the chains, or a shared store's files, were kept")
		}
		return nil
	}))
}
