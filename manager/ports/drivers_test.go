package ports

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// pretend gives veth the rule of another driver until the test ends. Call it before newSet.
func pretend(t *testing.T, name string) {
	veth := rules["veth"]
	t.Cleanup(func() { rules["veth"] = veth })
	rules["veth"] = rules[name]
}

func TestFramesTowardADriverThatWouldDropRedirectsTakeTC(t *testing.T) {
	for name, want := range map[string]string{"ixgbevf": "sends no redirected", "i40e": "needs a queue for each", "mlx5_core": "needs a queue for each", "ixgbe": "it accepts"} {
		t.Run(name, func(t *testing.T) {
			defer func(real func() int) { machineCPUs = real }(machineCPUs)
			machineCPUs = func() int { return 8 }
			pretend(t, name)
			s := newSet(t, native)
			defer func() { check(s.Close()) }()
			a, b := wiretest.Pair(t, "a", "a-host", wiretest.Options{}), wiretest.Pair(t, "b", "b-host", wiretest.Options{GRO: true})
			must(s.Add("a", 1))
			must(s.Add("b", 2))
			if p := s.List()[1]; !p.KernelPath || !strings.Contains(p.KernelPathWhy, want) {
				t.Errorf("got %+v", p)
			}
			nstest.Eventually(t, "the kernel path carries a frame", func() bool { passes(t, a, b); return s.dp.Stats().KernelPackets > 0 })
			if byXDP := !strings.Contains(sh(t, "ethtool -S b"), "tx_queue_0_xdp_xmit: 0\n"); byXDP != (name == "ixgbe") {
				t.Errorf("XDP has sent to it: %t", byXDP)
			}
		})
	}
}

func TestTheProgramIsDetachedToRaiseTheMTUWhereADriverNeedsThat(t *testing.T) {
	for _, c := range []struct {
		driver   string
		mtu      int
		detaches bool
	}{{"igc", 1501, true}, {"igb", 1510, false}, {"igb", 1511, true}, {"ixgbe", 1535, false}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			pretend(t, c.driver)
			s := newSet(t, native)
			a, b := twoPorts(t, s)
			before := must(netdev.Lookup("a")).XDPProgram
			check(s.SetMTU("a", c.mtu))
			if d := must(netdev.Lookup("a")); d.MTU != c.mtu || !d.XDP || (d.XDPProgram != before) != c.detaches {
				t.Errorf("program %d became %+v", before, d)
			}
			passes(t, a, b)
		})
	}
}

func TestQueuesThatADriverAddsStayUnboundAndTheirFramesPass(t *testing.T) {
	pretend(t, "virtio_net")
	s := newSet(t, native)
	a, b := wiretest.Pair(t, "a", "a-host", wiretest.Options{Queues: 4}), wiretest.Pair(t, "b", "b-host", wiretest.Options{})
	sh(t, "ethtool -L a-host tx 1; ethtool -L a rx 1")
	must(s.Add("a", 1))
	must(s.Add("b", 2))
	before := must(netdev.Lookup("a")).XDPProgram
	sh(t, "ethtool -L a rx 4; ethtool -L a-host tx 4")
	await(t, s, "the switch has seen the queues", func(p Status) bool { return p.Queues == driver.Queues("a") })
	if must(netdev.Lookup("a")).XDPProgram != before {
		t.Error("the port was opened again")
	}
	for range 32 { // as many flows, each a miss
		s.dp.Update(s.dp.Cache().Flush)
		passes(t, a, b)
	}
}

func TestRedirectsThatADriverRefusesAreCounted(t *testing.T) {
	pretend(t, "ixgbe") // which tells only the tracepoint
	s := newSet(t, native)
	a, b := wiretest.Pair(t, "a", "a-host", wiretest.Options{}), wiretest.Pair(t, "b", "b-host", wiretest.Options{GRO: true})
	must(s.Add("a", 1))
	must(s.Add("b", 2))
	passes(t, a, b)
	s.mu.Lock() // so that the switch goes on redirecting to a veth that has lost its carrier
	defer s.mu.Unlock()
	b.SetUp(false)
	const frames = 20
	for range frames {
		a.Send(packettest.UDP(1, 2, 9))
	}
	nstest.Eventually(t, "all are counted", func() bool { return s.dp.Stats().Drops["not_sent"] == frames })
}

func TestZeroCopyIsAppliedOrRefused(t *testing.T) {
	for want, c := range map[string]struct {
		config     Config
		kernelPath bool
	}{
		"add --kernel-path off":       {Config{ZeroCopy: ZeroCopyOn}, true},
		"tc backend has no zero-copy": {Config{ZeroCopy: ZeroCopyOn, Backend: hooked}, false},
		"one of auto, on, off":        {Config{ZeroCopy: "yes"}, false},
	} {
		if err := c.config.Check(c.kernelPath); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%+v: got the error %v", c, err)
		}
	}
	if auto := (&Config{}); auto.copying(true) != (&Config{ZeroCopy: ZeroCopyOff}).copying(false) || auto.copying(false) == auto.copying(true) {
		t.Error("auto does not copy exactly while the kernel path is on")
	}
	s := newSetWith(t, Config{ZeroCopy: ZeroCopyOn, Backend: native}, false)
	wiretest.Pair(t, "a", "a-host", wiretest.Options{})
	if _, err := s.Add("a", 0); !strings.Contains(fmt.Sprint(err), "no zero-copy mode") || must(netdev.Lookup("a")).XDP {
		t.Errorf("a veth gave the error %v", err)
	}
}

func TestDoctorGivesEveryDriversRules(t *testing.T) {
	for name, r := range rules {
		var f findings
		d := netdev.Device{Name: "eth1", Driver: name, Queues: 2, MTU: 1500}
		if r.noNative != "" || r.offloads {
			d.Kind = name
		}
		if f.hook(d, netdev.XDPRedirect|netdev.XDPZeroCopy, true) {
			f.driver(d, netdev.XDPZeroCopy, 8)
		}
		for want, applies := range map[string]bool{
			r.noNative: true, r.zeroCopy: true, "sends no redirected": r.noRedirects, "ethtool -X eth1 equal 2": r.queuePerCPU,
			"adds queues": r.addsQueues, fmt.Sprint("MTU above ", r.xdpMTU): r.xdpMTU != 0,
		} {
			if strings.Contains(fmt.Sprint(f), want) != applies {
				t.Errorf("%s: %q should be there: %t\n%v", name, want, applies, f)
			}
		}
	}
}
