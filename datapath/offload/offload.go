// Package offload is the interface between the datapath and hardware that
// forwards frames by itself. A backend implements Device; offloadtest checks one.
//
// A device is a cache in front of the flow table. It decides nothing: a frame
// that hits none of its flows must reach the switch, unchanged, on the network
// interface of the port where it arrived, and a frame that the switch sends on
// that interface must leave the port unchanged. For a port of an added backend,
// its lanes stand for the interface.
package offload

import (
	"errors"
	"fmt"
)

// Device is a hardware flow table. The datapath makes one call at a time, and
// holds no lock that forwarding needs. Every call must end within seconds, and
// its effect must hold in the hardware by the time it returns.
//
// Any error but ErrUnsupported and ErrFull from Install means that the device
// has failed. It is then flushed, and if that fails too its ports go down.
type Device interface {
	// Info describes the device. It does not change.
	Info() Info
	// SetPorts tells the device of all the switch's ports, at the start and
	// after each change, while it holds no flows. It returns the numbers of
	// those that are its own. Flows name only those.
	SetPorts(ports []Port) (own []PortNumber, err error)
	// Install adds a flow under a new ID. No two installed flows match the same
	// frame. After ErrUnsupported or ErrFull nothing has changed.
	Install(id ID, f Flow) error
	// Remove takes an installed flow out, and returns what it has counted since
	// Counters last reported it.
	Remove(id ID) (Counts, error)
	// Counters reports what flows have counted since they were last reported,
	// and may leave out idle ones. It is called at least twice a second, with
	// or without flows, so it can also feed a watchdog or notice a lost device.
	Counters(report func(ID, Counts)) error
	// Flush removes every flow, even one that a failed call left half made, so
	// that all frames reach the switch again.
	Flush() error
	// Close removes every flow and releases the device.
	Close() error
}

// The refusals of Install, which may be wrapped. The flow stays in software.
var (
	ErrUnsupported = errors.New("the device cannot match or act on this flow exactly")
	ErrFull        = errors.New("the device has no room for this flow")
)

// ID names an installed flow. It is never zero and never used twice.
type ID uint64

// Counts are frames, and their bytes as they arrived, without the frame check
// sequence.
type Counts struct{ Packets, Bytes uint64 }

// PortNumber is a switch port's number, as in OpenFlow. Zero is no port.
type PortNumber uint32

// Port is a port of the switch.
type Port struct {
	Number PortNumber
	Name   string // of its network interface; for a port of an added backend, port.Request's Name
	Index  int    // of its network interface; 0 without one, and may be 0 while it is down
	MTU    int
	Up     bool
}

// Info describes a Device.
type Info struct {
	Name       string // the kind, such as "netfpga"
	Capacity   int    // the most flows that it is given at once
	IPv4, IPv6 Family
}

// Family is what a device can tell about the packets of one version of IP. The
// zero value takes none of them.
type Family struct {
	Can      Fields // that it can match, Base included
	Always   Fields // that it cannot leave out of a match
	Excludes Traits // frames with these can be kept from hitting a flow
}

// Check returns ErrUnsupported for a flow whose match is beyond the device.
// Edits and outputs are the backend's to check.
func (i Info) Check(f Flow) error {
	family := i.IPv4
	if f.Match.EthType == IPv6 {
		family = i.IPv6
	}
	switch m := f.Match; {
	case m.EthType != IPv4 && m.EthType != IPv6:
		return fmt.Errorf("%w: EtherType %#04x", ErrUnsupported, uint16(m.EthType))
	case m.Fields&^family.Can != 0:
		return fmt.Errorf("%w: it cannot match %v", ErrUnsupported, m.Fields&^family.Can)
	case (Base|family.Always)&m.Present()&^m.Fields != 0:
		return fmt.Errorf("%w: it must match %v", ErrUnsupported, (Base|family.Always)&m.Present()&^m.Fields)
	case m.Exclude&^family.Excludes != 0:
		return fmt.Errorf("%w: it cannot recognize %v", ErrUnsupported, m.Exclude&^family.Excludes)
	}
	return nil
}
