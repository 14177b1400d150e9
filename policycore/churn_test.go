package policycore

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
)

const swapBoxes = `
middleboxes:
  f1: {type: f, at: [s1:4, s2:4]}
  f2: {type: f, at: [s1:5, s1:6]}
  l1: {type: l, at: [s1:7]}
  l2: {type: l, at: [s2:5]}
`

func swap(via string) string {
	return swapBoxes + "chains: {web: {from: s0:3, port: 80, via: [" + via + "]}}"
}

var digits = strings.NewReplacer("1", "", "2", "", "3", "")

// scenario takes the paper's update, from l then f to f then l, step by step.
// For each pair of plans, arrange sets the switches up, and during runs while a
// frame is in its first box.
func scenario(t *testing.T, arrange, during func(n *network, old, next *chain.Plan)) {
	from, to := parse(t, swap("l, f")), parse(t, swap("f, l"))
	steps, err := chain.Steps(from, to, nil)
	must(t, err)
	n, old, seen := newNetwork(t, swap("l, f")), &chain.Plan{Version: 30, Chains: from.Chains, Boxes: from.Boxes}, map[string]int{}
	for _, next := range steps {
		next.Version = old.Version + 1
		for port := range uint16(20) {
			n.apply(chain.Order{Active: old}, 0, 1, 2)
			n.apply(chain.Order{Active: old, Prepared: next}, 0, 1, 2)
			arrange(n, old, next)
			seen[digits.Replace(n.run(trip{at: client, frame: request(2000+port, 80)}, func(*trip) { during(n, old, next) }))]++
		}
		old = next
	}
	if len(seen) != 2 || seen["l f host"] == 0 || seen["f l host"] == 0 {
		t.Errorf("frames went %v; want each by the old or the new chain", seen)
	}
}

func unchanged(*network, *chain.Plan, *chain.Plan) {}

func TestScenarioAFirstSwitchBehind(t *testing.T) {
	scenario(t, func(n *network, _, next *chain.Plan) { n.apply(chain.Order{Active: next}, 1, 2) }, unchanged)

	n := newNetwork(t, swap("l, f"))
	c := parse(t, swap("f, l"))
	n.apply(chain.Order{Active: &chain.Plan{Version: 3, Chains: c.Chains, Boxes: c.Boxes}}, 1, 2)
	n.expect(client, request(2000, 80), "")
	n.dropped(flow.DropChainVersion)
}

func TestScenarioBFirstSwitchAhead(t *testing.T) {
	scenario(t, func(n *network, _, next *chain.Plan) { n.apply(chain.Order{Active: next}, 0) }, func(n *network, _, next *chain.Plan) {
		if n.switches[1].Order().Active != next {
			t.Fatal("s1 did not adopt the frame's version")
		}
	})

	n := newNetwork(t, swap("l, f")) // the others were never prepared
	c := parse(t, swap("f, l"))
	n.apply(chain.Order{Active: &chain.Plan{Version: 2, Chains: c.Chains, Boxes: c.Boxes}}, 0)
	n.expect(client, request(2000, 80), "")
	n.dropped(flow.DropChainVersion)
}

func TestScenarioCUpdateWhileInABox(t *testing.T) {
	scenario(t, unchanged, func(n *network, _, next *chain.Plan) { n.apply(chain.Order{Active: next}, 0, 1, 2) })

	n := newNetwork(t, swap("l, f")) // without the planner, the paper's violation
	c := parse(t, swap("f, l"))
	got := n.run(trip{at: client, frame: request(2000, 80)}, func(*trip) {
		n.apply(chain.Order{Active: &chain.Plan{Version: 2, Chains: c.Chains, Boxes: c.Boxes}}, 0, 1, 2)
	})
	if digits.Replace(got) != "l host" {
		t.Errorf("the frame went %q, so the scenario shows nothing", got)
	}
}

var services = [...]uint16{80, 443, 22}

// randomConfig also returns the types that each service's requests and replies cross.
func randomConfig(t *testing.T, r *rand.Rand) (chain.Config, [2 * len(services)]string) {
	text := swapBoxes + fmt.Sprintf("  i1: {type: i, at: [s0:4, s0:5], stateful: true, drain: %v}\n", r.IntN(8) == 0) +
		"  i2: {type: i, at: [s2:6, s1:8], stateful: true}\n  w1: {type: w, at: s0:6}\n"
	if r.IntN(2) == 0 {
		text += fmt.Sprintf("  f3: {type: f, at: [s0:7, s2:7], standby: %v}\n", r.IntN(2) == 0)
	}
	text += fmt.Sprintf("pause-for-updates: %v\nchains:\n", r.IntN(4) == 0)
	var want [2 * len(services)]string
	for i, port := range services {
		var via []string
		for _, k := range r.Perm(3 + i/2)[:r.IntN(4)] {
			via = append(via, "fliw"[k:k+1])
			want[2*i], want[2*i+1] = want[2*i]+via[len(via)-1], via[len(via)-1]+want[2*i+1]
		}
		if len(via) > 0 {
			text += fmt.Sprintf("  c%d: {from: s0:3, port: %d, via: [%s]}\n", i, port, strings.Join(via, ", "))
		}
	}
	return parse(t, text), want
}

func TestNoFrameSkipsOrReordersABoxUnderChurn(t *testing.T) {
	const tick, settleTicks, frames = 10 * time.Millisecond, 25, 1_000_000
	r := rand.New(rand.NewPCG(6, 1))
	n := newNetwork(t, "")
	n.plug(parse(t, "middleboxes: {f3: {at: [s0:7, s2:7]}}"))
	rollout := &chain.Rollout{Settle: settleTicks * tick}
	first, want := randomConfig(t, r)
	must(t, rollout.Configure(first))
	n.plug(first)
	n.apply(rollout.Order(), 0, 1, 2)
	for i := range n.switches {
		rollout.Join(fmt.Sprint(i))
	}
	var (
		wants                    = [][len(want)]string{want}
		oldest                   []int // by tick, the first configuration still in force
		wheel                    [8][]trip
		orders                   [3][]chain.Order
		away                     [3]bool
		now, floor, sent         int
		delivered, refused, cut  = 0, 0, 2
		split                    int
		flows                    [len(want)][4][]byte
		failedAt, failed, broken = 0, "", client
	)
	for kind := range flows {
		for i := range flows[kind] {
			flows[kind][i] = [](func(_, _ uint16) []byte){request, reply}[kind%2](uint16(2000+i), services[kind/2])
		}
	}
	next := func(u trip, boxed bool) {
		delay := 0
		if boxed {
			delay = r.IntN(len(wheel))
		} else if r.IntN(8) == 0 {
			delay = 1
		}
		wheel[(now+delay)%len(wheel)] = append(wheel[(now+delay)%len(wheel)], u)
	}
	arrive := func(u trip) {
		var types []byte
		for i := 0; i < len(u.via); i += len("f1 ") {
			types = append(types, u.via[i])
		}
		if u.kind < 0 || !slices.ContainsFunc(wants[oldest[u.born]:], func(w [len(want)]string) bool { return w[u.kind] == string(types) }) {
			t.Fatalf("tick %d: a frame of kind %d went via %q, and the chains were %q", now, u.kind, u.via, wants[oldest[u.born]:])
		}
		if u.at == []spot{server, client}[u.kind%2] {
			delivered++
		}
	}
	for ; delivered < frames; now++ {
		if now > 200_000 {
			t.Fatalf("only %d frames of %d arrived", delivered, sent)
		}
		i := r.IntN(3)
		switch event := r.IntN(600); {
		case event < 6 && (!rollout.Updating() || event == 0 && r.IntN(4) == 0):
			if c, want := randomConfig(t, r); rollout.Configure(c) == nil {
				wants = append(wants, want)
			} else {
				refused++
			}
		case event == 6: // the cut moves, and bridges forget, as after a change of the spanning tree
			for k := range 3 {
				n.link(k, false)
			}
			cut = i
			n.link((cut+1)%3, true)
			n.link((cut+2)%3, true)
		case event == 7: // a switch restarts, with its stored order or without
			stored := n.switches[i].Order()
			n.boot(i)
			n.link(cut, false)
			if orders[i], away[i] = nil, true; stored.Active != nil && r.IntN(2) == 0 {
				n.apply(stored, i)
			}
			rollout.Leave(fmt.Sprint(i))
		case event == 8:
			orders[i], away[i] = nil, true
			rollout.Leave(fmt.Sprint(i))
		case event == 9: // the controller restarts
			stored, err := json.Marshal(rollout)
			must(t, err)
			rollout, orders, away = &chain.Rollout{Settle: rollout.Settle}, [3][]chain.Order{}, [3]bool{true, true, true}
			must(t, json.Unmarshal(stored, rollout))
		case event < 16:
			n.switches[failedAt].SetFailed(failed, false)
			failedAt, failed = i, []string{"f1", "f2", "f3", "l1", "l2", "i1", "i2", ""}[r.IntN(8)]
			n.switches[i].SetFailed(failed, true)
		case event < 26:
			for _, name := range rollout.Dead {
				rollout.SetDead(name, name == failed)
			}
			rollout.SetDead(failed, true)
		case event < 29:
			n.carrier(broken, true)
			broken = spot{i, flow.Port(4 + r.IntN(9))}
			n.carrier(broken, false)
		case event < 130 && away[i]:
			away[i] = false
			rollout.Join(fmt.Sprint(i))
		}
		for _, s := range rollout.Tick(time.Duration(now) * tick) {
			orders[s.To[0]-'0'] = append(orders[s.To[0]-'0'], s.Order)
			split += min(len(s.Order.Active.Sides), 1)
		}
		if len(orders[i]) > 0 {
			n.apply(orders[i][0], i)
			rollout.Ack(fmt.Sprint(i), orders[i][0].Serial)
			orders[i] = orders[i][1:]
		}
		if !rollout.Updating() && len(rollout.Waiting()) == 0 {
			floor = len(wants) - 1
		}
		oldest = append(oldest, floor)
		for k, s := range n.switches {
			if now%25 == 0 {
				n.follow(trip{at: spot{sw: k}, born: now, kind: -1}, s.Simulator.Tick(time.Duration(now)*tick), next, arrive)
			}
		}
		slot := &wheel[now%len(wheel)]
		for range 50 {
			kind := r.IntN(len(flows))
			*slot = append(*slot, trip{at: []spot{client, server}[kind%2], frame: flows[kind][r.IntN(4)], born: now, kind: kind})
			sent++
		}
		for k := 0; k < len(*slot); k++ {
			if u := (*slot)[k]; now-u.born < settleTicks {
				n.follow(u, n.switches[u.at.sw].Pass(u.at.port, u.frame), next, arrive)
			}
		}
		*slot = (*slot)[:0]
	}
	t.Logf("%d of %d frames arrived; %d configurations, %d refused, %d versions", delivered, sent, len(wants), refused, rollout.Active.Version)
	if rollout.Active.Version < 3*versionBits || refused == 0 || split == 0 || delivered < sent*2/3 {
		t.Error("the simulation missed a wrap of the version, a refusal or a split, or lost too much")
	}
}
