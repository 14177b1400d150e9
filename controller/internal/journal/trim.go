package journal

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/internal/store"
)

// trim applies the limits. Every step may be repeated, or made by two replicas.
func (j *Journal) trim(now time.Time) error {
	limits := j.config.Limits()
	boundary := stamp(nanos(now.Add(-limits.Retention)))
	overflow, err := j.overflow(uint64(max(limits.Size, 0)) << 20)
	cut := max(boundary, overflow)
	return errors.Join(err, j.drain(verdictPrefix, cut, nil), j.drain(sizePrefix, cut, nil), j.drain(changePrefix, boundary, j.superseded))
}

// overflow returns the key of the oldest batch that fits, or "" if all do.
func (j *Journal) overflow(limit uint64) (cut string, err error) {
	var total uint64
	err = j.store.Scan(sizePrefix, sizePrefix+end, true, func(c store.Change) bool {
		r := reader{data: c.Value}
		if r.number() == version {
			total += r.number()
		}
		if total <= limit || cut == "" {
			cut = c.Key[len(sizePrefix):]
		}
		return total <= limit
	})
	if total <= limit {
		cut = ""
	}
	return cut, err
}

// drain deletes the records of a kind up to a key, each after those that go with it.
func (j *Journal) drain(prefix, to string, with func(store.Change) ([]string, error)) error {
	for j.ctx.Err() == nil {
		records, err := j.read(prefix, prefix+to, false, commitRecords)
		if err != nil || len(records) == 0 {
			return err
		}
		var doomed []store.Change
		seen := map[string]bool{}
		for _, record := range records {
			var keys []string
			if with != nil {
				if keys, err = with(record); err != nil {
					return err
				}
			}
			for _, key := range append(keys, record.Key) {
				if !seen[key] {
					seen[key], doomed = true, append(doomed, store.Change{Key: key})
				}
			}
		}
		for piece := range slices.Chunk(doomed, commitRecords) {
			if err := j.store.Write(piece); err != nil {
				return err
			}
		}
	}
	return nil
}

// superseded lists the keys of the index that an expired change put out of force.
// What it put in force stays until the next change expires.
func (j *Journal) superseded(record store.Change) (keys []string, err error) {
	c, err := decode(record.Value)
	if err != nil || c.Old == nil {
		return nil, err
	}
	mac, released := hex.EncodeToString(c.Old.MAC[:]), change{}.encode()
	for _, lane := range lanes(c.Old) {
		own := lane + stamp(unstamp(record.Key[len(changePrefix):])) + mac
		err = errors.Join(err, j.store.Scan(lane, own+end, false, func(entry store.Change) bool {
			if strings.HasSuffix(entry.Key, mac) && (entry.Key != own || bytes.Equal(entry.Value, released)) {
				keys = append(keys, entry.Key)
			}
			return true
		}))
	}
	return keys, err
}
