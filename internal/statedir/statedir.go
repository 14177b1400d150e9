// Package statedir looks after the folder in which a daemon keeps its state.
package statedir

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/rpc"
)

// Default is the folder for a daemon of this name, unless WEIR_STATE_DIR is set.
func Default(daemon string) string {
	return cmp.Or(os.Getenv("WEIR_STATE_DIR"), filepath.Join("/var/lib/weir", daemon))
}

// Socket is the admin socket in a folder.
func Socket(dir string) rpc.Socket { return rpc.Socket(filepath.Join(dir, "admin.sock")) }

// Lock makes the folder if need be, and keeps other daemons out until the result
// is closed or the process ends.
func Lock(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("%w\n  run as root, or choose another folder with --state-dir", err)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		folder.Close()
		return nil, fmt.Errorf("another weir is running in %s\n  give this one its own folder with --state-dir", dir)
	}
	return folder, nil
}

// WriteFile replaces a file whole or not at all, with mode 0600.
func WriteFile(path string, data []byte) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(data)
	if err = cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return cmp.Or(folder.Sync(), folder.Close())
}
