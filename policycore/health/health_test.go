package health

import (
	"net/netip"
	"testing"

	"github.com/weirswitch/weir/internal/packet"
)

var (
	self   = packet.MAC{2, 5: 1}
	boxMAC = packet.MAC{2, 5: 2}
	from   = netip.MustParseAddr("10.0.0.250")
	to     = netip.MustParseAddrPort("10.0.0.9:80")
)

// answer plays a box. One that is sick still answers ARP, but refuses or fails.
func answer(method Method, frame []byte, sick bool) []byte {
	var l packet.Layout
	l.Parse(frame, false)
	reply := packet.Spec{DstMAC: self, SrcMAC: boxMAC, Src: to.Addr(), Dst: from, Proto: l.Proto}
	switch {
	case l.Type == packet.TypeARP:
		return packet.Advertise(packet.Station{MAC: boxMAC, IP: to.Addr()}, packet.Station{MAC: self, IP: from}, false)
	case sick && l.Proto == packet.ProtoICMP:
		return nil
	case method == Through:
		return frame
	case method == ICMP:
		reply.Payload = l.Transport(frame)[packet.ICMPLen:]
		return reply.Frame()
	}
	tcp := packet.TCP(l.Transport(frame))
	source, _ := l.Endpoints(frame)
	reply.SrcPort, reply.DstPort, reply.Flags, reply.Ack = to.Port(), source.Port(), packet.ACK, tcp.Seq()+uint32(max(1, len(tcp)-tcp.HeaderLen()))
	switch {
	case tcp.Flags() == packet.RST:
		return nil
	case sick && method == TCP:
		reply.Flags |= packet.RST
	case tcp.Flags() == packet.SYN:
		reply.Flags |= packet.SYN
	case sick:
		reply.Payload = []byte("HTTP/1.1 503 Busy\r\n")
	default:
		reply.Payload = []byte("HTTP/1.1 200 OK\r\n")
	}
	return reply.Frame()
}

func play(c *Checker, ticks int, sick bool) (heard [][]byte) {
	for range ticks {
		for _, frame := range c.Tick() {
			for frame != nil {
				if frame = answer(c.check.Method, frame, sick); frame != nil {
					heard, frame = append(heard, frame), c.Receive(frame, true)
				}
			}
		}
	}
	return heard
}

func TestABoxDiesAfterItsProbesFailAndComesBack(t *testing.T) {
	for _, method := range []Method{ICMP, TCP, HTTP, Through} {
		c := New(Check{Method: method, From: from, To: to}, self, 0xfffe_fff0)
		for i, step := range []struct {
			ticks      int
			sick, dead bool
		}{{20, false, false}, {timeout - 1, true, false}, {1, false, false}, {timeout + 1, true, true}, {proof - 1, false, true}, {1, false, false}} {
			if play(c, step.ticks, step.sick); (c.Fault() != "") != step.dead {
				t.Errorf("method %d, step %d: the fault is %q", method, i, c.Fault())
			}
		}
	}
}

func TestOldAndDamagedAnswersReviveNothing(t *testing.T) {
	for _, method := range []Method{ICMP, TCP, HTTP} {
		c := New(Check{Method: method, From: from, To: to}, self, 7)
		old := play(c, 10, false)
		play(c, memory, true)
		for _, frame := range old {
			for n := range len(frame) + 1 {
				c.Receive(frame[:n], true)
			}
		}
		if c.Fault() == "" {
			t.Errorf("method %d believes old answers", method)
		}
	}
}
