package agent

import (
	"sync"

	"github.com/weirswitch/weir/internal/openflow"
)

// spool is a queue of whole messages, laid end to end.
type spool struct {
	limit int           // bytes above which waiting writers wait
	wake  chan struct{} // gets a token when there is something to take

	mu      sync.Mutex
	room    sync.Cond
	pending []byte
	closed  bool
}

func newSpool(limit int, wake chan struct{}) *spool {
	s := &spool{limit: limit, wake: wake}
	s.room.L = &s.mu
	return s
}

func notify(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// wait waits for room, and reports false if the spool is closed.
func (s *spool) wait() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.pending) > s.limit && !s.closed {
		s.room.Wait()
	}
	return !s.closed
}

// add never waits, and returns the bytes queued. A closed spool discards.
func (s *spool) add(write func([]byte) []byte) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return 0
	}
	s.pending = write(s.pending)
	notify(s.wake)
	return len(s.pending)
}

func (s *spool) put(m openflow.Appender, xid uint32) int {
	return s.add(func(b []byte) []byte { return m.Append(b, xid) })
}

// copy waits for room and adds a message.
func (s *spool) copy(m openflow.Message) {
	s.wait()
	s.add(func(b []byte) []byte { return append(b, m...) })
}

// take gives away about turnBytes of messages. more is false once the spool is
// closed and has none left to give.
func (s *spool) take() (messages []byte, more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := 0
	for n < min(len(s.pending), turnBytes) {
		n += len(openflow.First(s.pending[n:]))
	}
	if messages, s.pending = s.pending[:n:n], s.pending[n:]; len(s.pending) == 0 && cap(s.pending) > turnBytes {
		s.pending = nil
	}
	s.room.Broadcast()
	return messages, n > 0 || !s.closed
}

// close lets nothing more in. What is queued can still be taken.
func (s *spool) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.room.Broadcast()
	notify(s.wake)
}
