// Package traffic makes test traffic: an open-loop generator, and a closed-loop
// meter for a switch's rate and latency. Interfaces are looked up in the network
// namespace of the calling thread.
package traffic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/packet"
)

// Frame lengths, without the frame check sequence.
const (
	MinSize = 60
	MaxSize = 1514 // at the usual MTU
)

// MaxFlows is the most flows that a Load may have.
const MaxFlows = 1 << 30

// UDP builds a frame of size bytes, at least MinSize, from 02:00:00:00:00:01,
// 198.18.0.1:1024 to 02:00:00:00:00:02, 198.18.0.2:0. RFC 2544 sets these IP
// addresses aside for benchmarks.
func UDP(size int) []byte {
	return packet.Spec{
		SrcMAC: packet.MAC{2, 5: 1}, Src: netip.AddrFrom4([4]byte{198, 18, 0, 1}), SrcPort: 1024,
		DstMAC: packet.MAC{2, 5: 2}, Dst: netip.AddrFrom4([4]byte{198, 18, 0, 2}),
		Proto:   packet.ProtoUDP,
		Payload: make([]byte, max(size, MinSize)-packet.EthernetLen-packet.IPv4Len-packet.UDPLen),
	}.Frame()
}

// Load says which frames to send.
type Load struct {
	// Frame is any UDP frame, plain or encapsulated. It is sent with its UDP checksum cleared.
	Frame []byte
	// Flows are visited in turn; 0 stands for 1. Flow n adds n to the frame's
	// two ports, read as one 32-bit number with the destination port lowest.
	Flows int
}

// Offsets in a UDP header.
const (
	udpPorts    = 0
	udpChecksum = 6
)

// template is a checked Load.
type template struct {
	frame []byte
	udp   int // offset of the UDP header
	flows int
}

func (l Load) template() (template, error) {
	if l.Flows < 0 || l.Flows > MaxFlows {
		return template{}, fmt.Errorf("%d flows: give 1 to %d", l.Flows, MaxFlows)
	}
	frame := slices.Clone(l.Frame)
	var layout packet.Layout
	layout.Parse(frame, true)
	udp := layout.Transport(frame)
	if layout.Proto != packet.ProtoUDP || len(udp) < packet.UDPLen {
		return template{}, errors.New("the frame to send has no UDP header")
	}
	binary.BigEndian.PutUint16(udp[udpChecksum:], 0)
	return template{frame, layout.L4, max(l.Flows, 1)}, nil
}

func (t template) ports() uint32 { return binary.BigEndian.Uint32(t.frame[t.udp+udpPorts:]) }

// number makes a copy of the frame into the nth frame of the load.
func (t template) number(frame []byte, n int) {
	binary.BigEndian.PutUint32(frame[t.udp+udpPorts:], t.ports()+uint32(n%t.flows))
}
