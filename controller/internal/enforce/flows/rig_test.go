package flows

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/rpc"
)

// rig is the mode on the real clock, whose switches are emulated: they answer barriers, and keep
// the rules if asked to. Port n of a switch is cabled, or host n's from 100 on.
type rig struct {
	*mode
	t        testing.TB
	switches []*emulated
	cables   map[cableEnd]cableEnd
	released chan struct{}
	notes    atomic.Int64
}

type cableEnd struct {
	at   int
	port flow.Port
}

type emulated struct {
	up    *io.PipeWriter
	ports []flow.Port

	mu     sync.Mutex
	rules  map[flow.Match][]flow.Action // nil if they are not kept
	groups map[openflow.GroupID][]openflow.Bucket
}

const firstHostPort = 100

func switchName(i int) string { return fmt.Sprint("s", i) }

// newRig cables switches as listed, and puts host h on switch hosts[h-1].
func newRig(t testing.TB, keep bool, size int, links [][2]int, hosts []int, more, policyText string) *rig {
	r := &rig{t: t, cables: map[cableEnd]cableEnd{}, released: make(chan struct{}, 1<<16)}
	text := "version: 1\npolicy: p\naddresses: {subnet: 10.0.0.0/16}\n" + more + "\nswitches:\n"
	reports := make([]control.Report, size)
	for i := range size {
		text += "- " + switchName(i) + "\n"
		r.switches = append(r.switches, &emulated{ports: []flow.Port{90, 91}, groups: map[openflow.GroupID][]openflow.Bucket{}})
		if keep {
			r.switches[i].rules = map[flow.Match][]flow.Action{}
		}
	}
	for i, l := range links {
		for side := range l {
			own, far := cableEnd{l[side], flow.Port(i + 1)}, cableEnd{l[1-side], flow.Port(i + 1)}
			r.cables[own], r.switches[own.at].ports = far, append(r.switches[own.at].ports, own.port)
			reports[own.at].Neighbors = append(reports[own.at].Neighbors, control.Neighbor{Port: own.port, ID: packettest.MAC(far.at), Name: switchName(far.at), PeerPort: far.port})
		}
	}
	text += "hosts:\n"
	for i, at := range hosts {
		text += fmt.Sprintf("  h%d: {mac: %v, ip: %v}\n", i+1, packettest.MAC(i+1), packettest.IP(i+1))
		r.switches[at].ports = append(r.switches[at].ports, flow.Port(firstHostPort+i+1))
	}
	read := func(path string) (string, error) { return map[string]string{"n": text, "p": policyText}[path], nil }
	reg, err := registry.Load("n", "", read)
	r.must(err)
	p, err := policy.Load(reg, read)
	r.must(err)
	s, err := store.OpenFile(filepath.Join(t.TempDir(), "store"))
	r.must(err)
	notes := journal.Open(s, journal.Config{Limits: func() registry.Journal { return reg.Journal }, Log: zap.NewNop()})
	sessions := session.New(zap.NewNop())
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	started, err := start(&enforce.Env{
		Sessions: sessions, Store: s, Clock: clock.System(sessions.Do), Log: zap.NewNop(), Admin: new(rpc.Server), Note: func(v journal.Verdict) { r.notes.Add(1); notes.Note(v) },
		Every: func(time.Duration, func()) {}, Go: func(work func(context.Context)) { running.Go(func() { work(ctx) }) },
		ServeHosts: func(*enforce.Base) error { return nil },
	}, &enforce.Network{Registry: reg, Rules: p})
	r.must(err)
	r.mode = started.(*mode)
	t.Cleanup(func() { stop(); running.Wait(); r.must(errors.Join(notes.Close(), s.Close())) })
	for i := range size {
		r.connect(i, reports[i])
	}
	r.until("every link is known", func() bool {
		ends := 0
		for s := range r.Sessions.Connected() {
			ends += 1 + len(s.Links)
		}
		return ends == size+2*len(links)
	})
	for i, at := range hosts {
		r.must(r.Hosts.Writer.Await(func(b binding.Book) {
			b.Arrive(packettest.MAC(i+1), binding.Place{Switch: switchName(at), Port: flow.Port(firstHostPort + i + 1)})
		}))
	}
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) until(what string, holds func() bool) {
	r.t.Helper()
	nstest.Eventually(r.t, what, func() (ok bool) { r.Sessions.Do(func() { ok = holds() }); return ok })
}

// miss sends up a frame from host 1, and waits until the controller has taken it.
func (r *rig) miss(at int, frame []byte) {
	r.t.Helper()
	before := r.notes.Load()
	_, err := r.switches[at].up.Write((&openflow.PacketIn{In: firstHostPort + 1, Frame: frame}).Append(nil, 0))
	r.must(err)
	r.until("the frame is judged", func() bool { return r.notes.Load() > before })
}

// settle waits until the switches have taken all that was sent.
func (r *rig) settle() {
	done := make(chan struct{})
	r.Sessions.Do(func() { r.Sessions.Barrier(func() { close(done) }) })
	<-done
}

func (r *rig) connect(i int, report control.Report) {
	s := r.switches[i]
	mainIn, answers := io.Pipe()
	orders, mainOut := io.Pipe()
	misses, up := io.Pipe()
	s.up = up
	type duplex struct {
		io.Reader
		io.Writer
	}
	line := session.Line{Peer: identity.Peer{Name: switchName(i), ID: packettest.MAC(i)}, Main: duplex{mainIn, mainOut}, Misses: duplex{Reader: misses},
		Close: func(string) { mainIn.Close(); orders.Close(); misses.Close() }}
	r.t.Cleanup(func() { line.Close("") })
	go r.Sessions.Serve(line, func(*session.Switch) error { return nil })
	go func() {
		buffer, out := make([]byte, 0, 1<<20), control.Reports.Of(report).Append(nil, 0)
		for {
			n, err := orders.Read(buffer[len(buffer):cap(buffer)])
			if err != nil {
				return
			}
			rest := buffer[:len(buffer)+n]
			for len(rest) >= openflow.HeaderLen && int(binary.BigEndian.Uint16(rest[2:])) <= len(rest) {
				m := openflow.First(rest)
				out, rest = r.obey(s, m, out), rest[len(m):]
			}
			if buffer = append(buffer[:0], rest...); len(out) > 0 {
				_, _ = answers.Write(out)
				out = out[:0]
			}
		}
	}()
}

func (r *rig) obey(s *emulated, m openflow.Message, out []byte) []byte {
	switch {
	case m.Type() == openflow.TypeBarrierRequest:
		return openflow.TypeBarrierReply.Append(out, m.XID())
	case m.Type() == openflow.TypePacketOut:
		r.released <- struct{}{}
	case m.Type() == openflow.TypeMultipartRequest:
		parts := openflow.NewParts(openflow.KindPorts, m.XID(), func(part openflow.Message) { out = append(out, part...) })
		for _, n := range s.ports {
			parts.Add(&openflow.PortDesc{Number: n})
		}
		parts.End()
	case s.rules != nil && m.Type() != openflow.TypeHello:
		decoded, err := openflow.DecodeRequest(m)
		if err != nil {
			r.t.Errorf("a switch would refuse %x: %v", m, err)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		switch mod := decoded.(type) {
		case *openflow.GroupMod:
			s.groups[mod.ID] = mod.Buckets
		case *openflow.FlowMod:
			if mod.Command == openflow.FlowAdd && mod.Priority == rules.PriorityFlow {
				s.rules[mod.Match] = mod.Instructions.Apply
			} else if mod.Command == openflow.FlowDeleteStrict {
				delete(s.rules, mod.Match)
			}
		}
	}
	return out
}

// carry follows a frame through the rules with one cable cut, and lists the
// middlebox and host ports that it leaves by. Ports 90 and 91 lead to each other.
func (r *rig) carry(at cableEnd, frame []byte, cut flow.Port) (visits []string) {
	f := flow.NewFrame(frame)
	for range 100 {
		s, key, out := r.switches[at.at], flow.KeyOf(f.Bytes(), at.port), flow.Port(0)
		s.mu.Lock()
		for m, actions := range s.rules {
			for i := 0; m.Holds(&key) && i < len(actions); i++ {
				a := actions[i]
				if buckets := s.groups[openflow.GroupID(a.Arg)]; a.Op == flow.OpGroup {
					a = buckets[slices.IndexFunc(buckets, func(b openflow.Bucket) bool { return b.WatchPort != cut })].Actions[0]
				}
				if n := flow.Port(a.Arg); a.Edits() {
					f.Apply(&a)
				} else if n == flow.PortIn {
					out = at.port
				} else if n != at.port {
					out = n
				}
			}
		}
		s.mu.Unlock()
		switch {
		case out == 0 || out == cut:
			return append(visits, "lost")
		case out < 90:
			at = r.cables[cableEnd{at.at, out}]
			continue
		case !bytes.Equal(f.Bytes(), frame):
			return append(visits, "changed")
		}
		if visits = append(visits, fmt.Sprint(switchName(at.at), ":", out)); out > firstHostPort {
			return visits
		}
		at.port = 90 + 91 - out
	}
	return append(visits, "looping")
}
