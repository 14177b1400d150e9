// Package authority is the mode of DIFANE (Yu et al., SIGCOMM 2010). It compiles the policy
// into wildcard rules, partitions and places them, and hands them to the switches.
//
// The rules speak of classes rather than addresses. Hosts that no line tells
// apart are one class, so a host that comes, goes or moves changes no rule.
package authority

import (
	"cmp"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/wildcard"
)

// Limits on compiling, all chosen.
const (
	maxCells = 1 << 24 // pairs of classes, times regions of traffic
	maxBoxes = 1 << 19 // before neighbors are merged
)

// noLine stands for the flows that no rule matches.
const noLine = "no rule"

// While rules are partitioned, an action holds a line above a verdict.
const verdictBits = 2

// ruleBook is a policy, compiled for some classes.
type ruleBook struct {
	policy  *policy.Policy
	numbers map[*policy.Class]uint16
	lines   []string
	rules   []wildcard.Rule // apart, but for the last, which denies the rest
}

// likely lists who can be expected, so that most hosts find their rules ready.
func likely(r *registry.Registry) (ids []policy.Identity) {
	for _, name := range append(slices.Sorted(maps.Keys(r.Hosts)), registry.Outside, registry.Unregistered) {
		ids = append(ids, policy.Identity{Host: name})
	}
	return ids
}

func compile(r *registry.Registry, p *policy.Policy, present []policy.Identity) (*ruleBook, error) {
	b := &ruleBook{policy: p, numbers: map[*policy.Class]uint16{}, lines: []string{noLine}}
	var classes []*policy.Class
	for _, id := range append(likely(r), present...) {
		if class := p.Class(id); b.numbers[class] == 0 {
			classes = append(classes, class)
			b.numbers[class] = uint16(min(len(classes), math.MaxUint16))
		}
	}
	lines := map[*policy.Rule]uint32{}
	for _, rule := range p.Rules() {
		lines[rule] = uint32(len(b.lines))
		b.lines = append(b.lines, strings.TrimPrefix(rule.At.String(), filepath.Dir(r.Path(r.Policy))+"/"))
	}
	cells := 0
	for region := range p.Regions() {
		var rules []wildcard.Rule
		if cells += len(classes) * len(classes); cells <= maxCells {
			rules = decideRegion(p, region, classes, lines)
		}
		if cells > maxCells || len(b.rules)+len(rules) > maxBoxes {
			return nil, r.At.Errorf("the policy tells %d kinds of host apart, and with its services that is more than %d cases or %d rules; name groups rather than hosts, or use enforcement: flows",
				len(classes), maxCells, maxBoxes)
		}
		b.rules = append(b.rules, merge(rules)...)
	}
	b.rules = append(merge(b.rules), wildcard.Rule{Box: control.FlowSpace()})
	return b, nil
}

// decideRegion gives a rule for each run of destinations with one verdict. It
// stops once there are too many.
func decideRegion(p *policy.Policy, r policy.Region, classes []*policy.Class, lines map[*policy.Rule]uint32) (rules []wildcard.Rule) {
	var box wildcard.Box
	for i, end := range []*wildcard.Point{&box.Lo, &box.Hi} {
		end[control.Traffic], end[control.SrcPort], end[control.DstPort] = uint64(r.Types[i]), uint64(r.SrcPorts[i]), uint64(r.DstPorts[i])
		if r.IP {
			end[control.Traffic] = control.TrafficOf(r.Types[i], r.Protos[i])
		}
	}
	f := policy.Flow{Type: r.Types[0], Proto: r.Protos[0], SrcPort: r.SrcPorts[0], DstPort: r.DstPorts[0]}
	if !r.IP && f.Type.IsIP() {
		f.Type++ // the region is of the EtherTypes that follow
	}
	for i, from := range classes {
		if len(rules) > maxBoxes {
			break
		}
		last := uint32(0)
		for j, to := range classes {
			f.Src, f.Dst = from, to
			v := p.Decide(f)
			action := lines[v.Rule]<<verdictBits | verdictOf(&v)
			if action != 0 && action != last {
				box.Lo[control.SrcClass], box.Hi[control.SrcClass], box.Lo[control.DstClass] = uint64(i+1), uint64(i+1), uint64(j+1)
				rules = append(rules, wildcard.Rule{Box: box, Action: action})
			}
			if last = action; action != 0 {
				rules[len(rules)-1].Hi[control.DstClass] = uint64(j + 1)
			}
		}
	}
	return rules
}

func verdictOf(v *policy.Verdict) uint32 {
	switch {
	case v.Action == policy.Redirect:
		return control.Redirect
	case v.Action != policy.Allow:
		return control.Deny
	case v.OneWay:
		return control.OneWay
	}
	return control.Allow
}

// merge joins rules that touch and have one action. The rules must not overlap.
func merge(rules []wildcard.Rule) []wildcard.Rule {
	for d := control.Dimensions - 1; d >= 0; d-- {
		slices.SortStableFunc(rules, func(a, b wildcard.Rule) int { return cmp.Compare(a.Lo[d], b.Lo[d]) })
		open, kept := map[wildcard.Rule]int{}, rules[:0]
		for _, r := range rules {
			rest := r
			rest.Lo[d], rest.Hi[d] = 0, 0
			if i, ok := open[rest]; ok && kept[i].Hi[d]+1 == r.Lo[d] {
				kept[i].Hi[d] = r.Hi[d]
			} else {
				open[rest], kept = len(kept), append(kept, r)
			}
		}
		rules = kept
	}
	return rules
}

// split divides the rules among at most so many switches.
func (b *ruleBook) split(r *registry.Registry, switches int) ([]control.Part, error) {
	pieces, err := wildcard.Split(control.FlowSpace(), b.rules, r.Authority.Capacity/control.RuleSets, switches)
	if err != nil {
		return nil, cmp.Or(r.Authority.At, r.At).Errorf("the policy's rules do not fit on %d authority switches with a capacity of %d; raise capacity, or add switches",
			switches, r.Authority.Capacity)
	}
	parts := make([]control.Part, len(pieces))
	for i, piece := range pieces {
		parts[i].Box = piece.Box
		for set := range control.RuleSets {
			var rules []wildcard.Rule
			for _, rule := range piece.Rules {
				if rule.Action = [...]uint32{control.Access: rule.Action % (1 << verdictBits), control.Measurement: rule.Action >> verdictBits}[set]; rule.Action != 0 {
					rules = append(rules, rule)
				}
			}
			parts[i].Rules[set] = append(merge(rules), wildcard.Rule{Box: piece.Box})
		}
	}
	return parts, nil
}

// checkFit reports whether a policy fits the network's authority switches, with the
// registered hosts and these others.
func checkFit(r *registry.Registry, p *policy.Policy, present ...policy.Identity) error {
	b, err := compile(r, p, present)
	if err == nil {
		eligible := slices.DeleteFunc(slices.Clone(r.Switches), func(name string) bool { return !r.MayBeAuthority(name) })
		_, err = b.split(r, max(len(eligible), 1))
	}
	return err
}
