package simulation

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var withGuests = files{policy: allowAll.policy, more: "guests: true"}

// dhcp broadcasts a client's message from a host's port, and returns the answer or nil.
func (w *world) dhcp(from int, mac packet.MAC, kind dhcpv4.MessageType, more ...dhcpv4.Modifier) *dhcpv4.DHCPv4 {
	w.Helper()
	m, err := dhcpv4.New(append([]dhcpv4.Modifier{dhcpv4.WithHwAddr(mac[:]), dhcpv4.WithMessageType(kind)}, more...)...)
	w.must(err)
	h := w.hosts[from]
	h.others = nil
	w.inject(h.at(), packet.Spec{
		SrcMAC: mac, DstMAC: packet.Broadcast, Src: netip.IPv4Unspecified(), Dst: netip.MustParseAddr("255.255.255.255"),
		Proto: packet.ProtoUDP, SrcPort: dhcpv4.ClientPort, DstPort: dhcpv4.ServerPort, Payload: m.ToBytes(),
	}.Frame())
	w.wait(tick)
	for _, frame := range h.others {
		if key := flow.KeyOf(frame, 0); key.Proto() == packet.ProtoUDP {
			answer, err := dhcpv4.FromBytes(frame[packet.EthernetLen+packet.IPv4Len+packet.UDPLen:])
			w.must(err)
			return answer
		}
	}
	return nil
}

func asking(ip netip.Addr) dhcpv4.Modifier {
	return dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(ip.AsSlice()))
}

// lease gets a guest an address, and returns a datagram from it to h4.
func (w *world) lease(from, guest int) packet.Spec {
	w.Helper()
	s := udp(guest, 4, 53)
	offer := w.dhcp(from, s.SrcMAC, dhcpv4.MessageTypeDiscover)
	if offer == nil || offer.MessageType() != dhcpv4.MessageTypeOffer {
		w.Fatalf("guest %d was offered %v", guest, offer)
	}
	s.Src, _ = netip.AddrFromSlice(offer.YourIPAddr.To4())
	if ack := w.dhcp(from, s.SrcMAC, dhcpv4.MessageTypeRequest, asking(s.Src)); ack == nil || ack.MessageType() != dhcpv4.MessageTypeAck || !ack.YourIPAddr.Equal(offer.YourIPAddr) {
		w.Fatalf("the request of guest %d got %v", guest, ack)
	}
	w.wait(5 * tick)
	return s
}

func TestALeaseIsOnlyForTheHostThatAsks(t *testing.T) {
	eachMode(t, modes, withGuests, func(w *world) {
		s := w.lease(stranger, stranger)
		w.want("from its lease", stranger, s, 4)
		own := packettest.MAC(3)
		for name, change := range map[string]dhcpv4.Modifier{
			"in another's name":  dhcpv4.WithHwAddr(s.SrcMAC[:]),
			"marked as a reply":  func(m *dhcpv4.DHCPv4) { m.OpCode = dhcpv4.OpcodeBootReply },
			"for another server": dhcpv4.WithOption(dhcpv4.OptServerIdentifier(net.IP{10, 0, 0, 6})),
		} {
			if answer := w.dhcp(3, own, dhcpv4.MessageTypeDiscover, change); answer != nil {
				w.Errorf("a message %s was answered", name)
			}
		}
		if answer := w.dhcp(3, own, dhcpv4.MessageTypeRequest, asking(s.Src)); answer.MessageType() != dhcpv4.MessageTypeNak {
			w.Errorf("a request for another's address got %v", answer.MessageType())
		}
		release := dhcpv4.WithClientIP(s.Src.AsSlice())
		w.dhcp(3, own, dhcpv4.MessageTypeRelease, release)
		w.want("after another has released it", stranger, s, 4)
		w.dhcp(stranger, s.SrcMAC, dhcpv4.MessageTypeRelease, release)
		w.want("after its own release", stranger, s)
	})
}

func TestDHCPCountsAsBroadcasts(t *testing.T) {
	eachMode(t, modes, files{policy: allowAll.policy, more: "limits: {broadcasts: 2}"}, func(w *world) {
		w.wait(2 * time.Second)
		for n := range 4 {
			if answer := w.dhcp(3, packettest.MAC(3), dhcpv4.MessageTypeDiscover); (answer != nil) != (n < 2) {
				w.Errorf("message %d got %v", n, answer)
			}
		}
	})
}
