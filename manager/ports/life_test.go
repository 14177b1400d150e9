package ports

import (
	"bytes"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var backends = []string{hooked, native, generic, packets}

func eachBackend(t *testing.T, test func(*testing.T, string)) {
	for _, backend := range backends {
		t.Run(backend, func(t *testing.T) { test(t, backend) })
	}
}

func sh(t *testing.T, command string) string {
	t.Helper()
	output, err := exec.Command("sh", "-ec", command).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return string(output)
}

// twoPorts makes a and b ports 1 and 2, and returns their far ends.
func twoPorts(t *testing.T, s *Set) (a, b *wiretest.End) {
	a, b = wiretest.Pair(t, "a", "a-host", wiretest.Options{}), wiretest.Pair(t, "b", "b-host", wiretest.Options{})
	must(s.Add("a", 1))
	must(s.Add("b", 2))
	passes(t, a, b)
	return a, b
}

var lastMarker uint16

// passes waits until a new frame gets from one end to the other.
func passes(t *testing.T, from, to *wiretest.End) {
	t.Helper()
	lastMarker++
	frame := packettest.UDP(1, 2, lastMarker)
	nstest.Eventually(t, "a frame passes", func() bool {
		from.Send(frame)
		for got := to.Receive(10 * time.Millisecond); got != nil; got = to.Receive(0) {
			if bytes.Equal(got, frame) {
				return true
			}
		}
		return false
	})
}

func TestARenamedInterfaceStaysAPort(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend string) {
		s := newSet(t, backend)
		a, b := twoPorts(t, s)
		sh(t, "ip link set dev a down; ip link set dev a name lan; ip link set lan up")
		await(t, s, "it has the new name", func(p Status) bool { return p.Up && p.Name == "a" && p.Interface == "lan" })
		wiretest.Pair(t, "a", "other", wiretest.Options{}) // a new device of the old name is no port
		passes(t, a, b)
		passes(t, b, a)
		if _, err := s.Add("lan", 0); err == nil || !strings.Contains(err.Error(), "port 1 already") {
			t.Errorf("adding it again gave the error %v", err)
		}
		check(s.Remove("a"))
		if got := sh(t, "cat /proc/sys/net/ipv4/conf/lan/arp_ignore"); got != "0\n" {
			t.Errorf("arp_ignore is left at %s", got)
		}
	})
}

// otherNamespace makes a network namespace, and returns the ID of a thread in it.
func otherNamespace(t *testing.T) int {
	thread, done := make(chan int), t.Context().Done()
	var hold func()
	hold = func() {
		runtime.LockOSThread()              // for good, so that the namespace ends with the thread
		if unix.Gettid() == unix.Getpid() { // which the main thread cannot
			defer runtime.UnlockOSThread()
			go hold()
		} else {
			check(unix.Unshare(unix.CLONE_NEWNET))
			thread <- unix.Gettid()
		}
		<-done
	}
	go hold()
	return <-thread
}

func TestAnInterfaceThatLeavesTheNamespaceIsUsable(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend string) {
		s := newSet(t, backend)
		a, b := twoPorts(t, s)
		there := fmt.Sprintf("nsenter -n -t %d ", otherNamespace(t))
		sh(t, "ip link set dev a netns "+strings.Fields(there)[3])
		await(t, s, "it is gone", func(p Status) bool { return !p.Present })
		sh(t, "ip address add 192.0.2.1/24 dev a-host; "+there+"ip address add 192.0.2.2/24 dev a; "+there+"ip link set dev a up")
		sh(t, "ping -c 1 -w 30 192.0.2.2")
		if link := sh(t, there+"ip -d link show dev a"); strings.Contains(link, "NOARP") || strings.Contains(link, "xdp") || !strings.Contains(link, "promiscuity 0") {
			t.Errorf("it is left as %s", link)
		}
		sh(t, there+fmt.Sprint("ip link set dev a netns ", unix.Getpid()))
		passes(t, a, b)
	})
}

func TestAnAbsentInterfaceIsAwaited(t *testing.T) {
	s, b := newSet(t, auto), wiretest.Pair(t, "b", "b-host", wiretest.Options{})
	must(s.Await("a", 1))
	must(s.Await("b", 2))
	if list := s.List(); list[0].Present || list[0].Up || !list[1].Up {
		t.Errorf("got %+v", list)
	}
	if _, err := s.Await("lo", 3); err == nil {
		t.Error("an interface that is there and unfit is awaited")
	}
	passes(t, wiretest.Pair(t, "a", "a-host", wiretest.Options{}), b)
}

func TestADeviceThatOthersRestOnIsRefused(t *testing.T) {
	const macvlan = "ip link add upper link card type macvlan; "
	for name, c := range map[string]struct{ setUp, port, want string }{
		"address above":           {macvlan + "ip address add 192.0.2.1/24 dev upper", "", "below upper, whose address 192.0.2.1/24"},
		"address two above":       {macvlan + "ip link add name br type bridge; ip link set upper master br; ip address add 192.0.2.1/24 dev br", "", "below br"},
		"address on a tunnel":     {"ip link add upper type vxlan id 7 dev card dstport 4789; ip address add 192.0.2.1/24 dev upper", "", "below upper"},
		"port above":              {macvlan, "upper", "stacked with the port upper"},
		"nothing above is in use": {macvlan, "", ""},
		"address on the peer":     {"ip address add 192.0.2.1/24 dev far", "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSet(t, auto)
			wiretest.Pair(t, "card", "far", wiretest.Options{})
			t.Cleanup(func() { sh(t, "ip link del dev br || :; ip link del upper || :") })
			if sh(t, c.setUp); c.port != "" {
				must(s.Add(c.port, 0))
			}
			if _, err := s.Add("card", 0); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
				t.Errorf("got the error %v", err)
			}
		})
	}
}

func TestTheSwitchLooksAfterItsTap(t *testing.T) {
	s := newSetWith(t, Config{}, false)
	a, b := twoPorts(t, s)
	if _, err := s.Add("weir0", 0); err == nil {
		t.Error("the switch takes its own tap for a port")
	}
	for _, mishap := range []string{"ip link set weir0 down", "ip link del weir0"} {
		sh(t, mishap)
		passes(t, a, b)
		passes(t, b, a)
	}
	check(s.Close())
	if _, err := netlink.LinkByName("weir0"); err == nil {
		t.Error("the tap outlives the switch")
	}
}

// stall is patch, with a first decision that waits.
type stall struct {
	patch
	entered chan<- struct{}
	leave   <-chan struct{}
}

func (s stall) Decide(q *datapath.Query) {
	select {
	case s.entered <- struct{}{}:
	default:
	}
	<-s.leave
	s.patch.Decide(q)
}

func TestAFloodedPortTakesNoRoomFromAnother(t *testing.T) {
	for _, backend := range []string{hooked, native} {
		t.Run(backend, func(t *testing.T) {
			s := newSetWith(t, Config{Backend: backend}, false)
			a, b := twoPorts(t, s)
			c := wiretest.Pair(t, "c", "c-host", wiretest.Options{})
			must(s.Add("c", 3))
			entered, leave := make(chan struct{}, 1), make(chan struct{})
			s.dp.SetCore(stall{entered: entered, leave: leave})
			before := s.dp.Ports()[0]
			const flood = 6000
			a.Send(packettest.UDP(1, 2, 9))
			<-entered
			for range flood - 1 {
				a.Send(packettest.UDP(1, 2, 9))
			}
			c.Send(packettest.UDP(3, 2, 9))
			close(leave)
			nstest.Eventually(t, "every frame of the flood is received or counted as lost", func() bool {
				p := s.dp.Ports()[0]
				return p.RxDropped > 0 && p.RxPackets+p.RxDropped >= before.RxPackets+flood
			})
			for got := []byte{}; !bytes.Equal(got, packettest.UDP(3, 2, 9)); {
				if got = b.Receive(30 * time.Second); got == nil {
					t.Fatal("the other port's frame is lost")
				}
			}
		})
	}
}

func TestFramesThatAreNotSentAreCounted(t *testing.T) {
	const frames = 20
	for name, c := range map[string]struct {
		backend, obstacle string
	}{
		"by a qdisc":              {hooked, "tc qdisc add dev b root pfifo limit 0"},
		"by a qdisc, from XDP":    {native, "tc qdisc add dev b root pfifo limit 0"},
		"by the device":           {hooked, "ip link set b-host mtu 500"},
		"by the device, from XDP": {native, "ip link set b-host mtu 500"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSet(t, c.backend)
			a, _ := twoPorts(t, s)
			sh(t, c.obstacle)
			spec := packettest.Spec(1, 2, 17, 9, 9)
			spec.Payload = make([]byte, 1000)
			for range frames {
				a.Send(spec.Frame())
			}
			nstest.Eventually(t, "all are counted", func() bool { return s.dp.Stats().Drops["not_sent"] >= frames })
			if got := s.dp.Ports()[1].TxDropped; got != frames {
				t.Errorf("the port has dropped %d of %d", got, frames)
			}
		})
	}
}
