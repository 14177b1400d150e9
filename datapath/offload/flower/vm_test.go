//go:build vm

package flower

import (
	"bytes"
	"errors"
	"os/exec"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// onAnyPort opens a device on two ports that no switch reads.
func onAnyPort(t *testing.T, software bool) offload.Device {
	d, err := Open(software, zap.NewNop())
	must(t, err)
	d.(*device).suits = func(offload.Port) error { return nil }
	_, err = d.SetPorts([]offload.Port{portOf(t, 1), portOf(t, 2)})
	must(t, err)
	return d
}

func filters(t *testing.T) string {
	out, err := exec.Command("tc", "filter", "show", "dev", "port1", "ingress").CombinedOutput()
	must(t, err)
	return strings.Join(strings.Fields(string(out)), " ")
}

func TestInKernel(t *testing.T) {
	from, to := wiretest.Pair(t, "port1", "host1", wiretest.Options{}), wiretest.Pair(t, "port2", "host2", wiretest.Options{})
	d := onAnyPort(t, true)
	udp := func(port uint16) []byte { return packettest.UDP(1, 2, port) }
	tag := func(frame []byte, vlan uint16) []byte { return packet.InsertTag(frame, packet.TypeVLAN, vlan) }

	push, pop, six := datagrams(3, 2), datagrams(4, 2), datagrams(5, 2)
	push.Edits = offload.Edits{PushTag: true, Set: offload.VLAN, VLAN: 7}
	pop.Match.Tagged, pop.Match.VLAN, pop.Edits.PopTag = true, 9, true
	spec := packettest.Spec(1, 2, packet.ProtoTCP, 1000, 5)
	spec.Src, spec.Dst = packettest.IP6(1), packettest.IP6(2)
	six.Match.EthType, six.Match.Proto, six.Match.IPSrc, six.Match.IPDst = offload.IPv6, offload.TCP, spec.Src, spec.Dst
	cases := []struct {
		flow    offload.Flow
		in, out []byte
		shown   string
	}{
		{datagrams(1, 0), udp(1), nil, "dst_port 1 skip_hw not_in_hw action order 1: gact action drop"},
		{datagrams(2, 2), udp(2), udp(2), "dst_mac 02:00:00:00:00:02 src_mac 02:00:00:00:00:01 eth_type ipv4 ip_proto udp " +
			"dst_ip 10.0.0.2 src_ip 10.0.0.1 dst_port 2 skip_hw not_in_hw action order 1: mirred (Egress Redirect to device port2) stolen"},
		{push, udp(3), tag(udp(3), 7), "vlan push id 7 protocol 802.1Q priority 0 pipe"},
		{pop, tag(udp(4), 9), udp(4), "vlan_id 9 vlan_ethtype ip"},
		{six, spec.Frame(), spec.Frame(), "ip_proto tcp dst_ip fd00::2 src_ip fd00::1 dst_port 5"},
	}
	for i, c := range cases {
		must(t, d.Install(offload.ID(i+1), c.flow))
	}
	// Had one of these near misses crossed, it would arrive in place of a later frame.
	for _, frame := range [][]byte{udp(6), tag(udp(2), 9), udp(4), tag(udp(4), 8), packettest.UDP(3, 2, 2)} {
		from.Send(frame)
	}
	shown := filters(t)
	for _, want := range []string{"protocol ip pref 14 flower", "protocol ipv6 pref 15 flower", "protocol 802.1Q pref 16 flower", "cookie 77656972"} {
		if !strings.Contains(shown, want) {
			t.Errorf("tc does not show %q in %s", want, shown)
		}
	}
	for _, c := range cases {
		if !strings.Contains(shown, c.shown) {
			t.Errorf("tc does not show %q in %s", c.shown, shown)
		}
		if from.Send(c.in); c.out != nil {
			if got := to.Receive(30 * time.Second); !bytes.Equal(got, c.out) {
				t.Errorf("%s: got %x, want %x", c.shown, got, c.out)
			}
		}
	}
	counts := map[offload.ID]offload.Counts{}
	var err error
	counts[2], err = d.Remove(2)
	must(t, err)
	must(t, d.Counters(func(id offload.ID, c offload.Counts) { counts[id] = c }))
	for i, c := range cases {
		if got := counts[offload.ID(i+1)]; got != (offload.Counts{Packets: 1, Bytes: uint64(len(c.in))}) {
			t.Errorf("%s: counted %+v for %d bytes", c.shown, got, len(c.in))
		}
	}
	from.Send(udp(2))
	from.Send(spec.Frame())
	if got := to.Receive(30 * time.Second); !bytes.Equal(got, spec.Frame()) {
		t.Errorf("after a removal, got %x", got)
	}

	// The first device is left open, as by a killed switch.
	next := onAnyPort(t, false)
	if left := filters(t); left != "" {
		t.Errorf("left over: %s", left)
	}
	// Malformed flags would give EINVAL.
	if err := next.Install(1, datagrams(2, 2)); !errors.Is(err, offload.ErrUnsupported) || !errors.Is(err, unix.EOPNOTSUPP) {
		t.Errorf("skip_sw on a veth: %v", err)
	}
	must(t, d.Install(9, datagrams(2, 2)))
	must(t, d.Close())
	if left := filters(t); left != "" {
		t.Errorf("left after closing: %s", left)
	}
	must(t, next.Close())
}
