package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

const (
	// probePort is the source port of the flows that expect lines and reports ask about.
	probePort = 49152
	// maxProbes bounds the checks for all expect lines, or for one report.
	maxProbes = 1 << 22
)

type expectation struct {
	at                textfile.Position
	want              *Rule
	oneWay            bool
	from, to, service string
}

// expectation reads: ACTIONS SOURCE -> DESTINATION SERVICE [one-way].
func (p *parser) expectation(start token) {
	e := expectation{at: start.at, want: p.actions()}
	var words []string
	if !p.lost && !p.token.first {
		words = strings.Fields(strings.NewReplacer("->", " -> ", "→", " -> ").Replace(p.restOfLine()))
	}
	if e.oneWay = len(words) == 5 && words[4] == "one-way"; len(words) != 4 && !e.oneWay || words[1] != "->" {
		p.giveUp(start, errors.New("write an expectation on one line, as in: expect allow bob@laptop -> web tcp/80"))
		return
	}
	e.from, e.to, e.service = words[0], words[2], words[3]
	p.expectations = append(p.expectations, e)
}

func (e *expectation) met(v Verdict) bool {
	w := e.want
	return v.Action == w.Action && slices.Equal(v.Waypoints, w.Waypoints) && v.OneWay == e.oneWay &&
		(w.Kbps == 0 || w.Kbps == v.Kbps) && (!w.HasQueue || w.Queue == v.Queue)
}

func (l *loader) test() {
	l.expects = len(l.expectations)
	budget := maxProbes
	for _, e := range l.expectations {
		if err := l.verify(&e, &budget); err != nil {
			if l.report(e.at, err); budget < 0 || len(l.errors) == maxErrors {
				return
			}
		}
	}
}

func (p *Policy) verify(e *expectation, budget *int) error {
	sources, err1 := p.ends(e.from)
	targets, err2 := p.ends(e.to)
	// Hosts have IPv6 among themselves even without a subnet, so a denial must cover it.
	pieces, err3 := p.pieces(e.service, e.want.Action == Deny)
	if err := cmp.Or(err1, err2, err3); err != nil {
		return err
	}
	*budget -= len(sources) + len(targets)
	sources, targets = distinct(sources), distinct(targets)
	if *budget -= len(sources) * len(targets) * len(pieces); *budget < 0 {
		return fmt.Errorf("the expect lines need more than %d checks; name smaller groups or services", maxProbes)
	}
	for _, from := range sources {
		for _, to := range targets {
			for _, s := range pieces {
				if v := p.decide(from.class, to.class, s.probe()); !e.met(v) {
					why := "no rule matches"
					if v.Rule != nil {
						why = fmt.Sprintf("%v: %s", v.Rule.At, textfile.Printable(v.Rule.Text))
					}
					return fmt.Errorf("this expectation fails: %s -> %s %v gets %v\n  %s", textfile.Printable(from.name), textfile.Printable(to.name), s, v, why)
				}
			}
		}
	}
	return nil
}

// probe is the keys of a flow that stands for the span.
func (s span) probe() [2]key {
	t, proto, _ := s.low.split()
	if proto == packet.ProtoTCP || proto == packet.ProtoUDP || proto == packet.ProtoSCTP {
		return [2]key{keyOf(t, proto, probePort), s.low}
	}
	return [2]key{keyOf(t, proto, 0), s.low}
}

// pieces splits a service into parts with one verdict each. A service of both
// versions of IP means IPv4 in a network without an IPv6 subnet, unless both is set.
func (p *Policy) pieces(service string, both bool) (spans, error) {
	list, err := services(p.registry, service)
	if err != nil {
		return nil, err
	}
	all := spansOf(list)
	// Each version of IP has its own ICMP.
	icmp, icmp6 := keyOf(packet.TypeIPv6, packet.ProtoICMP, 0), keyOf(packet.TypeIPv4, packet.ProtoICMPv6, 0)
	all = all.and(spans{{icmp6, icmp6 + 1<<16}, {icmp, icmp + 1<<16}}.not())
	if old := all.and(spans{{0, firstIPv6}}); len(old) > 0 && !both && !p.registry.Addresses.Subnet6.IsValid() {
		all = old
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("the service %q is empty", service)
	}
	return all.and(p.blocks).split(p.ports[dst].cuts), nil
}

// end is a class with the name that a person gave it.
type end struct {
	name  string
	class *Class
}

func distinct(ends []end) []end {
	seen := map[*Class]bool{}
	return slices.DeleteFunc(ends, func(e end) bool {
		again := seen[e.class]
		seen[e.class] = true
		return again
	})
}

// ends reads [USER[+GROUP...][,USER...]@]HOST[/POINT...]. A group in place of the
// host stands for each of its hosts.
func (p *Policy) ends(text string) (ends []end, err error) {
	r := p.registry
	if len(text) > maxToken {
		return nil, fmt.Errorf("a source or destination has at most %d bytes", maxToken)
	}
	var id Identity
	logins := text[:strings.LastIndex(text, "@")+1]
	for login := range strings.FieldsFuncSeq(strings.TrimSuffix(logins, "@"), func(r rune) bool { return r == ',' }) {
		names := strings.Split(login, "+")
		err = cmp.Or(err, atom{domain: users, name: names[0]}.check(r))
		for _, group := range names[1:] {
			if r.Users.LDAP == nil || !slices.Contains(r.Users.LDAP.Groups, group) {
				err = cmp.Or(err, fmt.Errorf("%q is not among the LDAP groups of %s", group, r.At.File))
			}
		}
		id.Users = append(id.Users, binding.User{Name: names[0], Groups: names[1:]})
	}
	path := strings.Split(text[len(logins):], "/")
	for _, point := range path[1:] {
		err = cmp.Or(err, atom{domain: points, name: point}.check(r))
		id.Points = append(id.Points, point)
		if at := r.AccessPoints[point]; len(at) > 0 && !slices.ContainsFunc(at, func(place middlebox.Place) bool { return place.Switch != at[0].Switch }) {
			id.Points = append(id.Points, at[0].Switch)
		}
	}
	names := []string{path[0]}
	if r.HasGroup(path[0]) {
		names = slices.DeleteFunc(hostNames(r), func(name string) bool { return !slices.Contains(r.HostGroups(name), path[0]) })
		if len(names) == 0 {
			err = cmp.Or(err, fmt.Errorf("the group %s has no hosts", path[0]))
		}
	} else {
		err = cmp.Or(err, atom{domain: hosts, name: path[0]}.check(r))
	}
	if err != nil {
		return nil, err
	}
	for _, id.Host = range names {
		ends = append(ends, end{logins + id.Host + text[len(logins)+len(path[0]):], p.placed(id)})
	}
	return ends, nil
}

// placed is the class, with a pinned host at its pin unless told otherwise.
func (p *Policy) placed(id Identity) *Class {
	host := p.registry.Hosts[id.Host]
	if id.Host == registry.Outside {
		host = p.registry.Hosts[p.registry.Gateway]
	}
	if id.Points == nil && host != nil && host.Pin != nil {
		id.Points = pointsOf(p.registry, *host.Pin)
	}
	return p.Class(id)
}

func pointsOf(r *registry.Registry, place middlebox.Place) []string {
	names := []string{place.Switch}
	for name, places := range r.AccessPoints {
		if slices.Contains(places, place) {
			names = append(names, name)
		}
	}
	return names
}

func hostNames(r *registry.Registry) []string {
	return append(slices.Sorted(maps.Keys(r.Hosts)), registry.Outside, registry.Unregistered)
}
