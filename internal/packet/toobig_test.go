package packet_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestTooBigAnswersOnlyWhatMayNotBeFragmented(t *testing.T) {
	spec := packettest.Spec(1, 2, packet.ProtoUDP, 9, 9)
	spec.Payload = make([]byte, 1450)
	if packet.TooBig(spec.Frame(), 1400) != nil {
		t.Error("IPv4 that may be fragmented is answered")
	}
	spec.Src, spec.Dst = packettest.IP6(1), packettest.IP6(2)
	frame := packet.InsertTag(spec.Frame(), packet.TypeVLAN, 7)
	answer := packet.TooBig(frame, 1400)
	var l packet.Layout
	l.Parse(answer, false)
	icmp := l.Transport(answer)
	if packet.Ethernet(answer).Dst() != packettest.MAC(1) || l.Tag(answer) != 7 || l.End-l.L3 != 1280 ||
		icmp[0] != 2 || binary.BigEndian.Uint32(icmp[4:]) != 1400-18 || !bytes.HasPrefix(frame[l.L3:], icmp[8:]) {
		t.Errorf("got %.100x", answer)
	}
	if packet.TooBig(answer, 1299) != nil || packet.TooBig(frame, 1297) != nil {
		t.Error("an error is answered, or an MTU below IPv6's least is asked for")
	}
	r := rand.New(rand.NewPCG(4, 4))
	for range 5000 {
		if answer := packet.TooBig(packettest.Random(r), 1400); answer != nil {
			verify(t, answer)
		}
	}
}
