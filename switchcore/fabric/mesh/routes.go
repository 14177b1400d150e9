package mesh

import (
	"cmp"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
)

// Member is a switch that can be reached.
type Member struct {
	ID     packet.MAC
	Weight uint8
}

// Members lists the reachable switches, this one included, in the order of their
// IDs. The list is never changed, only replaced.
func (m *Mesh) Members() []Member { return m.members }

// Name is what a switch calls itself, or else its ID.
func (m *Mesh) Name(id packet.MAC) string {
	if n := m.nodes[id]; n != nil && n.name != "" {
		return n.name
	}
	return id.String()
}

// add makes a node. A full table gives up one that cannot be reached, or refuses.
func (m *Mesh) add(id packet.MAC) *node {
	if len(m.nodes) == MaxSwitches {
		i := slices.IndexFunc(m.numbered, func(n *node) bool {
			_, reachable := m.graph.Distance(n.number, m.self.number)
			return !reachable
		})
		if i < 0 {
			return nil
		}
		m.remove(m.numbered[i])
	}
	n := &node{id: id, number: route.Node(len(m.numbered)), distance: -1}
	if last := len(m.free) - 1; last >= 0 {
		n.number, m.free = m.free[last], m.free[:last]
	} else {
		m.numbered = append(m.numbered, nil)
	}
	m.nodes[id], m.numbered[n.number], m.rerouted = n, n, true
	return n
}

func (m *Mesh) remove(n *node) {
	m.relink(n, nil)
	m.cache.Revoke(&n.account)
	for _, a := range m.peers {
		delete(a.unacked, n)
	}
	delete(m.nodes, n.id)
	m.numbered[n.number], m.free = nil, append(m.free, n.number)
	m.reweighted = m.reweighted || n.distance >= 0
}

// relink keeps in the graph the links that both of their ends advertise.
func (m *Mesh) relink(n *node, links []Peer) {
	each := func(these, except []Peer, change func(route.Link)) {
		for _, p := range these {
			if far := m.nodes[p.ID]; far != nil && !slices.Contains(except, p) && slices.Contains(far.links, Peer{p.PeerPort, n.id, p.Port}) {
				change(route.Link{From: n.number, Out: p.Port, To: far.number, In: p.PeerPort})
				m.rerouted = true
			}
		}
	}
	each(n.links, links, m.graph.Remove)
	each(links, n.links, m.graph.Add)
	n.links = links
}

// settle ends every call that changes link state: it floods first, since others
// wait for that, and then revokes the answers that no longer hold.
func (m *Mesh) settle() {
	m.flush()
	if !m.rerouted && !m.reweighted && !m.retagged {
		return
	}
	changed := m.reweighted
	m.rerouted, m.reweighted, m.retagged = false, false, false
	m.cache.Revoke(&m.topology)
	clear(m.trees)
	var next []flow.Port
	for _, n := range m.numbered {
		if n == nil {
			continue
		}
		// Distances are asked toward this switch and its neighbors, so that the
		// graph keeps only their rows.
		distance, reachable := m.graph.Distance(n.number, m.self.number)
		if next = next[:0]; !reachable {
			distance = -1
		}
		for _, l := range m.graph.Links(m.self.number) {
			if d, ok := m.graph.Distance(n.number, l.To); ok && d+1 == distance {
				next = append(next, l.Out)
			}
		}
		if slices.Sort(next); distance != n.distance || !slices.Equal(next, n.next) {
			changed = changed || reachable != (n.distance >= 0)
			n.distance, n.next = distance, append(n.next[:0], next...)
			m.cache.Revoke(&n.account)
		}
	}
	clear(m.tagged)
	if changed {
		m.recount()
	}
}

func (m *Mesh) recount() {
	old := m.members
	m.members = make([]Member, 0, len(m.nodes))
	var joined, left []packet.MAC
	for _, was := range old {
		if n := m.nodes[was.ID]; n == nil || n.distance < 0 || n.restarted {
			left = append(left, was.ID)
		} else {
			m.members = append(m.members, Member{n.id, n.weight})
			n.listed = true
		}
	}
	for _, n := range m.numbered {
		if n == nil {
			continue
		}
		if n.distance >= 0 && !n.listed {
			joined, m.members = append(joined, n.id), append(m.members, Member{n.id, n.weight})
		}
		n.listed, n.restarted = false, false
	}
	slices.SortFunc(m.members, func(a, b Member) int { return cmp.Compare(a.ID.Uint64(), b.ID.Uint64()) })
	if !slices.Equal(old, m.members) || len(left) > 0 {
		m.cache.Revoke(&m.strangers)
		for _, f := range m.subscribers {
			f(joined, left)
		}
	}
}

func (m *Mesh) reach(q *datapath.Query, id packet.MAC) *node {
	n, account := m.nodes[id], &m.strangers
	if n != nil && n.distance >= 0 {
		account = &n.account
	} else {
		n = nil
	}
	if q != nil {
		q.Use(account)
	}
	return n
}

// Distance is the number of hops to a switch, if it can be reached. The answer to
// q, unless that is nil, goes when this changes.
func (m *Mesh) Distance(q *datapath.Query, id packet.MAC) (hops int, reachable bool) {
	if n := m.reach(q, id); n != nil {
		return n.distance, true
	}
	return 0, false
}

// Tagged lists the reachable switches that have a tag, the nearest first. The
// list is the Mesh's own. The answer to q, unless that is nil, goes with any
// change of link state.
func (m *Mesh) Tagged(q *datapath.Query, tag Tag) []packet.MAC {
	if q != nil {
		q.Use(&m.topology)
	}
	list, known := m.tagged[tag]
	if !known {
		for _, member := range m.members {
			if slices.Contains(m.nodes[member.ID].tags, tag) {
				list = append(list, member.ID)
			}
		}
		slices.SortStableFunc(list, func(a, b packet.MAC) int { return m.nodes[a].distance - m.nodes[b].distance })
		if len(m.tagged) < maxTrees {
			m.tagged[tag] = list
		}
	}
	return list
}
