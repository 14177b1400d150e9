package store

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// A backup is gzip, whose checksum covers it all, around lines of JSON: a heading,
// a line for each record, and a last line with their number.
type line struct {
	Format  int    `json:"weir_backup,omitempty"`
	Key     []byte `json:"key,omitempty"`
	Value   []byte `json:"value,omitempty"`
	Records *int   `json:"records,omitempty"`
}

const (
	restoring = "restoring" // stands for the format while a restore is under way

	// What one commit of a restore holds, to stay within etcd's limits.
	restoreRecords = 1024
	restoreBytes   = 256 << 10
	maxLine        = 4 << 20
)

// Backup writes the state as of one instant, and then the journal.
func (s *Store) Backup(w io.Writer) error {
	var state map[string][]byte
	if err := s.Update(func(tx *Tx) error { state = maps.Clone(tx.state); return nil }); err != nil {
		return err
	}
	packed := gzip.NewWriter(w)
	out, records := json.NewEncoder(packed), 0
	err := out.Encode(line{Format: Format})
	write := func(c Change) {
		records++
		err = cmp.Or(err, out.Encode(line{Key: []byte(c.Key), Value: c.Value}))
	}
	for _, key := range slices.Sorted(maps.Keys(state)) {
		write(Change{key, state[key]})
	}
	// By pages, so that a slow reader holds nothing open in the backend.
	for from := journalPrefix; err == nil; {
		var page []Change
		err = s.backend.scan(from, after(journalPrefix), false, func(c Change) bool { page = append(page, c); return len(page) < pageSize })
		if len(page) == 0 {
			break
		}
		for _, c := range page {
			write(c)
			from = c.Key + "\x00"
		}
	}
	if err != nil {
		return err
	}
	return cmp.Or(out.Encode(line{Records: &records}), packed.Close())
}

// readBackup yields each record, and fails unless the backup is whole.
func readBackup(r io.Reader, yield func(Change) error) error {
	damaged := func(why any) error { return fmt.Errorf("the backup %w: %v", ErrDamaged, why) }
	unpacked, err := gzip.NewReader(r)
	if err != nil {
		return damaged(err)
	}
	lines := bufio.NewScanner(unpacked)
	lines.Buffer(nil, maxLine)
	whole := false
	for records := -1; lines.Scan(); records++ {
		var l line
		err := json.Unmarshal(lines.Bytes(), &l)
		switch key := string(l.Key); {
		case err != nil:
			return damaged(err)
		case records < 0:
			if err := checkFormat(strconv.Itoa(l.Format)); err != nil {
				return fmt.Errorf("the backup %w", err)
			}
		case !whole && l.Records != nil && *l.Records == records:
			whole = true
		case whole || !strings.HasPrefix(key, statePrefix) && !strings.HasPrefix(key, journalPrefix):
			return damaged(fmt.Sprint("line ", records+2, " is out of place"))
		default:
			if err := yield(Change{key, append([]byte{}, l.Value...)}); err != nil {
				return err
			}
		}
	}
	if lines.Err() != nil || !whole {
		return damaged(cmp.Or(lines.Err(), io.ErrUnexpectedEOF))
	}
	return nil
}

// CheckBackup reads a backup through, and returns the number of its records.
func CheckBackup(r io.Reader) (records int, err error) {
	err = readBackup(r, func(Change) error { records++; return nil })
	return records, err
}

// Restore fills an empty store from a backup that CheckBackup has passed. The store
// must then be opened again.
func (s *Store) Restore(r io.Reader) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	used := len(s.state) > 0
	if err := s.backend.scan(journalPrefix, after(journalPrefix), false, func(Change) bool { used = true; return false }); err != nil {
		return err
	}
	if used {
		return errors.New("the store already holds a network, and was left as it is\n  restore into a new state folder, or under a new prefix in etcd")
	}
	if err := s.restore([]Change{{formatKey, []byte(restoring)}}); err != nil {
		return err
	}
	var batch []Change
	size := 0
	if err := readBackup(r, func(c Change) (err error) {
		if size += len(c.Key) + len(c.Value); len(batch) == restoreRecords || size > restoreBytes && len(batch) > 0 {
			err = s.restore(batch)
			batch, size = nil, len(c.Key)+len(c.Value)
		}
		batch = append(batch, c)
		return err
	}); err != nil {
		return err
	}
	return s.restore(append(batch, Change{formatKey, []byte(strconv.Itoa(Format))}))
}

// restore commits a part of a backup. In etcd each part is a turn, so that replicas
// which are running notice it, and none can write between two parts unnoticed.
func (s *Store) restore(changes []Change) error {
	if s.shared == nil {
		return s.backend.commit(changes)
	}
	h, err := s.shared.takeTurn(changes)
	if errors.Is(err, errBehind) {
		return errors.New("a controller wrote to the store during the restore\n  stop the controllers, delete the prefix in etcd, and restore again")
	} else if err != nil {
		return fmt.Errorf("the store %w", err)
	}
	s.shared.turn.Store(&h.turn)
	return nil
}
