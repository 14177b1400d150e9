package packet

// Kind is the first byte of a TypeWeir frame: what it is in the high four
// bits, and the version of that format in the low four.
type Kind uint8

// Kinds below KindData pass between switch managers and are never forwarded.
const (
	KindData   Kind = 0x80
	KindFabric Kind = 0x81
)

// Lengths of the encapsulations, each of which holds a whole frame.
const (
	FabricLen  = 20
	SteeredLen = 15
)

// IsControl reports a frame that is meant for the switch manager.
func IsControl(frame []byte) bool {
	return len(frame) > EthernetLen && Ethernet(frame).Type() == TypeWeir && Kind(frame[EthernetLen]) < KindData
}

// Fabric is the header that carries a frame between two fabric switches.
type Fabric struct {
	Dst, Src MAC
	Hops     uint8 // that remain
	Purpose  uint8
	Group    uint16
	Entropy  uint8 // chooses among equal paths
}

// Append appends the header to b.
func (h Fabric) Append(b []byte) []byte {
	b = append(AppendEthernet(b, h.Dst, h.Src, TypeWeir), byte(KindFabric), h.Hops)
	return append(be.AppendUint16(b, h.Group), h.Purpose, h.Entropy)
}

// ReadFabric reads the header from the first FabricLen bytes of b.
func ReadFabric(b []byte) Fabric {
	return Fabric{Dst: MAC(b), Src: MAC(b[6:]), Hops: b[15], Group: be.Uint16(b[16:]), Purpose: b[18], Entropy: b[19]}
}

// Steered is the header that carries a frame to its next middlebox or its
// destination.
type Steered struct {
	Dst, Src MAC
	Info     uint8
}

// Append appends the header to b.
func (h Steered) Append(b []byte) []byte {
	return append(AppendEthernet(b, h.Dst, h.Src, TypeSteered), h.Info)
}

// ReadSteered reads the header from the first SteeredLen bytes of b.
func ReadSteered(b []byte) Steered { return Steered{Dst: MAC(b), Src: MAC(b[6:]), Info: b[14]} }
