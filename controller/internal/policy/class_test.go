package policy

import (
	"testing"

	"github.com/weirswitch/weir/controller/internal/registry"
)

func TestTheCacheOfClassesStartsAgainWhenFull(t *testing.T) {
	p := &Policy{registry: new(registry.Registry)}
	first := p.Class(Identity{})
	if p.classes.size == 0 {
		t.Error("a class costs nothing")
	}
	for size, kept := range map[int]bool{maxCached: true, maxCached + 1: false} {
		p.classes.byAtoms, p.classes.byBits, p.classes.size = map[string]*Class{"old": first}, map[string]*Class{}, size
		if p.Class(Identity{}); (p.classes.byAtoms["old"] != nil) != kept {
			t.Errorf("at %d bytes the cache was misjudged", size)
		}
	}
}

func TestOfTwoUsersTheLooserVerdictCounts(t *testing.T) {
	strictFirst := []Verdict{
		{}, {Action: Waypoint, OneWay: true}, {Action: Waypoint, Waypoints: []string{"a", "b"}}, {Action: Waypoint, Waypoints: []string{"a"}},
		{Action: Allow, Kbps: 1}, {Action: Allow, Kbps: 2}, {Action: Allow}, {Action: Allow, Queue: 1},
	}
	for i, v := range strictFirst {
		for j, w := range strictFirst {
			if v.looser(&w) != (i > j) {
				t.Errorf("%v against %v is misjudged", v, w)
			}
		}
	}
}
