// Package learning is the switch core of an ordinary IEEE 802.1Q bridge: it
// learns where addresses are, and floods what it cannot place.
package learning

import (
	"cmp"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/rstp"
)

type address struct {
	vlan VLAN
	mac  packet.MAC
}

type station struct {
	port flow.Port
	// Only frames from a station keep it from ageing, so frames to it are
	// accounted apart.
	from, to datapath.Account
}

// Core is a learning switch. Its methods follow the rule of datapath.Cache.
type Core struct {
	cache    *datapath.Cache
	config   Config
	settings datapath.Account
	stations map[address]*station
	learned  map[flow.Port]int
	nextScan time.Duration
	tree     *tree // nil without the spanning tree
}

// New makes a learning switch.
func New(cache *datapath.Cache, config Config) *Core {
	c := &Core{cache: cache, stations: map[address]*station{}, learned: map[flow.Port]int{}}
	c.Configure(config)
	return c
}

// Configure changes the settings, and forgets the addresses on ports whose
// VLANs changed.
func (c *Core) Configure(config Config) {
	config.Ageing, config.AddressLimit = cmp.Or(config.Ageing, DefaultAgeing), cmp.Or(config.AddressLimit, DefaultAddressLimit)
	old := c.config.Ports
	c.config = config
	c.forgetIf(func(s *station) bool {
		was, is := old[s.port], config.Ports[s.port]
		return was.VLAN != is.VLAN || !slices.Equal(was.Trunk, is.Trunk)
	})
	c.cache.Revoke(&c.settings)
	if c.tree != nil {
		c.tree.configure()
	}
}

// Decide learns the frame's source and finds its destination.
func (c *Core) Decide(q *datapath.Query) {
	q.Read(flow.EthDst, flow.EthSrc, flow.VLANID)
	q.Use(&c.settings)
	in, src, dst := q.Key.In(), q.Key.MAC(flow.EthSrc), q.Key.MAC(flow.EthDst)
	vlan, member := c.classify(q)
	state := c.state(q, in)
	switch {
	case !src.IsStation():
		q.Drop = flow.DropBadSource
	case dst == rstp.Group && c.tree != nil:
		c.tree.take(q)
	// Otherwise BPDUs pass, so that the bridges around can see a loop through this one.
	case dst.IsLinkLocal() && dst != rstp.Group:
		q.Drop = flow.DropReserved
	case state == rstp.Discarding:
		q.Drop = flow.DropSTP
	case !member:
		q.Drop = flow.DropVLAN
	case !c.learn(q, address{vlan, src}):
		q.Drop, q.Once = flow.DropAddressLimit, true
	case state == rstp.Learning:
		q.Drop = flow.DropSTP
	default:
		q.Drop = flow.DropSamePort
		if s := c.stations[address{vlan, dst}]; s != nil {
			if q.Use(&s.to); q.Tracing() {
				q.Note("%v was learned on port %v in VLAN %d", dst, s.port, vlan)
			}
			if c.state(q, s.port) != rstp.Forwarding {
				q.Drop = flow.DropSTP
				return
			}
			c.send(q, vlan, in, []flow.Port{s.port})
			return
		}
		// Flooding to an unknown address is not kept, so learning it revokes nothing.
		if q.Once = q.Once || !dst.IsGroup(); q.Tracing() {
			q.Note("%v is not a known station, so VLAN %d is flooded", dst, vlan)
		}
		c.send(q, vlan, in, c.flooded(q))
	}
}

func (c *Core) classify(q *datapath.Query) (vlan VLAN, member bool) {
	p := c.config.Ports[q.Key.In()]
	vlan = VLAN(q.Key.Get(flow.VLANID) &^ flow.VLANPresent)
	switch {
	case p.plain():
		return vlan, true
	case q.Has(packet.ServiceTag), vlan == 0 && q.Has(packet.Stacked):
		return 0, false
	case vlan == 0:
		return p.VLAN, p.VLAN != 0
	}
	return vlan, len(p.Trunk) > 0 && (vlan == p.VLAN || p.tags(vlan))
}

func (c *Core) learn(q *datapath.Query, a address) bool {
	in, s := q.Key.In(), c.stations[a]
	if in > flow.MaxPort {
		return true // from a controller
	}
	if s == nil || s.port != in {
		if c.learned[in] >= cmp.Or(c.config.Ports[in].AddressLimit, c.config.AddressLimit) || s == nil && len(c.stations) == maxAddresses {
			return false
		}
		if q.Tracing() {
			q.Note("%v would be learned on port %v in VLAN %d", a.mac, in, a.vlan)
			return true
		}
		if s != nil {
			c.forget(a, s)
		}
		s = &station{port: in}
		c.stations[a] = s
		c.learned[in]++
	}
	q.Use(&s.from)
	return true
}

// send serves the ports that want a tag, then those that want none.
func (c *Core) send(q *datapath.Query, vlan VLAN, in flow.Port, ports []flow.Port) {
	tagged := q.Key.Any(flow.VLANID)
	right := q.Key.Get(flow.VLANID) == uint64(vlan)|flow.VLANPresent
	for _, out := range ports {
		if p := c.config.Ports[out]; out != in && p.tags(vlan) {
			if !tagged {
				q.Do(flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)})
			}
			if !right {
				q.Do(flow.SetNumber(flow.VLANID, uint64(vlan)|flow.VLANPresent))
			}
			tagged, right = true, true
			q.Do(flow.Output(out))
		}
	}
	for _, out := range ports {
		p := c.config.Ports[out]
		if out == in || !p.bare(vlan) {
			continue
		}
		// Without its outer tag, a frame would pass for one of its inner tag's VLAN.
		if len(p.Trunk) > 0 && q.Has(packet.Stacked) {
			q.Drop = flow.DropVLAN
			continue
		}
		if tagged && vlan != 0 {
			q.Do(flow.Action{Op: flow.OpPopVLAN})
			tagged = false
		}
		q.Do(flow.Output(out))
	}
}

// Port forgets the addresses behind a port that went down, and tells the
// spanning tree.
func (c *Core) Port(n flow.Port, up bool) {
	if !up {
		c.forgetPort(n)
	}
	if c.tree != nil {
		c.tree.port(n, up)
	}
}

func (c *Core) forgetPort(n flow.Port) {
	if c.learned[n] > 0 {
		c.forgetIf(func(s *station) bool { return s.port == n })
	}
}

// Tick ages addresses out, and runs the spanning tree's timers.
func (c *Core) Tick(now time.Duration) {
	if c.tree != nil {
		c.tree.tick(now)
	}
	if now >= c.nextScan {
		c.nextScan = now + min(c.config.Ageing/8, 10*time.Second)
		c.forgetIf(func(s *station) bool { return now-s.from.Used > c.config.Ageing })
	}
}

func (c *Core) forgetIf(gone func(*station) bool) {
	for a, s := range c.stations {
		if gone(s) {
			c.forget(a, s)
		}
	}
}

func (c *Core) forget(a address, s *station) {
	c.cache.Revoke(&s.from)
	c.cache.Revoke(&s.to)
	c.learned[s.port]--
	delete(c.stations, a)
}

// Host is a learned address.
type Host struct {
	MAC    packet.MAC `json:"mac"`
	VLAN   VLAN       `json:"vlan"`
	Port   flow.Port  `json:"port"`
	IdleMS int64      `json:"idle_ms"`
}

// Hosts lists the learned addresses in order.
func (c *Core) Hosts() []Host {
	list, now := make([]Host, 0, len(c.stations)), c.cache.Now()
	for a, s := range c.stations {
		list = append(list, Host{a.mac, a.vlan, s.port, (now - s.from.Used).Milliseconds()})
	}
	slices.SortFunc(list, func(a, b Host) int { return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), a.MAC.Compare(b.MAC)) })
	return list
}
