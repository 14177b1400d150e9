package flows

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestFlowsCrossTheirWaypointsInOrderWhicheverLinkFails(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 1))
		size := 3 + random.IntN(7)
		var links [][2]int // a ring, so that no one cut parts it, and some chords
		for i := range size {
			if links = append(links, [2]int{i, (i + 1) % size}); random.IntN(3) == 0 {
				links = append(links, [2]int{i, (i + 1 + random.IntN(size-1)) % size})
			}
		}
		order := random.Perm(size)
		from, to, a, b := random.IntN(size), random.IntN(size), order[0], order[1]
		r := newRig(t, true, size, links, []int{from, to},
			fmt.Sprintf("middleboxes: {a: {at: ['s%d:90', 's%[1]d:91']}, b: {at: ['s%d:90', 's%[2]d:91']}}", a, b),
			"allow() <= hsrc('h1') ^ tpdst(80)\nwaypoint('a', 'b') <= hsrc('h1') ^ tpdst(81)")
		for port, want := range map[uint16]string{
			80: fmt.Sprintf("[s%d:102] [s%d:101]", to, from),
			81: fmt.Sprintf("[s%d:90 s%d:90 s%d:102] [s%[2]d:91 s%[1]d:91 s%[4]d:101]", a, b, to, from),
			82: "[lost] [lost]",
		} {
			there, back := packettest.Spec(1, 2, packet.ProtoUDP, 999, port).Frame(), packettest.Spec(2, 1, packet.ProtoUDP, port, 999).Frame()
			r.miss(from, there)
			r.settle()
			r.settle()
			for cut := range flow.Port(len(links) + 1) {
				if got := fmt.Sprint(r.carry(cableEnd{from, 101}, there, cut), r.carry(cableEnd{to, 102}, back, cut)); got != want {
					t.Fatalf("seed %d, port %d, link %d of %v cut: got %s, want %s", seed, port, cut, links, got, want)
				}
			}
		}
		r.must(r.Hosts.Writer.Await(func(b binding.Book) { b.Leave(packettest.MAC(2), binding.Place{Switch: switchName(to), Port: 102}) }))
		r.settle()
		for i, s := range r.switches {
			if s.mu.Lock(); len(s.rules) > 0 {
				t.Errorf("seed %d: the host left, and s%d keeps %d rules", seed, i, len(s.rules))
			}
			s.mu.Unlock()
		}
	}
}

// BenchmarkSetUp counts flows from the packet-in to the release of the frame, with
// the journal. The emulated switches share the core; QUIC is left out. Run it with
// -cpu 1.
func BenchmarkSetUp(b *testing.B) {
	for name, c := range map[string]struct {
		links [][2]int
		to    int
	}{"one_switch": {}, "three_switches": {[][2]int{{0, 1}, {1, 2}}, 2}, "diamond_with_backups": {[][2]int{{0, 1}, {0, 2}, {1, 3}, {2, 3}}, 3}} {
		b.Run(name, func(b *testing.B) {
			const window, many = 500, "999999999"
			r := newRig(b, false, c.to+1, c.links, []int{0, c.to},
				"limits: {host-requests: "+many+", host-flows: "+many+", port-requests: "+many+", port-flows: "+many+"}", "allow() <= hsrc('h1')")
			frame, flows := packettest.UDP(1, 2, 0), uint32(0)
			var batch []byte
			for b.Loop() {
				for batch = batch[:0]; len(batch) == 0 || flows%window != 0; flows++ {
					binary.BigEndian.PutUint32(frame[packet.EthernetLen+packet.IPv4Len:], flows<<16|1024+flows>>16)
					batch = (&openflow.PacketIn{In: 101, Frame: frame}).Append(batch, 0)
				}
				_, _ = r.switches[0].up.Write(batch)
				for range window {
					<-r.released
				}
			}
			b.ReportMetric(float64(flows)/b.Elapsed().Seconds(), "flows/s")
		})
	}
}
