package rstp

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// node is a bridge with a relay that records.
type node struct {
	*Bridge
	states  map[flow.Port]State
	flushed map[flow.Port]bool
	out     map[flow.Port][]BPDU
}

func newNode(id BridgeID, ports ...PortConfig) *node {
	n := &node{states: map[flow.Port]State{}, flushed: map[flow.Port]bool{}, out: map[flow.Port][]BPDU{}}
	n.Bridge = New(id, n)
	for i, p := range ports {
		p.Cost = 10
		n.Enable(flow.Port(i+1), p)
	}
	return n
}

func (n *node) SetState(p flow.Port, s State) { n.states[p] = s }
func (n *node) Flush(p flow.Port)             { n.flushed[p] = true }
func (n *node) Send(p flow.Port, m BPDU)      { n.out[p] = append(n.out[p], m) }
func (n *node) last(p flow.Port) *BPDU        { return &n.out[p][len(n.out[p])-1] }

func hello(k kind, from BridgeID, flags uint8) BPDU {
	return BPDU{k, flags, vector{from, 0, from, 0x8001}, times{0, maxAge, helloTime, forwardDelay}}
}

type end struct {
	node int
	port flow.Port
}

type cable struct {
	ends      [2]end
	cost      uint32
	down, cut bool
}

type network struct {
	*testing.T
	random *rand.Rand
	nodes  []*node
	cables []*cable
}

// newNetwork is connected, and may have parallel cables and cables to the same bridge.
func newNetwork(t *testing.T, seed uint64) *network {
	w := &network{T: t, random: rand.New(rand.NewPCG(seed, 0))}
	size := 2 + w.random.IntN(9)
	for _, id := range w.random.Perm(size) {
		w.nodes = append(w.nodes, newNode(BridgeID(id+1)))
	}
	for i := range size - 1 + w.random.IntN(2*size) {
		a, b := w.random.IntN(size), w.random.IntN(size)
		if i+1 < size {
			a, b = i+1, w.random.IntN(i+1)
		}
		c := &cable{ends: [2]end{{a, flow.Port(2*i + 1)}, {b, flow.Port(2*i + 5000)}}, cost: 1 + w.random.Uint32N(3)}
		w.cables = append(w.cables, c)
		w.plug(c, true)
	}
	return w
}

func (w *network) plug(c *cable, in bool) {
	c.down = !in
	for _, e := range c.ends {
		if n := w.nodes[e.node]; in {
			n.Enable(e.port, PortConfig{Cost: c.cost})
		} else {
			n.Disable(e.port)
			delete(n.states, e.port)
			delete(n.out, e.port)
		}
	}
}

// run passes time, and calls each after every delivery.
func (w *network) run(seconds int, loss float64, each func()) {
	for range seconds {
		for busy := true; busy; {
			busy = false
			for _, i := range w.random.Perm(2 * len(w.cables)) {
				c := w.cables[i/2]
				from, to := c.ends[i%2], c.ends[1-i%2]
				out := w.nodes[from.node].out
				if len(out[from.port]) == 0 {
					continue
				}
				m, ok := Parse(out[from.port][0].Frame(packet.MAC{2}))
				if busy, out[from.port] = true, out[from.port][1:]; ok && !c.cut && w.random.Float64() >= loss {
					w.nodes[to.node].Receive(to.port, m)
					each()
				}
			}
		}
		for _, n := range w.nodes {
			n.Tick()
		}
	}
}

// noLoop returns a function that names a bridge's part of the active topology.
func (w *network) noLoop() func(int) int {
	parent := map[int]int{}
	part := func(i int) int {
		for up, ok := parent[i]; ok; up, ok = parent[i] {
			i = up
		}
		return i
	}
	for _, c := range w.cables {
		a, b := c.ends[0], c.ends[1]
		if !c.cut && w.nodes[a.node].states[a.port] == Forwarding && w.nodes[b.node].states[b.port] == Forwarding {
			if part(a.node) == part(b.node) {
				w.Fatalf("a loop through %v", c.ends)
			}
			parent[part(a.node)] = part(b.node)
		}
	}
	return part
}

// converged compares the bridges with a plain search for the shortest paths.
func (w *network) converged() {
	part := w.noLoop()
	var want []vector
	for _, n := range w.nodes {
		want = append(want, vector{root: n.id})
	}
	for range w.nodes {
		for _, c := range w.cables {
			for side := 0; side < 2 && !c.down && !c.cut; side++ {
				a, b := c.ends[side].node, c.ends[1-side].node
				if part(a) != part(b) {
					w.Fatalf("the tree does not join %v", c.ends)
				}
				if path := (vector{root: want[a].root, cost: want[a].cost + c.cost}); path.compare(want[b]) < 0 {
					want[b] = path
				}
			}
		}
	}
	for i, n := range w.nodes {
		if n.root.root != want[i].root || n.root.cost != want[i].cost {
			w.Fatalf("bridge %d has %v, want %v", i, n.root, want[i])
		}
	}
}

func (w *network) changes() (sum uint64) {
	for _, n := range w.nodes {
		sum += n.changes
	}
	return sum
}

func TestRandomNetworksConverge(t *testing.T) {
	for seed := range uint64(150) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newNetwork(t, seed)
			w.run(6, 0, func() { w.noLoop() }) // far less than the timers would need
			w.converged()
			for range 4 {
				for range 3 {
					if c := w.cables[w.random.IntN(len(w.cables))]; w.random.IntN(2) == 0 {
						c.cut = !c.cut
					} else {
						w.plug(c, c.down)
					}
					w.run(w.random.IntN(8), 0.3, func() {})
				}
				w.run(50, 0, func() {})
				w.converged()
				before := w.changes()
				if w.run(8, 0, func() { w.noLoop() }); w.changes() != before {
					t.Fatal("the tree is not at rest")
				}
			}
		})
	}
}

func TestEdgePorts(t *testing.T) {
	n := newNode(5, PortConfig{Edge: EdgeOn}, PortConfig{}, PortConfig{Edge: EdgeOff})
	if got := fmt.Sprint(n.states); got != "map[1:forwarding]" {
		t.Fatal(got)
	}
	for range migrateTime {
		n.Tick()
	}
	if got := fmt.Sprint(n.states, n.changes); got != "map[1:forwarding 2:forwarding] 0" {
		t.Fatal(got)
	}
	if n.Receive(1, hello(kindRapid, 9, flagDesignated)); n.Status().Ports[0].Edge {
		t.Fatal("still an edge after a BPDU")
	}
}

func TestOneWayLinkIsDisputed(t *testing.T) {
	n := newNode(5, PortConfig{Edge: EdgeOn})
	for range 60 {
		n.Receive(1, hello(kindRapid, 9, flagDesignated|flagLearning|flagForwarding))
		if n.Tick(); n.states[1] == Forwarding {
			t.Fatal("forwards toward a bridge that does not hear it")
		}
	}
}

func TestLegacyNeighborGetsSTPAndItsTimers(t *testing.T) {
	n := newNode(5, PortConfig{})
	seconds := 0
	for ; n.states[1] != Forwarding && seconds < 100; seconds++ {
		n.Receive(1, hello(kindConfig, 9, 0))
		n.Tick()
	}
	if seconds != maxAge+forwardDelay || n.last(1).kind != kindConfig {
		t.Fatalf("forwards after %d s, and sends %+v", seconds, n.last(1))
	}
	n.Receive(1, BPDU{kind: kindChange})
	n.Tick()
	if n.Tick(); !n.last(1).has(flagChangeAck) {
		t.Fatal("a notification was not acknowledged")
	}
	if n.Receive(1, hello(kindRapid, 9, flagDesignated)); n.last(1).kind != kindRapid {
		t.Fatal("no return to RSTP")
	}
}

func TestChangeFlushesOtherPortsButNotEdges(t *testing.T) {
	n := newNode(5, PortConfig{}, PortConfig{}, PortConfig{Edge: EdgeOn})
	n.Receive(1, hello(kindRapid, 1, flagDesignated|flagProposal))
	n.Receive(2, BPDU{kind: kindRapid, flags: flagRoot | flagAgreement, vector: vector{1, 20, 9, 0x8001}})
	clear(n.flushed)
	n.Receive(1, hello(kindRapid, 1, flagDesignated|flagChange))
	if got := fmt.Sprint(n.flushed); got != "map[2:true]" || !n.last(2).has(flagChange) {
		t.Fatalf("flushed %s and sent %+v", got, n.last(2))
	}
}

func TestAgreementComesWithOtherPortsBlocked(t *testing.T) {
	n := newNode(5, PortConfig{}, PortConfig{}, PortConfig{Edge: EdgeOn})
	m := hello(kindRapid, 1, flagDesignated|flagProposal)
	n.Receive(1, m)
	n.Receive(2, BPDU{kind: kindRapid, flags: flagRoot | flagAgreement, vector: vector{1, 20, 9, 0x8001}})
	if n.states[2] != Forwarding {
		t.Fatal("an agreement did not open the port")
	}
	m.vector.cost = 100 // worse news, to which port 2's neighbor has not agreed
	n.Receive(1, m)
	if got := fmt.Sprint(n.states); got != "map[1:forwarding 2:discarding 3:forwarding]" || !n.last(1).has(flagAgreement) {
		t.Fatalf("has %s and sent %+v", got, n.last(1))
	}
}

func TestTransmitHoldCount(t *testing.T) {
	n := newNode(5, PortConfig{})
	for range 100 {
		n.Receive(1, hello(kindRapid, 1, flagDesignated|flagProposal))
	}
	if n.Tick(); len(n.out[1]) != transmitHold+1 {
		t.Fatalf("sent %d BPDUs", len(n.out[1]))
	}
}

// FuzzBPDU treats its input as a series of frames to one bridge.
func FuzzBPDU(f *testing.F) {
	var all []byte
	for _, m := range []BPDU{hello(kindRapid, 1, 0xff), hello(kindConfig, 2, flagChange), {kind: kindChange}} {
		frame := m.Frame(packet.MAC{2})
		all = append(all, frame...)
		f.Add(frame[:30])
	}
	f.Add(all)
	f.Fuzz(func(t *testing.T, data []byte) {
		n := newNode(5, PortConfig{}, PortConfig{Edge: EdgeOn})
		for frame := range slices.Chunk(data, minFrame) {
			if m, ok := Parse(frame); ok {
				if again, ok := Parse(m.Frame(packet.MAC{2})); !ok || again != m {
					t.Fatalf("%+v came back as %+v", m, again)
				}
				n.Receive(flow.Port(1+frame[6]%2), m)
			}
			n.Tick()
		}
	})
}
