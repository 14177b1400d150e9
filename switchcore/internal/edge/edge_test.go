package edge_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/switchcore/internal/edge"
)

// What can become of a frame, apart from a drop.
const data, controller, answered = "data", "controller", "answered"

// Hosts are on ports 1 and 2. The other two stand for the core and the controller.
const dataPort, controllerPort flow.Port = 3, 4

// The test hosts. The gateway shares alice's port, and remote has that port's number on another switch.
const alice, bob, gateway, remote, blocked, stranger = 1, 2, 3, 4, 5, 6

var (
	here, elsewhere = packet.MAC{6, 5: 1}, packet.MAC{6, 5: 2}
	subnets         = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("fd00::/64")}
	outside         = netip.MustParseAddr("192.0.2.1")
)

// core is a datapath.Core that only decides.
type core func(*datapath.Query)

func (c core) Decide(q *datapath.Query) { c(q) }
func (core) Port(flow.Port, bool)       {}
func (core) Tick(time.Duration)         {}

type rig struct {
	*datapath.Simulator
	t       *testing.T
	edge    *edge.Edge
	decided int // frames that missed the flow table
}

func bound(n int, at packet.MAC, port flow.Port) control.Host {
	return control.Host{MAC: packettest.MAC(n), Switch: at, Port: port, IPs: []netip.Addr{packettest.IP(n), packettest.IP6(n)}, Gateway: n == gateway}
}

func everyone() []control.Host {
	return []control.Host{bound(alice, here, 1), bound(bob, here, 2), bound(gateway, here, 1), bound(remote, elsewhere, 1), bound(blocked, here, 2)}
}

func whole(hosts ...control.Host) control.Edge {
	return control.Edge{Whole: true, Inside: subnets, Hosts: hosts}
}

func some(hosts ...control.Host) control.Edge { return control.Edge{Hosts: hosts} }

func newRig(t *testing.T) *rig {
	sim, err := datapath.NewSimulator(64)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sim.Close)
	r := &rig{Simulator: sim, t: t}
	r.edge = edge.New(sim.Cache(), here, core(func(q *datapath.Query) {
		if q.Key.In() == 2 {
			q.Read(flow.EthSrc)
			if q.Key.MAC(flow.EthSrc) == packettest.MAC(blocked) {
				q.Drop = flow.DropBlocked
				return
			}
		}
		q.Do(flow.Output(controllerPort))
	}))
	sim.Cache().Enable(datapath.Features{Unwrap: true})
	sim.SetCore(core(func(q *datapath.Query) {
		r.decided++
		if h, _ := r.edge.Admit(q); h != nil {
			q.Do(flow.Output(dataPort))
		}
	}))
	for n := range controllerPort {
		if err := sim.SetPort(n+1, true); err != nil {
			t.Fatal(err)
		}
	}
	r.apply(whole(everyone()...))
	return r
}

// apply returns the numbers of the hosts that were reported as changed.
func (r *rig) apply(l control.Edge) (changed []int) {
	r.edge.Apply(&l, func(mac packet.MAC) { changed = append(changed, int(mac[5])) })
	slices.Sort(changed)
	return changed
}

// fate says where a frame went, or why it was dropped.
func (r *rig) fate(in flow.Port, frame []byte) (fate string) {
	var before [flow.Drops]uint64
	for reason := range flow.Drops {
		before[reason] = r.Drops(reason)
	}
	for _, s := range r.Pass(in, frame) {
		fate += map[flow.Port]string{in: answered, dataPort: data, controllerPort: controller}[s.Port]
	}
	for reason := range flow.Drops {
		if r.Drops(reason) != before[reason] {
			fate += reason.String()
		}
	}
	return fate
}

func (r *rig) expect(what string, in flow.Port, frame []byte, want string) {
	r.t.Helper()
	if got := r.fate(in, frame); got != want {
		r.t.Errorf("%s: %q, want %q", what, got, want)
	}
}

func edited(sender int, src netip.Addr, edit func(*packet.Spec)) []byte {
	s := packettest.Spec(sender, bob, packet.ProtoUDP, 999, 7000)
	if s.Src = src; src.Is6() {
		s.Dst = packettest.IP6(bob)
	}
	edit(&s)
	return s.Frame()
}

func from(sender int, src netip.Addr) []byte { return edited(sender, src, func(*packet.Spec) {}) }

func own(sender int) []byte { return from(sender, packettest.IP(sender)) }

func ask(sender int, src, sought netip.Addr) []byte {
	return packet.Solicit(packet.Station{MAC: packettest.MAC(sender), IP: src}, sought)
}

// Each frame follows each other, so that an answer which is cached too widely shows.
func TestAFramesFateDoesNotDependOnTheFrameBefore(t *testing.T) {
	ip, ip6 := packettest.IP, packettest.IP6
	alices := func(edit func(*packet.Spec)) []byte { return edited(alice, ip(alice), edit) }
	ethernet := func(sender int, kind packet.EtherType) []byte {
		return append(packet.AppendEthernet(nil, packettest.MAC(bob), packettest.MAC(sender), kind), make([]byte, 46)...)
	}
	badSource := flow.DropBadSource.String()
	cases := map[string]struct {
		frame []byte
		want  string
	}{
		"IPv4":                          {own(alice), data},
		"IPv6":                          {from(alice, ip6(alice)), data},
		"no IP":                         {ethernet(alice, 0x88f7), data},
		"a stranger":                    {own(stranger), controller},
		"a stranger without IP":         {ethernet(stranger, 0x88f7), controller},
		"a host of another port":        {own(bob), controller},
		"a host of another switch":      {own(remote), controller},
		"cut short":                     {own(alice)[:packet.EthernetLen+packet.IPv4Len+4], flow.DropMalformed.String()},
		"in a fabric header":            {append(packet.Fabric{Src: elsewhere}.Append(nil), own(alice)...), flow.DropForged.String()},
		"in a steering header":          {append(packet.Steered{Src: elsewhere}.Append(nil), own(alice)...), flow.DropForged.String()},
		"from the controller's address": {alices(func(s *packet.Spec) { s.SrcMAC = guard.ControllerMAC }), badSource},
		"to LLDP's address":             {alices(func(s *packet.Spec) { s.DstMAC = packet.MAC{1, 0x80, 0xc2, 0, 0, 0xe} }), flow.DropReserved.String()},
		"tagged":                        {packet.InsertTag(own(alice), packet.TypeVLAN, 5), flow.DropVLAN.String()},
		"a broadcast":                   {alices(func(s *packet.Spec) { s.DstMAC = packet.Broadcast }), flow.DropGroup.String()},
		"for the controller":            {alices(func(s *packet.Spec) { s.DstMAC = guard.ControllerMAC }), controller},
		"DHCP":                          {alices(func(s *packet.Spec) { s.DstPort = 67 }), controller},
		"TCP to DHCP's port":            {alices(func(s *packet.Spec) { s.Proto, s.DstPort = packet.ProtoTCP, 67 }), data},
		"an ICMPv6 echo":                {edited(alice, ip6(alice), func(s *packet.Spec) { s.Proto, s.SrcPort = packet.ProtoICMPv6, packet.ICMPv6Echo }), data},
		"a router advertisement":        {edited(alice, ip6(alice), func(s *packet.Spec) { s.Proto, s.SrcPort = packet.ProtoICMPv6, 134 }), controller},
		"another's IPv4 source":         {from(alice, ip(bob)), badSource},
		"a free IPv4 source":            {from(alice, ip(99)), badSource},
		"another's IPv6 source":         {from(alice, ip6(bob)), badSource},
		"a free IPv6 source":            {from(alice, ip6(99)), controller},
		"an outside IPv6 source":        {from(alice, netip.MustParseAddr("2001:db8::1")), badSource},
		"an outside source":             {from(alice, outside), badSource},
		"the gateway, from outside":     {from(gateway, outside), data},
		"the gateway, from inside":      {from(gateway, ip(bob)), badSource},
		"ARP":                           {ask(alice, ip(alice), ip(bob)), answered},
		"a solicitation":                {ask(alice, ip6(alice), ip6(bob)), answered},
		"ARP for nobody":                {ask(alice, ip(alice), ip(99)), controller},
		"a solicitation for nobody":     {ask(alice, ip6(alice), netip.MustParseAddr("fd00::1:0:0:2")), controller},
		"ARP for its own address":       {ask(alice, ip(alice), ip(alice)), controller},
		"ARP from another's address":    {ask(alice, ip(remote), ip(bob)), controller},
		"an ARP probe":                  {ask(alice, netip.IPv4Unspecified(), ip(bob)), controller},
		"ARP from a stranger":           {ask(stranger, ip(stranger), ip(bob)), controller},
	}
	r := newRig(t)
	for before, first := range cases {
		for name, second := range cases {
			r.Cache().Flush()
			r.Pass(1, first.frame)
			r.expect(name+" after "+before, 1, second.frame, second.want)
		}
	}
}

func TestABlockedHostReachesNobody(t *testing.T) {
	r := newRig(t)
	r.expect("data", 2, own(blocked), flow.DropBlocked.String())
	r.expect("ARP", 2, ask(blocked, packettest.IP(blocked), packettest.IP(alice)), flow.DropBlocked.String())
}

// A core decides on the whole flow, so no other flow may share its answer.
func TestEachFlowIsDecidedOnce(t *testing.T) {
	for _, ip := range []func(int) netip.Addr{packettest.IP, packettest.IP6} {
		r := newRig(t)
		for name, edit := range map[string]func(*packet.Spec){
			"nothing":          func(*packet.Spec) {},
			"destination MAC":  func(s *packet.Spec) { s.DstMAC = packettest.MAC(remote) },
			"destination":      func(s *packet.Spec) { s.Dst = ip(remote) },
			"protocol":         func(s *packet.Spec) { s.Proto = packet.ProtoTCP },
			"source port":      func(s *packet.Spec) { s.SrcPort++ },
			"destination port": func(s *packet.Spec) { s.DstPort++ },
		} {
			r.decided = 0
			for range 2 {
				r.expect(name, 1, edited(alice, ip(alice), edit), data)
			}
			if r.decided != 1 {
				t.Errorf("from %v, with %s changed: %d decisions", ip(alice), name, r.decided)
			}
		}
	}
}

func TestNoAnswerOutlivesItsBindings(t *testing.T) {
	ip, ip6 := packettest.IP, packettest.IP6
	with := func(h control.Host, ips ...netip.Addr) control.Host {
		h.IPs = ips
		return h
	}
	demoted, wider := bound(gateway, here, 1), whole(everyone()...)
	demoted.Gateway, wider.Inside = false, append(slices.Clone(subnets), netip.PrefixFrom(outside, 32))
	gone, badSource := control.Host{MAC: packettest.MAC(bob)}, flow.DropBadSource.String()
	for name, c := range map[string]struct {
		change        control.Edge
		frame         []byte
		before, after string
		changed       []int
	}{
		"a host is bound":            {some(bound(stranger, here, 1)), own(stranger), controller, data, []int{stranger}},
		"a host goes":                {some(control.Host{MAC: packettest.MAC(alice)}), own(alice), data, controller, []int{alice}},
		"it moves to another port":   {some(bound(alice, here, 2)), own(alice), data, controller, []int{alice}},
		"it moves to another switch": {some(bound(alice, elsewhere, 1)), own(alice), data, controller, []int{alice}},
		"it loses its address":       {some(with(bound(alice, here, 1))), own(alice), data, badSource, []int{alice}},
		"it is bound as before":      {some(bound(alice, here, 1)), own(alice), data, data, []int{alice}},
		"a gateway is one no longer": {some(demoted), from(gateway, outside), data, badSource, []int{gateway}},
		"another takes an address":   {some(with(bound(bob, here, 2), ip6(99))), from(alice, ip6(99)), controller, badSource, []int{bob}},
		"an address's owner goes":    {some(gone), ask(alice, ip(alice), ip(bob)), answered, controller, []int{bob}},
		"it goes, addresses listed":  {some(bound(bob, here, 0)), ask(alice, ip(alice), ip(bob)), answered, controller, []int{bob}},
		"its former owner goes":      {some(with(bound(stranger, here, 2), ip(bob)), gone), ask(alice, ip(alice), ip(bob)), answered, answered, []int{bob, stranger}},
		"a part names no subnets":    {some(), from(gateway, ip(99)), badSource, badSource, nil},
		"a whole list omits a host":  {whole(everyone()[1:]...), own(alice), data, controller, []int{alice}},
		"a whole list moves a host":  {whole(append(everyone()[1:], bound(alice, here, 2))...), own(alice), data, controller, []int{alice}},
		"a whole list is the same":   {whole(everyone()...), own(alice), data, data, nil},
		"the subnets grow":           {wider, from(gateway, outside), data, badSource, nil},
	} {
		r := newRig(t)
		r.expect("before "+name, 1, c.frame, c.before)
		if changed := r.apply(c.change); !slices.Equal(changed, c.changed) {
			t.Errorf("%s: hosts %v are reported as changed, want %v", name, changed, c.changed)
		}
		r.expect("after "+name, 1, c.frame, c.after)
	}
}

func TestAHostThatHasGoneTakesNoRoom(t *testing.T) {
	r := newRig(t)
	r.apply(whole(bound(alice, here, 1)))
	if r.edge.Len() != 1 {
		t.Errorf("%d hosts are held", r.edge.Len())
	}
}

func TestRevokeWithdrawsOneHostsAnswers(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct{ revoked, decided int }{{alice, 1}, {bob, 1}, {stranger, 1}, {alice, 2}} {
		r.edge.Revoke(packettest.MAC(c.revoked))
		if r.Pass(1, own(alice)); r.decided != c.decided {
			t.Errorf("%d decisions after host %d was revoked, want %d", r.decided, c.revoked, c.decided)
		}
	}
}

func TestAnAnswerNamesTheOwnerAndOnlyTheGatewayAsRouter(t *testing.T) {
	r := newRig(t)
	station := func(n int) packet.Station { return packet.Station{MAC: packettest.MAC(n), IP: packettest.IP6(n)} }
	for _, owner := range []int{remote, gateway} {
		question := packet.Solicit(station(alice), packettest.IP6(owner))
		if _, err := r.Trace(1, question); err != nil || len(r.Drain()) != 0 {
			t.Errorf("a trace sent a frame, or failed: %v", err)
		}
		if sent := r.Pass(1, question); len(sent) != 1 || !bytes.Equal(sent[0].Frame, packet.Advertise(station(owner), station(alice), owner == gateway)) {
			t.Errorf("the answer for host %d is %x", owner, sent)
		}
	}
}
