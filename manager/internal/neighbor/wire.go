package neighbor

import (
	"encoding/binary"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Group is where hellos go. It is locally administered, so bridges forward it.
var Group = packet.MAC{0x03, 'W', 'e', 'i', 'r', 0x01}

// The kinds of frame, each in version 1.
const (
	kindHello     packet.Kind = 0x11
	kindChallenge packet.Kind = 0x21
	kindProof     packet.Kind = 0x31
	kindSealed    packet.Kind = 0x41
)

const (
	flagOpen  = 1 // the sender has no credentials
	flagFinal = 2 // this proof answers a proof

	headerLen  = packet.EthernetLen + 20
	runLen     = 8
	shareLen   = 32 // an X25519 public key
	counterLen = 8
	tagLen     = 16
	minFrame   = 60
	maxName    = 255

	// MaxPayload is the longest message, which fills an MTU of 1,500.
	MaxPayload = packet.EthernetLen + 1500 - headerLen - counterLen - 1 - tagLen

	signedContext = "weir neighbor proof 1\x00"
)

var be = binary.BigEndian

// end is one end of a link.
type end struct {
	id   packet.MAC
	port flow.Port
}

func (e end) append(b []byte) []byte { return be.AppendUint16(append(b, e.id[:]...), uint16(e.port)) }

func readEnd(b []byte) end { return end{packet.MAC(b), flow.Port(be.Uint16(b[6:]))} }

type header struct {
	dst, src packet.MAC
	kind     packet.Kind
	flags    uint8
	from, to end
}

// start begins a frame whose body will have this length.
func (h header) start(body int) []byte {
	b := packet.AppendEthernet(make([]byte, 0, max(headerLen+body, minFrame)), h.dst, h.src, packet.TypeWeir)
	b = be.AppendUint16(append(b, byte(h.kind), h.flags), uint16(body))
	return h.to.append(h.from.append(b))
}

// parse returns a frame's header, and the frame without its padding.
func parse(frame []byte) (h header, whole []byte, ok bool) {
	if len(frame) < headerLen || !packet.IsControl(frame) {
		return h, nil, false
	}
	b := frame[packet.EthernetLen:]
	h = header{packet.MAC(frame), packet.Ethernet(frame).Src(), packet.Kind(b[0]), b[1], readEnd(b[4:]), readEnd(b[12:])}
	length := headerLen + int(be.Uint16(b[2:]))
	if length > len(frame) || !h.src.IsStation() || !h.from.id.IsStation() || h.from.port == 0 {
		return h, nil, false
	}
	return h, frame[:length], true
}

// lldp is an IEEE 802.1AB advertisement.
func lldp(id packet.MAC, name string, p *port) []byte {
	const (
		endOfList, chassisID, portID, timeToLive, systemName, description, capabilities = 0, 1, 2, 3, 5, 6, 7
		byMAC, byName, bridge                                                           = 4, 5, 4
	)
	b := packet.AppendEthernet(nil, packet.MAC{0x01, 0x80, 0xc2, 0, 0, 0x0e}, p.mac, packet.TypeLLDP)
	put := func(kind uint16, value ...byte) {
		b = append(be.AppendUint16(b, kind<<9|uint16(len(value))), value...)
	}
	put(chassisID, append([]byte{byMAC}, id[:]...)...)
	put(portID, append([]byte{byName}, p.name...)...)
	put(timeToLive, 0, byte(4*lldpTicks*Tick/time.Second))
	put(systemName, []byte(name)...)
	put(description, []byte("Weir switch")...)
	put(capabilities, 0, bridge, 0, bridge)
	put(endOfList)
	return b
}
