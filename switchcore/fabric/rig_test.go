package fabric

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

const (
	tick      = 250 * time.Millisecond
	firstLink = 1000 // ports below it are for hosts
)

// network is simulated switches, the cables between them, and hosts.
type network struct {
	t      *testing.T
	random *rand.Rand
	now    time.Duration
	loss   float64 // of everything between switches
	nodes  []*node
	cables map[spot]spot
	mute   map[spot]bool // cables whose ends are not neighbors
	hosts  map[spot]*station
	// express takes messages straight to their switch, which saves most of the time.
	express bool
	wrap    func(*node) datapath.Core

	frames  []flight
	adverts []*flight
	pending map[spot]*flight
	crossed map[spot]int // by frames of hosts
	made    int
}

type node struct {
	*datapath.Simulator
	index    int
	core     *Core
	config   Config
	weight   uint8
	nextLink flow.Port
}

type spot struct {
	sw   int
	port flow.Port
}

type flight struct {
	to   spot
	data []byte
}

// station answers ARP and neighbor solicitations, and keeps what it hears.
type station struct {
	mac     packet.MAC
	ip, ip6 netip.Addr
	at      spot
	heard   [][]byte
}

func switchID(i int) packet.MAC { return packet.MACFrom(0x06_00_00_00_00_01 + uint64(i)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newNetwork(t *testing.T, seed uint64) *network {
	n := &network{t: t, random: rand.New(rand.NewPCG(seed, 1)), cables: map[spot]spot{}, mute: map[spot]bool{}, hosts: map[spot]*station{}, pending: map[spot]*flight{}, crossed: map[spot]int{}}
	t.Cleanup(func() {
		for _, s := range n.nodes {
			s.Close()
		}
	})
	return n
}

// ring adds switches in a ring, with so many more links at random.
func (n *network) ring(size, chords int) *network {
	for range size {
		n.add(1)
	}
	for i := range size {
		n.connect(i, (i+1)%size)
	}
	for range chords {
		a := n.random.IntN(size)
		n.connect(a, (a+1+n.random.IntN(size-1))%size)
	}
	n.run()
	return n
}

func (n *network) add(weight uint8) int {
	s := &node{index: len(n.nodes), weight: weight, nextLink: firstLink, config: Config{Ports: map[flow.Port]Port{}}}
	n.nodes = append(n.nodes, s)
	n.boot(s)
	return s.index
}

// boot starts a switch afresh, with a sequence number that may be too low.
func (n *network) boot(s *node) {
	if s.Simulator != nil {
		s.Close()
	}
	var err error
	s.Simulator, err = datapath.NewSimulator(256)
	must(n.t, err)
	s.Tick(n.now)
	m := mesh.New(s.Cache(), mesh.Config{ID: switchID(s.index), Name: fmt.Sprint("s", s.index), Weight: s.weight, Sequence: n.random.Uint64N(1 << 30), Send: func(to mesh.Peer, payload []byte) {
		far, ok := n.cables[spot{s.index, to.Port}]
		if !ok || n.lost(far, packet.MAC{}) {
			return
		}
		if n.pending[far] == nil { // messages are series of records, so they can be joined
			n.pending[far] = &flight{to: far}
			n.adverts = append(n.adverts, n.pending[far])
		}
		n.pending[far].data = append(n.pending[far].data, payload...)
	}})
	s.core = New(s.Cache(), m, s.config)
	if s.SetCore(s.core); n.wrap != nil {
		s.SetCore(n.wrap(s))
	}
}

func (n *network) carrier(at spot, up bool) {
	must(n.t, n.nodes[at.sw].SetPort(at.port, up))
	n.emit(at.sw, n.nodes[at.sw].Drain())
}

func (n *network) ends(a, b int) (spot, spot) {
	n.nodes[a].nextLink++
	from := spot{a, n.nodes[a].nextLink}
	n.nodes[b].nextLink++
	return from, spot{b, n.nodes[b].nextLink}
}

func (n *network) connect(a, b int) spot {
	from, to := n.ends(a, b)
	n.cable(from, to)
	n.greet(from, true)
	return from
}

func (n *network) cable(a, b spot) {
	n.cables[a], n.cables[b] = b, a
	n.carrier(a, true)
	n.carrier(b, true)
}

func (n *network) peer(at spot) mesh.Peer {
	return mesh.Peer{Port: at.port, ID: switchID(n.cables[at].sw), PeerPort: n.cables[at].port}
}

func (n *network) greet(a spot, up bool) {
	for _, at := range []spot{a, n.cables[a]} {
		n.nodes[at.sw].core.mesh.Link(n.peer(at), up)
		n.emit(at.sw, n.nodes[at.sw].Drain())
	}
}

func (n *network) cut(a spot) (b spot) {
	b = n.cables[a]
	n.carrier(a, false)
	n.carrier(b, false)
	n.greet(a, false)
	delete(n.cables, a)
	delete(n.cables, b)
	return b
}

func (n *network) links(sw int) (list []spot) {
	for p := flow.Port(firstLink); p <= n.nodes[sw].nextLink; p++ {
		if _, ok := n.cables[spot{sw, p}]; ok {
			list = append(list, spot{sw, p})
		}
	}
	return list
}

// restart is so quick that distant switches may never miss the switch.
func (n *network) restart(sw int) {
	ends := map[spot]spot{}
	links := n.links(sw)
	for _, at := range links {
		ends[at] = n.cut(at)
	}
	n.boot(n.nodes[sw])
	for _, at := range links {
		n.cable(at, ends[at])
		n.greet(at, true)
	}
	for at := range n.hosts {
		if at.sw == sw {
			n.carrier(at, true)
		}
	}
}

func (n *network) newStation() *station {
	n.made++
	hi, lo := byte(n.made>>8), byte(n.made)
	return &station{mac: packet.MAC{2, 0, 0, 0, hi, lo}, ip: netip.AddrFrom4([4]byte{10, 0, hi, lo}), ip6: netip.AddrFrom16([16]byte{0xfd, 14: hi, lo})}
}

// host plugs in a host that says nothing.
func (n *network) host(sw int, settings Port) *station {
	h := n.newStation()
	n.plug(h, sw, settings)
	return h
}

func (n *network) plug(h *station, sw int, settings Port) {
	delete(n.hosts, h.at) // its old port stays up, as behind a hub
	s := n.nodes[sw]
	h.at = spot{sw, flow.Port(1 + len(s.config.Ports))}
	n.hosts[h.at], s.config.Ports[h.at.port] = h, settings
	s.core.Configure(s.config)
	n.carrier(h.at, true)
}

func (n *network) configure(change func(*Config)) {
	for _, s := range n.nodes {
		change(&s.config)
		s.core.Configure(s.config)
	}
}

// lost does not depend on the order of frames, which follows that of maps.
func (n *network) lost(at spot, dst packet.MAC) bool {
	return float64(rendezvous.Score(uint64(n.now)+dst.Uint64(), uint64(at.sw)<<16|uint64(at.port))%1000) < 1000*n.loss
}

func (n *network) emit(sw int, sent []datapath.Sent) {
	for _, s := range sent {
		at, e := spot{sw, s.Port}, packet.Ethernet(s.Frame)
		if far, ok := n.cables[at]; ok && !n.lost(far, e.Dst()) {
			switch {
			case e.Dst() == beaconGroup:
			case packet.ReadFabric(e).Purpose != message:
				n.crossed[at]++
			case n.express:
				far = spot{int(e.Dst().Uint64() - switchID(0).Uint64()), firstLink + 1}
			}
			n.frames = append(n.frames, flight{far, e})
		} else if h := n.hosts[at]; h != nil && e.Dst() != beaconGroup {
			if answer := h.hear(e); answer != nil {
				n.frames = append(n.frames, flight{at, answer})
			}
		}
	}
}

func (h *station) hear(e packet.Ethernet) []byte {
	h.heard = append(h.heard, e)
	switch k := flow.KeyOf(e, 1); {
	case e.Dst() != h.mac && !e.Dst().IsGroup():
	case k.Type() == packet.TypeARP && k.Get(flow.ARPOp) == packet.ARPRequest && k.Addr(flow.ARPTargetIP) == h.ip:
		return packet.Advertise(packet.Station{MAC: h.mac, IP: h.ip}, packet.Station{MAC: e.Src(), IP: k.Addr(flow.ARPSenderIP)}, false)
	case k.Type() == packet.TypeIPv6 && k.Get(flow.ICMPv6Type) == packet.ICMPv6Solicit && k.Addr(flow.NDTarget) == h.ip6:
		return packet.Advertise(packet.Station{MAC: h.mac, IP: h.ip6}, packet.Station{MAC: e.Src(), IP: k.Addr(flow.IPv6Src)}, false)
	}
	return nil
}

// run delivers what is under way, in no time.
func (n *network) run() {
	for steps := 0; len(n.frames)+len(n.adverts) > 0; steps++ {
		if steps > 5e6 {
			n.t.Fatal("frames are looping")
		}
		if len(n.adverts) > 0 {
			f := n.adverts[0]
			n.adverts = n.adverts[1:]
			delete(n.pending, f.to)
			n.nodes[f.to.sw].core.mesh.Receive(n.peer(f.to), f.data)
			n.emit(f.to.sw, n.nodes[f.to.sw].Drain())
			continue
		}
		f := n.frames[0]
		n.frames = n.frames[1:]
		n.emit(f.to.sw, n.nodes[f.to.sw].Pass(f.to.port, f.data))
	}
}

func (n *network) wait(d time.Duration) {
	for end := n.now + d; n.now < end; n.run() {
		n.now += tick
		for _, s := range n.nodes {
			n.emit(s.index, s.Tick(n.now))
		}
	}
}

// send returns how many frames each host hears because of this one.
func (n *network) send(from *station, frame []byte) map[*station]int {
	for _, h := range n.hosts {
		h.heard = nil
	}
	clear(n.crossed)
	n.frames = append(n.frames, flight{from.at, frame})
	n.run()
	heard := map[*station]int{}
	for _, h := range n.hosts {
		if len(h.heard) > 0 {
			heard[h] = len(h.heard)
		}
	}
	return heard
}

// expect checks that each of some hosts hears one frame, and nobody else any.
func (n *network) expect(what string, from *station, frame []byte, hearers ...*station) {
	n.t.Helper()
	want := map[*station]int{}
	for _, h := range hearers {
		want[h]++
	}
	describe := func(heard map[*station]int) (list []string) {
		for h, count := range heard {
			list = append(list, fmt.Sprint(count, " at ", h.ip))
		}
		return list
	}
	if got := n.send(from, frame); !maps.Equal(got, want) {
		n.t.Fatalf("%s from %v: heard %v, want %v", what, from.ip, describe(got), describe(want))
	}
}

// hops is the links that the last frame and its answers crossed.
func (n *network) hops() (total int) {
	for _, count := range n.crossed {
		total += count
	}
	return total
}

func (n *network) drops(reason flow.Drop) (total uint64) {
	for _, s := range n.nodes {
		total += s.Drops(reason)
	}
	return total
}

func (h *station) to(other *station) []byte {
	return packet.Spec{DstMAC: other.mac, SrcMAC: h.mac, Src: h.ip, Dst: other.ip, Proto: packet.ProtoUDP, SrcPort: 1000, DstPort: 80}.Frame()
}

func (h *station) shout() []byte {
	return h.to(&station{mac: packet.MAC{1, 0, 0x5e, 0, 0, 251}, ip: netip.MustParseAddr("224.0.0.251")})
}

func (h *station) ask(ip netip.Addr) []byte {
	if ip.Is4() {
		return packet.Solicit(packet.Station{MAC: h.mac, IP: h.ip}, ip)
	}
	return packet.Solicit(packet.Station{MAC: h.mac, IP: h.ip6}, ip)
}

func (n *network) introduce(hosts ...*station) {
	for _, h := range hosts {
		n.send(h, h.ask(h.ip))
		n.send(h, h.ask(h.ip6))
	}
}

// populate gives each switch a host that has spoken.
func (n *network) populate() (hosts []*station) {
	for sw := range n.nodes {
		hosts = append(hosts, n.host(sw, Port{}))
	}
	n.wait(time.Second)
	n.introduce(hosts...)
	return hosts
}

func except(hosts []*station, h *station) []*station {
	return slices.DeleteFunc(slices.Clone(hosts), func(other *station) bool { return other == h })
}

// expectAllPairs checks that every host reaches every other by a shortest path,
// and that only broadcasts are flooded.
func (n *network) expectAllPairs(hosts []*station) {
	n.t.Helper()
	for _, a := range hosts {
		n.expect("a broadcast", a, a.shout(), except(hosts, a)...)
		distances := map[int]int{a.at.sw: 0}
		for queue := []int{a.at.sw}; len(queue) > 0; queue = queue[1:] {
			for _, at := range n.links(queue[0]) {
				if _, seen := distances[n.cables[at].sw]; !seen && !n.mute[at] {
					distances[n.cables[at].sw], queue = distances[at.sw]+1, append(queue, n.cables[at].sw)
				}
			}
		}
		for _, b := range except(hosts, a) {
			n.expect("ARP", a, a.ask(b.ip), a, b)
			n.expect("a solicitation", a, a.ask(b.ip6), a, b)
			for range 8 { // until a stale cache has been corrected
				if n.expect("a frame", a, a.to(b), b); n.hops() == distances[b.at.sw] {
					break
				}
			}
			if !bytes.Equal(b.heard[0], a.to(b)) || n.hops() != distances[b.at.sw] {
				n.t.Fatalf("%v to %v: %d hops for a distance of %d, arriving as %x", a.ip, b.ip, n.hops(), distances[b.at.sw], b.heard[0])
			}
		}
	}
}
