package member

import (
	"maps"
	"sync"
	"time"

	"go.uber.org/zap"
)

const logEvery = 10 * time.Second // for each reason and port

// tally counts refusals by reason, and logs a few of each.
type tally struct {
	log *zap.Logger

	mu     sync.Mutex
	counts map[string]uint64
	logged map[string]time.Time
}

func newTally(log *zap.Logger) *tally {
	return &tally{log: log, counts: map[string]uint64{}, logged: map[string]time.Time{}}
}

// add takes a reason and a place from small, fixed sets.
func (t *tally) add(message, reason, place string, fields ...zap.Field) {
	t.mu.Lock()
	t.counts[reason]++
	due := time.Since(t.logged[reason+place]) > logEvery
	if due {
		t.logged[reason+place] = time.Now()
	}
	t.mu.Unlock()
	if due {
		t.log.Warn(message, append(fields, zap.String("reason", reason))...)
	}
}

func (t *tally) snapshot() map[string]uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.counts)
}
