package afxdp

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/porttest"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// attach runs a program that redirects every frame of up to MaxLen bytes.
func attach(t *testing.T, name string, o Options) *Port {
	d := must(netdev.Lookup(name))
	o.Name, o.Index, o.MTU, o.Queues = name, d.Index, d.MTU, d.Queues
	sockets := must(ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(o.Queues)}))
	spec := &ebpf.ProgramSpec{Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word), // data
		asm.LoadMem(asm.R3, asm.R1, 4, asm.Word), // data_end
		asm.Sub.Reg(asm.R3, asm.R2),
		asm.Mov.Imm(asm.R0, 2), // XDP_PASS
		asm.JGT.Imm(asm.R3, int32(o.MaxLen()), "out"),
		asm.LoadMem(asm.R2, asm.R1, 16, asm.Word), // rx_queue_index
		asm.LoadMapPtr(asm.R1, sockets.FD()),
		asm.Mov.Imm(asm.R3, 1), // XDP_DROP without a socket
		asm.FnRedirectMap.Call(),
		asm.Return().WithSymbol("out"),
	}}
	if o.Frags() {
		spec.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	program := must(ebpf.NewProgram(spec))
	p := must(New(o, program, sockets))
	t.Cleanup(func() { p.Close(); program.Close(); sockets.Close() })
	return p
}

func conform(t *testing.T, wire wiretest.Options, o Options) {
	t.Run(fmt.Sprintf("%+v generic=%t", wire, o.Generic), func(t *testing.T) {
		porttest.Run(t, wire.MTU, func(t *testing.T) (port.Port, porttest.Wire) {
			end := wiretest.Pair(t, "port", "host", wire)
			return attach(t, "port", o), end
		})
	})
}

func TestConformance(t *testing.T) {
	for _, generic := range []bool{false, true} {
		conform(t, wiretest.Options{MTU: 1500}, Options{Generic: generic})
		conform(t, wiretest.Options{MTU: 9000, Queues: 4}, Options{Generic: generic, BusyPoll: true})
	}
}

func TestConformanceOnAKernelWithoutChains(t *testing.T) {
	defer func(probe func() error) { probeJumbo = probe }(probeJumbo)
	probeJumbo = func() error { return unix.EINVAL }
	conform(t, wiretest.Options{MTU: 3000}, Options{})
}

func newPool(t *testing.T) *port.Pool {
	pool := must(port.NewPool(1024))
	t.Cleanup(func() { pool.Close() })
	return pool
}

func await(t *testing.T, l port.Lane) port.Frame {
	var room [1]port.Frame
	nstest.Eventually(t, "a frame arrives", func() bool {
		for range sideEvery {
			if l.Receive(room[:]) == 1 {
				return true
			}
		}
		return false
	})
	return room[0]
}

func TestGenericModeCutsSegments(t *testing.T) {
	end, pool := wiretest.Pair(t, "port", "host", wiretest.Options{}), newPool(t)
	l := must(attach(t, "port", Options{Generic: true}).Open(pool, 0, 1))
	defer l.Close()
	for range 2 * sideLinger {
		l.Receive(make([]port.Frame, 1))
	}
	spec := packettest.Spec(1, 2, packet.ProtoTCP, 1000, 80)
	spec.Payload = make([]byte, 60000)
	end.SendOffloaded(spec.Frame(), 1000)
	for i := range 60 {
		segment := packet.TCP(pool.Bytes(await(t, l))[packet.EthernetLen+packet.IPv4Len:])
		if len(segment) != packet.TCPLen+1000 || segment.Seq() != spec.Seq+uint32(1000*i) {
			t.Fatalf("segment %d has %d bytes from %d", i, len(segment), segment.Seq())
		}
	}
}

func TestPortsOutliveEachOtherAndDeadDevices(t *testing.T) {
	pool, ends := newPool(t), map[string]*wiretest.End{}
	for _, name := range []string{"a", "b", "c"} {
		ends[name] = wiretest.Pair(t, name, name+"-host", wiretest.Options{})
	}
	ports := map[string]*Port{}
	open := func(name string) port.Lane {
		ports[name] = attach(t, name, Options{})
		return must(ports[name].Open(pool, 0, 1))
	}
	a, dead, c := open("a"), open("b"), open("c")
	a.Close()
	ports["a"].Close()
	if err := netlink.LinkDel(must(netlink.LinkByName("b"))); err != nil {
		t.Fatal(err)
	}
	a = open("a") // meets the queue's EBUSY
	frame := packettest.UDP(1, 2, 9)
	ends["a"].Send(frame)
	c.Send([]port.Frame{await(t, a)})
	if got := ends["c"].Receive(30 * time.Second); !bytes.Equal(got, frame) {
		t.Errorf("forwarded %x, want %x", got, frame)
	}
	f, _ := pool.Get(packet.MinFrame)
	if dead.Send([]port.Frame{f}); dead.Busy() {
		t.Error("a lane without a device keeps its worker awake")
	}
	if err := errors.Join(a.Close(), dead.Close(), c.Close()); err != nil || pool.Free() != pool.Size() {
		t.Errorf("%d of %d buffers are back; error %v", pool.Free(), pool.Size(), err)
	}
}

func TestLossesAreCountedAndForwardingDoesNotAllocate(t *testing.T) {
	end, pool := wiretest.Pair(t, "port", "host", wiretest.Options{}), newPool(t)
	l := must(attach(t, "port", Options{}).Open(pool, 0, 1))
	defer l.Close()
	nstest.Eventually(t, "the full queue counts a loss", func() bool {
		for range 100 {
			end.Send(packettest.UDP(1, 2, 9))
		}
		receiving, _ := l.Lost()
		return receiving > 0
	})
	end.SetUp(false)
	var room [1]port.Frame
	if testing.AllocsPerRun(99, func() { l.Send(room[:l.Receive(room[:])]) }) > 0 {
		t.Error("forwarding allocates")
	}
	nstest.Eventually(t, "the sends are over", func() bool { return !l.Busy() })
	if _, sending := l.Lost(); sending != 100 {
		t.Errorf("%d of 100 frames sent without a carrier are counted as lost", sending)
	}
}
