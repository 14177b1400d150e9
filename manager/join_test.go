package manager

import (
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager/internal/member"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// replica is a controller that accepts every switch, has it send up every
// frame, and notes what comes.
type replica struct {
	net.PacketConn
	deaf atomic.Bool

	mu       sync.Mutex
	conns    map[string]*channel.Conn
	reports  map[string]control.Report
	sources  map[packet.MAC]bool
	accepted int
	misses   int
}

func (r *replica) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := r.PacketConn.ReadFrom(b); err != nil || !r.deaf.Load() {
			return n, from, err
		}
	}
}

func (r *replica) holds(f func() bool) func() bool {
	return func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return f()
	}
}

func (r *replica) note(f func()) { r.holds(func() bool { f(); return true })() }

func (r *replica) tell(name string, l control.Message) {
	r.note(func() { _, _ = r.conns[name].Main.Write(l.Append(nil, 0)) })
}

func newReplica(t *testing.T, a *identity.Authority, number control.Replica) *replica {
	nstest.Require(t)
	r := &replica{
		PacketConn: must(net.ListenPacket("udp", "127.0.0.1:0")),
		conns:      map[string]*channel.Conn{}, reports: map[string]control.Report{}, sources: map[packet.MAC]bool{},
	}
	l := must(channel.Listen(r, number, must(a.ServerTLS(func(identity.Peer, error) error { return nil }))))
	t.Cleanup(func() { l.Close() })
	box := control.Mux[string]{}
	control.Handle(box, control.Reports, func(name string, report control.Report) error {
		r.note(func() { r.reports[name] = report })
		return nil
	})
	go func() {
		for {
			c, err := l.Accept(t.Context())
			if err != nil {
				return
			}
			rule := &openflow.FlowMod{Instructions: openflow.Instructions{Apply: []flow.Action{{Op: flow.OpOutput, Arg: uint32(flow.PortController)}}}}
			_, _ = c.Main.Write(rule.Append(control.Accepts.Of(control.Accept{Replica: number}).Append(openflow.Hello{}.Append(nil, 0), 0), 0))
			r.note(func() { r.conns[c.Peer.Name], r.accepted = c, r.accepted+1 })
			go r.read(c.Peer.Name, c.Main, box)
			go r.read(c.Peer.Name, c.Misses, box)
		}
	}()
	return r
}

func (r *replica) read(name string, stream io.Reader, box control.Mux[string]) {
	var parts control.Assembler
	for in := openflow.NewReader(stream); ; {
		raw, err := in.Next()
		if err != nil {
			return
		}
		switch m, _ := openflow.DecodeReply(raw); m := m.(type) {
		case *openflow.Experimenter:
			if l, whole, _ := parts.Add(m); whole {
				_ = box.Deliver(name, l)
			}
		case *openflow.PacketIn:
			r.note(func() { r.sources[packet.Ethernet(m.Frame).Src()], r.misses = true, r.misses+1 })
		}
	}
}

func (r *replica) awaitParent(t *testing.T, name, parent string) {
	t.Helper()
	nstest.Eventually(t, name+" hangs from "+parent, r.holds(func() bool { p := r.reports[name].Parent; return p != nil && p.Name == parent }))
}

func joined(t *testing.T, a *identity.Authority, name string, uplinks []*replica, devices ...string) *Switch {
	c := Config{StateDir: t.TempDir(), Workers: 1, Flows: 1024, KernelPath: true}
	c.Join = filepath.Join(c.StateDir, "join")
	if err := statedir.WriteFile(c.Join, must(a.Enroll(name, time.Now(), time.Hour)).JoinFile()); err != nil {
		t.Fatal(err)
	}
	for _, r := range uplinks {
		c.Uplinks = append(c.Uplinks, r.LocalAddr().String())
	}
	for _, device := range devices {
		c.Ports = append(c.Ports, PortConfig{Name: device})
	}
	s := must(Start(c, zap.NewNop()))
	t.Cleanup(func() { s.Close() })
	return s
}

func frameFrom(n uint64) []byte {
	return append(packet.AppendEthernet(nil, packet.Broadcast, packet.MACFrom(n), 0x9000), make([]byte, 60)...)
}

func TestARingMendsItselfAndShutsOutTheRevoked(t *testing.T) {
	a := must(identity.NewAuthority())
	r := newReplica(t, a, 0)
	cable := wiretest.Pair(t, "ac", "ca", wiretest.Options{})
	wiretest.Pair(t, "ab", "ba", wiretest.Options{})
	wiretest.Pair(t, "bc", "cb", wiretest.Options{})
	root, b, c := joined(t, a, "a", []*replica{r}, "ab", "ac"), joined(t, a, "b", nil, "ba", "bc"), joined(t, a, "c", nil, "ca", "cb")
	r.awaitParent(t, "b", "a")
	r.awaitParent(t, "c", "a")
	cable.SetUp(false)
	r.awaitParent(t, "c", "b")
	cable.SetUp(true)
	r.awaitParent(t, "c", "a")

	renewed := must(a.Renew(c.credentials.Peer, time.Now(), 2*time.Hour))
	nstest.Eventually(t, "the new certificate is kept", func() bool {
		r.tell("c", control.Renewals.Of(renewed.Raw))
		return must(member.Load(c.config.Join, c.config.StateDir)).Certificate.Equal(renewed)
	})
	nstest.Eventually(t, "the revoked switch is nobody's neighbor", func() bool {
		for _, name := range []string{"a", "c"} {
			r.tell(name, control.Accepts.Of(control.Accept{Revoked: []packet.MAC{b.id}}))
		}
		return len(b.neighbors.List()) == 0 && root.neighbors.Refused()["revoked"] > 0 && len(b.member.Branches()[0].Path) == 0
	})
}

func TestAFloodOfMissesDoesNotDropTheChannel(t *testing.T) {
	a := must(identity.NewAuthority())
	r := newReplica(t, a, 0)
	wiretest.Pair(t, "de", "ed", wiretest.Options{})
	loud, quiet := wiretest.Pair(t, "e1", "loud", wiretest.Options{}), wiretest.Pair(t, "e2", "quiet", wiretest.Options{})
	joined(t, a, "d", []*replica{r}, "de")
	joined(t, a, "e", nil, "ed", "e1", "e2")
	r.awaitParent(t, "e", "d")
	var before *channel.Conn
	r.note(func() { before = r.conns["e"] })
	nstest.Eventually(t, "the flood and the other port's miss arrive", func() bool {
		for range 20_000 {
			loud.Send(frameFrom(1))
		}
		quiet.Send(frameFrom(2))
		return r.holds(func() bool { return r.misses > 20_000 && r.sources[packet.MACFrom(2)] })()
	})
	select {
	case <-before.Done():
		t.Fatal("the channel dropped")
	default:
	}
}

func TestReplicasShareMissesAndStandInForEachOther(t *testing.T) {
	a := must(identity.NewAuthority())
	both := []*replica{newReplica(t, a, 0), newReplica(t, a, 3)}
	wiretest.Pair(t, "fg", "gf", wiretest.Options{})
	host := wiretest.Pair(t, "g1", "host", wiretest.Options{})
	joined(t, a, "f", both, "fg")
	g := joined(t, a, "g", nil, "gf", "g1")
	var second uint64 // a source that replica 3 wins
	for i, r := range both {
		nstest.Eventually(t, "both have accepted it", r.holds(func() bool { return slices.Equal(r.reports["g"].Replicas, []int{0, 3}) }))
		for second = 1; (rendezvous.Score(second, 3) > rendezvous.Score(second, 0)) != (i == 1); second++ {
		}
		nstest.Eventually(t, "each gets its share", func() bool {
			host.Send(frameFrom(second))
			return r.holds(func() bool { return r.sources[packet.MACFrom(second)] })()
		})
	}
	healthy := func() bool {
		return !slices.ContainsFunc(g.member.Branches(), func(b member.Branch) bool { return b.Suspect || !b.Connected })
	}
	stoodIn := both[0].holds(func() bool { return both[0].sources[packet.MACFrom(second)] })
	nstest.Eventually(t, "a frame that was sent once reaches the other", func() bool {
		both[1].deaf.Store(false)
		nstest.Eventually(t, "both answer", healthy)
		both[0].note(func() { clear(both[0].sources) })
		both[1].deaf.Store(true)
		host.Send(frameFrom(second))
		for i := 0; i < 200 && !stoodIn(); i++ {
			time.Sleep(5 * time.Millisecond)
		}
		return stoodIn()
	})
	nstest.Eventually(t, "the loss is reported", both[0].holds(func() bool { return slices.Equal(both[0].reports["g"].Replicas, []int{0}) }))
	both[1].deaf.Store(false)
	nstest.Eventually(t, "it is back", healthy)
}

func TestARevokedSwitchHearsThatItIsExpelledThroughANeighborThatKnowsAlready(t *testing.T) {
	a := must(identity.NewAuthority())
	r := newReplica(t, a, 0)
	wiretest.Pair(t, "hi", "ih", wiretest.Options{})
	root, leaf := joined(t, a, "h", []*replica{r}, "hi"), joined(t, a, "i", nil, "ih")
	r.awaitParent(t, "i", "h")
	r.tell("h", control.Accepts.Of(control.Accept{Revoked: []packet.MAC{leaf.id}}))
	nstest.Eventually(t, "the port is shut", func() bool { return root.ports.List()[0].Shut != "" })
	r.note(func() { r.conns["i"].Close(control.Expelled + "it was revoked") })
	nstest.Eventually(t, "it is closed", func() bool { return strings.Contains(must(leaf.trees(rpc.None{})).Closed, "it was revoked") })
	wantError(t, leaf.ready(), "expelled")
}

func TestASwitchThatCannotFollowItsNetworkHangsUpBeforeItAnswers(t *testing.T) {
	nstest.Require(t)
	a, socket := must(identity.NewAuthority()), must(net.ListenPacket("udp", "127.0.0.1:0"))
	l := must(channel.Listen(socket, 0, must(a.ServerTLS(func(identity.Peer, error) error { return nil }))))
	defer l.Close()
	c := Config{StateDir: t.TempDir(), Workers: 1, Flows: 1024, Forwarding: "learning"}
	c.Join, c.Uplinks = filepath.Join(c.StateDir, "join"), []string{socket.LocalAddr().String()}
	if err := statedir.WriteFile(c.Join, must(a.Enroll("j", time.Now(), time.Hour)).JoinFile()); err != nil {
		t.Fatal(err)
	}
	defer must(Start(c, zap.NewNop())).Close()
	conn := must(l.Accept(t.Context()))
	accept := control.Accepts.Of(control.Accept{Enforcement: "flows"}).Append(openflow.Hello{}.Append(nil, 0), 0)
	must(conn.Main.Write((&openflow.Request{Kind: openflow.KindPorts}).Append(accept, 1)))
	for in := openflow.NewReader(conn.Main); ; {
		m, err := in.Next()
		if err != nil {
			wantError(t, errors.New(channel.PeersReason(err)), "forwarding: learning cannot be used with enforcement: flows")
			return
		} else if m.Type() != openflow.TypeHello {
			t.Fatalf("it sent a message of type %d", m.Type())
		}
	}
}
