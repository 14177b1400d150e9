package netfpga

import (
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/netfpga/internal/cardtest"
	"github.com/weirswitch/weir/datapath/offload/offloadtest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

const design = "OpenFlow Switch"

var names = [portCount]string{"nf2c0", "nf2c1", "nf2c2", "nf2c3"}

func open(t *testing.T) (*cardtest.Card, *Card) {
	model := cardtest.New(design)
	card, err := New(model, names)
	if err != nil {
		t.Fatal(err)
	}
	return model, card
}

func TestPublishedHashVectors(t *testing.T) {
	var tcp, counting key
	if _, err := hex.Decode(tcp[:], []byte("5000d204060200000a0100000a00080200000000020100000000020000ffff00")); err != nil {
		t.Fatal(err)
	}
	for i := range 31 {
		counting[i] = byte(i)
	}
	for k, want := range map[key][2]uint32{tcp: {0x20c65b80, 0x3d3cef17}, counting: {0xb18a50fa, 0x6787e95b}} {
		if ours, models := k.hashes(), cardtest.Hashes(k); ours != want || models != want {
			t.Errorf("%x hashes to %x, in the model to %x; want %x", k, ours, models, want)
		}
	}
	m := offload.Match{
		EthSrc: offload.MAC{2, 5: 1}, EthDst: offload.MAC{2, 5: 2}, EthType: offload.IPv4, Proto: offload.TCP,
		IPSrc: netip.MustParseAddr("10.0.0.1"), IPDst: netip.MustParseAddr("10.0.0.2"), SrcPort: 1234, DstPort: 80,
	}
	frame := packet.Spec{SrcMAC: packet.MAC(m.EthSrc), DstMAC: packet.MAC(m.EthDst), Src: m.IPSrc, Dst: m.IPDst, Proto: packet.ProtoTCP, SrcPort: 1234, DstPort: 80}.Frame()
	if ours, models := keyOf(m, 0), cardtest.Key(0, frame); ours != tcp || models != tcp {
		t.Errorf("the key is %x, in the model %x; want %x", ours, models, tcp)
	}
}

func TestConformance(t *testing.T) {
	model, card := open(t)
	seen := make(chan offloadtest.Sighting, 16)
	offloadtest.Run(t, offloadtest.Rig{
		Device: card, Seen: seen, Ports: []offload.Port{{Number: 12, Name: "nf2c2", Up: true}, {Number: 11, Name: "nf2c1", Up: true}},
		Inject: func(in offload.PortNumber, frame []byte) {
			for _, out := range model.Pass(2*int(in-10), frame) {
				seen <- offloadtest.Sighting{Port: offload.PortNumber(10 + out.Queue/2), ToSwitch: out.Queue%2 == 1, Frame: out.Frame}
			}
		},
	})
}

func TestTheRealTableFillsWithoutLosingAFlow(t *testing.T) {
	model, card := open(t)
	if _, err := card.SetPorts([]offload.Port{{Number: 1, Name: "nf2c0"}, {Number: 2, Name: "nf2c1"}}); err != nil {
		t.Fatal(err)
	}
	r := rand.New(rand.NewPCG(1, 1))
	var specs []packet.Spec
	for i := range slots + 1000 {
		s := packettest.Spec(1, 2, packet.ProtoUDP, uint16(r.Uint32()), uint16(i))
		m := offload.Match{In: 1, EthSrc: offload.MAC(s.SrcMAC), EthDst: offload.MAC(s.DstMAC), EthType: offload.IPv4, Proto: offload.UDP, IPSrc: s.Src, IPDst: s.Dst, SrcPort: s.SrcPort, DstPort: s.DstPort}
		m.Fields, specs = m.Present(), append(specs, s)
		if err := card.Install(offload.ID(i+1), offload.Flow{Match: m, Out: 2}); err != nil && !errors.Is(err, offload.ErrFull) {
			t.Fatal(err)
		}
	}
	for i, s := range specs {
		want := cpu(0)
		if _, installed := card.slots[offload.ID(i+1)]; installed {
			want = wire(1)
		}
		if out := model.Pass(0, s.Frame()); len(out) != 1 || out[0].Queue != want {
			t.Fatalf("flow %d came out as %v, want queue %d", i, out, want)
		}
	}
	counted := 0
	err := card.Counters(func(_ offload.ID, n offload.Counts) { counted += int(n.Packets) })
	if t.Logf("%d flows fit", len(card.slots)); err != nil || counted != len(card.slots) || counted < slots*7/10 {
		t.Fatalf("%d flows counted %d frames: %v", len(card.slots), counted, err)
	}
}

func TestOtherCardsAreRefused(t *testing.T) {
	if _, err := New(cardtest.New("Reference router"), names); err == nil || !strings.Contains(err.Error(), "Reference router") {
		t.Errorf("another design: %v", err)
	}
	blank := cardtest.New(design)
	if _, err := New(blank, names); err != nil || blank.Write(regIdentity, 0xffffffff) != nil {
		t.Fatal(err)
	}
	if _, err := New(blank, names); err == nil {
		t.Error("a card without an identity was taken")
	}
	for _, c := range [][3]string{{"nf0", "", "ordinary ports"}, {"eth3", "onic", "ordinary ports"}, {"eth0", "e1000e", "not a NetFPGA"}, {"nf2c0", "veth", "not a NetFPGA"}} {
		if _, err := siblings(c[0], c[1]); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%v: %v", c, err)
		}
	}
	if got, err := siblings("nf2c6", "nf2"); err != nil || got != [4]string{"nf2c4", "nf2c5", "nf2c6", "nf2c7"} {
		t.Errorf("the second card has %v: %v", got, err)
	}
}

// The card is never reset, so a slot's two counters may hold anything.
func TestAFlowInheritsNoCounts(t *testing.T) {
	model, card, f, frame := openWithFlow(t)
	k := keyOf(f.Match, 0)
	counters := slotAddress(k.hashes()[0]%slots) + slotCounter
	must(t, errors.Join(model.Write(counters, 0), model.Write(counters+4, 1000)))
	must(t, card.Install(1, f))
	model.Pass(0, frame)
	if got, err := card.Remove(1); err != nil || got != (offload.Counts{Packets: 1, Bytes: uint64(len(frame))}) {
		t.Fatalf("one frame of %d bytes counted as %+v: %v", len(frame), got, err)
	}
}
