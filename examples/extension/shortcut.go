package main

import (
	"encoding/binary"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/offload"
)

const (
	capacity    = 1024
	ethernetLen = 14
	tagLen      = 4
)

// board stands where a vendor's SDK would: it has all the dgram ports, and a flow table
// that moves frames from one socket to another before the switch sees them. It matches
// the Ethernet header of untagged frames, and edits nothing.
type board struct {
	mu       sync.Mutex
	byName   map[string]*dgramPort
	byNumber map[offload.PortNumber]numbered
	byKey    map[flowKey]*boardFlow
	byID     map[offload.ID]*boardFlow
}

// numbered is a port as SetPorts gave it.
type numbered struct {
	port *dgramPort
	mtu  int
}

type flowKey struct {
	in     *dgramPort
	header [ethernetLen]byte
}

type boardFlow struct {
	key    flowKey
	out    numbered // without a port, the flow drops
	counts offload.Counts
}

func newBoard() *board {
	return &board{byName: map[string]*dgramPort{}, byKey: map[flowKey]*boardFlow{}, byID: map[offload.ID]*boardFlow{}}
}

func (b *board) plug(p *dgramPort) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.byName[p.name] = p
}

func (b *board) unplug(p *dgramPort) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.byName, p.name)
}

// forward reports whether a flow took the frame.
func (b *board) forward(in *dgramPort, frame []byte) bool {
	if len(frame) < ethernetLen {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	f := b.byKey[flowKey{in, [ethernetLen]byte(frame)}]
	if f == nil {
		return false
	}
	if out := f.out.port; out != nil {
		// What cannot leave at once goes to the switch, which queues it or counts its drop.
		if b.byName[out.name] != out || len(frame) > f.out.mtu+ethernetLen+tagLen {
			return false
		}
		if _, err := unix.Write(out.fd, frame); err != nil {
			return false
		}
	}
	f.counts.Packets++
	f.counts.Bytes += uint64(len(frame))
	return true
}

func (b *board) openOffload(target string) (offload.Device, error) {
	if target != "" {
		return nil, fmt.Errorf("it takes no target, so leave out :%s", target)
	}
	return b, nil
}

func (b *board) Info() offload.Info {
	ethernet := offload.Family{Can: offload.Base}
	return offload.Info{Name: "shortcut", Capacity: capacity, IPv4: ethernet, IPv6: ethernet}
}

func (b *board) SetPorts(ports []offload.Port) (own []offload.PortNumber, _ error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.byNumber = map[offload.PortNumber]numbered{}
	for _, p := range ports {
		if mine := b.byName[p.Name]; mine != nil {
			b.byNumber[p.Number] = numbered{mine, p.MTU}
			own = append(own, p.Number)
		}
	}
	return own, nil
}

func (b *board) Install(id offload.ID, f offload.Flow) error {
	if err := b.Info().Check(f); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	in, out := b.byNumber[f.Match.In], b.byNumber[f.Out]
	switch {
	case f.Match.Tagged || f.Edits != offload.Edits{}:
		return fmt.Errorf("%w: a tag or an edit", offload.ErrUnsupported)
	case in.port == nil || f.Out != 0 && out.port == nil:
		return fmt.Errorf("%w: not a dgram port", offload.ErrUnsupported)
	case len(b.byID) == capacity:
		return offload.ErrFull
	}
	header := binary.BigEndian.AppendUint16(append(f.Match.EthDst[:], f.Match.EthSrc[:]...), uint16(f.Match.EthType))
	flow := &boardFlow{key: flowKey{in.port, [ethernetLen]byte(header)}, out: out}
	b.byKey[flow.key], b.byID[id] = flow, flow
	return nil
}

func (b *board) Remove(id offload.ID) (offload.Counts, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f := b.byID[id]
	delete(b.byKey, f.key)
	delete(b.byID, id)
	return f.counts, nil
}

func (b *board) Counters(report func(offload.ID, offload.Counts)) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for id, f := range b.byID {
		report(id, f.counts)
		f.counts = offload.Counts{}
	}
	return nil
}

func (b *board) Flush() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	clear(b.byKey)
	clear(b.byID)
	return nil
}

func (b *board) Close() error { return b.Flush() }
