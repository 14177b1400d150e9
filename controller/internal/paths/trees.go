package paths

import (
	"slices"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
)

// Branch is one switch of a multicast tree: the port that frames come in by, and their outputs.
type Branch struct {
	At      session.End
	Outputs []flow.Action
}

// Tree joins a sender to the listeners that can be reached. The first branch is at the sender.
func (m *Map) Tree(sender session.End, listeners []session.End, hash uint64) []Branch {
	tree := []Branch{{At: sender}}
	for _, at := range listeners {
		tree = m.graft(tree, at, hash)
	}
	return tree
}

// graft adds the path to a listener. Paths toward one switch never part once they
// have met, so their reverses form a tree.
func (m *Map) graft(tree []Branch, listener session.End, hash uint64) []Branch {
	links, ok := m.Shortest(listener.Switch, tree[0].At.Switch, hash)
	if !ok {
		return tree
	}
	for out := listener; ; out, links = m.FarEnd(links[0]), links[1:] {
		output := flow.Output(out.Port)
		if i := slices.IndexFunc(tree, func(b Branch) bool { return b.At.Switch == out.Switch }); i >= 0 {
			if !slices.Contains(tree[i].Outputs, output) {
				tree[i].Outputs = append(tree[i].Outputs, output)
			}
			return tree
		}
		tree = append(tree, Branch{session.End{Switch: out.Switch, Port: links[0].Out}, []flow.Action{output}})
	}
}
