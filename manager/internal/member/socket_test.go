package member

import (
	"net"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func TestAPortsSocketGetsOnlyItsOwnControlFrames(t *testing.T) {
	nstest.Require(t)
	own, other := wiretest.Pair(t, "p1", "far1", wiretest.Options{}), wiretest.Pair(t, "p2", "far2", wiretest.Options{})
	s := must(openSocket(must(net.InterfaceByName("p1")).Index))
	defer s.Close()
	frame := func(etherType packet.EtherType, kind packet.Kind) []byte {
		return slices.Concat(packet.AppendEthernet(nil, neighbor.Group, packet.MACFrom(2), etherType), []byte{byte(kind)}, make([]byte, 45))
	}
	other.Send(frame(packet.TypeWeir, 1))
	own.Send(frame(packet.TypeARP, 2))
	own.Send(frame(packet.TypeWeir, packet.KindData))
	own.Send(frame(packet.TypeWeir, packet.KindData-1))
	ok(t, s.SetReadDeadline(time.Now().Add(time.Minute)))
	b := make([]byte, maxFrame)
	must(s.Read(b))
	equal(t, "the kind of the first frame", packet.Kind(b[packet.EthernetLen]), packet.KindData-1)
}
