package statedir

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestAFolderIsPrivateAndHasOneDaemon(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	dir := filepath.Join(t.TempDir(), "state")
	for range 2 {
		lock, err := Lock(dir)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Lock(dir); err == nil {
			t.Error("a second daemon got in")
		}
		lock.Close()
	}
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the folder is %v, %v", info, err)
	}
}

func TestAFileIsPrivateAndAFailedWriteLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	path, taken := filepath.Join(dir, "key"), filepath.Join(dir, "folder")
	if err := errors.Join(os.WriteFile(path, []byte("old and long"), 0o644), WriteFile(path, []byte("new")), os.Mkdir(taken, 0o700)); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(path)
	if info, _ := os.Stat(path); string(text) != "new" || info.Mode() != 0o600 {
		t.Errorf("%q with mode %v", text, info.Mode())
	}
	err := WriteFile(taken, []byte("secret"))
	if left, _ := os.ReadDir(dir); err == nil || len(left) != 2 {
		t.Errorf("%v is left after %v", left, err)
	}
}
