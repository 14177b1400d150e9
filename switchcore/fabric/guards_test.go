package fabric

import (
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

func TestAHostCannotSendWhatIsReserved(t *testing.T) {
	n := newNetwork(t, 12).ring(3, 0)
	hosts := n.populate()
	a, b := hosts[0], hosts[1]
	header := packet.Fabric{Dst: switchID(1), Src: switchID(0), Hops: 9, Purpose: direct, Group: 1}.Append(nil)
	for what, test := range map[string]struct {
		frame []byte
		want  flow.Drop
	}{
		"a group as the source":    {(&station{mac: packet.Broadcast, ip: a.ip}).to(b), flow.DropBadSource},
		"the prober as the source": {(&station{mac: packet.MACFrom(proberPrefix<<16 | 1), ip: a.ip}).to(b), flow.DropBadSource},
		"a link-local group":       {a.to(&station{mac: packet.MAC{1, 0x80, 0xc2, 0, 0, 2}, ip: b.ip}), flow.DropReserved},
		"a header behind a tag":    {packet.InsertTag(append(header, a.to(b)...), packet.TypeVLAN, 5), flow.DropForged},
	} {
		before := n.drops(test.want)
		n.expect(what, a, test.frame)
		if n.drops(test.want) != before+1 {
			t.Errorf("%s was not dropped as %v", what, test.want)
		}
	}
}

func TestDHCPStaysInTheAllowedGroups(t *testing.T) {
	n := newNetwork(t, 13).ring(3, 0)
	client, own := n.host(0, Port{Group: 2}), n.host(1, Port{Group: 2, DHCPServer: true})
	n.host(0, Port{Group: 3, DHCPServer: true})
	n.host(1, Port{Group: 3, DHCPServer: true})
	n.wait(time.Second)
	n.expect("a request", client, client.dhcp(t, dhcpv4.MessageTypeDiscover, client, packet.Broadcast), own)
}

func TestAHostTakesTheGroupOfItsPort(t *testing.T) {
	n := newNetwork(t, 14).ring(3, 0)
	a, moved, regrouped := n.host(0, Port{Group: 2}), n.host(1, Port{Group: 2}), n.host(1, Port{Group: 2})
	n.wait(time.Second)
	n.introduce(a, moved, regrouped)
	for range 2 {
		n.expect("a frame in the group", a, a.to(moved), moved)
		n.expect("a frame in the group", a, a.to(regrouped), regrouped)
	}
	n.plug(moved, 1, Port{Group: 3})
	n.introduce(moved)
	n.expect("a frame to a host that has moved out", a, a.to(moved))
	n.nodes[1].config.Ports[regrouped.at.port] = Port{Group: 3}
	n.configure(func(*Config) {})
	n.send(a, a.to(regrouped))
	if len(regrouped.heard) > 0 {
		t.Error("a port that has left the group still hears it")
	}
}
