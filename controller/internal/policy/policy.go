// Package policy reads and decides FSL, the language of Ethane's section IV.
//
// Each rule is expanded to terms, plain conjunctions, and the terms are sorted
// so that the first one to match a flow decides it. A term asks four independent
// things: of the source, of the destination, and of either port. So each class
// and each stretch of ports keeps one bit for each term, and a check is the AND
// of four rows of bits. A loaded Policy is safe for concurrent use.
package policy

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

// Limits on a policy, all chosen.
const (
	maxFiles     = 1024
	maxIncludes  = 16       // deep
	maxText      = 16 << 20 // bytes in all files
	maxNesting   = 64       // of parentheses and negations
	maxRuleTerms = 1024
	maxTerms     = 1 << 16
	maxCells     = 1 << 22 // names and port ranges copied while rules are expanded
	maxErrors    = 20
	maxWaypoints = 8
	maxQueue     = 7
)

// Action is what happens to a flow. A lower one is more restrictive.
type Action uint8

// The actions.
const (
	Deny Action = iota
	Redirect
	Waypoint
	Allow
)

func (a Action) String() string {
	return [...]string{"deny", "http_redirect", "waypoint", "allow"}[min(a, Allow)]
}

// MarshalText gives the action's name.
func (a Action) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (a *Action) UnmarshalText(text []byte) error {
	for each := range Allow + 1 {
		if each.String() == string(text) {
			*a = each
			return nil
		}
	}
	return fmt.Errorf("%q is not an action", text)
}

// Rule is one rule of the policy. It must not be changed.
type Rule struct {
	At          textfile.Position
	Layer, Text string
	Action      Action
	Waypoints   []string
	Kbps        uint32 // 0 for no limit
	Queue       uint8
	HasQueue    bool
	// Replies is set if the rule speaks of responses, and so applies to them too.
	Replies bool

	rank      int // of the layer
	condition *node
}

func (r *Rule) constrains() bool { return r.Kbps != 0 || r.HasQueue }

// Flow is the request of a connection. For ICMP, DstPort is the type and SrcPort 0.
type Flow struct {
	Src, Dst         *Class // from the policy that decides
	Type             packet.EtherType
	Proto            packet.Proto
	SrcPort, DstPort uint16
}

// Verdict is the answer for a flow. The zero Verdict denies.
type Verdict struct {
	Action    Action
	Waypoints []string // shared with the rule
	Kbps      uint32   // 0 for no limit
	Queue     uint8
	OneWay    bool  // the replies are denied
	Rule      *Rule // nil if none matched
}

// String words the verdict, without its rule.
func (v Verdict) String() string {
	text := v.Action.String()
	if v.Action == Waypoint {
		text += "(" + strings.Join(v.Waypoints, ",") + ")"
	}
	if v.Kbps != 0 {
		text += fmt.Sprintf(" rate(%dkbit/s)", v.Kbps)
	}
	if v.Queue != 0 {
		text += fmt.Sprintf(" queue(%d)", v.Queue)
	}
	if v.OneWay {
		text += " one-way"
	}
	return text
}

// Same reports whether two verdicts treat a flow alike, whatever their rules.
func (v Verdict) Same(w Verdict) bool {
	return v.Action == w.Action && v.Kbps == w.Kbps && v.Queue == w.Queue && v.OneWay == w.OneWay && slices.Equal(v.Waypoints, w.Waypoints)
}

// looser reports whether v restricts a flow less than w.
func (v *Verdict) looser(w *Verdict) bool {
	switch {
	case v.Action != w.Action:
		return v.Action > w.Action
	case v.OneWay != w.OneWay:
		return w.OneWay
	case len(v.Waypoints) != len(w.Waypoints):
		return len(v.Waypoints) < len(w.Waypoints)
	case v.Kbps != w.Kbps:
		return v.Kbps-1 > w.Kbps-1 // no limit wraps round to the highest
	}
	return v.Queue > w.Queue
}

// Policy is a loaded policy.
type Policy struct {
	registry *registry.Registry
	files    []string
	rules    []*Rule
	expects  int
	atoms    map[atom]int32

	terms       []term  // those for requests, then those for replies
	requests    int     // how many are for requests
	constrained termSet // the terms with a rate or a queue
	ports       [2]portIndex
	blocks      spans
	classes     classCache
}

// Load reads the registry's policy and tests its expect lines. An error about
// the text is of type Errors.
func Load(r *registry.Registry, read registry.Reader) (*Policy, error) {
	if r.Policy == "" {
		return nil, r.At.Errorf("this network has no policy; add the line: policy: FILE")
	}
	p := &Policy{registry: r, atoms: map[atom]int32{}}
	l := &loader{Policy: p, read: read, ranks: map[string]int{"": 0}}
	if err := l.file(r.Path(r.Policy), ""); err != nil {
		return nil, err
	}
	l.refuseUnsupported()
	if l.errors == nil {
		l.compile()
	}
	if l.errors == nil {
		l.test()
	}
	if l.errors != nil {
		return nil, l.errors
	}
	return p, nil
}

// Files lists the files that were read.
func (p *Policy) Files() []string { return slices.Clone(p.files) }

// Rules lists the rules as they were read.
func (p *Policy) Rules() []*Rule { return slices.Clone(p.rules) }

// Decide gives the verdict for a request. It does not allocate.
func (p *Policy) Decide(f Flow) Verdict {
	return p.decide(f.Src, f.Dst, [2]key{keyOf(f.Type, f.Proto, f.SrcPort), keyOf(f.Type, f.Proto, f.DstPort)})
}

func (p *Policy) decide(from, to *Class, keys [2]key) (best Verdict) {
	if from == nil || to == nil || from.policy != p || to.policy != p {
		return best
	}
	s := p.search(keys)
	for i := range from.users {
		for j := range to.users {
			s.classes = [2]termSet{from.users[i][src], to.users[j][dst]}
			if v := s.verdict(); i+j == 0 || v.looser(&best) {
				best = v
			}
		}
	}
	return best
}

// search finds the terms that match one flow between one pair of users.
type search struct {
	*Policy
	keys          [2]key
	rows, classes [2]termSet
}

func (p *Policy) search(keys [2]key) search {
	return search{Policy: p, keys: keys, rows: [2]termSet{p.ports[src].row(keys[src]), p.ports[dst].row(keys[dst])}}
}

// next is the first matching term in [from, to) that is also in among, or -1.
func (s *search) next(from, to int, among termSet) int {
	if from >= to {
		return -1
	}
	a, b, c := s.classes[src], s.classes[dst], s.rows[dst]
	skip := summaryWords(len(s.terms))
	for top := from >> 12; top<<12 < to; top++ {
		for words := a[top] & b[top] & c[top] & among[top]; words != 0; words &= words - 1 {
			word := top<<6 + bits.TrailingZeros64(words)
			if word < from>>6 {
				continue
			} else if word<<6 >= to {
				return -1
			}
			w := skip + word
			m := a[w] & c[w]
			if m == 0 {
				continue // the time goes in cache misses, so spare the other rows
			}
			for m &= b[w] & among[w] & s.rows[src][w]; m != 0; m &= m - 1 {
				i := word<<6 + bits.TrailingZeros64(m)
				if t := &s.terms[i]; i >= from && i < to && t.ports[dst].has(s.keys[dst]) && t.ports[src].has(s.keys[src]) {
					return i
				}
			}
		}
	}
	return -1
}

func (s *search) verdict() Verdict {
	every := s.rows[dst] // narrows nothing further
	first := s.next(0, s.requests, every)
	if first < 0 {
		return Verdict{}
	}
	t := &s.terms[first]
	v := Verdict{Action: t.rule.Action, Waypoints: t.rule.Waypoints, Rule: t.rule}
	if v.Action < Waypoint {
		return v
	}
	queued := false
	for i := s.next(first, t.layerEnd, s.constrained); i >= 0; i = s.next(i+1, t.layerEnd, s.constrained) {
		r := s.terms[i].rule
		if r.Kbps != 0 && (v.Kbps == 0 || r.Kbps < v.Kbps) {
			v.Kbps = r.Kbps
		}
		if r.HasQueue && (!queued || r.Queue < v.Queue) {
			v.Queue, queued = r.Queue, true
		}
	}
	reply := s.next(s.requests, len(s.terms), every)
	v.OneWay = reply >= 0 && s.terms[reply].rule.Action == Deny
	return v
}

type bitset []uint64

func newBitset(n int) bitset    { return make(bitset, (n+63)/64) }
func (b bitset) set(i int)      { b[i/64] |= 1 << (i % 64) }
func (b bitset) has(i int) bool { return b[i/64]>>(i%64)&1 != 0 }

// termSet has a bit for each term, after a summary with a bit for each word of
// those that is not zero. Most are zero, so a search reads little but summaries.
type termSet []uint64

func summaryWords(terms int) int { return (terms + 1<<12 - 1) >> 12 }

func newTermSet(terms int) termSet { return make(termSet, summaryWords(terms)+(terms+63)/64) }

func (s termSet) add(i, terms int) {
	bitset(s).set(i / 64)
	bitset(s[summaryWords(terms):]).set(i)
}
