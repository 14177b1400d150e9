package testbed

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

// Topology is the controller's view, as in `weir show topology --json`.
type Topology struct {
	Switches []Member `json:"switches"`
	Links    []Cable  `json:"links"`
}

// Member is a switch as the controller sees it.
type Member struct {
	Name      string    `json:"name"`
	Connected bool      `json:"connected"`
	Parent    string    `json:"parent"`
	Depth     int       `json:"depth"`
	Expires   time.Time `json:"expires"`
}

// Cable joins two switches, directly or through bridges.
type Cable struct {
	A Socket `json:"a"`
	B Socket `json:"b"`
}

// Socket is one port of one switch.
type Socket struct {
	Switch string `json:"switch"`
	Port   int    `json:"port"`
}

// String is the same whichever end comes first.
func (c Cable) String() string {
	a, b := fmt.Sprintf("%s:%d", c.A.Switch, c.A.Port), fmt.Sprintf("%s:%d", c.B.Switch, c.B.Port)
	return min(a, b) + "-" + max(a, b)
}

// Member finds a switch. The result is zero if the controller does not list it.
func (t Topology) Member(name string) Member {
	if i := slices.IndexFunc(t.Switches, func(m Member) bool { return m.Name == name }); i >= 0 {
		return t.Switches[i]
	}
	return Member{}
}

// Topology asks the controller, which the lab must have, or its first ready replica.
func (l *Lab) Topology(ctx context.Context) (Topology, error) {
	return l.acting(ctx)[0].topology(ctx)
}

func (n *Node) topology(ctx context.Context) (Topology, error) {
	return rpc.Call(ctx, statedir.Socket(n.stateDir), rpc.Route[rpc.None, Topology](api.ShowTopology), rpc.None{})
}

// acting lists the controllers that run and say that they are ready, so not those
// on standby or without their store. If none is, it lists all, to be found wanting.
func (l *Lab) acting(ctx context.Context) []*Node {
	all := l.named(l.file.controllers())
	if len(all) == 1 {
		return all
	}
	some := slices.DeleteFunc(slices.Clone(all), func(n *Node) bool {
		view, err := rpc.Call(ctx, statedir.Socket(n.stateDir), api.ShowReplicas, rpc.None{})
		return n.PID() == 0 || err == nil && !view.Ready
	})
	if len(some) == 0 {
		return all
	}
	return some
}

// Authenticated tells how many switches joined while the lab came up, and how
// long that took from their launch.
func (l *Lab) Authenticated() (switches int, took time.Duration) { return l.joined, l.joinTime }

// awaitNetwork waits for the switches that were launched at the given time.
func (l *Lab) awaitNetwork(ctx context.Context, launched time.Time) error {
	members, _ := l.expected()
	err := l.retry(ctx, func(ctx context.Context) error {
		t, err := l.Topology(ctx)
		return cmp.Or(err, t.connects(members))
	})
	l.joined, l.joinTime = len(members), time.Since(launched)
	if err == nil {
		err = l.retry(ctx, l.topologyMatches)
	}
	if err != nil {
		return cmp.Or(l.crashed(), fmt.Errorf("the network did not form: %w\n%s", err, lastLines(l.acting(ctx)[0].Log())))
	}
	return nil
}

func (t Topology) connects(members []string) error {
	if absent := slices.DeleteFunc(slices.Clone(members), func(name string) bool { return t.Member(name).Connected }); len(absent) > 0 {
		return fmt.Errorf("not connected to the controller: %s", strings.Join(absent, ", "))
	}
	return nil
}

func (l *Lab) topologyMatches(ctx context.Context) error {
	members, cables := l.expected()
	return together(l.acting(ctx), func(n *Node) error {
		err := n.sees(ctx, members, cables)
		if err != nil && l.file.replicated() {
			return fmt.Errorf("%s: %w", n.name, err)
		}
		return err
	})
}

func (n *Node) sees(ctx context.Context, members []string, cables []Cable) error {
	t, err := n.topology(ctx)
	if err = cmp.Or(err, t.connects(members)); err != nil {
		return err
	}
	if missing, extra := without(cables, t.Links), without(t.Links, cables); len(missing)+len(extra) > 0 {
		return fmt.Errorf("the controller lacks the links %v, and has %v too many", missing, extra)
	}
	return nil
}

func without(all, some []Cable) []Cable {
	return slices.DeleteFunc(slices.Clone(all), func(c Cable) bool {
		return slices.Contains(some, c) || slices.Contains(some, Cable{c.B, c.A})
	})
}

// expected lists the running, enrolled switches that have a way to the
// controller now, and the cables between them.
func (l *Lab) expected() (members []string, cables []Cable) {
	l.cabling.Lock()
	defer l.cabling.Unlock()
	far := map[end]end{}
	for _, k := range l.links {
		if !k.down && !k.cut {
			far[k.ends[0]], far[k.ends[1]] = k.ends[1], k.ends[0]
		}
	}
	admit := func(n *Node) bool {
		live := l.file.joins(n.name) && n.PID() != 0
		if live && !slices.Contains(members, n.name) {
			members = append(members, n.name)
		}
		return live
	}
	for _, name := range l.file.Controller.Uplinks {
		if _, up := far[end{l.nodes[name], uplinkDevice}]; up {
			admit(l.nodes[name])
		}
	}
	for i := 0; i < len(members); i++ {
		node := l.nodes[members[i]]
		for _, device := range node.devices {
			near := end{node, device}
			for _, peer := range near.hears(far, map[*Node]bool{}) {
				if admit(peer.node) && node.name < peer.node.name {
					cables = append(cables, Cable{near.socket(), peer.socket()})
				}
			}
		}
	}
	return members, cables
}

// hears lists the interfaces that a frame from e arrives at, looking through bridges.
func (e end) hears(far map[end]end, crossed map[*Node]bool) (peers []end) {
	peer, up := far[e]
	if !up || crossed[peer.node] {
		return nil
	}
	if peer.node.bridge == 0 {
		return []end{peer}
	}
	crossed[peer.node] = true
	for _, device := range peer.node.devices {
		if device != peer.device {
			peers = append(peers, end{peer.node, device}.hears(far, crossed)...)
		}
	}
	return peers
}

func (e end) socket() Socket { return Socket{e.node.name, slices.Index(e.node.devices, e.device) + 1} }
