package journal

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

var epoch = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC).Local() // ahead of the background trim

func hour(n int) time.Time { return epoch.Add(time.Duration(n) * time.Hour) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// replicas opens two journals on one store.
func replicas(t *testing.T) (a, b *Journal) {
	s, err := store.OpenFile(filepath.Join(t.TempDir(), "store.db"))
	must(t, err)
	limits := func() registry.Journal { return registry.Journal{Retention: time.Hour, Size: 1} }
	a, b = Open(s, Config{Limits: limits}), Open(s, Config{Replica: 1, Limits: limits})
	t.Cleanup(func() { must(t, errors.Join(a.Close(), b.Close(), s.Close())) })
	return a, b
}

func bind(t *testing.T, j *Journal, at time.Time, old, next *binding.Record) {
	must(t, j.store.Update(func(tx *store.Tx) error { Bind(tx, at, old, next); return nil }))
}

func record(id byte, host string) *binding.Record {
	return &binding.Record{MAC: packet.MAC{2, 0, 0, 0, 0xab, id}, Host: host, Users: []binding.User{{Name: "ann"}}}
}

func all(t *testing.T, j *Journal, q api.JournalQuery) (entries []api.JournalEntry, pages int) {
	for ; pages == 0 || q.Cursor != ""; pages++ {
		page, err := j.Search(q)
		must(t, err)
		entries, q.Cursor = append(entries, page.Entries...), page.Next
	}
	return entries, pages
}

func TestWhoAndRetention(t *testing.T) {
	j, _ := replicas(t)
	desk, laptop, bare := record(1, "desk"), record(2, "laptop"), record(2, "laptop")
	desk.Addresses = []binding.Address{{IP: netip.MustParseAddr("10.0.0.7")}}
	laptop.Addresses = desk.Addresses
	bind(t, j, hour(1), nil, laptop)
	bind(t, j, hour(2), laptop, new(*laptop))
	bind(t, j, hour(3), nil, desk) // the address changes hands at one instant
	bind(t, j, hour(3), laptop, bare)
	bind(t, j, hour(6), desk, nil)
	check := func(subject string, at int, want string) {
		t.Helper()
		list, err := j.Who(subject, hour(at))
		must(t, err)
		got := ""
		for _, b := range list {
			got += fmt.Sprintf("%s %d-%d;", b.Host, b.From.Sub(epoch)/time.Hour, max(0, b.Until.Sub(epoch)/time.Hour))
		}
		if got != want {
			t.Errorf("%s at %d: %q, want %q", subject, at, got, want)
		}
	}
	check("10.0.0.7", 0, "")
	check("10.0.0.7", 2, "laptop 1-3;")
	for range 2 {
		for _, subject := range []string{"10.0.0.7", "Desk", "02-00-00-00-AB-01", "0200.0000.ab01", "2:0:0:0:ab:1"} {
			check(subject, 3, "desk 3-6;")
			check(subject, 6, "")
		}
		check("ann", 4, "desk 3-6;laptop 3-0;")
		must(t, j.trim(hour(5)))
	}
	check("10.0.0.7", 2, "")
	must(t, j.trim(hour(100)))
	check("ann", 100, "laptop 3-0;")
	if left, err := j.read("", end, false, 100); err != nil || len(left) != len(lanes(bare)) {
		t.Errorf("%d records are left, %v", len(left), err)
	}
}

func TestPagesHoldEveryEntryOnceInOrder(t *testing.T) {
	a, b := replicas(t)
	const n = 600
	for i := range n {
		at := epoch.Add(time.Duration(i*7919%50) * 70 * time.Millisecond) // out of order, with ties
		if i%60 == 0 {
			bind(t, a, at, nil, record(byte(i/60), strconv.Itoa(i)))
			must(t, errors.Join(a.flush(), b.flush()))
			continue
		}
		[]*Journal{a, b}[i%2].Note(Verdict{Time: at, Action: "allow", SrcHost: strconv.Itoa(i)})
	}
	must(t, b.flush())
	entries, _ := all(t, a, api.JournalQuery{Limit: 7})
	seen := map[string]bool{}
	for _, e := range entries {
		seen[cmp.Or(e.Verdict, &api.Verdict{}).SrcHost+cmp.Or(e.Binding, &api.Binding{}).Host] = true
	}
	if len(entries) != n || len(seen) != n || !slices.IsSortedFunc(entries, func(a, b api.JournalEntry) int { return b.Time.Compare(a.Time) }) {
		t.Errorf("%d entries, %d different, or out of order", len(entries), len(seen))
	}
	at := epoch.Add(70 * time.Millisecond)
	for q, want := range map[api.JournalQuery]int{{Action: "bind"}: 10, {Action: "deny"}: 0, {Text: "599"}: 1, {Text: "0200.0000.ab01"}: 1, {From: at, To: at}: n / 50} {
		if got, _ := all(t, a, q); len(got) != want {
			t.Errorf("%+v: %d entries, want %d", q, len(got), want)
		}
	}
	for _, q := range []api.JournalQuery{{Action: "permit"}, {Cursor: "x"}, {Limit: -1}} {
		if _, err := a.Search(q); err == nil {
			t.Errorf("%+v was accepted", q)
		}
	}
}

func TestSearchAndSizeAreBounded(t *testing.T) {
	a, b := replicas(t)
	a.stop() // no trim in the background
	b.stop()
	const n = 12000
	for i := range n {
		a.Note(Verdict{Time: epoch.Add(time.Duration(i)), Reason: fmt.Sprintf("<%d>%500s", i, "")})
	}
	if got, pages := all(t, a, api.JournalQuery{Text: "<0>"}); len(got) != 1 || pages < 2 {
		t.Errorf("%d entries in %d pages", len(got), pages)
	}
	c := Open(a.store, a.config)
	must(t, errors.Join(c.trim(epoch), c.Close()))
	got, _ := all(t, a, api.JournalQuery{Limit: maxLimit})
	if len(got) < 1600 || len(got) > 2100 || got[0].Time.Sub(epoch) != n-1 {
		t.Errorf("%d verdicts of half a kilobyte are left in a megabyte", len(got))
	}
}

func TestNoteDropsAndNeverAllocates(t *testing.T) {
	j, _ := replicas(t)
	j.flushing.Lock()
	defer j.flushing.Unlock()
	if n := testing.AllocsPerRun(bufferSize+9, func() { j.Note(Verdict{Time: epoch}) }); n != 0 || j.Dropped() != 10 {
		t.Errorf("%v allocations, %d dropped", n, j.Dropped())
	}
}

func TestPack(t *testing.T) {
	want := []Verdict{{Time: epoch}, {
		epoch.Add(5), "deny", "a", "b", "a", netip.MustParseAddrPort("10.0.0.1:9"), netip.MustParseAddrPort("[fd00::1]:443"),
		0x800, 6, "s1", 3, textfile.Position{File: "p", Line: 300, Column: 2}, "why",
	}}
	data, _ := pack(want)
	if got, err := unpack(data, nil); err != nil || !slices.Equal(got, want) {
		t.Errorf("%v, %v", got, err)
	}
	for n := range data {
		if got, _ := unpack(data[:n], nil); len(got) == len(want) {
			t.Errorf("%d bytes gave every verdict", n)
		}
	}
}
