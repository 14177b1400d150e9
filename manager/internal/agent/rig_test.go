package agent

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/learning"
)

const timeout = 60 * time.Second

type fakePorts struct{ tell func(ports.Event) }

func (p *fakePorts) Subscribe(f func(ports.Event)) { p.tell = f }

func (p *fakePorts) List() (list []ports.Status) {
	for n := 1; n <= 3; n++ {
		list = append(list, ports.Status{Number: flow.Port(n), Name: fmt.Sprint("p", n), MAC: packettest.MAC(100 + n), Up: true})
	}
	return list
}

type rig struct {
	*switchtest.Switch
	t     *testing.T
	agent *Agent
	ports fakePorts
}

func newRig(t *testing.T, config Config) *rig {
	r := &rig{Switch: switchtest.New(t, 3), t: t}
	r.Update(func() { config.Normal = learning.New(r.Cache(), learning.Config{}) })
	config.Probe = cmp.Or(config.Probe, time.Hour)
	var err error
	if r.agent, err = New(r.Datapath, &r.ports, config); err != nil {
		t.Fatal(err)
	}
	r.SetCore(r.agent.Pipeline())
	t.Cleanup(func() { must(t, r.agent.Close()) })
	return r
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// peer is a scripted controller.
type peer struct {
	net.Conn
	t     *testing.T
	in    openflow.Reader
	ended chan error
}

func newPeer(t *testing.T, conn net.Conn) *peer {
	must(t, conn.SetDeadline(time.Now().Add(timeout)))
	t.Cleanup(func() { conn.Close() })
	return &peer{conn, t, openflow.NewReader(conn), make(chan error, 1)}
}

func (r *rig) pipe(options Options) *peer {
	near, far := net.Pipe()
	p := newPeer(r.t, near)
	go func() { p.ended <- r.agent.Serve(far, "test", options) }()
	return p
}

func (r *rig) connect() *peer { return r.pipe(Options{}).greet() }

func (p *peer) greet() *peer {
	p.t.Helper()
	p.send(openflow.Hello{})
	must(p.t, openflow.CheckHello(p.next()))
	p.do()
	return p
}

func (p *peer) send(list ...openflow.Appender) {
	p.t.Helper()
	var b []byte
	for _, m := range list {
		b = m.Append(b, 7)
	}
	_, err := p.Write(b)
	must(p.t, err)
}

func (p *peer) next() openflow.Message {
	p.t.Helper()
	m, err := p.in.Next()
	must(p.t, err)
	return slices.Clone(m)
}

// ask sends some messages, and requires the next one to be a T.
func ask[T any](p *peer, list ...openflow.Appender) T {
	p.t.Helper()
	if len(list) > 0 {
		p.send(list...)
	}
	body, err := openflow.DecodeReply(p.next())
	got, ok := body.(T)
	if !ok {
		p.t.Fatalf("got %T %+v, %v; want a %T", body, body, err, got)
	}
	return got
}

// do sends messages that have no answer, and waits for a barrier.
func (p *peer) do(list ...openflow.Appender) {
	p.t.Helper()
	ask[openflow.Type](p, append(list, openflow.TypeBarrierRequest)...)
}

func (p *peer) refused(m openflow.Appender, want openflow.Error) {
	p.t.Helper()
	equal(p.t, "error", ask[*openflow.Failure](p, m).Err, want)
}

func (p *peer) flows() (list []openflow.FlowStats) {
	p.t.Helper()
	p.send(&openflow.Request{Kind: openflow.KindFlows, Filter: *everyRule()})
	for more := true; more; {
		r := ask[*openflow.Reply](p)
		list, more = append(list, r.Flows...), r.More
	}
	return list
}

// rule matches frames from a port, or all for port 0.
func rule(in, out flow.Port) *openflow.FlowMod {
	m := &openflow.FlowMod{Instructions: openflow.Instructions{Apply: []flow.Action{flow.Output(out)}}}
	if in != 0 {
		m.Priority = 1
		m.Match.With(flow.InPort, uint64(in))
	}
	return m
}

var (
	frame     = packettest.UDP(1, 2, 53)
	deleteAll = &openflow.FlowMod{Filter: *everyRule(), Command: openflow.FlowDelete}
)
