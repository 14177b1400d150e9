package ofdpa

import (
	"strings"
	"testing"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

func TestLeftoverGroupsAreDeleted(t *testing.T) {
	a := newASIC(t)
	reopen := func(after string) {
		t.Helper()
		d, err := Open(a.address)
		if err != nil {
			t.Fatalf("after %s: %v", after, err)
		}
		if left := a.left(); left != 0 {
			t.Fatalf("%d entries and groups after %s", left, after)
		}
		must(t, d.Close())
	}

	killed, err := Open(a.address)
	must(t, err)
	_, err = killed.SetPorts(twoPorts)
	must(t, err)
	must(t, killed.Install(1, offload.Flow{
		Match: offload.Match{In: 1, Fields: offload.Base, EthType: offload.IPv4},
		Edits: offload.Edits{Set: offload.EthDst, EthDst: offload.MAC{2, 9}}, Out: 2,
	}))
	killed.(*device).agent.conn.Close()
	reopen("a killed switch")

	// The top four bits of a group's number give its type.
	const l2Interface, l3Unicast, l3ECMP openflow.GroupID = 5<<16 | 2, 2 << 28, 7 << 28
	output := addGroup(l2Interface, []flow.Action{flow.Output(2)})
	a.plant(output, addGroup(l3Unicast, []flow.Action{toGroup(l2Interface)}), addGroup(l3ECMP, []flow.Action{toGroup(l3Unicast)}))
	reopen("a router's chain of groups")

	foreign := entry(aclTable, 9, 0, new(flow.Match).With(flow.InPort, 1), openflow.Instructions{Write: []flow.Action{toGroup(l2Interface)}})
	a.plant(output, foreign)
	if _, err := Open(a.address); err == nil || !strings.Contains(err.Error(), "another controller") {
		t.Errorf("with a group that is not Weir's to free: %v", err)
	}
}

func TestAGroupListThatIsCutShortIsRefused(t *testing.T) {
	const header, group = "\x00\x07\x00\x00\x00\x00\x00\x00", "\x00\x0c\x02\x00\x10\x00\x00\x01rest"
	if ids, err := groupIDs([]byte(header + group + group)); err != nil || len(ids) != 2 || ids[1] != rewriteGroups+1 {
		t.Errorf("got %#x, %v", ids, err)
	}
	for _, body := range []string{header[:7], header + group[:1], header + group[:11], header + "\x00\x00" + group[2:]} {
		if ids, err := groupIDs([]byte(body)); err == nil {
			t.Errorf("%x was read as %#x", body, ids)
		}
	}
}
