package datapath

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// PortStats counts a port's frames, those of the kernel path included.
type PortStats struct {
	Number    flow.Port `json:"-"`
	RxPackets uint64    `json:"rx_packets"`
	RxBytes   uint64    `json:"rx_bytes"`
	RxDropped uint64    `json:"rx_dropped"`
	TxPackets uint64    `json:"tx_packets"`
	TxBytes   uint64    `json:"tx_bytes"`
	TxDropped uint64    `json:"tx_dropped"`
}

// CountUnsent names a source of the frames that a port's qdisc or driver refused once
// the switch had sent them. Each call of take returns those since the one before.
func (d *Datapath) CountUnsent(take func() map[flow.Port]uint64) { d.unsent.Store(&take) }

func (d *Datapath) collectUnsent() {
	take := d.unsent.Load()
	if take == nil {
		return
	}
	unsent := (*take)()
	d.Update(func() {
		for n, frames := range unsent {
			d.drops[flow.DropNotSent].Add(frames)
			if p := d.cache.ports[n]; p != nil {
				p.dropped.Add(frames)
			}
		}
	})
}

// Ports gives each port's counts as of the last Harvest, in order.
func (d *Datapath) Ports() (list []PortStats) {
	d.collectUnsent()
	d.Update(func() {
		for _, n := range slices.Sorted(maps.Keys(d.cache.ports)) {
			p := d.cache.ports[n]
			rx, tx := p.lost()
			list = append(list, PortStats{n, p.rx.packets.Load(), p.rx.bytes.Load(), rx, p.tx.packets.Load(), p.tx.bytes.Load(), tx + p.dropped.Load()})
		}
	})
	return list
}

// Stats describes the datapath as a whole.
type Stats struct {
	KernelPackets  uint64            `json:"kernel_packets"`
	WorkerPackets  uint64            `json:"worker_packets"`
	Decisions      uint64            `json:"decisions"`
	Evictions      uint64            `json:"evictions"`
	Flows          int               `json:"flows"`
	Capacity       int               `json:"capacity"`
	BlockedHosts   int               `json:"blocked_hosts"`
	Workers        int               `json:"workers"`
	Buffers        int               `json:"buffers"`
	MissingBuffers int               `json:"missing_buffers"`
	Drops          map[string]uint64 `json:"drops"`
}

// Stats harvests and reports.
func (d *Datapath) Stats() Stats {
	d.Harvest()
	d.collectUnsent()
	s := Stats{Capacity: d.config.Flows, Workers: len(d.workers), Drops: map[string]uint64{}}
	for _, w := range d.workers {
		w.call(func() {
			s.WorkerPackets += w.handled.Load()
			s.Buffers += w.pool.Size()
			s.MissingBuffers += w.pool.Size() - w.pool.Free()
			for _, l := range w.lanes {
				s.MissingBuffers -= l.Held() + l.queued
			}
		})
	}
	for reason := flow.NoDrop + 1; reason < flow.Drops; reason++ {
		s.Drops[reason.String()] = d.drops[reason].Load()
	}
	d.Update(func() {
		c := &d.cache
		s.KernelPackets, s.Decisions, s.Evictions = c.kernelPackets, c.decisions, c.evictions
		s.Flows, s.BlockedHosts = c.table.Len(), len(c.blocks)
		s.Drops[flow.DropFragment.String()] += c.fragments.Expired
	})
	return s
}

// Flow describes an entry of the flow table.
type Flow struct {
	Match   string `json:"match"`
	Actions string `json:"actions"`
	Kernel  bool   `json:"kernel_path"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	IdleMS  uint32 `json:"idle_ms"`
}

func (p *plan) String() string {
	if p.drop != flow.NoDrop {
		return "drop:" + p.drop.String()
	}
	words := make([]string, len(p.actions))
	for i, a := range p.actions {
		if words[i] = a.String(); a.Op == flow.OpHook {
			if named, ok := p.hooks[a.Arg].(fmt.Stringer); ok {
				words[i] = named.String()
			}
		}
	}
	return strings.Join(words, ",")
}

// Flows lists up to limit entries.
func (d *Datapath) Flows(limit int) []Flow {
	d.Harvest()
	list, c := []Flow{}, &d.cache
	for id, more := table.ID(1), true; more && len(list) < limit; id++ {
		d.Update(func() {
			if more = id < c.table.End(); !more || !c.table.At(id).Live() {
				return
			}
			e := c.table.At(id)
			var m flow.Match
			copy(m.Key[:], e.Key[:])
			copy(m.Mask[:], c.ports[flow.Port(e.In)].view.Load().Mask[:])
			m.With(flow.InPort, uint64(e.In))
			list = append(list, Flow{m.String(), c.plans[id].String(), e.Verb != table.ToWorkers, c.totals[id].packets, c.totals[id].bytes, millis(d.Now()) - e.Used})
		})
	}
	return list
}

// Trace says what would happen to a frame, and why.
type Trace struct {
	Frame   string      `json:"frame"`
	Steps   []string    `json:"steps"`
	Actions string      `json:"actions"`
	Outputs []flow.Port `json:"outputs"`
	Cached  bool        `json:"cached"`
	Kernel  bool        `json:"kernel_path"`
}

// Trace decides for a frame as for one that arrived, and changes nothing.
func (d *Datapath) Trace(in flow.Port, frame []byte) (t Trace, err error) {
	d.Update(func() {
		c, q := &d.cache, &Query{tracing: true, notes: []string{}}
		p := c.ports[in]
		if p == nil || len(frame) < packet.EthernetLen {
			err = fmt.Errorf("a trace needs a whole Ethernet header and a port of this switch; port %v, %d bytes", in, len(frame))
			return
		}
		var l packet.Layout
		l.Parse(frame, d.flags.Load()&table.Unwrap != 0)
		q.Key.Extract(frame, &l, in)
		key := q.Key
		c.ask(q, frame, func(q *Query) {
			switch {
			case !p.carries():
				q.Drop = flow.DropPortDown
			case c.table.Blocked(in, packet.Ethernet(frame).Src()) != nil:
				q.Drop = flow.DropBlocked
			default:
				c.decide(q)
			}
		})
		q.Key = key
		t = Trace{Frame: key.Describe(), Steps: q.notes, Actions: q.plan().String(), Outputs: []flow.Port{}, Cached: !q.Once && q.Reads.Cacheable()}
		t.Kernel = t.Cached && d.KernelPath() && c.shortcut(q).Verb != table.ToWorkers
		for _, a := range q.Actions {
			if a.Op == flow.OpOutput {
				t.Outputs = append(t.Outputs, flow.Port(a.Arg))
			}
		}
	})
	return t, err
}
