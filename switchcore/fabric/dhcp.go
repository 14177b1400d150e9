package fabric

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// Tags of switches with a DHCP server, to which its group is added.
const (
	namedServer mesh.Tag = 1 << 16 // by a port's settings
	seenServer  mesh.Tag = 2 << 16 // by its answers
)

// Timers and limits, all chosen. A server may ping an address before it offers it.
const (
	leaseWithin = 10 * time.Second
	maxLeasing  = 4096
)

// server is a port that has answered a client.
type server struct {
	asked time.Duration // since when it has left requests unanswered, or 0
}

type dhcp struct {
	request, reply bool
	client         packet.MAC
	leased         netip.Addr // in an acknowledgement
}

// dhcpOf reads a broadcast, or a frame whose answer is not kept. No answer to a UDP
// broadcast is kept either, since reading ports would split every flow of the port.
func dhcpOf(q *datapath.Query) (d dhcp) {
	if !q.Once && q.Key.MAC(flow.EthDst) != packet.Broadcast {
		return d
	} else if q.Read(flow.EthType, flow.VLANID, flow.IPProto); q.Key.Type() != packet.TypeIPv4 || q.Key.Proto() != packet.ProtoUDP || q.Key.Any(flow.VLANID) {
		return d
	}
	q.Once = true
	src, dst := q.Key.Ports()
	request, reply := src == dhcpv4.ClientPort && dst == dhcpv4.ServerPort, src == dhcpv4.ServerPort && dst == dhcpv4.ClientPort
	if !request && !reply {
		return d
	}
	var l packet.Layout
	l.Parse(q.Frame, true)
	udp := l.Transport(q.Frame)
	m, err := dhcpv4.FromBytes(udp[min(packet.UDPLen, len(udp)):])
	if err != nil || len(m.ClientHWAddr) != len(d.client) || !packet.MAC(m.ClientHWAddr).IsStation() {
		return d
	}
	if d = (dhcp{request: request, reply: reply, client: packet.MAC(m.ClientHWAddr)}); reply && m.MessageType() == dhcpv4.MessageTypeAck {
		d.leased, _ = netip.AddrFromSlice(m.YourIPAddr.To4())
	}
	return d
}

// relayDHCP sends a host's broadcast to one server or one client, if it can.
func (c *Core) relayDHCP(j *journey) bool {
	d := dhcpOf(j.Query)
	if d.reply {
		j.to.mac = d.client
		c.watchServer(j)
		c.unicast(j)
	}
	// A client that asks for another address than its own could not be answered by unicast.
	if !d.request || d.client != j.Key.MAC(flow.EthSrc) {
		return d.reply
	}
	c.awaitLease(j.Query, d.client)
	own := Group(j.header.Group)
	groups := []Group{own}
	for _, set := range c.config.Allow {
		if slices.Contains(set, own) {
			groups = append(groups, set...)
		}
	}
	for _, kind := range []mesh.Tag{namedServer, seenServer} {
		for _, group := range groups {
			if found := c.mesh.Tagged(j.Query, kind|mesh.Tag(group)); len(found) > 0 {
				if j.Tracing() {
					j.Note("the nearest DHCP server is on switch %s", c.mesh.Name(found[0]))
				}
				c.send(j, found[0], toServer)
				return true
			}
		}
	}
	return false
}

// serve hands a request to the servers here: the named ones, if there are any.
func (c *Core) serve(j *journey) {
	j.Once, j.Drop = true, flow.DropUnknownHost
	d := dhcpOf(j.Query)
	if !d.request {
		j.Drop = flow.DropMalformed
		return
	}
	c.awaitLease(j.Query, d.client)
	ports := slices.DeleteFunc(slices.Clone(j.Ports()), func(n flow.Port) bool {
		return !c.allows(Group(j.header.Group), c.group(n)) || c.port(n).barred > 0 || c.mesh.Facing(nil, n)
	})
	named := slices.ContainsFunc(ports, func(n flow.Port) bool { return c.config.Ports[n].DHCPServer })
	for _, n := range ports {
		s := c.servers[n]
		if n == j.Key.In() || named && !c.config.Ports[n].DHCPServer || !named && s == nil {
			continue
		}
		if j.Do(flow.Output(n)); s != nil && !j.Tracing() {
			s.asked = cmp.Or(s.asked, j.Now)
		}
	}
}

// awaitLease has the frames to a client read for a while, since answers may be
// unicast. They show the server's port to its switch, and the lease to the client's.
func (c *Core) awaitLease(q *datapath.Query, client packet.MAC) {
	if _, known := c.leasing[client]; q.Tracing() || !known && len(c.leasing) == maxLeasing {
		return
	}
	c.leasing[client] = q.Now + leaseWithin
	if h := c.hosts[client]; h != nil {
		c.cache.Revoke(&h.to)
	} else if l := c.locations[client]; l != nil {
		c.cache.Revoke(&l.account)
	}
}

func (c *Core) answerTo(j *journey, client packet.MAC) (d dhcp) {
	if _, awaited := c.leasing[client]; !awaited || j.Tracing() {
		return d
	} else if j.Read(flow.EthType, flow.IPProto); j.Key.Type() != packet.TypeIPv4 || j.Key.Proto() != packet.ProtoUDP {
		return d
	}
	j.Once = true
	if d = dhcpOf(j.Query); d.client != client {
		return dhcp{}
	}
	return d
}

// watchServer looks at a frame from a host here.
func (c *Core) watchServer(j *journey) {
	d := c.answerTo(j, j.to.mac)
	if !d.reply {
		return
	}
	c.servers[j.Key.In()] = &server{}
	if c.advertise(); d.leased.IsValid() && c.hosts[d.client] == nil {
		delete(c.leasing, d.client)
	}
}

// watchClient looks at a frame to a host here.
func (c *Core) watchClient(j *journey, h *host) {
	if d := c.answerTo(j, h.mac); d.leased.IsValid() {
		delete(c.leasing, h.mac)
		c.bind(h, d.leased, j.Now)
	}
}

// ageDHCP forgets servers that no longer answer, so that requests find others.
func (c *Core) ageDHCP(now time.Duration) {
	maps.DeleteFunc(c.leasing, func(_ packet.MAC, until time.Duration) bool { return now >= until })
	maps.DeleteFunc(c.servers, func(_ flow.Port, s *server) bool { return s.asked != 0 && now-s.asked > leaseWithin })
}
