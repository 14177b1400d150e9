package hoststack

import (
	"net/netip"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// FuzzTCP plays a script of segments, reads, writes and pauses against one
// connection. Sequence numbers are relative, so that most are near the window.
func FuzzTCP(f *testing.F) {
	f.Add(uint32(1<<32-9), uint16(1460), []byte{packet.ACK, 0, 0, 9, 4, 1, packet.ACK, 0, 0, 200, 0, 2, packet.ACK | packet.FIN, 0, 0, 1, 1, 3, packet.ACK, 0, 0, 0, 0, 4, packet.RST, 1, 0, 0, 0, 0})
	f.Fuzz(func(t *testing.T, initial uint32, mss uint16, script []byte) {
		now := time.Unix(0, 0)
		c := accept(segment{seq: initial, mss: mss}, initial, now, func(s segment) {
			if len(s.data) > ourMSS {
				t.Fatalf("sent %d bytes at once", len(s.data))
			}
		})
		buffer := make([]byte, 1<<16)
		for ; len(script) >= 6 && c.state != gone; script = script[6:] {
			c.receive(segment{
				flags: script[0], seq: c.expected + uint32(int8(script[1])), ack: c.high - uint32(int8(script[2])),
				window: uint16(script[3]) * uint16(script[3]), data: buffer[:5*int(script[4])],
			}, now)
			switch size := int(script[5]) << 6; {
			case script[5]%5 == 4:
				now = now.Add(time.Duration(size) * time.Millisecond)
				c.tick(now)
			case c.state != open:
			case script[5]%5 == 1:
				c.read(buffer[:size])
			case script[5]%5 == 2 && !c.closing:
				c.write(buffer[:size], now)
			case script[5]%5 == 3:
				c.close(now)
			}
			if len(c.received) > receiveBuffer || len(c.unacked) > sendBuffer || after(c.una, c.high) {
				t.Fatalf("%d bytes received, %d to send; %d acknowledged of %d", len(c.received), len(c.unacked), c.una, c.high)
			}
		}
	})
}

// FuzzPacket covers headers and options. The stack completes checksums itself.
func FuzzPacket(f *testing.F) {
	spec := packet.Spec{Src: netip.MustParseAddr("10.0.0.1"), Dst: netip.MustParseAddr("10.0.0.2"), DstPort: webPort, Flags: packet.SYN}
	f.Add(spec.TCPFrame(1000, 1460))
	for spec.Proto, spec.SrcPort = range map[packet.Proto]uint16{packet.ProtoUDP: 9, packet.ProtoICMP: packet.ICMPEcho} {
		f.Add(spec.Frame())
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		const header = packet.EthernetLen + packet.IPv4Len
		if len(frame) < header || len(frame) > mtu {
			return
		}
		frame = append(packet.AppendEthernet(nil, packet.MAC{}, packet.MAC{}, packet.TypeIPv4), frame[packet.EthernetLen:]...)
		ip := frame[packet.EthernetLen:header]
		clear(ip[10:12])
		packet.FinishAt(ip, ip[10:])
		s := &Stack{ip: spec.Dst, out: make(chan []byte, 8), listeners: map[uint16]*listener{webPort: {}}, conns: map[netip.Addr]map[ends]*conn{}}
		if s.receive(frame); len(s.out) > 1 {
			t.Errorf("one packet drew %d", len(s.out))
		}
	})
}
