package mesh

import (
	"cmp"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/internal/route"
)

// Everyone is the Dst of a frame on a group's tree. It is locally administered,
// so a bridge between two switches forwards it.
var Everyone = packet.MAC{0x03, 'W', 'e', 'i', 'r', 0x02}

// maxTrees bounds the trees that are kept. Others are computed again.
const maxTrees = 256

// tree is this switch's view of a group's tree: the shortest paths to a root that
// the group's number hashes to, used in both directions.
type tree struct {
	toward []flow.Port // by route.Node; 0 for this switch and for strangers
	ports  []flow.Port // those with switches of the group behind them
}

func (m *Mesh) tree(q *datapath.Query, group uint16) *tree {
	q.Use(&m.topology)
	if t := m.trees[group]; t != nil {
		return t
	}
	root := m.nodes[slices.MaxFunc(m.members, func(a, b Member) int {
		return cmp.Compare(rendezvous.Weighted(uint64(group), a.ID.Uint64(), float64(a.Weight)), rendezvous.Weighted(uint64(group), b.ID.Uint64(), float64(b.Weight)))
	}).ID]
	t, own := &tree{toward: make([]flow.Port, len(m.numbered))}, m.parent(m.self.number, root, group)
	var find func(route.Node) flow.Port
	find = func(n route.Node) flow.Port {
		if t.toward[n] != 0 {
			return t.toward[n]
		}
		switch up := m.parent(n, root, group); {
		case n == root.number:
			t.toward[n] = own.Out
		case up.To == m.self.number:
			t.toward[n] = up.In
		default:
			t.toward[n] = find(up.To)
		}
		return t.toward[n]
	}
	for _, member := range m.members {
		if n := m.nodes[member.ID]; n != m.self {
			if p := find(n.number); (group == 0 || slices.Contains(n.tags, Tag(group))) && !slices.Contains(t.ports, p) {
				t.ports = append(t.ports, p)
			}
		}
	}
	if len(m.trees) == maxTrees {
		clear(m.trees)
	}
	m.trees[group] = t
	return t
}

// parent chooses by IDs, since node numbers differ from switch to switch.
func (m *Mesh) parent(n route.Node, root *node, group uint16) (best route.Link) {
	var highest uint64
	for l := range m.graph.Next(n, root.number) {
		if s := rendezvous.Score(m.numbered[n].id.Uint64()<<16|uint64(group), m.numbered[l.To].id.Uint64()<<16|uint64(l.Out)); s >= highest {
			best, highest = l, s
		}
	}
	return best
}

// upstream is the reverse-path check.
func (m *Mesh) upstream(q *datapath.Query, h packet.Fabric) bool {
	t, n := m.tree(q, h.Group), m.nodes[h.Src]
	return n != nil && t.toward[n.number] == q.Key.In()
}

// Spread wraps the frame and sends it along the tree of h.Group, to the switches
// that have that number as a tag. Group 0 has every switch. If h.Src is zero the
// frame starts here. Outputs to hosts must come before.
func (m *Mesh) Spread(q *datapath.Query, h packet.Fabric) {
	h = m.start(h)
	h.Dst = Everyone
	wrapped := false
	for _, p := range m.tree(q, h.Group).ports {
		if p == q.Key.In() {
			continue
		} else if h.Hops == 0 {
			Refuse(q, flow.DropTTL, "it has no hops left")
			return
		}
		if !wrapped {
			q.Do(flow.Wrap(h.Append(nil)))
		}
		q.Do(flow.Output(p))
		wrapped = true
	}
}
