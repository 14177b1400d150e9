package flower

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net"
	"os/exec"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

// datagrams is the flow of UDP from host 1 on port 1 to a port of host 2.
func datagrams(dstPort uint16, out offload.PortNumber) offload.Flow {
	return offload.Flow{Out: out, Match: offload.Match{
		In: 1, Fields: can &^ offload.SrcPort, EthSrc: offload.MAC(packettest.MAC(1)), EthDst: offload.MAC(packettest.MAC(2)),
		EthType: offload.IPv4, Proto: offload.UDP, IPSrc: packettest.IP(1), IPDst: packettest.IP(2), DstPort: dstPort,
	}}
}

// The numbers are those of linux/pkt_cls.h.
func TestEncoding(t *testing.T) {
	f := datagrams(53, 2)
	f.Match.Tagged, f.Match.VLAN, f.Edits.PopTag = true, 0x123, true
	encoded := options(f, 7, skipSoftware).Serialize()
	for _, c := range []struct {
		what, want string
		path       []uint16
	}{
		{"skip_sw in host order", "02000000", []uint16{22}},
		{"destination", "020000000002", []uint16{4}},
		{"its mask", "ffffffffffff", []uint16{5}},
		{"outer type", "8100", []uint16{8}},
		{"VLAN in host order", "2301", []uint16{23}},
		{"inner type", "0800", []uint16{25}},
		{"IP source", "0a000001", []uint16{10}},
		{"no source port", "", []uint16{20}},
		{"destination port", "0035", []uint16{21}},
		{"Weir's cookie", "77656972", []uint16{3, 1, 6}},
		{"pop, then go on", "000000000000000003000000000000000000000001000000", []uint16{3, 1, 2, 2}},
		{"redirect", "00000000000000000400000000000000000000000100000007000000", []uint16{3, 2, 2, 2}},
	} {
		if got := hex.EncodeToString(nested(nested(encoded, 2), c.path...)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.what, got, c.want)
		}
	}
}

func TestWhatDriversIgnoreIsRefused(t *testing.T) {
	for name, change := range map[string]func(*offload.Flow){
		"DSCP":      func(f *offload.Flow) { f.Match.Fields |= offload.DSCP },
		"fragments": func(f *offload.Flow) { f.Match.Exclude = offload.Fragment },
		"SCTP":      func(f *offload.Flow) { f.Match.Proto = offload.SCTP },
		"address":   func(f *offload.Flow) { f.Edits.Set = offload.EthDst },
		"priority":  func(f *offload.Flow) { f.Edits = offload.Edits{PushTag: true, Set: offload.Priority, Priority: 1} },
	} {
		f := datagrams(53, 2)
		if change(&f); !errors.Is(check(f), offload.ErrUnsupported) {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestPacketCountWraps(t *testing.T) {
	f := filter{last: reading{100, math.MaxUint32}}
	if got := f.advance(reading{220, 1}); got != (offload.Counts{Packets: 2, Bytes: 120}) {
		t.Errorf("got %+v", got)
	}
}

func TestUnsuitablePortsTakeNoFilters(t *testing.T) {
	wiretest.Pair(t, "port1", "host1", wiretest.Options{})
	for _, software := range []bool{false, true} {
		d, err := Open(software, zap.NewNop())
		must(t, err)
		own, err := d.SetPorts([]offload.Port{portOf(t, 1)})
		if err != nil || len(own) != 0 {
			t.Errorf("software %v: owns %v, %v", software, own, err)
		}
		must(t, d.Close())
	}
}

// This needs no flower in the kernel, so unlike the VM's test it runs anywhere.
func TestAPortWithAnothersFilterAtWeirsPriorityIsRefused(t *testing.T) {
	tc := func(line string) string {
		out, err := exec.Command("tc", strings.Fields(line)...).CombinedOutput()
		if err != nil {
			t.Fatalf("tc %s: %v: %s", line, err, out)
		}
		return string(out)
	}
	for n, priority := range []int{firstPriority, firstPriority - 1} {
		port := fmt.Sprint("port", n+1)
		wiretest.Pair(t, port, fmt.Sprint("host", n+1), wiretest.Options{})
		tc("qdisc add dev " + port + " clsact")
		tc(fmt.Sprintf("filter add dev %s ingress pref %d protocol ip u32 match u32 0 0 classid 1:1", port, priority))
	}
	before := tc("filter show dev port1 ingress")
	d, err := Open(true, zap.NewNop())
	must(t, err)
	d.(*device).suits = func(offload.Port) error { return nil }
	if own, err := d.SetPorts([]offload.Port{portOf(t, 1), portOf(t, 2)}); err != nil || len(own) != 1 || own[0] != 2 {
		t.Errorf("owns %v, %v", own, err)
	}
	must(t, d.Close())
	if after := tc("filter show dev port1 ingress"); after != before {
		t.Errorf("the filter was %q, and is %q", before, after)
	}
}

func portOf(t *testing.T, n offload.PortNumber) offload.Port {
	link, err := net.InterfaceByName(fmt.Sprint("port", n))
	must(t, err)
	return offload.Port{Number: n, Name: link.Name, Index: link.Index, MTU: link.MTU, Up: true}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
