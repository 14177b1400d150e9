package store

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// offline is a replica's copy without an etcd. It ends with the turn "a", at revision 5.
func offline() *Store {
	s := &Store{state: map[string][]byte{identityKey: []byte("ours")}, shared: &shared{etcd: new(etcd), revision: 5}}
	s.shared.identity.Store(new("ours"))
	s.shared.turn.Store(&turn{5, "a"})
	return s
}

func TestAWatchIsFollowedOnlyFromTurnToTurn(t *testing.T) {
	put := func(revision int64, key string) *clientv3.Event {
		return &clientv3.Event{Kv: &mvccpb.KeyValue{Key: []byte(key), Value: []byte("1"), ModRevision: revision}}
	}
	turnAfter := func(stamp string, kind mvccpb.Event_EventType) *clientv3.Event {
		e := put(7, turnKey)
		e.Type, e.PrevKv = kind, &mvccpb.KeyValue{Value: []byte(stamp), ModRevision: 5}
		return e
	}
	next := turnAfter("a", mvccpb.PUT)
	for name, events := range map[string][]*clientv3.Event{
		"the next turn":          {put(5, "s/old"), put(7, "s/x"), next},
		"no turn":                {put(7, "s/x")},
		"a change between turns": {put(6, "s/y"), put(7, "s/x"), next},
		"another history":        {put(7, "s/x"), turnAfter("b", mvccpb.PUT)},
		"a deleted turn":         {put(7, "s/x"), turnAfter("a", mvccpb.DELETE)},
		"another authority":      {put(7, identityKey), put(7, "s/x"), next},
	} {
		s, want := offline(), name == "the next turn"
		if applied := s.apply(events); applied != want || (s.state["s/x"] != nil) != want || s.state["s/old"] != nil {
			t.Errorf("%s: applied is %v, giving %q", name, applied, s.state)
		}
	}
}

func TestOnlyThisNetworksStoreIsTakenUp(t *testing.T) {
	ours := map[string][]byte{identityKey: []byte("ours")}
	for _, c := range []struct {
		format string
		stored map[string][]byte
		want   string
	}{
		{"1", ours, "<nil>"}, {"1", nil, "is empty"}, {"2", ours, "newer"}, {"01", ours, "damaged"}, {restoring, ours, "restore"},
		{"1", map[string][]byte{identityKey: []byte("theirs")}, "another network"},
	} {
		if err := offline().shared.checkOurs(head{format: c.format}, c.stored); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%q gives %v", c, err)
		}
	}
}

func TestAFreshReadWithdrawsWhatHasGoneFirst(t *testing.T) {
	expect(t, differences(map[string][]byte{"b": {1}, "c": {1}, "d": {1}}, map[string][]byte{"a": {1}, "c": {2}, "d": {1}}), "[{b []} {a [1]} {c [2]}]")
}

func TestAFailedCallOrANewConnectionPutsTheCopyInDoubt(t *testing.T) {
	e := startEtcd(t)
	s := opened(t, e.fresh(t))
	sh := s.shared
	if sh.generation.Load() == 0 {
		t.Error("opening a connection went unnoticed")
	}
	before := sh.generation.Load()
	if sh.call(time.Second, func(ctx context.Context, _ *clientv3.Client) error {
		if _, bounded := ctx.Deadline(); !bounded {
			t.Error("a call has no deadline")
		}
		return io.EOF
	}) == nil || sh.generation.Load() == before || !sh.inDoubt() {
		t.Error("a failed call went unnoticed")
	}

	// A beat counts only if it shows this replica listed.
	self := Replica{Instance: "a"}
	must(t, s.beat(time.Minute, callTimeout, self))
	fresh := sh.fresh.Load()
	_, err := sh.member.Load().Delete(t.Context(), sh.prefix+presencePrefix+"0")
	must(t, err)
	if s.beat(time.Minute, callTimeout, self) == nil || sh.fresh.Load() != fresh {
		t.Error("an unlisted replica counts as fresh")
	}
	must(t, s.beat(time.Minute, callTimeout, self))
	lease, err := sh.member.Load().TimeToLive(t.Context(), sh.lease)
	if must(t, err); lease.GrantedTTL != 61 {
		t.Errorf("the listing lasts %d s, and must just outlive a minute", lease.GrantedTTL)
	}
}
