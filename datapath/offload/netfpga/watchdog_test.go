package netfpga

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/netfpga/internal/cardtest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// elapse moves the clocks of the card and of a synctest bubble together.
func elapse(model *cardtest.Card, d time.Duration) {
	time.Sleep(d)
	model.Elapse(d)
}

// openWithFlow returns a card with two ports, a flow from one to the other that
// is not yet installed, and a frame of that flow.
func openWithFlow(t *testing.T) (*cardtest.Card, *Card, offload.Flow, []byte) {
	model, card := open(t)
	_, err := card.SetPorts([]offload.Port{{Number: 1, Name: "nf2c0"}, {Number: 2, Name: "nf2c1"}})
	must(t, err)
	s := packettest.Spec(1, 2, packet.ProtoUDP, 1000, 80)
	m := offload.Match{
		In: 1, EthSrc: offload.MAC(s.SrcMAC), EthDst: offload.MAC(s.DstMAC), EthType: offload.IPv4,
		Proto: offload.UDP, IPSrc: s.Src, IPDst: s.Dst, SrcPort: s.SrcPort, DstPort: s.DstPort,
	}
	m.Fields = m.Present()
	return model, card, offload.Flow{Match: m, Out: 2}, s.Frame()
}

func TestPollingFeedsTheWatchdog(t *testing.T) {
	for _, c := range []struct {
		name            string
		installed, busy bool
		queue           int
	}{{"empty", false, false, cpu(0)}, {"idle", true, false, wire(1)}, {"busy", true, true, wire(1)}} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				model, card, f, frame := openWithFlow(t)
				if c.installed {
					must(t, card.Install(1, f))
				}
				for start := time.Now(); time.Since(start) < time.Minute; elapse(model, 500*time.Millisecond) {
					if c.busy {
						model.Pass(0, frame)
					}
					must(t, card.Counters(func(offload.ID, offload.Counts) {}))
				}
				if out := model.Pass(0, frame); len(out) != 1 || out[0].Queue != c.queue {
					t.Fatalf("after a minute of polling a frame came out as %v, want queue %d", out, c.queue)
				}
			})
		})
	}
}

func TestAccessesToTheSRAMDoNotHideAStarvedWatchdog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		model, card, f, frame := openWithFlow(t)
		elapse(model, 5*time.Second)
		must(t, card.Install(1, f))
		elapse(model, 5*time.Second)
		if out := model.Pass(0, frame); out != nil {
			t.Fatalf("the watchdog is off: a frame came out as %v", out)
		}
		if card.Counters(func(offload.ID, offload.Counts) {}) == nil {
			t.Fatal("the watchdog emptied the card unnoticed")
		}
		must(t, card.Flush())
		if out := model.Pass(0, frame); len(out) != 1 || out[0].Queue != cpu(0) {
			t.Fatalf("after a flush a frame came out as %v", out)
		}
	})
}

func TestAClosedCardNeedsNoFeeding(t *testing.T) {
	model, card, _, frame := openWithFlow(t)
	must(t, card.Close())
	model.Elapse(time.Hour)
	if out := model.Pass(0, frame); len(out) != 1 || out[0].Queue != cpu(0) {
		t.Fatalf("a closed card is no plain interface: a frame came out as %v", out)
	}
}

// A card without flows still needs its wildcard rows, to carry the ports' frames.
func TestASwitchWithoutFlowsFeedsTheWatchdog(t *testing.T) {
	b := newBench(t, slots, datapath.OffloadConfig{Pause: time.Hour})
	survives := func(state datapath.OffloadState) {
		t.Helper()
		if s := b.stats(); s.State != state {
			t.Fatalf("%+v, want the state %s", s, state)
		}
		for range 2 {
			b.model.Elapse(5 * time.Second)
			nstest.Eventually(t, "the switch feeds the watchdog", func() bool { return b.model.Unfed() == 0 })
		}
		if out := b.model.Pass(0, packettest.UDP(4, 9, 80)); len(out) != 1 || out[0].Queue != cpu(0) {
			t.Fatalf("while %s, a frame came out as %v", state, out)
		}
	}
	survives(datapath.OffloadActive)
	b.model.Fail(1)
	survives(datapath.OffloadPaused)
}
