package users

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/textfile"
)

var accountName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@-]{0,62}$`)

// SetPassword adds a user to a password file or changes the password. It makes the
// file if need be.
func SetPassword(path, name, password string) error {
	if !accountName.MatchString(name) {
		return fmt.Errorf("a user's name has up to 63 letters, digits and _ . @ -, unlike %q", name)
	}
	if slices.Contains([]string{registry.Unauthenticated, registry.Unregistered, registry.Outside, registry.All}, strings.ToLower(name)) {
		return fmt.Errorf("%q is a name of Weir's own; call the user something else", name)
	}
	hashed, err := Hash(password)
	if err != nil {
		return err
	}
	return replace(path, name, name+":"+hashed+"\n")
}

// Delete removes a user from a password file.
func Delete(path, name string) error { return replace(path, name, "") }

// replace puts entry in the place of a user's line, and keeps all other lines.
func replace(path, name, entry string) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// The lock is on the folder, because the file itself is replaced.
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	if err := lock(folder); err != nil {
		return err
	}
	var text string
	old, err := os.Stat(path)
	if !errors.Is(err, os.ErrNotExist) {
		if text, err = textfile.Read(path); err != nil {
			return err
		}
	}
	var out []byte
	found := false
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(strings.TrimSpace(line), name+":") {
			out = append(out, strings.TrimSuffix(line, "\n")+"\n"...)
		} else if !found {
			out, found = append(out, entry...), true
		}
	}
	if !found && entry == "" {
		return fmt.Errorf("%s has no user %q", path, name)
	} else if !found {
		out = append(out, entry...)
	}
	if err := statedir.WriteFile(path, out); err != nil || old == nil || os.Geteuid() != 0 {
		return err
	}
	// An edit by root must not take the file from the controller's account.
	owner := old.Sys().(*syscall.Stat_t)
	return os.Lchown(path, int(owner.Uid), int(owner.Gid))
}

func lock(folder *os.File) error {
	for start := time.Now(); time.Since(start) < timeout; time.Sleep(10 * time.Millisecond) {
		if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
	}
	return fmt.Errorf("another program has locked %s\n  keep the password file out of a daemon's state folder", folder.Name())
}
