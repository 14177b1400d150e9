package authority

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/wildcard"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// The hosts. Bob and the gateway are on the last switch, the others on the first.
// Dave shares alice's port, and the stranger is not bound.
const alice, bob, carol, dave, gateway, stranger = 1, 2, 3, 4, 5, 6

// The ports of a switch that have no hosts.
const controllerPort, left, right flow.Port = 3, 4, 5

// The policy denies the class of outsiders everything, and judges the rest by destination port.
const (
	insiders, outsiders                     = 1, 2
	allowed, oneWay, denied, web, ephemeral = 7000, 7001, 7002, 80, 999
)

// What can become of a frame, apart from a drop.
const toAlice, toCarol, toBob, toController = "s0:1", "s0:2", "s2:1", "s0:3"

var places = map[int]spot{alice: {0, 1}, carol: {0, 2}, dave: {0, 1}, bob: {2, 1}, gateway: {2, 2}}

type spot struct {
	sw   int
	port flow.Port
}

// far is the other end of a link.
func (s spot) far() spot {
	if s.port == left {
		return spot{s.sw - 1, right}
	}
	return spot{s.sw + 1, left}
}

func (s spot) peer() mesh.Peer {
	return mesh.Peer{Port: s.port, ID: switchID(s.far().sw), PeerPort: s.far().port}
}

func switchID(i int) packet.MAC { return packet.MAC{6, 5: byte(1 + i)} }

// handUp stands for a pipeline that sends the IPv4 frames of hosts' ports to the controller.
type handUp struct{ noRules }

func (handUp) Decide(q *datapath.Query) {
	if q.Read(flow.EthType); q.Key.In() < left && q.Key.Type() == packet.TypeIPv4 {
		q.Do(flow.Output(controllerPort))
	}
}

// timed is a pipeline that notes its last tick, and the last port to change.
type timed struct {
	handUp
	now  time.Duration
	port flow.Port
}

func (p *timed) Port(n flow.Port, _ bool) { p.port = n }
func (p *timed) Tick(now time.Duration)   { p.now = now }

type node struct {
	*datapath.Simulator
	core *Core
}

// row is three switches in a line, of which one is the authority for every flow.
type row struct {
	t         *testing.T
	nodes     [3]node
	authority int
	adverts   []func()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newRow makes switches that have bindings, and use generation 1.
func newRow(t *testing.T, authority int) *row {
	r := &row{t: t, authority: authority}
	for i := range r.nodes {
		sim, err := datapath.NewSimulator(64)
		must(t, err)
		t.Cleanup(sim.Close)
		m := mesh.New(sim.Cache(), mesh.Config{ID: switchID(i), Send: func(to mesh.Peer, payload []byte) {
			far := spot{i, to.Port}.far()
			r.adverts = append(r.adverts, func() { r.nodes[far.sw].core.mesh.Receive(far.peer(), payload) })
		}})
		r.nodes[i] = node{sim, New(sim.Cache(), m, handUp{})}
		sim.SetCore(r.nodes[i].core)
		r.nodes[i].core.Turn(true)
		for p := range right {
			must(t, sim.SetPort(p+1, true))
		}
	}
	r.link(0, true)
	r.link(1, true)
	r.bindAll()
	r.prepare(1, policy())
	r.obey(control.AuthorityConfig{Use: 1})
	return r
}

// inEachRow runs a test with the authority at the ingress, on the way, and at the egress.
func inEachRow(t *testing.T, test func(*row)) {
	for authority := range 3 {
		t.Run(fmt.Sprint("authority s", authority), func(t *testing.T) { test(newRow(t, authority)) })
	}
}

// link joins a switch to the next, or parts them.
func (r *row) link(sw int, up bool) {
	for _, end := range []spot{{sw, right}, {sw + 1, left}} {
		r.nodes[end.sw].core.mesh.Link(end.peer(), up)
	}
	for ; len(r.adverts) > 0; r.adverts = r.adverts[1:] {
		r.adverts[0]()
	}
}

func (r *row) obey(o control.AuthorityConfig) {
	for _, n := range r.nodes {
		must(r.t, n.core.Obey(&o))
	}
}

func binding(host int, at spot) control.Host {
	return control.Host{MAC: packettest.MAC(host), Switch: switchID(at.sw), Port: at.port, IPs: []netip.Addr{packettest.IP(host)}, Gateway: host == gateway}
}

func (r *row) bindAll() {
	all := control.Edge{Whole: true, Inside: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}}
	for host, at := range places {
		all.Hosts = append(all.Hosts, binding(host, at))
	}
	r.obey(control.AuthorityConfig{Edge: all})
}

func member(generation uint64, host int, class uint16) control.Member {
	return control.Member{Generation: generation, MAC: packettest.MAC(host), Class: class, Outside: outsiders}
}

// move is the configuration that binds a host elsewhere, in the same class.
func move(host int, to spot) control.AuthorityConfig {
	return control.AuthorityConfig{Edge: control.Edge{Hosts: []control.Host{binding(host, to)}}, Members: []control.Member{member(1, host, insiders)}}
}

func where(dimension int, value uint64, verdict uint32) wildcard.Rule {
	rule := wildcard.Rule{Box: control.FlowSpace(), Action: verdict}
	rule.Lo[dimension], rule.Hi[dimension] = value, value
	return rule
}

func always(verdict uint32) []wildcard.Rule {
	return []wildcard.Rule{{Box: control.FlowSpace(), Action: verdict}}
}

func policy() []wildcard.Rule {
	return append([]wildcard.Rule{
		where(control.SrcClass, outsiders, control.Deny), where(control.DstClass, outsiders, control.Deny),
		where(control.DstPort, allowed, control.Allow), where(control.DstPort, oneWay, control.OneWay), where(control.DstPort, web, control.Redirect),
		where(control.DstPort, packet.ICMPEcho, control.Allow),
	}, always(control.Deny)...)
}

// prepare gives every switch a generation, in which all hosts are insiders.
func (r *row) prepare(id uint64, access []wildcard.Rule) {
	for i, n := range r.nodes {
		part := control.Part{Box: control.FlowSpace(), Authorities: []packet.MAC{switchID(r.authority)}}
		if i == r.authority {
			part.Rules = [control.RuleSets][]wildcard.Rule{access, always(0)}
		}
		o := control.AuthorityConfig{Prepare: &control.Generation{ID: id, Lines: []string{fmt.Sprint("p:", id)}, Parts: []control.Part{part}}}
		for host := range places {
			o.Members = append(o.Members, member(id, host, insiders))
		}
		must(r.t, n.core.Obey(&o))
	}
}

func (r *row) tick(now time.Duration) {
	for _, n := range r.nodes {
		n.Tick(now)
	}
}

func (r *row) drops() (sums [flow.Drops]uint64) {
	for _, n := range r.nodes {
		for reason := range flow.Drops {
			sums[reason] += n.Drops(reason)
		}
	}
	return sums
}

// fate lets frames arrive, and says where they left the row or why they were dropped.
func (r *row) fate(in spot, frames ...[]byte) string {
	var fates []string
	var carry func(spot, []byte)
	carry = func(in spot, frame []byte) {
		for _, s := range append([]datapath.Sent{}, r.nodes[in.sw].Pass(in.port, frame)...) {
			if s.Port >= left {
				carry(spot{in.sw, s.Port}.far(), s.Frame)
			} else {
				fates = append(fates, fmt.Sprintf("s%d:%v", in.sw, s.Port))
			}
		}
	}
	before := r.drops()
	for _, frame := range frames {
		carry(in, frame)
	}
	for reason, count := range r.drops() {
		if count != before[reason] {
			fates = append(fates, flow.Drop(reason).String())
		}
	}
	return strings.Join(fates, " ")
}

// expectAt sends a frame three times: for the authority, a cache rule and the flow table.
func (r *row) expectAt(what string, in spot, frame []byte, want any) {
	r.t.Helper()
	for try := range 3 {
		if got := r.fate(in, frame); got != fmt.Sprint(want) {
			r.t.Errorf("%s, try %d: %q, want %q", what, try+1, got, want)
		}
	}
}

// expect sends a frame from its sender's port. want is a place or a flow.Drop.
func (r *row) expect(what string, frame []byte, want any) {
	r.t.Helper()
	r.expectAt(what, places[int(packet.Ethernet(frame).Src()[5])], frame, want)
}

func request(from, to int, port uint16) []byte {
	return packettest.Spec(from, to, packet.ProtoUDP, ephemeral, port).Frame()
}

func reply(from, to int, port uint16) []byte {
	return packettest.Spec(from, to, packet.ProtoUDP, port, ephemeral).Frame()
}

func tcp(from, to int, srcPort, dstPort uint16, flags uint8) []byte {
	s := packettest.Spec(from, to, packet.ProtoTCP, srcPort, dstPort)
	s.Flags = flags
	return s.Frame()
}

// unreachable is an ICMP error about a frame.
func unreachable(from, to int, about []byte) []byte {
	s := packettest.Spec(from, to, packet.ProtoICMP, 3, 3)
	s.Payload = append(make([]byte, 4), about[packet.EthernetLen:]...)
	return s.Frame()
}

// wrapped is a frame as the first switch would send it to another.
func wrapped(to int, purpose uint8, generation uint16, frame []byte) []byte {
	return append(packet.Fabric{Dst: switchID(to), Src: switchID(0), Hops: 9, Purpose: purpose, Group: generation}.Append(nil), frame...)
}
