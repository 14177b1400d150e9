// Package connections is the controller's work on flows, in the modes in which it decides
// on each one. What a connection is, package conntrack defines.
//
//	judge.go     the policy's verdict
//	traffic.go   a frame that missed: a request, a reply, or a broadcast
//	errors.go    ICMP errors, which go back through their connection's waypoints
//	table.go     opening, closing and rechecking
//	install.go   the rules of a connection's ways
//	reroute.go   what a change of topology does to them
//	sweep.go     the rules that an earlier controller left
//
// How frames travel between switches is left to a Carrier. Everything runs under the sessions' lock.
package connections

import (
	"slices"
	"time"

	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/paths"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// Direction is one of a connection's two.
type Direction uint8

// The directions.
const (
	Request Direction = iota
	Reply
)

// Directions is both, to range over.
var Directions = [...]Direction{Request, Reply}

// Other is the opposite direction.
func (d Direction) Other() Direction { return 1 - d }

// Connection is an allowed flow with its replies. Only its Table changes it.
type Connection struct {
	flow.Tuple                // of the request
	Senders    [2]*hosts.Host // of each direction
	Verdict    policy.Verdict
	// Hops is the way of each direction, or nil for one that is not allowed. Only the
	// first hop's rule has a timeout.
	Hops [2][]paths.Hop

	stops   paths.Stops // of the request
	meters  [2]openflow.MeterID
	idle    [2]bool       // the first rule is not on its switch
	changed time.Duration // when rules were last sent
	pending int           // barriers that are still out
	frames  []hosts.Held  // that wait for them
	closed  bool
}

// Flow is the tuple of one direction.
func (c *Connection) Flow(d Direction) flow.Tuple {
	if d == Reply {
		return c.Reversed()
	}
	return c.Tuple
}

// Name is what the journal calls the sender of a direction.
func (c *Connection) Name(d Direction) string {
	if d == Reply {
		return c.Senders[Reply].NameOf(c.DstAddr())
	}
	return c.Senders[Request].NameOf(c.SrcAddr())
}

// entry is where a direction's sender was when the connection was allowed.
func (c *Connection) entry(d Direction) session.End {
	if d == Reply {
		return c.stops[len(c.stops)-1]
	}
	return c.stops[0]
}

func absent(at session.End) bool { return !at.Switch.Connected() }

// outOfReach reports a connection that the controller cannot stop, since it has no session with its switches.
func (c *Connection) outOfReach() bool {
	return !slices.ContainsFunc(c.stops, func(at session.End) bool { return !absent(at) })
}

// Carrier is a mode's way of taking allowed frames through the switches.
type Carrier interface {
	// Leg is a paths.LegFunc.
	Leg(from, to *session.Switch, hash uint64) []paths.Hop
	// Install comes before a hop's rule is sent, and appends that rule's actions.
	Install(actions []flow.Action, c *Connection, d Direction, h *paths.Hop) []flow.Action
	// Uninstall comes after a hop's rule is deleted.
	Uninstall(c *Connection, d Direction, h *paths.Hop)
	// Release sends a frame on, as the direction's first rule would.
	Release(c *Connection, d Direction, frame []byte)
	// Closed says that a connection has ended. If it was revoked, nothing of it may pass any more.
	Closed(c *Connection, revoked bool)
	// Withholds reports a flow that may neither start nor be woken by its replies, whatever the policy says.
	Withholds(t *flow.Tuple) bool
	// Multicast may carry a flow's later frames to its listeners, who have been sent the first.
	Multicast(from *hosts.Host, t *flow.Tuple, listeners []session.End)
}
