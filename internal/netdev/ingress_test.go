package netdev

import (
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// mirror loads the switch's tc program with the device in place of its tap, so that every
// frame comes back out of the device.
func mirror(t *testing.T, d Device) *bpfload.TC {
	maps := must(bpf.NewMaps(bpf.Sizes{Buckets: 1, Entries: 1, Blocked: 1}))
	t.Cleanup(maps.Close)
	programs := must(maps.LoadTC(bpfload.TCOptions{Ports: 1, Workers: 1}))
	programs.Slots[0].Tap = uint32(d.Index)
	check(programs.Ports.Put(uint32(d.Index), uint32(0)))
	return programs
}

func TestWithoutTCXAFilterForwardsOnlyWhileItsSwitchLives(t *testing.T) {
	end := wiretest.Pair(t, "port", "host", wiretest.Options{})
	defer func() { attachTCX = link.AttachTCX }()
	attachTCX = func(link.TCXOptions) (link.Link, error) { return nil, ebpf.ErrNotSupported }
	d := must(Lookup("port"))
	forwards := func(want bool) {
		t.Helper()
		nstest.Eventually(t, map[bool]string{true: "it forwards", false: "it stops"}[want], func() bool {
			end.Send(packettest.UDP(1, 2, 9))
			return (end.Receive(100*time.Millisecond) != nil) == want
		})
	}
	qdiscs := func() (kinds string) {
		for _, q := range must(netlink.QdiscList(d.link())) {
			kinds += q.Type() + " "
		}
		return kinds
	}

	killed := mirror(t, d)
	in := must(AttachIngress(d.Index, killed.Gate))
	forwards(true)
	check(netlink.QdiscDel(clsact(d.Index)))
	forwards(false)
	check(in.Mend())
	forwards(true)
	killed.Close()
	forwards(false)
	if n := len(filters(d.Index, netlink.HANDLE_MIN_INGRESS)); n != 1 || d.HasIngressFilters() {
		t.Errorf("the killed switch has left %d filters", n)
	}

	next := mirror(t, d)
	defer next.Close()
	in = must(AttachIngress(d.Index, next.Gate))
	forwards(true)
	check(in.Close())
	if left := qdiscs(); strings.Contains(left, "clsact") {
		t.Errorf("left behind: %s", left)
	}

	dir := t.TempDir()
	lease := must(Claim(d, dir))
	must(AttachIngress(d.Index, next.Gate))
	kill(lease)
	check(Recover(dir))
	if left := qdiscs(); strings.Contains(left, "clsact") {
		t.Errorf("left behind after a recovery: %s", left)
	}
}
