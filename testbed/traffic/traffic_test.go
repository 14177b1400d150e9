package traffic

import (
	"encoding/binary"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cable makes a veth pair whose second end takes redirects.
func cable(t *testing.T, a, b string) {
	t.Helper()
	nstest.Require(t)
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.Flags, veth.NumRxQueues, veth.NumTxQueues = a, b, net.FlagUp, 1, 1
	check(t, netlink.LinkAdd(veth))
	t.Cleanup(func() { check(t, netlink.LinkDel(veth)) })
	check(t, netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: b}}))
	check(t, driver.Change(b, map[string]bool{"rx-gro": true}))
	nstest.Eventually(t, "the cable is up", func() bool {
		device, err := netlink.LinkByName(a)
		return err == nil && device.Attrs().OperState == netlink.OperUp
	})
}

// relay is a switch from p1 to p2 in Go, which forwards what pass accepts.
// Probes go by unseen. The function that it returns stops it.
func relay(t *testing.T, pass func(key flow.Key) bool) (stop func()) {
	t.Helper()
	cable(t, "out", "p1")
	cable(t, "back", "p2")
	in, err := openSender("p1")
	check(t, err)
	onward, err := openSender("p2")
	check(t, err)
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	check(t, unix.SetsockoptInt(in.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20))
	check(t, unix.Bind(in.fd, &unix.SockaddrLinklayer{Ifindex: in.ifindex, Protocol: all}))
	file := os.NewFile(uintptr(in.fd), "p1")
	var running sync.WaitGroup
	running.Go(func() {
		defer onward.close()
		for buffer := make([]byte, 2048); ; {
			n, err := file.Read(buffer)
			if err != nil {
				return
			}
			var layout packet.Layout
			layout.Parse(buffer[:n], false)
			if buffer[layout.L4+udpChecksum] != 0 || pass(flow.KeyOf(buffer[:n], 1)) {
				_, _ = onward.send(buffer[:n]) // a failure shows as a loss
			}
		}
	})
	stop = func() { _ = file.Close(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func shortLoop(t *testing.T, load Load) Loop {
	var allowed unix.CPUSet
	check(t, unix.SchedGetaffinity(0, &allowed))
	loop := Loop{Load: load, Out: "out", Back: "back", Time: 20 * time.Millisecond}
	for !allowed.IsSet(loop.CPU) {
		loop.CPU++
	}
	return loop
}

func TestGeneratorSendsTheCountOverTheFlows(t *testing.T) {
	var arrived atomic.Int64
	flows := map[flow.Key]int{}
	stop := relay(t, func(key flow.Key) bool { flows[key]++; arrived.Add(1); return false })
	sent, err := Generate(t.Context(), "out", Load{UDP(200), 10}, 150, time.Minute)
	if sent != 150 || err != nil {
		t.Fatalf("sent %d: %v", sent, err)
	}
	nstest.Eventually(t, "all frames arrive", func() bool { return arrived.Load() >= 150 })
	stop()
	if got := slices.Collect(maps.Values(flows)); !slices.Equal(got, slices.Repeat([]int{15}, 10)) {
		t.Errorf("frames in each flow: %v", got)
	}
}

func TestGeneratorStopsAtTheTimeLimit(t *testing.T) {
	cable(t, "out", "p1")
	const count = 1 << 28
	if sent, err := Generate(t.Context(), "out", Load{Frame: UDP(60)}, count, 10*time.Millisecond); sent == count || err != nil {
		t.Errorf("sent %d: %v", sent, err)
	}
}

func TestGeneratorRefusals(t *testing.T) {
	cable(t, "out", "p1")
	for want, c := range map[string]struct {
		device string
		load   Load
		count  int
	}{
		"frame count":      {"out", Load{Frame: UDP(60)}, 0},
		"no UDP header":    {"out", Load{Frame: UDP(60)[:30]}, 1},
		"-1 flows":         {"out", Load{UDP(60), -1}, 1},
		"MTU":              {"out", Load{Frame: UDP(3000)}, 1},
		"interface absent": {"absent", Load{Frame: UDP(60)}, 1},
	} {
		if _, err := Generate(t.Context(), c.device, c.load, c.count, time.Minute); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLoopVisitsEveryFlow(t *testing.T) {
	v6 := packet.Spec{SrcMAC: packet.MAC{2, 5: 7}, DstMAC: packet.MAC{2, 5: 8}, Proto: packet.ProtoUDP, SrcPort: 9, DstPort: 65500,
		Src: netip.MustParseAddr("2001:2::1"), Dst: netip.MustParseAddr("2001:2::2")}.Frame()
	for name, frame := range map[string][]byte{"IPv4": UDP(MaxSize), "IPv6": v6} {
		t.Run(name, func(t *testing.T) {
			const flows = 2 * window // only the reflector reaches the upper half
			var count atomic.Int64
			seen := map[flow.Key]bool{}
			relay(t, func(key flow.Key) bool { seen[key] = true; count.Store(int64(len(seen))); return true })
			loop := shortLoop(t, Load{frame, flows})
			nstest.Eventually(t, "every flow is seen", func() bool {
				rate, err := loop.Rate(t.Context())
				if err != nil || rate.FramesPerSecond <= 0 || rate.Lost != 0 {
					t.Fatalf("%+v: %v", rate, err)
				}
				return count.Load() >= flows
			})
			if count.Load() != flows {
				t.Errorf("saw %d flows, want %d", count.Load(), flows)
			}
		})
	}
}

func TestLoopCountsLostFrames(t *testing.T) {
	n := 0
	relay(t, func(flow.Key) bool { n++; return n > 3 })
	if rate, err := shortLoop(t, Load{Frame: UDP(60)}).Rate(t.Context()); err != nil || rate.Lost != 3 {
		t.Errorf("%+v, want 3 lost: %v", rate, err)
	}
}

func TestLatencyIncludesTheSwitchsDelay(t *testing.T) {
	const delay = time.Millisecond // a sleep may last longer, never shorter
	relay(t, func(flow.Key) bool { time.Sleep(delay); return true })
	got, err := shortLoop(t, Load{Frame: UDP(60)}).Latency(t.Context())
	if err != nil || got.Lost != 0 || got.Median < delay || got.P99 < got.Median {
		t.Errorf("%+v: %v", got, err)
	}
}
