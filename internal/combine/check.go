package combine

import (
	"fmt"
	"slices"
)

// Conflict is a feature that does not work together with another, or without one.
type Conflict struct {
	Feature, With Feature
	// Needs, unless it is empty, says that Feature lacks one of these. With is then Feature.
	Needs Set
	// Ignored says that Feature merely has no effect, which deserves a warning. With
	// Partly it keeps some.
	Ignored, Partly bool
	Reason, Cure    string
}

func (c Conflict) Error() string {
	switch {
	case c.Needs != 0 && c.Ignored:
		return fmt.Sprintf("%v has no effect without %v: %s; %s", c.Feature, c.Needs, c.Reason, c.Cure)
	case c.Needs != 0:
		return fmt.Sprintf("%v needs %v: %s\n  %s", c.Feature, c.Needs, c.Reason, c.Cure)
	case c.Partly:
		return fmt.Sprintf("%v has a limited effect with %v: %s; %s", c.Feature, c.With, c.Reason, c.Cure)
	case c.Ignored:
		return fmt.Sprintf("%v has no effect with %v: %s; %s", c.Feature, c.With, c.Reason, c.Cure)
	}
	return fmt.Sprintf("%v cannot be used with %v: %s\n  %s", c.Feature, c.With, c.Reason, c.Cure)
}

// Conflicts lists what does not work among the features, in the table's order.
func Conflicts(used Set) (list []Conflict) {
	for _, r := range table {
		if used&(r.unless|r.needs) != 0 {
			continue
		}
		for f := range (used & r.features).All() {
			others := used & r.with
			if r.needs != 0 {
				others = Of(f)
			}
			for with := range others.All() {
				if !slices.ContainsFunc(list, func(c Conflict) bool { return Of(c.Feature, c.With) == Of(f, with) }) {
					list = append(list, Conflict{Feature: f, With: with, Needs: r.needs, Ignored: r.ignored || r.partly, Partly: r.partly, Reason: r.reason, Cure: r.cure})
				}
			}
		}
	}
	return list
}

// Check returns the warnings that the features deserve, or the first refusal, which is a Conflict.
func Check(used Set) (warnings []Conflict, err error) {
	warnings = Conflicts(used)
	if i := slices.IndexFunc(warnings, func(c Conflict) bool { return !c.Ignored }); i >= 0 {
		return nil, warnings[i]
	}
	return warnings, nil
}
