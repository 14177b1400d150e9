package manager

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/yamlfile"
)

func TestASwitchDoesNotStartFromBadSettingsOrFiles(t *testing.T) {
	nstest.Require(t)
	join := string(must(must(identity.NewAuthority()).Enroll("a", time.Now(), time.Hour)).JoinFile())
	for _, c := range []struct{ settings, file, want string }{
		{"version: 2", "none", "version 2"},
		{"{}", "ports.json", "ports.json"},
		{"join: DIR/join", "join", "join"},
		{"join: DIR/join", "barred.json", "barred.json"},
		{"join: DIR/join", "revoked.json", "revoked.json"},
		{"join: DIR/join", "accepted.json", "accepted.json"},
		{"forwarding: openflow", "datapath-id", "datapath-id"},
		{"{forwarding: openflow, keep-rules: true}", "rules", "damaged"},
		{"{forwarding: openflow, listen: 'pssl:0', tls-key: DIR/key, tls-cert: DIR/key, tls-ca: DIR/key}", "key", "reading the key"},
		{"offload: flower:other", "none", "flower:software"},
	} {
		b := &bench{t: t, dir: t.TempDir()}
		for _, f := range [][2]string{{"join", join}, {c.file, "damaged"}} {
			if err := os.WriteFile(filepath.Join(b.dir, f[0]), []byte(f[1]), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		s, err := Start(b.settings(strings.ReplaceAll(c.settings, "DIR", b.dir)), zap.NewNop())
		if wantError(t, err, c.want); err == nil {
			s.Close()
		}
	}
}

func TestAStateFolderServesOneSwitchAtATime(t *testing.T) {
	nstest.Require(t)
	c := (&bench{t: t, dir: t.TempDir()}).settings("{}")
	first := must(Start(c, zap.NewNop()))
	defer first.Close()
	wantError(t, first.ready(), "no port is up")
	second := &Switch{config: c, log: zap.NewNop()}
	defer second.Close()
	if second.startDatapath() == nil {
		t.Error("a second switch got the folder")
	}
}

func TestAPortThatFacedARevokedSwitchIsShutFromTheStart(t *testing.T) {
	a := must(identity.NewAuthority())
	r := newReplica(t, a, 0)
	wiretest.Pair(t, "kl", "lk", wiretest.Options{})
	root, leaf := joined(t, a, "k", []*replica{r}, "kl"), joined(t, a, "l", nil, "lk")
	r.awaitParent(t, "l", "k")
	r.tell("k", control.Accepts.Of(control.Accept{Revoked: []packet.MAC{leaf.id}}))
	nstest.Eventually(t, "the port is shut", func() bool { return root.ports.List()[0].Shut != "" })
	leaf.Close()
	root.Close()
	root = must(Start(root.config, zap.NewNop()))
	defer root.Close()
	if root.ports.List()[0].Shut == "" {
		t.Error("the port is open after a restart")
	}
}

func TestAPortThatIsAddedByHandGetsItsVLANFromTheFile(t *testing.T) {
	b := newBench(t, "ports: [{name: p1, vlan: 10}, {name: p2, vlan: 20}]")
	must(b.delPort("p2"))
	n := must(b.addPort("p2"))
	nstest.Eventually(t, "the port is up", func() bool { return must(b.port("p2")).Up })
	if b.passes(n, 1, tagged(10)) || b.passes(1, n, broadcast) {
		t.Error("it is in VLAN 10")
	}
	for text, want := range map[string]string{"p2": "already a port", "p3=0": "from 1", "p3=x": "from 1", "p3=65535": "from 1", "nowhere": "no such interface"} {
		_, err := b.addPort(text)
		wantError(t, err, want)
	}
	_, err := b.delPort("p3")
	wantError(t, err, "no port")
	b.Close()
	_, err = b.addPort("p3")
	wantError(t, err, errStopped.Error())
}

func TestAPortThatAReloadDropsIsGone(t *testing.T) {
	b := newBench(t, "ports: [p1, p2]")
	must(b.addPort("p3"))
	b.wantReloaded("ports: [p1]")
	var names []string
	for _, p := range b.ports.List() {
		names = append(names, p.Name)
	}
	if !slices.Equal(names, []string{"p1", "p3"}) {
		t.Error(names)
	}
}

func TestOnlyReloadableKeysMayChange(t *testing.T) {
	var s Switch
	for _, file := range []string{"join: f", "forwarding: fabric", "listen: ptcp:1", "fail-mode: standalone", "tls-ca: f", "miss-rate: 1", "name: a", "rewriter: [{box: a}]"} {
		var c Config
		if err := yamlfile.Decode("switch.yaml", file, &c); err != nil {
			t.Fatal(err)
		}
		wantError(t, s.checkReloadable(&c), "only with a restart")
	}
}

func TestThePortsOfADeviceThatIsOutOfControlGoDown(t *testing.T) {
	b := newBench(t, "ports: [p1, p2]")
	b.isolate([]string{"unknown", "p1"})
	for name, up := range map[string]bool{"p1": false, "p2": true} {
		if must(net.InterfaceByName(name)).Flags&net.FlagUp != 0 != up {
			t.Errorf("%s is up: %v", name, !up)
		}
	}
}

func TestAnOpenFlowSwitchFailsSecureAndKeepsToItsMissRate(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	b := newBench(t, "{forwarding: openflow, miss-rate: 1, listen: 'punix:"+socket+"', ports: [p1, p2]}")
	if b.passes(1, 2, broadcast) {
		t.Error("it forwards without a rule")
	}
	tool := must(net.Dial("unix", socket))
	defer tool.Close()
	up := &openflow.PacketOut{In: 1, Frame: broadcast, Actions: []flow.Action{flow.Output(flow.PortController)}}
	must(tool.Write(openflow.TypeBarrierRequest.Append(up.Append(up.Append(openflow.Hello{}.Append(nil, 0), 0), 0), 0)))
	for in := openflow.NewReader(tool); must(in.Next()).Type() != openflow.TypeBarrierReply; {
		continue
	}
	drops := b.datapath.Stats().Drops
	lost := uint64(0)
	for _, n := range drops {
		lost += n
	}
	if lost != 1 {
		t.Errorf("of two frames for the controller, these were dropped: %v", drops)
	}
}

func TestACaptureHasOnlyItsPortsAndEndsAtItsCount(t *testing.T) {
	nstest.Require(t)
	chosen, other := wiretest.Pair(t, "c1", "c1far", wiretest.Options{}), wiretest.Pair(t, "c2", "c2far", wiretest.Options{})
	s := must(Start((&bench{t: t, dir: t.TempDir()}).settings("ports: [{name: c1, vlan: 10}, {name: c2, vlan: 20}]"), zap.NewNop()))
	defer s.Close()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, s.capture(ended, CaptureQuery{Ports: []string{"c3"}}, io.Discard), "no port")
	if err := s.capture(ended, CaptureQuery{}, io.Discard); err != nil {
		t.Fatal(err)
	}

	var out bytes.Buffer
	done := make(chan error, 1)
	go func() { done <- s.capture(t.Context(), CaptureQuery{Ports: []string{"c1"}, Count: 4}, &out) }()
	nstest.Eventually(t, "the capture ends", func() bool {
		other.Send(frameFrom(4))
		chosen.Send(frameFrom(2))
		return len(done) > 0
	})
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	in, frames := must(pcapgo.NewNgReader(&out, pcapgo.DefaultNgReaderOptions)), 0
	for frame, _, err := in.ReadPacketData(); err == nil; frame, _, err = in.ReadPacketData() {
		if frames++; bytes.Equal(frame, frameFrom(4)) {
			t.Error("it has another port's frame")
		}
	}
	if frames != 4 {
		t.Errorf("it has %d frames", frames)
	}
}
