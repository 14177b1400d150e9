// Package tc is the port backend for devices whose frames are socket buffers
// already: veth, tap, bond, VLAN, VXLAN, and cards without XDP.
//
// A program on the device's tc ingress hook forwards the frames that hit, with
// their offloads intact. It sends the others to a tap device of the switch's own,
// where each port has one queue for each worker. The kernel finishes what that
// tap cannot take, such as SCTP and segments in tunnels, and the lane cuts plain TCP.
// bpf/lib/tap.h is the kernel's half. Workers send through a packet socket each.
//
// A port therefore holds no buffers while it is silent, and one whose queue is
// full takes nothing from another.
package tc

import (
	"errors"
	"fmt"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/packetsock"
	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/netdev"
)

// Hub holds what the tc ports of a datapath share. It and its ports' Close must not
// be used concurrently.
type Hub struct {
	programs *bpfload.TC
	taps     []*tap
	fresh    int   // slots from here on were never used
	free     []int // slots that no running program can still see
	retired  []int // and those that one may
	workers  []*common
}

// NewHub takes over the programs, and makes the first tap.
func NewHub(programs *bpfload.TC) (*Hub, error) {
	h := &Hub{programs: programs}
	for range programs.Workers {
		sender, err := packetsock.NewSender()
		if err != nil {
			return nil, errors.Join(err, h.Close())
		}
		h.workers = append(h.workers, &common{sender: sender})
	}
	if err := h.addTap(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Hub) addTap() error {
	t, err := newTap(h.programs, len(h.taps)*bpfload.TapQueues)
	if err == nil {
		h.taps = append(h.taps, t)
	}
	return err
}

// Close removes the taps. The ports must be closed.
func (h *Hub) Close() (err error) {
	for _, t := range h.taps {
		err = errors.Join(err, t.close())
	}
	for _, w := range h.workers {
		err = errors.Join(err, w.sender.Close())
	}
	h.programs.Close()
	return err
}

// Mend undoes what somebody has done to the taps. After an error the Hub and its ports
// must be made anew.
func (h *Hub) Mend(changes netdev.Changes) (err error) {
	for _, t := range h.taps {
		if _, touched := changes.ByIndex[t.index]; touched || changes.All {
			err = errors.Join(err, t.raise())
		}
	}
	return err
}

// takeSlot finds a slot whose queues are open and empty.
func (h *Hub) takeSlot() (*Port, error) {
	if len(h.free) == 0 && len(h.retired) > 0 {
		if err := h.programs.Quiesce(); err != nil {
			return nil, fmt.Errorf("waiting for the tc program: %w", err)
		}
		h.free, h.retired = h.retired, nil
	}
	if len(h.free) == 0 {
		if h.fresh == len(h.programs.Slots) {
			return nil, fmt.Errorf("the tc program serves at most %d ports", h.fresh)
		}
		h.free = append(h.free, h.fresh)
		h.fresh++
	}
	slot, workers := h.free[0], h.programs.Workers
	onTap, first := slot/h.programs.PortsPerTap(), slot%h.programs.PortsPerTap()*workers
	if onTap == len(h.taps) {
		if err := h.addTap(); err != nil {
			return nil, err
		}
	}
	t := h.taps[onTap]
	if err := t.grow(first + workers); err != nil {
		return nil, err
	}
	h.free = h.free[1:]
	p := &Port{hub: h, number: slot, slot: &h.programs.Slots[slot], descriptors: t.queues[first:][:workers], queues: h.programs.Queues[t.first+first:][:workers]}
	p.slot.Tap, p.slot.FirstQueue = uint32(t.index), uint32(t.first+first)
	p.empty()
	return p, nil
}

// Port is a device with the tc program attached.
type Port struct {
	hub         *Hub
	name        string
	index       int
	number      int // of its slot
	slot        *bpfload.Slot
	descriptors []int // of its tap queues, by worker
	queues      []bpfload.Queue
	release     func()
	hook        *netdev.Ingress
}

// Attach makes a port of a device. steer is Datapath.Steer for the port's number.
func (h *Hub) Attach(name string, index int, steer func(settings []byte) (release func(), err error)) (*Port, error) {
	p, err := h.takeSlot()
	if err != nil {
		return nil, err
	}
	p.name, p.index = name, index
	p.sendTo(index)
	if p.release, err = steer(p.slot.Settings[:]); err == nil {
		err = h.programs.Ports.Put(uint32(index), uint32(p.number))
	}
	if err == nil {
		p.hook, err = netdev.AttachIngress(index, h.programs.Gate)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Port) sendTo(index int) {
	for i := range p.queues {
		p.queues[i].Port.Store(uint32(index))
	}
}

// empty discards the frames and counts that the slot holds.
func (p *Port) empty() {
	p.slot.Dropped.Store(0)
	for i, fd := range p.descriptors {
		drain(fd)
		p.queues[i].Taken.Store(p.queues[i].Queued.Load())
		p.queues[i].Dropped.Store(0)
	}
}

// Mend attaches the program again, if removing a qdisc or filter has taken it away.
func (p *Port) Mend() error { return p.hook.Mend() }

// Info implements port.Port. The hook sees the device as one queue.
func (p *Port) Info() port.Info { return port.Info{Name: p.name, Backend: "tc", Queues: 1} }

// Open implements port.Port. Flows are spread over the workers by their hash.
func (p *Port) Open(pool *port.Pool, worker, workers int) (port.Lane, error) {
	if workers != len(p.queues) {
		return nil, fmt.Errorf("%s: the tc program was loaded for %d workers, not %d", p.name, len(p.queues), workers)
	}
	l := &lane{pool: pool, fd: p.descriptors[worker], queue: &p.queues[worker], index: p.index, common: p.hub.workers[worker]}
	if worker == 0 {
		l.slot = p.slot
	}
	return l, nil
}

// Close detaches the program. It may be called again.
func (p *Port) Close() (err error) {
	h := p.hub
	if h == nil {
		return nil
	}
	if p.hook != nil {
		err = p.hook.Close()
	}
	_ = h.programs.Ports.Delete(uint32(p.index)) // absent if Attach failed early
	if p.release != nil {
		p.release()
	}
	p.sendTo(0)
	p.empty()
	h.retired, p.hub = append(h.retired, p.number), nil
	return err
}
