package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

// Backup writes a backup of a controller's store, whether it is running or not,
// and returns the number of records. The file holds the network's keys.
func Backup(ctx context.Context, options Options, path string) (records int, err error) {
	file, err := os.CreateTemp(filepath.Dir(path), ".backup-*")
	if err != nil {
		return 0, err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err = rpc.CallStream(ctx, statedir.Socket(options.StateDir), api.Backup, rpc.None{}, file); errors.Is(err, rpc.ErrNotRunning) {
		err = withStore(options, func(s *store.Store) error { return s.Backup(file) })
	}
	if err != nil {
		return 0, err
	}
	if records, err = checkBackup(file); err == nil && records == 0 {
		err = fmt.Errorf("the store holds no network; is %s the controller's state folder?", options.StateDir)
	}
	if err = cmp.Or(err, file.Sync()); err != nil {
		return 0, err
	}
	return records, os.Rename(file.Name(), path)
}

func checkBackup(file *os.File) (int, error) {
	return store.CheckBackup(io.NewSectionReader(file, 0, math.MaxInt64))
}

// Restore fills the empty store that the network's file names. Nothing is written
// unless the whole backup is sound.
func Restore(options Options, path string) (records int, err error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	if records, err = checkBackup(file); err != nil {
		return 0, fmt.Errorf("%s: %w", path, err)
	}
	return records, withStore(options, func(s *store.Store) error { return s.Restore(file) })
}

func withStore(options Options, work func(*store.Store) error) error {
	lock, err := statedir.Lock(options.StateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	s, _, err := openStore(options)
	if err != nil {
		return err
	}
	return errors.Join(work(s), s.Close())
}
