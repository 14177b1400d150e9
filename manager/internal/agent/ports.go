package agent

import (
	"math"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/manager/ports"
)

// pick finds one port, or all of them for PortAny.
func (a *Agent) pick(n flow.Port) (list []ports.Status, ok bool) {
	if list = a.ports.List(); n == flow.PortAny {
		return list, true
	}
	if i := slices.IndexFunc(list, func(p ports.Status) bool { return p.Number == n }); i >= 0 {
		return list[i : i+1], true
	}
	return nil, false
}

// describe, portMod and announce run under the datapath's lock.
func (a *Agent) describe(p ports.Status) openflow.PortDesc {
	d := openflow.PortDesc{
		Number: p.Number, MAC: p.MAC, Name: p.Name, Config: a.pipeline.PortConfig(p.Number),
		Kbps: uint32(min(p.Speed*1000, math.MaxUint32)),
	}
	if !p.Up {
		d.State = openflow.LinkDown
	} else if d.Config&openflow.PortDown == 0 {
		d.State = openflow.PortLive
	}
	return d
}

func (a *Agent) portMod(m *openflow.PortMod) error {
	list, ok := a.pick(m.Port)
	switch {
	case !ok || m.Port == flow.PortAny:
		return openflow.ErrPortModBadPort
	case list[0].MAC != m.MAC:
		return openflow.ErrPortModBadAddress
	case m.Advertise != 0:
		return openflow.ErrPortModBadAdvertise
	}
	old := a.pipeline.PortConfig(m.Port)
	if config := old&^m.Mask | m.Config&m.Mask; config != old {
		a.pipeline.SetPortConfig(m.Port, config)
		a.announce(openflow.PortModified, list[0])
	}
	return nil
}

func (a *Agent) announce(reason openflow.PortReason, p ports.Status) {
	m := &openflow.PortStatus{Reason: reason, PortDesc: a.describe(p)}
	for _, c := range a.conns() {
		if c.wants(c.async.Load().PortStatus, uint8(reason)) {
			c.event(m)
		}
	}
}

func (a *Agent) portEvent(e ports.Event) {
	a.dp.Update(func() {
		switch n := e.Status.Number; e.Kind {
		case ports.Added:
			a.portAdded[n] = a.dp.Now()
			a.announce(openflow.PortAdded, e.Status)
		case ports.Changed:
			a.announce(openflow.PortModified, e.Status)
		case ports.Removed:
			a.announce(openflow.PortDeleted, e.Status)
			delete(a.portAdded, n)
			if a.pipeline.PortConfig(n) != 0 {
				a.pipeline.SetPortConfig(n, 0)
			}
		}
	})
}

// addPorts answers a multipart request about ports or their queues.
func (a *Agent) addPorts(parts *openflow.Parts, m *openflow.Request) error {
	if m.Kind == openflow.KindPorts {
		m.Port = flow.PortAny
	}
	list, ok := a.pick(m.Port)
	switch queues := m.Kind == openflow.KindQueues; {
	case !ok && queues:
		return openflow.ErrQueueBadPort
	case !ok:
		return openflow.ErrBadPort
	case queues && m.ID >= datapath.Queues && m.ID != openflow.AllQueues:
		return openflow.ErrQueueBadQueue
	}
	counts := map[flow.Port]datapath.PortStats{}
	if m.Kind == openflow.KindPortStats {
		for _, p := range a.dp.Ports() {
			counts[p.Number] = p
		}
	}
	for _, p := range list {
		var desc openflow.PortDesc
		var age time.Duration
		a.dp.Update(func() { desc, age = a.describe(p), a.dp.Now()-a.portAdded[p.Number] })
		switch n := counts[p.Number]; m.Kind {
		case openflow.KindPorts:
			parts.Add(&desc)
		case openflow.KindPortStats:
			parts.Add(&openflow.PortStats{
				Port: p.Number, Age: age, RxDropped: n.RxDropped, TxDropped: n.TxDropped,
				Rx: openflow.Counts{Packets: n.RxPackets, Bytes: n.RxBytes}, Tx: openflow.Counts{Packets: n.TxPackets, Bytes: n.TxBytes},
			})
		default:
			// The datapath counts by port, not by queue.
			unknown := openflow.Counts{Packets: openflow.Unknown, Bytes: openflow.Unknown}
			for q := range uint32(datapath.Queues) {
				if m.ID == q || m.ID == openflow.AllQueues {
					parts.Add(&openflow.QueueStats{Port: p.Number, Queue: q, Counts: unknown, Errors: openflow.Unknown, Age: age})
				}
			}
		}
	}
	return nil
}
