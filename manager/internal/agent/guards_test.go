package agent

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/manager/ports"
)

// onOwnClock runs an agent in a synctest bubble, where timers cost no time and synctest.Wait
// shows who is held up. Workers are outside it, so the test passes no frames and no barriers.
func onOwnClock(t *testing.T, config Config, test func(*testing.T, *rig)) {
	s := switchtest.New(t, 3)
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Switch: s, t: t}
		var err error
		r.agent, err = New(s.Datapath, &r.ports, config)
		must(t, err)
		t.Cleanup(func() { must(t, r.agent.Close()) })
		test(t, r)
	})
}

// hello exchanges hellos without a barrier, and returns the agent's end too.
func (r *rig) hello(options Options) (*peer, *Conn) {
	connected := make(chan *Conn, 1)
	options.Connected = func(c *Conn) { connected <- c }
	p := r.pipe(options)
	p.send(openflow.Hello{})
	p.next()
	return p, <-connected
}

func (s *spool) size() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.pending)
}

var bulky = &openflow.Experimenter{Data: make([]byte, 30_000)}

func TestAPeerThatDoesNotReadIsNotReadEither(t *testing.T) {
	for name, request := range map[string]openflow.Appender{
		"echoes":    &openflow.Echo{Data: make([]byte, 1000)},
		"requests":  &openflow.Experimenter{Data: make([]byte, errorBytes)},
		"changes":   &openflow.PacketOut{In: 1, Frame: frame},
		"multipart": &openflow.Request{Kind: openflow.KindTableFeatures},
	} {
		t.Run(name, func(t *testing.T) {
			onOwnClock(t, Config{}, func(t *testing.T, r *rig) {
				r.Update(func() { r.agent.SetReadOnly(true) })
				p, c := r.hello(Options{Passive: true})
				one := request.Append(nil, 0)
				must(t, p.SetDeadline(time.Now().Add(time.Second)))
				_, err := p.Write(bytes.Repeat(one, 4*queueBytes/len(one)))
				equal(t, "the peer is held up", errors.Is(err, os.ErrDeadlineExceeded), true)
				equal(t, "replies are bounded", c.replies.size() <= queueBytes+2*turnBytes, true)
			})
		})
	}
}

func TestASenderWaitsForRoomAndFailsOnceTheConnectionEnds(t *testing.T) {
	for name, send := range map[string]func(*Conn) error{
		"Send":    func(c *Conn) error { return c.Send(0, bulky) },
		"SendAll": func(c *Conn) error { return c.SendAll(bulky.Append(nil, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			onOwnClock(t, Config{}, func(t *testing.T, r *rig) {
				_, c := r.hello(Options{})
				time.AfterFunc(time.Second, c.Close)
				var err error
				for n := 0; err == nil && n < 2*queueBytes; n += len(bulky.Data) {
					err = send(c)
				}
				equal(t, "error", err, net.ErrClosed)
				equal(t, "what an ended connection queues", c.replies.put(bulky, 0), 0)
			})
		})
	}
}

func TestAMessageThatCannotBeFramedIsNotSent(t *testing.T) {
	_, c := newRig(t, Config{}).hello(Options{})
	must(t, c.Send(0, &openflow.Experimenter{Data: make([]byte, openflow.MaxExperimenterData)}))
	equal[error](t, "error", c.Send(0, &openflow.Experimenter{Data: make([]byte, openflow.MaxExperimenterData+1)}), openflow.ErrBadLength)
}

func TestAControllerTooFarBehindWithItsEventsIsDropped(t *testing.T) {
	event := &openflow.Echo{}
	c := &Conn{agent: new(Agent), replies: newSpool(queueBytes, nil)}
	c.ctx, c.abort = context.WithCancelCause(t.Context())
	c.replies.pending = make([]byte, overrunBytes-len(event.Append(nil, 0)), overrunBytes+100)
	c.event(event)
	must(t, c.ctx.Err())
	c.event(event)
	equal(t, "why it ended", context.Cause(c.ctx), errOverrun)
	size := c.replies.size()
	c.event(event)
	equal(t, "what is queued afterwards", c.replies.size(), size)
}

func TestSilenceEndsAConnectionOnTime(t *testing.T) {
	const period = time.Second
	onOwnClock(t, Config{Probe: period}, func(t *testing.T, r *rig) {
		for passive, want := range map[bool]time.Duration{false: silentProbes * period, true: silentProbes * period * passiveTimeout} {
			p, began := r.pipe(Options{Passive: passive}), time.Now()
			got, err := io.ReadAll(p)
			must(t, err)
			equal(t, "messages before its hello", len(got), len(openflow.Hello{}.Append(nil, 0)))
			equal(t, "time", time.Since(began), want)
		}
		p, _ := r.hello(Options{})
		for range 2 * silentProbes {
			equal(t, "a probe", p.next().Type(), openflow.TypeEchoRequest)
			p.send(&openflow.Echo{Reply: true})
		}
	})
}

func TestAStrangerThatNeverFinishesItsHandshakeIsDropped(t *testing.T) {
	onOwnClock(t, Config{TLS: credentials(t)}, func(t *testing.T, r *rig) {
		near, far := net.Pipe()
		p, began := newPeer(t, near), time.Now()
		_, err := r.agent.secure(Target{TLS: true}, far, tls.Server)
		equal(t, "it failed", err != nil, true)
		equal(t, "time", time.Since(began), dialTimeout)
		unanswered(p)
	})
}

func TestErrorsAndHellosAreNeverAnswered(t *testing.T) {
	p := newRig(t, Config{}).connect()
	p.do(&openflow.Failure{Err: openflow.ErrBadPort}, openflow.Hello{}, &openflow.Echo{Reply: true})
	old := (&openflow.Echo{}).Append(nil, 0)
	old[0] = 1
	_, err := p.Write(old)
	must(t, err)
	ask[*openflow.Failure](p) // for an echo of another version
	equal(t, "what an error quotes", len(ask[*openflow.Failure](p, bulky).Data), errorBytes)
}

func TestNothingIsAppliedAfterAFatalMessage(t *testing.T) {
	r, fatal := newRig(t, Config{}), errors.New("fatal")
	p := r.pipe(Options{Experimenter: func(*Conn, uint32, *openflow.Experimenter) error { return fatal }}).greet()
	p.send(&openflow.Experimenter{}, rule(1, 2))
	unanswered(p)
	equal(t, "ended", <-p.ended, fatal)
	equal(t, "outputs", r.Pass(1, frame).Ports(), "[]")
}

func TestAStoppingSwitchNeitherFallsBackNorTakesConnections(t *testing.T) {
	r := newRig(t, Config{Standalone: true})
	r.connect()
	must(t, r.agent.Close())
	equal(t, "outputs", r.Pass(1, frame).Ports(), "[]")
	p := r.pipe(Options{})
	unanswered(p)
	equal(t, "ended", <-p.ended, net.ErrClosed)
}

func TestASlaveChangesNothingAndHearsNoRemovals(t *testing.T) {
	r := newRig(t, Config{})
	slave, master := r.connect(), r.pipe(Options{Passive: true}).greet()
	ask[*openflow.RoleMessage](master, &openflow.RoleMessage{Role: openflow.RoleMaster, Generation: 5})
	slave.refused(&openflow.RoleMessage{Role: openflow.RoleSlave, Generation: 4}, openflow.ErrRoleStale)
	ask[*openflow.RoleMessage](slave, &openflow.RoleMessage{Role: openflow.RoleSlave, Generation: 5})
	for _, m := range []openflow.Appender{rule(1, 2), &openflow.MeterMod{Meter: someMeter}, &openflow.PortMod{Port: 1}, &openflow.SwitchConfig{DropFragments: true}} {
		slave.refused(m, openflow.ErrIsSlave)
	}
	add := rule(1, 2)
	add.Flags = openflow.SendRemoved
	ask[*openflow.FlowRemoved](master, add, deleteAll)
	slave.do()
	equal(t, "it takes a packet-in", r.agent.conns()[0].PacketIn(&openflow.PacketIn{}), false)

	r.Update(func() { r.agent.SetReadOnly(true) })
	master.refused(&openflow.RoleMessage{Role: openflow.RoleSlave, Generation: 9}, openflow.ErrNotPermitted)
	ask[*openflow.RoleMessage](slave, &openflow.RoleMessage{Role: openflow.RoleMaster, Generation: 6})
}

func TestAPortIsShutOnlyByAGoodRequestAndOnlyWhileItExists(t *testing.T) {
	r := newRig(t, Config{})
	p, mac := r.connect(), packettest.MAC(101)
	p.do(&openflow.Async{}, rule(1, 2))
	p.refused(&openflow.PortMod{Port: 9}, openflow.ErrPortModBadPort)
	p.refused(&openflow.PortMod{Port: flow.PortAny, MAC: mac}, openflow.ErrPortModBadPort)
	p.refused(&openflow.PortMod{Port: 1, MAC: mac, Advertise: 1}, openflow.ErrPortModBadAdvertise)
	_, err := p.Write([]byte{4, 22, 0, 16, 0, 0, 0, 0, 0, 0, 0, 9, 0, 0, 0, 0}) // for the queues of port 9
	must(t, err)
	equal(t, "error", ask[*openflow.Failure](p).Err, openflow.ErrQueueBadPort)
	p.refused(&openflow.Request{Kind: openflow.KindQueues, Port: 9}, openflow.ErrQueueBadPort)
	p.do(&openflow.PortMod{Port: 1, MAC: mac, Config: openflow.PortDown})
	equal(t, "outside the mask", r.Pass(1, frame).Ports(), "[2]")
	p.do(&openflow.PortMod{Port: 1, MAC: mac, Config: openflow.PortDown, Mask: openflow.PortDown})
	equal(t, "shut", r.Pass(1, frame).Ports(), "[]")
	r.ports.tell(ports.Event{Kind: ports.Added, Status: ports.Status{Number: 1}})
	r.ports.tell(ports.Event{Kind: ports.Removed, Status: ports.Status{Number: 1}})
	equal(t, "the next port with its number", r.Pass(1, frame).Ports(), "[2]")
	equal(t, "ports that are remembered", len(r.agent.portAdded), 0)
}

func TestFragmentsAreDroppedOnRequest(t *testing.T) {
	r := newRig(t, Config{})
	r.connect().do(rule(1, 2), &openflow.SwitchConfig{DropFragments: true})
	long := packettest.Spec(1, 2, 17, 1, 2)
	long.Payload = make([]byte, 200)
	equal(t, "outputs", r.Pass(1, packettest.Fragments(long.Frame(), 7, 104)[0]).Ports(), "[]")
}

func TestPacketInsBeyondTheRateReachNoController(t *testing.T) {
	r := newRig(t, Config{MissRate: 1})
	first, second := r.connect(), r.connect()
	p := &openflow.PacketIn{In: 1, Frame: frame}
	equal(t, "queued", [2]bool{r.agent.packetIn(p), r.agent.packetIn(p)}, [2]bool{true, false})
	ask[*openflow.PacketIn](first)
	ask[*openflow.PacketIn](second) // for the same token
}

func TestABurstOfPacketInsIsShort(t *testing.T) {
	for rate, want := range map[float64]int{1000: leastBurst, 100_000: 1000} {
		l, n := limiter{rate: rate}, 0
		for n <= want && l.allow(1, time.Hour) {
			n++
		}
		equal(t, "burst", n, want)
	}
}

func TestAGroupGetsEachPacketInOnce(t *testing.T) {
	r := newRig(t, Config{})
	var chosen *Conn
	asked := 0
	options := Options{Choose: func(*openflow.PacketIn) *Conn { asked++; return chosen }}
	other, _ := r.hello(options)
	p, c := r.hello(options)
	equal(t, "queued for nobody", r.agent.packetIn(&openflow.PacketIn{In: 1}), false)
	chosen = c
	r.agent.packetIn(&openflow.PacketIn{In: 2})
	equal(t, "port", ask[*openflow.PacketIn](p).In, 2)
	equal(t, "choices", asked, 2)
	other.do()
}

func TestWaitingPacketInsAreBounded(t *testing.T) {
	const size = 1024
	m := misses{ports: map[flow.Port]*portQueue{}}
	put := func(n flow.Port) bool {
		return m.put(&openflow.PacketIn{In: n, Frame: make([]byte, size-packetInBytes)})
	}
	for range portQueueBytes / size {
		equal(t, "within a port's share", put(0), true)
	}
	equal(t, "beyond it", put(0), false)
	m.next()
	equal(t, "after one has left", put(0), true)
	for n := range flow.Port(datapath.MaxPorts) {
		equal(t, "a port's first", put(n+1), true)
	}
	equal(t, "a port too many", put(datapath.MaxPorts+1), false)
	equal(t, "a turn is short", len(m.take(nil)) < turnBytes+2*size, true)
	for len(m.take(nil)) > 0 {
		continue
	}
	equal(t, "queues that stay", len(m.ports), 0)
}

func TestASpoolGivesShortTurnsAndLetsGoOfItsMemory(t *testing.T) {
	s := newSpool(queueBytes, nil)
	for range 3 {
		s.put(bulky, 0)
	}
	s.pending = slices.Grow(s.pending, queueBytes)
	turn, _ := s.take()
	equal(t, "messages in a turn", len(turn)/len(bulky.Data), 2)
	s.take()
	equal(t, "memory", cap(s.pending), 0)
}

func TestOnlyAWholeFileOfRulesIsTaken(t *testing.T) {
	r := newRig(t, Config{})
	file := func(magic string, messages ...[]byte) []byte {
		b := append(be.AppendUint64(be.AppendUint32([]byte(magic), fileVersion), 0), slices.Concat(messages...)...)
		return be.AppendUint32(b, crc32.ChecksumIEEE(b))
	}
	good, noGroup := rule(1, 2).Append(nil, 0), rule(1, 2)
	noGroup.Instructions.Apply = []flow.Action{{Op: flow.OpGroup, Arg: 1}}
	changed := file(fileMagic, good)
	changed[fileHeader-1]++
	for name, data := range map[string][]byte{
		"good":                 file(fileMagic, good),
		"another magic":        file("WEIRELSE", good),
		"a changed byte":       changed,
		"only the magic":       []byte(fileMagic),
		"a cut rule":           file(fileMagic, good[:len(good)-1]),
		"no rule":              file(fileMagic, (&openflow.PacketOut{In: 1, Frame: frame}).Append(nil, 0)),
		"a rule with no group": file(fileMagic, noGroup.Append(nil, 0), good),
	} {
		path := filepath.Join(t.TempDir(), "rules")
		must(t, os.WriteFile(path, data, 0o600))
		a, err := New(r.Datapath, new(fakePorts), Config{RulesFile: path})
		if equal(t, name+" is taken", err == nil, name == "good"); err == nil {
			must(t, a.Close())
		}
	}
	_, err := New(r.Datapath, new(fakePorts), Config{RulesFile: t.TempDir()})
	equal(t, "a folder is taken", err == nil, false)
}

func TestARuleIsSavedWithOnlyTheTimeThatItHasLeft(t *testing.T) {
	for age, want := range map[time.Duration]uint16{-time.Hour: 10, 9 * time.Second: 1, 10 * time.Second: 0, time.Hour: 0} {
		var w ruleWriter
		w.add(&openflow.FlowStats{Hard: 10, Age: age})
		if equal(t, fmt.Sprint("saved at ", age), len(w.others) > 0, want > 0); want > 0 {
			body, err := openflow.DecodeRequest(w.others)
			must(t, err)
			equal(t, "time left", body.(*openflow.FlowMod).Hard, want)
		}
	}
}

func TestADeletedRuleDoesNotReturnAfterARestart(t *testing.T) {
	config := Config{RulesFile: filepath.Join(t.TempDir(), "rules")}
	for _, m := range []*openflow.FlowMod{rule(1, 2), deleteAll} {
		r := newRig(t, config)
		r.connect().do(m)
		must(t, r.agent.Close())
	}
	equal(t, "outputs", newRig(t, config).Pass(1, frame).Ports(), "[]")
}

func TestTLSNeedsAnAuthorityACertificateAndARecentVersion(t *testing.T) {
	config := credentials(t)
	equal(t, "a peer without a certificate is refused", config.VerifyConnection(tls.ConnectionState{}) != nil, true)
	equal(t, "oldest version", config.MinVersion, tls.VersionTLS12)

	a := newRig(t, Config{}).agent
	target := Target{TLS: true, network: "tcp", address: "127.0.0.1:0"}
	_, err := a.Listen(target)
	for _, err := range []error{err, a.Connect(target)} {
		equal(t, "it asks for a key", strings.Contains(fmt.Sprint(err), "needs a key"), true)
	}
	good, empty := pemFile(t), filepath.Join(t.TempDir(), "empty")
	must(t, os.WriteFile(empty, nil, 0o600))
	for _, files := range [][3]string{{empty, good, good}, {good, good, empty}, {good, good, empty + "?"}} {
		_, err := LoadTLS(files[0], files[1], files[2])
		equal(t, fmt.Sprint(files, " are taken"), err == nil, false)
	}
}

func TestAListenersPlaceIsFreedWithItsConnection(t *testing.T) {
	r := newRig(t, Config{})
	r.Update(func() { r.agent.SetReadOnly(true) })
	dial := r.listen("ptcp:0")
	tool := newPeer(t, dial()).greet()
	tool.refused(rule(1, 2), openflow.ErrNotPermitted) // whoever calls the switch is a tool
	for range MaxAccepted - 1 {
		newPeer(t, dial()).next()
	}
	tool.Close()
	nstest.Eventually(t, "another is let in", func() bool { _, err := newPeer(t, dial()).in.Next(); return err == nil })
}

// brokenListener fails every time, as one does that is out of descriptors.
type brokenListener struct {
	net.Listener
	tries atomic.Int32
}

func (l *brokenListener) Accept() (net.Conn, error) {
	l.tries.Add(1)
	return nil, errors.New("too many open files")
}

func TestAFailingListenerDoesNotSpin(t *testing.T) {
	onOwnClock(t, Config{}, func(t *testing.T, r *rig) {
		var l brokenListener
		r.agent.running.Go(func() { r.agent.accept(Target{}, &l) })
		time.Sleep(3 * minBackoff / 2)
		equal(t, "tries", l.tries.Load(), 2)
	})
}

func TestAnAbsentControllerIsCalledLessAndLess(t *testing.T) {
	absent := Target{network: "unix", address: filepath.Join(t.TempDir(), "absent")}
	onOwnClock(t, Config{}, func(t *testing.T, r *rig) {
		must(t, r.agent.Connect(absent))
		time.Sleep(time.Minute)
		calls := 0
		for range 80 { // each call leaves its error
			time.Sleep(maxBackoff / 8)
			r.agent.mu.Lock()
			if d := r.agent.dialed[0]; d.lastError != "" {
				calls, d.lastError = calls+1, ""
			}
			r.agent.mu.Unlock()
		}
		equal(t, fmt.Sprint(calls, " calls are about ten"), calls >= 10 && calls <= 15, true)
	})
}

func TestAPacketInThatNobodyWantsCostsNoTokenAndOneWithoutRoomIsRefused(t *testing.T) {
	r := newRig(t, Config{MissRate: 1})
	p := r.connect()
	p.do(&openflow.Async{})
	equal(t, "unwanted", r.agent.packetIn(&openflow.PacketIn{In: 1}), false)
	p.do(&openflow.DefaultAsync)
	equal(t, "wanted", r.agent.packetIn(&openflow.PacketIn{In: 1}), true)

	full := &Conn{misses: misses{ports: map[flow.Port]*portQueue{1: {bytes: portQueueBytes}}}}
	full.async.Store(&openflow.DefaultAsync)
	equal(t, "without room", full.PacketIn(&openflow.PacketIn{In: 1}), false)
}
