package simulation

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var fromH3 = files{policy: `allow() <= hsrc("h3")`}

func (w *world) flowRules() (n int) {
	for _, each := range w.nodes {
		n += len(each.rules(new(rules.Flow.Filter())))
	}
	return n
}

func TestAReplyNeedsItsRequestAndNeverOpens(t *testing.T) {
	eachMode(t, modes, fromH3, func(w *world) {
		sctp := syn(3, 4, 80)
		sctp.Proto = packet.ProtoSCTP
		for _, s := range []packet.Spec{syn(3, 4, 80), over6(syn(3, 5, 80)), sctp} {
			to := senderOf(replyTo(s))
			w.want("a reply before its request", to, replyTo(s))
			// Some of these come while the request's rules are being installed.
			w.launch(3, s, nil)
			var early []*probe
			for range 40 {
				early = append(early, w.launch(to, synBack(s), nil))
				w.step()
				w.step()
			}
			if w.drain(); slices.ContainsFunc(early, func(p *probe) bool { return len(p.reached) > 0 }) {
				w.Error("an early SYN passed as a reply")
			}
			w.want("the request", 3, s, to)
			w.want("its reply", to, replyTo(s), 3)
			w.want("a SYN on its ports", to, synBack(s))
			w.want("the reply, after that", to, replyTo(s), 3)
			w.wait(40 * time.Second)
			w.want("a SYN once it is idle", to, synBack(s))
			w.want("the reply, once it is idle", to, replyTo(s), 3)
		}
		w.want("UDP", 3, udp(3, 4, 53), 4)
		w.wait(3 * time.Minute)
		w.want("a reply after the timeout", 4, replyTo(udp(3, 4, 53)))
	})
}

func TestOnlyAnEchoRequestAdmitsICMPReplies(t *testing.T) {
	eachMode(t, modes, fromH3, func(w *world) {
		icmp := func(from, to int, kind uint16) packet.Spec {
			return packettest.Spec(from, to, packet.ProtoICMP, kind, 0)
		}
		w.want("an echo reply from the allowed host", 3, icmp(3, 5, 0), 5)
		w.want("an echo request back", 5, icmp(5, 3, packet.ICMPEcho))
		w.want("an echo request", 3, icmp(3, 4, packet.ICMPEcho), 4)
		w.want("its reply", 4, icmp(4, 3, 0), 3)
		w.want("an echo request back", 4, icmp(4, 3, packet.ICMPEcho))
	})
}

func TestAOneWayVerdictAdmitsNothingBack(t *testing.T) {
	eachMode(t, modes, files{policy: fromH3.policy + "\ndeny() <= isConnResponse() ^ hsrc(\"h4\")"}, func(w *world) {
		s := udp(3, 4, 53)
		w.want("the request", 3, s, 4)
		for range 2 {
			w.want("its reply", 4, replyTo(s))
			w.want("an error", 4, errorAbout(s))
			w.wait(40 * time.Second)
		}
	})
}

func TestIdleFlowsLeaveNoRules(t *testing.T) {
	eachMode(t, steering, allowAll, func(w *world) {
		for _, s := range []packet.Spec{
			udp(3, 4, 53), packettest.Spec(3, 4, packet.ProtoICMPv6, 128, 7), over6(packettest.Spec(3, 4, packet.ProtoICMP, 8, 7)), packettest.Spec(3, 4, 99, 0, 0),
		} {
			w.want("the flow", 3, s, 4)
		}
		if w.wait(35 * time.Second); w.flowRules() > 0 || w.controller.base.Flows.Len() > 0 {
			w.Errorf("%d rules are left, of %v", w.flowRules(), w.controller.base.Flows.List(9))
		}
	})
}

func TestAReloadEndsWhatItForbids(t *testing.T) {
	eachMode(t, modes, fromH3, func(w *world) {
		s := udp(3, 4, 53)
		w.want("before", 3, s, 4)
		w.want("its reply", 4, replyTo(s), 3)
		w.want("a denied flow", 5, udp(5, 4, 53))
		w.reload(files{policy: `allow() <= hsrc("h5")`})
		w.want("after", 3, s)
		w.want("its reply", 4, replyTo(s))
		w.want("an error about it", 4, errorAbout(s))
		w.want("the flow that is allowed now", 5, udp(5, 4, 53), 4)

		w.stopController()
		w.want("that flow, without a controller", 5, udp(5, 4, 53), 4)
		w.apply(fromH3)
		w.heal()
		w.want("that flow, after a start with other files", 5, udp(5, 4, 53))
	})
}

func TestAReloadFailsWhileAnAbsentSwitchMayDisobeyIt(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		local := udp(1, 5, 53) // both are on s1
		w.want("before", 1, local, 5)
		w.nodes[1].disconnect()
		w.apply(fromH3)
		if err := w.settle(); err == nil || !strings.Contains(err.Error(), "s1") {
			w.Errorf("the reload says: %v", err)
		}
		w.heal()
		w.want("once it is back", 1, local)
	})
}

func TestAMoveToADeniedPlaceEndsAFlow(t *testing.T) {
	eachMode(t, modes, files{policy: `allow() <= !apdst("s1")`}, func(w *world) {
		w.want("before", 3, udp(3, 4, 53), 4)
		w.nodes[3].disconnect() // so the sender's switch does not hear of it
		w.move(4, 1)
		w.want("after", 3, udp(3, 4, 53))
	})
}

func TestBroadcastsAndMulticastsReachOnlyThoseAllowed(t *testing.T) {
	f := files{policy: "allow() <= hdst(\"h4\")\nallow() <= hdst(\"h5\")\nwaypoint(\"fw\") <= hdst(\"h1\")\nrate(\"1Mbit/s\") <= hdst(\"h2\")"}
	eachMode(t, steering, f, func(w *world) {
		w.want("a broadcast", 3, toGroup(udp(3, 3, 53), "10.0.0.255"), 4, 5)
		w.want("a local multicast", 3, toGroup(udp(3, 3, 53), "224.0.0.251"), 4, 5)
		w.want("a unicast packet in a broadcast frame", 3, toGroup(udp(3, 3, 53), "192.0.2.1"))
		w.want("a link-local one", 3, toGroup(over6(udp(3, 3, 53)), "fe80::4"))
		stream := toGroup(udp(3, 3, 53), "239.0.0.9")
		listen := func(host int, on bool) {
			w.change(func(b binding.Book) { b.Listen(packettest.MAC(host), stream.Dst, on) })
		}
		for _, host := range []int{1, 4, 6} {
			listen(host, true)
		}
		w.want("a multicast", 3, stream, 4)
		listen(5, true)
		listen(4, false)
		w.want("after a join and a leave", 3, stream, 5)
		w.reload(files{policy: `allow() <= hdst("h6")`})
		w.want("after a reload", 3, stream, 6)

		w.reload(files{policy: allowAll.policy, more: "limits: {broadcasts: 2}"})
		w.wait(2 * time.Second)
		passed := 0
		for range 5 {
			p := w.launch(3, toGroup(udp(3, 3, 53), "10.0.0.255"), nil)
			w.drain()
			passed += min(len(p.reached), 1)
		}
		if passed != 2 {
			w.Errorf("%d broadcasts passed a limit of 2", passed)
		}
	})
}

func TestErrorsGoBackThroughTheWaypoints(t *testing.T) {
	eachMode(t, steering, files{policy: `waypoint("ids", "fw") <= hsrc("h3")`}, func(w *world) {
		for _, s := range []packet.Spec{udp(3, 4, 53), over6(syn(3, 4, 80))} {
			w.want("an error before its flow", 4, errorAbout(s))
			there := w.want("the request", 3, s, 4).boxes
			back := slices.Clone(there)
			slices.Reverse(back)
			for range 2 {
				aboutRequest, aboutReply := w.want("an error about it", 4, errorAbout(s), 3), w.want("an error about a reply", 3, errorAbout(replyTo(s)), 4)
				if len(there) != 2 || !slices.Equal(aboutRequest.boxes, back) || !slices.Equal(aboutReply.boxes, there) {
					w.Errorf("the request crossed %v, and the errors %v and %v", there, aboutRequest.boxes, aboutReply.boxes)
				}
				w.wait(40 * time.Second)
			}
			astray, short := errorAbout(s), errorAbout(s)
			astray.SrcMAC, astray.Src = packettest.MAC(5), map[bool]packet.Spec{true: udp(5, 3, 0), false: over6(udp(5, 3, 0))}[s.Src.Is4()].Src
			w.want("an error from a third host", 5, astray)
			short.Payload = nil
			w.want("an error that quotes nothing", 4, short)
		}
	})
}

func TestAFlowLeavesABoxThatNoLongerServesIt(t *testing.T) {
	f := files{policy: `waypoint("ids") <= hsrc("h3")`}
	eachMode(t, steering, f, func(w *world) {
		through := func(want ...string) {
			w.Helper()
			if p := w.want("the flow", 3, udp(3, 4, 53), []int{4}[:len(want)]...); len(want) > 0 && !slices.Equal(p.boxes, want) {
				w.Errorf("it crossed %v, want %v", p.boxes, want)
			}
		}
		through("box3")
		w.reload(files{policy: f.policy, swapped: true})
		through("box1")
		w.setDown(boxes["box1"][1], true)
		through()
	})
}

func TestNothingPassesThroughARevokedSwitch(t *testing.T) {
	eachMode(t, modes, allowAll, func(w *world) {
		for _, n := range w.nodes {
			n.released = true
		}
		w.setDown(cables[2][0], true)
		w.setDown(cables[4][0], true) // which leaves a line: s3, s0, s1, s2
		w.wait(time.Second)
		w.want("through it", 3, udp(3, 2, 53), 2)
		w.want("to it", 3, udp(3, 5, 53), 5)
		w.revoke(w.nodes[1])
		w.wait(time.Second)
		w.want("through it", 3, udp(3, 2, 53))
		w.want("to it", 3, udp(3, 5, 53))
		if h := w.controller.base.Hosts.ByMAC(packettest.MAC(5)); h.Present() {
			w.Error("its host is still bound")
		}
	})
}

func TestAReleasedSwitchIsStillServed(t *testing.T) {
	eachMode(t, steering, fromH3, func(w *world) {
		w.nodes[0].released = true
		w.nodes[0].disconnect()
		w.heal()
		w.want("the request", 3, syn(3, 4, 80), 4)
		w.want("its reply", 4, replyTo(syn(3, 4, 80)), 3)
		w.reload(files{policy: "deny() <= True"})
		if w.flowRules() > 0 || w.controller.env.Sessions.Errors > 0 {
			w.Errorf("%d rules are left, and %d messages were refused", w.flowRules(), w.controller.env.Sessions.Errors)
		}
	})
}

func TestARedirectReachesOnlyThePortal(t *testing.T) {
	eachMode(t, modes, files{policy: `http_redirect() <= hsrc("h3")`}, func(w *world) {
		w.want("not HTTP", 3, syn(3, 4, 22))
		before := w.served
		if w.want("HTTP", 3, syn(3, 4, 80)); before != 0 || w.served == 0 {
			w.Errorf("the portal got %d packets, and then %d", before, w.served)
		}
	})
}

func TestAuditLetsPassAndJournals(t *testing.T) {
	eachMode(t, steering, files{policy: fromH3.policy, more: "audit: true"}, func(w *world) {
		w.want("a denied flow", 4, udp(4, 5, 53), 5)
		if last := w.verdicts[len(w.verdicts)-1]; last.Action != "would_deny" {
			w.Errorf("the journal has %+v", last)
		}
		w.reload(fromH3)
		w.want("once the audit is over", 4, udp(4, 5, 53))
	})
}

func TestAPublishedServiceIsWithheldFromOthers(t *testing.T) {
	eachMode(t, steering, allowAll, func(w *world) {
		w.want("before", 3, syn(3, 4, 80), 4)
		c := w.controller
		w.must(directory.Change(c.env.Store, c.network.Registry, api.DirectoryName{Name: "web"}, func(e *directory.Edit) error { return e.Publish("h4", "tcp/80") }))
		w.drain()
		w.want("the service", 3, syn(3, 4, 80))
		w.want("another port", 3, syn(3, 4, 81), 4)
		w.must(directory.Change(c.env.Store, c.network.Registry, api.DirectoryName{Name: "web"}, func(e *directory.Edit) error {
			_, err := e.Rights(api.RightsChange{Who: "ann", Grant: []string{"acquire"}})
			return err
		}))
		w.change(func(b binding.Book) { b.Login(packettest.IP(gateway), binding.User{Name: "ann"}) })
		s := syn(gateway, 4, 80)
		w.want("from a user who may acquire it", gateway, s, 4)
		s.Src = outside
		w.want("from the outside, by way of that user's machine", gateway, s)
	})
}

func TestOnlyThoseWhoMayGoOutResolveOutsideNames(t *testing.T) {
	eachMode(t, modes, files{policy: `allow() <= hsrc("h3") ^ hdst("outside")`}, func(w *world) {
		if j := w.controller.base.Judge; !j.MayResolve(packettest.IP(3)) || j.MayResolve(packettest.IP(4)) || j.MayResolve(packettest.IP(99)) {
			w.Error("the wrong hosts may")
		}
		w.setDown(w.hosts[3].at(), true)
		if w.wait(tick); w.controller.base.Judge.MayResolve(packettest.IP(3)) {
			w.Error("a host that is away may")
		}
	})
}

// call makes a call of the admin socket.
func call[In any](w *world, route string, in In) {
	w.Helper()
	body, err := json.Marshal(in)
	w.must(err)
	answer := httptest.NewRecorder()
	w.controller.env.Admin.ServeHTTP(answer, httptest.NewRequest(http.MethodPost, "/v1/"+route, bytes.NewReader(body)))
	if answer.Code != http.StatusOK {
		w.Fatal(answer.Body)
	}
}

func TestARevokedSenderIsPausedAndThenBarred(t *testing.T) {
	eachMode(t, []registry.Mode{registry.Capabilities}, files{policy: allowAll.policy, more: "capabilities: {pause: 3s, strikes: 2}"}, func(w *world) {
		s := udp(3, 4, 53)
		w.want("before", 3, s, 4)
		call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h3"})
		w.want("paused", 3, s)
		w.want("its reply", 4, replyTo(s))
		w.want("another flow", 3, udp(3, 5, 53), 5)
		w.wait(6 * time.Second)
		w.want("after the pause", 3, s, 4)
		call(w, string(api.RevokeCapabilities), api.Revocation{Subject: "h3", To: "h4"})
		w.wait(6 * time.Second)
		w.want("barred", 3, udp(3, 5, 53))
		w.want("a reply to the barred host", 5, replyTo(udp(3, 5, 53)))
		call(w, string(api.PardonSender), "h3")
		w.wait(3 * time.Second)
		w.want("pardoned", 3, s, 4)
	})
}
