// Package openflow reads and writes OpenFlow 1.3.5.
//
// A message type has Append, which adds a whole message to a buffer, and
// Decode, which reads a Message's Body and fails only with an Error fit to be
// sent back. Decoded frames and data point into the body; nothing else does.
package openflow

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// From the specification.
const (
	Version    = 4
	HeaderLen  = 8
	MaxMessage = 0xffff
)

// Type is a message's type.
type Type uint8

// The types.
const (
	TypeHello Type = iota
	TypeError
	TypeEchoRequest
	TypeEchoReply
	TypeExperimenter
	TypeFeaturesRequest
	TypeFeaturesReply
	TypeGetConfigRequest
	TypeGetConfigReply
	TypeSetConfig
	TypePacketIn
	TypeFlowRemoved
	TypePortStatus
	TypePacketOut
	TypeFlowMod
	TypeGroupMod
	TypePortMod
	TypeTableMod
	TypeMultipartRequest
	TypeMultipartReply
	TypeBarrierRequest
	TypeBarrierReply
	TypeQueueConfigRequest
	TypeQueueConfigReply
	TypeRoleRequest
	TypeRoleReply
	TypeGetAsyncRequest
	TypeGetAsyncReply
	TypeSetAsync
	TypeMeterMod
)

var be = binary.BigEndian

// Message is one message as it travels, at least HeaderLen long.
type Message []byte

// Version is the protocol version in the header.
func (m Message) Version() uint8 { return m[0] }

// Type is the message's type.
func (m Message) Type() Type { return Type(m[1]) }

// XID is the number that pairs a reply with its request.
func (m Message) XID() uint32 { return be.Uint32(m[4:]) }

// Body is what follows the header.
func (m Message) Body() []byte { return m[HeaderLen:] }

// First is the first of some messages that are known to be whole.
func First(messages []byte) Message { return messages[:be.Uint16(messages[2:])] }

// Reader cuts a stream into messages.
type Reader struct{ in *bufio.Reader }

// NewReader reads from r, ahead of need.
func NewReader(r io.Reader) Reader { return Reader{bufio.NewReaderSize(r, MaxMessage+1)} }

// Next returns a message that is valid until the next call. After ErrBadLength,
// which comes with the header, the stream cannot be followed any further.
func (r Reader) Next() (Message, error) {
	m, err := r.in.Peek(HeaderLen)
	if err == nil {
		n := int(be.Uint16(m[2:]))
		if n < HeaderLen {
			return m, ErrBadLength
		}
		if m, err = r.in.Peek(n); err == nil {
			_, err = r.in.Discard(n)
			return m[:n:n], err
		}
	}
	if len(m) > 0 && errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return nil, err
}

// Appender is a message that can be sent.
type Appender interface {
	Append(b []byte, xid uint32) []byte
}

// Append appends a message of this type without a body, such as a barrier.
func (t Type) Append(b []byte, xid uint32) []byte {
	return be.AppendUint32(append(b, Version, byte(t), 0, HeaderLen), xid)
}

type decoder interface{ Decode(body []byte) error }

// DecodeRequest decodes a message to a switch, other than a hello. The result is
// a pointer to the message's struct, or the Type if it has no body.
func DecodeRequest(m Message) (any, error) {
	var d decoder
	switch m.Type() {
	case TypeFlowMod:
		d = new(FlowMod)
	case TypePacketOut:
		d = new(PacketOut)
	case TypeGroupMod:
		d = new(GroupMod)
	case TypeMeterMod:
		d = new(MeterMod)
	case TypePortMod:
		d = new(PortMod)
	case TypeTableMod:
		d = new(TableMod)
	case TypeSetConfig:
		d = new(SwitchConfig)
	case TypeSetAsync:
		d = new(Async)
	case TypeRoleRequest:
		d = new(RoleMessage)
	case TypeQueueConfigRequest:
		d = new(QueueConfig)
	case TypeMultipartRequest:
		d = new(Request)
	}
	return decode(m, d, TypeFeaturesRequest, TypeGetConfigRequest, TypeBarrierRequest, TypeGetAsyncRequest)
}

// DecodeReply is DecodeRequest for the messages that Weir takes from a switch.
func DecodeReply(m Message) (any, error) {
	var d decoder
	switch m.Type() {
	case TypePacketIn:
		d = new(PacketIn)
	case TypeFlowRemoved:
		d = new(FlowRemoved)
	case TypePortStatus:
		d = new(PortStatus)
	case TypeFeaturesReply:
		d = new(Features)
	case TypeMultipartReply:
		d = new(Reply)
	case TypeRoleReply:
		d = &RoleMessage{Reply: true}
	case TypeGetConfigReply:
		d = &SwitchConfig{Reply: true}
	case TypeGetAsyncReply:
		d = &Async{Reply: true}
	}
	return decode(m, d, TypeBarrierReply)
}

func decode(m Message, d decoder, bare ...Type) (any, error) {
	switch t := m.Type(); {
	case m.Version() != Version:
		return nil, ErrBadVersion
	case int(be.Uint16(m[2:])) != len(m):
		return nil, ErrBadLength
	case d != nil:
	case t == TypeError:
		d = new(Failure)
	case t == TypeEchoRequest, t == TypeEchoReply:
		d = &Echo{Reply: t == TypeEchoReply}
	case t == TypeExperimenter:
		d = new(Experimenter)
	case !slices.Contains(bare, t):
		return nil, ErrBadType
	case len(m) != HeaderLen:
		return nil, ErrBadLength
	default:
		return t, nil
	}
	if err := d.Decode(m.Body()); err != nil {
		return nil, err
	}
	return d, nil
}
