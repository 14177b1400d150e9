package sane

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

const (
	start    = capability.Time(1_800_000_000)
	lifetime = 10 * time.Second
)

var signer = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// rules stands for a pipeline that has the controller's rule for every flow.
type rules struct{}

func (rules) Decide(q *datapath.Query) { q.Do(flow.Output(flow.PortLocal)) }
func (rules) Port(flow.Port, bool)     {}
func (rules) Tick(time.Duration)       {}

type node struct {
	*datapath.Simulator
	core      *Core
	channel   *Controller
	key       *capability.Key
	refreshes int
}

// row is three switches. Port 2 of each leads to port 1 of the next, and port 3
// to some other switch. The hosts are at the two ends.
type row struct {
	t      *testing.T
	nodes  [3]*node
	issuer *capability.Issuer
	frame  []byte
	at     control.Entrance
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRow(t *testing.T) *row {
	r := &row{t: t, issuer: capability.NewIssuer(0), frame: packettest.UDP(1, 2, 7000)}
	key := flow.KeyOf(r.frame, 1)
	r.at = control.Entrance{Port: 1, Flow: key.Tuple()}
	for i := range r.nodes {
		sim, err := datapath.NewSimulator(64)
		must(t, err)
		t.Cleanup(sim.Close)
		n := &node{Simulator: sim}
		r.nodes[i], n.core = n, New(sim.Cache(), rules{}, func(in flow.Port, signed capability.Revocation) {
			if in == 1 {
				r.nodes[i-1].core.Revoke(signed[:])
			}
		})
		sim.SetCore(n.core)
		for p, facing := range map[flow.Port]bool{1: i > 0, 2: i < 2, 3: true} {
			must(t, sim.SetPort(p, true))
			n.core.Face(p, facing)
		}
		n.channel = &Controller{
			Key: func(epoch uint32) (_ *capability.Key, err error) {
				n.key, err = capability.NewKey(0, uint8(epoch), capability.NewSecret())
				return n.key, err
			},
			Send: func(l control.Message) {
				box := control.Mux[int]{}
				control.Handle(box, control.CapabilityRefreshes, func(_ int, due []control.Entrance) error { n.refreshes += len(due); return nil })
				must(t, box.Deliver(0, l))
			},
		}
		must(t, n.core.Agree(n.channel, control.Terms{
			Now: time.Duration(start) * time.Second, Lifetime: lifetime, Rekey: 2 * lifetime, Signer: signer.Public().(ed25519.PublicKey),
		}))
	}
	return r
}

func (r *row) issue(out flow.Port, life time.Duration) control.Route {
	hops := []capability.Hop{{Key: r.nodes[0].key, In: 1, Out: out}, {Key: r.nodes[1].key, In: 1, Out: 2}, {Key: r.nodes[2].key, In: 1, Out: 2}}
	c, err := r.issuer.Issue(hops, &r.at.Flow, start+capability.Time(life/time.Second))
	must(r.t, err)
	return control.Route{Capability: c, Out: out, Links: []uint64{uint64(out)}}
}

func (r *row) grant(routes ...control.Route) {
	must(r.t, r.nodes[0].core.Obey(0, &control.CapabilityUpdate{Grant: &control.Grant{Entrance: r.at, Routes: routes}}))
}

// carry passes a frame through some of the switches. It returns nil if one drops it.
func (r *row) carry(frame []byte, from, to int) []byte {
	for _, n := range r.nodes[from:to] {
		sent := n.Pass(1, frame)
		if len(sent) == 0 {
			return nil
		}
		frame = sent[0].Frame
	}
	return frame
}

func (r *row) arrives() bool { return bytes.Equal(r.carry(r.frame, 0, 3), r.frame) }

func (r *row) drops() (sum uint64) {
	for _, n := range r.nodes {
		for reason := range flow.Drops {
			sum += n.Drops(reason)
		}
	}
	return sum
}

func (r *row) wantDrop(at int, in flow.Port, frame []byte, reason flow.Drop) {
	r.t.Helper()
	n := r.nodes[at]
	before := n.Drops(reason)
	if sent := n.Pass(in, frame); len(sent) != 0 || n.Drops(reason) != before+1 {
		r.t.Errorf("switch %d sent %d frames, and counted %d as %v", at, len(sent), n.Drops(reason)-before, reason)
	}
}

func TestAnyChangedBitIsDroppedAndCounted(t *testing.T) {
	r := newRow(t)
	route := r.issue(2, lifetime)
	if r.grant(route); !r.arrives() {
		t.Fatal("the genuine frame did not arrive as it was sent")
	}
	for at := 1; at < 3; at++ {
		genuine := r.carry(r.frame, 0, at)
		const ethernetType, addresses = 2, 8
		for bit := range 8 * (len(genuine) - (len(r.frame) - packet.EthernetLen - addresses) - ethernetType) {
			frame, before := slices.Clone(genuine), r.drops()
			frame[bit/8] ^= 1 << (bit % 8)
			if r.carry(frame, at, 3) != nil || r.drops() != before+1 {
				t.Fatalf("bit %d, changed before switch %d, was not dropped and counted", bit, at)
			}
		}
	}
}

func TestMisuseIsCountedByItsReason(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	middle, last := r.carry(r.frame, 0, 1), r.carry(r.frame, 0, 2)
	r.wantDrop(1, 3, middle, flow.DropWrongPort)
	r.wantDrop(0, 1, middle, flow.DropForged)
	r.wantDrop(1, 1, r.frame, flow.DropNoCapability)
	other := slices.Clone(last)
	other[len(other)-(len(r.frame)-packet.EthernetLen-packet.IPv4Len)+3]++ // the destination port
	r.wantDrop(2, 1, other, flow.DropWrongService)
	r.nodes[1].Tick(lifetime)
	r.wantDrop(1, 1, middle, flow.DropExpired)
	r.nodes[2].core.Reset()
	r.wantDrop(2, 1, last, flow.DropUnknownKey)
}

func TestRevocationClimbsToTheFirstSwitch(t *testing.T) {
	r := newRow(t)
	route := r.issue(2, lifetime)
	r.grant(route)
	signed := capability.Revoke(signer, route.Capability.ID(), route.Capability.Expiry())
	forged := signed
	forged[len(forged)-1] ^= 1
	if r.nodes[2].core.Revoke(forged[:]); !r.arrives() || r.nodes[2].core.Status().RevocationsRefused != 1 {
		t.Fatal("a forged revocation was believed, or not counted")
	}
	r.nodes[2].core.Revoke(signed[:])
	for at := 2; at >= 0; at-- {
		if r.arrives() || r.nodes[at].Drops(flow.DropRevoked) != 1 {
			t.Fatalf("switch %d did not stop the frame", at)
		}
	}
	if r.nodes[1].Tick(lifetime + time.Second); r.nodes[1].core.Status().Revocations != 0 {
		t.Error("an expired revocation is still held")
	}
}

func TestFullListVoidsTheKeys(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	n := r.nodes[1]
	for id := range capability.ID(MaxRevoked + 1) {
		if !r.arrives() {
			t.Fatalf("%d revocations stopped another capability", id)
		}
		signed := capability.Revoke(signer, id, start+5)
		n.core.Revoke(signed[:])
	}
	if s := n.core.Status(); r.arrives() || s.Revocations != 0 || s.Voids != 1 {
		t.Fatalf("after a full list: %+v", s)
	}
	if r.grant(r.issue(2, lifetime)); !r.arrives() {
		t.Error("the new key does not work")
	}
}

func TestAKeyOutlastsOneRotation(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, time.Hour))
	if r.nodes[1].Tick(2 * lifetime); !r.arrives() || r.nodes[1].key.Epoch() != 2 {
		t.Fatal("the key was not rotated, or the old one is gone")
	}
	if r.nodes[1].Tick(4 * lifetime); r.arrives() {
		t.Error("a key outlasted two rotations")
	}
}

func TestEdgeRefreshesAndThenForgets(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	n := r.nodes[0]
	for _, step := range []struct {
		at                time.Duration
		refreshes, grants int
	}{{lifetime / 4, 0, 1}, {lifetime / 2, 1, 1}, {lifetime, 1, 0}} {
		if n.Tick(step.at); n.refreshes != step.refreshes || n.core.Status().Grants != step.grants || r.arrives() != (step.grants == 1) {
			t.Errorf("at %v: %d refreshes, %+v", step.at, n.refreshes, n.core.Status())
		}
	}
}

func TestEdgeTakesItsSecondRoute(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime), r.issue(3, lifetime))
	n := r.nodes[0]
	leavesBy := func(want flow.Port) {
		t.Helper()
		if sent := n.Pass(1, r.frame); len(sent) != 1 || sent[0].Port != want {
			t.Fatalf("sent %v, not one frame to port %v", sent, want)
		}
	}
	leavesBy(2)
	must(t, n.SetPort(2, false))
	leavesBy(3)
	must(t, n.SetPort(2, true))
	leavesBy(2)
	must(t, n.core.Obey(0, &control.CapabilityUpdate{Cut: 2}))
	leavesBy(3)
}

func TestTransitDoesNotAllocate(t *testing.T) {
	r := newRow(t)
	r.grant(r.issue(2, lifetime))
	frame, p := r.carry(r.frame, 0, 1), &datapath.Packet{In: 1}
	if n := testing.AllocsPerRun(100, func() {
		if p.Load(frame); (transit{r.nodes[1].core}).Run(p) != flow.NoDrop {
			t.Fatal("the frame was dropped")
		}
	}); n != 0 {
		t.Errorf("%v allocations for each frame", n)
	}
}
