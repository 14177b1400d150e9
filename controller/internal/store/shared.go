package store

import (
	"bytes"
	"cmp"
	"context"
	crand "crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// Replicas share the state by taking turns. Every transaction also writes one key,
// the turn, and is made on condition that the turn is still the one that its copy
// of the state ends with. So it is decided on the whole, current state, and etcd
// does all the agreeing.
//
// Revisions order the turns only within one history. An etcd that was restored from
// a snapshot, wiped or replaced uses the same numbers again, and its client resumes
// a watch there without a word. So a copy is trusted only while
//
//   - each turn that it takes in directly follows the one that it ends with, and
//   - it was read whole over the connection that is still in use.
//
// Otherwise it is in doubt, and is read whole again before it counts as fresh or a
// transaction is decided on it. The first rule needs turns to have unique stamps.
// The second covers the first release's replicas, whose turns have none.

const (
	// turnKey sorts just after the state, so that one range holds both.
	turnKey = "t"
	// identityKey is the record of the certificate authority. It is written once, and
	// so tells one network's store from another's.
	identityKey = statePrefix + "authority/1"
)

const (
	lagTimeout    = 300 * time.Millisecond // for the watch, before reading all of the state
	updateTimeout = 5 * time.Second
)

var errBehind = errors.New("another replica went first")

// turn identifies a transaction. It is zero in a store that has had none.
type turn struct {
	revision int64
	stamp    string
}

func turnOf(kvs ...*mvccpb.KeyValue) turn {
	if len(kvs) == 0 || kvs[0] == nil {
		return turn{}
	}
	return turn{kvs[0].ModRevision, string(kvs[0].Value)}
}

// head is how the store stands at one instant.
type head struct {
	turn   turn
	format string
}

type shared struct {
	*etcd
	// These are written under the store's lock.
	turn     atomic.Pointer[turn]   // that the copy ends with
	identity atomic.Pointer[string] // the copy's value of identityKey
	verified atomic.Uint64          // the generation in which the copy was last read whole
	refusal  atomic.Pointer[error]  // why etcd's content is not this network's store
	revision int64                  // up to which the copy has every change
	endWatch context.CancelFunc

	running sync.WaitGroup
	presence
}

// OpenEtcd opens a network's store in etcd, or makes it.
func OpenEtcd(l Location, config *tls.Config) (s *Store, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("the store in etcd, under %s, %w", l.Prefix, err)
		}
	}()
	e, err := dial(l, config)
	if err != nil {
		return nil, err
	}
	if s, err = open(e); err != nil {
		return nil, err
	}
	s.shared = &shared{etcd: e, endWatch: func() {}}
	s.shared.identity.Store(new(string))
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.readAll(); err != nil {
		return nil, errors.Join(err, e.close())
	}
	return s, nil
}

func (sh *shared) inDoubt() bool { return sh.verified.Load() != sh.generation.Load() }

func (sh *shared) stateRange() (string, clientv3.OpOption) {
	return sh.prefix + statePrefix, clientv3.WithRange(sh.prefix + turnKey + "\x00")
}

// getHead is the requests whose answers headOf reads.
func (sh *shared) getHead() []clientv3.Op {
	return []clientv3.Op{clientv3.OpGet(sh.prefix + turnKey), clientv3.OpGet(sh.prefix + formatKey)}
}

func headOf(answer *clientv3.TxnResponse) head {
	h := head{turn: turnOf(answer.Responses[0].GetResponseRange().Kvs...)}
	for _, kv := range answer.Responses[1].GetResponseRange().Kvs {
		h.format = string(kv.Value)
	}
	return h
}

func (sh *shared) holds(key, value string) clientv3.Cmp {
	return clientv3.Compare(clientv3.Value(sh.prefix+key), "=", value)
}

// isOurs is the conditions under which etcd holds this network's store. Nothing is
// written otherwise, so that a wiped etcd stays empty enough to restore into.
func (sh *shared) isOurs() []clientv3.Cmp {
	conditions := []clientv3.Cmp{sh.holds(formatKey, strconv.Itoa(Format))}
	if identity := *sh.identity.Load(); identity != "" {
		conditions = append(conditions, sh.holds(identityKey, identity))
	}
	return conditions
}

// takeTurn commits changes if the copy is current and the conditions hold, and returns
// the head as it then is. Without changes it only tests, and writes nothing.
func (sh *shared) takeTurn(changes []Change, conditions ...clientv3.Cmp) (h head, err error) {
	last := *sh.turn.Load()
	conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(sh.prefix+turnKey), "=", last.revision))
	if last.revision != 0 {
		conditions = append(conditions, sh.holds(turnKey, last.stamp))
	}
	var writes []clientv3.Op
	stamp := crand.Text()
	if len(changes) > 0 {
		writes = append(sh.operations(changes), clientv3.OpPut(sh.prefix+turnKey, stamp))
	}
	var answer *clientv3.TxnResponse
	if err := sh.call(callTimeout, func(ctx context.Context, c *clientv3.Client) (err error) {
		answer, err = c.Txn(ctx).If(conditions...).Then(writes...).Else(sh.getHead()...).Commit()
		return err
	}); err != nil {
		return h, err
	}
	switch {
	case !answer.Succeeded:
		return headOf(answer), errBehind
	case len(changes) == 0:
		return head{turn: last}, nil
	}
	return head{turn: turn{answer.Header.Revision, stamp}}, nil
}

// attemptShared is one try at a transaction. One that changes nothing is checked with
// etcd too, since it may have found nothing to do only because the copy is out of date.
func (s *Store) attemptShared(change func(*Tx) error) error {
	sh := s.shared
	if sh.inDoubt() {
		if err := s.readAll(); err != nil {
			return fmt.Errorf("the store %w", err)
		}
	}
	changes, err := s.run(change)
	if err != nil {
		return err
	}
	last := *sh.turn.Load()
	h, err := sh.takeTurn(changes, sh.isOurs()...)
	switch {
	case err == nil && len(changes) == 0 && sh.inDoubt():
		return errBehind
	case err == nil:
		return s.advance(changes, h.turn)
	case !errors.Is(err, errBehind):
		return fmt.Errorf("the store %w", err)
	case h.turn == last: // so it is another condition that failed
		sh.doubt()
	}
	if err := s.catchUp(last, h); err != nil {
		return fmt.Errorf("the store %w", err)
	}
	return errBehind
}

// write commits journal records, which take no turn.
func (sh *shared) write(changes []Change) error {
	var answer *clientv3.TxnResponse
	if err := sh.insist(func(ctx context.Context, c *clientv3.Client) (err error) {
		answer, err = c.Txn(ctx).If(sh.isOurs()...).Then(sh.operations(changes)...).Commit()
		return err
	}); err != nil || answer.Succeeded {
		return err
	}
	sh.doubt()
	return errors.New("etcd no longer holds this network's store")
}

// catchUp brings the copy to a head, for which etcd was asked when the copy ended with
// the turn last. It lets go of the store's lock meanwhile.
func (s *Store) catchUp(last turn, h head) error {
	sh := s.shared
	if h.format != strconv.Itoa(Format) || h.turn != last && h.turn.revision <= last.revision {
		sh.doubt()
	}
	for start := time.Now(); !sh.inDoubt() && time.Since(start) < lagTimeout; {
		if now := *sh.turn.Load(); now == h.turn || now.revision > h.turn.revision {
			return nil
		}
		s.mu.Unlock()
		time.Sleep(time.Duration(rand.IntN(2000)) * time.Microsecond)
		s.mu.Lock()
	}
	return s.readAll()
}

// readAll replaces the copy, tells the followers of the differences, and watches from
// there. If etcd does not hold this network's store, the copy stays as it is, in doubt.
func (s *Store) readAll() error {
	sh := s.shared
	var answer *clientv3.TxnResponse
	var generation uint64
	if err := sh.insist(func(ctx context.Context, c *clientv3.Client) (err error) {
		generation = sh.generation.Load()
		from, to := sh.stateRange()
		answer, err = c.Txn(ctx).Then(append(sh.getHead(), clientv3.OpGet(from, to))...).Commit()
		return err
	}); err != nil {
		return err
	}
	h, stored := headOf(answer), map[string][]byte{}
	for _, kv := range answer.Responses[2].GetResponseRange().Kvs {
		if c := sh.change(kv.Key, kv.Value); c.Key != turnKey {
			stored[c.Key] = c.Value
		}
	}
	sh.endWatch()
	if err := sh.checkOurs(h, stored); err != nil {
		sh.doubt()
		sh.refusal.Store(new(fmt.Errorf("the store %w", err)))
		return err
	}
	sh.revision = answer.Header.Revision
	err := s.advance(differences(s.state, stored), h.turn)
	sh.verified.Store(generation)
	sh.refusal.Store(nil)
	s.startWatch()
	return err
}

// checkOurs is isOurs for what has been read, with the reason.
func (sh *shared) checkOurs(h head, stored map[string][]byte) error {
	const cure = "\n  restore it, from a snapshot of etcd or with: weir controller restore"
	identity := *sh.identity.Load()
	switch {
	case len(stored) == 0 && (h.format == "" || identity != ""):
		return errors.New("is empty, and no longer holds this network" + cure)
	case h.format != strconv.Itoa(Format):
		return cmp.Or(checkFormat(h.format), ErrDamaged)
	case identity != "" && identity != string(stored[identityKey]):
		return errors.New("now holds another network, with another certificate authority" + cure)
	}
	return nil
}

// differences lists the changes that turn one state into another. Deletions come first,
// so that a follower has freed an address before it hears of the next owner.
func differences(from, to map[string][]byte) (changes []Change) {
	for _, key := range slices.Sorted(maps.Keys(from)) {
		if to[key] == nil {
			changes = append(changes, Change{Key: key})
		}
	}
	for _, key := range slices.Sorted(maps.Keys(to)) {
		if !bytes.Equal(from[key], to[key]) {
			changes = append(changes, Change{key, to[key]})
		}
	}
	return changes
}

// advance delivers changes. A copy that a follower could not take is never fresh again.
func (s *Store) advance(changes []Change, to turn) error {
	sh := s.shared
	err := s.deliver(changes)
	if err != nil {
		sh.broken.Store(&err)
	}
	sh.identity.Store(new(string(s.state[identityKey])))
	sh.turn.Store(&to)
	sh.revision = max(sh.revision, to.revision)
	return err
}

// startWatch follows the other replicas' turns. A watch that fails, as after compaction,
// leaves the copy in doubt, and readAll starts the next.
func (s *Store) startWatch() {
	sh, m := s.shared, s.shared.member.Load()
	if sh.ctx.Err() != nil {
		return // the store is closing
	}
	ctx, cancel := context.WithCancel(m.ctx)
	sh.endWatch = cancel
	from, to := sh.stateRange()
	since := clientv3.WithRev(sh.revision + 1)
	sh.running.Go(func() {
		defer cancel()
		for batch := range m.Watch(ctx, from, to, since, clientv3.WithPrevKV()) {
			s.mu.Lock()
			applied := ctx.Err() == nil && batch.Err() == nil && !sh.inDoubt() && s.apply(batch.Events)
			s.mu.Unlock()
			if !applied {
				break
			}
		}
		if ctx.Err() == nil {
			sh.doubt()
		}
	})
}

// apply takes in the watch's events, a transaction at a time. It stops, and returns
// false, at one that is not the next turn of the copy's history.
func (s *Store) apply(events []*clientv3.Event) bool {
	sh := s.shared
	var changes []Change
	var revision int64
	for _, event := range events {
		if event.Kv.ModRevision <= sh.revision {
			continue // this replica's own
		}
		c := sh.change(event.Kv.Key, event.Kv.Value)
		if event.Type == clientv3.EventTypeDelete {
			c.Value = nil
		}
		switch {
		case len(changes) > 0 && event.Kv.ModRevision != revision, c.Key == identityKey && *sh.identity.Load() != "":
			return false
		case c.Key != turnKey:
			changes, revision = append(changes, c), event.Kv.ModRevision
		case c.Value == nil || turnOf(event.PrevKv) != *sh.turn.Load():
			return false
		default:
			_ = s.advance(changes, turnOf(event.Kv)) // Standing reports it
			changes = nil
		}
	}
	return len(changes) == 0
}
