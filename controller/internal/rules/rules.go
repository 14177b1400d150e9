// Package rules has what the OpenFlow rules of Weir's controller have in common: their
// priorities and cookies. It also sends the simple ones. All are in table 0.
package rules

import (
	"time"

	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// The priorities.
const (
	priorityMiss   = 0
	priorityDenial = 10
	PriorityFlow   = 100
	priorityHost   = 1000
	priorityPort   = 1001
)

// DenialTime is how long a switch drops a refused flow or host without asking again.
const DenialTime = 2 * time.Second

// Kind says what a rule is for. It is the top byte of the rule's cookie.
type Kind uint64

// The kinds.
const (
	Flow Kind = 1 + iota
	Tree
	Denial // goes when the policy or the host's binding changes
	Block  // stays for its time
)

const kindShift = 56

// KindOf reads a cookie.
func KindOf(cookie uint64) Kind { return Kind(cookie >> kindShift) }

// Cookie is the kind's part of a cookie.
func (k Kind) Cookie() uint64 { return uint64(k) << kindShift }

// Filter selects the rules of a kind.
func (k Kind) Filter() openflow.Filter {
	return openflow.Filter{Cookie: k.Cookie(), CookieMask: 0xff << kindShift, OutGroup: openflow.AnyGroup}
}

// Seconds is a timeout as a rule holds it.
func Seconds(d time.Duration) uint16 { return uint16(d / time.Second) }

// SendMissesUp has a switch send the controller what no other rule takes.
func SendMissesUp(s *session.Switch) {
	s.Send(&openflow.FlowMod{Priority: priorityMiss, Instructions: openflow.Instructions{Apply: []flow.Action{flow.Output(flow.PortController)}}})
}

// Deny has a flow's first switch drop it for DenialTime.
func Deny(at session.End, t *flow.Tuple) {
	m := openflow.FlowMod{Filter: openflow.Filter{Cookie: Denial.Cookie()}, Priority: priorityDenial, Hard: Seconds(DenialTime)}
	t.Match(&m.Match)
	m.Match.With(flow.InPort, uint64(at.Port))
	at.Switch.Send(&m)
}

// DropFrom drops all from an address on a port for a while, or with no address all from the port.
func DropFrom(at session.End, mac packet.MAC, span time.Duration, kind Kind) {
	m := openflow.FlowMod{Filter: openflow.Filter{Cookie: kind.Cookie()}, Priority: priorityPort, Hard: Seconds(span)}
	m.Match.With(flow.InPort, uint64(at.Port))
	if mac != (packet.MAC{}) {
		m.Priority = priorityHost
		m.Match.With(flow.EthSrc, mac.Uint64())
	}
	at.Switch.Send(&m)
}

// DeleteDenials deletes those that lie within a match.
func DeleteDenials(s *session.Switch, within *flow.Match) {
	m := openflow.FlowMod{Filter: Denial.Filter(), Command: openflow.FlowDelete}
	m.Match = *within
	s.Send(&m)
}

// Emit sends a frame out of a port, past every rule.
func Emit(at session.End, frame []byte) {
	at.Switch.Send(&openflow.PacketOut{In: flow.PortController, Actions: []flow.Action{flow.Output(at.Port)}, Frame: frame})
}
