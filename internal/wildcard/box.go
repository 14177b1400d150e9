// Package wildcard holds the algorithms of DIFANE (Yu et al., SIGCOMM 2010):
// dividing rules among authority switches, deriving rules that are safe to
// cache, caching them, and placing the authorities.
//
// A rule is a range in each dimension. The caller says what the dimensions
// mean, and leaves those it does not use at zero. In a list of rules the
// earlier one wins.
package wildcard

// Dimensions is the number of coordinates of a point.
const Dimensions = 8

// Point is a flow.
type Point [Dimensions]uint64

// Box is the points from Lo to Hi, both included.
type Box struct {
	Lo Point `json:"lo"`
	Hi Point `json:"hi"`
}

// Rule gives an action to the points of a box. Rules with the same action are
// interchangeable, so rules that must be counted apart need different actions.
type Rule struct {
	Box
	Action uint32 `json:"action"`
}

// Space is the box of all points whose dimensions have these widths in bits.
func Space(widths ...int) (b Box) {
	for d, width := range widths {
		b.Hi[d] = 1<<width - 1
	}
	return b
}

// Empty reports whether the box has no point.
func (b *Box) Empty() bool { return !b.Holds(&b.Lo) }

// Holds reports whether the point is in the box.
func (b *Box) Holds(p *Point) bool {
	for d := range p {
		if p[d] < b.Lo[d] || p[d] > b.Hi[d] {
			return false
		}
	}
	return true
}

// Covers reports whether all of other, which is not empty, is in the box.
func (b *Box) Covers(other *Box) bool { return b.Holds(&other.Lo) && b.Holds(&other.Hi) }

// Overlaps reports whether two boxes that are not empty share a point.
func (b *Box) Overlaps(other *Box) bool {
	for d := range b.Lo {
		if other.Hi[d] < b.Lo[d] || other.Lo[d] > b.Hi[d] {
			return false
		}
	}
	return true
}

// Clip removes the points that are not in other.
func (b *Box) Clip(other *Box) {
	for d := range b.Lo {
		b.Lo[d], b.Hi[d] = max(b.Lo[d], other.Lo[d]), min(b.Hi[d], other.Hi[d])
	}
}
