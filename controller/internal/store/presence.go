package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	presencePrefix = "r/"
	beatPeriod     = 250 * time.Millisecond
	beatTimeout    = 700 * time.Millisecond
)

// Replica is what a running controller says of itself.
type Replica struct {
	Number int `json:"number"`
	// Instance stays the same when this controller restarts, and so tells it from
	// another that was given its number by mistake.
	Instance string `json:"instance"`
	Switches int    `json:"switches"`
	Files    string `json:"files"` // the version of the files in force; empty on standby
}

// Standing is a replica's place among the others, as of its last beat.
type Standing struct {
	// Age is the most by which the copy of the state may be out of date. It is the
	// largest duration while the copy is known not to be the store's.
	Age      time.Duration
	Replicas []Replica // the longest serving first
	Failures uint64
	Err      error // the last failure, if there has been no beat since
}

type presence struct {
	fresh    atomic.Pointer[time.Time]
	replicas atomic.Pointer[[]Replica]
	failures atomic.Uint64
	failure  atomic.Pointer[error]
	broken   atomic.Pointer[error]

	// Only the heartbeat uses these.
	lease  clientv3.LeaseID
	listed string // the listing as it was last written
}

// Shared reports a store that other replicas may change.
func (s *Store) Shared() bool { return s.shared != nil }

// Standing may be called at any time after Attend, and does not block.
func (s *Store) Standing() Standing {
	sh := s.shared
	if sh == nil {
		return Standing{}
	}
	standing := Standing{Age: time.Since(*sh.fresh.Load()), Replicas: *sh.replicas.Load(), Failures: sh.failures.Load()}
	if err := sh.broken.Load(); err != nil {
		standing.Age, standing.Err = math.MaxInt64, *err
	} else if err := sh.refusal.Load(); err != nil {
		standing.Age, standing.Err = math.MaxInt64, *err
	} else if err := sh.failure.Load(); err != nil {
		standing.Err = *err
	}
	return standing
}

// ErrTaken says that another controller has this replica's number.
var ErrTaken = errors.New("another controller has this replica number; give each its own with --replica")

// Attend lists this replica in a shared store and keeps its standing up to date.
// It stays listed for at least life after its last beat.
func (s *Store) Attend(life time.Duration, self func() Replica) (err error) {
	sh := s.shared
	for range 2 * len(sh.clients) {
		if err = s.beat(life, callTimeout, self()); err == nil || errors.Is(err, ErrTaken) {
			break
		}
	}
	if err != nil {
		return err
	}
	sh.running.Go(func() {
		for {
			select {
			case <-sh.ctx.Done():
				return
			case <-time.After(beatPeriod):
			}
			if err := s.beat(life, beatTimeout, self()); err != nil {
				sh.failures.Add(1)
				sh.failure.Store(&err)
			} else {
				sh.failure.Store(nil)
			}
		}
	})
	return nil
}

// beat renews the listing, and then asks a quorum for the turn. Once the copy has
// reached that, it is known to have been current when the beat began.
func (s *Store) beat(life, timeout time.Duration, self Replica) error {
	sh, began := s.shared, time.Now()
	if err := s.verify(timeout); err != nil {
		return fmt.Errorf("the store %w", err)
	}
	last := *sh.turn.Load()
	var answer *clientv3.TxnResponse
	var taken bool
	if err := sh.call(timeout, func(ctx context.Context, c *clientv3.Client) (err error) {
		if taken, err = sh.list(ctx, c, life, self); err != nil || taken {
			return err
		}
		listings := clientv3.OpGet(sh.prefix+presencePrefix, clientv3.WithPrefix(), clientv3.WithSort(clientv3.SortByCreateRevision, clientv3.SortAscend))
		answer, err = c.Txn(ctx).Then(append(sh.getHead(), listings)...).Commit()
		return err
	}); err != nil {
		return fmt.Errorf("the store %w", err)
	} else if taken {
		return ErrTaken
	}
	var replicas []Replica
	for _, kv := range answer.Responses[2].GetResponseRange().Kvs {
		var r Replica
		if json.Unmarshal(kv.Value, &r) == nil {
			replicas = append(replicas, r)
		}
	}
	sh.replicas.Store(&replicas)
	if !slices.Contains(replicas, self) {
		sh.listed = ""
		return errors.New("this replica's listing had run out")
	}
	if h := headOf(answer); h != (head{last, strconv.Itoa(Format)}) || sh.inDoubt() {
		s.mu.Lock()
		err := s.catchUp(last, h)
		s.mu.Unlock()
		if err != nil {
			return fmt.Errorf("the store %w", err)
		}
	}
	sh.fresh.Store(&began)
	return nil
}

// verify reads a copy that is in doubt again. That may take long, so a small request
// first shows within the timeout whether the member answers.
func (s *Store) verify(timeout time.Duration) error {
	sh := s.shared
	if !sh.inDoubt() {
		return nil
	}
	if err := sh.call(timeout, func(ctx context.Context, c *clientv3.Client) error {
		_, err := c.Get(ctx, sh.prefix+turnKey)
		return err
	}); err != nil {
		return err
	}
	sh.listed = "" // the listing may have gone back too
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.readAll()
}

func (sh *shared) list(ctx context.Context, c *clientv3.Client, life time.Duration, self Replica) (taken bool, err error) {
	if sh.lease != 0 {
		if _, err = c.KeepAliveOnce(ctx, sh.lease); errors.Is(err, rpctypes.ErrLeaseNotFound) {
			sh.lease = 0
		} else if err != nil {
			return false, err
		}
	}
	if sh.lease == 0 {
		grant, err := c.Grant(ctx, int64(life/time.Second)+1)
		if err != nil {
			return false, err
		}
		sh.lease, sh.listed = grant.ID, ""
	}
	text, err := json.Marshal(self)
	if err != nil || string(text) == sh.listed {
		return false, err
	}
	key := fmt.Sprint(sh.prefix, presencePrefix, self.Number)
	old, err := c.Get(ctx, key)
	if err != nil {
		return false, err
	}
	var revision int64
	for _, kv := range old.Kvs {
		var other Replica
		if revision = kv.ModRevision; json.Unmarshal(kv.Value, &other) == nil && other.Instance != self.Instance {
			return true, nil
		}
	}
	put, err := c.Txn(ctx).If(clientv3.Compare(clientv3.ModRevision(key), "=", revision)).Then(clientv3.OpPut(key, string(text), clientv3.WithLease(sh.lease))).Commit()
	if err == nil && put.Succeeded {
		sh.listed = string(text)
	}
	return false, err
}

// leave ends the background work and withdraws the listing, so that others need
// not wait for it to run out.
func (s *Store) leave() {
	sh := s.shared
	sh.stop()
	s.mu.Lock() // a watch that is being started has been counted once this is held
	sh.endWatch()
	s.mu.Unlock()
	sh.running.Wait()
	if sh.lease != 0 {
		ctx, cancel := context.WithTimeout(context.Background(), beatTimeout)
		defer cancel()
		_, _ = sh.member.Load().Revoke(ctx, sh.lease) // or it runs out by itself
	}
}
