package e2e

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/testbed"
)

// rack is a stopped switch s1 with many veth ports, whose far ends are all in s2.
type rack struct {
	lab
	ports []string
	far   []int // interface indexes
}

func newRack(t testing.TB, ports, queues int) rack {
	c := rack{lab: up(t, "switches: {s1: {stopped: true}, s2: {stopped: true}}")}
	var there int
	must(t, c.Node("s2").Enter(func() (err error) {
		there, err = unix.Open("/proc/thread-self/ns/net", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		return err
	}))
	defer unix.Close(there)
	for n := range ports {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.Index, veth.NumRxQueues, veth.NumTxQueues = fmt.Sprint("p", n), 10000+n, queues, queues
		veth.PeerName, veth.PeerNamespace = veth.Name, netlink.NsFd(there)
		must(t, c.Node("s1").Enter(func() error { return netlink.LinkAdd(veth) }))
		must(t, c.Node("s2").Enter(func() error {
			link, err := netlink.LinkByName(veth.Name)
			if err != nil {
				return err
			}
			c.ports, c.far = append(c.ports, veth.Name), append(c.far, link.Attrs().Index)
			return netlink.LinkSetUp(link)
		}))
	}
	return c
}

// everyPortReachesEveryOther has each far end send a broadcast, and then a frame to the next.
func (c rack) everyPortReachesEveryOther() {
	const protocol = packet.EtherType(0x9000)
	wire := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, uint16(protocol)))
	var fd int
	must(c.t, c.Node("s2").Enter(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, int(wire))
		return err
	}))
	defer unix.Close(fd)
	patience := unix.NsecToTimeval(int64(testbed.DefaultPatience))
	must(c.t, unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &patience))
	must(c.t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	type arrival struct {
		from packet.MAC
		at   int
	}
	awaited := map[arrival]bool{}
	send := func(from int, to packet.MAC) {
		frame := append(packet.AppendEthernet(nil, to, packettest.MAC(from), protocol), make([]byte, 46)...)
		must(c.t, unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: c.far[from], Protocol: wire}))
	}
	await := func() {
		for frame := make([]byte, packet.MinFrame); len(awaited) > 0; {
			_, from, err := unix.Recvfrom(fd, frame, 0)
			if err == unix.EINTR {
				continue
			} else if err != nil {
				c.t.Fatalf("%d frames did not arrive: %v", len(awaited), err)
			}
			got := arrival{packet.Ethernet(frame).Src(), from.(*unix.SockaddrLinklayer).Ifindex}
			if !awaited[got] {
				c.t.Fatalf("a stray or repeated frame: %+v", got)
			}
			delete(awaited, got)
		}
	}
	const together = 50 // broadcasts, whose copies are more than a worker has buffers
	for from := range c.far {
		for to, index := range c.far {
			if to != from {
				awaited[arrival{packettest.MAC(from), index}] = true
			}
		}
		if send(from, packet.MACFrom(1<<48-1)); (from+1)%together == 0 {
			await()
		}
	}
	await()
	for from := range c.far {
		to := (from + 1) % len(c.far)
		awaited[arrival{packettest.MAC(from), c.far[to]}] = true
		send(from, packettest.MAC(to))
	}
	await()
}

// start runs the switch on all ports, and waits until they are up.
func (c rack) start(flags ...string) switchProcess {
	p := c.runSwitch("s1", append(flags, c.ports...)...)
	c.do(fmt.Sprintf(`s1 runs weir show ports | grep -c " up " => %d`, len(c.ports)))
	return p
}

func TestHundredsOfPortsAllReachEachOther(t *testing.T) {
	begin(t)
	for backend, ports := range map[string]int{"auto": 500, "afxdp": 64, "afpacket": 64} {
		t.Run(backend, func(t *testing.T) {
			c := newRack(t, ports, 1)
			p := c.start("--backend", backend)
			c.everyPortReachesEveryOther()
			for reason, n := range c.stats("s1").Drops {
				if n > 0 {
					t.Errorf("%d frames were dropped as %s", n, reason)
				}
			}
			p.stop()
		})
	}
}

// kernelMegabytes is what the whole machine's kernel has allocated.
func kernelMegabytes(b *testing.B) (sum float64) {
	for _, field := range strings.Fields("SUnreclaim VmallocUsed Percpu PageTables") {
		sum += float64(procField(b, "/proc/meminfo", field)) * 1024 / 1e6
	}
	return sum
}

// BenchmarkManyPorts gives the times to start and to add a port, and an idle switch's costs.
func BenchmarkManyPorts(b *testing.B) {
	needRoot(b)
	for _, c := range []struct {
		backend       string
		ports, queues int
	}{{"auto", 500, 1}, {"afxdp", 64, 1}, {"afxdp", 4, 64}} {
		b.Run(fmt.Sprintf("%s,%dx%d", c.backend, c.ports, c.queues), func(b *testing.B) {
			rack := newRack(b, c.ports, c.queues)
			kernel, began := kernelMegabytes(b), time.Now()
			p := rack.start("--backend", c.backend)
			b.ReportMetric(time.Since(began).Seconds(), "s/start")
			b.ReportMetric(kernelMegabytes(b)-kernel, "MB-kernel")
			rack.everyPortReachesEveryOther()

			const additions = 10
			var adding time.Duration
			socket := statedir.Socket(rack.Node("s1").StateDir())
			for range additions {
				_, err := rpc.Call(b.Context(), socket, manager.DelPort, rack.ports[0])
				must(b, err)
				began = time.Now()
				_, err = rpc.Call(b.Context(), socket, manager.AddPort, rack.ports[0])
				must(b, err)
				adding += time.Since(began)
			}
			b.ReportMetric(adding.Seconds()*1000/additions, "ms/addition")

			const idle = 5 * time.Second
			busy := cpuTime(b, p.pid)
			time.Sleep(idle)
			b.ReportMetric(100*float64(cpuTime(b, p.pid)-busy)/float64(idle), "%core")
			b.ReportMetric(float64(procField(b, fmt.Sprintf("/proc/%d/status", p.pid), "VmRSS"))*1024/1e6, "MB-resident")
			began = time.Now()
			p.stop()
			b.ReportMetric(time.Since(began).Seconds(), "s/stop")
			b.ReportMetric(0, "ns/op")
		})
	}
}
