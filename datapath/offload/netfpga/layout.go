package netfpga

import (
	"encoding/binary"
	"slices"

	"github.com/weirswitch/weir/datapath/offload"
)

// The registers of the OpenFlow 1.0 bitfile, from the NetFPGA base package and
// the OpenFlow reference switch's hw-lib/nf2.
const (
	regIdentity = 0x400000
	regName     = 0x40001c
	nameWords   = 16

	regExact    = 0x1000000
	slots       = 32768
	slotSize    = 128
	slotCounter = 32
	slotAction  = 40
	lastKeyWord = 28 // holds the valid bit

	dataPathBase = 0x2000000 // the watchdog sees no access below this
	regWatchdog  = 0x2000400
	regRowAction = 0x2001000
	regRowMask   = 0x2001028 // a set bit is ignored
	regRowKey    = 0x2001048
	regRowCommit = 0x200106c
	rows         = 32

	portCount = 4
)

// identities are the digests that the two versions of the identity block show.
var identities = [][4]uint32{
	{0x5e461ffe, 0x439725c9, 0x279a22a1, 0x855f6c53},
	{0x4071736d, 0x8a603d2b, 0x4d55f629, 0x89a73c95},
}

// A key and an action are packed little-endian, so addresses appear reversed.
type (
	key    [32]byte
	action [40]byte
)

const (
	keyInPort = 27
	keyValid  = 31
	valid     = 0x80
	untagged  = 0xffff

	setVLAN     = 0x02
	setPriority = 0x04
	stripTag    = 0x08
	setEthSrc   = 0x10
	setEthDst   = 0x20
)

var le = binary.LittleEndian

// The card numbers its queues: port n is 2n, and its way to the CPU is 2n+1.
func wire(port int) int { return 2 * port }
func cpu(port int) int  { return 2*port + 1 }

func putReversed(to, from []byte) { slices.Reverse(to[:copy(to, from)]) }

func keyOf(m offload.Match, in int) (k key) {
	if m.EthType == offload.IPv4 { // the card reads nothing of IPv6
		le.PutUint16(k[0:], m.DstPort)
		le.PutUint16(k[2:], m.SrcPort)
		k[4], k[28] = byte(m.Proto), m.DSCP<<2
		putReversed(k[5:9], m.IPDst.AsSlice())
		putReversed(k[9:13], m.IPSrc.AsSlice())
	}
	le.PutUint16(k[13:], uint16(m.EthType))
	putReversed(k[15:21], m.EthDst[:])
	putReversed(k[21:27], m.EthSrc[:])
	k[keyInPort] = byte(wire(in))
	if le.PutUint16(k[29:], untagged); m.Tagged {
		le.PutUint16(k[29:], uint16(m.Priority)<<13|m.VLAN)
	}
	return k
}

// actionOf sends to a set of queues. An empty set drops.
func actionOf(e offload.Edits, queues uint16) (a action) {
	var flags uint16
	for field, flag := range map[offload.Fields]uint16{offload.VLAN: setVLAN, offload.Priority: setPriority, offload.EthSrc: setEthSrc, offload.EthDst: setEthDst} {
		if e.Set&field != 0 {
			flags |= flag
		}
	}
	if e.PopTag {
		flags |= stripTag
	}
	le.PutUint16(a[0:], queues)
	le.PutUint16(a[2:], flags)
	le.PutUint16(a[4:], e.VLAN)
	a[6] = e.Priority
	putReversed(a[7:13], e.EthSrc[:])
	putReversed(a[13:19], e.EthDst[:])
	return a
}

// hashes are the two CRC-32s of a key whose valid bit is clear. Unlike those of
// hash/crc32 they take the highest bit first, and invert nothing.
func (k *key) hashes() (sums [2]uint32) {
	for i, polynomial := range [2]uint32{0x04c11db7, 0x1edc6f41} {
		for _, b := range k {
			sums[i] ^= uint32(b) << 24
			for range 8 {
				sums[i] = sums[i]<<1 ^ sums[i]>>31*polynomial
			}
		}
	}
	return sums
}
