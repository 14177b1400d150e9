package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// bolt is the embedded backend. bbolt checks only its own root pages, so each
// value ends in a checksum of itself and its key.
type bolt struct{ db *bbolt.DB }

var bucket = []byte("weir")

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

// OpenFile opens the embedded store, or makes it. A file that is damaged or too
// new is left as it is.
func OpenFile(path string) (s *Store, err error) {
	defer func() {
		if errors.Is(err, ErrDamaged) {
			err = fmt.Errorf("%w\n  move it away, and use: weir controller restore", err)
		}
		if err != nil {
			err = fmt.Errorf("the store %s %w", path, err)
		}
	}()
	b := new(bolt)
	err = guard(func() (err error) {
		if err := checkLength(path); err != nil {
			return err
		}
		b.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, FreelistType: bbolt.FreelistMapType})
		return err
	})
	switch _, system := errors.AsType[*fs.PathError](err); {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, errors.New("is in use by another process")
	case system:
		return nil, fmt.Errorf("cannot be opened: %w", err)
	case errors.Is(err, ErrDamaged):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return open(b)
}

// checkLength refuses a file that was cut short. bbolt would take an empty one
// for new, and fault on any other only when it reads a missing page.
func checkLength(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Size() == 0:
		return errors.New("it is empty")
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, ReadOnly: true})
	if err != nil {
		return err
	}
	return errors.Join(db.View(func(tx *bbolt.Tx) error {
		if info.Size() < tx.Size() {
			return fmt.Errorf("it is cut short, at %d of %d bytes", info.Size(), tx.Size())
		}
		return nil
	}), db.Close())
}

// guard turns bbolt's panics and faults on a damaged file into an error.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return f()
}

func (b *bolt) commit(changes []Change) error {
	return guard(func() error {
		return b.db.Update(func(tx *bbolt.Tx) error {
			records, err := tx.CreateBucketIfNotExists(bucket)
			for i := 0; i < len(changes) && err == nil; i++ {
				if key, value := []byte(changes[i].Key), changes[i].Value; value == nil {
					err = records.Delete(key)
				} else {
					err = records.Put(key, binary.BigEndian.AppendUint32(slices.Clip(value), checksum(key, value)))
				}
			}
			return err
		})
	})
}

func (b *bolt) scan(from, to string, reverse bool, yield func(Change) bool) error {
	return guard(func() error {
		return b.db.View(func(tx *bbolt.Tx) error {
			records := tx.Bucket(bucket)
			if records == nil {
				return tx.ForEach(func([]byte, *bbolt.Bucket) error { return fmt.Errorf("%w, or is another program's", ErrDamaged) })
			}
			cursor := records.Cursor()
			key, value := cursor.Seek([]byte(from))
			next := cursor.Next
			if reverse {
				next = cursor.Prev
				if key, _ = cursor.Seek([]byte(to)); key == nil {
					key, value = cursor.Last()
				} else {
					key, value = cursor.Prev()
				}
			}
			// The record that ends the range is checked too: a damaged key would hide the rest.
			for ; key != nil; key, value = next() {
				n := len(value) - crc32.Size
				if n < 0 || binary.BigEndian.Uint32(value[n:]) != checksum(key, value[:n]) {
					return fmt.Errorf("%w: the record %q fails its checksum", ErrDamaged, key)
				}
				if string(key) < from || string(key) >= to || !yield(Change{string(key), append([]byte{}, value[:n]...)}) {
					break
				}
			}
			return nil
		})
	})
}

func (b *bolt) close() error { return b.db.Close() }
