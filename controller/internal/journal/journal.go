// Package journal records bindings and verdicts, and answers questions about
// the past. Its keys in the store are:
//
//	b/TIME MAC SUM       a change of a binding
//	i/LANE TIME MAC      the same, under each address and name that it concerns
//	v/TIME TIME WRITER   a batch of verdicts, by its newest and its oldest
//	z/TIME TIME WRITER   the bytes in a run of one writer's batches, from that one on
//
// No two controllers write one key, and trimming only deletes, so any number may
// do both at once. Every value starts with a version.
package journal

import (
	"cmp"
	"context"
	crand "crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/control"
)

// All chosen. The bounds on a commit are within etcd's.
const (
	version       = 1
	bufferSize    = 1 << 16 // verdicts that wait to be written
	flushPeriod   = 250 * time.Millisecond
	trimPeriod    = 10 * time.Second
	commitRecords = 100
	commitBytes   = 768 << 10 // and at most one batch more
	runBytes      = 64 << 10  // the step in which the size limit is applied
)

const (
	changePrefix  = "b/"
	indexPrefix   = "i/"
	verdictPrefix = "v/"
	sizePrefix    = "z/"
	end           = "\xff" // sorts behind the rest of any key
	stampLen      = 16
)

var errUnreadable = errors.New("a record of the journal is damaged, or from a newer Weir")

// nanos is a time as keys hold it. Times before 1970 or after 2255 are clamped.
func nanos(t time.Time) int64 {
	switch {
	case t.Unix() < 0:
		return 0
	case t.Unix() >= latest/int64(time.Second):
		return latest
	}
	return t.UnixNano()
}

const latest int64 = 9e18

// stamp writes a time so that it sorts.
func stamp(nanos int64) string { return fmt.Sprintf("%016x", nanos) }

// unstamp reads the stamp at the start of text, or returns -1.
func unstamp(text string) int64 {
	n, err := strconv.ParseUint(text[:min(len(text), stampLen)], 16, 63)
	if err != nil || len(text) < stampLen || int64(n) > latest {
		return -1
	}
	return int64(n)
}

// Config is what a journal needs besides its store.
type Config struct {
	Replica control.Replica
	Limits  func() registry.Journal // asked at each trim, from another goroutine
	Log     *zap.Logger
}

// Journal is one controller's access to the journal.
type Journal struct {
	store   *store.Store
	config  Config
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	wake    chan struct{}

	written, dropped, failures atomic.Uint64

	mu     sync.Mutex
	buffer []Verdict

	flushing sync.Mutex // guards the rest
	spare    []Verdict
	writer   string // differs between replicas, and between starts
	batches  uint64
	runKey   string
	runSize  uint64
}

// Open starts to write and trim. Close the journal before its store.
func Open(s *store.Store, config Config) *Journal {
	config.Log = cmp.Or(config.Log, zap.NewNop())
	j := &Journal{
		store: s, config: config, wake: make(chan struct{}, 1),
		buffer: make([]Verdict, 0, bufferSize), spare: make([]Verdict, 0, bufferSize),
		writer: fmt.Sprintf("%02x%.8s", config.Replica, crand.Text()),
	}
	j.ctx, j.stop = context.WithCancel(context.Background())
	j.running.Go(func() { j.repeat("cannot write verdicts to the journal", flushPeriod, j.wake, j.flush) })
	j.running.Go(func() {
		j.repeat("cannot trim the journal", trimPeriod, nil, func() error { return j.trim(time.Now()) })
	})
	return j
}

// repeat works until the journal closes, and complains at most once a minute.
func (j *Journal) repeat(complaint string, period time.Duration, wake <-chan struct{}, work func() error) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	var complained time.Time
	for {
		select {
		case <-j.ctx.Done():
			return
		case <-ticker.C:
		case <-wake:
		}
		if err := work(); err != nil && j.ctx.Err() == nil {
			if j.failures.Add(1); time.Since(complained) > time.Minute {
				complained = time.Now()
				j.config.Log.Error(complaint, zap.Error(err))
			}
		}
	}
}

// Close writes the verdicts that wait.
func (j *Journal) Close() error {
	j.stop()
	j.running.Wait()
	return j.flush()
}

// Note records a verdict soon. It neither allocates nor waits for the store.
func (j *Journal) Note(v Verdict) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.buffer) == bufferSize {
		j.dropped.Add(1)
		return
	}
	if j.buffer = append(j.buffer, v); len(j.buffer) == bufferSize/4 {
		select {
		case j.wake <- struct{}{}:
		default:
		}
	}
}

// Written counts the verdicts stored.
func (j *Journal) Written() uint64 { return j.written.Load() }

// Dropped counts the verdicts lost to a full buffer or a failing store.
func (j *Journal) Dropped() uint64 { return j.dropped.Load() }

// Failures counts the rounds of writing or trimming that failed.
func (j *Journal) Failures() uint64 { return j.failures.Load() }

func (j *Journal) flush() error {
	j.flushing.Lock()
	defer j.flushing.Unlock()
	j.mu.Lock()
	j.buffer, j.spare = j.spare[:0], j.buffer
	j.mu.Unlock()
	defer clear(j.spare)
	slices.SortStableFunc(j.spare, func(a, b Verdict) int { return cmp.Compare(nanos(a.Time), nanos(b.Time)) })
	for rest := j.spare; len(rest) > 0; {
		records, n := j.nextCommit(rest)
		if err := j.store.Write(records); err != nil {
			j.dropped.Add(uint64(len(rest)))
			j.runKey = ""
			return err
		}
		j.written.Add(uint64(n))
		rest = rest[n:]
	}
	return nil
}

// nextCommit packs as many verdicts as one commit may hold, and says how many.
func (j *Journal) nextCommit(verdicts []Verdict) (records []store.Change, taken int) {
	runs := map[string]uint64{} // a commit may name a key only once
	for size := 0; taken < len(verdicts) && size < commitBytes && len(records)+len(runs)+2 <= commitRecords; {
		value, n := pack(verdicts[taken:])
		j.batches++
		key := fmt.Sprintf("%s%s%s%012x", stamp(nanos(verdicts[taken+n-1].Time)), stamp(nanos(verdicts[taken].Time)), j.writer, j.batches)
		if j.runKey == "" || j.runSize >= runBytes {
			j.runKey, j.runSize = key, 0
		}
		j.runSize += uint64(len(key) + len(value))
		runs[j.runKey] = j.runSize
		records = append(records, store.Change{Key: verdictPrefix + key, Value: value})
		taken, size = taken+n, size+len(value)
	}
	for key, size := range runs {
		records = append(records, store.Change{Key: sizePrefix + key, Value: binary.AppendUvarint([]byte{version}, size)})
	}
	return records, taken
}

// read returns up to limit records of a range.
func (j *Journal) read(from, to string, reverse bool, limit int) (records []store.Change, err error) {
	err = j.store.Scan(from, to, reverse, func(c store.Change) bool {
		records = append(records, c)
		return len(records) < limit
	})
	return records, err
}
