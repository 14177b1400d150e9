package flow_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestKeyAgreesWithGopacket(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		frame := packettest.Valid(r)
		k := flow.KeyOf(frame, 7)
		p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		src, dst := k.IPs()
		got := fmt.Sprintf("%v->%v %v->%v", k.MAC(flow.EthSrc), k.MAC(flow.EthDst), src, dst)
		want := fmt.Sprint(p.LinkLayer().LinkFlow(), p.NetworkLayer().NetworkFlow())
		if transport := p.TransportLayer(); transport != nil {
			got += fmt.Sprintf(" %d->%d", k.Get(flow.SrcPort), k.Get(flow.DstPort))
			want += " " + transport.TransportFlow().String()
		}
		if tag, ok := p.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q); ok {
			got += fmt.Sprint(k.Get(flow.VLANID), k.Get(flow.VLANClass))
			want += fmt.Sprint(tag.VLANIdentifier|flow.VLANPresent, tag.Priority)
		}
		if got != want || k.In() != 7 {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
}

// Example builds its frame with set-field actions, so this covers those too.
func TestTextAndFramesRoundTrip(t *testing.T) {
	for _, text := range []string{
		"in_port=3,eth_src=02:00:00:00:00:01,eth_type=0x800,vlan_vid=0x100a,vlan_pcp=5,ip_dscp=46,ip_ecn=1,ip_proto=6,ip_src=10.0.0.1,ip_dst=10.0.0.2,tcp_src=5,tcp_dst=80",
		"eth_type=0x86dd,ip_proto=58,ipv6_src=fd00::1,ipv6_dst=fd00::2,ipv6_label=0x12345,icmpv6_type=135,nd_target=fd00::9",
		"eth_type=0x806,arp_op=2,arp_spa=10.0.0.1,arp_tpa=10.0.0.2,arp_sha=02:00:00:00:00:01,arp_tha=02:00:00:00:00:02",
		"eth_type=0x8847,mpls_label=1000,mpls_tc=3,mpls_bos=1",
		"eth_type=0x88e7,pbb_isid=70000",
	} {
		m, err := flow.ParseMatch(text)
		if err != nil || m.String() != text {
			t.Fatalf("%s: read as %v, %v", text, m, err)
		}
		if k := flow.KeyOf(m.Key.Example(), m.Key.In()); !m.Holds(&k) {
			t.Errorf("%s: the example is %s", text, k.Describe())
		}
	}
	for _, text := range []string{"tcp_dst=80", "ip,nw_src=fd00::1", "colour=red", "tcp,tcp_dst=65536"} {
		if _, err := flow.ParseMatch(text); err == nil {
			t.Errorf("%s was accepted", text)
		}
	}
}

func TestRangeCoversExactly(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for range 30 {
		a, b := uint16(r.IntN(2)*r.IntN(65536)), uint16(r.Uint32())
		low, high := min(a, b), max(a, b)
		pairs := maps.Collect(flow.Range(low, high))
		for n := 0; n < 65536; n += 1 + r.IntN(20) {
			hits := 0
			for value, mask := range pairs {
				if uint16(n)&mask == value {
					hits++
				}
			}
			if (hits == 1) != (n >= int(low) && n <= int(high)) || hits > 1 {
				t.Fatalf("%d-%d holds %d %d times", low, high, n, hits)
			}
		}
	}
}

func TestFragmentsGetTheirPortsInAnyOrder(t *testing.T) {
	spec := packettest.Spec(1, 2, packet.ProtoUDP, 5, 53)
	spec.Payload = make([]byte, 400)
	six := spec
	six.Src, six.Dst = packettest.IP6(1), packettest.IP6(2)
	for _, s := range []packet.Spec{spec, six} {
		queue := packettest.Fragments(s.Frame(), 9, 64)
		want, passed := len(queue), 0
		slices.Reverse(queue)
		var tracker flow.Fragments
		for ; len(queue) > 0; queue = queue[1:] {
			var l packet.Layout
			l.Parse(queue[0], false)
			k := flow.KeyOf(queue[0], 1)
			ready, released, _ := tracker.Admit(&k, queue[0], &l, 0)
			if queue = append(queue, released...); ready && k.Get(flow.DstPort) == 53 {
				passed++
			}
		}
		if passed != want {
			t.Errorf("%d of %d fragments had the port", passed, want)
		}
	}
}

func FuzzFrame(f *testing.F) {
	r := rand.New(rand.NewPCG(3, 3))
	for range 300 {
		frame := packettest.Random(r)
		f.Add(frame[:min(len(frame), 200)], []byte{byte(r.Uint32()), byte(r.Uint32()), byte(r.Uint32()), byte(r.Uint32())})
	}
	v4, v6 := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fd00::1")
	for i, query := range packet.GroupQueries(packet.MAC{2}, packet.MAC{4}, v4, v6) {
		f.Add(query, []byte{})
		ip, report := []netip.Addr{v4, v6}[i], append([]byte{0, 0, 0, 2, 4, 0, 0, 1}, make([]byte, 60)...)
		icmp := packet.Spec{Src: ip, Dst: ip, Proto: []packet.Proto{packet.ProtoICMP, packet.ProtoICMPv6}[i], SrcPort: 3}
		icmp.Payload = append(make([]byte, 4), packet.Spec{Src: ip, Dst: ip, Proto: packet.ProtoUDP}.Frame()[packet.EthernetLen:]...)
		f.Add(icmp.Frame(), []byte{})
		f.Add([]packet.Spec{
			{Src: ip, Dst: ip, Proto: packet.ProtoIGMP, Payload: append([]byte{0x22, 0, 0, 0}, report...)},
			{Src: ip, Dst: ip, Proto: packet.ProtoICMPv6, SrcPort: 143, Payload: report},
		}[i].Frame(), []byte{})
	}
	f.Fuzz(func(t *testing.T, data, steps []byte) {
		var l packet.Layout
		var k flow.Key
		l.Parse(data, true)
		k.Extract(data, &l, 1)
		l.Membership(data, func(group netip.Addr, _ bool) {
			if !group.IsValid() {
				t.Error("a report named no group")
			}
		})
		if quoted := l.Quoted(data); quoted != nil {
			flow.KeyOf(quoted, 1)
		}
		l.FinishChecksum(data)
		var s packet.Segments
		for s.Reset(data, 16); s.NextLen() > 0; {
			s.Next(make([]byte, s.NextLen()))
		}
		frame := flow.NewFrame(data)
		for _, step := range steps {
			a := flow.Action{Op: flow.OpPushVLAN + flow.Op(step)%(flow.OpWrap-flow.OpPushVLAN), Arg: uint32(packet.TypeMPLS)}
			if field := flow.Field(step / 2 % 64); step%2 == 0 && field < flow.OpenFlowFields {
				a = flow.SetField(field, bytes.Repeat([]byte{step}, field.Len()))
			}
			if frame.Apply(&a) == flow.NoDrop && len(frame.Bytes()) < packet.EthernetLen {
				t.Fatalf("%v left %d bytes", a, len(frame.Bytes()))
			}
		}
	})
}
