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

// tree runs RSTP for a Core, and is its rstp.Relay.
type tree struct {
	core     *Core
	bridge   *rstp.Bridge
	address  packet.MAC
	gates    map[flow.Port]*gate // the ports that are up
	devices  map[flow.Port]Device
	open     []flow.Port      // those that forward, in order
	openSet  datapath.Account // for answers that rest on open, or on a port being down
	nextTick time.Duration
}

type gate struct {
	state   rstp.State
	account datapath.Account
}

// Device is what the spanning tree uses of a port's interface.
type Device struct {
	MAC   packet.MAC
	Speed int // in Mbit/s, or 0 if unknown
}

// StartSTP turns the spanning tree on. Call it before the core is put to use.
func (c *Core) StartSTP(priority uint16, address packet.MAC) {
	c.tree = &tree{core: c, address: address, gates: map[flow.Port]*gate{}}
	c.tree.bridge = rstp.New(rstp.NewBridgeID(priority, address), c.tree)
}

// SetDevices describes the ports' interfaces, after StartSTP.
func (c *Core) SetDevices(devices map[flow.Port]Device) {
	c.tree.devices = devices
	c.tree.configure()
}

// STP describes the spanning tree, after StartSTP.
func (c *Core) STP() rstp.Status { return c.tree.bridge.Status() }

func (t *tree) configure() {
	for n := range t.gates {
		t.enable(n)
	}
}

func (t *tree) enable(n flow.Port) {
	config := t.core.config.Ports[n].PortConfig
	config.Cost = cmp.Or(config.Cost, rstp.Cost(t.devices[n].Speed))
	t.bridge.Enable(n, config)
}

func (t *tree) port(n flow.Port, up bool) {
	if known := t.gates[n] != nil; up && !known {
		t.gates[n] = &gate{state: rstp.Discarding}
		t.enable(n)
	} else if !up && known {
		t.SetState(n, rstp.Discarding)
		delete(t.gates, n)
		t.bridge.Disable(n)
	}
}

// tick does not make up for a stall, in which the neighbors went unheard.
func (t *tree) tick(now time.Duration) {
	if now >= t.nextTick {
		t.nextTick = max(t.nextTick, now-time.Second/2) + time.Second
		t.bridge.Tick()
	}
}

// take consumes a frame to the bridges' group address.
func (t *tree) take(q *datapath.Query) {
	q.Drop, q.Once = flow.DropReserved, true
	if q.Tracing() {
		q.Note("the spanning tree takes frames to %v", rstp.Group)
	} else if m, ok := rstp.Parse(q.Frame); ok {
		t.bridge.Receive(q.Key.In(), m)
	}
}

// state is a port's state, on which the answer then rests. Without a tree, and
// for reserved ports, it is Forwarding.
func (c *Core) state(q *datapath.Query, n flow.Port) rstp.State {
	if c.tree == nil || n > flow.MaxPort {
		return rstp.Forwarding
	}
	g := c.tree.gates[n]
	if g == nil {
		q.Use(&c.tree.openSet)
		return rstp.Discarding
	}
	if q.Use(&g.account); g.state != rstp.Forwarding && q.Tracing() {
		q.Note("in the spanning tree, port %v is %s", n, g.state)
	}
	return g.state
}

// flooded lists the ports that a flood may use.
func (c *Core) flooded(q *datapath.Query) []flow.Port {
	if c.tree == nil {
		return q.Ports()
	}
	q.Use(&c.tree.openSet)
	return c.tree.open
}

func (t *tree) SetState(n flow.Port, s rstp.State) {
	g := t.gates[n]
	g.state = s
	t.core.cache.Revoke(&g.account)
	switch at, was := slices.BinarySearch(t.open, n); {
	case was == (s == rstp.Forwarding):
		return
	case was:
		t.open = slices.Delete(t.open, at, at+1)
	default:
		t.open = slices.Insert(t.open, at, n)
	}
	t.core.cache.Revoke(&t.openSet)
}

func (t *tree) Flush(n flow.Port) { t.core.forgetPort(n) }

func (t *tree) Send(n flow.Port, m rstp.BPDU) {
	t.core.cache.Send(n, m.Frame(cmp.Or(t.devices[n].MAC, t.address)))
}
