package ofdpa

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/offloadtest"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestFlowsInTheASIC(t *testing.T) {
	a := newASIC(t)
	d, err := Open(a.address)
	must(t, err)
	own, err := d.SetPorts([]offload.Port{{Number: 11, Name: "port1"}, {Number: 12, Name: "port2"}, {Number: 13, Name: "eth0"}})
	if err != nil || !slices.Equal(own, []offload.PortNumber{11, 12}) {
		t.Fatalf("owns %v, %v", own, err)
	}
	idle := a.left()

	var id offload.ID
	try := func(ip func(int) netip.Addr, in uint16, edits offload.Edits, out uint16) (frame []byte) {
		t.Helper()
		id++
		spec := packettest.Spec(1, 2, packet.ProtoUDP, 1000, uint16(id))
		spec.Src, spec.Dst = ip(1), ip(2)
		build := func(tag uint16) []byte {
			if tag == 0 {
				return spec.Frame()
			}
			return packet.InsertTag(spec.Frame(), packet.TypeVLAN, tag)
		}
		frame = build(in)
		key := flow.KeyOf(frame, 0)
		m := offload.Match{
			In: 11, EthSrc: offload.MAC(spec.SrcMAC), EthDst: offload.MAC(spec.DstMAC), EthType: offload.EtherType(key.Type()),
			Tagged: in != 0, VLAN: in, Proto: offload.UDP, IPSrc: spec.Src, IPDst: spec.Dst, SrcPort: 1000, DstPort: spec.DstPort,
		}
		m.Fields = m.Present()
		if m.EthType == offload.IPv6 {
			if err := d.Install(id, offload.Flow{Match: m, Out: 12}); !errors.Is(err, offload.ErrUnsupported) {
				t.Fatalf("a flow with IPv6 addresses: %v", err)
			}
			m.Fields &^= offload.IPSrc | offload.IPDst
			m.IPSrc, m.IPDst = netip.Addr{}, netip.Addr{}
		}
		must(t, d.Install(id, offload.Flow{Match: m, Edits: edits, Out: 12}))
		if edits.Set&offload.EthDst != 0 {
			spec.DstMAC = packet.MAC(edits.EthDst)
		}
		a.crosses(1, frame, build(out))
		return frame
	}
	plain := try(packettest.IP, 0, offload.Edits{}, 0)
	try(packettest.IP6, 0, offload.Edits{}, 0)
	try(packettest.IP, 5, offload.Edits{}, 5)
	try(packettest.IP, 5, offload.Edits{PopTag: true}, 0)
	try(packettest.IP6, 5, offload.Edits{Set: offload.VLAN, VLAN: 6}, 6)
	try(packettest.IP, 0, offload.Edits{PushTag: true, Set: offload.VLAN | offload.Priority, VLAN: 7, Priority: 3}, 3<<13|7)
	try(packettest.IP, 0, offload.Edits{Set: offload.EthDst, EthDst: offload.MAC{2, 9}}, 0)
	counted := map[offload.ID]bool{}
	nstest.Eventually(t, "every flow has counted", func() bool {
		must(t, d.Counters(func(id offload.ID, c offload.Counts) { counted[id] = c.Packets > 0 && c.Bytes > 0 }))
		return len(counted) == int(id) && counted[1]
	})

	trapped := func(frame []byte) {
		t.Helper()
		before := a.trapped.Load()
		nstest.Eventually(t, "a frame is trapped", func() bool { a.hosts[1].Send(frame); return a.trapped.Load() > before })
	}
	for ; id > 0; id-- {
		_, err := d.Remove(id)
		must(t, err)
	}
	trapped(plain)
	if left := a.left(); left != idle {
		t.Errorf("%d entries and groups after removing all flows, want %d", left, idle)
	}

	try(packettest.IP, 5, offload.Edits{PopTag: true}, 0)
	(<-a.relays).Close()
	if d.Counters(func(offload.ID, offload.Counts) {}) == nil {
		t.Error("a lost agent went unnoticed")
	}
	must(t, d.Flush())
	if left := a.left(); left != idle {
		t.Errorf("%d entries and groups after a flush over a new connection, want %d", left, idle)
	}
	must(t, d.Close())
	if left := a.left(); left != 0 {
		t.Errorf("%d entries and groups after closing", left)
	}
}

var twoPorts = []offload.Port{{Number: 1, Name: "port1"}, {Number: 2, Name: "port2"}}

func TestARefusedPortIsSetUpAgain(t *testing.T) {
	a := newASIC(t)
	d, err := Open(a.address)
	must(t, err)
	a.rules.refuseNextEntry()
	if _, err := d.SetPorts(twoPorts); err == nil {
		t.Fatal("a refused entry went unnoticed")
	}
	must(t, d.Flush())
	holds := func(ports []offload.Port) {
		t.Helper()
		_, err := d.SetPorts(ports)
		must(t, err)
		const each = 5 // two traps, and entries for VLAN 4094, other tags and none
		if got := a.left(); got != each*len(ports) {
			t.Fatalf("%d entries for %d ports, want %d for each", got, len(ports), each)
		}
	}
	holds(twoPorts)
	holds(twoPorts[:1])
	holds(twoPorts)
	must(t, d.Close())
}

func TestOffloadedTrafficStopsReachingTheSwitch(t *testing.T) {
	a := newASIC(t)
	weir := os.Getenv("WEIR")
	if weir == "" {
		weir = filepath.Join(a.dir, "weir")
		a.run("go build -o " + weir + " ../../../cmd/weir")
	}
	process := a.daemon(weir, "switch", "--backend", "afpacket", "--offload", "ofdpa:"+a.address, "--offload-loose", "port1", "port2")
	there, back := packettest.UDP(1, 2, 9), packettest.UDP(2, 1, 9)
	a.crosses(2, back, back)
	if a.trapped.Load() == 0 {
		t.Fatal("the first frame did not pass the switch")
	}
	nstest.Eventually(t, "100 frames in a row cross without the switch", func() bool {
		before := a.trapped.Load()
		for range 100 {
			a.hosts[1].Send(there) // in a burst, to make the flow busy
		}
		arrived := 0
		for frame := []byte{}; frame != nil; {
			if frame = a.hosts[2].Receive(200 * time.Millisecond); bytes.Equal(frame, there) {
				arrived++
			}
		}
		return arrived >= 100 && a.trapped.Load() == before
	})
	must(t, process.Process.Signal(syscall.SIGTERM))
	must(t, process.Wait())
	if left := a.left(); left != 0 {
		t.Errorf("the switch left %d entries and groups", left)
	}
}

func TestInexactFlowsAreRefused(t *testing.T) {
	for name, change := range map[string]func(*offload.Flow){
		"the native VLAN": func(f *offload.Flow) { f.Match.Tagged, f.Match.VLAN = true, nativeVLAN },
		"a tag of zeros":  func(f *offload.Flow) { f.Edits.PushTag = true },
		"port 0":          func(f *offload.Flow) { f.Match.Fields |= offload.DstPort },
		"fragments":       func(f *offload.Flow) { f.Match.Exclude = offload.Fragment },
	} {
		f := offload.Flow{Match: offload.Match{Fields: offload.Base | offload.Proto, EthType: offload.IPv4, Proto: offload.UDP}}
		must(t, check(f))
		if change(&f); !errors.Is(check(f), offload.ErrUnsupported) {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestConformance(t *testing.T) {
	a := newASIC(t)
	d, err := Open(a.address)
	must(t, err)
	seen := make(chan offloadtest.Sighting, 1024)
	a.seen.Store(&seen)
	rig := offloadtest.Rig{Device: d, Seen: seen, Inject: func(in offload.PortNumber, frame []byte) { a.hosts[in].Send(frame) }}
	for n := offload.PortNumber(1); n <= 2; n++ {
		rig.Ports = append(rig.Ports, offload.Port{Number: n, Name: fmt.Sprint("port", n), MTU: 1500, Up: true})
		a.work.Go(func() {
			for t.Context().Err() == nil {
				if frame := a.hosts[n].Receive(50 * time.Millisecond); frame != nil {
					a.sight(offloadtest.Sighting{Port: n, Frame: frame})
				}
			}
		})
	}
	offloadtest.Run(t, rig)
}
