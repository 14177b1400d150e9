package netdev

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
)

const journalVersion = 1

// journal records what a device was like. It is written before each change. It
// needs no fsync, since a crash of the machine resets the devices too.
type journal struct {
	Version int `json:"version"`
	identity
	Name   string    `json:"name"`
	Before []setting `json:"before"`
}

// identity tells a device from every other there ever was.
type identity struct {
	Boot      string `json:"boot"`
	Namespace uint64 `json:"namespace"`
	Index     int    `json:"index"`
}

func identify(index int) (identity, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return identity{}, err
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return identity{}, err
	}
	defer unix.Close(fd)
	cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return identity{strings.TrimSpace(string(boot)), cookie, index}, err
}

func journalDir(stateDir string) string { return filepath.Join(stateDir, "devices") }

func (id identity) path(stateDir string) string {
	return filepath.Join(journalDir(stateDir), fmt.Sprintf("%s-%d-%d.json", id.Boot, id.Namespace, id.Index))
}

func readJournal(path string) (j journal, err error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return j, err
	}
	err = json.Unmarshal(data, &j)
	if err == nil && j.Version != journalVersion {
		err = fmt.Errorf("version %d, and this Weir reads version %d", j.Version, journalVersion)
	}
	for _, s := range j.Before {
		if err == nil && !slices.ContainsFunc(journalled, s.same) {
			err = fmt.Errorf("unknown setting %q", s.Name)
		}
	}
	if err != nil {
		return j, fmt.Errorf("%s: %w\n  to keep the interface as it is now, remove that file", path, err)
	}
	return j, nil
}

func (j *journal) save(stateDir string) error {
	path := j.path(stateDir)
	data, err := json.MarshalIndent(j, "", "  ")
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path), 0o700)
	}
	if err == nil {
		err = os.WriteFile(path+".new", data, 0o600)
	}
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		return fmt.Errorf("%s: recording its settings: %w\n  choose a writable --state-dir", j.Name, err)
	}
	return nil
}

// undo restores the device, if it still exists, and removes the journal. After
// a failure the journal stays, for the next run.
func (j *journal) undo(stateDir string) error {
	link, err := netlink.LinkByIndex(j.Index)
	if err == nil {
		err = removeFilter(j.Index, true)               // a killed switch's
		states, _ := driver.Features(link.Attrs().Name) // without them, every feature is written
		for _, s := range slices.Backward(j.Before) {
			if value, ok := s.read(link.Attrs(), states); !ok || value != s.Value {
				err = errors.Join(err, s.write(link))
			}
		}
	}
	if err != nil {
		if _, again := netlink.LinkByIndex(j.Index); !isMissing(again) {
			return err
		}
	}
	if err := os.Remove(j.path(stateDir)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// Recover restores the devices that a killed switch left changed, except those
// that are claimed now or lie in another network namespace.
func Recover(stateDir string) error {
	files, err := os.ReadDir(journalDir(stateDir))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for _, file := range files {
		if filepath.Ext(file.Name()) == ".json" {
			err = errors.Join(err, recoverFile(stateDir, filepath.Join(journalDir(stateDir), file.Name())))
		}
	}
	return err
}

func recoverFile(stateDir, path string) error {
	j, err := readJournal(path)
	if err != nil {
		return err
	}
	here, err := identify(j.Index)
	switch {
	case err != nil:
		return err
	case here.Boot != j.Boot:
		return os.Remove(path)
	case here != j.identity:
		return nil
	}
	lock, err := lockIndex(j.Index)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil
	} else if err != nil {
		return err
	}
	defer unix.Close(lock)
	return j.undo(stateDir)
}
