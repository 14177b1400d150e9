package journal

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/packet"
)

// Bounds on one search, all chosen.
const (
	defaultLimit = 100
	maxLimit     = 1000
	searchBytes  = 4 << 20 // read of verdicts, and again of bindings
)

// A position orders all entries of all writers.
type position struct {
	at    int64
	key   string // of the record
	index int    // in its batch
}

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.at, q.at), strings.Compare(p.key, q.key), cmp.Compare(p.index, q.index))
}

// past is the position behind everything at a time.
func past(at int64) position { return position{at: at, key: "~"} }

const cursorFormat = "%x,%x,%s"

type hit struct {
	position
	entry api.JournalEntry
}

// search gathers the entries from floor up to, but without, ceiling. The floor
// rises when the page is full or the work is spent, and is the next page's ceiling.
type search struct {
	filter
	limit          int
	floor, ceiling position
	hits           []hit
	batch          []Verdict
}

// Search returns a page of entries, newest first.
func (j *Journal) Search(q api.JournalQuery) (api.JournalPage, error) {
	page := api.JournalPage{Entries: []api.JournalEntry{}}
	if q.Action != "" && !slices.Contains(api.JournalActions, q.Action) {
		return page, fmt.Errorf("unknown action %q; use one of %s", q.Action, strings.Join(api.JournalActions, ", "))
	}
	if q.Limit < 0 {
		return page, errors.New("the limit must not be negative")
	}
	bottom := position{at: nanos(q.From)}
	s := search{filter: newFilter(q), limit: min(cmp.Or(q.Limit, defaultLimit), maxLimit), floor: bottom, ceiling: past(latest)}
	if !q.To.IsZero() {
		s.ceiling = past(nanos(q.To))
	}
	if c := &s.ceiling; q.Cursor != "" {
		if _, err := fmt.Sscanf(q.Cursor, cursorFormat, &c.at, &c.index, &c.key); err != nil || c.at < 0 || c.at > latest {
			return page, errors.New("the cursor is not from a page of the journal; start again without it")
		}
	}
	// Writing what waits gives it a position. A full disk must not hide the past.
	if err := j.flush(); err != nil {
		j.failures.Add(1)
	}
	var err error
	if q.Action != "bind" && q.Action != "unbind" {
		err = s.scan(j.store, verdictPrefix, batchSpan, s.verdicts)
	}
	if s.wants("bind") || s.wants("unbind") {
		err = errors.Join(err, s.scan(j.store, changePrefix, 0, s.change))
	}
	for _, h := range s.hits {
		page.Entries = append(page.Entries, h.entry)
	}
	if s.floor != bottom {
		page.Next = fmt.Sprintf(cursorFormat, s.floor.at, s.floor.index, s.floor.key)
	}
	return page, err
}

// scan reads one kind of record backwards. A key holds the time of the record's
// newest entry, and its oldest is at most span before that.
func (s *search) scan(from *store.Store, prefix string, span int64, read func(store.Change) error) (err error) {
	spent := 0
	failure := from.Scan(prefix+stamp(s.floor.at), prefix+stamp(s.ceiling.at+span)+end, true, func(c store.Change) bool {
		newest := unstamp(c.Key[len(prefix):])
		if newest < s.floor.at {
			return false
		}
		if newest < s.ceiling.at { // others are free, so that every page advances
			if spent >= searchBytes {
				if stop := past(newest); stop.compare(s.floor) > 0 {
					s.floor = stop
				}
				return false
			}
			spent += len(c.Key) + len(c.Value)
		}
		err = read(c)
		s.settle()
		return err == nil
	})
	s.settle()
	return errors.Join(err, failure)
}

func (s *search) within(p position) bool { return p.compare(s.floor) >= 0 && p.compare(s.ceiling) < 0 }

func (s *search) add(p position, entry api.JournalEntry) {
	i, _ := slices.BinarySearchFunc(s.hits, p, func(h hit, p position) int { return p.compare(h.position) })
	s.hits = slices.Insert(s.hits, i, hit{p, entry})
	s.settle()
}

// settle drops the hits that belong to later pages.
func (s *search) settle() {
	for n := len(s.hits); n > 0 && (n > s.limit || !s.within(s.hits[n-1].position)); n-- {
		s.hits = s.hits[:n-1]
	}
	if len(s.hits) == s.limit {
		s.floor = s.hits[s.limit-1].position
	}
}

func (s *search) verdicts(c store.Change) (err error) {
	if oldest := unstamp(c.Key[min(len(c.Key), len(verdictPrefix)+stampLen):]); oldest > s.ceiling.at {
		return nil
	}
	s.batch, err = unpack(c.Value, s.batch[:0])
	for i := len(s.batch) - 1; i >= 0; i-- {
		v := &s.batch[i]
		if p := (position{nanos(v.Time), c.Key, i}); s.within(p) && s.wants(v.Action) && s.matchesVerdict(v) {
			s.add(p, v.entry())
		}
	}
	return err
}

func (s *search) change(record store.Change) error {
	c, err := decode(record.Value)
	p := position{at: unstamp(record.Key[len(changePrefix):]), key: record.Key}
	entry := api.JournalEntry{Time: time.Unix(0, p.at), Action: "unbind"}
	if c.Old != nil {
		entry.Previous = new(Describe(c.Old))
	}
	if c.New != nil {
		entry.Action, entry.Binding = "bind", new(Describe(c.New))
	}
	if s.within(p) && s.wants(entry.Action) && (s.matchesRecord(c.Old) || s.matchesRecord(c.New)) {
		s.add(p, entry)
	}
	return err
}

// filter is a query's text and action. An address matches only as a whole, so
// that 10.0.0.7 does not find 10.0.0.70.
type filter struct {
	action, text string
	ip           netip.Addr
	endpoint     netip.AddrPort
	mac          packet.MAC
	isMAC        bool
}

func newFilter(q api.JournalQuery) filter {
	f := filter{action: q.Action, text: strings.ToLower(q.Text)}
	f.ip, _ = netip.ParseAddr(q.Text)
	f.endpoint, _ = netip.ParseAddrPort(q.Text)
	f.mac, f.isMAC = parseMAC(q.Text)
	return f
}

func (f *filter) wants(action string) bool { return f.action == "" || f.action == action }

func (f *filter) in(texts ...string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(strings.ToLower(text), f.text) })
}

func (f *filter) matchesVerdict(v *Verdict) bool {
	switch {
	case f.ip.IsValid():
		return v.Src.Addr() == f.ip || v.Dst.Addr() == f.ip
	case f.endpoint.IsValid():
		return v.Src == f.endpoint || v.Dst == f.endpoint
	}
	return f.in(v.SrcHost, v.DstHost, v.User, v.Switch, v.Reason, v.Rule.File) || strings.Contains(f.text, ":") && f.in(v.Rule.String())
}

func (f *filter) matchesRecord(r *binding.Record) bool {
	switch {
	case r == nil:
		return false
	case f.ip.IsValid():
		return r.Has(f.ip)
	}
	return f.isMAC && r.MAC == f.mac || f.in(r.Host, r.Switch, r.PortName, r.CallsItself) ||
		slices.ContainsFunc(r.Users, func(u binding.User) bool { return f.in(u.Name) })
}
