package bench

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/testbed/traffic"
)

// startRow puts n switches in a row between the rig's two ports.
func startRow(r *rig, n int, forwarding string) error {
	for i, left := 1, port1; i <= n; i++ {
		right, next := port2, fmt.Sprint("left", i+1)
		if i < n {
			right = fmt.Sprint("right", i)
			veth := netlink.NewVeth(netlink.NewLinkAttrs())
			veth.Name, veth.PeerName, veth.Flags, veth.NumRxQueues, veth.NumTxQueues = right, next, net.FlagUp, 1, 1
			if err := errors.Join(netlink.LinkAdd(veth), netlink.LinkSetUp(named(next))); err != nil {
				return err
			}
		}
		if err := r.daemon("weir switch", r.command(r.weir, "switch", asCards, "--forwarding", forwarding, "--state-dir", filepath.Join(r.dir, strconv.Itoa(i)),
			"--cpus", strconv.Itoa(r.cpu), left, right)); err != nil {
			return err
		}
		left = next
	}
	return nil
}

// BenchmarkFabricTransit sends frames along rows of switches that share one core.
// A transit switch needs neighbors, so its rate cannot be had alone: it comes from
// the time that four more switches in the middle add to a frame. The row of two is
// ingress and egress.
func BenchmarkFabricTransit(b *testing.B) {
	const short, long = 2, 6
	for _, forwarding := range []string{"learning", "fabric"} {
		row := func(n int) []contender {
			return []contender{{name: fmt.Sprint(forwarding, "-", n), start: func(r *rig) error { return startRow(r, n, forwarding) }}}
		}
		perFrame := map[int]float64{}
		for _, n := range []int{short, long} {
			eachRuled(b, row(n), func(b *testing.B, r *rig) {
				rate := r.rate(b, traffic.Load{Frame: traffic.UDP(traffic.MinSize)})
				b.ReportMetric(rate.FramesPerSecond/1e6, "Mframes/s")
				b.ReportMetric(float64(rate.Lost), "lost")
				if perFrame[n] = 1e9 / rate.FramesPerSecond; n == long && perFrame[short] != 0 {
					b.ReportMetric((perFrame[long]-perFrame[short])/(long-short), "ns/transit")
				}
			})
		}
	}
}
