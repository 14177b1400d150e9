package journal

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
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

func TestABindingTooLargeForACommitLosesOnlyItsGroups(t *testing.T) {
	for size, kept := range map[int]bool{recordBytes - 1024: true, recordBytes: false} {
		j, _ := replicas(t)
		r := record(1, "desk")
		r.Users[0].Groups = []string{strings.Repeat("g", size)}
		bind(t, j, hour(1), nil, r)
		list, err := j.Who("ann", time.Time{})
		if must(t, err); len(list) != 1 || (len(list[0].Users[0].Groups) == 1) != kept || len(r.Users[0].Groups) != 1 {
			t.Errorf("groups of %d bytes were misjudged", size)
		}
	}
}

func TestAQuestionByNameLooksAtBoundedlyManyAddresses(t *testing.T) {
	j, _ := replicas(t)
	var records []store.Change
	for i := range maxHolders + 1 {
		mac := fmt.Sprintf("%012x", i)
		records = append(records, store.Change{Key: nameLanes("ann") + mac + "/" + stamp(1) + mac, Value: change{}.encode()})
	}
	for i, some := range [][]store.Change{records[1:], records[:1]} {
		must(t, j.store.Write(some))
		if _, err := j.Who("ann", time.Time{}); (err != nil) != (i == 1) {
			t.Errorf("%d addresses give %v", maxHolders+i, err)
		}
	}
}

func TestANameCannotReadAnothersHistory(t *testing.T) {
	j, _ := replicas(t)
	bind(t, j, hour(1), nil, record(1, "desk/top"))
	if list, err := j.Who("desk", time.Time{}); err != nil || len(list) != 0 {
		t.Error(list, err)
	}
}

func TestUnreadableRecordsAreReported(t *testing.T) {
	j, _ := replicas(t)
	for _, value := range [][]byte{{}, {version + 1, '{', '}'}, {version, '{'}} {
		for _, key := range []string{changePrefix + stamp(1), verdictPrefix + stamp(1) + stamp(1), nameLanes("ann") + "m/" + stamp(1) + "020000000001"} {
			must(t, j.store.Write([]store.Change{{Key: key, Value: value}}))
			_, err1 := j.Search(api.JournalQuery{})
			if _, err2 := j.Who("ann", time.Time{}); !errors.Is(errors.Join(err1, err2), errUnreadable) {
				t.Errorf("%q under %s gives %v, %v", value, key, err1, err2)
			}
			must(t, j.store.Write([]store.Change{{Key: key}}))
		}
	}
	data, _ := pack([]Verdict{{Time: time.Unix(0, 0)}})
	data[7] = 9 // the number of the first text
	if _, err := unpack(data, nil); err == nil {
		t.Error("a text that was never given was read")
	}
}

func TestAPageAndItsCursorAreBounded(t *testing.T) {
	j, _ := replicas(t)
	for range maxLimit + 1 {
		j.Note(Verdict{Time: epoch})
	}
	for limit, want := range map[int]int{0: defaultLimit, maxLimit + 1: maxLimit} {
		if page, err := j.Search(api.JournalQuery{Limit: limit, To: epoch.AddDate(900, 0, 0)}); err != nil || len(page.Entries) != want {
			t.Errorf("a limit of %d gives %d, %v", limit, len(page.Entries), err)
		}
	}
	for at, ok := range map[int64]bool{-1: false, 0: true, latest: true, latest + 1: false} {
		if _, err := j.Search(api.JournalQuery{Cursor: fmt.Sprintf(cursorFormat, at, 0, "k")}); (err == nil) != ok {
			t.Errorf("a cursor at %d gives %v", at, err)
		}
		if (unstamp(stamp(at)) >= 0) != ok {
			t.Errorf("the stamp of %d was misjudged", at)
		}
	}
	if unstamp("1") != -1 || nanos(time.Unix(-1, 0)) != 0 || nanos(epoch.AddDate(900, 0, 0)) != latest {
		t.Error("a time out of range was taken")
	}
}

func TestBatchesAndCommitsAreBounded(t *testing.T) {
	var sparse, large []Verdict
	for i := range 4000 {
		sparse = append(sparse, Verdict{Time: hour(i)})
		large = append(large, Verdict{Time: epoch, Reason: fmt.Sprintf("%-600d", i)})
	}
	for _, verdicts := range [][]Verdict{sparse, large} {
		records, taken := new(Journal).nextCommit(verdicts)
		size := 0
		for _, r := range records {
			if size += len(r.Value); len(r.Value) > batchBytes+2*maxText {
				t.Errorf("a batch has %d bytes", len(r.Value))
			}
		}
		if len(records) > commitRecords || size > commitBytes+batchBytes+2*maxText || taken == len(verdicts) {
			t.Errorf("a commit has %d records, %d bytes and %d verdicts", len(records), size, taken)
		}
	}
	data, _ := pack(large[:1])
	if got, err := unpack(data, nil); err != nil || len(got[0].Reason) != maxText {
		t.Error("a long text was not cut", err)
	}
}

func TestOldVerdictsGoByThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, _ := replicas(t)
		j.Note(Verdict{Time: time.Now().Add(time.Minute - time.Hour)})
		for _, want := range []int{2, 0} { // the batch and its size
			time.Sleep(45 * time.Second)
			if left, err := j.read("", end, false, 9); err != nil || len(left) != want {
				t.Errorf("%d records are left, want %d: %v", len(left), want, err)
			}
		}
	})
}
