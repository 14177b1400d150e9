package flow

import (
	"fmt"
	"strconv"
)

// Op is a kind of action.
type Op uint8

// The operations. Those before OpSetField do not change the frame, and are
// carried out by whoever holds it.
const (
	OpOutput  Op = iota // Arg: the port
	OpGroup             // Arg: an OpenFlow group, which the pipeline expands
	OpQueue             // Arg: the queue for later outputs
	OpHook              // Arg: the index of a hook in the decision
	OpSave              // remember the frame as it is
	OpRestore           // go back to the frame last remembered, and forget it

	OpSetField // Field, Data
	OpPushVLAN // Arg: the EtherType
	OpPopVLAN
	OpPushMPLS // Arg: the EtherType
	OpPopMPLS  // Arg: the payload's EtherType
	OpPushPBB  // Arg: the EtherType
	OpPopPBB
	OpCopyTTLOut
	OpCopyTTLIn
	OpSetMPLSTTL // Arg
	OpDecMPLSTTL
	OpSetTTL // Arg
	OpDecTTL
	OpWrap   // Data: a header to put before the frame
	OpUnwrap // Arg: bytes to take off the front
)

var opNames = [...]string{
	"output", "group", "set_queue", "hook", "save", "restore", "set_field", "push_vlan", "pop_vlan", "push_mpls", "pop_mpls",
	"push_pbb", "pop_pbb", "copy_ttl_out", "copy_ttl_in", "set_mpls_ttl", "dec_mpls_ttl", "mod_nw_ttl", "dec_ttl", "wrap", "unwrap",
}

// Action is one step of what happens to a frame. Actions compare with ==.
type Action struct {
	Op    Op
	Field Field
	Len   uint16 // of Data; for an output to the controller, the bytes to send
	Arg   uint32
	Data  [24]byte
}

// Output sends the frame as it is by then.
func Output(port Port) Action { return Action{Op: OpOutput, Arg: uint32(port)} }

// SetField gives a field a value of f.Len bytes.
func SetField(f Field, value []byte) Action {
	a := Action{Op: OpSetField, Field: f}
	a.Len = uint16(copy(a.Data[:], value))
	return a
}

// SetNumber gives a field of at most 64 bits a value.
func SetNumber(f Field, value uint64) Action {
	a := Action{Op: OpSetField, Field: f, Len: uint16(f.Len())}
	putNumber(a.Value(), value)
	return a
}

// Wrap puts a header of at most 24 bytes before the frame.
func Wrap(header []byte) Action {
	a := Action{Op: OpWrap}
	a.Len = uint16(copy(a.Data[:], header))
	return a
}

// Unwrap takes n bytes off the front of the frame.
func Unwrap(n int) Action { return Action{Op: OpUnwrap, Arg: uint32(n)} }

// Value is the operand of OpSetField or OpWrap.
func (a *Action) Value() []byte { return a.Data[:a.Len] }

// Edits reports whether the action changes the frame.
func (a *Action) Edits() bool { return a.Op >= OpSetField }

// String writes the action as ovs-ofctl does.
func (a Action) String() string {
	name := opNames[a.Op]
	switch a.Op {
	case OpOutput:
		return name + ":" + Port(a.Arg).String()
	case OpSetField:
		return fmt.Sprintf("%s:%s->%v", name, a.Field.format(a.Value()), a.Field)
	case OpWrap:
		return fmt.Sprintf("%s:%x", name, a.Value())
	case OpPushVLAN, OpPushMPLS, OpPopMPLS, OpPushPBB:
		return fmt.Sprintf("%s:%#04x", name, a.Arg)
	case OpGroup, OpQueue, OpHook, OpSetMPLSTTL, OpSetTTL, OpUnwrap:
		return fmt.Sprintf("%s:%d", name, a.Arg)
	}
	return name
}

// OpenFlow's reserved ports. A switch core resolves them to physical ones.
const (
	PortIn Port = 0xfffffff8 + iota
	PortTable
	PortNormal
	PortFlood
	PortAll
	PortController
	PortLocal
	PortAny
)

func (p Port) String() string {
	if p >= PortIn {
		return [...]string{"in_port", "table", "normal", "flood", "all", "controller", "local", "any"}[p-PortIn]
	}
	return strconv.FormatUint(uint64(p), 10)
}
