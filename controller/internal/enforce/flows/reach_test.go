package flows

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestReachGoesByBindingsAndFindsThePath(t *testing.T) {
	r := newRig(t, false, 3, [][2]int{{0, 1}, {1, 2}}, []int{0, 1},
		"middleboxes: {ids: {at: ['s2:90', 's2:91']}, off: {at: ['s2:92']}}",
		"allow() <= apsrc('s0') ^ tpdst(80)\nwaypoint('ids') <= hsrc('h1') ^ tpdst(81)\nwaypoint('off') <= tpdst(82)")
	for question, want := range map[[3]string]string{
		{"h1", "h2", "tcp/80"}: "h1 allow s0 s1",
		{"h2", "h1", "tcp/80"}: "h2 deny",
		{packettest.IP(1).String(), packettest.MAC(2).String(), "tcp/81"}: "h1 waypoint s0 s1 s2 ids s2 s1",
		{"h1", "h2", "tcp/82"}:      "h1 waypoint no off is up",
		{"h1", "outside", "tcp/80"}: "h1 allow outside is not on the network",
	} {
		answer, err := r.Reach(api.ReachQuery{From: question[0], To: question[1], Service: question[2]})
		r.must(err)
		c := answer.Cases[0]
		got := fmt.Sprint(c.Source, " ", c.Verdict.Action)
		for _, step := range c.Path {
			got += " " + step.Name
		}
		if got = strings.TrimSpace(got + " " + c.Problem); got != want {
			t.Errorf("%v: got %q, want %q", question, got, want)
		}
	}
}

func TestWouldRevokeCountsAndChangesNothing(t *testing.T) {
	r := newRig(t, false, 2, [][2]int{{0, 1}}, []int{0, 1}, "", "allow() <= hsrc('h1')")
	for port := range uint16(3) {
		frame := packettest.Spec(1, 2, packet.ProtoUDP, 999, 80+port).Frame()
		r.miss(0, frame)
	}
	next, err := policy.Load(r.Network.Registry, func(string) (string, error) { return "allow() <= apsrc('s0') ^ tpdst(80)", nil })
	r.must(err)
	r.Sessions.Do(func() {
		running, revoked := r.Flows.Len(), r.Flows.WouldRevoke(next)
		if still := r.Flows.WouldRevoke(r.Network.Rules); running != 3 || revoked != 2 || still != 0 {
			t.Errorf("%d of %d flows would go, and %d under the policy in force", revoked, running, still)
		}
	})
}
