package authority

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	core "github.com/weirswitch/weir/switchcore/authority"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// The rig is five simulated switches in a ring, with the real compiler's rules.
// Host n is h<n>, on port 10+n of switch n%5. The last host is the gateway.
const switches, hostCount = 5, 7

type rig struct {
	testing.TB
	registry   *registry.Registry
	policy     *policy.Policy
	sims       [switches]*datapath.Simulator
	cores      [switches]*core.Core
	meshes     [switches]*mesh.Mesh
	gossip     []func()
	generation *generation
	now        time.Duration
	handedUp   int
}

func switchID(n int) packet.MAC { return packet.MAC{2, 1, 0, 0, 0, byte(n + 1)} }

// pipeline stands for the OpenFlow tables, which hand every frame up.
type pipeline struct{ *rig }

func (p pipeline) Decide(q *datapath.Query)       { q.Call(p) }
func (p pipeline) Run(*datapath.Packet) flow.Drop { p.handedUp++; return flow.NoDrop }
func (pipeline) Port(flow.Port, bool)             {}
func (pipeline) Tick(time.Duration)               {}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func loadRig(text, more string) (*registry.Registry, *policy.Policy, error) {
	network := fmt.Sprintf("version: 1\npolicy: p\nenforcement: authority\nswitches: [s0, s1, s2, s3, s4]\ngateway: h%d\n%s\n", hostCount, more) +
		"addresses: {subnet: 10.0.0.0/24, subnet6: \"fd00::/64\"}\ngroups: {g: [h1, h2, h5]}\nhosts:\n"
	for n := 1; n <= hostCount; n++ {
		network += fmt.Sprintf("  h%d: {mac: %q, ip: [%v, %q]}\n", n, packettest.MAC(n), packettest.IP(n), packettest.IP6(n))
	}
	read := func(path string) (string, error) { return map[string]string{"n": network, "p": text}[path], nil }
	r, err := registry.Load("n", "", read)
	if err != nil {
		return nil, nil, err
	}
	p, err := policy.Load(r, read)
	return r, p, err
}

func newRig(t testing.TB) *rig {
	r := &rig{TB: t}
	for i := range switches {
		sim, err := datapath.NewSimulator(4096)
		must(t, err)
		t.Cleanup(sim.Close)
		m := mesh.New(sim.Cache(), mesh.Config{ID: switchID(i), Send: func(to mesh.Peer, payload []byte) {
			r.gossip = append(r.gossip, func() {
				r.meshes[to.ID[5]-1].Receive(mesh.Peer{Port: to.PeerPort, ID: switchID(i), PeerPort: to.Port}, payload)
			})
		}})
		r.sims[i], r.meshes[i], r.cores[i] = sim, m, core.New(sim.Cache(), m, pipeline{r})
		r.cores[i].Turn(true)
		sim.SetCore(r.cores[i])
		for port := range flow.Port(20) {
			must(t, sim.SetPort(port+1, true))
		}
	}
	for i := range switches {
		r.link(i, true)
	}
	return r
}

// link joins port 1 of a switch to port 2 of the next.
func (r *rig) link(i int, up bool) {
	next := (i + 1) % switches
	r.meshes[i].Link(mesh.Peer{Port: 1, ID: switchID(next), PeerPort: 2}, up)
	r.meshes[next].Link(mesh.Peer{Port: 2, ID: switchID(i), PeerPort: 1}, up)
	for ; len(r.gossip) > 0; r.gossip = r.gossip[1:] {
		r.gossip[0]()
	}
}

func host(n int) *presence {
	return &presence{mac: packettest.MAC(n), identity: policy.Identity{Host: fmt.Sprint("h", n)}, rights: guard.Host{Gateway: n == hostCount}}
}

// enforce partitions a policy as finely as it can, and puts it in use. Partition i
// is on the switches first+i and, if it is the only one, first+1.
func (r *rig) enforce(text string, fine bool, first int) {
	var err error
	r.registry, r.policy, err = loadRig(text, "")
	must(r, err)
	e := &generation{id: rand.Uint64() | 1}
	if r.generation != nil {
		e.id = r.generation.id + 1
	}
	e.ruleBook, err = compile(r.registry, r.policy, nil)
	must(r, err)
	for capacity := &r.registry.Authority.Capacity; e.parts == nil; *capacity += 2 {
		if fine {
			*capacity, fine = 4, false
		}
		e.parts, _ = e.split(r.registry, switches)
	}
	for i := range e.parts {
		if e.parts[i].Authorities = []packet.MAC{switchID((first + i) % switches)}; len(e.parts) == 1 {
			e.parts[i].Authorities = append(e.parts[i].Authorities, switchID(first+1))
		}
	}
	o := control.AuthorityConfig{Edge: control.Edge{Whole: true, Inside: r.registry.InsidePrefixes()}, Use: e.id, Retire: true}
	for n := 1; n <= hostCount; n++ {
		m, _ := e.member(host(n))
		o.Members = append(o.Members, m)
		o.Edge.Hosts = append(o.Edge.Hosts, control.Host{
			MAC: m.MAC, Switch: switchID(n % switches), Port: flow.Port(10 + n), IPs: []netip.Addr{packettest.IP(n), packettest.IP6(n)}, Gateway: n == hostCount,
		})
	}
	for i, c := range r.cores {
		o.Prepare = e.seenBy(switchID(i))
		must(r, c.Obey(&o))
	}
	r.generation = e
}

// send lets a host send a frame, and lists the hosts that get something.
func (r *rig) send(from int, frame []byte) (got []int) {
	r.now += 10 * time.Millisecond
	for _, sim := range r.sims {
		sim.Tick(r.now)
	}
	var pass func(int, flow.Port, []byte)
	pass = func(at int, in flow.Port, frame []byte) {
		for _, s := range slices.Clone(r.sims[at].Pass(in, frame)) {
			if s.Port > 2 {
				got = append(got, int(s.Port)-10)
			} else {
				pass((at+map[flow.Port]int{1: 1, 2: switches - 1}[s.Port])%switches, 3-s.Port, s.Frame)
			}
		}
	}
	pass(from%switches, flow.Port(10+from), frame)
	return got
}

func (r *rig) want(what string, from int, frame []byte, to ...int) {
	r.Helper()
	for try := range 3 { // through the authority, by a cache rule, by the flow table
		if got := r.send(from, frame); !slices.Equal(got, to) {
			r.Fatalf("%s, try %d: reached %v, want %v", what, try, got, to)
		}
	}
}

func reverse(s packet.Spec) packet.Spec {
	s.Src, s.Dst, s.SrcMAC, s.DstMAC, s.SrcPort, s.DstPort, s.Flags = s.Dst, s.Src, s.DstMAC, s.SrcMAC, s.DstPort, s.SrcPort, packet.ACK
	return s
}

func pick[T any](random *rand.Rand, list ...T) T { return list[random.IntN(len(list))] }

func randomPolicy(random *rand.Rand) (text string) {
	for i := range 2 + random.IntN(8) {
		if random.IntN(3) == 0 {
			text += fmt.Sprintf("layer l%d\n", i)
		}
		var atoms []string
		for range 1 + random.IntN(2) {
			host := pick(random, "h1", "h2", "h3", "h4", "h6", "outside")
			service := pick(random, "tcp/80", "udp/53", "70-90", "ping")
			atoms = append(atoms, pick(random, "", "", "!")+pick(random,
				`hsrc("`+host+`")`, `hdst("`+host+`")`, `in("g", HSRC)`, `in("g", HDST)`, `tpdst("`+service+`")`, `tpsrc("1000-1499")`))
		}
		text += pick(random, "allow()", "allow()", "deny()") + " <= " + strings.Join(atoms, " ^ ") + "\n"
	}
	return text
}

func TestSwitchesAgreeWithThePolicy(t *testing.T) {
	r, seen, mostParts := newRig(t), map[bool]int{}, 0
	port := uint16(1000)
	for seed := range uint64(25) {
		random := rand.New(rand.NewPCG(seed, 0))
		text := randomPolicy(random)
		r.enforce(text, true, int(seed%4))
		mostParts = max(mostParts, len(r.generation.parts))
		for range 40 {
			from, to := 1+random.IntN(hostCount), 1+random.IntN(hostCount)
			if port++; from == to {
				continue
			}
			s := packettest.Spec(from, to, pick(random, packet.ProtoTCP, packet.ProtoUDP), port, pick[uint16](random, 53, 69, 70, 80, 90, 91))
			f := policy.Flow{Src: r.policy.Class(host(from).identity), Dst: r.policy.Class(host(to).identity), Type: packet.TypeIPv4, Proto: s.Proto, SrcPort: port, DstPort: s.DstPort}
			if random.IntN(3) == 0 {
				s.Src, s.Dst, f.Type = packettest.IP6(from), packettest.IP6(to), packet.TypeIPv6
			} else if to == hostCount {
				s.Dst, f.Dst = netip.MustParseAddr("192.0.2.1"), r.policy.Class(hosts.Beyond(host(to).identity))
			}
			back := policy.Flow{Src: f.Dst, Dst: f.Src, Type: f.Type, Proto: f.Proto, SrcPort: f.DstPort, DstPort: f.SrcPort}
			allowed, backAllowed := r.policy.Decide(f).Action == policy.Allow, r.policy.Decide(back).Action == policy.Allow
			seen[allowed]++
			what := fmt.Sprintf("seed %d: %v:%d to %v:%d under\n%s", seed, s.Src, s.SrcPort, s.Dst, s.DstPort, text)
			r.want(what, from, s.Frame(), map[bool][]int{true: {to}}[allowed]...)
			r.want("the reply of "+what, to, reverse(s).Frame(), map[bool][]int{true: {from}}[allowed || backAllowed]...)
		}
	}
	if seen[true] < 100 || seen[false] < 100 || mostParts < 3 || r.handedUp > 0 {
		t.Errorf("verdicts %v, at most %d partitions, %d frames handed up", seen, mostParts, r.handedUp)
	}
}

func icmpError(about packet.Spec) []byte {
	s := reverse(about)
	s.Proto, s.SrcPort, s.DstPort, s.Payload = packet.ProtoICMP, 3, 3, append(make([]byte, 4), about.Frame()[packet.EthernetLen:]...)
	return s.Frame()
}

func TestRepliesNeedTheirRequest(t *testing.T) {
	r := newRig(t)
	r.enforce("allow() <= hsrc(h1)\n", false, 3)
	request := packettest.Spec(1, 2, packet.ProtoTCP, 1000, 80)
	reply := reverse(request)
	r.want("a reply before its request", 2, reply.Frame())
	r.want("an error before its request", 2, icmpError(request))
	r.want("an error about a reply that never was", 1, icmpError(reply))
	r.want("the request", 1, request.Frame(), 2)
	r.want("its reply", 2, reply.Frame(), 1)
	r.want("an error about the request", 2, icmpError(request), 1)
	r.want("an error about the reply", 1, icmpError(reply), 2)
	syn, other := reply, reply
	syn.Flags, other.DstPort = packet.SYN, 1001
	r.want("a SYN on the same ports", 2, syn.Frame())
	r.want("a reply to another port", 2, other.Frame())

	r.enforce("allow() <= hsrc(h1) ^ hdst(h2)\n", false, 3)
	r.want("the reply, under a policy that still allows it", 2, reply.Frame(), 1)
	r.enforce("allow() <= hsrc(h3)\n", false, 3)
	r.want("the revoked request", 1, request.Frame())
	r.want("its reply", 2, reply.Frame())
	r.want("an error about it", 2, icmpError(request))
}

func TestOnlyMissesGoToTheAuthority(t *testing.T) {
	r := newRig(t)
	r.enforce("allow() <= hsrc(h1)\n", false, 3)
	const flows = 20
	for port := range uint16(flows) {
		r.want("a flow", 1, packettest.UDP(1, 2, port), 2)
	}
	var counted, decided uint64
	r.send(1, nil)
	for _, c := range r.cores {
		decided += c.Status().Decided
		for _, l := range c.Status().Lines {
			counted += l.Packets
		}
	}
	if decided != 1 || counted != 3*flows {
		t.Errorf("authorities decided %d frames, and %d were counted", decided, counted)
	}
	r.enforce("allow() <= hsrc(h1)\n", false, 3)
	r.link(2, false)
	r.link(3, false)
	r.want("a flow with the first authority gone", 1, packettest.UDP(1, 2, 99), 2)
}

func TestFragmentsFollowTheirDatagram(t *testing.T) {
	r := newRig(t)
	r.enforce("allow() <= tpdst(\"udp/53\")\n", false, 3)
	for port, want := range map[uint16]int{53: 4, 54: 0} {
		s, got := packettest.Spec(1, 2, packet.ProtoUDP, 1000, port), 0
		s.Payload = make([]byte, 200)
		for _, frame := range packettest.Fragments(s.Frame(), port, 64) {
			got += len(r.send(1, frame))
		}
		if got != want {
			t.Errorf("port %d: %d fragments arrived, want %d", port, got, want)
		}
	}
}

func TestTheEdge(t *testing.T) {
	r := newRig(t)
	r.enforce("layer a\nhttp_redirect() <= hsrc(h2)\nlayer b\nallow() <= hsrc(h1)\n", false, 3)
	spoofed, broadcast := packettest.Spec(1, 2, packet.ProtoUDP, 1, 2), packettest.Spec(1, 2, packet.ProtoUDP, 1, 2)
	spoofed.Src, broadcast.DstMAC = packettest.IP(3), packet.Broadcast
	plain := packettest.UDP(1, 2, 2)
	r.want("a plain frame", 1, plain, 2)
	for what, frame := range map[string][]byte{
		"another's address": spoofed.Frame(), "a broadcast": broadcast.Frame(), "a tag": packet.InsertTag(plain, packet.TypeVLAN, 0), "a frame cut short": plain[:30],
		"a fabric header": append(packet.Fabric{Dst: switchID(2), Src: switchID(1), Hops: 9, Purpose: 0x41}.Append(nil), plain...),
	} {
		r.want(what, 1, frame)
	}
	for _, ip := range []func(int) netip.Addr{packettest.IP, packettest.IP6} {
		r.want("a question for an address", 1, packet.Solicit(packet.Station{MAC: packettest.MAC(1), IP: ip(1)}, ip(3)), 1)
	}
	if r.handedUp != 0 {
		t.Fatalf("%d frames went up", r.handedUp)
	}
	r.want("a host on another's port", 6, plain)
	r.want("redirected HTTP", 2, packettest.Spec(2, 3, packet.ProtoTCP, 1000, 80).Frame())
	r.want("other traffic under that rule", 2, packettest.UDP(2, 3, 80))
	if r.handedUp != 6 {
		t.Errorf("%d frames went up, want 6", r.handedUp)
	}

	m, _ := r.generation.member(host(2))
	moved := control.Host{MAC: m.MAC, Switch: switchID(4), Port: 19, IPs: []netip.Addr{packettest.IP(2)}}
	for _, c := range r.cores {
		must(t, c.Obey(&control.AuthorityConfig{Edge: control.Edge{Hosts: []control.Host{moved}}, Members: []control.Member{m}}))
	}
	r.want("a frame for a host that has moved", 1, plain, 9)
}

func TestRefusals(t *testing.T) {
	var each string
	for n := 1; n <= hostCount; n++ {
		each += fmt.Sprintf("allow() <= hsrc(h%d) ^ tpdst(%d)\n", n, n)
	}
	for _, c := range [][3]string{
		{"allow() <= hsrc(h1)\nrate(1mbit/s) <= hsrc(h2)\n", "", "p:2:1: rate or queue in a rule cannot be used"},
		{each, "audit: true", "audit cannot be used"},
		{each, "authority: {switches: [s9]}", "not a listed switch"},
		{each, "authority: {switches: [s1], capacity: 8}", "do not fit on 1 authority"},
	} {
		r, p, err := loadRig(c[0], c[1])
		if err == nil {
			err = checkFit(r, p)
		}
		if err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("got %v, want %q", err, c[2])
		}
	}
}

// BenchmarkAuthoritySwitch gives one switch a new flow in each frame, from an
// ingress that never caches. It leaves out the network card.
func BenchmarkAuthoritySwitch(b *testing.B) {
	r := newRig(b)
	var text strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&text, "allow() <= hsrc(h1) ^ tpdst(\"udp/%d-%d\")\n", 17*i, 17*i+16)
	}
	r.enforce(text.String(), false, 2)
	var frames [][]byte
	for port := range uint16(1 << 14) {
		frames = append(frames, r.sims[1].Pass(11, packettest.UDP(1, 4, 100+port))[0].Frame)
	}
	for i := 0; b.Loop(); i++ {
		if len(r.sims[2].Pass(2, frames[i%len(frames)])) == 0 {
			b.Fatal("a frame was dropped")
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "flows/s")
}
