package fabric

import (
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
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

func TestOnlyAProperRequestGoesToTheServerAlone(t *testing.T) {
	n, _, client, server, other := lone(t)
	n.configure(func(c *Config) { c.Ports[server.at.port] = Port{DHCPServer: true} })
	request := client.dhcp(t, dhcpv4.MessageTypeDiscover, client, packet.Broadcast)
	const udp, message = packet.EthernetLen + packet.IPv4Len, packet.EthernetLen + packet.IPv4Len + packet.UDPLen
	edited := func(at int, value byte) []byte {
		frame := append([]byte{}, request...)
		frame[at] = value
		return frame
	}
	for name, frame := range map[string][]byte{
		"tagged":                  packet.InsertTag(request, packet.TypeVLAN, 5),
		"of another protocol":     edited(packet.EthernetLen+9, byte(packet.ProtoSCTP)),
		"from another port":       edited(udp+1, 69),
		"to another port":         edited(udp+3, 69),
		"with a shorter address":  edited(message+2, 5),
		"for another client":      edited(message+33, 99),
		"without DHCP's cookie":   edited(message+236, 0),
		"cut short after a while": request[:udp+4],
	} {
		n.expect("a request "+name, client, frame, server, other)
		n.expect("a proper request", client, request, server)
	}
	n.expect("an answer for a group", server, server.dhcp(t, dhcpv4.MessageTypeOffer, &station{mac: packet.Broadcast, ip: client.ip}, packet.Broadcast), client, other)
	offer := server.dhcp(t, dhcpv4.MessageTypeOffer, client, packet.Broadcast)
	n.expect("a broadcast answer", server, offer, client)
	for _, port := range []int{udp + 1, udp + 3} {
		stray := append([]byte{}, offer...)
		stray[port] = 69
		n.expect("an answer with another port", server, stray, client, other)
	}
	n.expect("the server's own request", server, server.dhcp(t, dhcpv4.MessageTypeDiscover, server, packet.Broadcast))
}

func TestWhichPortsServeDHCP(t *testing.T) {
	n, core, client, seen, named := lone(t)
	request := client.dhcp(t, dhcpv4.MessageTypeDiscover, client, packet.Broadcast)
	offer := seen.dhcp(t, dhcpv4.MessageTypeOffer, client, client.mac)
	n.expect("an offer that nobody asked for", seen, offer, client)
	n.expect("the first request", client, request, seen, named)
	n.expect("other UDP", seen, seen.to(client), client)
	n.expect("an offer for another client", seen, seen.dhcp(t, dhcpv4.MessageTypeOffer, named, client.mac), client)
	n.expect("the second request", client, request, seen, named)
	n.expect("an offer", seen, offer, client)
	n.expect("a request for the port that answered", client, request, seen)

	second := n.host(0, Port{DHCPServer: true})
	n.configure(func(c *Config) { c.Ports[named.at.port] = Port{DHCPServer: true} })
	n.wait(time.Second)
	n.expect("a request for the named ports", client, request, named, second)
	n.send(second, beaconFrom(9, 1, 0))
	n.expect("a request when one is barred", client, request, named)
	if n.carrier(seen.at, false); len(core.servers) != 0 {
		t.Error("a port that is down is still a server")
	}
}

func TestDHCPLeavesItsGroupOnlyWhereAllowed(t *testing.T) {
	n := newNetwork(t, 13).ring(3, 0)
	client, peer, server := n.host(0, Port{Group: 2}), n.host(0, Port{Group: 2}), n.host(1, Port{Group: 3, DHCPServer: true})
	n.configure(func(c *Config) { c.Allow = [][]Group{{3, 4}} })
	n.wait(time.Second)
	request := client.dhcp(t, dhcpv4.MessageTypeDiscover, client, packet.Broadcast)
	n.expect("a request", client, request, peer)
	n.configure(func(c *Config) { c.Allow = [][]Group{{2, 3}} })
	n.expect("an allowed request", client, request, server)

	n.nodes[1].config.Ports[n.links(1)[1].port] = Port{Group: 3, DHCPServer: true}
	n.configure(func(*Config) {})
	if n.expect("a request, with a link named as a server", client, request, server); n.drops(flow.DropNotWrapped) != 0 {
		t.Error("it went to a switch without a header")
	}
}

func TestOnlyAnAwaitedAcknowledgementBindsAnAddress(t *testing.T) {
	n, core, client, server, _ := lone(t)
	answer := func(kind dhcpv4.MessageType, i int, bound bool) {
		t.Helper()
		n.expect("an answer", server, server.dhcp(t, kind, &station{mac: client.mac, ip: farIP(i)}, client.mac), client)
		if (core.addresses[scoped{farIP(i), DefaultGroup}] != nil) != bound {
			t.Errorf("answer %d: want bound to be %t", i, bound)
		}
	}
	request := client.dhcp(t, dhcpv4.MessageTypeRequest, client, packet.Broadcast)
	answer(dhcpv4.MessageTypeAck, 0, false)
	n.send(client, request)
	answer(dhcpv4.MessageTypeOffer, 1, false)
	answer(dhcpv4.MessageTypeAck, 2, true)
	answer(dhcpv4.MessageTypeAck, 3, false)
	n.send(client, request)
	n.wait(leaseWithin + time.Second)
	answer(dhcpv4.MessageTypeAck, 4, false)

	for i := range maxLeasing {
		core.leasing[packettest.MAC(1000+i)] = time.Hour
	}
	n.send(client, request)
	answer(dhcpv4.MessageTypeAck, 5, false)
	delete(core.leasing, packettest.MAC(1000))
	n.send(client, request)
	answer(dhcpv4.MessageTypeAck, 6, true)
}

func TestARequestGoesToTheOwnerInAGroupThatItMayReach(t *testing.T) {
	n, _, a, c, b := lone(t)
	n.configure(func(config *Config) {
		config.Allow, config.Ports[b.at.port], config.Ports[c.at.port] = [][]Group{{1, 2}}, Port{Group: 2}, Port{Group: 3}
	})
	c.ip = b.ip
	n.introduce(b, c)
	for range 20 { // the ports are tried in any order
		if heard := n.send(a, a.ask(b.ip)); heard[b] != 2 || heard[c] != 0 { // once for each of the relay's records
			t.Fatalf("the allowed owner heard %d requests, and the other %d", heard[b], heard[c])
		}
	}
}

// admitting gives port 1 whatever Domain admits to that port's group, as a chain might.
type admitting struct{ *Core }

func (c admitting) Decide(q *datapath.Query) {
	if group, admitted := c.Domain(q); admitted && group == c.PortDomain(1) {
		q.Do(flow.Output(1))
	}
}

func TestChainsGetOnlyWhatThePortMayCarry(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	box, h, link := n.host(0, Port{}), n.host(0, Port{}), &station{at: n.links(0)[0]}
	s := n.nodes[0]
	s.SetCore(admitting{s.core})
	wrap := func(group uint16) []byte { return append(packet.Fabric{Group: group}.Append(nil), h.to(box)...) }
	n.expect("a host's frame", h, h.to(box), box)
	n.expect("a host's header", h, wrap(1))
	n.expect("a switch's header", link, wrap(1), box)
	n.expect("one of another group", link, wrap(2))
	n.expect("no header from a switch", link, h.to(box))
	n.expect("a host's frame", h, h.to(box), box)
	s.config.Ports[h.at.port], s.config.Allow = Port{Group: 2}, [][]Group{{1, 2}, {2, 3}}
	s.core.Configure(s.config)
	n.expect("the same from another group", h, h.to(box))
	for groups, want := range map[[2]uint16]bool{{1, 1}: true, {2, 1}: true, {1, 2}: false, {1, 4}: false, {1, 3}: false} {
		if s.core.Covers(groups[0], groups[1]) != want {
			t.Errorf("group %d covers group %d: want %t", groups[0], groups[1], want)
		}
	}
}

func TestAServerIsForgottenOnlyAfterRequestsWentUnanswered(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	hosts := n.populate()
	client, server, other := hosts[0], hosts[1], hosts[2]
	request := client.dhcp(t, dhcpv4.MessageTypeDiscover, client, packet.Broadcast)
	for range 2 { // so that a cached answer could hide the offer
		n.expect("a frame", server, server.to(client), client)
	}
	n.expect("the first request", client, request, server, other)
	n.expect("an offer", server, server.dhcp(t, dhcpv4.MessageTypeOffer, client, client.mac), client)
	n.wait(2 * leaseWithin)
	n.expect("a request after a quiet time", client, request, server)
	n.wait(leaseWithin)
	n.expect("one more", client, request, server)
	n.wait(2 * time.Second)
	n.expect("one after no answer", client, request, server, other)
	n.expect("a broadcast offer", server, server.dhcp(t, dhcpv4.MessageTypeOffer, client, packet.Broadcast), client)
	n.expect("a request after that", client, request, server)
}

func TestASwitchGivesUpAHostThatAnotherHeardLater(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	h := n.populate()[1]
	k := key{mac: h.mac}
	n.wait(time.Second)
	n.nodes[0].core.erase(k, func(record) bool { return true })
	n.tell(0, 2, entry{topic: topic{claim, k, 1}})
	n.tell(0, 1, entry{topic: topic{claim, k, 1}, idle: time.Second})
	n.emit(0, n.nodes[0].Drain())
	if n.run(); len(n.nodes[1].core.Hosts()) != 0 {
		t.Errorf("it still has %v", n.nodes[1].core.Hosts())
	}
}

func TestNewSettingsEndOldAnswers(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.expect("a broadcast", a, a.shout(), b, c)
	n.configure(func(config *Config) { config.Ports[c.at.port] = Port{Group: 2} })
	if n.expect("a broadcast after a port has left the group", a, a.shout(), b); len(core.mesh.Tagged(nil, 2)) != 1 {
		t.Error("the new group is not advertised")
	}
}

func TestAHostThatMovesToAnotherGroupLeavesNothingBehind(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.configure(func(config *Config) { config.Ports[c.at.port] = Port{Group: 2} })
	n.expect("a frame for it", a, a.to(b), b)
	n.expect("a frame from it", b, b.to(a), a)
	n.expectDrop("the same from the other group's port", c, b.to(a), flow.DropGroup)
	if n.expectDrop("a frame for it there", a, a.to(b), flow.DropGroup); core.Status().Addresses != 2 {
		t.Errorf("the hosts are %v", core.Hosts())
	}
}

func TestASwitchGivesUpAnAddressThatMoved(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	hosts := n.populate()
	hosts[1].ip, hosts[2].ip = hosts[2].ip, farIP(0)
	if n.introduce(hosts[1]); n.nodes[2].core.Status().Addresses != 1 {
		t.Errorf("it still has %v", n.nodes[2].core.Hosts())
	}
}

func TestALostCarrierEndsALinkAtOnce(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	for _, at := range n.links(0) {
		n.carrier(at, false)
	}
	if members := n.nodes[0].core.mesh.Members(); len(members) != 1 {
		t.Errorf("the members are %v", members)
	}
}
