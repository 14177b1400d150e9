package chain

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Places yields every port that a checked configuration names, and where.
func (c Config) Places() iter.Seq2[yamlfile.At, middlebox.Place] {
	return func(yield func(yamlfile.At, middlebox.Place) bool) {
		for _, name := range names(c.Boxes) {
			for _, p := range c.Boxes[name].Legs {
				if !yield(c.Boxes[name].At, p) {
					return
				}
			}
		}
		for _, name := range names(c.Chains) {
			ch := c.Chains[name]
			for _, l := range slices.Concat(ch.From, ch.To) {
				if l.Place.Port != "" && !yield(ch.At, l.Place) {
					return
				}
			}
		}
	}
}

// Start says for people where a chain starts.
func (c *Chain) Start() string {
	return cmp.Or(strings.Trim(fmt.Sprint(c.From), "[]"), c.After, "anywhere")
}
