package simulation

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var seeds = flag.Uint64("seeds", 6, "how many seeds the random network is run with")

// Even seeds write policies that every mode supports, and odd ones add waypoints.
func TestARandomNetworkKeepsToThePolicyInForce(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			list := [][]registry.Mode{modes, steering}[seed%2]
			var first []string
			for _, mode := range list {
				t.Run(string(mode), func(t *testing.T) {
					transcript := runRandom(t, mode, seed)
					if first == nil {
						first = transcript
					} else if !slices.Equal(transcript, first) {
						t.Errorf("it disagrees with %s", list[0])
					}
				})
			}
		})
	}
}

// A version is the files as they were at some time.
type version struct {
	files
	*enforce.Network
}

// trial is a world under random events. Its oracle knows only the files and what hosts have sent.
type trial struct {
	*world
	random    *rand.Rand
	waypoints bool
	history   []string
	// inForce has the latest files, and any others that no command has yet reported to be replaced.
	inForce  []*version
	requests []*probe
	nextPort uint16
	arrivals int
}

func pick[T any](random *rand.Rand, list ...T) T { return list[random.IntN(len(list))] }

func (t *trial) randomFiles() (f files) {
	actions := []string{"allow()", "allow()", "allow()", "deny()"}
	if t.waypoints {
		actions = append(actions, `waypoint("fw")`, `waypoint("ids", "fw")`)
		f.swapped = t.random.IntN(3) == 0
	}
	for i := range 3 + t.random.IntN(5) {
		var atoms []string
		for range 1 + t.random.IntN(2) {
			host := pick(t.random, "h1", "h2", "h3", "h4", "h5", "outside")
			atoms = append(atoms, pick(t.random, "", "", "!")+pick(t.random, `hsrc("`+host+`")`, `hdst("`+host+`")`, `in("staff", HSRC)`, `in("staff", HDST)`,
				`apsrc("`+pick(t.random, "s0", "s1")+`")`, `tpdst("`+pick(t.random, "tcp/80", "udp/53", "70-90")+`")`))
		}
		f.policy += fmt.Sprintf("layer l%d\n%s <= %s\n", i, pick(t.random, actions...), strings.Join(atoms, " ^ "))
		if t.random.IntN(8) == 0 {
			f.policy += fmt.Sprintf("deny() <= isConnResponse() ^ hsrc(\"h%d\")\n", 1+t.random.IntN(hostCount))
		}
	}
	return f
}

func runRandom(test *testing.T, mode registry.Mode, seed uint64) (transcript []string) {
	t := &trial{random: rand.New(rand.NewPCG(seed, 0)), waypoints: seed%2 == 1, nextPort: 1024}
	f := t.randomFiles()
	t.world = newWorld(test, mode, seed, f)
	t.inForce, t.arrived = []*version{{f, t.load(f)}}, t.judge
	defer func() {
		if t.Failed() {
			t.Logf("the last events:\n%s\nthe last policy:\n%s", strings.Join(t.history[max(len(t.history)-12, 0):], "\n"), t.files.policy)
		}
	}()
	for range 5 {
		for range 25 {
			t.disturb()
			for range 8 {
				t.sendSomething()
				for range t.order.IntN(12) {
					t.step()
				}
			}
			t.wait(time.Duration(t.random.IntN(12)) * tick)
		}
		t.note("all is mended")
		t.heal()
		t.replaced()
		t.wait(3 * time.Second) // for denials to expire
		for range 12 {
			transcript = append(transcript, t.converse())
		}
	}
	if t.arrivals < 30 {
		t.Errorf("only %d frames arrived, which shows little", t.arrivals)
	}
	return transcript
}

func (t *trial) note(format string, args ...any) {
	t.history = append(t.history, fmt.Sprintf("%v: ", t.now)+fmt.Sprintf(format, args...))
}

func (t *trial) replaced() { t.inForce = t.inForce[len(t.inForce)-1:] }

func (t *trial) disturb() {
	n, cable, h := pick(t.random, t.nodes[:]...), pick(t.random, cables...), t.hosts[lastPinned+1+t.random.IntN(hostCount-lastPinned)]
	leg, f, coin := boxes[pick(t.random, "box1", "box2", "box3")][0], t.randomFiles(), t.random.IntN(2) == 0
	switch t.random.IntN(14) {
	case 0, 1, 2:
		t.reloadUnderTraffic(f)
	case 3:
		t.note("the controller stops")
		t.stopController()
	case 4:
		t.note("%s restarts", n.name())
		n.boot()
		t.recable()
		n.connect()
	case 5:
		t.note("%s loses the controller", n.name())
		n.disconnect()
	case 6:
		t.note("%s is revoked", n.name())
		t.drain()
		t.revoke(n)
	case 7:
		at := pick(t.random, cable[0], cable[0], leg, h.at())
		t.note("%v goes down or up", at)
		t.setDown(at, !t.down[at])
	case 8, 9:
		t.note("h%d moves to %s; its old port goes down: %t", h.number, n.name(), coin)
		t.wait(1100 * time.Millisecond) // so that no frame is held that it sent from its old place
		t.setDown(h.at(), coin)
		h.node = n.index
		t.setDown(h.at(), false)
		t.announce(h)
	default:
		t.note("the controller and the switches connect")
		if t.controller == nil {
			t.startController()
		}
		for _, n := range t.nodes {
			n.connect()
		}
	}
}

// reloadUnderTraffic takes the old files for replaced only if the command would exit with 0.
func (t *trial) reloadUnderTraffic(f files) {
	t.note("a reload starts")
	next := &version{f, t.load(f)}
	t.inForce = append(t.inForce, next)
	for _, p := range t.probes[max(len(t.probes)-100, 0):] { // which may be under way, or held
		p.policies = append(p.policies, next)
	}
	t.apply(f)
	for range 8 {
		t.sendSomething()
		t.step()
	}
	// A switch that has been away since before this controller started keeps its old rules, unknown to it.
	unseen := func(n *node) bool {
		return n.link == nil && !n.revoked && t.controller.env.Sessions.Switch(n.name()).Ports == nil
	}
	if t.controller != nil && t.settle() == nil && !slices.ContainsFunc(t.nodes[:], unseen) {
		t.note("the reload has returned")
		t.replaced()
	}
}

// fresh is the first packet of a flow that has not been seen before.
func (t *trial) fresh() (from, to int, s packet.Spec) {
	from = 1 + t.random.IntN(hostCount)
	to = 1 + (from+t.random.IntN(hostCount-1))%hostCount
	s = pick(t.random, udp, syn)(from, to, pick[uint16](t.random, 53, 80, 85, 443))
	t.nextPort++
	s.SrcPort = t.nextPort
	switch t.random.IntN(4) {
	case 0:
		s = over6(s)
	case 1:
		if to == gateway {
			s.Dst = outside
		} else if from == gateway {
			s.Src = outside
		}
	}
	return from, to, s
}

func (t *trial) start(from int, s packet.Spec) *probe {
	p := t.launch(from, s, nil)
	p.policies = slices.Clone(t.inForce)
	return p
}

func senderOf(s packet.Spec) int { return int(s.SrcMAC[5]) }

func (t *trial) sendSomething() {
	from, _, s := t.fresh()
	choice, old := t.random.IntN(16), s
	if recent := t.requests[max(len(t.requests)-30, 0):]; len(recent) > 0 {
		old = pick(t.random, recent...).Spec
		old.Payload = nil
	}
	switch choice {
	case 0, 1, 2, 3:
		t.requests = append(t.requests, t.start(from, s))
	case 4, 5, 6:
		old.Flags = packet.ACK
		t.requests = append(t.requests, t.start(senderOf(old), old))
	case 7, 8, 9, 10:
		t.requests = append(t.requests, t.start(senderOf(replyTo(old)), replyTo(old)))
	case 11:
		t.requests = append(t.requests, t.start(senderOf(synBack(old)), synBack(old)))
	case 12:
		about := pick(t.random, old, old, s)
		t.start(senderOf(replyTo(about)), errorAbout(about)).about = &about
	case 13:
		t.start(from, toGroup(udp(from, from, 53), pick(t.random, "255.255.255.255", "10.0.0.255", "224.0.0.251")))
	default:
		t.forge(old)
	}
}

// forge sends a frame of a flow that may be running, from the wrong port or with the wrong address or a tag.
func (t *trial) forge(s packet.Spec) {
	from, other := senderOf(s), 1+senderOf(s)%(hostCount-1)
	var edit func([]byte) []byte
	switch t.random.IntN(4) {
	case 0:
		if from > lastPinned {
			return // it would be taken to have moved
		}
		from = stranger
	case 1:
		s.Src = packettest.IP(other)
		s.Dst = packettest.IP(senderOf(replyTo(s)))
	case 2:
		from, s.SrcMAC = stranger, packettest.MAC(stranger)
	case 3:
		edit = func(frame []byte) []byte { return packet.InsertTag(frame, packet.TypeVLAN, 1) }
	}
	t.launch(from, s, edit).forged = true
}

// verdict is that of some files on a request between two hosts, at the switches given.
func (e *version) verdict(s packet.Spec, from, to *host, fromNode, toNode int) policy.Verdict {
	class := func(h *host, node int, beyond bool) *policy.Class {
		id := policy.Identity{Host: fmt.Sprint("h", h.number), Points: []string{fmt.Sprint("s", node)}}
		if beyond {
			id.Host = registry.Outside
		}
		return e.Rules.Class(id)
	}
	f := policy.Flow{
		Src: class(from, fromNode, s.Src == outside), Dst: class(to, toNode, s.Dst == outside), Type: packet.TypeIPv4, Proto: s.Proto, SrcPort: s.SrcPort, DstPort: s.DstPort,
	}
	if s.Src.Is6() {
		f.Type = packet.TypeIPv6
	}
	return e.Rules.Decide(f)
}

// crossed reports whether a probe has crossed such middleboxes in this order.
func (e *version) crossed(p *probe, waypoints []string, reverse bool) bool {
	rest := slices.Clone(waypoints)
	if reverse {
		slices.Reverse(rest)
	}
	for _, box := range p.boxes {
		if len(rest) > 0 && rest[0] == e.typeOf(box) {
			rest = rest[1:]
		}
	}
	return len(rest) == 0
}

// asked reports whether a host has ever sent a packet of this flow.
func (t *trial) asked(s packet.Spec) bool {
	return slices.ContainsFunc(t.requests, func(r *probe) bool {
		return r.Src == s.Src && r.Dst == s.Dst && r.Proto == s.Proto && r.SrcPort == s.SrcPort && r.DstPort == s.DstPort
	})
}

// allows is the oracle: may a probe have reached a host by its way, under these files?
func (t *trial) allows(e *version, p *probe, to *host) bool {
	if p.DstMAC.IsGroup() {
		return e.verdict(p.Spec, p.sender, to, p.node, to.node).Action == policy.Allow
	}
	own, opens := p.Spec, p.Proto == packet.ProtoTCP && p.Flags == packet.SYN
	if p.about != nil { // an error goes as a packet of the opposite direction would
		own = replyTo(*p.about)
	}
	there, back := e.verdict(own, p.sender, to, p.node, to.node), e.verdict(replyTo(own), to, p.sender, to.node, p.node)
	asRequest := there.Action > policy.Redirect && e.crossed(p, there.Waypoints, false) && (p.about == nil || !there.OneWay && t.asked(own))
	asReply := back.Action > policy.Redirect && e.crossed(p, back.Waypoints, true) && !back.OneWay && !opens && t.asked(replyTo(own))
	return p.DstMAC == packettest.MAC(to.number) && (asRequest || asReply)
}

func (t *trial) judge(p *probe, to *host) {
	t.arrivals++
	switch from := t.nodes[p.node]; {
	case from.revoked && from.index == to.node:
		// Only its own manager can stop a revoked switch between its own hosts.
	case p.forged || from.revoked || t.nodes[to.node].revoked:
		t.Fatalf("%s reached h%d, though it is forged (%t) or has crossed a revoked switch", describe(p.Spec), to.number, p.forged)
	case !slices.ContainsFunc(p.policies, func(e *version) bool { return t.allows(e, p, to) }):
		t.Fatalf("%s from s%d reached h%d at s%d through %v, which none of %d policies allows", describe(p.Spec), p.node, to.number, to.node, p.boxes, len(p.policies))
	}
}

// converse tries a new flow on a sound network, where all that is allowed must arrive.
func (t *trial) converse() (transcript string) {
	from, to, s := t.fresh()
	try := func(what string, sender, receiver int, s packet.Spec, about *packet.Spec, want bool) {
		var p *probe
		for range 3 { // under authority the first may be spent on fetching a rule
			p = t.start(sender, s)
			if p.about = about; about == nil {
				t.requests = append(t.requests, p)
			}
			t.wait(tick)
		}
		got := slices.Contains(p.reached, receiver)
		if transcript += fmt.Sprintf("%s %s %t; ", what, describe(s), got); got != want {
			t.Fatalf("%s, which the policy does not give", transcript)
		}
	}
	a, b := t.hosts[from], t.hosts[to]
	there, back := t.inForce[0].verdict(s, a, b, a.node, b.node), t.inForce[0].verdict(replyTo(s), b, a, b.node, a.node)
	allowed, backAllowed := there.Action > policy.Redirect, back.Action > policy.Redirect
	try("an early error", to, from, errorAbout(s), &s, false)
	try("request", from, to, s, nil, allowed)
	try("error", to, from, errorAbout(s), &s, allowed && !there.OneWay)
	try("reply", to, from, replyTo(s), nil, allowed && !there.OneWay || backAllowed)
	if s.Proto == packet.ProtoTCP {
		try("SYN back", to, from, synBack(s), nil, backAllowed)
	}
	return transcript
}
