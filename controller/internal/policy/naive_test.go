package policy_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/packet"
)

// facts are one direction of a flow between two users.
type facts struct {
	host, user, point [2]string
	port              [2]uint16
	ether             packet.EtherType
	proto             packet.Proto
	reply             bool
}

func (f facts) reversed() facts {
	for _, pair := range []*[2]string{&f.host, &f.user, &f.point} {
		slices.Reverse(pair[:])
	}
	f.port, f.reply = [2]uint16{f.port[1], f.port[0]}, true
	return f
}

// formula is a condition as text, and its meaning, made without the parser.
type formula struct {
	text    string
	holds   func(facts) bool
	replies bool
}

func pick[T any](r *rand.Rand, list ...T) T { return list[r.IntN(len(list))] }

var (
	someHosts = []string{"desk", "laptop", "web", "outside"}
	someUsers = []string{"ann", "bob", "unauthenticated"}
)

func randomFormula(r *rand.Rand, depth int, negated, roles bool) formula {
	side := r.IntN(2)
	end := []string{"src", "dst"}[side]
	leaf := func(holds func(facts) bool, format string, args ...any) formula {
		return formula{text: fmt.Sprintf(format, args...), holds: holds}
	}
	low := uint16(r.IntN(12))
	high := low + uint16(r.IntN(6))
	switch choice := r.IntN(9 + 5*depth); {
	case choice == 0:
		a, b := pick(r, someHosts...), pick(r, someHosts...)
		return leaf(func(f facts) bool { return f.host[side] == a || f.host[side] == b }, "h%s([%q, %q])", end, a, b)
	case choice == 1:
		a := pick(r, someUsers...)
		return leaf(func(f facts) bool { return f.user[side] == a }, "u%s(%q)", end, a)
	case choice == 2:
		return leaf(func(f facts) bool { return f.point[side] == "s1" }, "ap%s('s1')", end)
	case choice == 3:
		return leaf(func(f facts) bool { return f.host[side] == "desk" || f.host[side] == "laptop" }, "in('computers', H%s)", strings.ToUpper(end))
	case choice == 4:
		return leaf(func(f facts) bool { return f.user[side] != "unauthenticated" }, "in('all', U%s)", strings.ToUpper(end))
	case choice == 5:
		return leaf(func(f facts) bool {
			return f.ether.IsIP() && (f.proto == packet.ProtoTCP || f.proto == packet.ProtoUDP) && f.port[side] >= low && f.port[side] <= high
		}, "tp%s(%d-%d)", end, low, high)
	case choice == 6:
		return leaf(func(f facts) bool {
			port := f.port[map[bool]int{false: 1}[f.reply]]
			return f.ether == packet.TypeARP || f.ether.IsIP() && f.proto == packet.ProtoTCP && port >= low && port <= high
		}, "protocol(['arp', 'tcp/%d-%d'])", low, high)
	case choice == 7 || choice == 8 && !roles:
		return leaf(func(f facts) bool { return f.ether == packet.TypeIPv6 }, "protocol('ipv6')")
	case choice == 8:
		response := side == 1
		return formula{[]string{"isConnRequest()", "isConnResponse()"}[side], func(f facts) bool { return f.reply == response }, response || negated}
	case choice%5 == 0:
		a := randomFormula(r, depth-1, !negated, roles)
		return formula{"!" + a.text, func(f facts) bool { return !a.holds(f) }, a.replies}
	}
	a, b := randomFormula(r, depth-1, negated, roles), randomFormula(r, depth-1, negated, roles)
	if r.IntN(4) == 0 {
		return formula{"(" + a.text + " | " + b.text + ")", func(f facts) bool { return a.holds(f) || b.holds(f) }, a.replies || b.replies}
	}
	return formula{"(" + a.text + " ^ " + b.text + ")", func(f facts) bool { return a.holds(f) && b.holds(f) }, a.replies || b.replies}
}

type naiveRule struct {
	formula
	policy.Verdict
	line int
}

func naive(layers [][]naiveRule, f facts) (v policy.Verdict, line int) {
	for _, layer := range layers {
		matched := slices.DeleteFunc(slices.Clone(layer), func(r naiveRule) bool { return !r.holds(f) || f.reply && !r.replies })
		if len(matched) == 0 {
			continue
		}
		first := slices.MinFunc(matched, func(a, b naiveRule) int { return cmp.Compare(a.Action, b.Action) })
		if v = (policy.Verdict{Action: first.Action, Waypoints: first.Waypoints}); v.Action >= policy.Waypoint && !f.reply {
			for _, r := range matched {
				v.Kbps = min(cmp.Or(v.Kbps, r.Kbps), cmp.Or(r.Kbps, v.Kbps))
				v.Queue = min(cmp.Or(v.Queue, r.Queue), cmp.Or(r.Queue, v.Queue))
			}
			back, line := naive(layers, f.reversed())
			v.OneWay = line != 0 && back.Action == policy.Deny
		}
		return v, first.line
	}
	return v, 0
}

func randomPolicy(r *rand.Rand) (string, [][]naiveRule) {
	var lines []string
	layers := make([][]naiveRule, 1+r.IntN(12))
	for i := range layers {
		lines = append(lines, fmt.Sprint("layer l", i))
		for range r.IntN(10) {
			rule := naiveRule{line: len(lines) + 1}
			rule.Action = pick(r, policy.Deny, policy.Redirect, policy.Waypoint, policy.Allow, policy.Allow, policy.Allow)
			text, roles := rule.Action.String(), rule.Action == policy.Deny || rule.Action == policy.Allow
			if rule.Action == policy.Waypoint {
				rule.Waypoints = []string{pick(r, "ids", "proxy")}
				text += "(" + rule.Waypoints[0] + ")"
			}
			if rule.Action >= policy.Waypoint && r.IntN(2) == 0 {
				rule.Kbps, rule.Queue, roles = uint32(1+r.IntN(99)), uint8(1+r.IntN(7)), false
				text += fmt.Sprintf(" ^ rate(%dkbit/s) ^ queue(%d)", rule.Kbps, rule.Queue)
			}
			a, b := randomFormula(r, 2, false, roles), randomFormula(r, 2, false, roles)
			rule.formula = formula{holds: func(f facts) bool { return a.holds(f) && b.holds(f) }, replies: a.replies || b.replies}
			lines, layers[i] = append(lines, text+" <= "+a.text+" ^ "+b.text), append(layers[i], rule)
		}
	}
	return strings.Join(lines, "\n"), layers
}

func TestAgreesWithANaiveEvaluator(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		text, layers := randomPolicy(r)
		p := load(t, text)
		report, _ := policy.Check(files(t, text))
		regions := slices.Collect(p.Regions())
		for range 200 {
			f := facts{ether: pick(r, packet.TypeIPv4, packet.TypeIPv4, packet.TypeIPv6, packet.TypeARP, packet.TypeLLDP), proto: pick(r, packet.ProtoTCP, packet.ProtoUDP, packet.ProtoESP)}
			var ids [2]policy.Identity
			for i := range ids {
				f.host[i], f.user[i], f.point[i], f.port[i] = pick(r, someHosts...), pick(r, someUsers...), pick(r, "s1", "s2"), uint16(r.IntN(18))
				if ids[i] = (policy.Identity{Host: f.host[i], Points: []string{f.point[i]}}); f.user[i] != "unauthenticated" {
					ids[i].Users = []binding.User{{Name: f.user[i]}}
				}
			}
			flow := policy.Flow{Src: p.Class(ids[0]), Dst: p.Class(ids[1]), Type: f.ether, Proto: f.proto, SrcPort: f.port[0], DstPort: f.port[1]}
			got := p.Decide(flow)
			want, line := naive(layers, f)
			if !got.Same(want) || cmp.Or(got.Rule, &policy.Rule{}).At.Line != line {
				t.Fatalf("seed %d, %+v: got %v by %v, want %v by line %d\n%s", seed, f, got, got.Rule, want, line, text)
			}
			seen[fmt.Sprint(got.Action, got.OneWay)] = true
			for _, w := range report.Warnings {
				if w.Line == line && !strings.Contains(w.Message, "conflict") {
					t.Fatalf("seed %d: %v, yet it decides %+v\n%s", seed, w, f, text)
				}
			}
			checkRegion(t, p, regions, flow)

			ids[0].Users, f.user[0] = []binding.User{{Name: "ann"}, {Name: "bob"}}, "ann"
			ann, _ := naive(layers, f)
			f.user[0] = "bob"
			bob, _ := naive(layers, f)
			flow.Src = p.Class(ids[0])
			if got := p.Decide(flow); got.Action != max(ann.Action, bob.Action) || !got.Same(ann) && !got.Same(bob) {
				t.Fatalf("seed %d: %v and %v together give %v", seed, ann, bob, got)
			}
		}
	}
	if len(seen) != 6 {
		t.Errorf("the policies gave only %v", seen)
	}
}

// checkRegion wants the flow in one region, whose corners have its verdict.
func checkRegion(t *testing.T, p *policy.Policy, regions []policy.Region, f policy.Flow) {
	count, want := 0, p.Decide(f)
	for _, r := range regions {
		if f.Type < r.Types[0] || f.Type > r.Types[1] || f.Type.IsIP() && r.Types[0] != r.Types[1] || f.Proto < r.Protos[0] || f.Proto > r.Protos[1] ||
			f.SrcPort < r.SrcPorts[0] || f.SrcPort > r.SrcPorts[1] || f.DstPort < r.DstPorts[0] || f.DstPort > r.DstPorts[1] {
			continue
		}
		count++
		for i := range 2 {
			corner := policy.Flow{Src: f.Src, Dst: f.Dst, Type: f.Type, Proto: r.Protos[i], SrcPort: r.SrcPorts[i], DstPort: r.DstPorts[i]}
			if !p.Decide(corner).Same(want) {
				t.Fatalf("%+v has several verdicts", r)
			}
		}
	}
	if count != 1 {
		t.Fatalf("%+v is in %d regions", f, count)
	}
}

// large has 10,000 rules in 20 layers over 2,000 hosts, 200 groups and 500 users,
// and flows of which about half are aimed at a rule.
func large(t testing.TB) (*policy.Policy, []policy.Flow) {
	r := rand.New(rand.NewPCG(1, 2))
	var net, users, text strings.Builder
	net.WriteString("version: 1\npolicy: p\nswitches: [s1, s2]\naddresses: {subnet: 10.0.0.0/16}\nusers: {file: users}\nmiddleboxes: {ids: {at: 's1:1'}}\nhosts:\n")
	for i := range 2000 {
		fmt.Fprintf(&net, "  h%d: {mac: '02000000%04x'}\n", i, i)
	}
	net.WriteString("groups:\n")
	for i := range 200 {
		fmt.Fprintf(&net, "  g%d: [", i)
		for j := range 10 {
			fmt.Fprintf(&net, "h%d, ", i*10+j)
		}
		net.WriteString("]\n")
	}
	for i := range 500 {
		fmt.Fprintf(&users, "u%d:$argon2id$x\n", i)
	}
	class := func(end string, host int) string {
		group := fmt.Sprintf("in(g%d, H%s)", host/10, end)
		return pick(r, group, group, fmt.Sprintf("h%s([h%d, h%d])", strings.ToLower(end), host, r.IntN(2000)), fmt.Sprintf("u%s(u%d)", strings.ToLower(end), host%500))
	}
	var aims [][3]int
	for i := range 10_000 {
		if i%500 == 0 {
			fmt.Fprintf(&text, "layer l%d\n", i)
		}
		a, b, port := r.IntN(2000), r.IntN(2000), r.IntN(30_000)
		aims = append(aims, [3]int{a, b, port})
		fmt.Fprintf(&text, "%s <= %s ^ %s ^ %s\n", pick(r, "allow()", "allow()", "deny()", "waypoint(ids)", "rate(5Mbit/s)"),
			class("SRC", a), pick(r, class("DST", b), class("DST", b), "!"+class("DST", a), "("+class("DST", b)+" | apdst(s2))"),
			pick(r, fmt.Sprintf("tpdst(tcp/%d)", port), fmt.Sprintf("tpdst(%d-%d)", port, port+99), fmt.Sprintf("tpdst([http, %d])", port), "protocol(udp) ^ tpsrc(0-1023)"))
	}
	p := load(t, text.String(), "n", net.String(), "users", users.String())
	classes := make([]*policy.Class, 2000)
	for i := range classes {
		classes[i] = p.Class(policy.Identity{Host: fmt.Sprint("h", i), Users: []binding.User{{Name: fmt.Sprint("u", i%500)}}, Points: []string{pick(r, "s1", "s2")}})
	}
	flows := make([]policy.Flow, 1<<16)
	for i := range flows {
		aim := pick(r, pick(r, aims...), [3]int{r.IntN(2000), r.IntN(2000), r.IntN(1 << 16)})
		flows[i] = policy.Flow{Src: classes[aim[0]], Dst: classes[aim[1]], Type: packet.TypeIPv4, Proto: packet.ProtoTCP, SrcPort: uint16(r.Uint32()), DstPort: uint16(aim[2])}
	}
	return p, flows
}

func TestPortsThatShareARowStayApart(t *testing.T) {
	var text strings.Builder
	for port := 0; port < 10_000; port += 2 {
		fmt.Fprintf(&text, "allow() <= tpdst(udp/%d)\n", port)
	}
	p := load(t, text.String())
	class := p.Class(policy.Identity{Host: "desk"})
	for port := range uint16(10_000) {
		if v := p.Decide(policy.Flow{Src: class, Dst: class, Type: packet.TypeIPv6, Proto: packet.ProtoUDP, DstPort: port}); (v.Action == policy.Allow) != (port%2 == 0) {
			t.Fatalf("port %d gets %v", port, v)
		}
	}
}

func BenchmarkDecide(b *testing.B) {
	p, flows := large(b)
	runtime.GC()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	matched := 0
	for i := 0; b.Loop(); i++ {
		if p.Decide(flows[i%len(flows)]).Rule != nil {
			matched++
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "checks/s")
	b.ReportMetric(float64(memory.HeapAlloc)/1e6, "heap-MB")
	b.ReportMetric(100*float64(matched)/float64(b.N), "%matched")
}
