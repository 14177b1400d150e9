package fabric

import (
	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
)

// A link between switches must not pass for a host's, or broadcasts would loop
// through it. Neighbors may take long to shake hands, or refuse each other, so
// every port also sends beacons. A port that hears one serves no hosts, and a
// new port carries no broadcast until beacons have had time to cross.
//
// The timers count ticks, so that a stalled process does not open a port.
const (
	youngTicks  = 3
	beaconTicks = 4
	barredTicks = 14

	kindBeacon = 0x91
	beaconLen  = packet.EthernetLen + 4
)

var beaconGroup = packet.MAC{0x03, 'W', 'e', 'i', 'r', 0x03}

type port struct {
	up                   bool
	young, barred, quiet int // ticks until it is settled, may serve hosts, and sends a beacon
	answered             bool
	hosts                int
	account              datapath.Account
}

func (c *Core) port(n flow.Port) *port {
	if c.ports[n] == nil {
		c.ports[n] = &port{young: youngTicks}
	}
	return c.ports[n]
}

// Port forgets the hosts behind a port that went down, and tests one that came up.
func (c *Core) Port(n flow.Port, up bool) {
	c.mesh.Port(n, up)
	p := c.port(n)
	p.up, p.young, p.barred, p.answered = up, youngTicks, 0, false
	if c.changed(p); up {
		c.beacon(n, true)
	} else {
		c.vacate(n)
	}
	c.advertise()
}

func (c *Core) changed(p *port) {
	c.cache.Revoke(&p.account)
	c.cache.Revoke(&c.edges)
}

// vacate keeps the addresses of middleboxes, since frames for a dead one must
// still come here to be redirected.
func (c *Core) vacate(n flow.Port) {
	if delete(c.servers, n); c.ports[n].hosts == 0 {
		return
	}
	for _, h := range c.hosts {
		if h.port == n && (c.ports[n].up || !chain.Assigned(h.mac)) {
			c.forget(h)
		}
	}
}

func (c *Core) beacon(n flow.Port, wantAnswer bool) {
	frame := be.AppendUint16(append(packet.AppendEthernet(nil, beaconGroup, c.mesh.ID(), packet.TypeWeir), kindBeacon), uint16(n))
	if frame = append(frame, make([]byte, packet.MinFrame-len(frame))...); wantAnswer {
		frame[beaconLen-1] = 1
	}
	c.cache.Send(n, frame)
}

func (c *Core) hearBeacon(q *datapath.Query) {
	in, e := q.Key.In(), packet.Ethernet(q.Frame)
	if q.Once = true; len(e) < beaconLen || e.Type() != packet.TypeWeir || e.Payload()[0] != kindBeacon || in > flow.MaxPort {
		q.Drop = flow.DropReserved
		return
	}
	if mesh.Consume(q); q.Tracing() {
		q.Note("it is a switch's beacon")
		return
	}
	p := c.port(in)
	if e[beaconLen-1] != 0 && !p.answered {
		p.answered = true
		c.beacon(in, false)
	}
	// Of this switch's own ports on one segment, the lowest serves it.
	if e.Src() == c.mesh.ID() && flow.Port(be.Uint16(e.Payload()[1:])) > in {
		return
	}
	if p.barred == 0 {
		c.changed(p)
		c.vacate(in)
	}
	p.barred = barredTicks
}

func (c *Core) tickPorts() {
	for n, p := range c.ports {
		if !p.up {
			continue
		}
		if p.young == 1 || p.barred == 1 {
			c.changed(p)
		}
		p.young, p.barred, p.answered = max(p.young-1, 0), max(p.barred-1, 0), false
		if p.quiet--; p.young > 0 || p.quiet <= 0 {
			p.quiet = beaconTicks
			c.beacon(n, p.young > 0)
		}
	}
}

// advertise tells the other switches of the groups and DHCP servers here.
func (c *Core) advertise() {
	var tags []mesh.Tag
	for n, p := range c.ports {
		if !p.up || p.young > 0 || p.barred > 0 || c.mesh.Facing(nil, n) {
			continue
		}
		group := mesh.Tag(c.group(n))
		if tags = append(tags, group); c.config.Ports[n].DHCPServer {
			tags = append(tags, namedServer|group)
		} else if c.servers[n] != nil {
			tags = append(tags, seenServer|group)
		}
	}
	c.mesh.SetTags(tags)
}
