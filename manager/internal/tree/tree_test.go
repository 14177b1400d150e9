package tree

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// world is switches whose adverts are lost, repeated and reordered. Cable i uses
// port i+1 at both ends.
type world struct {
	rng    *rand.Rand
	nodes  []*node
	cables []*cable
	air    []flight
	loss   float64
}

type node struct {
	*Machine
	cables   []int
	root     bool
	dropping bool // it advertises, but relays nothing
}

type cable struct {
	ends [2]int
	up   bool
	life int // a message does not outlive the link's keys
}

type flight struct {
	cable, life, from int
	data              []byte
}

func id(n int) packet.MAC { return packet.MACFrom(uint64(n) + 1) }

func key(cable, peer int) neighbor.Key {
	return neighbor.Key{Port: flow.Port(cable + 1), ID: id(peer), PeerPort: flow.Port(cable + 1)}
}

func newWorld(seed uint64, nodes int, cables ...[2]int) *world {
	w := &world{rng: rand.New(rand.NewPCG(seed, 0))}
	for n := range nodes {
		w.nodes = append(w.nodes, &node{Machine: New(id(n))})
	}
	for _, ends := range cables {
		w.connect(ends[0], ends[1])
	}
	w.setRoot(0, true)
	return w
}

func (w *world) connect(a, b int) {
	w.nodes[a].cables, w.nodes[b].cables = append(w.nodes[a].cables, len(w.cables)), append(w.nodes[b].cables, len(w.cables))
	w.cables = append(w.cables, &cable{ends: [2]int{a, b}, up: true})
}

func (w *world) peer(cable, n int) int { return w.cables[cable].ends[0] + w.cables[cable].ends[1] - n }

func (w *world) setRoot(n int, root bool) {
	if w.nodes[n].root = root; root {
		w.nodes[n].Uplink(neighbor.Key{})
	} else {
		w.nodes[n].Forget(neighbor.Key{})
	}
}

func (w *world) setCable(i int, up bool) {
	c := w.cables[i]
	c.up, c.life = up, c.life+1
	for _, n := range c.ends {
		w.nodes[n].Forget(key(i, w.peer(i, n)))
	}
}

func (w *world) restart(n int) {
	w.nodes[n].Machine = New(id(n))
	w.setRoot(n, w.nodes[n].root)
	for _, i := range w.nodes[n].cables {
		w.setCable(i, w.cables[i].up)
	}
}

// reaches follows a packet as relays would, and counts its hops.
func (w *world) reaches(origin int, r *Route) (hops int, ok bool) {
	for ; r != nil && hops <= MaxDepth; hops++ {
		if r.Parent.Port == 0 {
			return hops, true
		}
		n := int(r.Parent.ID.Uint64()) - 1
		if n == origin || w.nodes[n].dropping || !w.cables[r.Parent.Port-1].up {
			break
		}
		r = w.nodes[n].Proven()
	}
	return 0, false
}

// exchange is what happens in one round trip.
func (w *world) exchange() {
	air := w.air
	w.air = nil
	w.rng.Shuffle(len(air), func(i, j int) { air[i], air[j] = air[j], air[i] })
	for _, f := range air {
		if w.rng.Float64() < 2*w.loss {
			w.air = append(w.air, f)
		}
		if c := w.cables[f.cable]; c.up && c.life == f.life && w.rng.Float64() >= 2*w.loss {
			a, _, _ := ReadAdvert(f.data)
			w.nodes[w.peer(f.cable, f.from)].Hear(key(f.cable, f.from), a)
		}
	}
	for n, node := range w.nodes {
		r, attempt := node.Trying()
		if _, ok := w.reaches(n, r); ok && w.rng.Float64() >= w.loss {
			node.Answered(attempt)
		}
		if node.Due() {
			data := node.Advert().Append(nil, 0)
			for _, i := range node.cables {
				if w.rng.Float64() >= w.loss {
					w.air = append(w.air, flight{i, w.cables[i].life, n, data})
				}
			}
		}
	}
}

func (w *world) run(ticks int) {
	for range ticks {
		for _, n := range w.nodes {
			n.Tick()
		}
		w.exchange()
	}
}

// fault compares the tree with a breadth-first search.
func (w *world) fault() string {
	depth, queue := map[int]int{}, []int{}
	for n, node := range w.nodes {
		if node.root {
			depth[n], queue = 0, append(queue, n)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		n := queue[0]
		for _, i := range w.nodes[n].cables {
			peer := w.peer(i, n)
			if _, seen := depth[peer]; !seen && w.cables[i].up && !w.nodes[n].dropping && depth[n] < MaxDepth {
				depth[peer], queue = depth[n]+1, append(queue, peer)
			}
		}
	}
	for n, node := range w.nodes {
		want, reachable := depth[n]
		hops, ok := w.reaches(n, node.Proven())
		if ok != reachable || ok != (node.Proven() != nil) || ok && (hops != want || len(node.Advert().Path) != want+1) {
			return fmt.Sprintf("switch %d: %d hops (%v), advert %v; want %d (%v)", n, hops, ok, node.Advert(), want, reachable)
		}
	}
	return ""
}

func (w *world) check(t *testing.T) {
	t.Helper()
	if fault := w.fault(); fault != "" {
		t.Fatal(fault)
	}
}

func TestChurnEndsInAShortestPathTree(t *testing.T) {
	const switches = 500
	for seed := range uint64(6) {
		w := newWorld(seed, switches)
		for n := 1; n < switches; n++ {
			for range 1 + w.rng.IntN(2) { // near ones, for a deep tree
				w.connect(n, n-1-w.rng.IntN(min(n, 40)))
			}
		}
		w.loss = 0.1
		for range 200 {
			switch n := w.rng.IntN(switches); w.rng.IntN(20) {
			case 0:
				w.setRoot(n, !w.nodes[n].root)
			case 1, 2, 3:
				w.restart(n)
			default:
				i := w.rng.IntN(len(w.cables))
				w.setCable(i, !w.cables[i].up)
			}
			w.run(1)
		}
		for ticks := 0; w.fault() != "" && ticks < 2000; ticks += 10 {
			w.run(10)
		}
		w.check(t)
		w.loss = 0
		w.run(100)
		w.check(t)
	}
}

func ring(n int) *world {
	w := newWorld(1, n)
	for i := range n {
		w.connect(i, (i+1)%n)
	}
	w.run(3 * n)
	return w
}

func TestACutIsMendedWithoutAnyTimer(t *testing.T) {
	w := ring(9)
	w.check(t)
	w.setCable(0, false)
	for range 20 {
		w.exchange()
	}
	w.check(t)
}

func TestAParentThatDropsTrafficIsLeftAndLaterTakenBack(t *testing.T) {
	w := ring(7)
	w.nodes[1].dropping = true
	w.run(int(2 * time.Second / neighbor.Tick))
	w.check(t)
	for range 500 { // the trials of the shorter path do not disturb the tree
		w.run(1)
		w.check(t)
	}
	w.nodes[1].dropping = false
	w.run(firstShun << maxDoublings)
	w.check(t)
}

func TestNoPathSurvivesItsRoot(t *testing.T) {
	w := ring(6)
	w.setRoot(0, false)
	for range 8 {
		w.exchange()
	}
	w.check(t)
}

func TestAChainEndsAtTheGreatestDepth(t *testing.T) {
	w := ring(MaxDepth + 4)
	w.setCable(len(w.cables)-1, false)
	w.run(100)
	w.check(t)
}

func TestOnlyAnAnswerOverThePathMakesItAdvertised(t *testing.T) {
	m := New(id(9))
	m.Hear(key(0, 1), Advert{1, []packet.MAC{id(0), id(1)}})
	_, first := m.Trying()
	m.Hear(key(1, 0), Advert{1, []packet.MAC{id(0)}})
	if m.Answered(first); len(m.Advert().Path) > 0 {
		t.Fatal("an answer over another path was enough")
	}
	_, second := m.Trying()
	if m.Answered(second); !slices.Equal(m.Advert().Path, []packet.MAC{id(0), id(9)}) {
		t.Fatal(m.Advert())
	}
}
