package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/packet"
)

// Limits on reports, all chosen.
const (
	maxCases      = 256
	maxMatched    = 100
	maxMatrixEnds = 256
	maxServices   = 32
	maxChanges    = 1000
	maxNames      = 20 // at either end of a change
)

// Line is a rule, for people.
type Line struct {
	File   string `json:"file"`
	Line   int    `json:"line"`
	Layer  string `json:"layer"`
	Text   string `json:"text"`
	Action Action `json:"action"`
}

func (r *Rule) line() Line { return Line{r.At.File, r.At.Line, r.Layer, r.Text, r.Action} }

// Outcome is a Verdict, for people.
type Outcome struct {
	Action    Action   `json:"action"`
	Waypoints []string `json:"waypoints,omitempty"`
	Kbps      uint32   `json:"kbps,omitempty"`
	Queue     uint8    `json:"queue,omitempty"`
	OneWay    bool     `json:"one_way,omitempty"`
	Text      string   `json:"text"`
	Rule      *Line    `json:"rule"` // null if none matched
}

func (v Verdict) outcome() Outcome {
	o := Outcome{v.Action, v.Waypoints, v.Kbps, v.Queue, v.OneWay, v.String(), nil}
	if v.Rule != nil {
		o.Rule = new(v.Rule.line())
	}
	return o
}

// Explanation says why flows get their verdicts.
type Explanation struct {
	Cases      []Case `json:"cases"`
	Incomplete bool   `json:"incomplete"`
}

// Case is one pair of classes and a part of the service with one verdict.
type Case struct {
	Source      string  `json:"source"`
	Destination string  `json:"destination"`
	Traffic     string  `json:"traffic"`
	Verdict     Outcome `json:"verdict"`
	Others      []Line  `json:"others"`  // also match the request, the strongest first
	Replies     []Line  `json:"replies"` // match the replies, the strongest first
	// Proto and Port are set if the traffic is a single port.
	Proto packet.Proto `json:"-"`
	Port  uint16       `json:"-"`
}

// Explain takes the ends and the service as an expect line does.
func (p *Policy) Explain(source, destination, service string) (Explanation, error) {
	return p.ExplainAs(source, destination, [2]*Class{}, service)
}

// ExplainAs is Explain, but an end whose class is given is that class under any name.
func (p *Policy) ExplainAs(source, destination string, known [2]*Class, service string) (e Explanation, err error) {
	ends := func(text string, class *Class) ([]end, error) {
		if class != nil {
			return []end{{text, class}}, nil
		}
		return p.ends(text)
	}
	sources, err1 := ends(source, known[src])
	targets, err2 := ends(destination, known[dst])
	pieces, err3 := p.pieces(service, false)
	if err := errors.Join(err1, err2, err3); err != nil {
		return e, err
	}
	for _, from := range sources {
		for _, to := range targets {
			for _, run := range p.runs(from.class, to.class, pieces) {
				if e.Incomplete = len(e.Cases) == maxCases; e.Incomplete {
					return e, nil
				}
				v := p.decide(from.class, to.class, run.probe())
				_, proto, port := run.low.split()
				if run.end != run.low+1 {
					proto, port = 0, 0
				}
				e.Cases = append(e.Cases, Case{
					from.name, to.name, run.String(), v.outcome(),
					p.matching(from.class, to.class, run, 0, p.requests, v.Rule), p.matching(from.class, to.class, run, p.requests, len(p.terms), nil),
					proto, port,
				})
			}
		}
	}
	return e, nil
}

// extend joins a span to the last of a list if the two still read as one service.
func extend(last *span, s span) bool {
	whole := uint16(last.low) == 0 && uint16(s.end) == 0 && (last.low < firstIPv6) == (s.low < firstIPv6) && last.low >= firstIPv4
	if last.end != s.low || last.low>>16 != (s.end-1)>>16 && !whole {
		return false
	}
	last.end = s.end
	return true
}

// runs joins the neighbors among pieces that one rule decides alike.
func (p *Policy) runs(from, to *Class, pieces spans) (runs spans) {
	var last Verdict
	for i, s := range pieces {
		v := p.decide(from, to, s.probe())
		if i == 0 || !v.Same(last) || v.Rule != last.Rule || !extend(&runs[len(runs)-1], s) {
			runs = append(runs, s)
		}
		last = v
	}
	return runs
}

// matching lists the rules of the terms in [first, end) that match the start of a span.
func (p *Policy) matching(from, to *Class, at span, first, end int, except *Rule) []Line {
	s := p.search(at.probe())
	for side, class := range []*Class{from, to} {
		s.classes[side] = newTermSet(len(p.terms))
		for _, u := range class.users {
			for w, word := range u[side] {
				s.classes[side][w] |= word
			}
		}
	}
	lines, last := []Line{}, except
	for i := s.next(first, end, s.rows[dst]); i >= 0 && len(lines) < maxMatched; i = s.next(i+1, end, s.rows[dst]) {
		if r := p.terms[i].rule; r != last && r != except {
			lines, last = append(lines, r.line()), r
		}
	}
	return lines
}

// Matrix says who reaches whom.
type Matrix struct {
	Ends   []string `json:"ends"`
	Tables []Table  `json:"tables"`
	// Incomplete is set if there were more ends than a matrix holds.
	Incomplete bool `json:"incomplete"`
}

// Table is a matrix for one service.
type Table struct {
	Service string `json:"service"`
	// Cells go by source, then destination. Each is a verdict in words; or "some" if
	// the parts of the service differ and any passes.
	Cells [][]string `json:"cells"`
}

// Matrix takes ends and services as an expect line does. The defaults are every
// host, with nobody logged in, and all of IP.
func (p *Policy) Matrix(names, serviceNames []string) (m Matrix, err error) {
	if len(names) == 0 {
		names = p.present()
	}
	if len(serviceNames) == 0 {
		serviceNames = []string{"ip"}
	} else if len(serviceNames) > maxServices {
		return m, fmt.Errorf("a matrix has at most %d services", maxServices)
	}
	var ends []end
	for i := 0; i < len(names) && len(ends) <= maxMatrixEnds; i++ {
		more, err := p.ends(names[i])
		if err != nil {
			return m, err
		}
		ends = append(ends, more...)
	}
	ends, m.Incomplete = ends[:min(len(ends), maxMatrixEnds)], len(ends) > maxMatrixEnds
	for _, e := range ends {
		m.Ends = append(m.Ends, e.name)
	}
	budget := maxProbes
	for _, service := range serviceNames {
		pieces, err := p.pieces(service, false)
		if err != nil {
			return m, err
		}
		table, known := Table{Service: service}, map[[2]*Class]string{}
		for _, from := range ends {
			row := make([]string, len(ends))
			for i, to := range ends {
				pair := [2]*Class{from.class, to.class}
				if known[pair] == "" {
					if budget -= len(pieces); budget < 0 {
						return m, fmt.Errorf("this matrix needs more than %d checks; name fewer hosts or narrower services", maxProbes)
					}
					known[pair] = p.summary(from.class, to.class, pieces)
				}
				row[i] = known[pair]
			}
			table.Cells = append(table.Cells, row)
		}
		m.Tables = append(m.Tables, table)
	}
	return m, nil
}

// present lists the hosts that the network can have.
func (p *Policy) present() []string {
	r := p.registry
	return slices.DeleteFunc(hostNames(r), func(name string) bool {
		return name == registry.Outside && r.Gateway == "" || name == registry.Unregistered && !r.Guests
	})
}

func (p *Policy) summary(from, to *Class, pieces spans) string {
	loosest, mixed := p.decide(from, to, pieces[0].probe()), false
	for _, s := range pieces[1:] {
		v := p.decide(from, to, s.probe())
		if mixed = mixed || !v.Same(loosest); v.looser(&loosest) {
			loosest = v
		}
	}
	if mixed && loosest.Action >= Waypoint {
		return "some"
	}
	return loosest.String()
}

// Difference is what a new policy changes.
type Difference struct {
	Changes []Change `json:"changes"`
	// Incomplete is set if a limit ended the comparison.
	Incomplete bool `json:"incomplete"`
}

// Change is traffic whose verdict differs.
type Change struct {
	Sources      Ends    `json:"sources"`
	Destinations Ends    `json:"destinations"`
	Traffic      string  `json:"traffic"`
	Before       Outcome `json:"before"`
	After        Outcome `json:"after"`
}

// Ends are classes that neither policy tells apart.
type Ends struct {
	Names []string `json:"names"` // the first few
	Count int      `json:"count"`
}

type cohort struct {
	Ends
	classes [2]*Class
}

// Diff compares two policies for each host of either registry, alone and with each
// user that a password file or a rule names, at its pin or at no access point, from
// an ephemeral source port. A host that one registry lacks is unregistered there.
func Diff(before, after *Policy) Difference {
	both := [2]*Policy{before, after}
	cohorts, all := classify(both)
	d := Difference{Changes: []Change{}, Incomplete: !all}
	pieces := before.blocks.and(after.blocks).split(before.ports[dst].cuts).split(after.ports[dst].cuts)
	budget := maxProbes
	for _, from := range cohorts {
		for _, to := range cohorts {
			var run span
			var last [2]Verdict
			for _, s := range pieces {
				var v [2]Verdict
				for i, p := range both {
					v[i] = p.decide(from.classes[i], to.classes[i], s.probe())
				}
				switch budget -= 2; {
				case budget < 0, !v[0].Same(v[1]) && len(d.Changes) == maxChanges:
					d.Incomplete = true
					return d
				case v[0].Same(v[1]):
					continue
				case run.end != 0 && v[0].Same(last[0]) && v[1].Same(last[1]) && v[0].Rule == last[0].Rule && v[1].Rule == last[1].Rule && extend(&run, s):
					d.Changes[len(d.Changes)-1].Traffic = run.String()
				default:
					run, last = s, v
					d.Changes = append(d.Changes, Change{from.Ends, to.Ends, s.String(), v[0].outcome(), v[1].outcome()})
				}
			}
		}
	}
	return d
}

func classify(both [2]*Policy) (cohorts []*cohort, all bool) {
	const maxCohorts, maxIdentities = 1024, 1 << 16
	names, logins := []string{}, []string{""}
	for _, p := range both {
		names, logins = append(names, p.present()...), slices.AppendSeq(logins, maps.Keys(p.registry.Accounts))
		for a := range p.atoms {
			if a.domain == users && !a.group && a.name != registry.Unauthenticated {
				logins = append(logins, a.name)
			}
		}
	}
	slices.Sort(names)
	slices.Sort(logins)
	names = slices.Compact(names)
	known, count := map[[2]*Class]*cohort{}, 0
	for _, login := range slices.Compact(logins) {
		for _, host := range names {
			if count++; count > maxIdentities || len(cohorts) == maxCohorts {
				return cohorts, false
			}
			var classes [2]*Class
			for i, p := range both {
				id := Identity{Host: host}
				if p.registry.Hosts[host] == nil && host != registry.Outside {
					id.Host = registry.Unregistered
				}
				if login != "" && p.registry.HasUser(login) {
					id.Users = []binding.User{{Name: login}}
				}
				classes[i] = p.placed(id)
			}
			c := known[classes]
			if c == nil {
				c = &cohort{classes: classes}
				known[classes], cohorts = c, append(cohorts, c)
			} else if alone := slices.Contains(c.Names, host); alone {
				continue // the login changes nothing
			}
			if c.Count++; len(c.Names) < maxNames {
				c.Names = append(c.Names, strings.TrimPrefix(login+"@"+host, "@"))
			}
		}
	}
	return cohorts, true
}
