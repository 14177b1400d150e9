// Package ofdpa offloads flows to a Broadcom switch ASIC, as the OpenFlow 1.3
// controller of its OF-DPA agent. A flow is an entry of the Policy ACL table
// that names an L2 group. Other frames are trapped to the CPU, where the
// platform's driver delivers them on an interface named like their port.
package ofdpa

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

var info = offload.Info{
	Name: "ofdpa",
	// An agent does not tell what the table holds. One that has less room says so
	// when it is full.
	Capacity: 2048,
	IPv4:     offload.Family{Can: offload.AllFields},
	// Every flow matches MAC addresses, and only the BCM56850 can match IPv6
	// addresses in the same rule.
	IPv6: offload.Family{Can: offload.AllFields &^ (offload.IPSrc | offload.IPDst)},
}

type installed struct {
	entry  *openflow.FlowMod
	groups []openflow.GroupID // each refers to the one before
	last   openflow.Counts
}

func (f *installed) advance(now openflow.Counts) offload.Counts {
	last := f.last
	if f.last = now; now.Packets < last.Packets || now.Bytes < last.Bytes || now.Packets == openflow.Unknown || now.Bytes == openflow.Unknown {
		return offload.Counts{}
	}
	return offload.Counts{Packets: now.Packets - last.Packets, Bytes: now.Bytes - last.Bytes}
}

type device struct {
	address  string
	agent    *agent
	ports    map[offload.PortNumber]flow.Port // the ASIC's numbers
	admitted map[flow.Port]bool               // those that have all their entries
	flows    map[offload.ID]*installed
	users    map[openflow.GroupID]int
}

// Open connects to the agent at HOST:PORT or unix:PATH, and removes the entries
// of an earlier run and all groups.
func Open(address string) (offload.Device, error) {
	a, err := dial(address)
	if err != nil {
		return nil, err
	}
	d := &device{address: address, agent: a, admitted: map[flow.Port]bool{}, flows: map[offload.ID]*installed{}, users: map[openflow.GroupID]int{}}
	if err := d.wipe(); err != nil {
		a.conn.Close()
		return nil, err
	}
	return d, nil
}

func (d *device) Info() offload.Info { return info }

func (d *device) SetPorts(ports []offload.Port) (own []offload.PortNumber, err error) {
	found := map[offload.PortNumber]flow.Port{}
	err = d.agent.do(func(r *openflow.Reply) {
		for _, desc := range r.Ports {
			at := slices.IndexFunc(ports, func(p offload.Port) bool { return p.Name == desc.Name })
			if at >= 0 && desc.Number != 0 && desc.Number <= maxPort {
				found[ports[at].Number] = desc.Number
			}
		}
	}, &openflow.Request{Kind: openflow.KindPorts})
	if err != nil {
		return nil, err
	}
	d.ports = found
	return slices.Sorted(maps.Keys(found)), d.admitPorts()
}

// admitPorts gives entries to the ports that lack them, and takes them from those
// that have left. After a failure, the next call makes up for what is missing.
func (d *device) admitPorts() error {
	wanted := slices.Sorted(maps.Values(d.ports))
	for port := range d.admitted {
		if slices.Contains(wanted, port) {
			continue
		}
		delete(d.admitted, port)
		if err := d.agent.do(nil, deletePortEntries(port)...); err != nil {
			return err
		}
	}
	for _, port := range wanted {
		if d.admitted[port] {
			continue
		}
		if err := d.agent.do(nil, portEntries(port)...); err != nil {
			return err
		}
		if err := d.agent.do(nil, untaggedEntry(port)); err != nil {
			return err
		}
		d.admitted[port] = true
	}
	return nil
}

func (d *device) Install(id offload.ID, f offload.Flow) error {
	if err := check(f); err != nil {
		return err
	}
	if d.ports[f.Match.In] == 0 || f.Out != 0 && d.ports[f.Out] == 0 {
		return fmt.Errorf("%w: a port that is not the ASIC's", offload.ErrUnsupported)
	}
	if len(d.flows) >= info.Capacity {
		return offload.ErrFull
	}
	added := new(installed)
	group, err := d.output(added, f)
	if err == nil {
		added.entry = aclEntry(id, f, d.ports[f.Match.In], group)
		err = d.agent.do(nil, added.entry)
	}
	if err == nil {
		d.flows[id] = added
		return nil
	}
	var r refusal
	if !errors.As(err, &r) {
		return err
	}
	if err := d.release(added); err != nil {
		return err
	}
	if r.cause == openflow.ErrFlowTableFull || r.cause == openflow.ErrOutOfGroups {
		return fmt.Errorf("%w: %w", offload.ErrFull, err)
	}
	return fmt.Errorf("%w: %w", offload.ErrUnsupported, err)
}

// output makes the groups that a flow leaves by, and returns the first on its way.
func (d *device) output(user *installed, f offload.Flow) (openflow.GroupID, error) {
	if f.Out == 0 {
		return 0, nil
	}
	_, vlan := vlans(f)
	last, actions := interfaceGroup{vlan, d.ports[f.Out]}, rewrites(f)
	if err := d.hold(user, last.id(), last); err != nil || actions == nil {
		return last.id(), err
	}
	id := rewriteGroups
	for d.users[id] != 0 {
		id++
	}
	return id, d.hold(user, id, addGroup(id, append(actions, toGroup(last.id()))))
}

func (d *device) hold(user *installed, id openflow.GroupID, add openflow.Appender) error {
	if d.users[id] == 0 {
		if err := d.agent.do(nil, add); err != nil {
			return err
		}
	}
	d.users[id]++
	user.groups = append(user.groups, id)
	return nil
}

func (d *device) release(user *installed) error {
	for _, id := range slices.Backward(user.groups) {
		if d.users[id]--; d.users[id] == 0 {
			delete(d.users, id)
			if err := d.agent.do(nil, deleteGroup(id)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *device) Remove(id offload.ID) (counts offload.Counts, err error) {
	f := d.flows[id]
	if f == nil {
		return counts, fmt.Errorf("flow %d is not installed", id)
	}
	only := f.entry.Filter
	only.CookieMask = math.MaxUint64
	if err := d.read(only, func(_ offload.ID, c offload.Counts) { counts = c }); err != nil {
		return counts, err
	}
	if err := d.agent.do(nil, &openflow.FlowMod{Command: openflow.FlowDeleteStrict, Filter: only, Priority: f.entry.Priority}); err != nil {
		return counts, err
	}
	delete(d.flows, id)
	return counts, d.release(f)
}

func (d *device) Counters(report func(offload.ID, offload.Counts)) error {
	return d.read(marked(aclTable, flowCookie), report)
}

func (d *device) read(filter openflow.Filter, report func(offload.ID, offload.Counts)) error {
	return d.agent.do(func(r *openflow.Reply) {
		for i := range r.Flows {
			stats := &r.Flows[i]
			id := offload.ID(stats.Cookie ^ flowCookie)
			if f := d.flows[id]; f != nil && stats.Counts != f.last {
				report(id, f.advance(stats.Counts))
			}
		}
	}, &openflow.Request{Kind: openflow.KindFlows, Filter: filter})
}

// Flush connects anew if it must. The agent may then have restarted, so the
// ports' entries are made again.
func (d *device) Flush() error {
	if err := d.removeFlows(); !d.agent.broken {
		return err
	}
	d.agent.conn.Close()
	a, err := dial(d.address)
	if err != nil {
		return err
	}
	d.agent = a
	return cmp.Or(d.wipe(), d.admitPorts())
}

func (d *device) removeFlows() error {
	clear(d.flows)
	clear(d.users)
	return cmp.Or(d.agent.do(nil, deleteMarked(aclTable, flowCookie)), d.agent.deleteGroups())
}

func (d *device) wipe() error {
	clear(d.admitted)
	return cmp.Or(d.removeFlows(), d.agent.do(nil, deleteMarked(vlanTable, portCookie), deleteMarked(aclTable, portCookie)))
}

func (d *device) Close() error {
	err := d.Flush()
	if err == nil {
		err = d.wipe()
	}
	d.agent.conn.Close()
	return err
}
