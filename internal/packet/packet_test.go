package packet_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMACSpellings(t *testing.T) {
	want := packet.MAC{2, 0xab, 0, 0x0c, 0xde, 1}
	for _, text := range []string{"02:ab:00:0c:de:01", "02-AB-00-0C-DE-01", "02ab.000c.de01", "02ab00-0cde01", "02AB000CDE01", "2:ab:0:c:de:1", " 02 ab 00 0c de 01 "} {
		if got, err := packet.ParseMAC(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "02:ab:00:0c:de", "02:ab:00:0c:de:01:02", "2ab:0:00:0c:de:01", "zz:ab:00:0c:de:01"} {
		if got, err := packet.ParseMAC(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

// verify asks gopacket for a second opinion on every checksum.
func verify(t *testing.T, frame []byte) {
	t.Helper()
	p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	for _, layer := range p.Layers() {
		if l, ok := layer.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); ok {
			_ = l.SetNetworkLayerForChecksum(p.NetworkLayer())
		}
		if l, ok := layer.(gopacket.LayerWithChecksum); ok {
			if err, result := l.VerifyChecksum(); err == nil && !result.Valid && result.Correct != 0 {
				t.Fatalf("%v: %+v in %x", layer.LayerType(), result, frame)
			}
		}
	}
}

func TestRewritesKeepChecksumsRight(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 3000 {
		frame := packettest.Valid(r)
		verify(t, frame)
		var l packet.Layout
		l.Parse(frame, false)
		l.SetAddress(frame, packettest.IP(r.IntN(1e6)).AsSlice(), true)
		l.SetAddress(frame, packettest.IP6(r.IntN(1e4)).AsSlice(), false)
		l.SetPort(frame, uint16(20000+r.IntN(9999)), true)
		l.SetICMP(frame, uint8(r.Uint32()), true)
		l.SetTOS(frame, 0x5c, 0xfc)
		hops, _ := l.Outer(frame)
		hops.SetTTL(9)
		verify(t, frame)
		if l.TOS(frame)&0xfc != 0x5c || hops.TTL() != 9 {
			t.Fatalf("fields were not set in %x", frame)
		}
	}
}

func TestUnfinishedChecksumIsCompleted(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for range 1000 {
		want := packettest.Valid(r)
		got := slices.Clone(want)
		packettest.Unfinish(got)
		var l packet.Layout
		l.Parse(got, false)
		if l.FinishChecksum(got); !bytes.Equal(got, want) {
			t.Fatalf("got %x, want %x", got, want)
		}
	}
}

func TestSegmentsCarryTheWholePayload(t *testing.T) {
	spec := packettest.Spec(1, 2, packet.ProtoTCP, 20000, 20001)
	spec.Seq, spec.Flags, spec.Payload = 100, packet.ACK|packet.FIN, bytes.Repeat([]byte("weir!"), 9001)
	var s packet.Segments
	if !s.Reset(spec.Frame(), 1448) {
		t.Fatal("refused")
	}
	var got []byte
	for s.NextLen() > 0 {
		frame := make([]byte, s.NextLen())
		s.Next(frame)
		verify(t, frame)
		tcp := packet.TCP(frame[packet.EthernetLen+packet.IPv4Len:])
		if tcp.Seq() != uint32(100+len(got)) || (tcp.Flags()&packet.FIN != 0) != (s.NextLen() == 0) {
			t.Fatalf("after %d bytes: sequence %d, flags %#x", len(got), tcp.Seq(), tcp.Flags())
		}
		got = append(got, tcp[packet.TCPLen:]...)
	}
	if !bytes.Equal(got, spec.Payload) {
		t.Fatal("payload differs")
	}
}
