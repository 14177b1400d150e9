package datapath

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// The core reads the port only for host 3, so the port's mask widens in the middle of a group.
func TestFramesOfAGroupFareAsTheyWouldAlone(t *testing.T) {
	for seed := range uint64(20) {
		var account Account
		d, ports := start(t, Config{}, func(q *Query) {
			q.Read(flow.EthDst)
			if q.Key.MAC(flow.EthDst) == packettest.MAC(3) {
				q.Read(flow.EthType, flow.IPProto, flow.DstPort)
			}
			if _, to := q.Key.Ports(); q.Key.MAC(flow.EthDst) == packettest.MAC(2) || q.Key.MAC(flow.EthDst) == packettest.MAC(3) && to == 1 {
				q.Use(&account)
				q.Do(flow.Output(2))
			}
		})
		w, random := d.workers[0], rand.New(rand.NewPCG(seed, 0))
		var want, got [][]byte
		for range 4 {
			w.call(func() {
				var group []port.Frame
				for len(group) < groupSize {
					host, to := 2+random.IntN(3), uint16(random.IntN(2))
					frame := packettest.Spec(1, host, packet.ProtoUDP, 9, to).Frame()
					for range min(1+random.IntN(3), groupSize-len(group)) {
						f, _ := w.pool.Get(len(frame))
						copy(w.pool.Bytes(f), frame)
						if group = append(group, f); host == 2 || host == 3 && to == 1 {
							want = append(want, frame)
						}
					}
				}
				w.handleGroup(w.lane(1).state, group)
				w.transmit()
			})
		}
		for len(ports[2].Sent()) > 0 {
			got = append(got, <-ports[2].Sent())
		}
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("seed %d: %d frames left, of %d allowed", seed, len(got), len(want))
		}
		nstest.Eventually(t, "every frame is counted", func() (all bool) {
			d.Harvest()
			d.reclaim()
			d.Update(func() { all = account.Packets == uint64(len(want)) })
			return all
		})
	}
}
