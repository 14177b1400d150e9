package simulation

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func limited(limits string) files {
	return files{policy: allowAll.policy, more: "guests: true\nlimits: {" + limits + "}"}
}

// scan opens so many flows at once, and counts those that arrive.
func (w *world) scan(from int, s packet.Spec, flows int) (arrived int) {
	for range flows {
		s.DstPort = uint16(1000 + len(w.probes))
		p := w.launch(from, s, nil)
		w.drain()
		arrived += min(len(p.reached), 1)
	}
	return arrived
}

func (w *world) blocked(host string) bool {
	return slices.ContainsFunc(w.verdicts, func(v journal.Verdict) bool { return v.Action == "blocked" && v.SrcHost == host })
}

func TestTheGatewayIsHeldToItsPortsLimitsAndNeverBlocked(t *testing.T) {
	for limit, want := range map[string]int{"port-flows": 5, "port-requests": 5, "host-flows": 8, "host-requests": 8} {
		t.Run(limit, func(t *testing.T) {
			eachMode(t, steering, limited(limit+": 5"), func(w *world) {
				w.wait(2 * time.Second)
				if got := w.scan(gateway, udp(gateway, 4, 0), 8); got != want || w.blocked("h6") || w.blocked("") {
					w.Errorf("%d flows arrived, want %d; the journal has %v", got, want, w.verdicts)
				}
			})
		})
	}
}

func TestManyBlockedAddressesBlockTheirPort(t *testing.T) {
	eachMode(t, steering, limited("host-flows: 2, block: 1s"), func(w *world) {
		// The first has been forgotten by the time of the second.
		for n, pause := range []time.Duration{4 * time.Second, 0, 0, 0} {
			if w.blocked("") {
				w.Fatalf("the port is blocked after %d addresses", n)
			}
			w.scan(stranger, over6(udp(50+n, 4, 0)), 4)
			w.wait(pause + tick)
		}
		w.want("from a further address", stranger, over6(udp(60, 4, 53)))
		w.wait(2 * time.Second)
		w.want("after the block", stranger, over6(udp(60, 4, 53)), 4)
	})
}

func TestFramesThatWereOnTheirWayWhenABlockBeganAreDropped(t *testing.T) {
	for _, limit := range []string{"host-flows", "port-flows"} {
		t.Run(limit, func(t *testing.T) {
			eachMode(t, steering, limited(limit+": 2"), func(w *world) {
				w.scan(3, udp(3, 4, 0), 3)
				w.nodes[3].lose(rules.Block)
				w.want("a broadcast", 3, toGroup(udp(3, 3, 53), "10.0.0.255"))
			})
		})
	}
}

func TestRefusedFramesCountAgainstTheirPort(t *testing.T) {
	for name, frame := range map[string]func(n int) []byte{
		"new addresses": func(n int) []byte { return packettest.UDP(50+n, 4, 53) },
		"tags":          func(n int) []byte { return packet.InsertTag(packettest.UDP(3, 4, uint16(n)), packet.TypeVLAN, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			eachMode(t, modes[:1], limited("port-requests: 5"), func(w *world) {
				before := len(w.verdicts)
				for n := range 50 {
					w.inject(w.hosts[3].at(), frame(n))
				}
				if w.drain(); len(w.verdicts) > before+10 || len(w.controller.base.Hosts.Bindings()) > hostCount+5 || !w.blocked("") {
					w.Errorf("they left %d verdicts and %d bindings", len(w.verdicts)-before, len(w.controller.base.Hosts.Bindings()))
				}
			})
		})
	}
}

func TestFlowsThatEndMakeRoomForOthers(t *testing.T) {
	eachMode(t, steering, limited("host-flows: 3, port-flows: 3, flow-idle: 1s"), func(w *world) {
		w.change(func(b binding.Book) { b.Listen(packettest.MAC(4), toGroup(udp(3, 3, 0), "239.0.0.9").Dst, true) })
		for _, s := range []packet.Spec{udp(3, 4, 0), toGroup(udp(3, 3, 0), "239.0.0.9"), udp(3, 4, 0)} {
			if got := w.scan(3, s, 3); got != 3 || w.blocked("h3") {
				w.Errorf("%d of 3 flows to %v arrived", got, s.Dst)
			}
			w.wait(3 * time.Second)
		}
		if w.scan(3, toGroup(udp(3, 3, 0), "239.0.0.9"), 5); len(w.nodes[3].rules(new(rules.Tree.Filter()))) > 3 {
			w.Error("multicast flows exceed the limit")
		}
	})
}

func TestARateHoldsInBothDirections(t *testing.T) {
	eachMode(t, steering, files{policy: `rate("100kbit/s") <= hsrc("h3")`}, func(w *world) {
		for _, s := range []packet.Spec{udp(3, 4, 53), replyTo(udp(3, 4, 53))} {
			w.want("the first frames", senderOf(s), s, senderOf(replyTo(s)))
			s.Payload = make([]byte, 1000)
			arrived := 0
			for range 60 {
				p := w.launch(senderOf(s), s, nil)
				w.drain()
				arrived += len(p.reached)
			}
			if arrived < 5 || arrived > 30 {
				w.Errorf("%d of 60 frames in a burst from %v arrived", arrived, s.Src)
			}
		}
		w.stopController()
		w.heal()
		w.wait(35 * time.Second)
		for _, n := range w.nodes {
			if meters := fmt.Sprint(n.pipeline.Meters(0xffffffff)); meters != "[]" {
				w.Errorf("%s is left with the meters %s", n.name(), meters)
			}
		}
	})
}
