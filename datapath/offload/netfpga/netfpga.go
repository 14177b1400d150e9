// Package netfpga offloads flows to a NetFPGA-1G card that runs the OpenFlow 1.0
// switch bitfile. It follows the published sources, and has never met a card.
package netfpga

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weirswitch/weir/datapath/offload"
)

// registers reaches a card's 32-bit registers.
type registers interface {
	Read(address uint32) (uint32, error)
	Write(address, value uint32) error
	Close() error
}

// watchdogMargin is just under the 8.6 s without an access to the data path's
// registers after which the card empties both tables. The identity block and the
// exact table are on other buses, so accesses to them do not count.
const watchdogMargin = 8 * time.Second

// Card is an offload.Device. Flows go in its exact table. The wildcard table
// only joins each port to its network interface.
type Card struct {
	registers  registers
	interfaces [portCount]string
	ports      map[offload.PortNumber]int
	slots      map[offload.ID]uint32
	taken      [slots]bool

	fed time.Time // the last access that the watchdog saw
	err error     // the first failure since the last flush; later accesses are skipped
}

// New takes over the card behind the registers, whose ports are these network
// interfaces. If it fails, it closes the registers.
func New(registers registers, interfaces [portCount]string) (*Card, error) {
	c := &Card{registers: registers, interfaces: interfaces, slots: map[offload.ID]uint32{}, fed: time.Now()}
	err := c.identify()
	if err == nil {
		err = c.Flush()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", interfaces[0], err), registers.Close())
	}
	return c, nil
}

func (c *Card) identify() error {
	var (
		digest [4]uint32
		text   []byte
	)
	for i := range digest {
		digest[i] = c.read(regIdentity + 4*uint32(i))
	}
	for i := range uint32(nameWords) {
		text = binary.BigEndian.AppendUint32(text, c.read(regName+4*i))
	}
	// The two versions of the block differ in the order of a word's letters.
	swapped := slices.Clone(text)
	for word := range slices.Chunk(swapped, 4) {
		slices.Reverse(word)
	}
	const cure = "load the OpenFlow 1.0 switch bitfile with nf_download"
	switch {
	case c.err != nil:
		return c.err
	case !slices.Contains(identities, digest):
		return fmt.Errorf("the card does not identify itself (it shows %08x)\n  %s", digest, cure)
	case !bytes.Contains(bytes.ToLower(slices.Concat(text, swapped)), []byte("openflow")):
		return fmt.Errorf("the card runs %q\n  %s", bytes.Trim(text, "\x00"), cure)
	}
	return nil
}

// usable reports whether an access may go ahead, and notes one that feeds the watchdog.
func (c *Card) usable(address uint32) bool {
	now := time.Now()
	if silence := now.Sub(c.fed); c.err == nil && silence > watchdogMargin {
		c.err = fmt.Errorf("the card's watchdog was not fed for %v, so it may have emptied the tables", silence.Round(time.Second))
	}
	if address >= dataPathBase {
		c.fed = now
	}
	return c.err == nil
}

func (c *Card) read(address uint32) (value uint32) {
	if c.usable(address) {
		value, c.err = c.registers.Read(address)
	}
	return value
}

func (c *Card) write(address, value uint32) {
	if c.usable(address) {
		c.err = c.registers.Write(address, value)
	}
}

func (c *Card) writeWords(address uint32, b []byte) {
	for at := 0; at < len(b); at += 4 {
		c.write(address+uint32(at), le.Uint32(b[at:]))
	}
}

// Info implements offload.Device. The card's parser knows one kind of tag, and
// nothing of fragments or of IPv6.
func (*Card) Info() offload.Info {
	const ethernet, tags = offload.Base | offload.Priority, offload.Stacked | offload.ServiceTag
	return offload.Info{
		Name: "netfpga", Capacity: slots,
		IPv4: offload.Family{Can: offload.AllFields, Always: offload.AllFields, Excludes: tags},
		IPv6: offload.Family{Can: ethernet, Always: ethernet, Excludes: tags},
	}
}

// SetPorts implements offload.Device.
func (c *Card) SetPorts(ports []offload.Port) (own []offload.PortNumber, _ error) {
	c.ports = map[offload.PortNumber]int{}
	for _, p := range ports {
		if i := slices.Index(c.interfaces[:], p.Name); i >= 0 {
			c.ports[p.Number], own = i, append(own, p.Number)
		}
	}
	return own, nil
}

func slotAddress(slot uint32) uint32 { return regExact + slot*slotSize }

// Install implements offload.Device. A key can lie in one of two slots.
func (c *Card) Install(id offload.ID, f offload.Flow) error {
	if err := c.Info().Check(f); err != nil {
		return err
	}
	m := f.Match
	in, from := c.ports[m.In]
	out, to := c.ports[f.Out]
	switch {
	case !from || !to && f.Out != 0:
		return fmt.Errorf("%w: a port is not on the card", offload.ErrUnsupported)
	case f.Edits.PushTag:
		return fmt.Errorf("%w: the card has no action that adds a tag", offload.ErrUnsupported)
	case m.EthType == offload.IPv4 && m.Proto != offload.TCP && m.Proto != offload.UDP && m.Proto != offload.ICMP:
		return fmt.Errorf("%w: the card does not parse IP protocol %d", offload.ErrUnsupported, m.Proto)
	}
	k, a := keyOf(m, in), action{}
	if f.Out != 0 {
		a = actionOf(f.Edits, 1<<wire(out))
	}
	for _, sum := range k.hashes() {
		slot := sum % slots
		if c.taken[slot] {
			continue
		}
		// Reading clears what was left here. count would skip the bytes if no frames show.
		c.read(slotAddress(slot) + slotCounter)
		c.read(slotAddress(slot) + slotCounter + 4)
		c.writeWords(slotAddress(slot)+slotAction, a[:])
		k[keyValid] = valid // in the word that is written last
		c.writeWords(slotAddress(slot), k[:])
		c.slots[id], c.taken[slot] = slot, true
		return c.err
	}
	return offload.ErrFull
}

// count reads a slot's counters, which clears them. The top byte of the first
// word is not cleared, so only 24 bits count frames: 11 s at line rate.
func (c *Card) count(slot uint32) (n offload.Counts) {
	if n.Packets = uint64(c.read(slotAddress(slot)+slotCounter) & (1<<24 - 1)); n.Packets > 0 {
		n.Bytes = uint64(c.read(slotAddress(slot) + slotCounter + 4))
	}
	return n
}

// Remove implements offload.Device.
func (c *Card) Remove(id offload.ID) (offload.Counts, error) {
	slot, ok := c.slots[id]
	if !ok {
		return offload.Counts{}, fmt.Errorf("the card has no flow %d", id)
	}
	c.write(slotAddress(slot)+lastKeyWord, 0)
	delete(c.slots, id)
	c.taken[slot] = false
	last := c.count(slot)
	return last, c.err
}

// Counters implements offload.Device. It also feeds the watchdog, and notices a
// card that has left the bus or lost its bitfile.
func (c *Card) Counters(report func(offload.ID, offload.Counts)) error {
	c.read(regWatchdog) // also without flows, or the wildcard rows would go
	if err := c.present(); err != nil {
		return err
	}
	for id, slot := range c.slots {
		if n := c.count(slot); c.err == nil && n.Packets > 0 {
			report(id, n)
		}
	}
	return c.err
}

// present reads a known value, since a write to a missing card seems to succeed.
func (c *Card) present() error {
	word := c.read(regIdentity)
	if c.err == nil && !slices.ContainsFunc(identities, func(digest [4]uint32) bool { return digest[0] == word }) {
		c.err = fmt.Errorf("the card no longer identifies itself (it shows %08x)", word)
	}
	return c.err
}

// Flush implements offload.Device. It assumes nothing about what the card holds.
func (c *Card) Flush() error {
	c.err, c.fed, c.taken = nil, time.Now(), [slots]bool{}
	clear(c.slots)
	for slot := range uint32(slots) {
		c.write(slotAddress(slot)+lastKeyWord, 0)
	}
	// A frame that misses both tables is dropped, so the last eight rows lead from
	// the CPU to each port, and from each port to the CPU.
	const fromCPU, toCPU = rows - 2*portCount, rows - portCount
	for port := range portCount {
		c.join(fromCPU+port, cpu(port), wire(port))
		c.join(toCPU+port, wire(port), cpu(port))
	}
	for row := range fromCPU {
		c.setRow(row, key{}, key{}, action{})
	}
	c.write(regWatchdog, 1) // should Weir die, the card stops forwarding
	return c.present()
}

func (c *Card) join(row, from, to int) {
	ignored := key(bytes.Repeat([]byte{0xff}, len(key{})))
	ignored[keyInPort] = 0
	c.setRow(row, key{keyInPort: byte(from)}, ignored, actionOf(offload.Edits{}, 1<<to))
}

func (c *Card) setRow(row int, k, ignored key, a action) {
	c.writeWords(regRowAction, a[:])
	c.writeWords(regRowMask, ignored[:])
	c.writeWords(regRowKey, k[:])
	c.write(regRowCommit, uint32(row))
}

// Close implements offload.Device. It leaves the card as four plain interfaces.
func (c *Card) Close() error {
	err := c.Flush()
	if err == nil {
		err = c.registers.Write(regWatchdog, 0)
	}
	return errors.Join(err, c.registers.Close())
}
