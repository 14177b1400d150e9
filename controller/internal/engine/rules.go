package engine

import (
	"time"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// All rules are in table 0.
const (
	priorityMiss   = 0
	priorityDenial = 10
	priorityFlow   = 100
	priorityHost   = 1000
	priorityPort   = 1001
)

// A cookie says what a rule is and who installed it: its kind in the top byte,
// then the replica, then a number for that replica's connection to the switch.
const (
	kindFlow = 1 + iota
	kindTree
	kindDenial
	kindBlock

	kindShift, replicaShift, epochShift = 56, 48, 16
	ownerBits                           = 1<<kindShift - 1<<epochShift
	cookieReply                         = 1
)

func kindOf(cookie uint64) uint64 { return cookie >> kindShift }

func kindFilter(kind uint64) openflow.Filter {
	return openflow.Filter{Cookie: kind << kindShift, CookieMask: 0xff << kindShift, OutGroup: openflow.AnyGroup}
}

// switchState is what the engine knows of a switch during one connection.
type switchState struct {
	owner    uint64 // the replica and epoch of cookies
	groups   map[openflow.GroupID]bool
	replicas []int
	key      *capability.Key // nil until it has said which
	keying   control.Keying
}

func (e *Engine) cookie(s *session.Switch, kind uint64) uint64 {
	return kind<<kindShift | e.switches[s].owner
}

// prepare starts e.mod as a rule for a tuple.
func (e *Engine) prepare(t tuple, command openflow.FlowCommand, priority uint16) *openflow.FlowMod {
	m := &e.mod
	m.Command, m.Priority, m.OutGroup, m.CookieMask = command, priority, openflow.AnyGroup, 0
	m.Idle, m.Hard, m.Flags, m.Instructions = 0, 0, 0, openflow.Instructions{Apply: m.Instructions.Apply[:0]}
	t.match(&m.Match)
	return m
}

func place(m *flow.Match, h *hop) {
	tag := uint64(h.tagIn)
	if tag != 0 {
		tag |= flow.VLANPresent
	}
	m.With(flow.InPort, uint64(h.at.Port)).With(flow.VLANID, tag)
}

func seconds(d time.Duration) uint16 { return uint16(d / time.Second) }

// install sends some of a way's rules, the last first.
func (e *Engine) install(c *connection, way int, hops []hop) {
	if len(hops) == 0 {
		return
	}
	m, w := e.prepare(c.tupleFor(way), openflow.FlowAdd, priorityFlow), &c.ways[way]
	c.changed = e.now()
	for i := len(hops) - 1; i >= 0; i-- {
		h, s := &hops[i], hops[i].at.Switch
		if !s.Connected() {
			continue
		}
		if place(&m.Match, h); e.grantor != nil {
			e.grant(c, way, h)
		}
		m.Cookie, m.Instructions.Apply = e.cookie(s, kindFlow)|uint64(way), e.actions(m.Instructions.Apply[:0], c, h)
		if m.Idle, m.Flags, m.Instructions.Meter = 0, 0, 0; h.at == c.at[way] {
			m.Idle, m.Flags, m.Instructions.Meter = seconds(e.registry.Limits.FlowIdle), openflow.SendRemoved, e.meter(s, w, c.verdict.Kbps)
		}
		s.Send(m)
	}
}

func (e *Engine) uninstall(c *connection, way int, hops []hop) {
	m := e.prepare(c.tupleFor(way), openflow.FlowDeleteStrict, priorityFlow)
	for i := range hops {
		place(&m.Match, &hops[i])
		if hops[i].at.Switch.Send(m); e.grantor != nil {
			order(hops[i].at.Switch, control.CapabilityUpdate{Grant: &control.Grant{Entrance: entranceOf(c, way, &hops[i])}})
		}
	}
}

// release sends a frame on as a way's first rule would.
func (e *Engine) release(c *connection, way int, frame []byte) {
	h := &c.ways[way].hops[0]
	if e.grantor != nil {
		order(h.at.Switch, control.CapabilityUpdate{Release: &control.Release{Entrance: entranceOf(c, way, h), Frame: frame}})
	} else if h.at.Switch.Connected() {
		e.mod.Instructions.Apply = e.actions(e.mod.Instructions.Apply[:0], c, h)
		h.at.Switch.Send(&openflow.PacketOut{In: h.at.Port, Actions: e.mod.Instructions.Apply, Frame: frame})
	}
}

// outputFrom names a port as a rule for frames from another must.
func outputFrom(in, out flow.Port) flow.Action {
	if in == out {
		return flow.Output(flow.PortIn)
	}
	return flow.Output(out)
}

func (e *Engine) actions(list []flow.Action, c *connection, h *hop) []flow.Action {
	if e.grantor != nil {
		return append(list, flow.Output(flow.PortLocal), flow.Output(flow.PortController))
	}
	if c.verdict.Queue != 0 {
		list = append(list, flow.Action{Op: flow.OpQueue, Arg: uint32(c.verdict.Queue)})
	}
	if h.tagIn == 0 && h.tagOut != 0 {
		list = append(list, flow.Action{Op: flow.OpPushVLAN, Arg: uint32(packet.TypeVLAN)}, flow.SetNumber(flow.VLANID, uint64(h.tagOut)|flow.VLANPresent))
	} else if h.tagIn != 0 && h.tagOut == 0 {
		list = append(list, flow.Action{Op: flow.OpPopVLAN})
	}
	if h.backup == 0 {
		return append(list, outputFrom(h.at.Port, h.out))
	}
	return append(list, flow.Action{Op: flow.OpGroup, Arg: uint32(e.failover(h))})
}

// failover returns the group that all hops with these two ports share. Its number
// is made of the ports, so every replica means the same by it.
func (e *Engine) failover(h *hop) openflow.GroupID {
	second, watch := outputFrom(h.at.Port, h.backup), h.backup
	if h.backup == h.at.Port {
		watch = flow.PortAny
	}
	id := openflow.GroupID(h.out)<<16 | openflow.GroupID(uint16(watch))
	if groups := e.switches[h.at.Switch].groups; !groups[id] {
		groups[id] = true
		h.at.Switch.Send(&openflow.GroupMod{Group: openflow.Group{ID: id, Type: openflow.GroupFailover, Buckets: []openflow.Bucket{
			{WatchPort: h.out, WatchGroup: openflow.AnyGroup, Actions: []flow.Action{flow.Output(h.out)}},
			{WatchPort: watch, WatchGroup: openflow.AnyGroup, Actions: []flow.Action{second}},
		}}})
	}
	return id
}

// meter makes sure of a way's meter, if it has a rate.
func (e *Engine) meter(s *session.Switch, w *way, kbps uint32) openflow.MeterID {
	if kbps == 0 {
		return 0
	}
	if w.meter == 0 {
		e.lastMeter++
		w.meter = openflow.MeterID(e.Replica+1)<<28 | openflow.MeterID(e.lastMeter%(1<<28))
	}
	const leastBurst = 128 // kilobits, about ten full frames
	s.Send(&openflow.MeterMod{Meter: openflow.Meter{ID: w.meter, Flags: openflow.MeterKbps | openflow.MeterBurst,
		Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: kbps, Burst: max(kbps/10, leastBurst)}}}})
	return w.meter
}

// deny has the first switch drop a flow for a short while.
func (e *Engine) deny(at session.End, t tuple) {
	m := e.prepare(t, openflow.FlowAdd, priorityDenial)
	m.Cookie, m.Hard, m.Instructions.Apply = kindDenial<<kindShift, seconds(denialTime), m.Instructions.Apply[:0]
	m.Match.With(flow.InPort, uint64(at.Port))
	at.Switch.Send(m)
}

// block drops all from an address on a port, or with no address all from the port.
func (e *Engine) block(at session.End, mac packet.MAC, span time.Duration, kind uint64) {
	m := openflow.FlowMod{Filter: openflow.Filter{Cookie: kind << kindShift}, Priority: priorityPort, Hard: seconds(span)}
	if m.Match.With(flow.InPort, uint64(at.Port)); mac != (packet.MAC{}) {
		m.Priority = priorityHost
		m.Match.With(flow.EthSrc, mac.Uint64())
	}
	at.Switch.Send(&m)
}

func (e *Engine) deleteKind(s *session.Switch, kind uint64, within flow.Match) {
	m := openflow.FlowMod{Filter: kindFilter(kind), Command: openflow.FlowDelete}
	m.Match = within
	s.Send(&m)
}
