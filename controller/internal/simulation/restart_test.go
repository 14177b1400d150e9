package simulation

import (
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// lose deletes a switch's rules of one kind, without a word to the controller.
func (n *node) lose(kind rules.Kind) {
	n.must(n.pipeline.FlowMod(&openflow.FlowMod{Command: openflow.FlowDelete, Filter: kind.Filter()}))
}

func TestANewControllerSweepsAwayOldMulticastTrees(t *testing.T) {
	eachMode(t, modes[:1], fromH3, func(w *world) {
		stream := toGroup(udp(3, 3, 53), "239.0.0.9")
		w.change(func(b binding.Book) { b.Listen(packettest.MAC(4), stream.Dst, true) })
		w.want("before", 3, stream, 4)
		w.stopController()
		w.apply(files{policy: "deny() <= True"})
		w.heal()
		w.want("after", 3, stream)
	})
}

func TestAMulticastTreeGoesWithTheRightsOfEitherEnd(t *testing.T) {
	eachMode(t, steering, files{policy: `allow() <= usrc("ann") ^ udst("ann")`}, func(w *world) {
		stream := toGroup(udp(3, 3, 53), "239.0.0.9")
		w.join(4, "239.0.0.9")
		for _, leaver := range []int{3, 4} {
			w.change(func(b binding.Book) {
				b.Login(packettest.IP(3), binding.User{Name: "ann"})
				b.Login(packettest.IP(4), binding.User{Name: "ann"})
			})
			w.want("with both logged in", 3, stream, 4)
			w.change(func(b binding.Book) { b.Logout(packettest.IP(leaver)) })
			w.want("after a logout", 3, stream)
		}
	})
}

func TestTheRulesOfAReplicaThatHasGoneAreSwept(t *testing.T) {
	eachMode(t, modes[:1], fromH3, func(w *world) {
		n, denied := w.nodes[1], udp(1, 5, 53)
		report := func(replicas ...int) {
			n.send(control.Reports.Of(control.Report{Replicas: replicas, Neighbors: w.controller.env.Sessions.Switch(n.name()).Report.Neighbors}), 0)
			w.wait(time.Second)
		}
		const ofReplica1 = 1 << 48
		rule := openflow.FlowMod{Priority: rules.PriorityFlow, Instructions: openflow.Instructions{Apply: []flow.Action{flow.Output(w.hosts[5].port())}}}
		rule.Cookie = rules.Flow.Cookie() | ofReplica1
		new(new(flow.KeyOf(denied.Frame(), 0)).Tuple()).Match(&rule.Match)
		w.must(n.pipeline.FlowMod(&rule))
		report(0, 1, 2)
		report(0, 1)
		w.want("while that replica is there", 1, denied, 5)
		report(0)
		w.want("once it has gone", 1, denied)
	})
}

func TestOldRulesWaitOnlySoLongForAnAbsentSwitch(t *testing.T) {
	eachMode(t, modes[:1], files{policy: fromH3.policy + "\n" + `allow() <= hsrc("h2")`}, func(w *world) {
		allowed, revoked := udp(3, 4, 53), udp(2, 4, 53)
		w.want("before", 3, allowed, 4)
		w.want("before", 2, revoked, 4)
		w.stopController()
		w.apply(fromH3)
		w.startController()
		for _, n := range w.nodes[1:] { // h4 is on s0
			n.connect()
		}
		w.wait(5 * time.Second)
		w.want("the flow that is still allowed", 3, allowed, 4)
		w.want("the flow that is not", 2, revoked)
		for range 3 {
			w.wait(10 * time.Second)
			w.send(3, allowed)
		}
		w.want("the allowed flow, which this controller could not stop", 3, allowed)
	})
}

func TestAReloadOfTheSameFilesStillFailsForAnAbsentSwitch(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		w.want("before", 1, udp(1, 5, 53), 5)
		w.nodes[1].disconnect()
		w.reload(allowAll)
		for range 2 {
			w.apply(fromH3)
			if err := w.settle(); err == nil || !strings.Contains(err.Error(), "s1") {
				w.Errorf("the reload says: %v", err)
			}
		}
		w.revoke(w.nodes[1])
		w.reload(fromH3)
	})
}

func TestAReloadThatPutsABoxOnAHostsPortUnbindsTheHost(t *testing.T) {
	eachMode(t, steering, allowAll, func(w *world) {
		w.want("before", 3, udp(3, 4, 53), 4)
		w.reload(files{policy: allowAll.policy, box: "box4: {at: 's3:13'}"})
		w.want("after", 3, udp(3, 4, 53))
		w.want("to it", 4, udp(4, 3, 53))
	})
}

func TestAFrameThatMissesBetweenSwitchesPassesOnlyJustAfterAChange(t *testing.T) {
	eachMode(t, modes[:1], allowAll, func(w *world) {
		w.want("the flow", 3, udp(3, 4, 53), 4)
		w.nodes[0].lose(rules.Flow)
		w.want("at once", 3, udp(3, 4, 53), 4)
		w.wait(2 * time.Second)
		w.want("later", 3, udp(3, 4, 53))
	})
}

func TestDrainingAndStandbyBoxesTakeNoFlowsWhileAnotherIsUp(t *testing.T) {
	for _, key := range []string{"drain", "standby"} {
		t.Run(key, func(t *testing.T) {
			eachMode(t, steering, files{policy: `waypoint("fw") <= True`, box2: ", " + key + ": true"}, func(w *world) {
				for _, want := range []string{"box1", "box2"} {
					for port := range uint16(8) {
						if p := w.want("a flow", 3, udp(3, 4, 100+port), 4); len(p.boxes) != 1 || p.boxes[0] != want {
							w.Errorf("it crossed %v, want %s", p.boxes, want)
						}
					}
					w.setDown(boxes["box1"][0], true)
					w.wait(tick)
				}
			})
		})
	}
}
