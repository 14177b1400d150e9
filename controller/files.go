package controller

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/textfile"
)

// The operator's files: how they are read, put in force and shared among replicas.

// files is the text of network.yaml and of all that it names, by path from its
// folder. network.yaml itself is under mainFile, whatever a replica calls it.
type files map[string]string

const mainFile = "."

func (f files) version() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", map[string]string(f)))
	return hex.EncodeToString(sum[:6])
}

// bundles holds the files in force in a shared store, as gzip around JSON.
const bundles store.Table[[]byte] = "files"

const (
	bundleKey = "1"
	maxBundle = 1 << 20 // in base64, it still fits in a request to etcd
)

func (f files) pack() ([]byte, error) {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	if err := cmp.Or(json.NewEncoder(w).Encode(f), w.Close()); err != nil {
		return nil, err
	}
	if packed.Len() > maxBundle {
		return nil, fmt.Errorf("the network's files come to %d KiB compressed, and replicas can share %d", packed.Len()>>10, maxBundle>>10)
	}
	return packed.Bytes(), nil
}

func unpack(packed []byte) (f files, err error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(r, 16*textfile.MaxSize)).Decode(&f)
	}
	if err != nil {
		return nil, fmt.Errorf("the record of the network's files %w: %w", store.ErrDamaged, err)
	}
	return f, nil
}

func (c *Controller) fileName(path string) string {
	if path == c.options.File {
		return mainFile
	}
	if name, err := filepath.Rel(filepath.Dir(c.options.File), path); err == nil {
		return name
	}
	return path
}

func (c *Controller) filePath(name string) string {
	if name == mainFile {
		return c.options.File
	} else if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(c.options.File), name)
}

// from reads nothing but the given files.
func (c *Controller) from(given files) registry.Reader {
	return func(path string) (string, error) {
		if text, ok := given[c.fileName(path)]; ok {
			return text, nil
		}
		return "", fmt.Errorf("%s is not among the files in force; add it on the controller, and run: weir reload", path)
	}
}

// reader reads the files in force, with some replaced.
func (c *Controller) reader(edits map[string]string) registry.Reader {
	edited := maps.Clone(c.network.Load().files)
	maps.Copy(edited, edits)
	return c.from(edited)
}

// load reads a network, and keeps the text of what it read.
func (c *Controller) load(read registry.Reader) (*network, error) {
	seen := files{}
	n, err := loadNetwork(c.options.File, c.options.Enforcement, func(path string) (string, error) {
		text, err := read(path)
		seen[c.fileName(path)] = text
		return text, err
	})
	if err != nil {
		return nil, err
	}
	n.files, n.Version = seen, seen.version()
	return n, nil
}

// trial loads the files in force with some replaced, and changes nothing.
func (c *Controller) trial(edits map[string]string) (*network, error) { return c.load(c.reader(edits)) }

// startNetwork loads the controller's own files, unless a shared store has others.
func (c *Controller) startNetwork() error {
	own, err := c.load(textfile.Read)
	if !c.store.Shared() {
		c.network.Store(own)
		// Files that came with a backup of a shared store would soon be out of date.
		return cmp.Or(err, c.store.Update(func(tx *store.Tx) error { bundles.Delete(tx, bundleKey); return nil }))
	}
	var packed *[]byte
	if err := c.store.Update(func(tx *store.Tx) error {
		if packed = bundles.Get(tx, bundleKey); packed != nil && !c.options.Publish {
			return nil
		} else if err != nil {
			return err
		}
		fresh, err := own.files.pack()
		packed = &fresh
		bundles.Put(tx, bundleKey, packed)
		return err
	}); err != nil {
		return err
	}
	n, err := c.loadBundle(*packed)
	if err != nil {
		return fmt.Errorf("the files in the store: %w\n  replace them with this controller's: weir controller --publish", err)
	}
	if c.network.Store(n); own == nil || own.Version != n.Version {
		c.log.Warn("the files in the store are in force, and this controller's own differ; to put them in force: weir reload")
	}
	return nil
}

func (c *Controller) loadBundle(packed []byte) (*network, error) {
	f, err := unpack(packed)
	if err != nil {
		return nil, err
	}
	if n := c.network.Load(); n != nil && n.Version == f.version() {
		return n, nil
	}
	return c.load(c.from(f))
}

// followFiles applies what any replica publishes. It does so while the store waits,
// so the store's age covers the files too. A replica that cannot must not go on.
func (c *Controller) followFiles() error {
	if !c.store.Shared() {
		return nil
	}
	return bundles.Follow(c.store, func(_ string, packed *[]byte) {
		n, err := c.loadBundle(*cmp.Or(packed, new([]byte)))
		if err == nil && n != c.network.Load() {
			err = c.adopt(n)
		}
		if err != nil {
			c.fail(fmt.Errorf("this replica cannot take up the files in the store: %w", err))
		}
	})
}

// Reload reads the files again, and returns once the switches have dropped what
// is no longer allowed. If the files are wrong, the old ones stay in force. If they
// are accepted and some switch does not follow them yet, the error says so.
func (c *Controller) Reload() error {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	n, err := c.load(textfile.Read)
	if err != nil {
		return err
	}
	return c.publish(n, nil)
}

// save puts edited files in force, and writes them where they were read.
func (c *Controller) save(edits map[string]string) error {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	old := c.network.Load()
	n, err := c.trial(edits)
	if err != nil {
		return err
	}
	for name := range edits {
		// With a shared store, this replica's own files may well be older.
		if text, err := textfile.Read(c.filePath(name)); !c.store.Shared() && text != old.files[name] {
			return cmp.Or(err, fmt.Errorf("%s has changed on the controller since it was loaded; run: weir reload", name))
		}
		if err := unix.Access(filepath.Dir(c.filePath(name)), unix.W_OK); err != nil && !c.store.Shared() {
			return fmt.Errorf("the controller cannot write %s: %w", c.filePath(name), err)
		}
	}
	pending := c.publish(n, old)
	if pending != nil && !errors.Is(pending, errNotInForce) {
		return pending
	}
	for name, text := range edits {
		err = errors.Join(err, rewrite(c.filePath(name), text))
	}
	if err != nil && c.store.Shared() {
		c.log.Warn("the policy is in force and in the store, but not in this controller's files", zap.Error(err))
		return pending
	}
	return errors.Join(err, pending)
}

// rewrite replaces a file and keeps its mode.
func rewrite(path, text string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return cmp.Or(statedir.WriteFile(path, []byte(text)), os.Chmod(path, info.Mode().Perm()))
}

// publish puts a network in force here, and then on every replica. If it is an edit
// of base, that must still be in force.
func (c *Controller) publish(n, base *network) error {
	if !c.store.Shared() {
		if err := c.adopt(n); err != nil {
			return err
		}
		return c.settle()
	}
	packed, err := n.files.pack()
	if err != nil {
		return err
	}
	// Only what this replica can adopt may be stored, since the others stop at
	// what they cannot.
	if err := c.refusal(n); err != nil {
		return err
	}
	if err := c.store.Update(func(tx *store.Tx) error {
		if base != nil && base != c.network.Load() { // the follower has run by now
			return errors.New("the policy was changed on another replica meanwhile; read it again")
		}
		bundles.Put(tx, bundleKey, &packed)
		return nil
	}); err != nil {
		return err
	}
	return errors.Join(c.settle(), c.awaitReplicas(n.Version))
}
