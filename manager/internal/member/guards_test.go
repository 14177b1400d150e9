package member

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

func upward(origin packet.MAC, e channel.Envelope) []byte { return e.Append(origin[:]) }

func records(n int) []byte { return make([]byte, n*channel.RecordLen) }

func TestPacketsAreRelayedOnlyAlongAProvenPath(t *testing.T) {
	r := newRig(t)
	parent, child := r.plug(1, r.enroll("parent")), r.plug(2, r.enroll("child"))
	r.offer(parent.key)
	r.onUpward(child.key, upward(child.key.ID, channel.Envelope{}))
	r.wantDrops("no_path", 1)
	r.prove()
	for name, c := range map[string]struct {
		message []byte
		drop    string
	}{
		"a packet":           {upward(child.key.ID, channel.Envelope{}), ""},
		"the deepest packet": {upward(child.key.ID, channel.Envelope{Route: records(channel.MaxRecords - 1)}), ""},
		"too deep":           {upward(child.key.ID, channel.Envelope{Route: records(channel.MaxRecords)}), "loop"},
		"our own":            {upward(r.id, channel.Envelope{}), "loop"},
		"a question":         {upward(child.key.ID, channel.Envelope{Purpose: channel.Question}), "malformed"},
		"no envelope":        {child.key.ID[:], "malformed"},
		"no origin":          {[]byte{1}, "malformed"},
		"for another tree":   {upward(child.key.ID, channel.Envelope{Replica: 1}), "no_path"},
	} {
		clear(r.dropped.counts)
		r.onUpward(child.key, c.message)
		if equal(t, name+" is relayed", len(r.received(parent, neighbor.Upward)) == 1, c.drop == ""); c.drop != "" {
			r.wantDrops(c.drop, 1)
		}
	}
	r.neighbors.follow(1, false)
	equal(t, "a path through a lost neighbor stays", r.branches[0].proven != nil, false)
}

func TestOnlyOurOwnRecordLeadsAPacketDown(t *testing.T) {
	r := newRig(t)
	child := r.plug(2, r.enroll("child"))
	route, parent := r.sealer.push(nil, child.key), neighbor.Key{Port: 1}
	down := func(e channel.Envelope) int {
		r.onDownward(parent, e.Append(nil))
		return len(r.received(child, neighbor.Downward))
	}
	equal(t, "with our record", down(channel.Envelope{Route: route}), 1)
	equal(t, "with another switch's", down(channel.Envelope{Route: r.restart().sealer.push(nil, child.key)}), 0)
	r.wantDrops("bad_record", 1)
	equal(t, "an answer", down(channel.Envelope{Route: route, Purpose: channel.Answer}), 0)
	r.onDownward(parent, []byte{9})
	r.onAdvert(parent, []byte{9})
	r.wantDrops("malformed", 3)

	r.setRevoked(0, []packet.MAC{child.key.ID})
	equal(t, "the last words to a revoked child", down(channel.Envelope{Route: route}), 1)
	equal(t, "ports with neighbors", len(r.around), 0)
}

func TestAnAnswerReturnsOnlyToTheChildThatAsked(t *testing.T) {
	r := newRig(t)
	parent, child := r.plug(1, r.enroll("parent")), r.plug(2, r.enroll("child"))
	r.offer(parent.key)
	r.prove()
	sent := channel.Envelope{Route: records(1), Payload: []byte("packet")}
	r.onUpward(child.key, upward(child.key.ID, sent))
	r.onDownward(parent.key, r.received(parent, neighbor.Upward)[0].Payload[originLen:])
	equal(t, "what comes back", string(r.received(child, neighbor.Downward)[0].Payload), string(sent.Append(nil)))
}

func TestAPathThatCarriesNoAnswersIsGivenUp(t *testing.T) {
	r := newRig(t)
	r.offer(r.plug(1, r.enroll("parent")).key)
	r.prove()
	for range redialTicks {
		r.tick()
	}
	equal(t, "connected", r.Branches()[0].Connected, false)
}

func TestPacketsBeyondAChannelsQueueAreDroppedAndCounted(t *testing.T) {
	r := newRig(t)
	for range 1000 {
		r.onDownward(neighbor.Key{}, channel.Envelope{}.Append(nil))
	}
	equal(t, "some are dropped", r.dropped.snapshot()["queue_full"] > 0, true)
}

func TestAMessageOfAnUnknownProtocolIsIgnored(t *testing.T) {
	r := newRig(t)
	p := r.plug(1, r.enroll("x"))
	r.neighbors.step(func() {
		r.neighbors.machine.Receive(1, p.Seal(p.List()[0].Key, neighbor.FirstFree, nil), time.Now())
	})
	equal(t, "refusals", len(r.neighbors.Refused())+len(r.dropped.snapshot()), 0)
}

func TestARecordNamesOneLink(t *testing.T) {
	s, child := sealer{hmac.New(sha256.New, []byte("a"))}, neighbor.Key{Port: 3, ID: packet.MACFrom(2), PeerPort: 1}
	for _, other := range []neighbor.Key{{Port: 4, ID: child.ID, PeerPort: 1}, {Port: 3, ID: child.ID, PeerPort: 2}, {Port: 3, PeerPort: 1}} {
		_, _, opened := s.pop(s.push(nil, child), map[flow.Port][]neighbor.Neighbor{3: {{Key: other}}})
		equal(t, fmt.Sprint("it opens for ", other), opened, false)
	}
}

func TestOnlyTheLastRevokedNeighborsAreRemembered(t *testing.T) {
	r := newRig(t)
	for n := range uint64(neighbor.MaxPerPort + 1) {
		r.onChange(neighbor.Change{Neighbor: neighbor.Neighbor{Key: neighbor.Key{Port: 1, ID: packet.MACFrom(n)}}, Why: "revoked"})
	}
	r.onChange(neighbor.Change{Neighbor: neighbor.Neighbor{Key: neighbor.Key{Port: 2}}, Why: "silent"})
	equal(t, "revoked", len(r.parting[1]), neighbor.MaxPerPort)
	equal(t, "silent", len(r.parting[2]), 0)
}

func TestARevocationShutsThePortAndOutlastsARestart(t *testing.T) {
	r := newRig(t)
	x := r.enroll("x")
	r.plug(1, x)
	r.neighbors.Subscribe(func(neighbor.Change) { r.ports.calls = append(r.ports.calls, "lost") })
	r.setRevoked(1, []packet.MAC{x.ID})
	r.setRevoked(0, []packet.MAC{packet.MACFrom(7)}) // which does not undo another replica's
	equal(t, "ports", fmt.Sprint(r.ports.calls), "[shut p1 lost]")

	r = r.restart()
	equal(t, "ports after a restart", fmt.Sprint(r.ports.calls), "[shut p1]")
	r.plug(2, x)
	equal(t, "neighbors", len(r.neighbors.List()), 0)
	equal(t, "refused", r.neighbors.Refused()["revoked"] > 0, true)
	equal(t, "ports after the cable is moved", fmt.Sprint(r.ports.calls), "[shut p1 shut p2]")
}

func TestAPortWithANewBarIsNeverOpenInBetween(t *testing.T) {
	var set fakePorts
	n := NewNeighbors(nil, &set, neighbor.Config{}, zap.NewNop())
	stays := neighbor.Bar{Port: "p2", Name: "x"}
	n.applyBars([]neighbor.Bar{{Port: "p1", Name: "x"}, stays})
	n.applyBars([]neighbor.Bar{{Port: "p1", Name: "y"}, stays})
	equal(t, "ports", fmt.Sprint(set.calls), "[shut p1 shut p2 shut p1 reopen p1]")
}

func TestAStateFileThatCannotBeReadStopsTheStart(t *testing.T) {
	r := newRig(t)
	for _, text := range []string{"{", `{"version":2}`, `{"version":1,"value":7}`, "a folder"} {
		config := r.config
		config.StateDir = t.TempDir()
		for _, name := range []string{certificateFile, revokedFile, barsFile} {
			if path := filepath.Join(config.StateDir, name); text == "a folder" {
				ok(t, os.Mkdir(path, 0o700))
			} else {
				ok(t, os.WriteFile(path, []byte(text), 0o600))
			}
		}
		_, certificate := Load("testdata/v1/join", config.StateDir)
		_, revoked := New(config)
		if bars := r.neighbors.KeepBars(config.StateDir); certificate == nil || revoked == nil || bars == nil {
			t.Errorf("%s: got %v, %v and %v", text, certificate, revoked, bars)
		}
	}
	_, err := Load("testdata/v1/"+barsFile, t.TempDir())
	equal(t, "a file that is no join file is refused", err != nil, true)
}

func TestOnlyOurOwnNewCertificateIsTaken(t *testing.T) {
	r := newRig(t)
	first, dir, other := r.credentials.Load(), r.config.StateDir, r.enroll("other").Certificate.Raw
	join, p := filepath.Join(dir, "join"), r.plug(1, must(r.authority.Enroll("p", time.Now(), 3*time.Hour)))
	ok(t, os.WriteFile(join, first.JoinFile(), 0o600))
	ok(t, r.onRenewal(nil, other))
	equal(t, "in use", r.credentials.Load(), first)
	ok(t, save(dir, certificateFile, other))
	equal(t, "after a restart", must(Load(join, dir)).ID, first.ID)

	later := must(r.authority.Renew(first.Peer, time.Now(), 3*time.Hour))
	ok(t, r.onRenewal(nil, later.Raw))
	equal(t, "the new one is in use", r.credentials.Load().Certificate.Equal(later), true)
	equal(t, "and stored", must(Load(join, dir)).Certificate.Equal(later), true)
	r.settle()
	p.Tick(time.Now().Add(2 * time.Hour))
	equal(t, "and known to the neighbor", p.Facing(1), true)
}

func TestNeighborsGoWithTheirPort(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"it has no carrier":       func(r *rig) { r.ports.list[0].Carrier = false; r.neighbors.follow(1, true) },
		"its carrier has bounced": func(r *rig) { r.neighbors.follow(1, false) },
		"it is removed":           func(r *rig) { r.ports.list = r.ports.list[1:]; r.neighbors.follow(1, true) },
		"it is another device":    func(r *rig) { r.ports.list[0].Index = 0; r.neighbors.follow(1, true) },
	} {
		r := newRig(t)
		p := r.plug(1, r.enroll("x"))
		r.plug(2, r.enroll("bystander"))
		equal(t, "neighbors", len(r.neighbors.List()), 2)
		change(r)
		equal(t, name+": the other port keeps its own", r.neighbors.facing(2), true)
		equal(t, name+": a message leaves", r.neighbors.Send(p.key, neighbor.Tree, nil), false)
		r.settle()
		equal(t, name+": it is found again", r.neighbors.facing(1), name == "its carrier has bounced")
	}
}

// portWatcher is a core that only notes which ports are up.
type portWatcher struct{ up [3]atomic.Bool }

func (*portWatcher) Decide(*datapath.Query)      {}
func (*portWatcher) Tick(time.Duration)          {}
func (w *portWatcher) Port(n flow.Port, up bool) { w.up[n].Store(up) }

func TestARemovedPortsSocketIsClosed(t *testing.T) {
	r := newRig(t)
	r.plug(1, r.enroll("x"))
	s := r.neighbors.sockets[1]
	r.ports.list = nil
	r.neighbors.follow(1, true)
	r.neighbors.running.Wait()
	equal(t, "it still sends", s.send([]byte{0}), false)
	equal(t, "sockets", len(r.neighbors.sockets), 0)
}

func TestAPortWhoseNeighborLeftIsDeadForAWhile(t *testing.T) {
	r := newRig(t)
	var core portWatcher
	r.dp.SetCore(&core)
	live := core.up[1].Load
	p := r.plug(1, r.enroll("x"))
	equal(t, "with a neighbor", live(), true)
	p.Leave()
	r.settle()
	equal(t, "without", live(), false)
	equal(t, "ticks until it may serve hosts", r.neighbors.dead[1], deadTicks)
	r.neighbors.dead[1] = 1
	r.neighbors.Start()
	nstest.Eventually(t, "it may serve hosts", live)
	r.neighbors.turn.Lock()
	defer r.neighbors.turn.Unlock()
	equal(t, "dead ports", len(r.neighbors.dead), 0)
}

func TestAPortWithoutNeighborsIsReadSlowly(t *testing.T) {
	r := newRig(t)
	p := r.plug(1, r.enroll("x"))
	p.Leave()
	r.settle()
	r.neighbors.running.Go(func() { r.neighbors.listen(1, r.neighbors.sockets[1]) })
	const frames = strangerRate/10 + strangerRate/5 // the burst, and 200 ms more
	began := time.Now()
	for sent := 0; sent < frames; {
		if _, err := unix.Write(p.wire, []byte{0}); err == nil {
			sent++
		} else {
			time.Sleep(time.Millisecond)
		}
	}
	nstest.Eventually(t, "all are read", func() bool { return r.neighbors.Refused()["malformed"] >= frames })
	equal(t, "it took its time", time.Since(began) > 100*time.Millisecond, true)
}

func TestClosedNeighborsDoNothingMore(t *testing.T) {
	n, called := NewNeighbors(nil, &fakePorts{}, neighbor.Config{}, zap.NewNop()), false
	ok(t, n.Close())
	n.step(func() { called = true })
	equal(t, "a step ran", called, false)
}

func TestAnUplinkIsOfferedOnlyWhileAndWhereItAnswers(t *testing.T) {
	r, u := newRig(t), &uplink{}
	offered := func() (list []int) {
		for _, b := range r.branches {
			if route, _ := b.tree.Trying(); route != nil {
				list = append(list, int(b.replica))
			}
		}
		return list
	}
	u.leadTo(r.branches[0])
	u.leadTo(r.branches[1])
	for range absentTicks - 1 {
		r.tickUplink(u)
	}
	equal(t, "after another replica has answered", fmt.Sprint(offered()), "[1]")
	r.tickUplink(u)
	equal(t, "after silence", fmt.Sprint(offered()), "[]")
}

func TestOnlyAnAnswerOpensAnUplink(t *testing.T) {
	controller := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer controller.Close()
	r, u := newRig(t), &uplink{address: controller.LocalAddr().String(), quiet: absentTicks}
	r.uplinks = []*uplink{u}
	r.running.Go(func() { r.keepUplink(u) })
	_, root, err := controller.ReadFrom(make([]byte, maxFrame))
	ok(t, err)
	answer := channel.Envelope{Purpose: channel.Answer, Replica: 1}.Append(nil)
	for _, datagram := range [][]byte{channel.Envelope{Purpose: channel.Question}.Append(nil), slices.Concat([]byte{9}, answer[1:]), answer} {
		must(controller.WriteTo(datagram, root))
	}
	nstest.Eventually(t, "the answer is taken", func() bool { return slices.ContainsFunc(r.Branches(), func(b Branch) bool { return b.Replica == 1 }) })
	equal(t, "trees", len(r.Branches()), 1)
	r.wantDrops("malformed", 2)

	r.update(func() {
		for range absentTicks {
			r.tickUplink(u)
		}
		equal(t, "offered after another silence", u.branch != nil, false)
	})
}

func TestRefusalsAreAllCountedButSeldomLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, logged := observer.New(zapcore.WarnLevel)
		refused := newTally(zap.New(core))
		for _, pause := range []time.Duration{0, logEvery, time.Second, 0} {
			time.Sleep(pause)
			refused.add("refused", "forged", "1")
		}
		equal(t, "counted", refused.snapshot()["forged"], 4)
		equal(t, "logged", logged.Len(), 2)
	})
}

func TestPacketInsAreKeptOnlyWhileAnotherReplicaMayNeedThem(t *testing.T) {
	var s share
	p, a, b := &openflow.PacketIn{}, &Link{started: time.Now()}, &Link{replica: 1, started: time.Now()}
	equal(t, "without replicas", s.choose(p), nil)
	s.join(a)
	s.choose(p)
	equal(t, "with one replica", len(a.doubt.kept), 0)
	a.keep(p)
	s.join(b)
	b.suspect.Store(true)
	b.keep(p)
	s.leave(a)
	equal(t, "for a suspect, or one that has left", len(a.doubt.kept)+len(b.doubt.kept), 0)
	equal(t, "the one that is left", s.best(p) == b && len(s.links) == 1, true)
}
