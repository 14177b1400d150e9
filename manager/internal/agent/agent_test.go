package agent

import (
	"bytes"
	"errors"
	"hash/crc32"
	"io"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/manager/ports"
)

func TestRulesForwardCountAndGo(t *testing.T) {
	r := newRig(t, Config{DatapathID: 0xab})
	p := r.connect()
	equal(t, "id", ask[*openflow.Features](p, openflow.TypeFeaturesRequest).DatapathID, 0xab)
	add := rule(1, 2)
	add.Flags = openflow.SendRemoved
	p.do(add)
	equal(t, "outputs", r.Pass(1, frame).Ports(), "[2]")
	equal(t, "counts", p.flows()[0].Counts, openflow.Counts{Packets: 1, Bytes: uint64(len(frame))})
	equal(t, "sent", ask[*openflow.Reply](p, &openflow.Request{Kind: openflow.KindPortStats, Port: 2}).PortStats[0].Tx.Packets, 1)
	equal(t, "reason", ask[*openflow.FlowRemoved](p, deleteAll).Reason, openflow.RemovedDelete)
	p.do()
	equal(t, "outputs", r.Pass(1, frame).Ports(), "[]")

	p.do(rule(0, flow.PortController))
	r.Pass(3, frame)
	in := ask[*openflow.PacketIn](p)
	equal(t, "port", in.In, 3)
	p.do(&openflow.PacketOut{In: in.In, Actions: []flow.Action{flow.Output(1)}, Frame: in.Frame})
	equal(t, "frame", string(<-r.Port(1).Sent()), string(frame))
}

func TestEveryMultipartRequestIsAnswered(t *testing.T) {
	p := newRig(t, Config{}).connect()
	var many []openflow.Appender
	for n := range flow.Port(2000) {
		many = append(many, rule(n+1, 2))
	}
	p.do(append(many, &openflow.GroupMod{}, &openflow.MeterMod{Meter: someMeter})...)
	equal(t, "rules", len(p.flows()), 2000)
	for kind := range openflow.KindPorts + 1 {
		m := &openflow.Request{Kind: kind, Filter: *everyRule(), Port: flow.PortAny, ID: math.MaxUint32}
		if kind == openflow.KindGroupStats {
			m.ID = uint32(openflow.AllGroups)
		}
		p.send(m)
		for more := true; more; {
			part := p.next()
			if part.Type() != openflow.TypeMultipartReply || part.Body()[1] != byte(kind) || len(part) <= 16 {
				t.Fatalf("kind %d: got %x", kind, part)
			}
			more = part.Body()[3] != 0
		}
	}
	p.refused(&openflow.Request{Kind: openflow.KindPortStats, Port: 9}, openflow.ErrBadPort)
	p.refused(&openflow.Request{Kind: openflow.KindQueues, Port: 1, ID: 8}, openflow.ErrQueueBadQueue)
}

func TestBadPeers(t *testing.T) {
	r := newRig(t, Config{})
	p := r.connect()
	p.refused(openflow.TypeFlowMod, openflow.ErrBadLength)
	p.refused(&openflow.Experimenter{}, openflow.ErrBadExperimenter)
	_, err := p.Write([]byte{4, 14, 0, 7, 0, 0, 0, 0})
	must(t, err)
	equal(t, "error", ask[*openflow.Failure](p).Err, openflow.ErrBadLength)
	equal(t, "ended", errors.Is(<-p.ended, openflow.ErrBadLength), true)

	p = r.pipe(Options{})
	p.next()
	_, err = p.Write([]byte{1, 0, 0, 8, 0, 0, 0, 0})
	must(t, err)
	equal(t, "type", p.next().Type(), openflow.TypeError)
	equal(t, "ended", errors.Is(<-p.ended, openflow.ErrIncompatible), true)
}

func TestASilentPeerIsDropped(t *testing.T) {
	p := newRig(t, Config{Probe: 20 * time.Millisecond}).pipe(Options{})
	_, _ = p.Write(openflow.Hello{}.Append(nil, 0)) // on a busy machine it is already too late
	_, _ = io.Copy(io.Discard, p)
	equal(t, "ended", errors.Is(<-p.ended, errSilent), true)
}

func TestAPeerThatLeavesAtOnceIsObeyed(t *testing.T) {
	r := newRig(t, Config{})
	p := r.pipe(Options{})
	p.send(openflow.Hello{}, rule(1, 2))
	p.Close()
	equal(t, "ended", <-p.ended, io.EOF)
	equal(t, "outputs", r.Pass(1, frame).Ports(), "[2]")
}

func TestRolesAndEvents(t *testing.T) {
	r := newRig(t, Config{})
	old, next := r.connect(), r.connect()
	role := func(role openflow.Role, generation uint64) *openflow.RoleMessage {
		return &openflow.RoleMessage{Role: role, Generation: generation}
	}
	ask[*openflow.RoleMessage](old, role(openflow.RoleMaster, math.MaxUint64))
	ask[*openflow.RoleMessage](next, role(openflow.RoleMaster, 1)) // generations wrap
	equal(t, "reply", *ask[*openflow.RoleMessage](old, role(openflow.RoleUnchanged, 0)), openflow.RoleMessage{Reply: true, Role: openflow.RoleSlave, Generation: 1})
	old.refused(role(openflow.RoleMaster, 0), openflow.ErrRoleStale)
	old.refused(rule(1, 2), openflow.ErrIsSlave)

	next.do(rule(0, flow.PortController))
	r.Pass(1, frame)
	ask[*openflow.PacketIn](next)
	old.do(&openflow.Async{PacketIn: [2]uint32{0, 3}, PortStatus: [2]uint32{0, 7}})
	next.do(&openflow.Async{})
	r.Pass(2, frame)
	equal(t, "the slave's first packet-in", ask[*openflow.PacketIn](old).In, 2)

	next.refused(&openflow.PortMod{Port: 1}, openflow.ErrPortModBadAddress)
	next.do(&openflow.PortMod{Port: 1, MAC: packettest.MAC(101), Config: openflow.PortDown, Mask: openflow.PortDown})
	equal(t, "config", ask[*openflow.PortStatus](old).Config, openflow.PortDown)
	r.ports.tell(ports.Event{Kind: ports.Removed, Status: ports.Status{Number: 1}})
	equal(t, "reason", ask[*openflow.PortStatus](old).Reason, openflow.PortDeleted)
	next.do(&openflow.SwitchConfig{DropFragments: true})
	equal(t, "fragments", ask[*openflow.SwitchConfig](old, openflow.TypeGetConfigRequest).DropFragments, true)
}

func TestFailModes(t *testing.T) {
	for standalone, alone := range map[bool]string{false: "[3]", true: "[2 3]"} {
		r := newRig(t, Config{Standalone: standalone})
		r.pipe(Options{Passive: true}).greet()
		p := r.connect()
		p.do(rule(1, 3))
		equal(t, "controlled", r.Pass(1, frame).Ports(), "[3]")
		p.Close()
		equal(t, "ended", <-p.ended, io.EOF)
		equal(t, "alone", r.Pass(1, frame).Ports(), alone)
	}
}

func TestEchoesOvertakeABusyExecutor(t *testing.T) {
	r := newRig(t, Config{})
	release, gone := make(chan struct{}), make(chan struct{})
	near, far := net.Pipe()
	p := r.pipe(Options{
		PacketIns: far, Disconnected: func(*Conn, error) { close(gone) },
		Experimenter: func(c *Conn, xid uint32, m *openflow.Experimenter) error {
			<-release
			return c.Send(xid, m)
		},
	}).greet()
	equal(t, "reply", ask[*openflow.Echo](p, &openflow.Experimenter{ID: 5}, rule(0, flow.PortController), &openflow.Echo{}).Reply, true)
	close(release)
	equal(t, "id", ask[*openflow.Experimenter](p).ID, 5)
	p.do()
	r.Pass(2, frame)
	p.do()
	equal(t, "port", ask[*openflow.PacketIn](newPeer(t, near)).In, 2)
	p.Close()
	<-gone
}

func TestANoisyPortAndASlowControllerHurtNobodyElse(t *testing.T) {
	r := newRig(t, Config{})
	slow, quick := r.connect(), r.connect()
	big := make([]byte, 8000)
	for range 200 {
		r.agent.packetIn(&openflow.PacketIn{In: 1, Frame: big})
		ask[*openflow.PacketIn](quick)
	}
	r.agent.packetIn(&openflow.PacketIn{In: 2, Frame: frame})
	equal(t, "port", ask[*openflow.PacketIn](quick).In, 2)
	equal(t, "the slow one lost some", r.agent.Controllers()[0].Dropped > 0, true)
	for n := 0; ask[*openflow.PacketIn](slow).In == 1; n++ {
		equal(t, "the quiet port is served within a turn", n < 10, true)
	}
}

func TestEachPortHasItsOwnRate(t *testing.T) {
	l := limiter{rate: 100}
	count := func(port flow.Port, now time.Duration) (n int) {
		for n < 1000 && l.allow(port, now) {
			n++
		}
		return n
	}
	equal(t, "allowed", [3]int{count(1, time.Hour), count(2, time.Hour), count(1, time.Hour+time.Second/2)}, [3]int{100, 100, 50})
}

var someMeter = openflow.Meter{ID: 1, Flags: openflow.MeterPackets, Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: 1e6}}}

func TestRulesSurviveARestart(t *testing.T) {
	config := Config{RulesFile: filepath.Join(t.TempDir(), "rules")}
	r := newRig(t, config)
	group := func(id openflow.GroupID, a flow.Action) *openflow.GroupMod {
		b := openflow.Bucket{WatchPort: flow.PortAny, WatchGroup: openflow.AnyGroup, Actions: []flow.Action{a}}
		return &openflow.GroupMod{Group: openflow.Group{ID: id, Type: openflow.GroupIndirect, Buckets: []openflow.Bucket{b}}}
	}
	add := rule(1, 2)
	add.Hard, add.Instructions = 1000, openflow.Instructions{Meter: 1, Apply: []flow.Action{{Op: flow.OpGroup, Arg: 1}}}
	p := r.connect()
	p.do(&openflow.MeterMod{Meter: someMeter}, group(2, flow.Output(3)), group(1, flow.Action{Op: flow.OpGroup, Arg: 2}))
	nstest.Eventually(t, "the file is written", func() bool { _, err := os.Stat(config.RulesFile); return err == nil })
	p.do(add)
	must(t, r.agent.Close())
	equal(t, "outputs", newRig(t, config).Pass(1, frame).Ports(), "[3]")

	good, err := os.ReadFile(config.RulesFile)
	must(t, err)
	change := func(at int) []byte {
		b := slices.Clone(good)
		b[at]++
		return b
	}
	for want, data := range map[string][]byte{"damaged": change(len(good) - 9), "newer": change(11), "is damaged": good[:5]} {
		must(t, os.WriteFile(config.RulesFile, data, 0o600))
		_, err := New(r.Datapath, &r.ports, config)
		left, _ := os.ReadFile(config.RulesFile)
		if err == nil || !strings.Contains(err.Error(), want) || !bytes.Equal(left, data) {
			t.Errorf("got %v, want %q and the file as it was", err, want)
		}
	}

	old := slices.Clone(good[:len(good)-crc32.Size])
	be.PutUint64(old[fileHeader-8:], uint64(time.Now().Unix()-2000))
	must(t, os.WriteFile(config.RulesFile, be.AppendUint32(old, crc32.ChecksumIEEE(old)), 0o600))
	equal(t, "rules whose time ran out meanwhile", len(newRig(t, config).connect().flows()), 0)
}

func TestAToolThatMayOnlyReadChangesNothing(t *testing.T) {
	r := newRig(t, Config{})
	r.Update(func() { r.agent.SetReadOnly(true) })
	tool, controller := r.pipe(Options{Passive: true}).greet(), r.connect()
	controller.do(rule(1, 3))
	for _, m := range []openflow.Appender{
		rule(1, 2), &openflow.GroupMod{}, &openflow.PortMod{Port: 1}, &openflow.PacketOut{In: 1, Frame: frame},
		&openflow.SwitchConfig{DropFragments: true}, &openflow.RoleMessage{Role: openflow.RoleMaster},
	} {
		tool.refused(m, openflow.ErrNotPermitted)
	}
	equal(t, "rules that it reads", len(tool.flows()), 1)
	equal(t, "ports", r.Pass(1, frame).Ports(), "[3]")
}
