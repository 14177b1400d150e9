package stack

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/ports"
)

const portCount = 5

// rig is a stack on the in-memory ports p1 to p5. It is the stack's Ports and Neighbors.
type rig struct {
	*Stack
	t     *testing.T
	wires *switchtest.Switch
	agent *agent.Agent
	dir   string
	id    packet.MAC
	link  fakeLink
	halt  func()

	onChange func(neighbor.Change)
	handlers map[neighbor.Protocol]func(neighbor.Key, []byte)

	fakeMu   sync.Mutex
	mtus     [portCount + 1]int // as set, or 0
	shut     map[string]bool
	wasShut  []string
	payloads [][]byte // sent to neighbors
}

func using(features ...combine.Feature) Settings {
	s := Settings{Uses: combine.Of(features...), Ports: map[flow.Port]Port{}}
	for n := flow.Port(1); n <= portCount; n++ {
		s.Ports[n] = Port{Name: "p" + n.String()}
	}
	return s
}

func start(t *testing.T, settings Settings) *rig {
	t.Helper()
	r, err := startIn(t, t.TempDir(), packettest.MAC(100), settings)
	ok(t, err)
	return r
}

func startIn(t *testing.T, dir string, id packet.MAC, settings Settings) (r *rig, err error) {
	r = &rig{t: t, wires: switchtest.New(t, portCount), dir: dir, id: id, shut: map[string]bool{}, handlers: map[neighbor.Protocol]func(neighbor.Key, []byte){}}
	r.halt = sync.OnceFunc(func() {
		if r.Stack != nil {
			ok(t, r.Close())
		}
		if r.agent != nil {
			ok(t, r.agent.Close())
		}
	})
	t.Cleanup(r.halt)
	r.Stack, err = New(Config{
		Datapath: r.wires.Datapath, Ports: fakePorts{r}, Neighbors: fakeNeighbors{r}, StateDir: dir, Log: zap.NewNop(),
		NewAgent: func(normal datapath.Core) (_ *agent.Agent, err error) {
			config := agent.Config{Normal: normal}
			if settings.Uses.Has(combine.KeepRules) {
				config.RulesFile = dir + "/rules"
			}
			r.agent, err = agent.New(r.wires.Datapath, fakePorts{r}, config)
			return r.agent, err
		},
	}, settings)
	return r, err
}

// restart starts another switch from the same state folder.
func (r *rig) restart(settings Settings) *rig {
	r.t.Helper()
	r.halt()
	next, err := startIn(r.t, r.dir, r.id, settings)
	ok(r.t, err)
	return next
}

func (r *rig) locked(f func()) {
	r.fakeMu.Lock()
	defer r.fakeMu.Unlock()
	f()
}

type fakePorts struct{ *rig }

func (fakePorts) Subscribe(func(ports.Event)) {}

func (p fakePorts) List() (list []ports.Status) {
	p.locked(func() {
		for n := 1; n <= portCount; n++ {
			list = append(list, ports.Status{Number: flow.Port(n), Name: fmt.Sprint("p", n), Present: true, MTU: cmp.Or(p.mtus[n], 1500), OwnMTU: min(p.mtus[n], 1500)})
		}
	})
	return list
}

func numberOf(name string) flow.Port { return flow.Port(name[1] - '0') }

func (p fakePorts) SetMTU(name string, mtu int) error {
	p.locked(func() { p.mtus[numberOf(name)] = mtu })
	return nil
}

func (p fakePorts) Shut(name, _ string) {
	p.locked(func() { p.shut[name], p.wasShut = true, append(p.wasShut, name) })
	p.wires.SetLink(numberOf(name), datapath.Link{Shut: true})
}

func (p fakePorts) Reopen(name, _ string) {
	p.locked(func() { delete(p.shut, name) })
	p.wires.SetLink(numberOf(name), datapath.Link{Up: true})
}

type fakeNeighbors struct{ *rig }

func (n fakeNeighbors) Self() (packet.MAC, string)                               { return n.id, "s1" }
func (n fakeNeighbors) Subscribe(f func(neighbor.Change))                        { n.onChange = f }
func (n fakeNeighbors) Handle(p neighbor.Protocol, f func(neighbor.Key, []byte)) { n.handlers[p] = f }

func (n fakeNeighbors) Send(_ neighbor.Key, _ neighbor.Protocol, payload []byte) bool {
	n.locked(func() { n.payloads = append(n.payloads, payload) })
	return true
}

func neighborOn(n flow.Port) neighbor.Key {
	return neighbor.Key{Port: n, ID: packettest.MAC(200), PeerPort: 1}
}

func (r *rig) setNeighbor(n flow.Port, up bool) {
	r.onChange(neighbor.Change{Neighbor: neighbor.Neighbor{Key: neighborOn(n)}, Up: up})
}

// fakeLink keeps the last report on chains.
type fakeLink struct {
	mu     sync.Mutex
	report control.ChainReport
}

func (*fakeLink) Replica() control.Replica { return 0 }
func (*fakeLink) TLS() tls.ConnectionState { return tls.ConnectionState{} }
func (*fakeLink) Done() <-chan struct{}    { return nil }

func (l *fakeLink) Send(m control.Message) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	mux := control.Mux[int]{}
	control.Handle(mux, control.ChainReports, func(_ int, r control.ChainReport) error { l.report = r; return nil })
	return mux.Deliver(0, m)
}

func (r *rig) awaitReport(what string, holds func(control.ChainReport) bool) {
	r.t.Helper()
	nstest.Eventually(r.t, what, func() bool {
		r.link.mu.Lock()
		defer r.link.mu.Unlock()
		return holds(r.link.report)
	})
}

// What a controller may announce.
var (
	flows        = control.Accept{Enforcement: "flows"}
	wildcards    = control.Accept{Enforcement: "authority"}
	sourceRoutes = control.Accept{Enforcement: "capabilities"}
	none         = control.Accept{Enforcement: "none"}
	withChains   = control.Accept{Enforcement: "none", Chains: true}
)

func (r *rig) accept(a control.Accept) {
	r.t.Helper()
	ok(r.t, r.Accept(&r.link, a))
}

func chainsOf(t *testing.T, text string) (c chain.Config) {
	t.Helper()
	ok(t, cmp.Or(yamlfile.Decode("chains", text, &c), c.Check()))
	return c
}

// firewall steers what goes to host 2 into port 3.
const firewall = "{middleboxes: {fw: {at: [p3, p4]}}, chains: {in: {dst: 10.0.0.2, via: fw}}}"

func (r *rig) sendChains(serial uint64, text string) error {
	c := chainsOf(r.t, text)
	return r.Deliver(&r.link, control.ChainConfigs.Of(chain.Order{Format: chain.Format, Serial: serial, Active: &chain.Plan{Version: serial, Chains: c.Chains, Boxes: c.Boxes}}))
}

var toPort2 = &openflow.FlowMod{Instructions: openflow.Instructions{Apply: []flow.Action{flow.Output(2)}}}

// install adds a rule as the controller would.
func (r *rig) install(m *openflow.FlowMod) {
	r.t.Helper()
	var err error
	r.dp.Update(func() { err = r.agent.Pipeline().FlowMod(m) })
	ok(r.t, err)
}

func (r *rig) ruleCount() (n int) {
	ok(r.t, r.agent.Rules(func(*openflow.FlowStats) { n++ }))
	return n
}

// toolMayWrite reports whether a rule from a tool such as ovs-ofctl is taken.
func (r *rig) toolMayWrite() bool {
	near, far := net.Pipe()
	defer near.Close()
	go func() { _ = r.agent.Serve(far, "tool", agent.Options{Passive: true}) }()
	go func() {
		_, _ = near.Write(openflow.TypeBarrierRequest.Append(toPort2.Append(openflow.Hello{}.Append(nil, 0), 1), 2))
	}()
	for in := openflow.NewReader(near); ; {
		m, err := in.Next()
		ok(r.t, err)
		if m.Type() != openflow.TypeHello {
			return m.Type() == openflow.TypeBarrierReply
		}
	}
}

var (
	datagram = packettest.UDP(1, 2, 80)
	steered  = append(packet.Steered{Dst: packettest.MAC(2), Src: packettest.MAC(1), Info: 1}.Append(nil), datagram...)
)

// The ports by which datagram leaves if it comes by port 1.
const (
	dropped    = "[]"
	byRule     = "[2]"
	toFirewall = "[3]"
	flooded    = "[2 3 4 5]"
)

// outputs ignores the switch's own frames, such as beacons and probes.
func (r *rig) outputs(in flow.Port, frame []byte) string {
	out := r.wires.Pass(in, frame)
	for n, frames := range out {
		if !slices.ContainsFunc(frames, func(f []byte) bool { return strings.HasSuffix(string(f), string(frame[len(frame)-30:])) }) {
			delete(out, n)
		}
	}
	return out.Ports()
}

func (r *rig) want(outputs, when string) {
	r.t.Helper()
	equal(r.t, when, r.outputs(1, datagram), outputs)
}

func (r *rig) wantClosed(why string) {
	r.t.Helper()
	fails(r.t, r.Fault(), why)
	r.want(dropped, "closed because "+why)
}

func (r *rig) trace(in flow.Port, frame []byte) datapath.Trace {
	t, err := r.dp.Trace(in, frame)
	ok(r.t, err)
	return t
}

// features finds the datapath's by their effects.
func (r *rig) features() datapath.Features {
	reachesCore := func(frame []byte) bool {
		r.dp.Update(r.cache.Flush)
		before := r.dp.Stats().Decisions
		r.wires.Pass(1, frame)
		return r.dp.Stats().Decisions > before
	}
	long := packettest.Spec(1, 2, packet.ProtoUDP, 1, 2)
	long.Payload = make([]byte, 200)
	hello := append(packet.AppendEthernet(nil, neighbor.Group, packettest.MAC(1), packet.TypeWeir), make([]byte, 46)...)
	hello[packet.EthernetLen] = 0x11
	return datapath.Features{
		Unwrap:    strings.Contains(r.trace(1, steered).Frame, "10.0.0.2"),
		Divert:    !reachesCore(hello),
		Fragments: !reachesCore(packettest.Fragments(long.Frame(), 7, 104)[1]),
	}
}

func (r *rig) awaitMTU(n flow.Port, mtu int) {
	r.t.Helper()
	nstest.Eventually(r.t, fmt.Sprintf("port %v has the MTU %d", n, mtu), func() bool { return fakePorts{r}.List()[n-1].MTU == mtu })
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want %q", err, text)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}
