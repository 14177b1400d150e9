package policy

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/textfile"
)

// Problem is an error or a warning about a place in a policy.
type Problem struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Column  int    `json:"column"`
	Message string `json:"message"`
}

func problem(at textfile.Position, message string) Problem {
	return Problem{at.File, at.Line, at.Column, message}
}

func (p Problem) Error() string {
	return textfile.Position{File: p.File, Line: p.Line, Column: p.Column}.String() + ": " + p.Message
}

// Errors are the first reasons why a policy does not load.
type Errors []Problem

func (e Errors) Error() string {
	lines := make([]string, len(e))
	for i, p := range e {
		lines[i] = p.Error()
	}
	return strings.Join(lines, "\n")
}

func unknown(kind, name string, names iter.Seq[string]) error {
	return fmt.Errorf("unknown %s %q%s", kind, name, textfile.Suggest(name, names))
}

// loader is the state that all files of a policy share.
type loader struct {
	*Policy
	read         registry.Reader
	open         []string // the chain of includes
	size, spent  int      // bytes of text, and port ranges named in it
	ranks        map[string]int
	expectations []expectation
	errors       Errors
}

func (l *loader) report(at textfile.Position, err error) {
	if len(l.errors) < maxErrors {
		l.errors = append(l.errors, problem(at, err.Error()))
	}
}

func (l *loader) file(path, layer string) error {
	switch path = filepath.Clean(path); {
	case slices.Contains(l.open, path):
		return fmt.Errorf("these files include each other: %s -> %s", strings.Join(l.open, " -> "), path)
	case slices.Contains(l.files, path):
		return fmt.Errorf("%s is already included; remove one of the two lines", path)
	case len(l.open) > maxIncludes || len(l.files) >= maxFiles:
		return fmt.Errorf("a policy has at most %d files, included at most %d deep", maxFiles, maxIncludes)
	}
	text, err := l.read(path)
	if err != nil {
		return err
	}
	if l.size += len(text); l.size > maxText {
		return fmt.Errorf("a policy's files have at most %d MiB together", maxText>>20)
	}
	l.files, l.open = append(l.files, path), append(l.open, path)
	p := parser{loader: l, layer: layer, scanner: scanner{text: text, at: textfile.Position{File: path, Line: 1, Column: 1}}}
	for p.advance(); p.token.kind != tokenEnd && len(l.errors) < maxErrors; {
		start := p.token
		if p.statement(); p.lost {
			// Go on at the next line that can start a statement.
			for p.token.kind != tokenEnd && (p.token == start || !p.token.first || !slices.Contains(statements, p.token.text)) {
				p.advance()
			}
			p.lost = false
		}
	}
	l.open = l.open[:len(l.open)-1]
	return nil
}

var (
	actions    = []string{"allow", "deny", "waypoint", "http_redirect", "fn_action", "rate", "queue"}
	statements = append([]string{"layer", "include", "expect"}, actions...)
	predicates = map[string]node{
		"hsrc": {op: opName, side: src, domain: hosts}, "hdst": {op: opName, side: dst, domain: hosts},
		"usrc": {op: opName, side: src, domain: users}, "udst": {op: opName, side: dst, domain: users},
		"apsrc": {op: opName, side: src, domain: points}, "apdst": {op: opName, side: dst, domain: points},
		"tpsrc": {op: opPort, side: src}, "tpdst": {op: opPort, side: dst}, "protocol": {op: opProtocol},
		"isConnRequest": {op: opRequest}, "isConnResponse": {op: opResponse},
		"in": {op: opName}, "True": {op: opAnd}, "False": {op: opOr},
	}
)

// parser reads one file. After a mistake of syntax it is lost: it takes no more
// tokens and reports nothing more until the next statement.
type parser struct {
	*loader
	scanner
	layer string
	lost  bool
}

func (p *parser) complain(t token, err error) {
	if !p.lost && err != nil {
		p.report(t.at, err)
	}
}

func (p *parser) giveUp(t token, err error) {
	p.complain(t, err)
	p.lost = true
}

func (p *parser) expected(what string) {
	if t := p.token; t.kind == tokenBad {
		p.giveUp(t, errors.New(t.text))
	} else if t.first && (t.kind == tokenEnd || slices.Contains(statements, t.text)) && p.previous.kind != 0 {
		p.giveUp(p.previous, fmt.Errorf("expected %s after %v", what, p.previous))
	} else {
		p.giveUp(t, fmt.Errorf("expected %s, not %v", what, t))
	}
}

func (p *parser) accept(kind rune) bool {
	if p.lost || p.token.kind != kind {
		return false
	}
	p.advance()
	return true
}

func (p *parser) need(kind rune, what string) token {
	if !p.accept(kind) {
		p.expected(what)
	}
	return p.previous
}

func (p *parser) name() token {
	if p.accept(tokenString) {
		return p.previous
	}
	return p.need(tokenWord, "a name")
}

// arguments reads (a, b), ([a, b], c) or ().
func (p *parser) arguments() (list []token) {
	if p.need('(', `"("`); p.accept(')') {
		return nil
	}
	for more := true; more; more = p.accept(',') {
		if !p.accept('[') {
			list = append(list, p.name())
			continue
		}
		for list = append(list, p.name()); p.accept(',') && p.token.kind != ']'; {
			list = append(list, p.name())
		}
		p.need(']', `"," or "]"`)
	}
	if p.need(')', `"," or ")"`); p.lost {
		return nil
	}
	return list
}

func (p *parser) statement() {
	switch start := p.token; {
	case start.kind != tokenWord:
		p.giveUp(start, fmt.Errorf("expected a rule such as allow() <= True, not %v", start))
	case !slices.Contains(statements, start.text):
		p.giveUp(start, unknown("action", start.text, slices.Values(statements)))
	case start.text == "expect":
		p.advance()
		p.expectation(start)
	case start.text == "layer", start.text == "include":
		if p.advance(); p.token.first {
			p.giveUp(start, fmt.Errorf("%s needs a name on the same line", start.text))
		}
		switch name := p.name(); {
		case p.lost:
		case start.text == "layer":
			p.layer = strings.Clone(textfile.Printable(name.text))
			if _, seen := p.ranks[p.layer]; !seen {
				p.ranks[p.layer] = len(p.ranks)
			}
		case filepath.IsAbs(name.text):
			p.complain(name, p.file(name.text, p.layer))
		default:
			p.complain(name, p.file(filepath.Join(filepath.Dir(start.at.File), name.text), p.layer))
		}
		if !p.token.first && p.token.kind != tokenEnd {
			p.expected("the end of the line")
		}
	default:
		p.rule()
	}
}

func (p *parser) rule() {
	start := p.token
	r := p.actions()
	p.need(tokenIf, `"<="`)
	r.condition = p.condition(0)
	if !p.token.first && p.token.kind != tokenEnd {
		p.expected(`"^", "|" or the end of the rule`)
	} else if _, ok := predicates[p.token.text]; ok {
		p.expected(`"^" or "|"`)
	}
	if len(p.rules) >= maxTerms {
		p.giveUp(start, fmt.Errorf("a policy has at most %d rules; use lists or groups", maxTerms))
	}
	if p.lost {
		return
	}
	var words []string
	for line := range strings.Lines(p.text[start.offset:p.previous.end]) {
		line, _, _ = strings.Cut(line, "#")
		words = append(words, strings.Fields(line)...)
	}
	r.At, r.Layer, r.Text, r.rank = start.at, p.layer, strings.Join(words, " "), p.ranks[p.layer]
	if r.Replies = r.condition.speaksOfReplies(false); r.Action == Deny || r.Action == Allow && !r.constrains() || !r.Replies {
		p.rules = append(p.rules, r)
	} else {
		p.complain(start, errors.New("replies go the way of their request, so a rule about them can only allow() or deny()"))
	}
}

// actions reads the left side of a rule.
func (p *parser) actions() *Rule {
	r, start, chosen := &Rule{Action: Allow}, p.token, false
	for more := true; more; more = p.accept('^') || p.accept(',') {
		t := p.need(tokenWord, "an action")
		var args []token
		if p.token.kind == '(' {
			args = p.arguments()
		}
		if t.text == "fn_action" {
			if len(args) != 1 || args[0].text != "http_redirect" {
				p.complain(t, errors.New(`the only function is fn_action("http_redirect")`))
			}
			t.text, args = "http_redirect", nil
		}
		switch {
		case p.lost:
		case t.text == "rate" && len(args) == 1 && r.Kbps == 0:
			var err error
			r.Kbps, err = parseRate(args[0].text)
			p.complain(args[0], err)
		case t.text == "queue" && len(args) == 1 && !r.HasQueue:
			n, err := strconv.ParseUint(args[0].text, 10, 8)
			if r.Queue, r.HasQueue = uint8(n), true; err != nil || n > maxQueue {
				p.complain(args[0], fmt.Errorf("queues go from 0 to %d", maxQueue))
			}
		case t.text == "rate" || t.text == "queue":
			p.complain(t, errors.New(`a rule takes one rate and one queue, as in: rate("10Mbit/s") ^ queue(5)`))
		case r.Action.UnmarshalText([]byte(t.text)) != nil:
			p.complain(t, unknown("action", t.text, slices.Values(actions)))
		case chosen:
			p.complain(t, errors.New("a rule has only one of allow, deny, waypoint and http_redirect"))
		case r.Action == Waypoint:
			r.Waypoints, chosen = p.waypoints(t, args), true
		default:
			if chosen = true; len(args) > 0 {
				p.complain(args[0], fmt.Errorf("%s takes no arguments; the condition goes after <=", t.text))
			}
		}
	}
	if r.Action < Waypoint && r.constrains() {
		p.complain(start, fmt.Errorf("rate and queue go with allow or waypoint, not with %v", r.Action))
	}
	return r
}

func (p *parser) waypoints(t token, args []token) (names []string) {
	if len(args) == 0 || len(args) > maxWaypoints {
		p.complain(t, fmt.Errorf(`waypoint takes 1 to %d middleboxes, as in: waypoint("ids")`, maxWaypoints))
		return nil
	}
	var used []string
	for _, arg := range args {
		boxes := p.registry.Instances(arg.text)
		if len(boxes) == 0 {
			var known []string
			for name, box := range p.registry.Middleboxes {
				known = append(known, name, box.Type)
			}
			p.complain(arg, unknown("middlebox", arg.text, slices.Values(known)))
		} else if i := slices.IndexFunc(boxes, func(b string) bool { return slices.Contains(used, b) }); i >= 0 {
			p.complain(arg, fmt.Errorf("the flow could pass %s twice; name each middlebox once", boxes[i]))
		}
		names, used = append(names, strings.Clone(arg.text)), append(used, boxes...)
	}
	return names
}

var rateSyntax = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kKmMgG])(?:bit/s|bit|bps|b/s)$`)

func parseRate(text string) (uint32, error) {
	if m := rateSyntax.FindStringSubmatch(text); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // too large gives infinity
		if n *= math.Pow(1000, float64(strings.Index("kmg", strings.ToLower(m[2])))); n >= 1 && n <= 4e9 {
			return uint32(math.Round(n)), nil
		}
	}
	return 0, fmt.Errorf(`%q is not a rate from "1kbit/s" to "4000Gbit/s", such as "10Mbit/s"`, text)
}

func (p *parser) condition(depth int) *node {
	return p.joined(opOr, '|', func() *node { return p.joined(opAnd, '^', func() *node { return p.operand(depth) }) })
}

func (p *parser) joined(op operator, sign rune, operand func() *node) *node {
	children := []*node{operand()}
	for p.accept(sign) {
		children = append(children, operand())
	}
	if len(children) == 1 {
		return children[0]
	}
	return &node{op: op, children: children}
}

func (p *parser) operand(depth int) *node {
	if depth > maxNesting {
		p.giveUp(p.token, fmt.Errorf("parentheses and negations nest at most %d deep", maxNesting))
	}
	if p.accept('!') || p.token.text == "not" && p.accept(tokenWord) {
		return &node{op: opNot, children: []*node{p.operand(depth + 1)}}
	}
	if p.accept('(') {
		n := p.condition(depth + 1)
		p.need(')', `"^", "|" or ")"`)
		return n
	}
	if slices.Contains(statements, p.token.text) {
		p.expected("a condition")
	}
	t := p.need(tokenWord, "a condition")
	n, ok := predicates[t.text]
	if !ok && !p.lost {
		p.giveUp(t, unknown("predicate", t.text, maps.Keys(predicates)))
	}
	if n.op != opAnd && n.op != opOr {
		p.predicate(t, &n, p.arguments())
	}
	return &n
}

func (p *parser) predicate(t token, n *node, args []token) {
	switch {
	case p.lost:
	case n.op == opRequest || n.op == opResponse:
		if len(args) > 0 {
			p.complain(args[0], fmt.Errorf("%s takes no arguments", t.text))
		}
	case t.text == "in":
		last := len(args) - 1
		if last < 1 || !slices.Contains([]string{"HSRC", "HDST", "USRC", "UDST"}, strings.ToUpper(args[last].text)) {
			p.complain(t, errors.New(`in takes a group and HSRC, HDST, USRC or UDST, as in: in("laptops", HSRC)`))
			return
		}
		*n = predicates[strings.ToLower(args[last].text)]
		p.names(n, args[:last], true)
	case len(args) == 0:
		p.complain(t, fmt.Errorf("%s needs a name or a list of names", t.text))
	case n.op == opName:
		p.names(n, args, false)
	default:
		var all []registry.Service
		for _, arg := range args {
			if len(p.errors) == maxErrors {
				return
			}
			list, err := services(p.registry, arg.text)
			if p.spent += len(list); p.spent > maxCells {
				p.giveUp(arg, fmt.Errorf("a policy names at most %d ranges of ports", maxCells))
				return
			}
			p.complain(arg, err)
			all = append(all, list...)
		}
		n.ports = spansOf(all)
	}
}

func (p *parser) names(n *node, args []token, group bool) {
	for _, arg := range args {
		if len(p.errors) == maxErrors {
			return
		}
		a := atom{n.domain, group, strings.Clone(arg.text)}
		p.complain(arg, a.check(p.registry))
		if _, seen := p.atoms[a]; !seen {
			p.atoms[a] = int32(len(p.atoms))
		}
		n.atoms = append(n.atoms, p.atoms[a])
	}
}

// check makes sure that the registry has the name.
func (a atom) check(r *registry.Registry) error {
	among := func(kind string, names iter.Seq[string], more ...string) error {
		return unknown(kind, a.name, slices.Values(slices.AppendSeq(slices.Clip(more), names)))
	}
	_, isPoint := r.AccessPoints[a.name]
	switch {
	case a.group && r.HasGroup(a.name), a.domain == points && (isPoint || r.HasSwitch(a.name)):
	case a.group:
		more := []string{registry.All}
		if r.Users.LDAP != nil {
			more = append(more, r.Users.LDAP.Groups...)
		}
		return among("group", maps.Keys(r.Groups), more...)
	case a.domain == points:
		return among("access point", maps.Keys(r.AccessPoints), r.Switches...)
	case a.domain == hosts && (r.Hosts[a.name] != nil || a.name == registry.Outside || a.name == registry.Unregistered):
	case r.HasGroup(a.name):
		return fmt.Errorf("%q is a group; write in(%[1]q, %[2]cSRC) or in(%[1]q, %[2]cDST)", a.name, "HU"[a.domain])
	case a.domain == hosts:
		return among("host", maps.Keys(r.Hosts), registry.Outside, registry.Unregistered)
	case !r.HasUser(a.name) && a.name != registry.Unauthenticated:
		return among("user", maps.Keys(r.Accounts), registry.Unauthenticated)
	}
	return nil
}
