package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/middlebox"
)

// Limits on the search for warnings, all chosen.
const (
	maxWarnings = 1000
	maxPairs    = 1 << 28 // of terms compared, or of terms and kinds of class
)

// Report is what Check finds.
type Report struct {
	Files    []string  `json:"files"`
	Rules    int       `json:"rules"`
	Expects  int       `json:"expects"`
	Errors   []Problem `json:"errors"`
	Warnings []Problem `json:"warnings"`
	// Incomplete is set if a limit ended the search for warnings.
	Incomplete bool `json:"incomplete"`
}

// Check loads a policy and, if it loads, looks for rules that never decide and
// for waypoints that disagree. The error is for a policy that cannot be read.
func Check(r *registry.Registry, read registry.Reader) (Report, error) {
	report := Report{Files: []string{}, Errors: []Problem{}, Warnings: []Problem{}}
	p, err := Load(r, read)
	if list, ok := errors.AsType[Errors](err); ok {
		report.Errors = list
		return report, nil
	} else if err != nil {
		return report, err
	}
	report.Files, report.Rules, report.Expects = p.Files(), len(p.rules), p.expects
	c := checker{Policy: p, budget: maxPairs}
	if report.Incomplete = !c.measure(); report.Incomplete {
		return report, nil
	}
	own := map[*Rule][]int{}
	for i, t := range p.terms {
		own[t.rule] = append(own[t.rule], i)
	}
	for _, rule := range p.rules {
		if report.Incomplete = c.budget < 0 || len(report.Warnings) == maxWarnings; report.Incomplete {
			break
		}
		if text := c.judge(rule, own[rule]); text != "" {
			report.Warnings = append(report.Warnings, problem(rule.At, text))
		}
	}
	return report, nil
}

// extent is the hosts, users or access points that one side of a term accepts.
type extent struct {
	literals string // empty if it asks nothing
	kinds    bitset // nil if the directory has a say, so that anyone may be accepted
}

func (a *extent) empty() bool { return !a.meets(a) }

func (a *extent) meets(b *extent) bool {
	if a.kinds == nil {
		return true
	}
	for i, word := range a.kinds {
		if word&b.kinds[i] != 0 {
			return true
		}
	}
	return false
}

func (a *extent) covers(b *extent) bool {
	if a == b || a.literals == "" {
		return true
	}
	for i, word := range a.kinds {
		if b.kinds[i]&^word != 0 {
			return false
		}
	}
	return a.kinds != nil
}

type checker struct {
	*Policy
	extents [][2 * domains]*extent // of each term
	budget  int
}

// kinds lists the sets of atoms that the registry's names can have.
func (c *checker) kinds(domain int) (list [][]int32) {
	r := c.registry
	switch {
	case domain == hosts:
		for _, name := range hostNames(r) {
			list = append(list, c.hostAtoms(name))
		}
	case domain == points:
		list = append(list, nil)
		for _, name := range r.Switches {
			list = append(list, c.known(points, []string{name}, nil))
		}
		at := map[middlebox.Place][]string{}
		for name, places := range r.AccessPoints {
			for _, place := range places {
				at[place] = append(at[place], name)
			}
		}
		for place, names := range at {
			list = append(list, c.known(points, append(names, place.Switch), nil))
		}
	case r.Users.LDAP == nil:
		for _, name := range slices.AppendSeq([]string{registry.Unauthenticated}, maps.Keys(r.Accounts)) {
			list = append(list, c.userAtoms(binding.User{Name: name}))
		}
	}
	slices.SortFunc(list, slices.Compare)
	return slices.CompactFunc(list, slices.Equal)
}

func (c *checker) measure() bool {
	c.extents = make([][2 * domains]*extent, len(c.terms))
	for domain := range domains {
		kinds, known := c.kinds(domain), map[string]*extent{}
		asks := map[*extent][]literal{}
		for i, t := range c.terms {
			for side, all := range t.asks {
				literals := slices.DeleteFunc(slices.Clone(all), func(l literal) bool { return l.domain != domain })
				name := strings.Trim(fmt.Sprint(literals), "[]")
				if known[name] == nil {
					for _, l := range literals {
						c.budget -= len(kinds) * len(l.atoms)
					}
					if c.budget < 0 {
						return false
					}
					e := &extent{literals: name}
					if known[name], asks[e] = e, literals; kinds != nil {
						e.kinds = newBitset(len(kinds))
					}
				}
				c.extents[i][side*domains+domain] = known[name]
			}
		}
		for i, kind := range kinds {
			held := newBitset(len(c.atoms))
			for _, id := range kind {
				held.set(int(id))
			}
			for e, literals := range asks {
				if allHold(literals, held) {
					e.kinds.set(i)
				}
			}
		}
	}
	return true
}

// covers reports whether term a matches every flow that b does.
func (c *checker) covers(a, b int) bool {
	for i, e := range c.extents[a] {
		if !e.covers(c.extents[b][i]) {
			return false
		}
	}
	s, t := c.terms[a].ports, c.terms[b].ports
	return slices.Equal(s[src].and(t[src]), t[src]) && slices.Equal(s[dst].and(t[dst]), t[dst])
}

// meets reports whether some flow matches both terms.
func (c *checker) meets(a, b int) bool {
	for i, e := range c.extents[a] {
		if !e.meets(c.extents[b][i]) {
			return false
		}
	}
	s, t := c.terms[a].ports, c.terms[b].ports
	return len(s[src].and(t[src])) > 0 && len(s[dst].and(t[dst])) > 0
}

// shadow is an earlier rule that leaves a term nothing to decide, or nil.
func (c *checker) shadow(i int) *Rule {
	rule, first := c.terms[i].rule, 0
	if i >= c.requests {
		first = c.requests
	}
	c.budget -= i - first
	for j := first; j < i && c.budget >= 0; j++ {
		// Rates and queues add up within a layer.
		other := c.terms[j].rule
		if adds := rule.constrains() && other.rank == rule.rank && other.Action >= Waypoint; !adds && other != rule && c.covers(j, i) {
			return other
		}
	}
	return nil
}

// judge words what is wrong with a rule, if anything.
func (c *checker) judge(rule *Rule, terms []int) string {
	terms = slices.DeleteFunc(terms, func(i int) bool { return slices.ContainsFunc(c.extents[i][:], (*extent).empty) })
	if len(terms) == 0 {
		return "this rule is dead: no flow can match it; look for an empty group or conditions that exclude each other"
	}
	var by *Rule
	for _, i := range terms {
		if by = c.shadow(i); by == nil {
			break
		}
	}
	switch {
	case by == nil:
	case by.rank == rule.rank && by.Action != rule.Action:
		return fmt.Sprintf("this rule is shadowed by %v, as %v beats %v within a layer; put this rule in an earlier layer", by.At, by.Action, rule.Action)
	default:
		return fmt.Sprintf("this rule is shadowed: %v decides its flows first", by.At)
	}
	for _, i := range terms {
		for j := i - 1; j >= 0 && rule.Action == Waypoint && c.budget >= 0; j-- {
			other := c.terms[j].rule
			if c.budget--; other.rank != rule.rank || other.Action != Waypoint {
				break
			}
			if !slices.Equal(other.Waypoints, rule.Waypoints) && c.meets(i, j) {
				return fmt.Sprintf("these waypoints conflict with %v, which wins for flows that match both; use layers, or one rule with all the waypoints", other.At)
			}
		}
	}
	return ""
}
