package ports

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// patch joins ports 1 and 2, and sends all that comes from the others to port 2.
type patch struct{}

func (patch) Port(flow.Port, bool) {}
func (patch) Tick(time.Duration)   {}
func (patch) Decide(q *datapath.Query) {
	if q.Key.In() == 2 {
		q.Do(flow.Output(1))
	} else {
		q.Do(flow.Output(2))
	}
}

func newSet(t *testing.T, backend string) *Set { return newSetWith(t, Config{Backend: backend}, true) }

func newSetWith(t *testing.T, c Config, kernelPath bool) *Set {
	nstest.Require(t)
	dp := must(datapath.New(datapath.Config{Workers: 2, KernelPath: kernelPath, Log: zap.NewNop()}))
	dp.SetCore(patch{})
	c.StateDir = t.TempDir()
	s := must(New(dp, c))
	t.Cleanup(func() { check(s.Close()); dp.Close() })
	return s
}

func await(t *testing.T, s *Set, what string, holds func(Status) bool) {
	t.Helper()
	var last Status
	nstest.Eventually(t, what, func() bool {
		if p := s.List()[0]; p != last {
			t.Logf("%+v", p)
			last = p
		}
		return holds(last)
	})
}

func TestAPortFollowsItsDevice(t *testing.T) {
	for choice, backend := range map[string]string{auto: hooked, hooked: hooked, native: native, generic: generic, packets: packets} {
		t.Run(choice, func(t *testing.T) {
			s, end := newSet(t, choice), wiretest.Pair(t, "port", "host", wiretest.Options{})
			var events []Event
			s.Subscribe(func(e Event) { events = append(events, e) })
			must(s.Add("port", 7))
			working := func(p Status) bool { return p.Up && p.Number == 7 && p.Backend == backend }
			await(t, s, "it works", working)
			end.SetUp(false)
			await(t, s, "it is down", func(p Status) bool { return !p.Up && p.Present })
			end.SetUp(true)
			await(t, s, "it is up", working)
			if p := s.List()[0]; p.KernelPath != (backend != packets) {
				t.Errorf("the kernel path reaches it: %t, because %s", p.KernelPath, p.KernelPathWhy)
			}
			check(s.SetMTU("port", 9000))
			if s.SetMTU("port", 1) == nil {
				t.Error("an MTU of 1 is accepted")
			}
			await(t, s, "it has the new MTU", func(p Status) bool { return working(p) && p.MTU == 9000 })

			check(netlink.LinkDel(must(netlink.LinkByName("port"))))
			await(t, s, "it is gone", func(p Status) bool { return !p.Present && !p.Up })
			// Under another name first, so that the switch does not meet a half-made device.
			wiretest.Pair(t, "new", "host", wiretest.Options{Queues: 4})
			link := must(netlink.LinkByName("new"))
			check(netlink.LinkSetDown(link))
			check(netlink.LinkSetName(link, "port"))
			await(t, s, "it is back", func(p Status) bool { return working(p) && p.Queues == 4 && p.MTU == 9000 })

			check(s.Close())
			if d := must(netdev.Lookup("port")); d.XDP || d.Enabled || d.MTU != 1500 || d.Available() != nil {
				t.Errorf("left as %+v", d)
			}
			for i, e := range events {
				if (e.Kind == Added) != (i == 0) || (e.Kind == Removed) != (i == len(events)-1) {
					t.Errorf("event %d of %d is %+v", i, len(events), e)
				}
			}
			if len(events) < 7 {
				t.Errorf("too few events: %+v", events)
			}
		})
	}
}

func TestNumbersAndRefusals(t *testing.T) {
	s := newSet(t, packets)
	for _, name := range []string{"a", "b", "c"} {
		wiretest.Pair(t, name, name+"-host", wiretest.Options{})
	}
	must(s.Add("a", 2))
	for _, c := range []struct {
		name   string
		number flow.Port
		want   string
	}{{"a", 0, "port 2 already"}, {"b", 2, "taken by a"}, {"b", flow.MaxPort + 1, "from 1 to"}, {"absent", 0, "no such interface"}, {"lo", 0, "not an Ethernet"}} {
		if _, err := s.Add(c.name, c.number); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got the error %v", c, err)
		}
	}
	if b, c := must(s.Add("b", 0)), must(s.Add("c", 0)); b != 1 || c != 3 {
		t.Errorf("got the numbers %d and %d", b, c)
	}
	check(s.Remove("a"))
	if s.Remove("a") == nil || must(s.Add("a", 0)) != 2 {
		t.Error("a removed port lingers")
	}
}

func TestAFallbackSaysWhy(t *testing.T) {
	s := newSet(t, native)
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "guest"}, Mode: netlink.TUNTAP_MODE_TAP}
	check(netlink.LinkAdd(tap))
	defer func() { check(netlink.LinkDel(tap)) }()
	must(s.Add("guest", 0))
	if p := s.List()[0]; p.Backend != generic || !strings.Contains(p.Why, rules["tun"].noNative) {
		t.Errorf("got %+v", p)
	}
}

func TestAFlappingLinkCannotGrowTheQueue(t *testing.T) {
	h := &eventQueue{subscribers: []func(Event){nil}}
	for i := range 3 * backlog {
		h.post(Event{Changed, Status{Number: 1, MTU: i}})
	}
	if last := h.queue[len(h.queue)-1]; len(h.queue) > backlog || last.Status.MTU != 3*backlog-1 {
		t.Errorf("%d events wait, the last %+v", len(h.queue), last)
	}
}

func TestDoctor(t *testing.T) {
	wiretest.Pair(t, "port", "host", wiretest.Options{MTU: 20000})
	before := must(netdev.Lookup("port"))
	report := fmt.Sprint(Doctor([]string{"port", "absent"}))
	for _, want := range []string{"kernel ok loads the XDP program", "port ok driver veth", "kernel ok loads the tc program", "port ok takes the tc backend", "absent problem no such"} {
		if !strings.Contains(report, want) {
			t.Errorf("%q is not in %s", want, report)
		}
	}
	if after := must(netdev.Lookup("port")); after != before {
		t.Errorf("changed %+v to %+v", before, after)
	}
}

func TestAShutPortCarriesNothingUntilEveryReasonHasGone(t *testing.T) {
	for _, backend := range []string{hooked, native, packets} {
		t.Run(backend, func(t *testing.T) {
			s := newSet(t, backend)
			near, far := wiretest.Pair(t, "port", "host", wiretest.Options{GRO: true}), wiretest.Pair(t, "other", "host2", wiretest.Options{GRO: true})
			frame := packettest.UDP(1, 2, 80)
			wantShut := func(why string) {
				t.Helper()
				await(t, s, "it is shut", func(p Status) bool { return p.Carrier && !p.Up && p.Shut == why })
				for near.Receive(20*time.Millisecond) != nil || far.Receive(time.Millisecond) != nil { // from before
				}
				dropped := s.dp.Ports()[0].RxDropped
				near.Send(frame)
				far.Send(frame)
				nstest.Eventually(t, "it counts the frame", func() bool { return s.dp.Ports()[0].RxDropped == dropped+1 })
				if near.Receive(50*time.Millisecond) != nil || far.Receive(time.Millisecond) != nil {
					t.Fatal("a frame has passed")
				}
			}
			s.Shut("port", "one")
			must(s.Add("port", 1))
			must(s.Add("other", 2))
			wantShut("one")
			s.Reopen("port", "one")
			nstest.Eventually(t, "frames pass both ways", func() bool {
				near.Send(frame)
				far.Send(frame)
				return near.Receive(10*time.Millisecond) != nil && far.Receive(10*time.Millisecond) != nil
			})
			s.Shut("port", "two")
			s.Shut("port", "three")
			s.Reopen("port", "two")
			wantShut("three")

			link := must(netlink.LinkByName("port"))
			check(errors.Join(netlink.LinkSetDown(link), netlink.LinkSetName(link, "new"), netlink.LinkSetUp(link)))
			await(t, s, "it has its new name", func(p Status) bool { return p.Interface == "new" })
			s.Rename("new")
			await(t, s, "it is still shut", func(p Status) bool { return p.Name == "new" && p.Shut == "three" })
		})
	}
}
