// Package porttest checks that a backend keeps the contract of port.Port.
package porttest

import (
	"bytes"
	"encoding/binary"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// Wire is the far side of the port under test.
type Wire interface {
	// Send makes a frame arrive at the port. It may be lost under overload.
	Send(frame []byte)
	// Receive returns a frame that the port sent, or nil after wait.
	Receive(wait time.Duration) []byte
}

const (
	workers = 2
	chunks  = 2048
	window  = 16 // frames under way at once, which no backend may lose
)

// Run tests a backend whose ports have this MTU. connect makes a new port,
// which Run opens and closes.
func Run(t *testing.T, mtu int, connect func(*testing.T) (port.Port, Wire)) {
	for _, test := range []struct {
		name string
		run  func(*bench)
	}{
		{"every frame arrives once, and a flow on one lane", (*bench).arrivals},
		{"every lane sends", (*bench).departures},
		{"descriptors wake the worker", (*bench).wakeups},
		{"an idle lane does not allocate", (*bench).idle},
		{"overload leaks no buffer", (*bench).overload},
	} {
		t.Run(test.name, func(t *testing.T) {
			p, wire := connect(t)
			b := &bench{T: t, wire: wire, mtu: mtu}
			defer b.close(p)
			b.open(p)
			test.run(b)
			b.account()
		})
	}
}

// bench plays all the workers in turn.
type bench struct {
	*testing.T
	wire  Wire
	mtu   int
	pools []*port.Pool
	lanes []port.Lane
	batch [128]port.Frame
}

func (b *bench) check(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b *bench) open(p port.Port) {
	for worker := range workers {
		pool, err := port.NewPool(chunks)
		b.check(err)
		b.Cleanup(func() { b.check(pool.Close()) })
		lane, err := p.Open(pool, worker, workers)
		b.check(err)
		b.pools, b.lanes = append(b.pools, pool), append(b.lanes, lane)
	}
}

func (b *bench) account() {
	for i, pool := range b.pools {
		if held := b.lanes[i].Held(); pool.Free()+held != pool.Size() {
			b.Errorf("lane %d holds %d buffers and %d are free, of %d", i, held, pool.Free(), pool.Size())
		}
	}
}

func (b *bench) close(p port.Port) {
	for i, pool := range b.pools {
		b.check(b.lanes[i].Close())
		seen := map[uint32]bool{}
		for _, length := range []int{0, port.MaxFrame} {
			for f, ok := pool.Get(length); ok; f, ok = pool.Get(length) {
				if seen[f.At] {
					b.Fatalf("lane %d freed buffer %#x twice", i, f.At)
				}
				seen[f.At] = true
			}
		}
		if len(seen) != pool.Size() {
			b.Errorf("after closing lane %d, %d of %d buffers are back", i, len(seen), pool.Size())
		}
	}
	b.check(p.Close())
}

// frame is the nth of a series that goes through the flows and the lengths
// that matter. No two are equal.
func (b *bench) frame(n int) []byte {
	longest := b.mtu + packet.EthernetLen
	lengths := []int{packet.MinFrame, 61, 700 + n/window, port.ChunkData, port.ChunkData + 1, 2 * port.ChunkData, longest}
	spec := packettest.Spec(1, 2, packet.ProtoUDP, uint16(1000+n%window), 9)
	spec.Payload = make([]byte, min(lengths[n%len(lengths)], longest)-packet.EthernetLen-packet.IPv4Len-packet.UDPLen)
	for i := range spec.Payload {
		spec.Payload[i] = byte(i % 251)
	}
	binary.BigEndian.PutUint32(spec.Payload, uint32(n))
	if n%window%5 == 0 { // a tag is part of a flow
		return packet.InsertTag(spec.Frame(), packet.TypeVLAN, 0x2007)
	}
	return spec.Frame()
}

// collect takes at most room frames from each lane.
func (b *bench) collect(room int, each func(lane int, frame []byte)) {
	for i, pool := range b.pools {
		b.lanes[i].Busy()
		for _, f := range b.batch[:b.lanes[i].Receive(b.batch[:room])] {
			if f.At-pool.Base(f) < port.Headroom {
				b.Errorf("frame %+v lacks headroom", f)
			}
			each(i, pool.Bytes(f))
			pool.Put(f)
		}
	}
}

func (b *bench) arrivals() {
	laneOf := map[int]int{}
	for round := range 40 { // enough to use chunks again
		awaited := map[string]int{}
		for n := round * window; n < (round+1)*window; n++ {
			awaited[string(b.frame(n))] = n % window
			b.wire.Send(b.frame(n))
		}
		nstest.Eventually(b, "all frames have arrived", func() bool {
			for range 64 {
				b.collect(1+round%7, func(lane int, frame []byte) {
					flow, ok := awaited[string(frame)]
					if !ok {
						b.Fatalf("a changed or repeated frame of %d bytes: %.64x", len(frame), frame)
					}
					delete(awaited, string(frame))
					// A backend may take another way for the longest frames.
					if len(frame) > min(b.mtu, port.ChunkData) {
						return
					}
					if before, ok := laneOf[flow]; ok && before != lane {
						b.Fatalf("flow %d moved from lane %d to %d", flow, before, lane)
					}
					laneOf[flow] = lane
				})
			}
			return len(awaited) == 0
		})
	}
}

// load copies a frame into a lane's pool.
func (b *bench) load(lane int, frame []byte) (port.Frame, bool) {
	f, ok := b.pools[lane].Get(len(frame))
	copy(b.pools[lane].Bytes(f), frame)
	return f, ok
}

func (b *bench) departures() {
	for round := range 20 {
		lane, awaited := round%workers, map[string]bool{}
		var frames []port.Frame
		for n := round * window; n < (round+1)*window; n++ {
			f, _ := b.load(lane, b.frame(n))
			frames, awaited[string(b.frame(n))] = append(frames, f), true
		}
		nstest.Eventually(b, "all frames have left", func() bool {
			frames = frames[b.lanes[lane].Send(frames):]
			for frame := b.wire.Receive(0); frame != nil; frame = b.wire.Receive(0) {
				if !awaited[string(frame)] {
					b.Fatalf("a changed or repeated frame of %d bytes: %.64x", len(frame), frame)
				}
				delete(awaited, string(frame))
			}
			return !b.lanes[lane].Busy() && len(awaited) == 0
		})
	}
	for range 64 {
		b.collect(1, func(int, []byte) { b.Fatal("the port received its own frame") })
	}
}

func (b *bench) readable() bool {
	var set []unix.PollFd
	for _, lane := range b.lanes {
		for _, fd := range lane.Descriptors() {
			set = append(set, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
		}
	}
	n, err := unix.Poll(set, 0)
	return err == nil && n > 0
}

func (b *bench) wakeups() {
	for n := range window {
		if b.readable() {
			b.Fatal("a descriptor is readable without a frame")
		}
		b.wire.Send(b.frame(n))
		nstest.Eventually(b, "a descriptor is readable", b.readable)
		nstest.Eventually(b, "the frame has arrived", func() (arrived bool) {
			for range 64 {
				b.collect(len(b.batch), func(int, []byte) { arrived = true })
			}
			return arrived
		})
	}
}

func (b *bench) idle() {
	for i, lane := range b.lanes {
		if testing.AllocsPerRun(1000, func() { lane.Receive(b.batch[:]); lane.Send(nil); lane.Busy() }) > 0 {
			b.Errorf("lane %d allocates", i)
		}
	}
}

// overload floods both directions while nobody reads, and leaves frames under
// way for Close to deal with.
func (b *bench) overload() {
	var frames [35][]byte
	for n := range frames {
		frames[n] = b.frame(n)
	}
	for n := range 6000 {
		b.wire.Send(frames[n%len(frames)])
		lane := n % workers
		if f, ok := b.load(lane, frames[n%len(frames)]); ok && b.lanes[lane].Send([]port.Frame{f}) == 0 {
			b.pools[lane].Put(f)
		}
	}
	b.account()
	marker := b.frame(len(frames) + 1)
	nstest.Eventually(b, "frames arrive again", func() (arrived bool) {
		b.wire.Send(marker)
		for range 64 {
			b.collect(len(b.batch), func(_ int, frame []byte) { arrived = arrived || bytes.Equal(frame, marker) })
		}
		return arrived
	})
	for _, frame := range frames {
		b.wire.Send(frame)
	}
}
