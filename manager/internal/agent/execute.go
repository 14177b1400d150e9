package agent

import (
	"math"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/openflow"
)

// maxRun is the most changes for one turn at the datapath's lock. They share
// one pass over the flow table, and misses wait meanwhile.
const maxRun = 256

type request struct {
	message openflow.Message
	body    any
}

// execute applies requests in order, until there will be no more.
func (c *Conn) execute() {
	var run []request
	for c.ctx.Err() == nil {
		messages, more := c.requests.take()
		if !more {
			return
		} else if len(messages) == 0 {
			<-c.requests.wake
			continue
		}
		c.heard.Store(true) // the reader may be waiting for us, not for the peer
		for len(messages) > 0 && c.ctx.Err() == nil {
			m := openflow.First(messages)
			messages = messages[len(m):]
			body, err := openflow.DecodeRequest(m)
			switch body.(type) {
			case *openflow.FlowMod, *openflow.GroupMod, *openflow.MeterMod, *openflow.PacketOut:
				run = append(run, request{m, body})
				if len(run) == maxRun {
					run = c.apply(run)
				}
				continue
			}
			run = c.apply(run)
			c.replies.wait()
			if err == nil {
				err = c.answer(m.XID(), body)
			}
			if err != nil {
				c.refuse(m, err)
			}
		}
		run = c.apply(run)
	}
}

// apply makes a run of changes, and returns it emptied.
func (c *Conn) apply(run []request) []request {
	if len(run) == 0 {
		return run
	}
	c.replies.wait()
	c.agent.dp.Update(func() {
		for _, r := range run {
			if err := c.change(r.body); err != nil {
				c.refuse(r.message, err)
			}
		}
	})
	clear(run)
	return run[:0]
}

// mayChange returns the error for a connection that may only read.
func (c *Conn) mayChange() error {
	switch {
	case c.Role() == openflow.RoleSlave:
		return openflow.ErrIsSlave
	case c.options.Passive && c.agent.readOnly:
		return openflow.ErrNotPermitted
	}
	return nil
}

// change runs under the datapath's lock, as changes of role do, so a deposed
// master changes nothing after its successor has its reply.
func (c *Conn) change(body any) error {
	if err := c.mayChange(); err != nil {
		return err
	}
	switch a := c.agent; m := body.(type) {
	case *openflow.FlowMod:
		a.flowMods.Add(1)
		return a.pipeline.FlowMod(m)
	case *openflow.GroupMod:
		return a.pipeline.GroupMod(m)
	case *openflow.MeterMod:
		return a.pipeline.MeterMod(m)
	case *openflow.PacketOut:
		return a.pipeline.PacketOut(m)
	case *openflow.PortMod:
		return a.portMod(m)
	}
	return nil // a table-mod, which sets nothing
}

func (c *Conn) answer(xid uint32, body any) (err error) {
	switch a := c.agent; m := body.(type) {
	case openflow.Type:
		c.replies.put(c.bare(m), xid)
	case *openflow.Request:
		return c.multipart(xid, m)
	case *openflow.PortMod, *openflow.TableMod:
		a.dp.Update(func() { err = c.change(m) })
	case *openflow.SwitchConfig:
		a.dp.Update(func() { err = c.configure(m) })
	case *openflow.RoleMessage:
		a.dp.Update(func() { err = c.setRole(xid, m) })
	case *openflow.Async:
		c.async.Store(m)
	case *openflow.QueueConfig:
		list, ok := a.pick(m.Port)
		if !ok {
			return openflow.ErrQueueBadPort
		}
		for _, p := range list {
			m.Ports = append(m.Ports, p.Number)
		}
		m.Queues = datapath.Queues
		c.replies.put(m, xid)
	case *openflow.Experimenter:
		if c.options.Experimenter == nil {
			return openflow.ErrBadExperimenter
		}
		return c.options.Experimenter(c, xid, m)
	}
	return err
}

// bare answers a request that has no body.
func (c *Conn) bare(t openflow.Type) openflow.Appender {
	switch a := c.agent; t {
	case openflow.TypeFeaturesRequest:
		return &openflow.Features{DatapathID: a.config.DatapathID, Tables: openflow.Tables, Capabilities: openflow.Capabilities}
	case openflow.TypeGetConfigRequest:
		reply := &openflow.SwitchConfig{Reply: true, MissLen: c.missLen}
		a.dp.Update(func() { reply.DropFragments = a.dropFragments })
		return reply
	case openflow.TypeGetAsyncRequest:
		reply := *c.async.Load()
		reply.Reply = true
		return &reply
	default:
		a.dp.Barrier()
		return openflow.TypeBarrierReply
	}
}

func (c *Conn) configure(m *openflow.SwitchConfig) error {
	if a := c.agent; m.DropFragments != a.dropFragments {
		if err := c.mayChange(); err != nil {
			return err
		}
		a.dropFragments = m.DropFragments
		a.pipeline.SetDropFragments(m.DropFragments)
	}
	c.missLen = m.MissLen
	return nil
}

func (c *Conn) setRole(xid uint32, m *openflow.RoleMessage) error {
	a := c.agent
	if m.Role == openflow.RoleMaster || m.Role == openflow.RoleSlave {
		if c.options.Passive && a.readOnly { // it could depose the controller
			return openflow.ErrNotPermitted
		}
		if a.hasGeneration && int64(m.Generation-a.generation) < 0 {
			return openflow.ErrRoleStale
		}
		a.generation, a.hasGeneration = m.Generation, true
	}
	if m.Role == openflow.RoleMaster {
		for _, other := range a.conns() {
			if other != c {
				other.role.CompareAndSwap(uint32(openflow.RoleMaster), uint32(openflow.RoleSlave))
			}
		}
	}
	if m.Role != openflow.RoleUnchanged {
		c.role.Store(uint32(m.Role))
	}
	reply := &openflow.RoleMessage{Reply: true, Role: c.Role(), Generation: math.MaxUint64}
	if a.hasGeneration {
		reply.Generation = a.generation
	}
	c.replies.put(reply, xid)
	return nil
}

func (a *Agent) removed(m *openflow.FlowRemoved) {
	for _, c := range a.conns() {
		if c.wants(c.async.Load().FlowRemoved, uint8(m.Reason)) {
			c.event(m)
		}
	}
}
