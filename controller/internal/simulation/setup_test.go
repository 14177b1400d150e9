package simulation

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestTheFirstFramesOfAFlowArriveOnce(t *testing.T) {
	eachMode(t, steering, files{policy: `waypoint("fw") <= hsrc("h3")`}, func(w *world) {
		for _, from := range []int{3, 4} { // the reply wakes the flow
			s := syn(3, 4, 80)
			if from == 4 {
				s = replyTo(s)
			}
			first, second := w.launch(from, s, nil), w.launch(from, s, nil)
			if w.drain(); len(first.reached) != 1 || len(second.reached) != 1 || len(first.boxes) != 1 {
				w.Errorf("from h%d they reached %v and %v, by way of %v", from, first.reached, second.reached, first.boxes)
			}
			w.wait(35 * time.Second)
		}
	})
}

func TestAHostsRulesDoNotStayOnThePortThatItLeft(t *testing.T) {
	eachMode(t, modes, fromH3, func(w *world) {
		for _, s := range []int{3, 4} {
			flow, h := udp(3, 4, 53), w.hosts[s]
			w.want("the request", 3, flow, 4)
			if s == 4 {
				flow = replyTo(flow)
			}
			old := h.at()
			h.node = 2 // its old port stays up, as behind a hub
			w.announce(h)
			w.wait(1500 * time.Millisecond)
			p := w.launch(s, flow, nil)
			w.frames = nil
			w.inject(old, p.Frame())
			if w.wait(2 * time.Second); len(p.reached) > 0 {
				w.Errorf("h%d's old port still speaks for it", s)
			}
		}
	})
}

func TestAFlowThatAReloadEndsDuringItsSetUpNeverStarts(t *testing.T) {
	eachMode(t, steering, fromH3, func(w *world) {
		w.launch(3, udp(3, 4, 53), nil)
		for w.controller.base.Flows.Len() == 0 {
			w.step()
		}
		w.reload(files{policy: "deny() <= True"})
		if w.want("the flow", 3, udp(3, 4, 53)); w.flowRules() > 0 {
			w.Error("it has rules")
		}
	})
}

func TestAFlowDoesNotStartWhileASwitchOnItsWayHasNotConfirmed(t *testing.T) {
	eachMode(t, modes[:1], fromH3, func(w *world) {
		p := w.launch(3, udp(3, 4, 53), nil)
		for w.controller.base.Flows.Len() == 0 {
			w.step()
		}
		w.nodes[0].disconnect()
		if w.drain(); len(p.reached) > 0 || len(w.nodes[3].rules(new(rules.Flow.Filter()))) > 0 {
			w.Error("its first switch has let it in")
		}
	})
}

func TestAStrayFrameIsNeverCarriedPastItsWaypoint(t *testing.T) {
	eachMode(t, modes[:1], files{policy: `waypoint("ids") <= hsrc("h3")`}, func(w *world) {
		w.want("the flow", 3, udp(3, 4, 53), 4)
		w.nodes[2].lose(rules.Flow)
		w.want("once the box's switch has lost its rules", 3, udp(3, 4, 53))
	})
}

func TestAMulticastTreeTakesFramesOnlyFromItsSendersPort(t *testing.T) {
	eachMode(t, steering, allowAll, func(w *world) {
		stream := toGroup(udp(1, 1, 53), "239.0.0.9")
		w.join(4, "239.0.0.9")
		w.want("from its sender", 1, stream, 4)
		w.want("from the next port", 5, stream)
	})
}

func TestHostsOnOnePortHearEachOtherOnlyOnce(t *testing.T) {
	eachMode(t, modes, withGuests, func(w *world) {
		a, b := w.lease(stranger, 50), w.lease(stranger, 51)
		a.DstMAC, a.Dst = b.SrcMAC, b.Src
		w.want("a datagram", stranger, a)
		if p := w.send(stranger, toGroup(a, "10.0.0.255")); len(p.reached) > hostCount {
			w.Errorf("a broadcast reached %v", p.reached)
		}
	})
}

func TestAPortThatComesToFaceASwitchLosesItsHosts(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		n := w.nodes[3]
		report := w.controller.env.Sessions.Switch(n.name()).Report
		report.Neighbors = append(report.Neighbors[:len(report.Neighbors):len(report.Neighbors)], control.Neighbor{Port: w.hosts[3].port(), Name: "other"})
		n.send(control.Reports.Of(report), 0)
		w.wait(tick)
		w.want("to its host", 4, udp(4, 3, 53))

		w.nodes[1].disconnect()
		w.setDown(w.hosts[5].at(), true)
		w.nodes[1].connect()
		if w.wait(tick); w.controller.base.Hosts.ByMAC(packettest.MAC(5)).Present() {
			w.Error("a host is still bound to a port that went down while its switch was away")
		}
	})
}

func TestAReloadTightensTheLimitsOfHostsThatAreThere(t *testing.T) {
	for _, limit := range []string{"host-requests", "port-requests"} {
		t.Run(limit, func(t *testing.T) {
			eachMode(t, steering, allowAll, func(w *world) {
				w.reload(limited(limit + ": 3"))
				if w.wait(2 * time.Second); w.scan(3, udp(3, 4, 0), 9) > 3 {
					w.Error("the old limit holds")
				}
			})
		})
	}
}

func TestOldRulesAreSparedOnlyForPlainlyAllowedFlows(t *testing.T) {
	for name, policy := range map[string]string{
		"one way":    fromH3.policy + "\ndeny() <= isConnResponse()",
		"a waypoint": `waypoint("ids") <= hsrc("h3")`,
	} {
		t.Run(name, func(t *testing.T) {
			eachMode(t, modes[:1], fromH3, func(w *world) {
				w.want("before", 3, udp(3, 4, 53), 4)
				w.stopController()
				w.apply(files{policy: policy})
				w.startController()
				for _, n := range w.nodes[1:] { // h4 is on s0
					n.connect()
				}
				w.wait(5 * time.Second)
				w.want("its reply", 4, replyTo(udp(3, 4, 53)))
			})
		})
	}
}

func TestAReloadDuringASweepJudgesTheOldRulesAgain(t *testing.T) {
	eachMode(t, modes[:1], fromH3, func(w *world) {
		w.want("before", 3, udp(3, 4, 53), 4)
		w.stopController()
		w.startController()
		for _, n := range w.nodes[1:] {
			n.connect()
		}
		w.wait(5 * time.Second)
		w.reload(files{policy: "deny() <= True"})
		w.want("after the reload", 3, udp(3, 4, 53))
	})
}

func TestAnOldPolicyDoesNotOutliveAReloadThatCannotBePlaced(t *testing.T) {
	const onS2 = "authority: {switches: [s2]}"
	eachMode(t, modes[2:], files{policy: allowAll.policy, more: onS2}, func(w *world) {
		w.want("before", 3, udp(3, 4, 53), 4)
		w.nodes[2].disconnect()
		w.wait(time.Second)
		w.want("while the authority is only out of touch", 3, udp(3, 4, 53), 4)
		w.apply(files{policy: `allow() <= hsrc("h5")`, more: onS2})
		if w.settle() == nil {
			w.Error("the reload succeeds")
		}
		w.want("after the reload", 3, udp(3, 4, 53))
		w.heal()
		w.want("once it is back", 5, udp(5, 4, 53), 4)
	})
}

func TestOneDirectionGoingIdleDoesNotEndAFlow(t *testing.T) {
	eachMode(t, steering, files{policy: fromH3.policy, more: "limits: {flow-idle: 1s}"}, func(w *world) {
		s := udp(3, 4, 53)
		for range 6 {
			w.want("the request", 3, s, 4)
			w.wait(time.Second / 2)
		}
		w.want("a late reply", 4, replyTo(s), 3)
		w.stopController()
		w.want("the next, without a controller", 4, replyTo(s), 3)
	})
}

func TestARevokedFlowIsNotTakenOverFromItsOldRules(t *testing.T) {
	eachMode(t, capabilitiesOnly, allowAll, func(w *world) {
		w.want("before", 3, udp(3, 4, 53), 4)
		w.nodes[3].disconnect()
		call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h3", To: "h4"})
		w.nodes[3].connect()
		w.wait(time.Second)
		w.want("once its switch is back", 3, udp(3, 4, 53))
	})
}

func TestTheServicesReachOnlyAHostThatIsThere(t *testing.T) {
	eachMode(t, modes[:1], allowAll, func(w *world) {
		h := w.hosts[3]
		for _, want := range []int{1, 0} {
			h.others = nil
			w.controller.base.Edge.FromServices(packettest.UDP(254, 3, 53)[14:])
			w.controller.base.Edge.FromServices(packettest.UDP(254, 99, 53)[14:])
			w.controller.base.Edge.FromServices(nil)
			if w.drain(); len(h.others) != want {
				w.Errorf("it got %d packets, want %d", len(h.others), want)
			}
			w.change(func(b binding.Book) { b.Leave(packettest.MAC(3), binding.Place{Switch: "s3", Port: h.port()}) })
		}
	})
}
