package afpacket

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/porttest"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func connect(t *testing.T, o wiretest.Options) (*Port, *wiretest.End) {
	end := wiretest.Pair(t, "port", "host", o)
	return New("port", must(netdev.Lookup("port")).Index), end
}

func TestConformance(t *testing.T) {
	for _, o := range []wiretest.Options{{MTU: 1500}, {MTU: 9000, Queues: 4}} {
		t.Run(fmt.Sprintf("%+v", o), func(t *testing.T) {
			porttest.Run(t, o.MTU, func(t *testing.T) (port.Port, porttest.Wire) { return connect(t, o) })
		})
	}
}

func TestOffloadedFramesArriveAsOnAWire(t *testing.T) {
	p, end := connect(t, wiretest.Options{})
	pool := must(port.NewPool(64))
	defer pool.Close()
	lane := must(p.Open(pool, 0, 1))
	defer lane.Close()
	for variant := range 16 {
		spec, length, size := packettest.Spec(1, 2, packet.ProtoTCP, 1000, 80), 60000, 1400
		if variant&1 != 0 {
			spec.Proto = packet.ProtoUDP
		}
		if variant&2 != 0 {
			spec.Src, spec.Dst = packettest.IP6(1), packettest.IP6(2)
		}
		if variant&4 != 0 {
			length, size = 333, 0
		}
		spec.Payload = bytes.Repeat([]byte("payload"), length)[:length]
		frame := spec.Frame()
		if variant&8 != 0 {
			frame = packet.InsertTag(frame, packet.TypeVLAN, 7)
		}
		want := [][]byte{frame}
		if segments := new(packet.Segments); segments.Reset(frame, size) {
			for want = nil; segments.NextLen() > 0; segments.Next(want[len(want)-1]) {
				want = append(want, make([]byte, segments.NextLen()))
			}
		}
		end.SendOffloaded(frame, size)
		nstest.Eventually(t, fmt.Sprint("all of variant ", variant, " has arrived"), func() bool {
			var room [5]port.Frame
			for more := true; more; more = lane.Busy() {
				for _, f := range room[:lane.Receive(room[:])] {
					if len(want) == 0 || !bytes.Equal(pool.Bytes(f), want[0]) {
						t.Fatalf("variant %d: wrong frame %.80x", variant, pool.Bytes(f))
					}
					want = want[1:]
					pool.Put(f)
				}
			}
			return len(want) == 0
		})
	}
}
