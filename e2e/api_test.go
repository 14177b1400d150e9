package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

func callController[In, Out any](l lab, route rpc.Route[In, Out], in In) Out {
	l.t.Helper()
	out, err := rpc.Call(l.t.Context(), statedir.Socket(l.Node("controller").StateDir()), route, in)
	must(l.t, err)
	return out
}

func TestTheAPISeesAFlowAndASavedEditRevokesIt(t *testing.T) {
	flowByFlow(t, func(t *testing.T, build builder) {
		l := build(t, "allow() <= tpdst(5000)\n", "", "", "")
		l.startTalk("a", "b", 5000)
		l.sendUntil("a", "load on s2", func() bool {
			return slices.ContainsFunc(callController(l, api.ShowLoad, rpc.None{}), func(p api.PortLoad) bool {
				return p.Switch == "s2" && p.TxPackets > 0 && p.TxBits > 8*900*p.TxPackets
			})
		}, datagram(1, 2, 5000, strings.Repeat("x", 1200)).Frame())
		wantText(t, fmt.Sprint(callController(l, api.Reach, api.ReachQuery{From: "a", To: "b", Service: "udp/5000"}).Cases[0].Path), "[{switch s1} {switch s2}]")

		edit := api.PolicyEdit{Revision: callController(l, api.ShowPolicy, rpc.None{}).Revision, Files: []api.PolicyFile{{Name: "policy", Text: "allow() <= tpdst(6000)\n"}}}
		if p := callController(l, api.PreviewPolicy, edit); p.Revoked == 0 || p.Revoked != p.Connections {
			t.Errorf("the preview revokes %d of %d flows", p.Revoked, p.Connections)
		}
		callController(l, api.SavePolicy, edit)
		if s := callController(l, api.ShowStatus, rpc.None{}); s.Connections != 0 || s.Links != 1 {
			t.Errorf("after saving: %+v", s)
		}
	})
}
