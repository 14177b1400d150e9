// Package conntrack defines a connection, for every mode.
//
// A connection is a request that the policy allows, with its replies and the ICMP errors
// about either. The policy is only ever asked about the request. Remembering a request
// admits nothing by itself: it makes a later packet count as that request, on which the
// policy in force then decides. So a change of policy need not visit what is remembered.
package conntrack

import (
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// RequestOf gives the request that a packet would be a reply to. It reports false for a packet
// that is never a reply: one that opens a connection, and ICMP other than an echo reply.
func RequestOf(t *flow.Tuple, opens bool) (request flow.Tuple, ok bool) {
	request = t.Reversed()
	return request, !opens && request.HasReplies()
}

// IsError reports an ICMP error. It is no flow of its own, and passes only as part of
// the connection that it quotes.
func IsError(t *flow.Tuple) bool { return t.IsICMP() && packet.IsICMPError(t.Type, uint8(t.SrcPort)) }

// Quoted gives the packet that an ICMP error is about, which may be a request or a reply.
// It reports false if there is none, or if the error is not addressed to that packet's sender.
func Quoted(frame []byte) (about flow.Tuple, ok bool) {
	var l packet.Layout
	l.Parse(frame, true)
	inner := l.Quoted(frame)
	if inner == nil {
		return about, false
	}
	key := flow.KeyOf(inner, 0)
	about = key.Tuple()
	_, dst := l.Endpoints(frame)
	return about, dst.Addr() == about.SrcAddr()
}
