package hosts

import (
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// The limits here are too large to reach through switches. Package simulation tests the rest.

// newEdge has guests 1 to n on port 1, a clock that stands still, and no store.
func newEdge(t *testing.T, guests int) *Edge {
	read := func(path string) (string, error) {
		return map[string]string{"n": "version: 1\npolicy: p\nswitches: s\nguests: on\naddresses: {subnet: 10.0.0.0/16}"}[path], nil
	}
	r, err := registry.Load("n", "", read)
	if err != nil {
		t.Fatal(err)
	}
	p, err := policy.Load(r, read)
	if err != nil {
		t.Fatal(err)
	}
	now := time.Now()
	c := &clock.Clock{Start: now.Add(-time.Hour), Now: func() time.Time { return now }}
	table := NewTable(Config{
		Sessions: session.New(zap.NewNop()), Clock: c, Outcomes: outcome.NewRecorder(c, func(journal.Verdict) {}), Log: zap.NewNop(),
		IsMiddlebox: func(session.End) bool { return false },
	}, r, p)
	table.Sessions.Switch("s").Ports = map[flow.Port]openflow.PortDesc{1: {}, 2: {}}
	for n := 1; n <= guests; n++ {
		mac := packettest.MAC(n)
		table.update(mac, &binding.Record{
			MAC: mac, Host: registry.Unregistered, Switch: "s", Port: 1, Addresses: []binding.Address{{IP: packettest.IP(n), Expires: now.Add(time.Hour)}},
		})
	}
	return NewEdge(table)
}

func TestOnlySoManyFramesWait(t *testing.T) {
	w, m := newEdge(t, 0).Waits, &Miss{Frame: make([]byte, 60)}
	lists, total := make([][]Held, 2*maxHeld/maxHeldEach), 0
	for i := range lists {
		for range maxHeldEach + 1 {
			lists[i] = w.Keep(lists[i], m)
		}
		total += len(lists[i])
	}
	if w.Release(lists[0]); len(lists[0]) != maxHeldEach || total != maxHeld || len(w.Keep(nil, m)) != 1 {
		t.Errorf("%d wait in a list, and %d in all", len(lists[0]), total)
	}
}

func TestSearchesAreLimitedAndEnd(t *testing.T) {
	e := newEdge(t, 2*maxProbes)
	for n := range 3 * maxProbes {
		e.Waits.Seek(packettest.MAC(n), &Miss{Frame: packettest.UDP(1, n, 53)})
	}
	begun := len(e.Waits.byMAC)
	for range waitTicks {
		e.Waits.tick()
	}
	if begun != maxProbes || len(e.Waits.byMAC) > 0 || e.Waits.held > 0 {
		t.Errorf("%d were begun, and %d are left with %d frames", begun, len(e.Waits.byMAC), e.Waits.held)
	}
}

func TestCopiesOfBroadcastsAreLimited(t *testing.T) {
	e := newEdge(t, 1)
	for range maxCopies {
		e.Flood(nil, func(*Host) bool { return true })
	}
	if e.Limits.takeCopy() {
		t.Error("they have not used up the budget")
	}
}

func TestAFullControllerTakesNoMoreFlowsOrHosts(t *testing.T) {
	e := newEdge(t, 1)
	h, elsewhere := e.table.ByMAC(packettest.MAC(1)), session.End{Switch: e.table.Sessions.Switch("s"), Port: 2}
	e.Limits.CountFlows(new(Host), elsewhere, maxFlows-1)
	room := e.Limits.RoomFor(h)
	if e.Limits.CountFlows(new(Host), elsewhere, 1); !room || e.Limits.RoomFor(h) {
		t.Errorf("there was room for the last flow: %t", room)
	}
	for n := range uint64(registry.MaxHosts - 1) {
		e.table.byMAC[packet.MACFrom(6<<40|n)] = h
	}
	if e.take(elsewhere, packettest.UDP(2, 1, 53), 0); len(e.table.Writer.queue) > 0 {
		t.Error("one more host is being bound")
	}
}

func TestAFullQueueOfWritesRefusesMore(t *testing.T) {
	w, refused := newEdge(t, 0).table.Writer, 0
	for range maxWrites + 3 {
		w.propose(func(binding.Book) {}, func(error) { refused++ })
	}
	if refused != 3 {
		t.Errorf("%d were refused", refused)
	}
}
