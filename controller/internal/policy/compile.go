package policy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/weirswitch/weir/internal/combine"
)

// The ends of a flow.
const (
	src = iota
	dst
)

type operator uint8

const (
	opAnd operator = iota // of nothing is True
	opOr                  // of nothing is False
	opNot
	opName     // any of atoms holds at side
	opPort     // the port at side is in ports
	opProtocol // the connection's service is in ports
	opRequest
	opResponse
)

// node is a condition as written.
type node struct {
	op           operator
	children     []*node
	side, domain int
	atoms        []int32
	ports        spans
}

// speaksOfReplies takes "not a request" as a mention of responses too.
func (n *node) speaksOfReplies(negated bool) bool {
	return n.op == opResponse || n.op == opRequest && negated ||
		slices.ContainsFunc(n.children, func(c *node) bool { return c.speaksOfReplies(negated != (n.op == opNot)) })
}

// literal asks that any of the atoms hold, or none.
type literal struct {
	atoms   []int32
	domain  int
	negated bool
}

// term is a conjunction. Its sides are the request's, also in a term for replies.
type term struct {
	ports    [2]spans
	rule     *Rule
	layerEnd int // the first term of another layer
	asks     [2][]literal
}

// expander brings conditions into disjunctive normal form.
type expander struct {
	reply bool
	cells int
	err   error
}

func (e *expander) expand(n *node, negated bool) []term {
	t, side := term{ports: [2]spans{allTraffic, allTraffic}}, n.side
	if e.reply {
		side = dst - side
	}
	switch n.op {
	case opNot:
		return e.expand(n.children[0], !negated)
	case opAnd, opOr:
		if (n.op == opAnd) != negated {
			terms := []term{t}
			for _, child := range n.children {
				terms = e.product(terms, e.expand(child, negated))
			}
			return terms
		}
		var terms []term
		for _, child := range n.children {
			if terms = append(terms, e.expand(child, negated)...); !e.fits(len(terms), 0) {
				return nil
			}
		}
		return terms
	case opRequest, opResponse:
		if holds := (n.op == opResponse) == e.reply; holds == negated {
			return nil
		}
	case opName:
		t.asks[side] = []literal{{n.atoms, n.domain, negated}}
	case opPort, opProtocol:
		if n.op == opProtocol {
			side = dst
		}
		if t.ports[side] = n.ports; negated {
			t.ports[side] = n.ports.not()
		}
		if len(t.ports[side]) == 0 {
			return nil
		}
	}
	return []term{t}
}

func (e *expander) fits(terms, cells int) bool {
	if e.cells += cells; terms > maxRuleTerms {
		e.err = fmt.Errorf("this rule has more than %d alternatives once its | and ! are multiplied out; use lists or groups, or split it", maxRuleTerms)
	} else if e.cells > maxCells {
		e.err = errors.New("the policy is too large once its | and ! are multiplied out; use lists or groups")
	}
	return e.err == nil
}

func (e *expander) product(left, right []term) (terms []term) {
	for _, a := range left {
		for _, b := range right {
			var t term
			cells := 0
			for side := range t.asks {
				t.asks[side], t.ports[side] = slices.Concat(a.asks[side], b.asks[side]), a.ports[side].and(b.ports[side])
				cells += len(a.ports[side]) + len(b.ports[side])
				for _, l := range t.asks[side] {
					cells += len(l.atoms)
				}
			}
			if len(t.ports[src]) > 0 && len(t.ports[dst]) > 0 {
				terms = append(terms, t)
			}
			if !e.fits(len(terms), cells) {
				return nil
			}
		}
	}
	return terms
}

func (l *loader) compile() {
	rules := slices.Clone(l.rules)
	slices.SortStableFunc(rules, func(a, b *Rule) int { return cmp.Or(a.rank-b.rank, cmp.Compare(a.Action, b.Action)) })
	var e expander
	for _, e.reply = range []bool{false, true} {
		l.requests = len(l.terms)
		for _, r := range rules {
			if e.reply && !r.Replies {
				continue
			}
			for _, t := range e.expand(r.condition, false) {
				t.rule = r
				l.terms = append(l.terms, t)
			}
			if len(l.terms) > maxTerms {
				e.err = fmt.Errorf("the policy has more than %d rules, counting each alternative of a |; use lists or groups", maxTerms)
			}
			if e.err != nil {
				l.report(r.At, e.err)
				return
			}
		}
	}
	l.constrained = newTermSet(len(l.terms))
	for i := l.requests - 1; i >= 0; i-- {
		t := &l.terms[i]
		if t.layerEnd = i + 1; i+1 < l.requests && l.terms[i+1].rule.rank == t.rule.rank {
			t.layerEnd = l.terms[i+1].layerEnd
		}
		if t.rule.constrains() {
			l.constrained.add(i, len(l.terms))
		}
	}
	for _, r := range rules {
		r.condition = nil
	}
	l.ports = [2]portIndex{indexPorts(l.terms, src), indexPorts(l.terms, dst)}
	l.blocks = blocks(l.ports[src].cuts, l.ports[dst].cuts)
}

// refuseUnsupported reports the rules that the network's mode cannot keep to.
func (l *loader) refuseUnsupported() {
	waypoints, rates := l.registry.Refuses(combine.Waypoints), l.registry.Refuses(combine.Rates)
	for _, r := range l.rules {
		if r.Action == Waypoint && waypoints != nil {
			l.report(r.At, waypoints)
		} else if r.constrains() && rates != nil {
			l.report(r.At, rates)
		}
	}
}
