package policycore

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/switchcore/learning"
)

// A network is three switches, s0 to s2. Port 1 of each leads to port 2 of the
// next, in a ring with one link cut. Port 3 has a host, and 4 to 12 are for boxes.
type network struct {
	t        *testing.T
	switches [3]*node
	boxes    map[spot]spot   // where a frame that goes in comes out
	names    map[spot]string // of those boxes
	answers  []string
}

type node struct {
	*datapath.Simulator
	*Core
}

type spot struct {
	sw   int
	port flow.Port
}

const hostPort = 3

var client, server = spot{0, hostPort}, spot{2, hostPort}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, text string) (c chain.Config) {
	t.Helper()
	must(t, yamlfile.Decode("test.yaml", text, &c))
	return c
}

func newNetwork(t *testing.T, text string) *network {
	n := &network{t: t, boxes: map[spot]spot{}, names: map[spot]string{}}
	for i := range n.switches {
		n.boot(i)
	}
	n.link(2, false)
	c := parse(t, text)
	must(t, c.Check())
	n.plug(c)
	n.apply(chain.Order{Active: &chain.Plan{Version: 1, Chains: c.Chains, Boxes: c.Boxes}}, 0, 1, 2)
	return n
}

func (n *network) boot(i int) {
	s, err := datapath.NewSimulator(1024)
	must(n.t, err)
	n.t.Cleanup(s.Close)
	c := New(s.Cache(), learning.New(s.Cache(), learning.Config{}), Options{Switch: fmt.Sprint("s", i), Await: true, Answer: func(box string, leg int, _ []byte) {
		n.answers = append(n.answers, fmt.Sprint(box, "/", leg))
	}})
	s.SetCore(c)
	for p := flow.Port(1); p <= 12; p++ {
		c.SetPort(p, Port{Switch: p < hostPort})
		must(n.t, s.SetPort(p, true))
	}
	n.switches[i] = &node{s, c}
}

func (n *network) link(i int, up bool) {
	n.carrier(spot{i, 1}, up)
	n.carrier(spot{(i + 1) % 3, 2}, up)
}

func (n *network) carrier(at spot, up bool) {
	must(n.t, n.switches[at.sw].Simulator.SetPort(at.port, up))
}

func spotOf(p middlebox.Place) spot {
	port, _ := strconv.Atoi(p.Port)
	return spot{int(p.Switch[1] - '0'), flow.Port(port)}
}

func (n *network) plug(c chain.Config) {
	for name, b := range c.Boxes {
		for i, leg := range b.Legs {
			n.boxes[spotOf(leg)], n.names[spotOf(leg)] = spotOf(b.Legs[len(b.Legs)-1-i]), name
		}
	}
}

func (n *network) apply(o chain.Order, switches ...int) {
	o.Format = chain.Format
	for _, i := range switches {
		must(n.t, n.switches[i].Apply(o))
	}
}

// A trip is a frame about to arrive at a port, and the boxes it has crossed.
type trip struct {
	at    spot
	frame []byte
	via   string
	born  int // the tick
	kind  int
}

// follow carries what left a switch over a link or through a box, or to a host.
func (n *network) follow(t trip, out []datapath.Sent, next func(t trip, boxed bool), arrive func(trip)) {
	sw := t.at.sw
	for _, o := range out {
		u := t
		u.at, u.frame = spot{sw, o.Port}, o.Frame
		switch {
		case o.Port < hostPort:
			u.at = spot{(sw + int(o.Port)) % 3, 3 - o.Port}
			next(u, false)
		case o.Port == hostPort:
			arrive(u)
		case n.switches[sw].order.Active.Boxes[n.names[u.at]] != nil: // otherwise it is unplugged
			u.via, u.at = u.via+n.names[u.at]+" ", n.boxes[u.at]
			next(u, true)
		}
	}
}

// run follows a frame to the end, and describes each arrival at s0's or s2's host.
func (n *network) run(t trip, inBox func(*trip)) string {
	var got []string
	for queue, steps := []trip{t}, 0; len(queue) > 0; queue, steps = queue[1:], steps+1 {
		if t = queue[0]; steps > 100 {
			n.t.Fatalf("a loop: %s", t.via)
		}
		n.follow(t, slices.Clone(n.switches[t.at.sw].Pass(t.at.port, t.frame)), func(u trip, boxed bool) {
			if boxed && inBox != nil {
				inBox(&u)
			}
			queue = append(queue, u)
		}, func(u trip) {
			if packet.Ethernet(u.frame).Type() == packet.TypeSteered {
				n.t.Error("a host got the header")
			}
			if u.at == client && packet.Ethernet(u.frame).Dst() != packettest.MAC(2) || u.at == server && packet.Ethernet(u.frame).Dst() != packettest.MAC(1) {
				got = append(got, u.via+"host")
			}
		})
	}
	return strings.Join(got, ", ")
}

func (n *network) send(from spot, frame []byte) string {
	return n.run(trip{at: from, frame: frame}, nil)
}

func (n *network) expect(from spot, frame []byte, want string) {
	n.t.Helper()
	if got := n.send(from, frame); got != want {
		n.t.Errorf("the frame went %q, want %q", got, want)
	}
}

func (n *network) dropped(reason flow.Drop) {
	n.t.Helper()
	if !slices.ContainsFunc(n.switches[:], func(s *node) bool { return s.Drops(reason) > 0 }) {
		n.t.Errorf("nothing was counted as %v", reason)
	}
}

func request(from, to uint16) []byte { return packettest.Spec(1, 2, packet.ProtoTCP, from, to).Frame() }
func reply(from, to uint16) []byte   { return packettest.Spec(2, 1, packet.ProtoTCP, to, from).Frame() }
