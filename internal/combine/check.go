package combine

import (
	"fmt"
	"slices"
)

// Conflict is a feature that does not work together with another.
type Conflict struct {
	Feature, With Feature
	// Ignored says that Feature merely has no effect, which deserves a warning.
	Ignored      bool
	Reason, Cure string
}

func (c Conflict) Error() string {
	if c.Ignored {
		return fmt.Sprintf("%v has no effect with %v: %s; %s", c.Feature, c.With, c.Reason, c.Cure)
	}
	return fmt.Sprintf("%v cannot be used with %v: %s\n  %s", c.Feature, c.With, c.Reason, c.Cure)
}

// Conflicts lists what does not work among the features, in the table's order.
func Conflicts(used Set) (list []Conflict) {
	for _, r := range table {
		if used&r.unless != 0 {
			continue
		}
		for f := range (used & r.features).All() {
			for with := range (used & r.with).All() {
				if !slices.ContainsFunc(list, func(c Conflict) bool { return Of(c.Feature, c.With) == Of(f, with) }) {
					list = append(list, Conflict{f, with, r.ignored, r.reason, r.cure})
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
