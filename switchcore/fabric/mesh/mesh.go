// Package mesh is the fabric's forwarding layer: link state among switches, and
// the carriage of wrapped frames over every shortest path. It knows no hosts.
//
//	flood.go    keeps each switch's advertisement, and floods it reliably
//	routes.go   turns the advertisements into members and next hops
//	forward.go  answers a core's queries, and carries messages
//	tree.go     carries frames to all the switches of a group
//
// A Mesh has no sockets and no clock. Its methods follow the rule of
// datapath.Cache: call them from a core, or inside Datapath.Update. The core that
// uses one passes its own Port and Tick on, and starts each Decide with Admit.
package mesh

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
)

// Limits, all chosen. An advertisement at the limits fits one message.
const (
	MaxSwitches = route.MaxNodes
	maxLinks    = 96 // of one switch
	MaxTags     = 80
	hopLimit    = 64
	// MaxMessage is the longest payload of Message.
	MaxMessage = 1400
	maxName    = 64
)

// Peer is a link to a neighbor.
type Peer struct {
	Port     flow.Port  `json:"port"`
	ID       packet.MAC `json:"id"`
	PeerPort flow.Port  `json:"peer_port"`
}

func (p Peer) compare(o Peer) int {
	return cmp.Or(cmp.Compare(p.Port, o.Port), p.ID.Compare(o.ID), cmp.Compare(p.PeerPort, o.PeerPort))
}

// Tag is something that a switch tells all others of itself. Tags below 1<<16
// say that it is on the tree of that group.
type Tag uint32

// Config says who a switch is, and how it speaks to its neighbors.
type Config struct {
	ID     packet.MAC
	Name   string
	Weight uint8 // its share of whatever is hashed to switches; 0 stands for 1
	// Sequence numbers the first advertisement. The time of day will do; if it is
	// too low, the neighbors say so.
	Sequence uint64
	// Send passes a payload, which it may keep, to the peer's Receive. It must not
	// block or call the Mesh, and may lose some.
	Send func(to Peer, payload []byte)
}

// Mesh is one switch's part of the fabric.
type Mesh struct {
	cache  *datapath.Cache
	config Config
	now    time.Duration

	peers  map[Peer]*adjacency
	order  []Peer            // the keys of peers
	facing map[flow.Port]int // peers on a port
	down   map[flow.Port]bool
	legs   []flow.Port // whose neighbors do not count
	roles  map[flow.Port]*datapath.Account
	tags   []Tag

	self     *node
	nodes    map[packet.MAC]*node
	numbered []*node // by route.Node; nil where free
	free     []route.Node
	graph    route.Graph
	members  []Member
	trees    map[uint16]*tree

	rerouted, reweighted, retagged bool // since settle

	topology, strangers datapath.Account
	tagged              map[Tag][]packet.MAC
	subscribers         []func(joined, left []packet.MAC)
	handlers            map[uint8]func(packet.MAC, []byte)
	refresh, nextScan   time.Duration
	counts              Counts
}

// Counts is what the link-state protocol has done and refused.
type Counts struct {
	Originated uint64 `json:"originated"`
	Accepted   uint64 `json:"accepted"`
	Resent     uint64 `json:"resent"`
	Malformed  uint64 `json:"malformed"`
	Overflowed uint64 `json:"overflowed"` // advertisements that found the table full
}

// New makes a fabric of one switch.
func New(cache *datapath.Cache, config Config) *Mesh {
	config.Name, config.Weight = config.Name[:min(len(config.Name), maxName)], max(config.Weight, 1)
	m := &Mesh{
		cache: cache, config: config, now: cache.Now(), peers: map[Peer]*adjacency{}, facing: map[flow.Port]int{}, down: map[flow.Port]bool{},
		roles: map[flow.Port]*datapath.Account{}, nodes: map[packet.MAC]*node{}, trees: map[uint16]*tree{},
		tagged: map[Tag][]packet.MAC{}, handlers: map[uint8]func(packet.MAC, []byte){},
	}
	cache.Enable(datapath.Features{Unwrap: true})
	m.self = m.add(config.ID)
	m.self.sequence = config.Sequence
	m.originate(true)
	m.settle()
	return m
}

// ID is this switch's address in fabric headers.
func (m *Mesh) ID() packet.MAC { return m.config.ID }

// Subscribe has f called when switches become reachable or unreachable, or
// change their weight. A switch that restarted unnoticed is in both lists. Routes
// are up to date by then, and f may send messages.
func (m *Mesh) Subscribe(f func(joined, left []packet.MAC)) { m.subscribers = append(m.subscribers, f) }

// Link says that a neighbor has come or gone.
func (m *Mesh) Link(p Peer, up bool) {
	if (m.peers[p] != nil) == up || p.ID == m.config.ID {
		return
	}
	if up {
		a := &adjacency{unacked: map[*node]time.Duration{}}
		m.peers[p] = a
		m.facing[p.Port]++
		for _, n := range m.nodes {
			a.offer(n)
		}
	} else {
		delete(m.peers, p)
		if m.facing[p.Port]--; m.facing[p.Port] == 0 {
			delete(m.facing, p.Port)
		}
	}
	m.order = slices.SortedFunc(maps.Keys(m.peers), Peer.compare)
	m.cache.Revoke(m.role(p.Port))
	m.originate(false)
	m.settle()
}

// Port is datapath.Core's. A lost carrier is flooded at once.
func (m *Mesh) Port(n flow.Port, up bool) {
	if m.down[n] = true; up {
		delete(m.down, n)
	}
	m.originate(false)
	m.settle()
}

// Ignore names the ports whose neighbors are heard through a middlebox. They do
// not face switches.
func (m *Mesh) Ignore(ports []flow.Port) {
	if slices.Equal(ports, m.legs) {
		return
	}
	for _, n := range slices.Concat(ports, m.legs) {
		m.cache.Revoke(m.role(n))
	}
	m.legs = ports
	m.originate(false)
	m.settle()
}

// SetTags replaces this switch's tags. Those beyond MaxTags are left out.
func (m *Mesh) SetTags(tags []Tag) {
	tags = slices.Compact(slices.Sorted(slices.Values(tags)))
	m.tags = tags[:min(len(tags), MaxTags)]
	m.originate(false)
	m.settle()
}

func (m *Mesh) role(n flow.Port) *datapath.Account {
	if m.roles[n] == nil {
		m.roles[n] = new(datapath.Account)
	}
	return m.roles[n]
}

// Facing reports whether a port leads to a switch. The answer to q, unless that
// is nil, goes when this changes.
func (m *Mesh) Facing(q *datapath.Query, n flow.Port) bool {
	if q != nil {
		q.Use(m.role(n))
	}
	return m.facing[n] > 0 && !slices.Contains(m.legs, n)
}

// Status is the fabric as one switch sees it.
type Status struct {
	ID       packet.MAC `json:"id"`
	Name     string     `json:"name"`
	Switches []Switch   `json:"switches"` // those it can reach, itself included
	// Shared lists the ports with several neighbors. They carry nothing, since a
	// fabric header does not name the next hop.
	Shared []flow.Port `json:"shared_ports"`
	Counts Counts      `json:"link_state"`
}

// Switch is a member of the fabric, and the way there.
type Switch struct {
	ID       packet.MAC  `json:"id"`
	Name     string      `json:"name"`
	Weight   uint8       `json:"weight"`
	Distance int         `json:"distance"`
	Ports    []flow.Port `json:"ports"` // the first hops of the shortest paths
	Links    int         `json:"links"`
	Tags     []Tag       `json:"-"`
}

// Status describes the fabric.
func (m *Mesh) Status() Status {
	s := Status{ID: m.config.ID, Name: m.config.Name, Shared: []flow.Port{}, Counts: m.counts}
	for _, member := range m.members {
		n := m.nodes[member.ID]
		s.Switches = append(s.Switches, Switch{n.id, n.name, n.weight, n.distance, append([]flow.Port{}, n.next...), len(m.graph.Links(n.number)), n.tags})
	}
	for _, p := range slices.Sorted(maps.Keys(m.facing)) {
		if m.facing[p] > 1 {
			s.Shared = append(s.Shared, p)
		}
	}
	return s
}
