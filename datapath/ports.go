package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Link is the state of a port's device.
type Link struct {
	Up       bool
	MTU      int  // 0 for no limit
	Index    int  // the interface index, or 0
	Redirect bool // the device takes frames from XDP in native mode
	// PathMTU, unless 0, says that the device is a tunnel, and how much fits through it
	// unfragmented. Senders of more are told so.
	PathMTU int
	// Shut takes the port down though frames may still arrive. They count as its drops.
	Shut bool
}

type traffic struct{ packets, bytes atomic.Uint64 }

func (t *traffic) add(packets, bytes uint64) {
	t.packets.Add(packets)
	t.bytes.Add(bytes)
}

// portState outlives its device, so that counters survive a new one.
type portState struct {
	number  flow.Port
	view    atomic.Pointer[table.View]
	limit   atomic.Int32               // the longest frame to send, not counting one tag; 0 while down
	path    atomic.Pointer[tunnelPath] // nil unless it is a tunnel
	blocked atomic.Int32
	rx, tx  traffic
	dropped atomic.Uint64 // on the way out

	// Under the lock:
	device         port.Port
	lanes          []port.Lane
	lostRx, lostTx uint64 // of lanes now closed, and while the link was shut before
	shutAt         uint64 // the frames that had arrived when the link was shut
	link           Link
	dead           bool              // see SetLive
	settings       []*table.Settings // one for each hook that it has
	account        Account
	entries        int
	inserted       int         // since the last tick
	recent         table.Key   // the bits that those decisions read
	offloaded      bool        // it is on the offload device
	condemned      bool        // that device is out of control, so the port stays down
	reads          familyReads // kept only while offloaded
}

func (p *portState) maxLen() int { return int(p.limit.Load()) }

func (c *Cache) state(n flow.Port) (*portState, error) {
	if p := c.ports[n]; p != nil {
		return p, nil
	}
	if n < 1 || n > flow.MaxPort {
		return nil, fmt.Errorf("port numbers go from 1 to %d, not %d", flow.MaxPort, uint32(n))
	}
	if len(c.ports) == MaxPorts {
		return nil, fmt.Errorf("a switch has at most %d ports", MaxPorts)
	}
	p := &portState{number: n}
	c.show(p, &table.Key{})
	c.ports[n] = p
	return p, nil
}

// AddPort opens a device as port n, which is down until SetLink. If that fails
// the caller still owns the device.
func (d *Datapath) AddPort(n flow.Port, device port.Port) (err error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	var p *portState
	d.Update(func() {
		p, err = d.cache.state(n)
		if err == nil && p.device != nil {
			err = fmt.Errorf("port %d is already %s", n, p.device.Info().Name)
		}
	})
	if err != nil {
		return err
	}
	lanes := make([]port.Lane, len(d.workers))
	for i, w := range d.workers {
		w.call(func() { lanes[i], err = w.attach(p, device) })
		if err != nil {
			return errors.Join(err, d.detach(n))
		}
	}
	d.Update(func() { p.device, p.lanes = device, lanes })
	return nil
}

func (d *Datapath) detach(n flow.Port) (err error) {
	for _, w := range slices.Backward(d.workers) {
		w.call(func() { err = errors.Join(err, w.detach(n)) })
	}
	return err
}

// RemovePort closes a port's device. Its counters stay until ForgetPort.
func (d *Datapath) RemovePort(n flow.Port) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	d.SetLink(n, Link{})
	var device port.Port
	d.Update(func() {
		if p := d.cache.ports[n]; p != nil {
			p.lostRx, p.lostTx = p.lost()
			device, p.device, p.lanes = p.device, nil, nil
		}
	})
	if device == nil {
		return nil
	}
	return errors.Join(d.detach(n), device.Close())
}

func (p *portState) lost() (rx, tx uint64) {
	rx, tx = p.lostRx+p.arrivedWhileShut(), p.lostTx
	for _, lane := range p.lanes {
		receiving, sending := lane.Lost()
		rx, tx = rx+receiving, tx+sending
	}
	return rx, tx
}

func (p *portState) arrivedWhileShut() uint64 {
	if !p.link.Shut {
		return 0
	}
	return p.rx.packets.Load() - p.shutAt
}

// ForgetPort discards what is known of a removed port.
func (d *Datapath) ForgetPort(n flow.Port) {
	d.Update(func() {
		c := &d.cache
		if p := c.ports[n]; p != nil && p.device == nil {
			for host := range c.blocks {
				if host.port == n {
					c.Unblock(n, host.mac)
				}
			}
			c.Revoke(&p.account)
			delete(c.ports, n)
		}
	})
}

// SetLink records a change to a port's device, and removes the entries that
// depend on it.
func (d *Datapath) SetLink(n flow.Port, link Link) {
	d.Update(func() {
		c := &d.cache
		p := c.ports[n]
		if p == nil || p.device == nil {
			return
		}
		link.Up = link.Up && !link.Shut && !p.condemned
		if p.link == link {
			return
		}
		was, limit, index := p.carries(), 0, 0
		p.dead = p.dead && link.Up
		p.lostRx += p.arrivedWhileShut()
		p.link = link
		if link.Up {
			// Linux allows a tag's length over the MTU, even to a frame that has none.
			limit, index = min(cmp.Or(link.MTU, port.MaxFrame)+packet.EthernetLen+packet.TagLen, port.MaxFrame), link.Index
		}
		p.limit.Store(int32(limit))
		p.path.Store(newTunnelPath(link))
		if d.KernelPath() {
			if err := d.maps.SetEgress(uint32(n), index, link.Redirect); err != nil {
				d.config.Log.Warn("no kernel path toward this port", zap.Stringer("port", n), zap.Error(err))
			}
		}
		c.Revoke(&p.account)
		c.follow(p, was)
		p.shutAt = p.rx.packets.Load() // with the counts of the entries that have just gone
	})
}

func (p *portState) carries() bool { return p.link.Up && !p.dead }

// SetLive says whether anything is left at the far end of a port that has a
// carrier. To cores a dead port is down. Losing the carrier clears the mark.
func (c *Cache) SetLive(n flow.Port, live bool) {
	if p := c.ports[n]; p != nil && p.link.Up && p.dead == live {
		p.dead = !live
		c.Revoke(&p.account)
		c.follow(p, !live)
	}
}

// follow acts on a port that has begun or ceased to carry frames.
func (c *Cache) follow(p *portState, was bool) {
	up := p.carries()
	if was == up {
		return
	}
	if at, _ := slices.BinarySearch(c.up, p.number); up {
		c.up = slices.Insert(c.up, at, p.number)
	} else {
		c.up = slices.Delete(c.up, at, at+1)
	}
	c.Revoke(&c.portSet)
	c.flushPort(p)
	if core := c.datapath.core; core != nil {
		core.Port(p.number, up)
	}
}
