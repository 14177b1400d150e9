package store

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// Replicas share the state by taking turns. Every transaction also writes one key,
// the turn, and is made on condition that the turn is still the one that its copy
// of the state ends with. So it is decided on the whole, current state, and etcd
// does all the agreeing.

// turnKey sorts just after the state, so that one range holds both.
const turnKey = "t"

const (
	lagTimeout    = 300 * time.Millisecond // for the watch, before reading all of the state
	updateTimeout = 5 * time.Second
)

var errBehind = errors.New("another replica went first")

type shared struct {
	*etcd
	turn    atomic.Int64 // the revision that the copy ends with; written under the store's lock
	rewatch chan struct{}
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
	s.shared = &shared{etcd: e, rewatch: make(chan struct{}, 1)}
	if err := s.readAll(); err != nil {
		return nil, errors.Join(err, e.close())
	}
	s.shared.running.Go(s.watch)
	return s, nil
}

func (sh *shared) stateRange() (string, clientv3.OpOption) {
	return sh.prefix + statePrefix, clientv3.WithRange(sh.prefix + turnKey + "\x00")
}

// takeTurn commits changes unless the copy is behind, and returns the latest turn.
func (sh *shared) takeTurn(changes []Change) (turn int64, err error) {
	key := sh.prefix + turnKey
	var answer *clientv3.TxnResponse
	if err := sh.call(callTimeout, func(ctx context.Context, c *clientv3.Client) (err error) {
		answer, err = c.Txn(ctx).If(clientv3.Compare(clientv3.ModRevision(key), "=", sh.turn.Load())).
			Then(append(sh.operations(changes), clientv3.OpPut(key, ""))...).Else(clientv3.OpGet(key)).Commit()
		return err
	}); err != nil {
		return 0, fmt.Errorf("the store %w", err)
	}
	if answer.Succeeded {
		return answer.Header.Revision, nil
	}
	for _, kv := range answer.Responses[0].GetResponseRange().Kvs {
		turn = kv.ModRevision
	}
	return turn, errBehind
}

// catchUp brings the copy to a turn. It lets go of the store's lock meanwhile.
func (s *Store) catchUp(turn int64) error {
	for start := time.Now(); s.shared.turn.Load() < turn; {
		if time.Since(start) > lagTimeout {
			return s.readAll()
		}
		s.mu.Unlock()
		time.Sleep(time.Duration(rand.IntN(2000)) * time.Microsecond)
		s.mu.Lock()
	}
	return nil
}

// readAll replaces the copy, and tells the followers of the differences.
func (s *Store) readAll() error {
	sh := s.shared
	var all *clientv3.GetResponse
	if err := sh.insist(func(ctx context.Context, c *clientv3.Client) (err error) {
		from, to := sh.stateRange()
		all, err = c.Get(ctx, from, to)
		return err
	}); err != nil {
		return err
	}
	var turn int64
	var changes, deletions []Change
	present := make(map[string]bool, len(all.Kvs))
	for _, kv := range all.Kvs {
		c := sh.change(kv.Key, kv.Value)
		if present[c.Key] = true; c.Key == turnKey {
			turn = kv.ModRevision
		} else if !bytes.Equal(s.state[c.Key], c.Value) {
			changes = append(changes, c)
		}
	}
	for key := range s.state {
		if !present[key] {
			deletions = append(deletions, Change{Key: key})
		}
	}
	select {
	case sh.rewatch <- struct{}{}:
	default:
	}
	return s.advance(append(deletions, changes...), turn)
}

// advance delivers changes. A copy that a follower could not take is never fresh again.
func (s *Store) advance(changes []Change, turn int64) error {
	err := s.deliver(changes)
	if err != nil {
		s.shared.broken.Store(&err)
	}
	s.shared.turn.Store(turn)
	return err
}

// watch follows the other replicas' turns. Whenever it fails, catchUp stands in.
func (s *Store) watch() {
	sh := s.shared
	for sh.ctx.Err() == nil {
		m := sh.member.Load()
		ctx, cancel := context.WithCancel(m.ctx)
		from, to := sh.stateRange()
		events := m.Watch(ctx, from, to, clientv3.WithRev(sh.turn.Load()+1))
		for open := true; open; {
			select {
			case <-sh.rewatch:
				open = false
			case batch, ok := <-events:
				if open = ok && batch.Err() == nil; open {
					s.apply(batch.Events)
					continue
				}
				select { // the turn may be older than what etcd still keeps
				case <-sh.ctx.Done():
				case <-sh.rewatch:
				case <-time.After(lagTimeout):
				}
			}
		}
		cancel()
	}
}

func (s *Store) apply(events []*clientv3.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var changes []Change
	seen := s.shared.turn.Load()
	turn := seen
	for _, event := range events {
		if event.Kv.ModRevision <= seen {
			continue
		}
		c := s.shared.change(event.Kv.Key, event.Kv.Value)
		if event.Type == clientv3.EventTypeDelete {
			c.Value = nil
		}
		if changes = append(changes, c); c.Key == turnKey {
			turn = event.Kv.ModRevision
		}
	}
	_ = s.advance(changes, turn) // Standing reports it
}
