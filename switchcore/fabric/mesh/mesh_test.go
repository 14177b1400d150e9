package mesh

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// The switch under test is number 0. Its ports 1 and 2 lead to port 1 of switches 1
// and 2, whose parts the tests play. Port 3 has a host.
const hostPort flow.Port = 3

const forMessages = 7 // a purpose

func id(n int) packet.MAC { return packet.MACFrom(0x06<<40 + uint64(n)) }

func peer(n int) Peer { return Peer{Port: flow.Port(n), ID: id(n), PeerPort: 1} }

// back is a neighbor's link to the switch under test.
func back(n int) Peer { return Peer{Port: 1, ID: id(0), PeerPort: flow.Port(n)} }

type advert struct {
	of       int
	sequence uint64
	seconds  uint16
	boot     uint32
	name     string
	links    []Peer
	tags     []Tag
}

func (a advert) bytes() []byte {
	of := id(a.of)
	b := be.AppendUint32(be.AppendUint16(be.AppendUint64(append([]byte{kindAdvert}, of[:]...), a.sequence), a.seconds), a.boot)
	b = append(append(b, 1, byte(len(a.name)), byte(len(a.links)), byte(len(a.tags))), a.name...)
	for _, l := range a.links {
		b = be.AppendUint16(append(be.AppendUint16(b, uint16(l.Port)), l.ID[:]...), uint16(l.PeerPort))
	}
	for _, t := range a.tags {
		b = be.AppendUint32(b, uint32(t))
	}
	return b
}

func ack(of int, sequence uint64) []byte {
	return append([]byte{kindAck}, advert{of: of, sequence: sequence}.bytes()[1:ackLen]...)
}

type rig struct {
	*datapath.Simulator
	t        *testing.T
	mesh     *Mesh
	flooded  [][]byte // to switch 2
	messages []string
}

// core sends a host's frames to switch 1, and gives the host what is for this switch.
type core struct{ *Mesh }

func (c core) Decide(q *datapath.Query) {
	switch h, arrival := c.Admit(q); arrival {
	case Plain:
		c.Toward(q, packet.Fabric{Dst: id(1)})
	case ForUs:
		q.Do(flow.Output(hostPort))
	case OnTheTree:
		q.Do(flow.Output(hostPort))
		c.Spread(q, h)
	case Done:
	}
}

func newRig(t *testing.T) *rig {
	sim, err := datapath.NewSimulator(64)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sim.Close)
	r := &rig{Simulator: sim, t: t}
	r.mesh = New(sim.Cache(), Config{ID: id(0), Name: strings.Repeat("n", maxName+1), Send: func(to Peer, payload []byte) {
		if to == peer(2) {
			r.flooded = append(r.flooded, payload)
		}
	}})
	r.mesh.Handle(forMessages, func(_ packet.MAC, payload []byte) { r.messages = append(r.messages, string(payload)) })
	sim.SetCore(core{r.mesh})
	for n := range hostPort {
		r.carrier(n+1, true)
	}
	for _, n := range []int{1, 2} {
		r.mesh.Link(peer(n), true)
		r.hear(advert{of: n, sequence: 1, seconds: 1000, links: []Peer{back(n)}})
	}
	return r
}

func (r *rig) carrier(n flow.Port, up bool) {
	if err := r.SetPort(n, up); err != nil {
		r.t.Fatal(err)
	}
}

// hear has switch 1 send advertisements.
func (r *rig) hear(adverts ...advert) {
	var payload []byte
	for _, a := range adverts {
		payload = append(payload, a.bytes()...)
	}
	r.mesh.Receive(peer(1), payload)
}

// passedOn is the advertisements of a switch that have gone to switch 2 since the last call.
func (r *rig) passedOn(of int) (records [][]byte) {
	r.t.Helper()
	for _, b := range r.flooded {
		for len(b) > 0 {
			size := recordLen(b)
			if size == 0 {
				r.t.Fatalf("the switch sent the malformed record %x", b)
			}
			if b[0] == kindAdvert && packet.MAC(b[1:]) == id(of) {
				records = append(records, b[:size])
			}
			b = b[size:]
		}
	}
	r.flooded = nil
	return records
}

// expect checks the ports by which a frame leaves, followed by any reason for a drop.
func (r *rig) expect(what string, in flow.Port, frame []byte, want any) {
	r.t.Helper()
	var before [flow.Drops]uint64
	for reason := range flow.Drops {
		before[reason] = r.Drops(reason)
	}
	var got []string
	for _, s := range r.Pass(in, frame) {
		got = append(got, s.Port.String())
	}
	slices.Sort(got)
	for reason := range flow.Drops {
		if r.Drops(reason) != before[reason] {
			got = append(got, reason.String())
		}
	}
	if strings.Join(got, " ") != fmt.Sprint(want) {
		r.t.Errorf("%s: %v, want %v", what, got, want)
	}
}

var plain = packettest.UDP(1, 2, 9)

func wrapped(src, dst packet.MAC, hops uint8) []byte {
	return append(packet.Fabric{Src: src, Dst: dst, Hops: hops}.Append(nil), plain...)
}

// Each frame follows each other, so that an answer which is cached too widely shows.
func TestAFramesFateDoesNotDependOnTheFrameBefore(t *testing.T) {
	inGroup := append(packet.Fabric{Src: id(1), Dst: Everyone, Hops: 2, Group: 5}.Append(nil), plain...)
	cases := map[string]struct {
		in    flow.Port
		frame []byte
		want  any
	}{
		"from a host":                 {hostPort, plain, 1},
		"a host's header":             {hostPort, wrapped(id(1), id(2), 9), flow.DropForged},
		"a host's header, cut short":  {hostPort, wrapped(id(1), id(2), 9)[:packet.FabricLen-1], flow.DropForged},
		"no header from a switch":     {1, plain, flow.DropNotWrapped},
		"in transit":                  {1, wrapped(id(1), id(2), 2), 2},
		"in transit on its last hop":  {1, wrapped(id(1), id(2), 1), flow.DropTTL},
		"for us on its last hop":      {1, wrapped(id(1), id(0), 1), hostPort},
		"for us, and spent":           {1, wrapped(id(1), id(0), 0), flow.DropTTL},
		"from no switch":              {1, wrapped(packet.MAC{}, id(2), 2), flow.DropTTL},
		"for a stranger":              {1, wrapped(id(1), id(9), 2), flow.DropNoRoute},
		"on the tree":                 {1, wrapped(id(1), Everyone, 2), "2 3"},
		"on the tree on its last hop": {1, wrapped(id(1), Everyone, 1), hostPort},
		"on a tree that ends here":    {1, inGroup, hostPort},
		"against the tree":            {1, wrapped(id(2), Everyone, 2), flow.DropReversePath},
		"our own, on the tree":        {1, wrapped(id(0), Everyone, 2), flow.DropReversePath},
		"a stranger's, on the tree":   {1, wrapped(id(9), Everyone, 2), flow.DropReversePath},
	}
	r := newRig(t)
	for before, first := range cases {
		for name, second := range cases {
			r.Cache().Flush()
			r.Pass(first.in, first.frame)
			r.expect(name+" after "+before, second.in, second.frame, second.want)
		}
	}
}

func TestNoAnswerOutlivesItsLink(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*rig)
		from   any // what becomes of a frame from switch 2
	}{
		"the neighbor goes":          {func(r *rig) { r.mesh.Link(peer(2), true); r.mesh.Link(peer(2), false) }, flow.DropForged},
		"its port is a middlebox's":  {func(r *rig) { r.mesh.Ignore([]flow.Port{2}) }, flow.DropForged},
		"its port loses the carrier": {func(r *rig) { r.carrier(2, false) }, flow.DropPortDown},
		"its port gets another":      {func(r *rig) { r.mesh.Link(Peer{2, id(3), 1}, true) }, hostPort},
		"it advertises no link":      {func(r *rig) { r.hear(advert{of: 2, sequence: 2, seconds: 9}) }, hostPort},
		"it advertises another link": {func(r *rig) { r.hear(advert{of: 2, sequence: 2, seconds: 9, links: []Peer{back(3)}}) }, hostPort},
		"its advertisement times out": {func(r *rig) {
			r.hear(advert{of: 2, sequence: 2, seconds: 9, links: []Peer{back(2)}})
			r.Tick(9 * time.Second)
		}, hostPort},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			check := func(to, tree, from any, members int) {
				t.Helper()
				r.expect("a frame for switch 2", 1, wrapped(id(1), id(2), 9), to)
				r.expect("a frame on the tree", 1, wrapped(id(1), Everyone, 9), tree)
				r.expect("a frame from switch 2", 2, wrapped(id(2), id(0), 9), from)
				if len(r.mesh.Members()) != members {
					t.Errorf("the members are %v", r.mesh.Members())
				}
			}
			check(2, "2 3", hostPort, 3)
			c.change(r)
			check(flow.DropNoRoute, hostPort, c.from, 2)
		})
	}
}

func TestAPortChangesSidesOnlyForAnotherSwitch(t *testing.T) {
	r := newRig(t)
	r.mesh.Link(Peer{hostPort, id(0), 4}, true)
	r.mesh.Link(peer(3), false)
	r.expect("after hearing itself", hostPort, plain, 1)
	r.mesh.Link(peer(3), true)
	r.expect("with a neighbor", hostPort, plain, flow.DropNotWrapped)
	r.mesh.Ignore([]flow.Port{hostPort})
	r.expect("as a middlebox's", hostPort, plain, 1)
	r.mesh.Ignore(nil)
	r.expect("as that no longer", hostPort, plain, flow.DropNotWrapped)
	r.mesh.Link(Peer{hostPort, id(4), 1}, true)
	r.mesh.Link(peer(3), false)
	r.expect("with one neighbor of two left", hostPort, plain, flow.DropNotWrapped)
}

func TestASwitchThatLeavesAGroupHearsItNoMore(t *testing.T) {
	r, frame := newRig(t), append(packet.Fabric{Src: id(1), Dst: Everyone, Hops: 2, Group: 5}.Append(nil), plain...)
	for i, c := range []struct {
		tags []Tag
		want string
	}{{[]Tag{5}, "2 3"}, {nil, "3"}} {
		r.hear(advert{of: 2, sequence: uint64(2 + i), seconds: 9, links: []Peer{back(2)}, tags: c.tags})
		if r.expect("a frame", 1, frame, c.want); len(r.mesh.Tagged(nil, 5)) != len(c.tags) {
			t.Errorf("with the tags %v, the group has %v", c.tags, r.mesh.Tagged(nil, 5))
		}
	}
}

func TestAdvertisementsAreChecked(t *testing.T) {
	edited := func(edit func(*advert)) []byte {
		a := advert{of: 5, sequence: 1, seconds: 9, name: "five"}
		edit(&a)
		return a.bytes()
	}
	good := edited(func(*advert) {})
	for name, c := range map[string]struct {
		payload             []byte
		accepted, malformed uint64
	}{
		"at every limit": {edited(func(a *advert) {
			a.sequence, a.name, a.links, a.tags = maxSequence-1, strings.Repeat("n", maxName), make([]Peer, maxLinks), make([]Tag, MaxTags)
		}), 1, 0},
		"too high a sequence": {edited(func(a *advert) { a.sequence = maxSequence }), 0, 1},
		"too long a name":     {edited(func(a *advert) { a.name = strings.Repeat("n", maxName+1) }), 0, 1},
		"too many links":      {edited(func(a *advert) { a.links = make([]Peer, maxLinks+1) }), 0, 1},
		"too many tags":       {edited(func(a *advert) { a.tags = make([]Tag, MaxTags+1) }), 0, 1},
		"of a group address":  {slices.Concat([]byte{kindAdvert, 1}, good[2:]), 0, 1},
		"of another version":  {slices.Concat([]byte{kindAdvert + 1}, good[1:]), 0, 1},
		"a byte short":        {good[:len(good)-1], 0, 1},
		"half a header":       {good[:advertLen-1], 0, 1},
		"half an ack":         {ack(1, 1)[:ackLen-1], 0, 1},
		"an ack for nobody":   {ack(9, 1), 0, 0},
		"without life":        {edited(func(a *advert) { a.seconds = 0 }), 0, 0},
		"older":               {edited(func(a *advert) { a.of, a.sequence = 2, 0 }), 0, 0},
		"repeated":            {slices.Concat(good, good), 1, 0},
		"of this switch":      {edited(func(a *advert) { a.of, a.sequence = 0, 99 }), 0, 0},
	} {
		r := newRig(t)
		before := r.mesh.Status().Counts
		r.mesh.Receive(peer(3), c.payload) // which is no neighbor
		r.mesh.Receive(peer(1), c.payload)
		if got := r.mesh.Status().Counts; got.Accepted-before.Accepted != c.accepted || got.Malformed != c.malformed {
			t.Errorf("%s: from %+v to %+v", name, before, got)
		}
	}
}

func TestASwitchOutbidsItsOwnIDOnlyOnATick(t *testing.T) {
	r := newRig(t)
	r.passedOn(0)
	if r.hear(advert{of: 0, sequence: 99, seconds: 9}); len(r.passedOn(0)) != 0 {
		t.Error("it answered at once")
	}
	r.Tick(1)
	if got := r.passedOn(0); len(got) != 1 || be.Uint64(got[0][7:]) != 100 {
		t.Errorf("it answered %x", got)
	}
}

func TestAnAdvertisementsLifeIsLimitedAndShrinksOnTheWay(t *testing.T) {
	r := newRig(t)
	r.hear(advert{of: 5, sequence: 1, seconds: 0xffff, name: "five"})
	if got := r.passedOn(5); len(got) != 1 || time.Duration(be.Uint16(got[0][ackLen:]))*time.Second != lifetime-time.Second {
		t.Errorf("it was passed on as %x", got)
	}
	if r.Tick(lifetime - 10*time.Second); r.mesh.Name(id(5)) != "five" {
		t.Error("it went early")
	}
	r.passedOn(5)
	if r.Tick(lifetime); r.mesh.Name(id(5)) == "five" || len(r.passedOn(5)) != 0 {
		t.Error("it is still held, or sent")
	}
	numbers := len(r.mesh.numbered)
	if r.hear(advert{of: 6, sequence: 1, seconds: 9}); len(r.mesh.numbered) != numbers {
		t.Error("its room was not used again")
	}
}

func TestAnAdvertisementIsResentUntilItsOwnAck(t *testing.T) {
	r := newRig(t)
	r.hear(advert{of: 5, sequence: 2, seconds: 99})
	r.passedOn(5)
	for _, step := range []struct {
		acked  uint64
		at     time.Duration
		resent int
	}{{1, resendAfter - 1, 0}, {1, resendAfter, 1}, {2, 9 * resendAfter, 0}} {
		r.mesh.Receive(peer(2), ack(5, step.acked))
		r.Tick(step.at)
		if got := len(r.passedOn(5)); got != step.resent {
			t.Errorf("%+v: resent %d times", step, got)
		}
	}
}

func TestFloodingIsLimitedInSizeAndRate(t *testing.T) {
	r := newRig(t)
	r.mesh.Link(peer(1), false)
	r.mesh.Link(peer(3), true)
	var payload []byte
	for n := range 2 * maxResent {
		payload = append(payload, advert{of: 10 + n, sequence: 1, seconds: 99}.bytes()...)
	}
	r.mesh.Receive(peer(2), payload)
	r.mesh.Link(peer(2), false)
	r.mesh.Link(peer(3), false)
	r.mesh.Link(peer(2), true)
	if r.Tick(resendAfter); r.mesh.Status().Counts.Resent != maxResent {
		t.Errorf("%d were resent in one tick", r.mesh.Status().Counts.Resent)
	}
	for _, batch := range r.flooded {
		if len(batch) > maxBatch {
			t.Fatalf("a message has %d bytes", len(batch))
		}
	}
}

func TestASwitchsOwnAdvertisementKeepsToTheLimits(t *testing.T) {
	r := newRig(t)
	var tags []Tag
	for n := range maxLinks + 1 {
		r.mesh.Link(peer(1+n), true)
		tags = append(tags, Tag(n))
	}
	r.mesh.SetTags(tags)
	all := r.passedOn(0)
	if got := all[len(all)-1][advertLen-3 : advertLen]; !slices.Equal(got, []byte{maxName, maxLinks, MaxTags}) {
		t.Errorf("the name, links and tags have the lengths %v", got)
	}
}

func TestAFullTableGivesUpOnlySwitchesOutOfReach(t *testing.T) {
	r := newRig(t)
	line := []advert{{of: 2, sequence: 2, seconds: 99, links: []Peer{back(2), {2, id(3), 1}}}}
	for n := 3; n < MaxSwitches-1; n++ {
		line = append(line, advert{of: n, sequence: 1, seconds: 99, links: []Peer{{1, id(n - 1), 2}, {2, id(n + 1), 1}}})
	}
	r.hear(append(line, advert{of: 9000, sequence: 1, seconds: 99, name: "astray"})...)
	r.hear(advert{of: MaxSwitches - 1, sequence: 1, seconds: 99, links: []Peer{{1, id(MaxSwitches - 2), 2}}})
	r.hear(advert{of: 9001, sequence: 1, seconds: 99})
	if overflowed := r.mesh.Status().Counts.Overflowed; len(r.mesh.Members()) != MaxSwitches || r.mesh.Name(id(9000)) == "astray" || overflowed != 1 {
		t.Errorf("%d members, and %d refusals", len(r.mesh.Members()), overflowed)
	}
}

func TestTreesAndTagsThatAreKeptAreLimited(t *testing.T) {
	r := newRig(t)
	for group := range uint16(maxTrees + 1) {
		r.Pass(1, append(packet.Fabric{Src: id(1), Dst: Everyone, Hops: 2, Group: group}.Append(nil), plain...))
		r.mesh.Tagged(nil, Tag(group))
	}
	if len(r.mesh.trees) > maxTrees || len(r.mesh.tagged) > maxTrees {
		t.Errorf("%d trees and %d tags", len(r.mesh.trees), len(r.mesh.tagged))
	}
}

func TestARestartIsALeavingAndAJoining(t *testing.T) {
	r, news := newRig(t), ""
	r.mesh.Subscribe(func(joined, left []packet.MAC) { news += fmt.Sprint(joined, left) })
	r.hear(advert{of: 2, sequence: 2, seconds: 9, boot: 1, links: []Peer{back(2)}})
	if both := []packet.MAC{id(2)}; news != fmt.Sprint(both, both) {
		t.Errorf("subscribers heard %q", news)
	}
}

func TestMessagesAreChecked(t *testing.T) {
	r := newRig(t)
	for name, c := range map[string]struct {
		to, size int
		sent     bool
	}{"the longest": {1, MaxMessage, true}, "a longer one": {1, MaxMessage + 1, false}, "to itself": {0, 1, false}, "to a stranger": {9, 1, false}} {
		if r.mesh.Message(id(c.to), forMessages, make([]byte, c.size)) != c.sent || (len(r.Drain()) == 1) != c.sent {
			t.Errorf("%s: want sent to be %t", name, c.sent)
		}
	}
	frame := packet.AppendEthernet(packet.Fabric{Src: id(1), Dst: id(0), Hops: 1, Purpose: forMessages}.Append(nil), id(0), id(1), packet.TypeWeir)
	frame = append(frame, 0, 2, 'h', 'i')
	if _, err := r.Trace(1, frame); err != nil {
		t.Fatal(err)
	}
	r.expect("a byte short", 1, frame[:len(frame)-1], flow.DropMalformed)
	r.expect("without its length", 1, frame[:messageAt-1], flow.DropMalformed)
	r.expect("from a host", hostPort, frame, flow.DropForged)
	r.expect("whole", 1, frame, "")
	r.expect("padded", 1, append(frame, 0), "")
	if !slices.Equal(r.messages, []string{"hi", "hi"}) {
		t.Errorf("the handler read %q", r.messages)
	}
}

func TestOnlyNewsIsFlooded(t *testing.T) {
	r := newRig(t)
	r.passedOn(0)
	r.mesh.SetTags(nil)
	if r.Tick(1); len(r.passedOn(0)) != 0 {
		t.Error("the switch advertised itself without a change")
	}
	news, old := advert{of: 5, sequence: 2, seconds: 99}, advert{of: 5, sequence: 1, seconds: 99}
	r.mesh.Receive(peer(2), news.bytes())
	if !slices.Equal(slices.Concat(r.flooded...), ack(5, 2)) {
		t.Errorf("the sender of news got %x, and not just an ack", r.flooded)
	}
	r.mesh.Receive(peer(2), old.bytes())
	if got := r.passedOn(5); len(got) != 1 || be.Uint64(got[0][7:]) != 2 {
		t.Errorf("the sender of old news got %x", got)
	}
	r.mesh.Receive(peer(2), news.bytes())
	if r.Tick(time.Second); len(r.passedOn(5)) != 0 {
		t.Error("it was resent to a switch that has it")
	}
}

func TestAFrameThatIsPassedOnLosesAHop(t *testing.T) {
	r := newRig(t)
	for _, dst := range []packet.MAC{id(2), Everyone} {
		for _, s := range r.Pass(1, wrapped(id(1), dst, 9)) {
			if want := map[flow.Port][]byte{2: wrapped(id(1), dst, 8), hostPort: plain}[s.Port]; !slices.Equal(s.Frame, want) {
				t.Errorf("port %v sent %x, want %x", s.Port, s.Frame, want)
			}
		}
	}
	if sent := r.Pass(hostPort, plain); len(sent) != 1 || packet.ReadFabric(sent[0].Frame).Hops != hopLimit {
		t.Errorf("a host's frame left as %x", sent)
	}
}
