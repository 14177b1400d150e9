package policycore

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

const firewalls = `
chains: {web: {from: s0:3, dst: 10.0.0.2, port: 80, via: fw}}
middleboxes:
  a: {type: fw, at: [s1:4, s1:5]}
  b: {type: fw, at: [s2:4, s2:5]}
`

// spread sends flows both ways, and returns the way of each.
func spread(n *network, first uint16) (ways []string) {
	n.t.Helper()
	for port := first; port < first+40; port++ {
		ways = append(ways, n.send(client, request(port, 80)))
		n.expect(server, reply(port, 80), ways[len(ways)-1])
	}
	return ways
}

func distinct(ways []string) string {
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(ways))), ", ")
}

func (n *network) expectSpread(first uint16, want string) {
	n.t.Helper()
	if got := distinct(spread(n, first)); got != want {
		n.t.Errorf("flows went %q, want %q", got, want)
	}
}

func TestInstancesShareFlowsAndFailOver(t *testing.T) {
	n := newNetwork(t, firewalls+"  c: {type: fw, at: [s2:6, s2:7], standby: true}")
	n.expectSpread(2000, "a host, b host")
	n.expect(client, request(2000, 22), "host")
	n.carrier(spot{1, 5}, false) // only s1 knows
	n.expectSpread(2000, "b host")
	if s := n.switches[1].Status(); s.Boxes[0].State != "dead" || s.Boxes[0].Redirected == 0 || n.switches[0].Status().Chains[0].Requests != 80 {
		t.Errorf("status %+v", s)
	}
	n.switches[2].SetFailed("b", true) // each redirects to the other
	n.expect(client, request(2000, 80), "")
	n.dropped(flow.DropRedirects)
	plan := n.switches[0].Order().Active
	n.apply(chain.Order{Active: plan, Dead: []string{"a", "b"}}, 0, 1, 2)
	n.expectSpread(2000, "c host")
	n.apply(chain.Order{Active: plan, Dead: []string{"a", "b", "c"}}, 0, 1, 2)
	n.expectSpread(2000, "")
	n.dropped(flow.DropNoInstance)
}

func TestStatefulFlowsStayPut(t *testing.T) {
	text := strings.ReplaceAll(firewalls, "type: fw", "type: fw, stateful: true")
	n := newNetwork(t, text)
	var before []string
	for port := range uint16(40) { // the replies come only after the change
		before = append(before, n.send(client, request(2000+port, 80)))
	}
	c := parse(t, strings.Replace(text, "a: {", "a: {drain: true, ", 1)+"  c: {type: fw, stateful: true, at: [s0:4, s0:5]}")
	n.plug(c)
	n.apply(chain.Order{Active: &chain.Plan{Version: 2, Chains: c.Chains, Boxes: c.Boxes}}, 0, 1, 2)
	if after := spread(n, 2000); !slices.Equal(before, after) {
		t.Errorf("flows moved from %q to %q", before, after)
	}
	n.expectSpread(3000, "b host, c host")
	if n.switches[0].Simulator.Tick(time.Second); n.switches[0].Status().Pinned == 0 {
		t.Error("nothing is pinned")
	}
	if n.switches[0].Simulator.Tick(3 * time.Hour); n.switches[0].Status().Pinned != 0 {
		t.Error("idle flows stay pinned")
	}
}

func TestUnusualFramesFollowTheChainOrAreDropped(t *testing.T) {
	n := newNetwork(t, "chains: {web: {from: s0:3, dst: 10.0.0.2, port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s1:5]}}")
	plain, everyone := request(2000, 80), packet.MACFrom(1<<48-1)
	changed := func(change func(*packet.Spec)) []byte {
		s := packettest.Spec(1, 2, packet.ProtoTCP, 2000, 80)
		change(&s)
		return s.Frame()
	}
	wrapped := append(packet.Steered{Dst: packettest.MAC(2), Src: packettest.MAC(1), Info: 1}.Append(nil), plain...)
	for _, frame := range [][]byte{
		wrapped, packet.InsertTag(slices.Clone(wrapped), packet.TypeVLAN, 0), append(packet.Fabric{}.Append(nil), plain...), plain[:40],
		changed(func(s *packet.Spec) { s.DstMAC = everyone }),
		changed(func(s *packet.Spec) { s.DstMAC = chain.Address("fw", 1) }),
		changed(func(s *packet.Spec) { s.Src, s.Dst = packettest.IP6(1), packettest.IP6(2) }),
	} {
		n.expect(client, frame, "")
	}
	n.dropped(flow.DropForged)
	n.expect(client, packet.InsertTag(packet.InsertTag(slices.Clone(plain), packet.TypeVLAN, 5), packet.TypeSVLAN, 6), "fw host")
	n.expect(spot{1, 2}, plain, "fw host") // from a switch that did not steer it
	n.expect(client, changed(func(s *packet.Spec) { s.DstMAC, s.Dst = everyone, netip.MustParseAddr("255.255.255.255") }), "host")
	pieces := packettest.Fragments(changed(func(s *packet.Spec) { s.Payload = make([]byte, 100) }), 7, 64)
	n.expect(client, pieces[1], "")
	n.expect(client, pieces[0], "fw host, fw host")
}

func TestSegmentsAndHashHints(t *testing.T) {
	n := newNetwork(t, `
chains:
  front: {from: s0:3, dst: 10.0.0.99, port: 80, via: [fw, lb]}
  back: {after: lb, dst: 10.0.0.2, port: 80, via: ids}
middleboxes:
  fw: {at: [s0:4, s0:5]}
  lb1: {type: lb, at: s1:4, mac: "02:00:00:00:01:01", rewrite-mac: true, rewrites: dst}
  lb2: {type: lb, at: s2:4, mac: "02:00:00:00:01:02", hop: mac, rewrites: dst}
  ids: {at: [s1:5, s1:5], vlan: [10, 11]}`)
	var ways []string
	for port := range uint16(20) {
		there, back := packettest.Spec(1, 99, packet.ProtoTCP, 2000+port, 80), packettest.Spec(2, 1, packet.ProtoTCP, 80, 2000+port)
		boxes := func(after packet.Spec) func(*trip) {
			return func(u *trip) {
				if u.at == (spot{1, 5}) {
					u.frame[15] ^= 1 // to the other VLAN
				} else if u.at.port == 4 && u.at.sw > 0 {
					after.SrcMAC = packet.Ethernet(u.frame).Dst()
					if u.frame = after.Frame(); after.SrcMAC != packettest.MAC(0x100+u.at.sw) {
						u.frame = nil // a balancer ignores frames for others
					}
				}
			}
		}
		way := n.run(trip{at: client, frame: there.Frame()}, boxes(packettest.Spec(1, 2, packet.ProtoTCP, 2000+port, 80)))
		home := n.run(trip{at: server, frame: back.Frame()}, boxes(packettest.Spec(99, 1, packet.ProtoTCP, 80, 2000+port)))
		ways = append(ways, way+" / "+home)
	}
	if got := distinct(ways); got != "fw lb1 ids host / ids lb1 fw host, fw lb2 ids host / ids lb2 fw host" {
		t.Error(got)
	}
}

func TestAnnouncementsEndFloodingAndProbesReturn(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s2:4]}}")
	carry := func(sw int, out []datapath.Sent) {
		n.follow(trip{at: spot{sw: sw}}, slices.Clone(out), func(u trip, _ bool) { n.expect(u.at, u.frame, "") }, func(trip) { t.Error("a host got it") })
	}
	carry(1, n.switches[1].Simulator.Tick(time.Second))
	trace, err := n.switches[0].Trace(hostPort, request(2000, 80))
	if must(t, err); !trace.Cached || !strings.Contains(fmt.Sprint(trace.Steps), "middlebox fw") || strings.Count(trace.Actions, ":") != 2 {
		t.Errorf("want a cached wrap and output: %+v", trace)
	}
	probe := packettest.Spec(1, 2, packet.ProtoUDP, 9, 9)
	probe.SrcMAC, probe.DstMAC = chain.ProbeAddress("fw", 0), chain.ProbeAddress("fw", 1)
	if !n.switches[1].Probe("fw", 0, probe.Frame()) || n.switches[1].Probe("fw", 1, probe.Frame()) {
		t.Error("only the local leg can be probed")
	}
	if carry(1, n.switches[1].Drain()); fmt.Sprint(n.answers) != "[fw/1]" {
		t.Errorf("answers %v", n.answers)
	}
}

func TestBoxBehindARewriter(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: s1:4, hop: rewriter}}")
	s, err := datapath.NewSimulator(16)
	must(t, errors.Join(err, s.SetPort(1, true), s.SetPort(2, true)))
	defer s.Close()
	s.SetCore(NewRewriter(s.Cache(), RewriterLeg{1, 2, chain.Address("fw", 0)}))
	got := n.run(trip{at: client, frame: request(2000, 80)}, func(u *trip) {
		if in := s.Pass(1, u.frame); len(in) == 0 {
			u.frame = nil
		} else if !bytes.Equal(in[0].Frame, request(2000, 80)) {
			t.Errorf("the box got %x", in[0].Frame)
		} else {
			u.frame = s.Pass(2, in[0].Frame)[0].Frame
		}
	})
	if got != "fw host" {
		t.Error(got)
	}
}

// tunnel stands for a fabric core: ports 1 and 2 carry its header.
type tunnel struct{ Rewriter }

func (tunnel) Decide(q *datapath.Query) {
	q.Read(flow.FabricDst)
	switch {
	case !q.Has(packet.InFabric):
		q.Do(flow.Wrap(packet.Fabric{Dst: q.Key.MAC(flow.EthDst)}.Append(nil)), flow.Output(1))
	case q.Key.In() == 1:
		q.Do(flow.Unwrap(packet.FabricLen), flow.Output(4))
	default:
		q.Do(flow.Output(1))
	}
}

func TestInnerCoreWithItsOwnHeader(t *testing.T) {
	n := newNetwork(t, "chains: {web: {port: 80, via: fw}}\nmiddleboxes: {fw: {at: s2:4}}")
	n.link(2, true)
	frame, leg := request(2000, 80), chain.Address("fw", 0)
	both := slices.Concat(packet.Fabric{Dst: leg}.Append(nil), packet.Steered{Dst: leg, Src: packettest.MAC(1), Info: 1}.Append(nil), frame)
	for i, want := range [][]byte{both, both, frame} {
		n.switches[i].inner = tunnel{}
		out := n.switches[i].Pass(flow.Port(3-i), frame)
		if len(out) != 1 || !bytes.Equal(out[0].Frame, want) {
			t.Fatalf("s%d sent %x", i, out)
		}
		frame = want
	}
}
