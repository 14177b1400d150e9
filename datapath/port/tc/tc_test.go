package tc_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/porttest"
	"github.com/weirswitch/weir/datapath/port/tc"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newHub returns a way to make ports whose every frame misses.
func newHub(t *testing.T, workers int) (attach func(name string) *tc.Port) {
	nstest.Require(t)
	d := must(datapath.New(datapath.Config{Workers: workers}))
	hub := must(tc.NewHub(must(d.TC())))
	t.Cleanup(func() { _, _ = hub.Close(), d.Close() })
	return func(name string) *tc.Port {
		p := must(hub.Attach(name, must(netdev.Lookup(name)).Index, func(settings []byte) (func(), error) { return d.Steer(1, settings) }))
		t.Cleanup(func() { p.Close() })
		return p
	}
}

func TestConformance(t *testing.T) {
	attach := newHub(t, 2)
	for _, o := range []wiretest.Options{{MTU: 1500}, {MTU: 9000, Queues: 4}, {MTU: 65535}} {
		t.Run(fmt.Sprintf("%+v", o), func(t *testing.T) {
			porttest.Run(t, o.MTU, func(t *testing.T) (port.Port, porttest.Wire) {
				end := wiretest.Pair(t, "port", "host", o)
				return attach("port"), end
			})
		})
	}
}

func TestPortsOnSeveralTapsAndInReusedSlotsGetOnlyTheirOwnFrames(t *testing.T) {
	const workers, ports = 64, 6 // four ports fill a tap
	attach, pool := newHub(t, workers), must(port.NewPool(64))
	defer pool.Close()
	var ends []*wiretest.End
	var open []*tc.Port
	for n := range ports + 1 {
		ends = append(ends, wiretest.Pair(t, fmt.Sprint("port", n), fmt.Sprint("host", n), wiretest.Options{}))
		if n == ports {
			ends[0].Send(packettest.UDP(0, 9, 9)) // left unread in the slot that the last port takes
			open[0].Close()
		}
		open = append(open, attach(fmt.Sprint("port", n)))
	}
	for n := 1; n <= ports; n++ {
		want := packettest.UDP(n, 9, 9)
		ends[n].Send(want)
		nstest.Eventually(t, fmt.Sprint("port ", n, " has sent its frame back"), func() bool {
			for worker := range workers {
				var room [8]port.Frame
				l := must(open[n].Open(pool, worker, workers))
				l.Send(room[:l.Receive(room[:])])
			}
			got := ends[n].Receive(time.Millisecond)
			if got != nil && string(got) != string(want) {
				t.Fatalf("port %d got %x", n, got)
			}
			return got != nil
		})
	}
}
